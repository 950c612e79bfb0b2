"""Windows of planned maintenance: the `maintenance` section, and those that operators add."""

import calendar
import itertools
import math
import zoneinfo
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timedelta
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from streamd.config.durations import DAY, HOUR, format_duration, parse_positive_duration
from streamd.config.moments import LATEST_TIME, check_zone, moment, parse_time, rfc3339
from streamd.config.rules import Rule
from streamd.config.scope import Scope

LONGEST_WINDOW, MOST_WINDOWS = 90 * DAY, 500
MONTH, IN_SETTINGS = "month", "settings-"  # the second begins an id
Span = tuple[float, float]  # the start belongs to it, and the end does not
Zone = Annotated[str, AfterValidator(check_zone)]
Reason = Annotated[str, Field(max_length=2000)]
Written = Annotated[str, Field(max_length=100)]
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31  # days


class Plan(Scope):
    """A window as it is written. A time with no offset is in its `timezone`."""

    start: Written = Field(alias="from")
    until: Written
    reason: Reason
    every: Written | None = None  # whole days, or `month`
    repeat_until: Written | None = None
    timezone: Zone | None = None

    @field_validator("start", "until", "repeat_until")
    @classmethod
    def _is_a_time(cls, text: str | None) -> str | None:
        if text is not None and not 0 <= parse_time(text) < LATEST_TIME:
            raise ValueError("must lie between 1970 and 2200")
        return text

    @field_validator("every")
    @classmethod
    def _is_whole_days(cls, text: str | None) -> str | None:
        if text not in (None, MONTH) and (parse_positive_duration(text or "") / DAY) not in range(1, 367):
            raise ValueError("must be whole days up to a year, such as 1d or 7d; or month")
        return text

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        start, until, last = self.times(self.timezone or "UTC")
        if not self.reason.strip():
            raise ValueError("a window needs a reason")
        if until <= start:
            raise ValueError("until must lie after from")
        if until - start > LONGEST_WINDOW:
            raise ValueError(f"a window lasts at most {format_duration(LONGEST_WINDOW)}")
        if self.every and until - start > (self.days or _SHORTEST_MONTH) * DAY - HOUR:
            raise ValueError("a window must end at least an hour before it repeats")
        if self.repeat_until and not (self.every and last >= start):
            raise ValueError("repeat_until needs every, and cannot lie before from")
        return self

    @property
    def days(self) -> int:
        """From one time to the next; zero if it does not repeat after a fixed number of days."""
        return 0 if self.every in (None, MONTH) else round(parse_positive_duration(self.every or "") / DAY)

    def times(self, zone: str) -> tuple[float, float, float]:
        last = parse_time(self.repeat_until, zone, is_end=True) if self.repeat_until else math.inf
        return parse_time(self.start, zone), parse_time(self.until, zone, is_end=True), last


class Window(Plan):
    """A plan with its zone, and with what operators have since done to it."""

    id: str
    timezone: Zone
    by: str = ""
    declared: str | None = None
    ends: dict[str, str] = Field(default_factory=dict)  # by the start of one time, the end that it was given
    cancelled: str | None = None  # no time of it goes on past this

    def record(self) -> dict[str, Any]:
        return self.model_dump(by_alias=True, exclude_defaults=True)

    def spans(self, first: float, last: float) -> list[Span]:
        """Its times that reach into a period, both ends of which are finite."""
        stop, found = parse_time(self.cancelled) if self.cancelled else math.inf, []
        for start, end in self.as_planned(first - (LONGEST_WINDOW if self.ends else 0.0)):
            if start > min(last, stop):
                break
            end = min(parse_time(moved) if (moved := self.ends.get(rfc3339(start))) else end, stop)
            found += [(start, end)] * (end > max(start, first))
        return found

    def next_span(self, now: float) -> Span | None:
        """The one that is under way, or else the coming one."""
        begins = max(now, parse_time(self.start, self.timezone))
        reach = (len(self.ends) + 2) * (self.days or _LONGEST_MONTH) * DAY  # past those that are left out
        return next(iter(self.spans(now, begins + reach)), None)

    def as_planned(self, first: float) -> Iterable[Span]:
        """From a little before `first`. They keep their times on the zone's clocks."""
        start, until, last = self.times(self.timezone)
        if not self.every:
            return [(start, until)]
        begins, ends = (moment(each).astimezone(zoneinfo.ZoneInfo(self.timezone)) for each in (start, until))
        skipped = max(int((first - until) // ((self.days or _LONGEST_MONTH) * DAY)) - 1, 0)
        shifts = (self._shift(begins.date(), count) for count in itertools.count(skipped))
        spans = (_shifted(begins, ends, shift) for shift in shifts)
        return itertools.takewhile(lambda span: span[0] <= last, spans)

    def _shift(self, first: date, count: int) -> timedelta:
        if self.days:
            return timedelta(days=self.days * count)
        year, month = divmod(12 * first.year + first.month - 1 + count, 12)
        return date(year, month + 1, min(first.day, calendar.monthrange(year, month + 1)[1])) - first


def _shifted(begins: datetime, ends: datetime, shift: timedelta) -> Span:
    """One that a change of the clocks would swallow keeps its length."""
    start, end = (begins + shift).timestamp(), (ends + shift).timestamp()
    return start, end if end > start else start + ends.timestamp() - begins.timestamp()


def zones_of(rules: Iterable[Rule]) -> set[str]:
    return {rule.timezone for rule in rules if "timezone" in rule.model_fields_set}


def settled(plan: Plan, name: str, zones: set[str]) -> Window:
    """Without a `timezone` it takes the one of `zones`. Raises ValueError if that matters and there are several."""
    zone = plan.timezone or min(zones, default="UTC")
    if not plan.timezone and len(zones) > 1 and (plan.every or any(plan.times(z) != plan.times(zone) for z in zones)):
        raise ValueError(f"give a timezone, because there are several: {', '.join(sorted(zones))}")
    return Window.model_validate(plan.model_dump(by_alias=True) | {"id": name, "timezone": zone})


def in_force(from_settings: Iterable[Window], stored: Mapping[str, Any]) -> list[Window]:
    """Of a window in the settings, only the ends that operators have moved are taken from the state."""
    own = [Window.model_validate(record) for name, record in stored.items() if not name.startswith(IN_SETTINGS)]
    return [
        *(each.model_copy(update={"ends": stored.get(each.id, {}).get("ends", {})}) for each in from_settings),
        *own,
    ]
