"""Reads a time, as a number in any usual unit or as text in any usual spelling."""

import contextlib
import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from streamd.config.inputs import TimeUnit
from streamd.config.moments import LATEST_TIME, check_zone
from streamd.detect.compiling.layout import Doubles
from streamd.ingest.decoding.problems import Unreadable, quoted
from streamd.ingest.decoding.quality import code_of
from streamd.ingest.decoding.repeated_hours import RepeatedHours
from streamd.ingest.decoding.time_formats import (
    CLOCK,
    COMPACT,
    JSON_DATE,
    LONGEST_TIME,
    ZONE_NAMES,
    DateOrder,
    date_part,
    has_other_clock,
    readings_of,
    tidied,
)
from streamd.ingest.decoding.values import PADDING, Decimal, parse_number

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SECONDS = {"m": 60.0, "h": 3600.0, "d": 86400.0, "excel": 86400.0}
_EXCEL_EPOCH = 25569  # its day number for 1970-01-01
_WHOLE_SECONDS = ("seconds", "secs", "sec", "timeInSeconds", "_seconds", "tv_sec", "secondsPastEpoch", "$date")
_NANOSECONDS = ("nanos", "nanoseconds", "nsecs", "nsec", "nanosec", "offsetInNanos", "_nanoseconds", "tv_nsec")


def fraction(nanoseconds: object) -> float:
    """The seconds in a time's separate nanosecond field. One that is unusable costs only itself."""
    count = code_of(nanoseconds)
    return count / 1e9 if count and 0 < count < 1e9 else 0.0


class TimeReader:
    def __init__(
        self, zone: str = "UTC", unit: TimeUnit = "auto", order: DateOrder | None = None, decimal: Decimal = None
    ) -> None:
        self.zone: tzinfo = UTC if zone == "UTC" else ZoneInfo(zone)
        self._unit, self._order, self._decimal = unit, order, decimal
        self.repeated_hours = RepeatedHours()  # in which it has read a time that could be either

    def read(self, raw: object) -> float:
        """Unix seconds."""
        if isinstance(raw, str) and len(raw) <= LONGEST_TIME:
            seconds = self._from_text(raw.strip(PADDING))
        elif isinstance(raw, int | float) and not isinstance(raw, bool) and abs(raw) < 1e20:
            seconds = self._from_number(raw)
        elif isinstance(raw, dict) and (key := next((key for key in _WHOLE_SECONDS if key in raw), None)):
            whole, nanoseconds = raw[key], next((raw[key] for key in _NANOSECONDS if key in raw), 0)
            seconds = -1.0 if isinstance(whole, dict) else self.read(whole) + fraction(nanoseconds)
        else:
            seconds = -1.0
        if not 0 <= seconds <= LATEST_TIME:
            raise Unreadable("bad_time", f"{quoted(raw)} is not a time between 1970 and 2200")
        return seconds

    def goes_by_zone(self, text: str) -> bool:
        """Whether the zone has any bearing on such a time."""
        with contextlib.suppress(Unreadable):
            return (
                len(
                    {
                        TimeReader(zone, self._unit, self._order, self._decimal).read(text)
                        for zone in ("UTC", "Asia/Tokyo")
                    }
                )
                > 1
            )
        return True

    def read_date(self, text: str) -> float:
        """As `read`, for a record that may be far older than any telemetry."""
        if not abs(seconds := self._from_text(text.strip(PADDING)[:LONGEST_TIME])) <= LATEST_TIME:
            raise Unreadable("bad_time", f"{quoted(text)} is not a time between 1740 and 2200")
        return seconds

    def read_numbers(self, numbers: Doubles) -> Doubles | None:
        """`read` on many numbers at once; None if any needs a closer look."""
        lowest, highest = float(numbers.min()), float(numbers.max())
        unit = self._unit_of(lowest)
        if unit != self._unit_of(highest) or unit not in _PER_SECOND or 1.9e13 < highest < 2.1e13:
            return None
        seconds = numbers / _PER_SECOND[unit]
        return seconds if lowest >= 0 and seconds.max() <= LATEST_TIME else None

    def _unit_of(self, number: float) -> str:
        if self._unit != "auto":
            return self._unit
        return "s" if number < 1e11 else "ms" if number < 1e14 else "us" if number < 1e17 else "ns"

    def _from_number(self, number: float) -> float:
        unit = self._unit_of(number)
        if unit == "excel" and 0 < number < 1e6:
            seconds = round((number - _EXCEL_EPOCH) * 86400, 2)  # days carry only about this much
            return self._zoned((datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)).replace(tzinfo=None))
        return number / _PER_SECOND[unit] if unit in _PER_SECOND else number * _SECONDS[unit]

    def _from_text(self, text: str) -> float:
        try:
            if compact := COMPACT.fullmatch(text):
                return self._zoned(datetime.fromisoformat("{}{}{}T{}{}{}".format(*compact.groups())))
            if (text[4:5] == "-" or text[8:9] == "T") and not has_other_clock(text):  # Python reads 10-15 as a zone
                try:
                    return self._zoned(datetime.fromisoformat(text.upper()))
                except ValueError:
                    pass
            if readings := readings_of(date_part(text), year_first=self._order == "ymd"):
                plain, zone = tidied(text)
                when = self._combine(self._choose(readings, text), CLOCK.search(plain))
                return self._in_named_zone(when, zone) if zone and not when.tzinfo else self._zoned(when)
            if wrapped := JSON_DATE.fullmatch(text):
                return int(wrapped[1]) / 1000
            return self._from_number(parse_number(text, self._decimal))
        except (ValueError, OverflowError, Unreadable) as error:
            if isinstance(error, Unreadable) and error.reason == "bad_time":
                raise
            raise Unreadable("bad_time", f"{quoted(text)} is not a time") from None

    def _choose(self, readings: dict[DateOrder | None, date], text: str) -> date:
        if self._order in readings:
            return readings[self._order]
        if None in readings or (self._order is None and len(set(readings.values())) == 1):
            return next(iter(readings.values()))
        fault = f"is not in the order {self._order}" if self._order else "could have the day or the month first"
        raise Unreadable("bad_time", f"{quoted(text)} {fault}")

    @staticmethod
    def _combine(day: date, clock: re.Match[str] | None) -> datetime:
        midnight = datetime.combine(day, datetime.min.time())
        if not clock:
            return midnight
        hour, minute, second, part, half, universal, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
        if int(hour) > 24 or int(minute) > 59 or int(second or 0) > 60:
            raise ValueError(clock[0])
        when = midnight + timedelta(hours=hours, minutes=int(minute), seconds=float(f"{second or 0}.{part or 0}"))
        if not (sign or universal):
            return when
        offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        return when.replace(tzinfo=timezone(-offset if sign == "-" else offset))

    def _in_named_zone(self, when: datetime, name: str) -> float:
        if "/" in name:
            return self._zoned(when, ZoneInfo(check_zone(name)))
        for fold in (0, 1):
            if (local := when.replace(tzinfo=self.zone, fold=fold)).tzname() == name.upper():
                return local.timestamp()
        if name.upper() not in ZONE_NAMES:
            raise Unreadable(
                "bad_time", f"the zone {quoted(name)} could be several; set the timezone that it stands for"
            )
        return when.replace(tzinfo=UTC).timestamp() - 3600 * ZONE_NAMES[name.upper()]

    def _zoned(self, when: datetime, zone: tzinfo | None = None) -> float:
        """Of a time that comes twice, the first."""
        if when.tzinfo:
            return when.timestamp()
        local = when.replace(tzinfo=zone or self.zone)
        if local.tzinfo is not UTC:
            self.repeated_hours.note(local)
        return local.timestamp()
