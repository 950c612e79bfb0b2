"""Turns the detectors' flags into alert records: one when an episode fires, one when it ends."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import orjson

from streamd.config.rules import AlertKind
from streamd.detect.episode import ADOPTED, RETURNED, Episode, resolve
from streamd.detect.explaining.references import LIVE
from streamd.detect.forecast.maintenance import ACT
from streamd.engine.records import Alert, digest
from streamd.engine.residual_wording import EXPLAINED, ResidualWording
from streamd.engine.row import Row
from streamd.engine.table import Channel, ChannelTable
from streamd.engine.wording import Wording

# In the order in which alerts decided by one sample are reported.
EPISODES: dict[AlertKind, Callable[[Row], Episode]] = {
    "stale": lambda row: row.cadence.episode,
    "shift": lambda row: row.watch.shift.episode,
    "variance": lambda row: row.watch.variance.episode,
    "stuck": lambda row: row.watch.stuck.episode,
    "maintenance_due": lambda row: row.maintenance.episode,
    "out_of_tolerance": lambda row: row.tolerance.episode,
    "failure_rate": lambda row: row.failures.episode,
    "model": lambda row: row.model,
}
_EXPLAINED_KINDS: tuple[AlertKind, ...] = ("shift", "variance", "maintenance_due")


def _start_of(
    holder: Channel, kind: AlertKind, episode: Episode, offset: float, summary: str, details: dict[str, Any]
) -> Alert:
    return Alert(
        id=digest(holder.name, holder.mode, kind, round(episode.fired * 1000), int(episode.repeat)),
        time=episode.fired - offset,
        state="firing",
        channel=holder.name,
        labels=holder.all_labels(),
        alert=kind,
        severity=holder.rule.severity_of(kind),
        onset=episode.onset - offset,
        summary=summary,
        details=details,
    )


class Episodes:
    def __init__(self, table: ChannelTable) -> None:
        self._table = table
        self.open: dict[str, dict[tuple[AlertKind, str | None], Alert]] = {}  # by channel name
        self.restated: dict[str, Alert] = {}  # by id, until the store has taken them

    def __iter__(self) -> Iterator[Alert]:
        return (alert for alerts in self.open.values() for alert in alerts.values())

    def keep(self, alert: Alert) -> Alert:
        """Notes a record as its episode's latest."""
        alerts, key = self.open.setdefault(alert.channel, {}), (alert.alert, alert.labels.get("mode"))
        if alert.firing:
            alerts[key] = alert
        else:
            alerts.pop(key, None)
        if not alerts:
            del self.open[alert.channel]
        return alert

    def speaker(self, holder: Channel, kind: AlertKind) -> Row:
        """The row that holds a kind's episode: the residual's if the open alert is about that, or if it fires first."""
        lane, residual = self._table.row(holder.index), self._table.annex.residual(holder.index)
        if residual is None or kind not in _EXPLAINED_KINDS:
            return lane
        earlier = self.open.get(holder.name, {}).get((kind, holder.mode))
        return residual if (EXPLAINED in earlier.details if earlier else EPISODES[kind](residual).firing) else lane

    def _is_heard(self, holder: Channel, row: Row, kind: AlertKind, episode: Episode) -> bool:
        """Whether a new episode of the readings by themselves is reported. It is not while references explain them."""
        explanation = self._table.annex.explanation(holder.index)
        if (
            explanation is None
            or kind not in _EXPLAINED_KINDS
            or (kind == "maintenance_due" and holder.rule.strategy != "adaptive")
        ):
            return True
        at_threshold = kind == "maintenance_due" and self._table.row(holder.index).maintenance.stage == ACT
        return episode.fired == row.clock.time and (explanation.standing != LIVE or at_threshold)

    def collect(self, holder: Channel, time: float | None = None) -> list[Alert]:
        """The records for whatever has changed in a row. `time` dates an ending that no sample caused."""
        lane = self._table.row(holder.index)
        row = lane if holder.mode is None else self._table.row(self._table.by_name[holder.name].index)
        known, offset = dict(self.open.get(holder.name, {})), float(row.clock.offset)
        explanation, residual = self._table.annex.explanation(holder.index), self._table.judges(holder.index)[-1]
        alerts: list[Alert] = []
        for kind, episode_of in EPISODES.items():
            speaker = self.speaker(holder, kind) if explanation else lane
            episode, earlier = episode_of(speaker), known.get((kind, holder.mode))
            if not (
                earlier
                or (episode.firing and (speaker.tuning.is_residual or self._is_heard(holder, row, kind, episode)))
            ):
                continue
            wording = self._wording(holder, row, speaker, episode)
            if earlier and not episode.firing and episode.ending in (RETURNED, ADOPTED) and episode_of(residual).firing:
                # Judged alone it is over, but the references, now that they are back, say that it is not.
                speaker, episode = residual, episode_of(residual)
                episode.supersedes, episode.fired, wording = (
                    True,
                    row.clock.time,
                    self._wording(holder, row, residual, episode),
                )
            if earlier and (episode.supersedes or not episode.firing):
                summary, details = wording.superseded(earlier) if episode.firing else wording.resolved(kind)
                alerts.append(earlier.ended(float(row.clock.stamp) if time is None else time, summary, **details))
                earlier = None
            if episode.firing and not earlier:
                episode.supersedes = False
                if kind != "maintenance_due":  # only wear is known to have gone on since the recording
                    episode.onset = max(
                        episode.onset, min(row.live_since, episode.fired) if row.live_since else -math.inf
                    )
                alerts.append(_start_of(holder, kind, episode, offset, *wording.firing(kind)))
        for alert in alerts:
            orjson.dumps(alert.record())  # what cannot be stored must fail here, where the channel is known
        return [self.keep(alert) for alert in alerts]

    def _wording(self, holder: Channel, row: Row, speaker: Row, episode: Episode) -> Wording:
        if speaker.tuning.is_residual and (explanation := self._table.annex.explanation(holder.index)):
            return ResidualWording(holder, row, speaker, episode, self._table.row(holder.index), explanation)
        return Wording(holder, row, speaker, episode)

    def collect_silence(self, channel: Channel) -> list[Alert]:
        """As `collect`, after a silence: what ends that way does so at a time of its own."""
        row = self._table.row(channel.index)
        return self.collect(channel, row.lapsed - row.clock.offset)

    def restate(self, channel: Channel) -> None:
        """Gives a channel's open alerts its present labels and severities, and has them stored again."""
        for alert in list(self.open.get(channel.name, {}).values()):
            mode = {name: value for name, value in alert.labels.items() if name == "mode"}
            current = replace(alert, labels=channel.all_labels() | mode, severity=channel.rule.severity_of(alert.alert))
            self.restated[alert.id] = self.keep(current)

    def abandon(self, channel: Channel, reason: str, why: str, time: float) -> list[Alert]:
        """Ends a channel's open alerts without reading its row."""
        firing = list(self.open.get(channel.name, {}).values())
        return [self._closed(alert, reason, why, time) for alert in firing]

    def close_explained(self, holder: Channel, time: float) -> list[Alert]:
        """Ends the alerts about a residual, because the references have changed."""
        firing = [
            a
            for (_, mode), a in self.open.get(holder.name, {}).items()
            if mode == holder.mode and EXPLAINED in a.details
        ]
        return [self._closed(alert, "reconfigured", "its references changed", time) for alert in firing]

    def _closed(self, alert: Alert, reason: str, why: str, time: float) -> Alert:
        return self.keep(alert.ended(time, f"{alert.channel}: {alert.alert} closed because {why}", reason=reason))

    def close(self, holder: Channel, kinds: list[AlertKind], ending: int, time: float | None) -> list[Alert]:
        """Ends episodes for a reason that lies outside the data."""
        for row, kind in itertools.product(self._table.judges(holder.index), kinds):
            if (episode := EPISODES[kind](row)).firing:
                resolve(episode, ending, episode.after)
        self._table.changed[holder.index] = True
        return self.collect(holder, time)
