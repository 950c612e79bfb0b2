"""What the words in which equipment gives its status plainly mean."""

import functools
import re

UNKNOWN, NEUTRAL, GOOD, TROUBLE = range(4)
TRUTH_WORDS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0, "up": 1.0, "down": 0.0}

# The shortest ones are a UPS's: on battery, low battery, replace battery, forced shutdown.
_TROUBLE = re.compile(
    r"(?:pre)?alarm(?:s|ed|ing)?|alert|fault(?:s|y|ed)?|fail(?:s|ed|ure|ing)?|err(?:ors?)?|crit(?:ical)?|fatal|major|"
    r"warn(?:ing)?|emergency|trip(?:ped)?|offline|disconnected|unreachable|lost|dead|down|timeout|degraded|broken|"
    r"over(?:load|heat|temp|temperature|current|voltage)(?:ed)?|undervoltage|abnormal|unhealthy|nok|bad|trouble|"
    r"onbatt(?:ery)?|lowbatt(?:ery)?|commlost|replacebatt|ob|lb|rb|fsd|"
    r"störung|stoerung|fehler|ausfall|défaut|alarme|panne|alarma|fallo|авария|аварія|отказ|відмова|ошибка|помилка|тревога"
)
_GOOD = re.compile(
    r"ok(?:ay)?|normal|nominal|good|healthy|online|connected|operational|alive|up|ready|pass(?:ed)?|clear(?:ed)?|"
    r"available|none|ol|норма"
)
_NEUTRAL = re.compile(
    r"run(?:ning)?|stop(?:ped)?|start(?:ing|ed|up)?|stopping|idle|busy|standby|(?:in)?active|(?:en|dis)abled|open|closed?|"
    r"auto(?:matic)?|manual|local|remote|mains?|backup|reserve|primary|secondary|(?:dis)?charging|(?:dis)?chrg|float|boost|trim|"
    r"(?:un)?locked|heat(?:ing)?|cool(?:ing)?|sleep(?:ing)?|init(?:iali[sz]ing)?|warmup|maintenance|service|test|bypass|on|off"
)
_DENIALS = frozenset({"no", "not", "non", "kein", "keine", "нет"})
_UNDONE = frozenset({"clear", "cleared", "free", "off", "reset", "inactive", "ok", "none", "restored"})
_HARMLESS_PAIRS = re.compile(r"\b(?:cool|ramp|wind|count|step|warm|start|spin)(?:ing)? (?:down|up)\b")
_PAIRS = re.compile(r"\b(on|off|low|over|time|timed|stand) (line|batt|battery|load|heat|temp|out|by)\b")
_ALARM_NAME = re.compile(r"alarm|alert|fault|fail|failure|trip|tripped|warning")


def plain(word: str) -> str:
    """The form in which two spellings of one word are equal."""
    return " ".join(word.casefold().split())


def _parts(text: str) -> list[str]:
    spaced = " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold()))
    return _PAIRS.sub(r"\1\2", _HARMLESS_PAIRS.sub("run", spaced)).replace("timedout", "timeout").split()


@functools.lru_cache(maxsize=4096)
def meaning_of(word: str) -> int:
    """
    >>> [meaning_of(word) == TROUBLE for word in ("OB LB", "Not OK", "TX_FAULT", "No alarm", "Cool down", "OL CHRG")]
    [True, True, True, False, False, False]
    """
    parts = _parts(word)
    denied = not _DENIALS.isdisjoint(parts)
    if any(map(_TROUBLE.fullmatch, parts)):
        return GOOD if denied or parts[-1] in _UNDONE else TROUBLE
    if any(map(_GOOD.fullmatch, parts)):
        return TROUBLE if denied else GOOD
    return NEUTRAL if any(map(_NEUTRAL.fullmatch, parts)) else UNKNOWN


def is_known(word: str) -> bool:
    """Whether all of it is words of a status, so that it can be no name and no free text."""
    parts = [part for part in _parts(word) if part not in _DENIALS]
    return bool(parts) and all(any(kind.fullmatch(part) for kind in (_TROUBLE, _GOOD, _NEUTRAL)) for part in parts)


@functools.lru_cache(maxsize=4096)
def names_an_alarm(field: str) -> bool:
    """Whether a field of this name is true when something is wrong.

    >>> [names_an_alarm(field) for field in ("smokeAlarm", "alarm_active", "no_fault", "alarm_enabled")]
    [True, True, False, False]
    """
    parts = _parts(field)
    while parts and parts[-1] in ("active", "state", "status", "flag", "contact"):
        parts.pop()
    excused = _DENIALS | {"enable", "mute", "inhibit", "ack", "reset", "clear", "n"}
    return bool(parts and _ALARM_NAME.fullmatch(parts[-1]) and excused.isdisjoint(parts))
