"""Turns the checks' episodes into alert records: one when an episode fires, one when it ends."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import orjson

from streamd.config.rules import SEVERITIES, AlertKind
from streamd.detect.checks.check import AnyCheck
from streamd.detect.checks.listed import BY_KIND, check_for
from streamd.detect.checks.maintenance.state import ACT
from streamd.detect.checks.wording import Subject, Wording
from streamd.detect.episode import ADOPTED, RETURNED, Episode, resolve
from streamd.detect.explaining.references import LIVE
from streamd.detect.precision import finite_or_none
from streamd.detect.timing.clock import as_date, date_of
from streamd.engine.alerting.messages import subject_of
from streamd.engine.alerting.reporting import Reporter
from streamd.engine.alerting.residual_wording import EXPLAINED, ResidualWording
from streamd.engine.alerting.series import Series
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.records import ACKNOWLEDGED, FIRST_CHANNEL, Alert

Key = tuple[AlertKind, str | None]  # with the mode


class Episodes:
    def __init__(self, table: ChannelTable) -> None:
        self._table = table
        # Each by channel name.
        self.open: dict[str, dict[Key, Alert]] = {}
        self.series: dict[str, dict[Key, Series]] = {}
        self.restated: dict[str, Alert] = {}  # by id, until the store has taken them
        self.acknowledged: dict[tuple[str, Key], None] = {}  # in the order in which they are to be looked at again
        self._renamed: dict[str, Alert] = {}  # by key, the open alerts that were raised under another name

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
        if ACKNOWLEDGED in alert.details:
            self.acknowledged[alert.channel, key] = None
        if self._renamed or FIRST_CHANNEL in alert.details:
            self._keep_keys_apart(alert)
        return alert

    def _keep_keys_apart(self, alert: Alert) -> None:
        """A renamed alert keeps its key, and so its page, unless a channel of its old name needs that key."""
        other = self._renamed.pop(alert.key, None)
        if other and other.id != alert.id:
            self.restate_as(other.with_details(**{FIRST_CHANNEL: None}))
        if alert.firing and FIRST_CHANNEL in alert.details:
            self._renamed[alert.key] = alert

    def restate_as(self, alert: Alert) -> None:
        """Has an open alert stored again, in a form that the journal cannot repeat."""
        self.restated[alert.id] = self.keep(alert)
        self._table.unjournaled.add(self._table.by_name[alert.channel].index)

    def rename(self, earlier: str, name: str) -> None:
        """Once the table has the new name."""
        if earlier in self.series:
            self.series[name] = self.series.pop(earlier)
        for alert in self.open.pop(earlier, {}).values():
            first = alert.details.get(FIRST_CHANNEL, earlier)
            self._renamed.pop(alert.key, None)
            self.restate_as(
                replace(alert, channel=name).with_details(**{FIRST_CHANNEL: None if first == name else first})
            )

    def acknowledge(self, channel: Channel, who: dict[str, Any], only: str | None) -> None:
        """Its open alerts, or `only` the one with that id."""
        for (kind, mode), alert in list(self.open.get(channel.name, {}).items()):
            if only not in (None, alert.id):
                continue
            reading = finite_or_none(
                self._own_row(channel).clock.value if kind in ("shift", "out_of_tolerance") else math.nan
            )
            self.restate_as(alert.with_details(**{ACKNOWLEDGED: who | {"reading": reading}}))
            holder = self._table.mode_rows.get(channel.name, {}).get(mode or "", channel)
            check, series = check_for(kind, self._table.row(holder.index)), self.series.get(channel.name, {})
            if check.is_plain and (kind, mode) in series and check.episode(row := self.speaker(holder, check)).firing:
                series[kind, mode].note_told(check.fault(row))

    def speaker(self, holder: Channel, check: AnyCheck) -> Row:
        """The row with a check's episode: the residual's if the open alert is about that, or if it fires first."""
        mode_row, residual = self._table.row(holder.index), self._table.residual_table.residual(holder.index)
        if residual is None or not check.judges_residual:
            return mode_row
        earlier = self.open.get(holder.name, {}).get((check.kind, holder.mode))
        series = self.series.get(holder.name, {}).get((check.kind, holder.mode))
        if earlier and not (series and series.is_held):
            return residual if EXPLAINED in earlier.details else mode_row
        was_its_own = earlier and EXPLAINED in earlier.details and not check.episode(mode_row).firing
        return residual if check.episode(residual).firing or was_its_own else mode_row

    def _is_heard(self, holder: Channel, row: Row, check: AnyCheck, episode: Episode) -> bool:
        """Whether a new episode of the readings by themselves is reported. It is not while references explain them."""
        explanation, wears = self._table.residual_table.explanation(holder.index), check.kind == "maintenance_due"
        if explanation is None or not check.judges_residual or (wears and holder.rule.strategy != "adaptive"):
            return True
        at_threshold = wears and self._table.row(holder.index).maintenance.stage == ACT
        return episode.fired == row.clock.time and (explanation.reference_status != LIVE or at_threshold)

    def collect(self, holder: Channel, date: float | None = None) -> list[Alert]:
        """The records for whatever has changed in a row.

        They are dated by the channel's clock as it stands. `date` is for an ending that its last sample did not cause.
        """
        row = self._own_row(holder)
        ahead, time = -as_date(row.clock, 0.0), max(row.clock.time, row.lapsed)
        date = date_of(row.clock) if date is None else date
        return self._collect(
            holder, {kind: time if self._is_timed(row, kind) else None for kind in BY_KIND}, date, ahead
        )

    def collect_finding(self, channel: Channel, date: float, time: float) -> list[Alert]:
        """For a model, which comes to a sample when the channel's clock has gone on."""
        return self._collect(channel, {"model": time}, date, time - date)

    def collect_all(self, channel: Channel, *, after_silence: bool = False) -> list[Alert]:
        """In its present mode, and in any that has an alert. What a silence ends does so at a time of its own."""
        row, mode_rows = self._table.row(channel.index), self._table.mode_rows.get(channel.name, {})
        alerting = (mode_rows[mode].index for _, mode in self.open.get(channel.name, ()) if mode in mode_rows)
        date = as_date(row.clock, row.lapsed) if after_silence else None
        indices = dict.fromkeys((channel.index, row.mode_row, *alerting))
        return [alert for index in indices for alert in self.collect(self._table[index], date)]

    def _own_row(self, holder: Channel) -> Row:
        return self._table.row(self._table.by_name[holder.name].index)

    @staticmethod
    def _is_timed(row: Row, kind: AlertKind) -> bool:
        """Whether the row's time counts for such an alert. Nothing is known to stay or to end while it is silent."""
        return kind == "stale" or (kind != "model" and not row.stale.episode.firing)

    def _collect(self, holder: Channel, times: dict[AlertKind, float | None], date: float, ahead: float) -> list[Alert]:
        mode_row, row = self._table.row(holder.index), self._own_row(holder)
        subject, known = subject_of(holder, row, ahead), self.open.get(holder.name, {})
        is_explained = holder.index in self._table.residual_table.slots
        alerts: list[Alert] = []
        for kind, time in times.items():
            check, earlier = check_for(kind, mode_row), known.get((kind, holder.mode))
            if not (earlier or is_explained or check.episode(mode_row).firing):
                continue
            series = self.series.get(holder.name, {}).get((kind, holder.mode)) or Series()
            speaker, fires = self._state_of(holder, row, check, is_open=bool(earlier) and not series.is_held)
            if earlier or fires:
                self.series.setdefault(holder.name, {})[kind, holder.mode] = series
                wording = self._wording(holder, subject, speaker, check.episode(speaker))
                alerts += Reporter(holder, row, check, speaker, wording, series).records(earlier, fires, date, time)
                if not series.starts:
                    self.forget_series(holder, kind)
        for alert in alerts:
            orjson.dumps(alert.record())  # what cannot be stored must fail here, where the channel is known
        alerts = [self.keep(alert) for alert in alerts]
        self._set_waking(holder, row)
        return alerts

    def _state_of(self, holder: Channel, row: Row, check: AnyCheck, *, is_open: bool) -> tuple[Row, bool]:
        """The row that speaks for a check, and whether it has an episode that is to be heard."""
        speaker, residual = self.speaker(holder, check), self._table.judges(holder.index)[-1]
        episode = check.episode(speaker)
        if is_open and not episode.firing and episode.ending in (RETURNED, ADOPTED) and check.episode(residual).firing:
            # Judged alone it is over, but the references, now that they are back, say that it is not.
            speaker, episode = residual, check.episode(residual)
            episode.supersedes, episode.fired = True, row.clock.time
        is_heard = is_open or speaker.tuning.is_residual or self._is_heard(holder, row, check, episode)
        return speaker, episode.firing and is_heard

    def _wording(self, holder: Channel, subject: Subject, speaker: Row, episode: Episode) -> Wording:
        if speaker.tuning.is_residual and (explanation := self._table.residual_table.explanation(holder.index)):
            return ResidualWording(subject, speaker, episode, holder, self._table.row(holder.index), explanation)
        return Wording(subject, speaker, episode)

    def _set_waking(self, holder: Channel, row: Row) -> None:
        known = self.series.get(holder.name, {}).items()
        dues = [each.due for (kind, _), each in known if each.due is not None and self._is_timed(row, kind)]
        row.wakes, row.wakes_at = bool(dues), min(dues, default=0.0)

    def restate(self, channel: Channel) -> None:
        """Gives a channel's open alerts its present labels and severities, and has them stored again."""
        for alert in list(self.open.get(channel.name, {}).values()):
            mode = {name: value for name, value in alert.labels.items() if name == "mode"}
            current = replace(alert, labels=channel.all_labels() | mode, severity=channel.rule.severity_of(alert.alert))
            if SEVERITIES.index(current.severity) > SEVERITIES.index(alert.severity):
                current = current.with_details(**{ACKNOWLEDGED: None})
            self.restated[alert.id] = self.keep(current)

    def abandon(self, channel: Channel, reason: str, why: str, time: float) -> list[Alert]:
        """Ends a channel's open alerts without reading its row."""
        firing = list(self.open.get(channel.name, {}).values())
        self.series.pop(channel.name, None)
        return [self._closed(alert, reason, why, time) for alert in firing]

    def close_explained(self, holder: Channel, time: float) -> list[Alert]:
        """Ends the alerts about a residual, because the references have changed."""
        firing = [
            a
            for (_, mode), a in self.open.get(holder.name, {}).items()
            if mode == holder.mode and EXPLAINED in a.details
        ]
        for alert in firing:
            self.forget_series(holder, alert.alert)
        return [self._closed(alert, "reconfigured", "its references changed", time) for alert in firing]

    def _closed(self, alert: Alert, reason: str, why: str, time: float) -> Alert:
        return self.keep(alert.ended(time, f"{alert.channel}: {alert.alert} closed because {why}", reason=reason))

    def forget_series(self, holder: Channel, kind: AlertKind) -> None:
        self.series.get(holder.name, {}).pop((kind, holder.mode), None)

    def end(self, holder: Channel, check: AnyCheck, ending: int) -> None:
        """Ends a check's episode, or its hold on an alert, for a reason that lies outside the data. Then `collect`."""
        series = self.series.get(holder.name, {}).get((check.kind, holder.mode))
        its_own = series is not None and series.check == check.fields[0]
        for episode in map(check.episode, self._table.judges(holder.index)):
            if episode.firing or (its_own and series and series.is_held):
                resolve(episode, ending, episode.after)
        if its_own:
            self.forget_series(holder, check.kind)

    def close(self, holder: Channel, checks: Iterable[AnyCheck], ending: int, date: float | None) -> list[Alert]:
        for check in checks:
            self.end(holder, check, ending)
        self._table.changed[holder.index] = True
        return self.collect(holder, date) if holder.name in self.open else []
