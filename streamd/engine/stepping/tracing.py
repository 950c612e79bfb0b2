"""Notes in some steps how their channel was judged, so that a chart can show it as it was then."""

import math
from collections.abc import Sequence

from streamd.config.durations import HOUR
from streamd.detect.checks.failure_rate import failure_evidence
from streamd.detect.checks.shift.thresholds import shift_evidence
from streamd.detect.checks.tolerance import limits_of
from streamd.detect.checks.variance.state import present_noise
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.tuning import MEASUREMENT
from streamd.engine.channels.residuals import in_charge, is_explained
from streamd.engine.channels.row import Row
from streamd.engine.stepping.reading import is_taken_for_counter
from streamd.engine.stepping.steps import Step

_SAMPLES_A_LOOK, _SHORTEST_PAUSE, _SLOW_PAUSE = 4, 20.0, 600.0  # so that a fast channel pays for few looks
_SAMPLES_A_TRACE, _LONGEST_PAUSE = 8, 2 * HOUR  # the second still shows a daily cycle


@hot_kernel
def is_worth_a_look(row: Row, time: float, changed: bool) -> bool:
    row.tracing.samples += 1
    waited = abs(time - row.tracing.looked)
    return changed or waited >= (_SLOW_PAUSE if row.tracing.samples % _SAMPLES_A_LOOK else _SHORTEST_PAUSE)


@kernel
def trace(
    row: Row, mode_row: Row, residuals: Sequence[Row], explanations: Sequence[Explanation], step: Step, changed: bool
) -> None:
    """A sample that begins or ends an episode, or brings the limits of another mode, always gets a trace."""
    tracing, judge, time = row.tracing, in_charge(mode_row, residuals, explanations), row.clock.time
    tracing.looked, tracing.evidence = time, max(tracing.evidence, evidence_of(judge))
    if not (changed or tracing.samples >= _SAMPLES_A_TRACE or abs(time - tracing.traced) >= _LONGEST_PAUSE):
        return
    out, baseline, step.is_traced = step.trace, judge.baseline, True
    out.evidence, out.baseline, out.usual_noise, out.noise = tracing.evidence, math.nan, math.nan, math.nan
    out.low_limit, out.high_limit = limits_of(row)
    explained = is_explained(mode_row, explanations)
    out.expected = explanations[mode_row.residual_slot].expected if explained else math.nan
    if row.tuning.failure_kind == MEASUREMENT and phases.is_measured(baseline.phase) and not is_taken_for_counter(row):
        out.baseline = usual_level(baseline) + baseline.profile + (out.expected if explained else 0.0)
        out.usual_noise, out.noise = baseline.level.scale, present_noise(judge)
    tracing.samples, tracing.traced, tracing.evidence = 0, time, 0.0


@kernel
def evidence_of(mode_row: Row) -> float:
    return (
        shift_evidence(mode_row) if mode_row.tuning.failure_kind == MEASUREMENT else failure_evidence(mode_row.failures)
    )
