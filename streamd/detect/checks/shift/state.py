"""The state of `shift`, and Wald's tests of the level, up and down."""

import math

from streamd.detect.checks.variance.state import VarianceWatch
from streamd.detect.checks.wald import Bank, Return, add, evidence, leader, mean_since_onset, restart_tests
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import Episode, fire
from streamd.detect.learning.readings import JUMP_SAMPLES, median_of_three
from streamd.detect.learning.series_stats import CLIP, clip
from streamd.detect.tuning import Tuning

LEAST_ALLOWANCE = 0.25
_SOON, _MOST_RELAPSES = 200, 6  # the first in samples
_BEYOND_ANY_NOISE = 12  # times the present noise; so large a change need not wait for more evidence


class Excursion(Record):
    """What is known of the open episode."""

    direction: float
    steady: bool  # it is measured from the baseline, and not from `start_level`
    start_level: float
    first: float  # the change as it was first measured; once it is undone, what is left beneath it
    leap: float  # the same, whole, and where it led
    landing: float
    beneath: float  # what is left of the episode that it superseded
    unseen: float  # seconds of gaps
    held: float  # mean distance from there, at the shifted level
    held_count: int
    peak: float  # the largest that it has been
    test_group: int  # of the budget
    abrupt: bool
    repeated: bool  # Wald's tests have decided a second time, which chance does not bring about
    lowest: float  # levels since it began, or last jumped
    highest: float
    jump: float
    astray: int
    back: Return
    smooth: float  # the distance lately
    smoothing: float  # seconds over which that is averaged, on a channel that wanders
    boundary: float  # how near to its start is back, on such a channel


class OpenTransient(Record):
    """A transient that raises nothing for as long as it stays like earlier ones."""

    began: float
    start_level: float
    size: float
    seconds: float  # that it has lasted, less any gaps
    allowed: float


class Shift(Record):
    rise_zone: float  # changes up to these sizes add no evidence
    fall_zone: float
    threshold_factor: float
    last: float  # the three latest residuals
    second_last: float
    third_last: float
    calm: int  # samples since the last episode
    in_a_transient: bool  # that has raised nothing so far
    suppressed: bool  # and is like earlier ones, so the other tests rest
    came_back: bool  # from such a transient, at the latest sample
    episode: Episode
    up: Bank
    down: Bank
    relapses: Cold[int]  # episodes in a row that came soon after the one before
    excursion: Cold[Excursion]
    transient: Cold[OpenTransient]
    outlasted: Cold[float]  # the longest like transient, in seconds, where the episode began by outlasting that


class ShiftWatch(VarianceWatch):
    shift: Shift


@kernel
def restart_shift(shift: Shift) -> None:
    restart_tests(shift.up)
    restart_tests(shift.down)


@kernel
def note_residual(shift: Shift, residual: float) -> None:
    shift.third_last, shift.second_last, shift.last = shift.second_last, shift.last, residual


@kernel
def recent_residual(shift: Shift) -> float:
    return median_of_three(shift.last, shift.second_last, shift.third_last)


@kernel
def zone_toward(shift: Shift, direction: float) -> float:
    return shift.rise_zone if direction > 0 else shift.fall_zone


@kernel
def wald_evidence(shift: Shift) -> float:
    return max(evidence(shift.up), evidence(shift.down))


@kernel
def weigh_residual(shift: Shift, tuning: Tuning, time: float, scale: float) -> bool:
    """True once a test has decided."""
    decided = tuning.watch_up and add(shift.up, clip((shift.last - shift.rise_zone) / scale), time)
    return (tuning.watch_down and add(shift.down, clip((-shift.last - shift.fall_zone) / scale), time)) or decided


@kernel
def outweighs_noise(shift: Shift, scale: float, growth: float) -> bool:
    """Whether a decision stands if the noise has just grown, by `growth` or as the last samples suggest."""
    bend = abs(shift.last - 2 * shift.second_last + shift.third_last) / (scale * math.sqrt(6))
    if abs(recent_residual(shift)) / scale > _BEYOND_ANY_NOISE * max(bend, growth):
        return True
    return wald_evidence(shift) >= max(growth, bend / 2) ** 2


@kernel
def wald_finding(shift: Shift, scale: float) -> tuple[float, float, int]:
    """The change that the tests have decided on, its onset, and the samples that measured it."""
    direction = 1.0 if evidence(shift.up) > evidence(shift.down) else -1.0
    bank, zone = shift.up if direction > 0 else shift.down, zone_toward(shift, direction)
    test = leader(bank)
    if direction * recent_residual(shift) > zone + CLIP * scale:  # clipping has hidden the true size
        return recent_residual(shift), float(bank.onsets[test]), JUMP_SAMPLES
    change = direction * (mean_since_onset(bank, test) * scale + zone)
    return change, float(bank.onsets[test]), int(bank.lengths[test])


@kernel
def samples_to_clear(shift: Shift) -> int:
    """Nothing is to be learnt between the spells of one fault, so each time the level must stay normal for longer."""
    return _SOON << shift.relapses - 2 if shift.relapses >= 2 else 0


@kernel
def fire_shift(shift: Shift, time: float, onset: float, start_level: float, change: float, samples: int) -> None:
    """Begins an episode, in place of any that is open. `samples` is how many have measured the change."""
    if not shift.episode.firing:
        relapsed = shift.episode.fired != 0 and shift.calm < max(_SOON, 2 * samples_to_clear(shift))
        shift.relapses, shift.calm = min(shift.relapses + 1, _MOST_RELAPSES) if relapsed else 0, 0
    fire(shift.episode, time, onset, start_level, start_level + change)
    shift.in_a_transient = shift.suppressed = False
    excursion = shift.excursion
    excursion.direction, excursion.start_level, excursion.peak = math.copysign(1.0, change), start_level, abs(change)
    excursion.held, excursion.held_count, excursion.smooth = change, samples, change
    excursion.first, excursion.astray, excursion.repeated = change, 0, False
    excursion.beneath = excursion.unseen = shift.outlasted = 0.0
    excursion.leap, excursion.landing = change, start_level + change
    excursion.lowest, excursion.highest = math.inf, -math.inf
    excursion.back.total, excursion.back.length = 0.0, 0
    restart_shift(shift)
