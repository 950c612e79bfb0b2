"""What a channel's name says of whether it is a counter."""

import functools
import re

_COUNTER_WORDS = re.compile(
    r"up_?time|run_?time|seq|sequence|counter|f?cnt|[km]?wh|hours|octets|ticks|odometer|m3|rain"
)
_LEVEL_WORDS = re.compile(
    r"power|current|volts?|voltage|temp[cfk]?|temperatur[ea]?|humidity|pressure|vswr|delay|level|rate|speed|flow"
)
_WEAR_WORDS = re.compile(r"wear|crack|drift|left|remaining")
_SUM_WORDS = re.compile(r"total|sum|count|energy|consumption|volume|time|cycles|starts|events|errors|fail\w*|on|h")


def counts_by_name(channel: str) -> bool | None:
    """None if the name does not say.

    >>> [counts_by_name(name) for name in ("t/EnergyToday", "power_on_hours", "total_power", "pulse_energy")]
    [True, True, False, None]
    >>> [counts_by_name(name) for name in ("temp_c", "TempC", "Temperature (°C)", "temp2", "power_kWh")]
    [False, False, False, False, True]
    """
    return _counts(channel.rpartition("/")[2])


@functools.lru_cache(maxsize=4096)  # every channel is asked at each start and reload, and most share their last level
def _counts(field: str) -> bool | None:
    parted = re.sub("(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])", "_", re.sub("W[hH]", "wh", field))
    words = re.findall(r"m3|[a-z]+", parted.lower())
    if not words:
        return None
    if any(map(_WEAR_WORDS.fullmatch, words)) or _LEVEL_WORDS.fullmatch(words[-1]) or "°" in field:
        return False
    if any(map(_COUNTER_WORDS.fullmatch, [*words, "".join(words)])) and words[-1] != "h":
        return True
    if any(map(_LEVEL_WORDS.fullmatch, words)):
        return None if any(map(_SUM_WORDS.fullmatch, words)) else False
    return words[0] == "energy" or words[-1] == "total" or words[:2] == ["total", "energy"] or None
