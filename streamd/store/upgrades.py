"""Carries over what an earlier release kept under other names, or in another form."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import view
from streamd.detect.forecast.outlook import resume_outlook
from streamd.detect.learning import phase as phases
from streamd.detect.watching.actions import resume_watch
from streamd.engine.row import Row
from streamd.store.layouts import copy_fields


def upgrade(saved: NDArray[np.void], rows: NDArray[np.void]) -> None:
    """Completes one row, whose fields of the same name have been copied from `saved`."""
    if "baseline" in (saved.dtype.names or ()):
        _from_format_1(saved, rows)
    if "ways" not in (saved.dtype["maintenance"].names or ()):
        row = view(rows, 0, Row)
        resume_outlook(row.maintenance, row.watch)


def _from_format_1(saved: NDArray[np.void], rows: NDArray[np.void]) -> None:
    old, watch = saved["baseline"], rows["watch"]
    copy_fields(old, watch)
    copy_fields(old, watch["baseline"])
    copy_fields(old["shift"], watch["shift"]["excursion"])
    copy_fields(saved, rows["bearing"])
    rows["trend"]["profiles"], watch["shift"]["moving"] = saved["seen_profiles"], old["drifted"]
    row, was = view(rows, 0, Row), old[0]
    baseline = row.watch.baseline
    baseline.phase = _phase_of(was)
    baseline.nominal = math.nan if was["adopted"] or was["outgrown"] else row.tuning.nominal
    row.watch.shift.rise_zone = row.watch.shift.fall_zone = float(was["shift"]["dead_zone"])
    if not phases.is_blank(baseline.phase):
        value, history = float(was["stuck"]["value"]), rows["history"][0]
        points = history["long"][: history["long_count"]]
        charted = np.append(history["origin"] + np.concatenate([points["low"], points["high"]]).astype(float), value)
        step = float(was["stuck"]["step"]) or _step_among(charted)
        resume_watch(row.watch, value, step, (charted.min(), charted.max()), row.clock.time)
        row.budget.confirmable = row.watch.incident.open
        baseline.steady_noise = bool(was["variance"]["ready"])


def _step_among(values: NDArray[np.float64]) -> float:
    """Format 1 looked for the step only in the warm-up. Flicker since then shows as a few values, each seen often."""
    distinct, counts = np.unique(values.astype(np.float32), return_counts=True)
    gaps = np.diff(distinct[counts >= 3])
    return float(f"{gaps.min():.3g}") if len(gaps) and gaps.min() <= np.abs(distinct).max() / 2 else 0.0


def _phase_of(was: Any) -> int:
    if was["ready"] and was["given"]:
        return phases.GIVEN_SETTLING if was["settling"] else phases.GIVEN
    if was["ready"]:
        return phases.SETTLING if was["settling"] else phases.TENTATIVE if was["tentative"] else phases.TRUSTED
    if was["level"]["count"] or was["outgrown"]:
        return phases.HURRYING if was["hurried"] else phases.WARMING
    return phases.CLEARED if was["hurried"] else phases.NEW
