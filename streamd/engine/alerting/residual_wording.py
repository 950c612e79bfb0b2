"""Says what was found in the part of a channel that its references do not explain, in the channel's own unit."""

from streamd.config.references import references_of
from streamd.detect.checks.wording import Details, Subject, Wording
from streamd.detect.episode import Episode
from streamd.detect.explaining import references as statuses
from streamd.detect.explaining.explanation import Explanation, worst_expected
from streamd.detect.learning.readings import newest_level
from streamd.detect.precision import decimals_apart, decimals_for, written
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel

EXPLAINED = "explained_by"  # the key in `details` that marks such an alert
# For each status of a reference: its name in the API, and what is said of it.
REFERENCE_STATUSES = {
    statuses.LIVE: ("explained", ""),
    statuses.LEARNING: ("learning", ""),
    statuses.ABSENT: ("absent", "is not reporting"),
    statuses.ALERTING: ("alerting", "is in alert"),
    statuses.SILENT: ("silent", "is overdue"),
    statuses.WILD: ("wild", "has jumped"),
    statuses.FROZEN: ("frozen", "has not moved"),
    statuses.STILL: ("still", "cannot explain a reading that stands still"),
    statuses.BEYOND: ("beyond_range", "is far beyond the range seen so far"),
    statuses.RESUMING: ("resuming", "has only just returned"),
}


def short_names(channel: Channel) -> list[str]:
    """Of its references: without the levels that they share with it."""
    folder = channel.name.rpartition("/")[0]
    return [name.removeprefix(f"{folder}/") for name in references_of(channel.name, channel.rule)]


class ResidualWording(Wording):
    def __init__(
        self,
        subject: Subject,
        residual: Row,
        episode: Episode,
        holder: Channel,
        mode_row: Row,
        explanation: Explanation,
    ) -> None:
        super().__init__(subject, residual, episode)
        self._explanation, self._reading = explanation, newest_level(mode_row.baseline.readings)
        self.read_to = Wording(subject, mode_row, episode).read_to + 1  # a mean of readings is finer than one
        self.show(abs(self.after - self.before) or abs(self.after))
        self._names = references_of(holder.name, holder.rule)
        *others, last = short_names(holder) or ["its reference"]
        self._references = f"{', '.join(others)} and {last}" if others else last
        self._explained = f"what {self._references} {'explain' if others else 'explains'}"

    def _off(self, size: float) -> str:
        decimals = min(decimals_for(abs(size)), self.read_to)
        return f"{written(abs(size), decimals)}{self.unit} {'above' if size > 0 else 'below'} {self._explained}"

    def figures(self, before: float, after: float, unit: str | None = None) -> Details:
        return super().figures(before, after, unit) | {EXPLAINED: self._names}

    def levels(self, decimals: int | None = None) -> Details:
        """Levels are readings here too: `before` is the one that was to be expected."""
        unexplained = self.after - self.before
        decimals = min(decimals_for(max(abs(unexplained), self.noise())) + 1, self.read_to)
        before, after = (round(self.wrapped(level), decimals) for level in (self._reading - unexplained, self._reading))
        return self.figures(before, after) | {"unexplained": round(unexplained, decimals)}

    def at_level(self) -> str:
        return self._off(self.after)

    def has_moved(self) -> str:
        decimals = min(decimals_apart(self.before, self.after, self.decimals), self.read_to - 1)
        return (
            f"is {self._off(self.after - self.before)}, at {written(self.wrapped(self._reading), decimals)}{self.unit}"
        )

    def is_back(self) -> str:
        return f"is back in line with {self._explained}"

    def noisy_about(self) -> tuple[str, float]:
        return f" about {self._explained}", self._reading

    def as_reading(self, level: float, direction: float) -> float:
        return level + worst_expected(self._explanation, direction)

    def heading(self, pace: str, target: str, when: str) -> str:
        arrival = f"it will reach {target} {when}" if when else f"it reaches {target}"
        worst = f"With {self._references} at the worst of late"
        return f"{self.name} is {self._off(self.after)}, {pace}. {worst}, {arrival}"
