"""Recognises units, so that `13.5 V` is a reading and `3rd` or `12 Main St` is not."""

import functools
import re

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40, "м": 1e-3, "к": 1e3}
_SCALABLE = "V A W VA var VAr Wh VAh varh Ah Hz s m g l L Pa bar N Nm J Ω ohm Ohm F H S B b bit bps Bd В А Вт Гц Ом"
_OTHERS = (
    "% ‰ ° °C °F ℃ ℉ º ºC C K degC degF deg Cel celsius fahrenheit degree degrees %RH RH dB dBm dBW dBc dBi dBV "
    "dBuV dBµV dBA dBFS dBZ DDM SDM rpm ppm ppb psi psig inHg mmHg atm lx lux lm rad sec second seconds min minutes "
    "h hr hrs hours d days ft in mi NM kt kts kn knots mph kph t lb gal Vdc Vac Vrms Vpp volt volts amp amps watt "
    "watts pps cps fps byte bytes percent msec usec дБ дБм °С"
)
_BASES = frozenset(_SCALABLE.split())
_KNOWN = frozenset(
    unit.casefold() for unit in (*_OTHERS.split(), *_BASES, *(prefix + base for prefix in _PREFIXES for base in _BASES))
)
_QUANTITY = re.compile(
    r"([-+−(]?\.?\d[\d.,'’ \u00a0\u202f]*?(?:[eE][-+]?\d+)?\)?)[ \u00a0\u202f\u2009]*([^\d\s.,()+-].*)"
)
_LONGEST = 48


def is_unit(text: str) -> bool:
    """
    >>> [is_unit(text) for text in ("kW", "Deg C", "m³/h", "[V]", "tx1", "Avg")]
    [True, True, True, True, False, False]
    """
    parts = re.split("[/·*]", text[:_LONGEST].strip("[]()").replace(" ", "").casefold())
    return all(re.sub(r"\^?[23²³]$", "", part) in _KNOWN for part in parts)


def split_unit(text: str) -> tuple[str, str]:
    """
    >>> split_unit("-76 dBm"), split_unit("50%"), split_unit("3rd")
    (('-76', 'dBm'), ('50', '%'), ('3rd', ''))
    """
    found = _QUANTITY.fullmatch(text) if len(text) <= _LONGEST and not text[-1:].isspace() else None
    # Straight after a number, these more often name a part or a network, as in 1a and 4G.
    part = found and found.end(1) == found.start(2) and found[2] in ("a", "b", "c", "d", "f", "G")
    return (found[1], found[2]) if found and is_unit(found[2]) and not part else (text, "")


@functools.lru_cache(maxsize=1024)
def factor_between(written: str, wanted: str) -> float | None:
    """What turns a number in one unit into the other, if they differ only in their prefixes.

    >>> factor_between("kW", "W"), factor_between("Mbit/s", "kbit/s"), factor_between("V", "A")
    (1000.0, 1000.0, None)
    """
    (own, own_base), (other, other_base) = _without_prefix(written), _without_prefix(wanted)
    return own / other if own_base == other_base else None


def _without_prefix(unit: str) -> tuple[float, str]:
    head = unit.partition("/")[0]
    prefix = next((each for each in _PREFIXES if head.startswith(each) and head[len(each) :] in _BASES), "")
    return _PREFIXES.get(prefix, 1.0), unit[len(prefix) :].casefold()
