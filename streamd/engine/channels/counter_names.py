"""What a channel's name says of whether it is a counter."""

import functools
import re

_COUNTER_WORDS = re.compile(
    r"up_?time|run_?time|seq|sequence|counter|f?cnt|[km]?wh|hours|octets|ticks|odometer|m3|rain"
)
_LEVEL_WORDS = re.compile(r"power|current|volts?|voltage|temp|temperature|pressure|vswr|delay|level|rate|speed|flow")
_WEAR_WORDS = re.compile(r"wear|crack|drift|left|remaining")


def counts_by_name(channel: str) -> bool | None:
    """None if the name does not say.

    >>> [counts_by_name(name) for name in ("t/EnergyToday", "power_on_hours", "total_power", "pulse_energy")]
    [True, True, False, None]
    """
    return _counts(channel.rpartition("/")[2])


@functools.lru_cache(maxsize=4096)  # every channel is asked at each start and reload, and most share their last level
def _counts(field: str) -> bool | None:
    words = re.findall(r"[a-z]+\d?", re.sub("(?<=[a-z])(?=[A-Z][a-z])", "_", field.replace("Wh", "wh")).lower())
    if not words:
        return None
    if any(map(_WEAR_WORDS.fullmatch, words)) or _LEVEL_WORDS.fullmatch(words[-1]):
        return False
    if any(map(_COUNTER_WORDS.fullmatch, [*words, "".join(words)])) and words[-1] != "h":
        return True
    if any(map(_LEVEL_WORDS.fullmatch, words)):
        return None
    return words[0] == "energy" or words[-1] == "total" or words[:2] == ["total", "energy"] or None
