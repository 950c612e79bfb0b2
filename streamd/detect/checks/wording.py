"""The phrases from which each check builds what it says: one sentence for a technician, and the figures behind it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamd.config.moments import moment
from streamd.config.rules import Rule
from streamd.detect.episode import Episode
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.learning.readings import least_visible, resolution
from streamd.detect.learning.watch import Watch
from streamd.detect.precision import SHOWN_PARTS, decimals_apart, decimals_for, decimals_of, finite_or_none, written

Details = dict[str, Any]
Description = tuple[str, Details]


@dataclass(frozen=True, slots=True)
class Subject:
    """The channel that is spoken of."""

    name: str
    path: str  # its whole name
    unit: str
    rule: Rule
    last_value: float
    ahead: float  # by which its time is ahead of its date
    word_for: Callable[[float], str | None]  # where a value stands for one


class Wording:
    """For one episode, which `watch` holds."""

    def __init__(self, subject: Subject, watch: Watch, episode: Episode) -> None:
        self.subject, self.name, self.rule, self.episode = subject, subject.name, subject.rule, episode
        self.unit = f" {subject.unit}" if subject.unit else ""
        self.before, self.after = float(episode.before), float(episode.after)
        self._baseline = watch.baseline
        readings = watch.baseline.readings
        latest = [readings.last, readings.second, readings.third, readings.fourth, readings.fifth]
        self.read_to = decimals_of([*latest, resolution(readings)] if readings.count else [subject.last_value])
        self.show(abs(self.after - self.before) or abs(self.after) / SHOWN_PARTS)

    def show(self, size: float) -> None:
        """Sets the decimals to those in which a difference of this size shows, but no finer than the readings."""
        self.decimals = min(decimals_for(size), self.read_to)

    def wrapped(self, value: float) -> float:
        return shown_angle(self.rule, value)

    def number(self, value: float) -> str:
        # Rounded before it is wrapped, so that an angle just under zero is not shown as a whole turn.
        return written(self.wrapped(round(value, self.decimals)), self.decimals)

    def level(self, value: float) -> str:
        return self.number(value) + self.unit

    def spelt(self, value: float) -> str:
        """A value of a status."""
        return self.subject.word_for(value) or f"{value:g}"

    def date(self, time: float) -> float:
        return time - self.subject.ahead

    def onset(self) -> str:
        onset, fired = (moment(self.date(time)) for time in (self.episode.onset, self.episode.fired))
        return onset.strftime("%H:%M UTC" if onset.date() == fired.date() else "%Y-%m-%d %H:%M UTC")

    def noise(self) -> float:
        baseline = self._baseline
        audible = phases.is_measured(baseline.phase) and baseline.level.scale > least_visible(baseline.level.centre)
        return float(f"{baseline.level.scale:.3g}") if audible else 0.0

    # The phrases below are put differently where the episode is about what references leave unexplained.

    def figures(self, before: float, after: float, unit: str | None = None) -> Details:
        unit = self.subject.unit if unit is None else unit
        return {"before": finite_or_none(before), "after": finite_or_none(after), "unit": unit}

    def levels(self, decimals: int | None = None) -> Details:
        """The figures of an episode whose `before` and `after` are levels."""
        decimals = self.read_to if decimals is None else decimals
        before, after = (round(self.wrapped(round(level, decimals)), decimals) for level in (self.before, self.after))
        return self.figures(before, after)

    def at_level(self) -> str:
        return f"at {self.level(self.after)}"

    def has_moved(self) -> str:
        before, after = (self.subject.word_for(round(value, 1)) for value in (self.before, self.after))
        if before and after and before != after:
            return f"went from {before} to {after}"
        self.decimals = decimals_apart(self.before, self.after, self.decimals)
        verb = "rose" if self.after > self.before else "fell"
        return f"{verb} from {self.number(self.before)} to {self.level(self.after)}"

    def is_back(self) -> str:
        return f"is back at its usual level, {self.subject.word_for(round(self.after, 1)) or self.level(self.after)}"

    def noisy_about(self) -> tuple[str, float]:
        """What noise is measured about: in words, where that needs saying, and as a reading."""
        return "", usual_level(self._baseline)

    def as_reading(self, level: float, direction: float) -> float:
        """The reading at which a drift in this direction has come to a level."""
        return level

    def heading(self, pace: str, target: str, when: str) -> str:
        arrival = f"will reach {target} {when}" if when else f"has reached {target}"
        return f"{self.name} is at {self.level(self.after)}, {pace}, and {arrival}"


def shown_angle(rule: Rule, value: float) -> float:
    """An angle as its user writes it: from zero, unless the channel's own settings are negative."""
    if not rule.wraps_at or any(mark is not None and mark < 0 for mark in (rule.limits.low, rule.nominal)):
        return value
    return value % rule.wraps_at
