"""One rule for every kind of alert: one that keeps coming back is held open, and says that it comes and goes."""

from dataclasses import dataclass, field

from streamd.config.durations import DAY, HOUR, MINUTE, format_duration
from streamd.detect.checks.chain import Recurrences
from streamd.detect.checks.check import Fault

# Relapses that make a fault one that comes and goes. Of a plain fault, one that comes on the next day counts half.
_RELAPSES, _NEXT_DAY = 2, 30 * HOUR
# Each is a time, or so many of the channel's intervals if that is longer.
_SOON, _LEAST_HOLD, _LONGEST_HOLD, _STAYS = (6 * HOUR, 4), (MINUTE, 60), (DAY, 12), (HOUR, 4)
_FAR_LONGER = 6  # than any calm so far, and it is over; or than any spell, and it has come to stay
_GRAVER = 2.0
_MOST_FAULTS = 4


def _length(of: tuple[float, int], interval: float) -> float:
    return max(of[0], of[1] * interval)


@dataclass(slots=True)
class Series:
    """A channel's latest episodes of one kind. A spell is the time of one episode, and a calm lies between two."""

    starts: int = 0
    relapses: float = 0.0
    first: float = 0.0
    began: float = 0.0  # the latest spell
    ended: float | None = None  # not while that lasts
    longest_calm: float = 0.0
    longest_spell: float = 0.0
    due: float | None = None  # when the open alert is to end; or, during a spell, to be told anew as one that stays
    check: str = ""  # that decided the latest episode
    told: dict[str, float] = field(default_factory=dict)  # the largest size of each fault that has been reported

    @property
    def comes_and_goes(self) -> bool:
        return self.starts > 0 and self.relapses >= _RELAPSES

    @property
    def is_held(self) -> bool:
        """Whether the alert is open although its episode has ended."""
        return self.ended is not None and self.due is not None

    def _hold(self, interval: float) -> float:
        wanted = max(_FAR_LONGER * self.longest_calm, _length(_LEAST_HOLD, interval))
        longest = max(_length(_LONGEST_HOLD, interval), 1.5 * min(self.longest_calm, _NEXT_DAY))
        return min(wanted, longest) if self.comes_and_goes else 0.0

    def begin(self, time: float, interval: float, *, is_plain: bool = True) -> None:
        """A spell begins, or takes the place of the present one."""
        calm = time - (self.began if self.ended is None else self.ended)
        is_soon = self.is_held or calm <= max(_length(_SOON, interval), 2 * self._hold(interval))
        lasts = self.ended is None and self.comes_and_goes
        if not (self.starts and (is_soon or lasts or (is_plain and calm <= _NEXT_DAY))):
            self.starts, self.relapses, self.first, self.told = 1, 0.0, time, {}
            self.longest_calm = self.longest_spell = 0.0
        elif self.ended is not None:
            self.starts, self.relapses = self.starts + 1, self.relapses + (1 if is_soon else 0.5)
            self.longest_calm = max(self.longest_calm, calm)
        self.began, self.ended, self.due = time, None, None

    def include(self, counted: Recurrences | None) -> None:
        """Takes in the spells that were too brief to be episodes."""
        if counted:
            self.relapses = max(self.relapses, counted.times - 1)
            self.starts, self.first = max(self.starts, counted.times), min(self.first, counted.first)
            self.began, self.longest_calm = (
                max(self.began, counted.latest),
                max(self.longest_calm, counted.longest_pause),
            )

    def await_stay(self, interval: float, fault: Fault) -> None:
        """Sets the time from which the present spell is no longer one among many."""
        stays_after = max(_FAR_LONGER * self.longest_spell, _length(_SOON if fault.is_slight else _STAYS, interval))
        self.due = self.began + stays_after if self.comes_and_goes else None

    def end(self, time: float, interval: float, off_delay: float = 0.0) -> None:
        self.ended, self.longest_spell = time, max(self.longest_spell, time - self.began)
        hold = max(self._hold(interval), off_delay)
        self.due = time + hold if hold > 0 else None

    def is_news(self, fault: Fault, *, is_known: bool = False) -> bool:
        """Whether the present spell needs an alert of its own, though one is open."""
        full = len(self.told) >= _MOST_FAULTS
        largest = self.told.get(self._name(fault), max(self.told.values()) if full else None)
        return largest is None or fault.size > largest * (_GRAVER if self.starts > 1 or is_known else 1)

    def note_told(self, fault: Fault) -> None:
        self.told[self._name(fault)] = max(self.told.get(self._name(fault), 0.0), float(fault.size))

    def _name(self, fault: Fault) -> str:
        return f"{self.check} {fault.which:.0f}"

    def coming_and_going(self) -> str:
        """A remark for the alert of the present spell."""
        often = f"{self.starts} times in {format_duration(self.began - self.first)}"
        return f". It comes and goes: {often}. This alert stays open until that stops"

    def come_and_gone(self, *, exactly: bool = True) -> str:
        """A remark for its ending."""
        span = format_duration((self.ended or self.began) - self.first)
        return f". It came and went {'' if exactly else 'at least '}{self.starts} times in {span}"
