"""Turns the checks' episodes into alert records: one when an episode fires, one when it ends."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import orjson

from streamd.config.rules import AlertKind
from streamd.detect.checks.check import AnyCheck
from streamd.detect.checks.listed import BY_KIND, check_for
from streamd.detect.checks.maintenance.state import ACT
from streamd.detect.checks.wording import Subject, Wording
from streamd.detect.episode import ADOPTED, RETURNED, Episode, resolve
from streamd.detect.explaining.references import LIVE
from streamd.detect.timing.clock import as_date, date_of
from streamd.engine.alerting.residual_wording import EXPLAINED, ResidualWording
from streamd.engine.alerting.telling import subject_of, tell_end, tell_start, tell_superseded
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.records import Alert, digest


def _start_of(
    holder: Channel, kind: AlertKind, episode: Episode, ahead: float, summary: str, details: dict[str, Any]
) -> Alert:
    return Alert(
        id=digest(holder.name, holder.mode, kind, round(episode.fired * 1000), int(episode.repeat)),
        time=episode.fired - ahead,
        state="firing",
        channel=holder.name,
        labels=holder.all_labels(),
        alert=kind,
        severity=holder.rule.severity_of(kind),
        onset=episode.onset - ahead,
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

    def speaker(self, holder: Channel, check: AnyCheck) -> Row:
        """The row with a check's episode: the residual's if the open alert is about that, or if it fires first."""
        lane, residual = self._table.row(holder.index), self._table.annex.residual(holder.index)
        if residual is None or not check.judges_residual:
            return lane
        earlier = self.open.get(holder.name, {}).get((check.kind, holder.mode))
        return residual if (EXPLAINED in earlier.details if earlier else check.episode(residual).firing) else lane

    def _is_heard(self, holder: Channel, row: Row, check: AnyCheck, episode: Episode) -> bool:
        """Whether a new episode of the readings by themselves is reported. It is not while references explain them."""
        explanation, wears = self._table.annex.explanation(holder.index), check.kind == "maintenance_due"
        if explanation is None or not check.judges_residual or (wears and holder.rule.strategy != "adaptive"):
            return True
        at_threshold = wears and self._table.row(holder.index).maintenance.stage == ACT
        return episode.fired == row.clock.time and (explanation.standing != LIVE or at_threshold)

    def collect(self, holder: Channel, date: float | None = None, ahead: float | None = None) -> list[Alert]:
        """The records for whatever has changed in a row.

        They are dated by the channel's clock as it stands. `date` is for an ending that its last sample did not cause,
        and `ahead` is how far its time was ahead of its date at an earlier sample.
        """
        lane = self._table.row(holder.index)
        row = lane if holder.mode is None else self._table.row(self._table.by_name[holder.name].index)
        subject = subject_of(holder, row, -as_date(row.clock, 0.0) if ahead is None else ahead)
        date, known = date_of(row.clock) if date is None else date, self.open.get(holder.name, {})
        is_explained = holder.index in self._table.annex.slots
        alerts: list[Alert] = []
        for kind in BY_KIND:
            check = check_for(kind, lane)
            speaker, earlier = (
                self.speaker(holder, check) if is_explained else lane,
                known.get((check.kind, holder.mode)),
            )
            episode = check.episode(speaker)
            if earlier or (
                episode.firing and (speaker.tuning.is_residual or self._is_heard(holder, row, check, episode))
            ):
                alerts += self._records(holder, row, check, speaker, earlier, subject, date)
        for alert in alerts:
            orjson.dumps(alert.record())  # what cannot be stored must fail here, where the channel is known
        return [self.keep(alert) for alert in alerts]

    def _records(
        self,
        holder: Channel,
        row: Row,
        check: AnyCheck,
        speaker: Row,
        earlier: Alert | None,
        subject: Subject,
        date: float,
    ) -> Iterator[Alert]:
        """Of one check: the ending of its `earlier` episode, and the start of a new one."""
        episode, residual = check.episode(speaker), self._table.judges(holder.index)[-1]
        if earlier and not episode.firing and episode.ending in (RETURNED, ADOPTED) and check.episode(residual).firing:
            # Judged alone it is over, but the references, now that they are back, say that it is not.
            speaker, episode = residual, check.episode(residual)
            episode.supersedes, episode.fired = True, row.clock.time
        if earlier and episode.firing and not episode.supersedes:
            return
        wording = self._wording(holder, subject, speaker, episode)
        if earlier:
            summary, details = (
                tell_superseded(earlier, wording) if episode.firing else tell_end(check, speaker, wording)
            )
            yield earlier.ended(date, summary, **details)
        if episode.firing:
            episode.supersedes = False
            if (
                row.live_since and check.kind != "maintenance_due"
            ):  # only wear is known to have gone on since the recording
                episode.onset = max(episode.onset, min(row.live_since, episode.fired))
            yield _start_of(holder, check.kind, episode, subject.ahead, *tell_start(check, speaker, wording))

    def _wording(self, holder: Channel, subject: Subject, speaker: Row, episode: Episode) -> Wording:
        if speaker.tuning.is_residual and (explanation := self._table.annex.explanation(holder.index)):
            return ResidualWording(subject, speaker, episode, holder, self._table.row(holder.index), explanation)
        return Wording(subject, speaker, episode)

    def collect_silence(self, channel: Channel) -> list[Alert]:
        """As `collect`, after a silence: what ends that way does so at a time of its own."""
        row = self._table.row(channel.index)
        return self.collect(channel, as_date(row.clock, row.lapsed))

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

    def close(self, holder: Channel, checks: Iterable[AnyCheck], ending: int, date: float | None) -> list[Alert]:
        """Ends episodes for a reason that lies outside the data."""
        for row, check in itertools.product(self._table.judges(holder.index), checks):
            if (episode := check.episode(row)).firing:
                resolve(episode, ending, episode.after)
        self._table.changed[holder.index] = True
        return self.collect(holder, date) if holder.name in self.open else []
