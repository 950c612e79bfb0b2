"""Durations as Prometheus writes them."""

import math
import re
from typing import Annotated, NamedTuple

from pydantic import PlainSerializer, PlainValidator

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
YEAR = 365 * DAY

_UNITS = {"y": YEAR, "w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": 1.0, "ms": 0.001}
_PART = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|[ywdhms])\s*")
_LONGEST = 10_000 * YEAR


def parse_duration(text: object) -> float:
    """Seconds in a duration.

    >>> parse_duration("1h30m")
    5400.0
    """
    written = str(text).strip()
    if written == "0":
        return 0.0
    if not written or _PART.sub("", written):
        raise ValueError(f"{written!r} is not a duration; write a number and a unit, as in 90s, 20h or 30d")
    seconds = sum(float(number) * _UNITS[unit] for number, unit in _PART.findall(written))
    if seconds > _LONGEST:
        raise ValueError(f"{written!r} is longer than 10000y")
    return seconds


def format_duration(seconds: float) -> str:
    """A duration for people: its two largest units.

    >>> format_duration(93_784), format_duration(0.25), format_duration(7200)
    ('1d2h', '250ms', '2h')
    """
    if math.isinf(seconds):
        return "never"
    if seconds < 1:
        return f"{round(seconds * 1000)}ms" if seconds > 0 else "0s"
    left, parts = round(seconds), list[str]()
    for unit in "ydhms":
        count, left = divmod(left, int(_UNITS[unit]))
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2])


class Span(NamedTuple):
    """A length given in time or in samples. The other one is zero."""

    seconds: float = 0.0
    samples: int = 0

    def __str__(self) -> str:
        return f"{self.samples} samples" if self.samples else format_duration(self.seconds)


def parse_positive_duration(value: object) -> float:
    seconds = parse_duration(value)
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


def _duration_or_never(value: object) -> float:
    if value is False or str(value).strip().lower() in ("never", "off", "no"):
        return math.inf
    return parse_positive_duration(value)


def _auto_duration(value: object) -> float | None:
    return None if value is None or value == "auto" else _duration_or_never(value)


def _auto_span(value: object) -> Span | None:
    if value is None or value == "auto":
        return None
    if re.fullmatch(r"\d{1,12}(\.0)?", str(value)):
        return Span(samples=int(float(str(value))))
    try:
        return Span(seconds=parse_duration(value))
    except ValueError:
        raise ValueError(f"{value!r} is not a duration (as in 3d) or a whole number of samples") from None


def _exactly(length: float | Span | None) -> str | int | None:
    """The written form that reads back as the same length."""
    if isinstance(length, Span):
        return length.samples or _exactly(length.seconds)
    return None if length is None else "never" if math.isinf(length) else f"{length:.9f}s"


_Written = PlainSerializer(_exactly)
Duration = Annotated[float, PlainValidator(parse_positive_duration), _Written]
DurationOrNever = Annotated[float, PlainValidator(_duration_or_never), _Written]
AutoDuration = Annotated[float | None, PlainValidator(_auto_duration), _Written]
AutoSpan = Annotated[Span | None, PlainValidator(_auto_span), _Written]
