"""Says what was found in the part of a channel that its references do not explain, in the channel's own unit."""

import math
from typing import Any

from streamd.config.references import references_of
from streamd.config.rules import AlertKind
from streamd.detect.episode import Episode
from streamd.detect.explaining import references as standings
from streamd.detect.explaining.explanation import Explanation, worst_expected
from streamd.detect.learning.readings import newest_level
from streamd.engine.precision import decimals_for, written
from streamd.engine.row import Row
from streamd.engine.table import Channel
from streamd.engine.wording import Account, Wording

EXPLAINED = "explained_by"  # the key in `details` that marks such an alert
# For each standing: its name in the API, and what is said of the reference.
STANDINGS = {
    standings.LIVE: ("explained", ""),
    standings.LEARNING: ("learning", ""),
    standings.ABSENT: ("absent", "is not reporting"),
    standings.ALERTING: ("alerting", "is in alert"),
    standings.SILENT: ("silent", "is overdue"),
    standings.WILD: ("wild", "has jumped"),
    standings.FROZEN: ("frozen", "has not moved"),
    standings.STILL: ("still", "cannot explain a reading that stands still"),
    standings.BEYOND: ("beyond_range", "is far beyond the range seen so far"),
    standings.RESUMING: ("resuming", "has only just returned"),
}


def short_names(channel: Channel) -> list[str]:
    """Of its references: without the levels that they share with it."""
    folder = channel.name.rpartition("/")[0]
    return [name.removeprefix(f"{folder}/") for name in references_of(channel.name, channel.rule)]


class ResidualWording(Wording):
    def __init__(
        self, channel: Channel, row: Row, residual: Row, episode: Episode, lane: Row, explanation: Explanation
    ) -> None:
        super().__init__(channel, row, residual, episode)
        self._explanation, self._reading = explanation, newest_level(lane.watch.baseline.readings)
        self.read_to = Wording(channel, row, lane, episode).read_to + 1  # a mean of readings is finer than one
        self._show(abs(self.after - self.before) or abs(self.after))
        *others, last = short_names(channel) or ["its reference"]
        self._references = f"{', '.join(others)} and {last}" if others else last
        self._explained = f"what {self._references} {'explain' if others else 'explains'}"

    def _off(self, size: float) -> str:
        decimals = min(decimals_for(abs(size)), self.read_to)
        return f"{written(abs(size), decimals)}{self.unit} {'above' if size > 0 else 'below'} {self._explained}"

    def _standing(self) -> str:
        return self._off(self.after)

    def _is_back(self) -> str:
        return f"is back in line with {self._explained}"

    def _figures(self, kind: AlertKind) -> dict[str, Any]:
        """Levels are readings here too: `before` is the one that was to be expected."""
        figures = super()._figures(kind) | {EXPLAINED: references_of(self.channel.name, self.channel.rule)}
        if kind == "variance":
            return figures
        unexplained = self.after - self.before
        decimals = min(decimals_for(max(abs(unexplained), self._noise())) + 1, self.read_to)
        before, after = (
            round(self._wrapped(level), decimals) for level in (self._reading - unexplained, self._reading)
        )
        return figures | {"before": before, "after": after, "unexplained": round(unexplained, decimals)}

    def _shift(self) -> Account:
        _, details = super()._shift()
        reading = f"{written(self._wrapped(self._reading), min(self.decimals, self.read_to - 1))}{self.unit}"
        return (
            f"{self.name} is {self._off(self.after - self.before)}, at {reading}, starting about {self._onset()}",
            details,
        )

    def _variance(self) -> Account:
        sentence, _ = super()._variance()
        return sentence.replace(", from ±", f" about {self._explained}, from ±", 1), {
            "level": round(self._wrapped(self._reading), self.read_to)
        }

    def _maintenance_due(self) -> Account:
        sentence, details = super()._maintenance_due()
        threshold = self.lane.maintenance.threshold + worst_expected(self._explanation, self.lane.maintenance.direction)
        return sentence, details | {"threshold": self._wrapped(threshold) if math.isfinite(threshold) else None}

    def _heading(self, target: str, when: str) -> str:
        arrival = f"it will reach {target} {when}" if when else f"it reaches {target}"
        worst = f"With {self._references} at the worst of late"
        return f"{self.name} is {self._off(self.after)}, {self._pace()}. {worst}, {arrival}"
