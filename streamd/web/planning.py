"""The list of channels that are heading for a limit, as JSON and as CSV."""

from time import sleep
from typing import Any

import numpy as np

from streamd.config.moments import rfc3339
from streamd.detect.checks.maintenance.state import is_on_course
from streamd.detect.precision import finite_or_none
from streamd.detect.timing.clock import as_date
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.showing.views import snapshot
from streamd.web.backend import State
from streamd.web.files import as_csv

COLUMNS = (
    *("site", "equipment", "channel", "mode", "state", "last_value", "limit", "unit", "last_time", "limit_time"),
    *("seconds_to_limit", "seconds_to_limit_low", "seconds_to_limit_high", "lead_time_seconds"),
)
_AT_ONCE = 200  # channels, while intake waits


def forecasts(state: State) -> list[dict[str, Any]]:
    """Soonest first within a site, and the sites in the order of their soonest."""
    with state.reading() as engine:
        heading = np.flatnonzero(engine.table.rows["maintenance"]["reaches"][: len(engine.table.channels)] > 0)
        candidates = [engine.table[index] for index in {*heading.tolist(), *engine.table.residual_table.slots}]
    entries: list[dict[str, Any]] = []
    for start in range(0, len(candidates), _AT_ONCE):
        with state.reading() as engine:
            entries += _entries(engine, candidates[start : start + _AT_ONCE])
        sleep(0.001)  # or this thread would have the lock again before intake could wake
    sites: dict[str, list[dict[str, Any]]] = {}
    for entry in sorted(entries, key=lambda entry: (entry["seconds_to_limit"], entry["channel"])):
        sites.setdefault(entry["site"], []).append(entry)
    return [entry for entries in sites.values() for entry in entries]


def _entries(engine: Engine, candidates: list[Channel]) -> list[dict[str, Any]]:
    holders = [each for each in candidates if engine.table.channels[each.index] is each and _is_heading(engine, each)]
    taken = snapshot(engine, (engine.table.by_name[holder.name] for holder in holders))
    return [_entry(engine, *each) for each in zip(holders, taken.states(), taken.figures, strict=True)]


def _is_heading(engine: Engine, holder: Channel) -> bool:
    mode_row, row = engine.table.in_charge(holder.index), engine.table.row(engine.table.by_name[holder.name].index)
    superseded = holder.mode is None and row.mode_row != holder.index  # by its modes
    return mode_row.tuning.watch_trend and is_on_course(mode_row.maintenance) and not (superseded or row.set_aside)


def _entry(engine: Engine, holder: Channel, state: str, figures: np.void) -> dict[str, Any]:
    """A mode that is idle is given as it was when it last ran."""
    mode_row, row = engine.table.row(holder.index), engine.table.row(engine.table.by_name[holder.name].index)
    forecast, labels, limits = engine.table.in_charge(holder.index).maintenance, holder.all_labels(), holder.rule.limits
    idle, readings = row.mode_row != holder.index, mode_row.baseline.readings
    value, time = (readings.last, readings.last_time) if idle else (figures["last_value"], row.clock.time)
    times = [max(ahead - time, 0.0) for ahead in (forecast.reaches, forecast.earliest, forecast.latest)]
    values = (
        *(labels.get("site", ""), labels.get("equipment", ""), holder.name, holder.mode),
        "stale" if row.stale.episode.firing else "idle" if idle else state,
        *(finite_or_none(value), limits.high if forecast.direction > 0 else limits.low, holder.unit),
        *(rfc3339(as_date(row.clock, time)), rfc3339(round(as_date(row.clock, time) + times[0]))),
        *(finite_or_none(np.round(left)) for left in times),
        holder.rule.lead_time,
    )
    return dict(zip(COLUMNS, values, strict=True))


def forecasts_as_csv(state: State) -> bytes:
    return as_csv(COLUMNS, (entry.values() for entry in forecasts(state)))
