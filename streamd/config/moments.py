"""Unix seconds as dates."""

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
