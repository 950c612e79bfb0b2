"""What the words in which equipment gives its status plainly mean."""

import functools
import re

UNKNOWN, NEUTRAL, GOOD, TROUBLE = range(4)
TRUTH_WORDS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0, "up": 1.0, "down": 0.0}

_TROUBLE = re.compile(
    r"(?:pre)?alarm(?:s|ed|ing)?|fault(?:s|y|ed)?|fail(?:s|ed|ure|ing)?|err(?:ors?)?|crit(?:ical)?|fatal|emergency|"
    r"tripped|offline|disconnected|unreachable|degraded|broken|over(?:load|heat|temp|temperature|current|voltage)(?:ed)?|"
    r"undervoltage|abnormal|unhealthy|nok|trouble|onbatt(?:ery)?|lowbatt(?:ery)?|commlost|replacebatt|"
    r"störung|stoerung|fehler|ausfall|défaut|alarme|panne|alarma|fallo|авария|аварія|отказ|відмова|ошибка|помилка|тревога"
)
# Elsewhere these may be a direction, a unit or a name. The last five are a UPS's.
_TROUBLE_OF_A_STATUS = re.compile(r"alert|major|warn(?:ing)?|trip|lost|dead|down|timeout|bad|ob|lb|rb|fsd|over")
_GOOD = re.compile(
    r"ok(?:ay)?|normal|nominal|good|healthy|online|connected|operational|alive|up|ready|pass(?:ed)?|clear(?:ed)?|"
    r"available|none|ol|норма"
)
_NEUTRAL = re.compile(
    r"run(?:ning)?|stop(?:ped)?|start(?:ing|ed|up)?|stopping|idle|busy|standby|(?:in)?active|(?:en|dis)abled|open|"
    r"closed?|auto(?:matic)?|manual|local|remote|mains?|backup|reserve|primary|secondary|(?:dis)?charging|(?:dis)?chrg|"
    r"float|boost|trim|(?:un)?locked|heat(?:ing)?|cool(?:ing)?|sleep(?:ing)?|init(?:iali[sz]ing)?|boot(?:ing)?|warmup|"
    r"maintenance|service|test|bypass|on|off"
)
_DENIALS = frozenset({"no", "not", "non", "kein", "keine", "нет"})
_UNDOINGS = frozenset({"clear", "cleared", "free", "off", "reset", "inactive", "none", "restored"})
_HARMLESS_PAIRS = re.compile(r"\b(?:cool|ramp|wind|count|step|warm|start|spin)(?:ing)? (?:down|up)\b|\bchange over\b")
_PAIRS = re.compile(r"\b(on|off|low|over|time|timed|stand) (line|batt|battery|load|heat|temp|out|by)\b")
_TRUE_IN_TROUBLE = re.compile(r"alarm|alert|fault|fail|failure|trip|tripped|warning|leak|smoke|fire|flood|tamper")
_FALSE_IN_TROUBLE = re.compile(r"online|connected|alive|healthy|available|reachable|ok")
_NOT_THE_THING_ITSELF = _DENIALS | {"enable", "mute", "inhibit", "ack", "reset", "clear", "n", "on", "notify", "test"}


def plain(word: str) -> str:
    """The form in which two spellings of one word are equal."""
    return " ".join(word.casefold().split())


def _parts(text: str) -> list[str]:
    spaced = " ".join(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold()))
    return _PAIRS.sub(r"\1\2", _HARMLESS_PAIRS.sub("run", spaced)).replace("timedout", "timeout").split()


@functools.lru_cache(maxsize=4096)
def _meanings(word: str, of_a_status: bool) -> tuple[int, ...]:
    """Of its parts. A denial turns round the part after it, and an undoing the one before it."""
    meanings: list[int] = []
    denied = False
    for part in _parts(word):
        if _TROUBLE.fullmatch(part) or (of_a_status and _TROUBLE_OF_A_STATUS.fullmatch(part)):
            meanings.append(GOOD if denied else TROUBLE)
        elif part in _UNDOINGS and meanings[-1:] == [TROUBLE] and not denied:
            meanings[-1] = GOOD
        elif _GOOD.fullmatch(part):
            meanings.append(TROUBLE if denied else GOOD)
        elif part not in _DENIALS:
            meanings.append(NEUTRAL if _NEUTRAL.fullmatch(part) else UNKNOWN)
        denied = part in _DENIALS
    return tuple(meanings) or (UNKNOWN,)


def meaning_of(word: str, of_a_status: bool = True) -> int:
    """All is well only if every part says so.

    >>> [meaning_of(word) == TROUBLE for word in ("OB LB", "Not OK", "ALARM RF OFF", "Error no response", "OL OVER")]
    [True, True, True, True, True]
    >>> [meaning_of(word) == GOOD for word in ("No alarm", "Fault cleared", "Cool down", "OL BYPASS")]
    [True, True, False, False]
    """
    meanings = _meanings(word, of_a_status)
    return TROUBLE if TROUBLE in meanings else min(meanings)


def is_known(word: str) -> bool:
    """Whether it is a status under any name, and so can be no id and no free text."""
    return UNKNOWN not in _meanings(word, False)


@functools.lru_cache(maxsize=4096)
def troubled_at(field: str) -> int | None:
    """The value at which a flag of this name says that something is wrong.

    >>> [troubled_at(field) for field in ("smokeAlarm", "alarm_active", "is_online", "no_fault", "alarm_enabled")]
    [1, 1, 0, None, None]
    """
    parts = _parts(field)
    while parts and parts[-1] in ("active", "state", "status", "flag", "contact", "detected"):
        parts.pop()
    if not (parts and _NOT_THE_THING_ITSELF.isdisjoint(parts)):
        return None
    return 1 if _TRUE_IN_TROUBLE.fullmatch(parts[-1]) else 0 if _FALSE_IN_TROUBLE.fullmatch(parts[-1]) else None
