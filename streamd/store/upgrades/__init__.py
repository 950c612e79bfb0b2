"""Carries over what an earlier release kept under other names, or in another form."""

import math

import numpy as np
from numpy.typing import NDArray

from streamd.detect.checks import listed as checks
from streamd.detect.checks.check import Depth
from streamd.detect.checks.maintenance.state import drop_forecast
from streamd.detect.compiling.layout import clear, view
from streamd.detect.learning import phase as phases
from streamd.detect.learning.envelope import DRIFT
from streamd.detect.learning.watch import forget_learning
from streamd.engine.channels.row import Row
from streamd.store.layouts import copy_fields
from streamd.store.upgrades.format_1 import from_format_1


class Damaged(Exception):
    """An earlier release has overwritten much of this row, so it must start afresh."""


def upgrade(saved: NDArray[np.void], rows: NDArray[np.void]) -> None:
    """Completes one row, whose fields of the same name have been copied from `saved`."""
    names, row = saved.dtype.names or (), view(rows, 0, Row)
    if "stale" not in names:
        _from_earlier_format(saved, rows)
    if "subsample" not in names:
        _resume_transients(row)
    if "status" not in names:
        _resume_kind(row)


def _resume_kind(row: Row) -> None:
    """For a state from before flags were told from other readings, and when more names passed for a counter's."""
    known = row.baseline.envelope.readings
    row.analogue = not {row.clock.value, row.clock.first_value} <= {0, 1} or known.low < -1 or known.high > 2
    if row.counting.is_counter and not row.tuning.may_count:  # a counter's baseline has learnt nothing
        clear(row, "counting")
        forget_learning(row)
        checks.reset(row, Depth.BASELINE)


def _resume_transients(row: Row) -> None:
    """For a state that was kept without them. Its next review sets the thresholds that are new."""
    excursion, envelope = row.shift.excursion, row.baseline.envelope
    row.sudden.rare = row.sudden.plain = math.inf
    envelope.raised_drift = envelope.plain_drift = envelope.ranges[DRIFT].ceiling
    excursion.leap, excursion.landing = excursion.held, excursion.start_level + excursion.held


def _from_earlier_format(saved: NDArray[np.void], rows: NDArray[np.void]) -> None:
    names, row = saved.dtype.names or (), view(rows, 0, Row)
    copy_fields(saved["cadence"], rows["stale"])
    copy_fields(saved["model"], rows["finding"]["episode"])
    row.clock.real_offset = row.clock.offset
    if "watch" in names:
        _from_format_2(saved, rows)
    else:
        from_format_1(saved, rows)
    if "reversals" not in (saved.dtype["maintenance"].names or ()):
        _resume_outlook(row)
    if row.baseline.phase == phases.CLEARED:  # `relearn` left the rest of its clearing to the next sample
        forget_learning(row)


def _from_format_2(saved: NDArray[np.void], rows: NDArray[np.void]) -> None:
    copy_fields(saved["watch"], rows)
    row, was = view(rows, 0, Row), saved[0]
    row.heard_from = was["flag_lowered"] if "flag_lowered" in (saved.dtype.names or ()) else 0.0
    row.trending, row.incident.outside = was["watch"]["shift"]["moving"], was["watch"]["shift"]["outside"]
    # An edit of `counter` zeroed its settings. A later edit may have set them again, but not mended its budget.
    if not (was["tuning"]["false_alarm_every"] > 0 and math.isfinite(row.budget.allowed)):
        raise Damaged


def _resume_outlook(row: Row) -> None:
    """For a state that was kept without the channel's usual behaviour. Its next bucket asks for the forecast again."""
    state, known = row.maintenance, row.baseline.envelope.readings
    drop_forecast(state)
    state.onset, state.origin, state.furthest = state.episode.onset, state.episode.before, state.level
    if row.baseline.phase >= phases.TRUSTED:
        state.reversals.largest_fall = state.reversals.largest_rise = known.high - known.low
