"""Unix seconds as dates."""

import bisect
import functools
import re
import zoneinfo
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
LATEST_TIME = 7_258_118_400.0  # the year 2200


def moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(milliseconds=round(1000 * min(max(seconds, -LATEST_TIME), 10 * LATEST_TIME)))


def rfc3339(seconds: float) -> str:
    """
    >>> rfc3339(1772360100), rfc3339(0.25)
    ('2026-03-01T10:15:00Z', '1970-01-01T00:00:00.250Z')
    """
    when = moment(seconds)
    return when.isoformat(timespec="milliseconds" if when.microsecond else "seconds").replace("+00:00", "Z")


def check_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; write one such as UTC or Europe/Kyiv") from None
    return name


@functools.lru_cache(maxsize=1024)
def offset_on(zone: str, day: int) -> tuple[float, float, float]:
    """A zone's offset from UTC as a day since 1970 begins, when in that day it changes, and the offset after that.

    >>> [seconds / 3600 for seconds in offset_on("Europe/Berlin", 20_541)]  # 2026-03-29
    [1.0, 1.0, 2.0]
    """

    def offset(seconds: float) -> float:
        return (
            moment(day * 86400 + seconds).astimezone(zoneinfo.ZoneInfo(zone)).utcoffset() or timedelta()
        ).total_seconds()

    changes = bisect.bisect(range(86400), False, key=lambda seconds: offset(seconds) != offset(0))
    return offset(0), changes, offset(86400)


def parse_time(text: str, zone: str | None = None, *, is_end: bool = False) -> float:
    """RFC 3339. A time with no offset is in `zone`, or UTC. A bare date that `is_end` takes in the whole of that day.

    >>> parse_time("1970-01-01T01:00:00+01:00"), parse_time("1970-01-02"), parse_time("1970-01-01", is_end=True)
    (0.0, 86400.0, 86399.999999)
    """
    written = re.sub(r"(:\d\d(?:\.\d+)?) (?=\d\d:\d\d$)", r"\1+", text.strip().upper())  # an address makes + a space
    try:
        time = datetime.fromisoformat(written)
        time += (timedelta(days=1) - timedelta.resolution) * (is_end and len(written) <= len("2026-03-01"))
        seconds = time.replace(tzinfo=time.tzinfo or zoneinfo.ZoneInfo(zone or "UTC")).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"{text[:100]!r} is not a time; write one such as 2026-03-01T10:00:00Z") from None
    return min(max(seconds, -LATEST_TIME), LATEST_TIME)
