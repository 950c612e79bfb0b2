"""Puts the service report together."""

import calendar
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamd.config.durations import DAY, format_duration
from streamd.config.errors import UserError
from streamd.config.moments import parse_time, rfc3339
from streamd.config.windows import Window, zones_of
from streamd.engine.channels.table import Channel
from streamd.engine.history import PastAlert, Place, Remark
from streamd.engine.recorder.rows import Rows
from streamd.engine.routing.links import needs_of
from streamd.engine.routing.planned import is_covered
from streamd.engine.showing.near_misses import label_hint
from streamd.engine.spans import Spans, length, united, within, without
from streamd.web import planning
from streamd.web.backend import Recorded, State
from streamd.web.equipment import equipment_of
from streamd.web.query import Query, period, zone_of
from streamd.web.service.readings import can_be_down, coarse_points, raised_spans, readings_of

DISCLAIMER = "This report is advice from telemetry. It is not a certified record."
MARKED, CRITICAL, NOTHING = "marked", "critical", "nothing"
BASES = {
    MARKED: 'Outages are those of the channels marked "outage: true".',
    CRITICAL: 'No channel is marked "outage: true", so any critical out_of_tolerance counts.',
    NOTHING: 'No channel is marked "outage: true", and none has critical limits. So no outage could be found.',
}
FILTERS = ("from", "to", "month", "timezone", "site", "equipment")
_USUAL_PERIOD = 30 * DAY
_MOST_LISTED, _BUSIEST, _WITNESSES, _READ_TOGETHER = 500, 10, 3, 100
_WORTH_A_REMARK, _MOST_REMARKS = 0.05, 20
_NOTED_WITHIN = DAY  # after an outage


@dataclass(frozen=True)
class _Equipment:
    name: str
    channels: list[Channel]
    basis: str
    counted: list[Channel]  # those that tell whether it was heard, and unless there is no basis, whether it was up

    @classmethod
    def of(cls, name: str, channels: list[Channel]) -> "_Equipment":
        marked = [each for each in channels if each.rule.outage]
        critical = [each for each in channels if each.rule.outage is None and _pages_when_outside(each)]
        basis = MARKED if marked else CRITICAL if critical else NOTHING
        return cls(name, channels, basis, marked or critical or channels[:_WITNESSES])


def _pages_when_outside(channel: Channel) -> bool:
    rule = channel.rule
    has_limits = rule.in_mode or rule.limits.model_dump(exclude_none=True)
    return bool(
        has_limits and rule.severity_of("out_of_tolerance") == "critical" and "out_of_tolerance" not in rule.disable
    )


def report(state: State, query: Query) -> dict[str, Any]:
    start, end = _period(state, query)
    with state.reading() as engine:
        by_name, windows = dict(engine.table.by_name), list(engine.planned.windows.values())
    wanted = {label: query[label] for label in ("site", "equipment") if query.get(label)}
    groups: dict[str, list[Channel]] = defaultdict(list)
    for channel in by_name.values():
        if wanted.items() <= (labels := channel.all_labels()).items():
            groups[equipment_of(channel.name, labels)].append(channel)
    names = {channel.name for channels in groups.values() for channel in channels}
    alerts = [each for each in state.history.past_alerts(start, end) if each.channel in names]
    past = _Past(state, (start, end), by_name, windows, alerts)
    busiest = Counter(each.channel for each in alerts if each.raised >= start).most_common(_BUSIEST)
    return {
        "from": rfc3339(start),
        "to": rfc3339(end),
        "disclaimer": DISCLAIMER,
        "equipment": list(past.accounts([_Equipment.of(*each) for each in sorted(groups.items())])),
        "heading_for_a_limit": [each for each in planning.forecasts(state) if each["channel"] in names][:_MOST_LISTED],
        "most_alerts": [{"channel": name, "alerts": count} for name, count in busiest],
        "ignored": sorted(query.keys() - FILTERS),
        "remarks": [] if groups else [f"No channel is in this report{label_hint(wanted, by_name.values())}"],
    }


def _period(state: State, query: Query) -> tuple[float, float]:
    """It ends now at the latest. Dates are those of the site's zone, where the rules name just one."""
    zones = zones_of(state.settings.channels)
    zone = zone_of(query, zones.pop() if len(zones) == 1 else "UTC")
    start, end = period(query, zone)
    if month := query.get("month"):
        if not re.fullmatch(r"2\d{3}-(0[1-9]|1[0-2])", month, re.ASCII) or math.isfinite(start) or math.isfinite(end):
            raise UserError("month must look like 2026-03, and takes the place of from and to")
        days = calendar.monthrange(*map(int, month.split("-")))[1]
        start, end = parse_time(f"{month}-01", zone), parse_time(f"{month}-{days}", zone, is_end=True)
    end = round(min(end, state.now()), 3)
    start = start if math.isfinite(start) else end - _USUAL_PERIOD
    if start >= end:
        raise UserError("the period is empty, or lies in the future")
    return start, end


class _Past:
    def __init__(
        self,
        state: State,
        period: tuple[float, float],
        channels: dict[str, Channel],
        windows: Sequence[Window],
        alerts: Sequence[PastAlert],
    ) -> None:
        self._recorded: Recorded = state.recorded()
        self._period, self._channels, self._downtime = period, channels, united(state.history.downtime_spans())
        self._windows = [(each, spans) for each in windows if (spans := each.spans(*period))]
        self._alerts: dict[str, list[PastAlert]] = defaultdict(list)
        for alert in alerts:
            self._alerts[alert.channel].append(alert)
        self._remarks: dict[Place | str, list[Remark]] = defaultdict(list)
        for remark in state.history.remarks(period[0]):
            self._remarks[remark.place.channel or remark.place].append(remark)

    def accounts(self, equipment: Sequence[_Equipment]) -> Iterator[dict[str, Any]]:
        """Many channels are read together, since a file takes about as long for many as for one."""
        wanted = [channel for each in equipment for channel in each.counted]
        batches = (wanted[at : at + _READ_TOGETHER] for at in range(0, len(wanted), _READ_TOGETHER))
        points = (each for batch in batches for each in coarse_points(self._recorded, batch, *self._period).values())
        for each in equipment:
            yield self._account(each, itertools.islice(points, len(each.counted)))

    def _account(self, equipment: _Equipment, points: Iterator[Rows]) -> dict[str, Any]:
        from streamd.reliability import service  # slow to import

        heard, planned, is_exact, downs = united(), united(), True, dict[str, Spans]()
        flags: dict[str, Spans] = {}
        deciding: dict[str, Spans] = {}  # when each channel that could show an outage was heard
        remarks = [BASES[equipment.basis]]
        for channel, own in zip(equipment.counted, points, strict=True):
            under = {kind: self._under(channel, kind) for kind in ("out_of_tolerance", "stale")}
            readings = readings_of(
                self._recorded,
                channel,
                own,
                self._period,
                under["out_of_tolerance"],
                united(self._downtime, under["stale"]),
            )
            work = self._planned(channel, flags)
            heard, planned, is_exact = (
                united(heard, readings.heard),
                united(planned, work),
                is_exact and readings.is_exact,
            )
            if equipment.basis != NOTHING and can_be_down(channel, own):
                deciding[channel.name] = readings.heard
            elif equipment.basis != NOTHING:
                remarks.append(f"{channel.name} has no limits, so it cannot show an outage.")
            if channel.name in deciding and len(down := without(readings.down, work)):
                downs[channel.name] = down
        down = united(*downs.values())
        planned, up = without(planned, down), without(heard, planned, down)
        outages = _as_outages(down, up)
        for name, own_heard in deciding.items():
            if (unheard := length(without(up, own_heard))) > _WORTH_A_REMARK * length(up):
                remarks.append(f"{name} had no samples for {format_duration(unheard)} of the time that counts as up.")
        remarks += ["Some samples are no longer kept, so its times are right only to the hour."] * (not is_exact)
        figures, labels = service(length(up), length(down), len(outages)), equipment.channels[0].all_labels()
        listed = [
            self._outage(span, down, downs) | {"is_over": bool(span[1] <= up[-1:, 0].max(initial=-np.inf))}
            for span in outages[-_MOST_LISTED:]
        ]
        return {
            "name": equipment.name,
            "labels": {name: labels[name] for name in ("site", "equipment") if labels.get(name)},
            "outages": len(outages),
            "outage_seconds": _seconds(length(down)),
            "maintenance_seconds": _seconds(length(planned)),
            "unobserved_seconds": _seconds(length(without(united([self._period]), up, down, planned))),
            "up_seconds": _seconds(length(up)),
            "availability": figures.availability,
            "mttr_seconds": _seconds(figures.mean_time_to_restore),
            "mtbo_seconds": _seconds(figures.mean_time_between_outages),
            "mtbo_lower_bound_seconds": _seconds(figures.lower_bound),
            "basis": equipment.basis,
            "is_judged": bool(deciding),
            "remarks": remarks[:_MOST_REMARKS],
            "outage_list": listed,
            "notes": self._hand_out_notes(equipment, outages[-_MOST_LISTED:], listed),
            "planned_work": self._work_on(equipment),
        }

    def _under(self, channel: Channel, kind: str) -> Spans:
        return united([(each.onset, each.ended) for each in self._alerts.get(channel.name, ()) if each.alert == kind])

    def _planned(self, channel: Channel, flags: dict[str, Spans]) -> Spans:
        """Its windows, and the times in which its maintenance flag was raised."""
        spans = [own for window, own in self._windows if is_covered(window, channel)]
        needs = needs_of(channel.name, channel.rule)
        if flag := self._channels.get(needs.flag) if needs and needs.flag else None:
            if flag.name not in flags:
                points = coarse_points(self._recorded, [flag], *self._period)[flag.name]
                flags[flag.name] = raised_spans(self._recorded, flag, points, self._period)
            spans.append(flags[flag.name].tolist())
        return within(united(*spans), [self._period])

    def _work_on(self, equipment: _Equipment) -> list[dict[str, Any]]:
        own = (each for each in self._windows if any(is_covered(each[0], channel) for channel in equipment.counted))
        times = sorted((*span, window.reason) for window, spans in own for span in spans)[-_MOST_LISTED:]
        return [{"from": rfc3339(start), "until": rfc3339(end), "reason": reason} for start, end, reason in times]

    def _outage(self, span: Sequence[float], down: Spans, downs: dict[str, Spans]) -> dict[str, Any]:
        start, end = span
        channels = [name for name, own in downs.items() if ((own[:, 0] < end) & (own[:, 1] > start)).any()]
        alerts = (each for name in channels for each in self._alerts.get(name, ()) if each.alert != "stale")
        return {
            "from": rfc3339(start),
            "until": rfc3339(end),
            "seconds": _seconds(length(down[down[:, 0].searchsorted(start) : down[:, 0].searchsorted(end)])),
            "channels": channels,
            "alerts": [each.id for each in alerts if each.onset < end and each.ended > start],
            "notes": [],
        }

    def _hand_out_notes(
        self, equipment: _Equipment, spans: Spans, outages: list[dict[str, Any]]
    ) -> list[dict[str, Any]]:
        """A note is about the outage of its alert, or else the one that it soon follows. Returns the others."""
        keys: list[Place | str] = [
            Place.of("", equipment.channels[0].all_labels()),
            *(each.name for each in equipment.channels),
        ]
        remarks = {each.number: each for key in keys for each in self._remarks.get(key, ())}
        others: list[dict[str, Any]] = []
        for _, time, place, record in sorted(remarks.values(), key=lambda each: each.number):
            note = {name: record.get(name, "") for name in ("time", "action", "by", "reason")}
            named = {record.get("alert"), *record.get("alerts", ())}
            own = [each for each in outages if named.intersection(each["alerts"])]
            latest = int(spans[:, 0].searchsorted(time, "right")) - 1
            if not own and latest >= 0 and time <= spans[latest, 1] + _NOTED_WITHIN and "alert" not in record:
                own = [each for each in outages[latest : latest + 1] if place.channel in ("", *each["channels"])]
            (own[-1]["notes"] if own else others if time <= self._period[1] else []).append(note)
        return others[-_MOST_LISTED:]


def _as_outages(down: Spans, up: Spans) -> Spans:
    """Two spells are one outage unless the equipment was seen to be up between them."""
    ups_before = up[:, 0].searchsorted(down[:, 0])
    firsts = np.flatnonzero(np.diff(ups_before, prepend=-1))
    return np.column_stack([down[firsts, 0], down[np.append(firsts[1:], len(down))[: len(firsts)] - 1, 1]])


def _seconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds, 3)
