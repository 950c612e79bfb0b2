"""A channel's local time. Kernels cannot read the database of time zones, so Python tells them a stretch of it."""

from streamd.config.durations import DAY
from streamd.config.moments import offset_on
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record

_DAYS_AT_ONCE = 60


class Zone(Record):
    offset: float  # from UTC, which holds between the next two
    since: float
    until: float


@kernel
def covers(zone: Zone, real_time: float) -> bool:
    return zone.since <= real_time < zone.until


def offset_at(name: str, real_time: float) -> float:
    before, changes, after = offset_on(name, int(real_time // DAY))
    return before if real_time % DAY < changes else after


def look_up(zone: Zone, name: str, real_time: float) -> None:
    today, zone.since, zone.offset = int(real_time // DAY), real_time, offset_at(name, real_time)
    for day in range(today, today + _DAYS_AT_ONCE):
        _, changes, after = offset_on(name, day)
        zone.until = day * DAY + changes
        if after != zone.offset:
            break
