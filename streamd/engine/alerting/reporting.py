"""Decides which records one check's episode calls for, given the alert that is open and the episodes before it."""

from collections.abc import Iterator
from dataclasses import dataclass

from streamd.detect.checks.check import AnyCheck
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.episode import RETURNED, STAYS, SUPERSEDED
from streamd.detect.learning.watch import holds_value
from streamd.engine.alerting.messages import tell_end, tell_replaced, tell_start
from streamd.engine.alerting.series import Series
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel
from streamd.engine.records import ACKNOWLEDGED, Alert, digest


@dataclass(frozen=True, slots=True)
class Reporter:
    holder: Channel
    row: Row  # the channel's own
    check: AnyCheck
    speaker: Row  # that has the episode
    wording: Wording
    series: Series

    @property
    def _interval(self) -> float:
        return 0.0 if holds_value(self.row) else self.row.cadence.interval

    def records(self, earlier: Alert | None, fires: bool, date: float, time: float | None) -> Iterator[Alert]:
        """`date` is for an ending. Without the channel's `time`, nothing falls due."""
        episode, series = self.wording.episode, self.series
        if not fires:
            yield from self._ending(earlier, date, time) if earlier else ()
        elif not earlier or series.is_held or episode.supersedes or self._is_of_another_check():
            yield from self._beginning(earlier, date)
        elif time is not None and self._has_worsened(earlier):
            episode.onset, episode.fired, episode.repeat = time, time, episode.repeat + (time == episode.fired)
            yield from self._beginning(earlier, date)
        elif time is not None and series.due is not None and time >= series.due:
            series.include(self.check.recurrences(self.speaker))
            series.await_stay(self._interval, self.check.fault(self.speaker))
            if series.due is not None and time >= series.due:
                series.due, episode.fired = None, time
                yield self._end(earlier, date, tell_replaced(earlier, self.wording, STAYS))
                yield self._start(tell_start(self.check, self.speaker, self.wording))

    def _has_worsened(self, alert: Alert) -> bool:
        """An alert that says "comes and goes", or that somebody is on it, must not stand for a far graver fault."""
        if not (self.check.is_plain and (self.series.comes_and_goes or ACKNOWLEDGED in alert.details)):
            return False
        return self.series.is_news(self.check.fault(self.speaker), is_known=ACKNOWLEDGED in alert.details)

    def _is_of_another_check(self) -> bool:
        return self.series.check not in ("", self.check.fields[0]) and self.wording.episode.fired > self.series.began

    def _beginning(self, earlier: Alert | None, date: float) -> Iterator[Alert]:
        episode, series, fault = self.wording.episode, self.series, self.check.fault(self.speaker)
        date, episode.supersedes = max(date, self.wording.date(episode.fired)), False
        if earlier and series.is_held and series.due is not None and self._has_lapsed(series.due):
            ending = tell_replaced(earlier, self.wording, RETURNED)
            yield self._end(earlier, self.wording.date(series.due), ending)
            earlier, series.due = None, None
        is_a_relapse = series.ended is not None
        series.begin(episode.fired, self._interval, is_plain=self.check.is_plain)
        series.include(self.check.recurrences(self.speaker))
        if self.check.is_plain:
            series.await_stay(self._interval, fault)
        series.check = self.check.fields[0]
        if earlier and not series.is_news(fault):
            return
        if earlier:
            yield self._end(earlier, date, tell_replaced(earlier, self.wording, SUPERSEDED))
        series.note_told(fault)
        if self.row.live_since and self.check.kind != "maintenance_due":  # only wear is known to have gone on
            episode.onset = max(episode.onset, min(self.row.live_since, episode.fired))
        sentence, details = tell_start(self.check, self.speaker, self.wording)
        if series.comes_and_goes and not (earlier and not is_a_relapse):
            sentence, details = sentence + series.coming_and_going(), details | {"times": series.starts}
        else:
            series.due = None  # it is told as one that stays already
        yield self._start((sentence, details))

    def _has_lapsed(self, due: float) -> bool:
        """Whether a hold ran out in the silence that has also brought the new episode."""
        return holds_value(self.row) and self.wording.episode.fired > due

    def _ending(self, earlier: Alert, date: float, time: float | None) -> Iterator[Alert]:
        series = self.series
        if self.wording.episode.ending != RETURNED or self.check.is_mended(self.speaker):
            series.starts = 0
        elif not series.is_held:
            series.starts = max(series.starts, 1)  # an earlier release kept no series
            series.include(self.check.recurrences(self.speaker))
            series.end(self.row.clock.time if time is None else time, self._interval, self._off_delay())
        if series.starts and series.due is not None and (time is None or time < series.due):
            return
        sentence, details = tell_end(self.check, self.speaker, self.wording)
        series.due = None
        if series.comes_and_goes:
            sentence, details = (
                sentence + series.come_and_gone(exactly=self.check.is_plain),
                details | {"times": series.starts},
            )
        yield self._end(earlier, date, (sentence, details))

    def _off_delay(self) -> float:
        delay = self.row.tuning.off_delay
        return max(delay.seconds, (delay.samples - 1.5) * self._interval) if self.check.waits_for_off_delay else 0.0

    @staticmethod
    def _end(earlier: Alert, date: float, description: Description) -> Alert:
        return earlier.ended(date, description[0], **description[1])

    def _start(self, description: Description) -> Alert:
        holder, kind, episode = self.holder, self.check.kind, self.wording.episode
        return Alert(
            id=digest(holder.name, holder.mode, kind, round(episode.fired * 1000), int(episode.repeat)),
            time=self.wording.date(episode.fired),
            state="firing",
            channel=holder.name,
            labels=holder.all_labels(),
            alert=kind,
            severity=holder.rule.severity_of(kind),
            onset=self.wording.date(episode.onset),
            summary=description[0],
            details=description[1],
        )
