"""Reads the figures that metrics, the API and charts show, for many channels in one compiled pass."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamd.detect.checks.failure_rate import learning_progress
from streamd.detect.checks.maintenance.state import is_on_course
from streamd.detect.checks.shift.thresholds import smallest_noticed
from streamd.detect.checks.status import warmup_of_status
from streamd.detect.checks.tolerance import limits_of
from streamd.detect.checks.variance import noise_evidence
from streamd.detect.checks.variance.state import present_noise
from streamd.detect.compiling.compiled import entry_point, kernel
from streamd.detect.compiling.layout import Ints, Record, as_records, dtype_of
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.explaining.references import LEARNING, LIVE
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level, warmup_progress
from streamd.detect.learning.budget import TEST_GROUPS, threshold_factor
from streamd.detect.timing.clock import date_of
from streamd.detect.tuning import MEASUREMENT, STATUS
from streamd.engine.channels.residuals import forecast_offset, in_charge
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import ChannelTable
from streamd.engine.stepping.reading import is_taken_for_counter, latest_value
from streamd.engine.stepping.tracing import evidence_of


class Figures(Record):
    """NaN where a figure is not known, or means nothing."""

    samples: float
    last_value: float
    last_given: float  # as it came, which may be a word
    last_time: float
    warmup: float
    suspended: float
    set_aside: float
    awaited: float
    shelved_until: float
    counter: float  # 1 if it is taken for one, and so is not judged
    reference_status: float  # of its references, if it has any
    culprit: float
    explained: float
    expected: float
    baseline: float
    usual_noise: float
    noise: float
    evidence: float
    noise_evidence: float
    alerts_raised: float  # that count against the budget
    alerts_allowed: float
    threshold_factor: float
    smallest_sudden: float
    smallest_slow: float
    confirmable: float
    low: float
    high: float
    slope: float
    threshold: float
    to_limit: float
    to_limit_low: float
    to_limit_high: float
    stage: float
    index: float
    index_error: float
    failures: float
    mtbf: float
    mttr: float
    availability: float


FIGURES = dtype_of(Figures)


def figures_of(table: ChannelTable, indices: Ints) -> NDArray[np.void]:
    figures = np.full(len(indices) * FIGURES.itemsize // 8, np.nan).view(FIGURES)
    _fill(table.records, *table.residual_table.records, indices, as_records(figures, Figures))
    return figures


@entry_point
def _fill(
    rows: Sequence[Row],
    residuals: Sequence[Row],
    explanations: Sequence[Explanation],
    indices: Ints,
    figures: Sequence[Figures],
) -> None:
    for order in range(len(indices)):
        row, out = rows[indices[order]], figures[order]
        out.samples, out.suspended, out.shelved_until = row.clock.samples, row.suspended, row.shelved_until
        if row.clock.samples:
            out.last_value, out.last_given, out.last_time = latest_value(row), row.clock.value, date_of(row.clock)
        out.set_aside, out.awaited = row.set_aside, row.awaited
        mode_row = rows[row.mode_row]
        judge = in_charge(mode_row, residuals, explanations)
        out.evidence = evidence_of(judge)
        out.alerts_raised, out.alerts_allowed, out.threshold_factor = row.budget.raised, row.budget.allowed, 1.0
        for test_group in range(TEST_GROUPS):
            out.threshold_factor = max(out.threshold_factor, threshold_factor(row.budget, test_group))
        out.confirmable = row.budget.confirmable
        out.counter = is_taken_for_counter(row)
        if out.counter:
            out.warmup, out.evidence = 1.0, 0.0
        elif row.tuning.failure_kind == MEASUREMENT:
            _fill_measurement(row, judge, out)
            if mode_row.tuning.references:
                _fill_explanation(explanations[mode_row.residual_slot], out)
                out.threshold += forecast_offset(mode_row, residuals, explanations)
        else:
            _fill_failures(row, out)


@kernel
def _fill_measurement(row: Row, mode_row: Row, out: Figures) -> None:
    baseline, state, tuning = mode_row.baseline, mode_row.maintenance, row.tuning
    out.warmup = 1.0 if row.states.count else warmup_progress(baseline, tuning)  # a new state is watched at once
    if not math.isnan(warmup_of_status(row)):
        out.warmup = warmup_of_status(row)
    low, high = limits_of(row)
    out.low, out.high = low if math.isfinite(low) else math.nan, high if math.isfinite(high) else math.nan
    if phases.is_measured(baseline.phase):
        out.baseline, out.usual_noise = usual_level(baseline) + baseline.profile, baseline.level.scale
        out.noise, out.noise_evidence = present_noise(mode_row), noise_evidence(mode_row)
    if phases.has_envelope(baseline.phase):
        out.smallest_sudden, out.smallest_slow = smallest_noticed(mode_row, tuning)
    if mode_row.trend.known:
        out.slope, out.index, out.index_error = state.slope, mode_row.trend.index, mode_row.trend.index_error
        out.threshold = state.threshold
        if tuning.watch_trend or mode_row.tuning.watch_trend:
            out.stage = state.stage
        if mode_row.tuning.watch_trend and is_on_course(state):
            out.to_limit = max(state.reaches - row.clock.time, 0.0)
            out.to_limit_low = max(state.earliest - row.clock.time, 0.0)
            out.to_limit_high = max(state.latest - row.clock.time, 0.0)


@kernel
def _fill_explanation(explanation: Explanation, out: Figures) -> None:
    """Puts the residual's levels back among the readings."""
    out.reference_status, out.culprit = (
        explanation.reference_status if explanation.scatter.samples else LEARNING,
        explanation.culprit,
    )
    out.explained = out.reference_status == LIVE
    if explanation.in_charge:
        out.expected, out.baseline = explanation.expected, out.baseline + explanation.expected


@kernel
def _fill_failures(row: Row, out: Figures) -> None:
    state = row.failures
    out.warmup, out.failures = learning_progress(state, row.tuning), state.failures
    if state.failures:
        out.mtbf = state.working / state.failures
    if state.repairs:
        out.mttr = state.repairing / state.repairs
    down = state.repairing + (row.clock.time - state.down_since if state.down else 0.0)
    if row.tuning.failure_kind == STATUS and state.working + down > 0:
        out.availability = state.working / (state.working + down)
