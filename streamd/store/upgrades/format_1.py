"""Reads a row of format 1, which had a baseline and no envelope."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import DAY
from streamd.detect.checks.listed import halts_learning
from streamd.detect.compiling.layout import view
from streamd.detect.learning import phase as phases
from streamd.detect.learning.envelope import assume_envelope, set_cadence
from streamd.detect.learning.incident import open_incident
from streamd.detect.learning.readings import note_reading
from streamd.engine.channels.row import Row
from streamd.store.layouts import copy_fields
from streamd.store.upgrades.episodes import resume_shift

_REACH, _FAR = 3.0, 8.0  # standard deviations that a channel is taken to have covered, at least and at most
_CREDITED_AGE = 3 * DAY  # an envelope that was not seen at first hand keeps a young channel's wide margins for a while
_ENOUGH_FLICKERS = 16.0


def from_format_1(saved: NDArray[np.void], rows: NDArray[np.void]) -> None:
    old = saved["baseline"]
    copy_fields(old, rows)
    copy_fields(old["shift"], rows["shift"]["excursion"])
    copy_fields(saved, rows["bearing"])
    rows["trend"]["profiles"], rows["trending"] = saved["seen_profiles"], old["drifted"]
    row, was = view(rows, 0, Row), old[0]
    baseline = row.baseline
    baseline.phase = _phase_of(was)
    baseline.nominal = math.nan if was["adopted"] or was["noise_outdated"] else row.tuning.nominal
    row.shift.rise_zone = row.shift.fall_zone = float(was["shift"]["dead_zone"])
    if not phases.is_blank(baseline.phase):
        value, history = float(was["stuck"]["value"]), saved["history"][0]
        points = history["long"][: history["long_count"]]
        charted = np.append(history["origin"] + np.concatenate([points["low"], points["high"]]).astype(float), value)
        step = float(was["stuck"]["step"]) or _step_among(charted)
        _resume_watch(row, value, step, (charted.min(), charted.max()), row.clock.time)
        row.budget.confirmable = row.incident.open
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
    if was["level"]["count"] or was["noise_outdated"]:
        return phases.RELEARNING if was["hurried"] else phases.WARMING
    return phases.CLEARED if was["hurried"] else phases.NEW


def _resume_watch(watch: Row, value: float, step: float, charted: tuple[float, float], time: float) -> None:
    """Makes an envelope from a baseline that was measured without one.

    `value` is the latest reading, and `charted` the extremes that its chart has kept, wild rows and all.
    """
    baseline, variance = watch.baseline, watch.variance
    level, daily, envelope = baseline.level, baseline.daily, baseline.envelope
    note_reading(baseline.readings, value, time)
    baseline.readings.least_change, baseline.readings.flickers = step, _ENOUGH_FLICKERS * bool(step)
    reach, size = _REACH * level.scale, max(baseline.noise.centre, 0.0)
    low, high = level.centre + daily.lowest - reach, level.centre + daily.highest + reach
    far = _FAR * max(level.scale, step)
    low, high = min(low, max(charted[0], level.centre - far)), max(high, min(charted[1], level.centre + far))
    assume_envelope(envelope, low, high, max(2 * size, level.scale, step), 2 * size, time)
    set_cadence(envelope, 0.0)
    envelope.age = watch.reviewed = min(baseline.learnt_seconds, _CREDITED_AGE)
    baseline.steady = phases.is_measured(baseline.phase)  # until its next fit says otherwise
    variance.slow_swing, variance.steady, variance.tolerated = size, True, 1.0
    variance.peak = variance.recent_size
    watch.shift.threshold_factor = watch.stuck.threshold_factor = 1.0
    if watch.shift.episode.firing:
        resume_shift(watch)
    if halts_learning(watch):
        open_incident(watch.incident, envelope, baseline.readings, time, time)
