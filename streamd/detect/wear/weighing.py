"""Weighs every account of a course, under every kind of noise, by Bayes' rule."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Ints, Record
from streamd.detect.numerics import TINY
from streamd.detect.wear.course import Course, range_of
from streamd.detect.wear.fitting import PRODUCTS, READINGS, RISE, Account, fit, lay_out, multiply
from streamd.detect.wear.laws import A_FEW, CHANCES, LAWS, life_of, wears
from streamd.detect.wear.noises import NOISES, Noise, is_possible, on_the_level, prepare

MOST_ACCOUNTS = 128
_ONSETS, _ROUGH_ONSETS, _NOISES_KEPT = 32, 16, 3
_EARLIER, _APART = 2, 1.25  # onsets before the course's start, and the ratio of their ages
_NOISE_LEFT_BEHIND, _ACCOUNT_LEFT_BEHIND = 5.0, 16.0  # in the log of the evidence
_FROM_THE_START = 0.25  # the chance that the wear is as old as the course
_ALREADY_MOVING = 0.2
_BRIEFEST_LIFE, _MOST_FOLDS, _FEWEST_STEPS = 3.0, 4.0, 2.0  # in lead times; of the pace; of the reading
_LEAST_RISE = 1e-6  # in units of the course's range
_STEEPNESS = 8  # of the doubts: a little inside its bound an account loses next to nothing


class Weighing(Record):
    """The course and its accounts are in units of its range, from its latest value."""

    course: Course
    origin: float
    unit: float
    noises: Annotated[list[Noise], NOISES]
    used: int
    accounts: Annotated[list[Account], MOST_ACCOUNTS]


@kernel
def weigh(weighing: Weighing, to_limit: float, step: float, lead_time: float) -> None:
    """Finds the likeliest accounts of the course, with a fair sample of the others. `step` is that of the readings."""
    course, account = weighing.course, weighing.accounts[0]
    weighing.origin, weighing.unit = course.marks[course.used - 1].value, range_of(course) or 1.0
    for index in range(course.used):
        course.marks[index].value = (course.marks[index].value - weighing.origin) / weighing.unit
    to_limit, step, freedom = to_limit / weighing.unit, step / weighing.unit, course.used - 1
    kinds, onsets = _likely_noises(weighing, step), _onsets(course, _ONSETS)
    columns, each = lay_out(course, onsets, LAWS), 2 * LAWS * (len(onsets) - 1)
    products, evidence = np.zeros((len(kinds), PRODUCTS, columns.shape[1])), np.empty(len(kinds) * each)
    best = -math.inf
    for place in range(len(evidence)):
        noise, own = weighing.noises[kinds[place // each]], products[place // each]
        if place % each == 0:
            multiply(columns, LAWS, noise, own)
        found = fit(account, own, _choose(account, onsets, LAWS, place % each), LAWS, noise, freedom)
        if found > best - _ACCOUNT_LEFT_BEHIND:
            found += math.log(_chance(account, onsets, to_limit, step, lead_time))
        evidence[place], best = found, max(best, found)

    # Accounts are picked at even strides along the roots of their weights, so that the unlikely, which make the tails,
    # have a say.
    stride = passed = 0.0
    for place in range(len(evidence)):
        evidence[place] = (
            math.exp((evidence[place] - best) / 2) if evidence[place] > best - _ACCOUNT_LEFT_BEHIND else 0.0
        )
        stride += evidence[place] / (MOST_ACCOUNTS - 1)
    weighing.used = 0
    for place in range(len(evidence)):
        passed, before = passed + evidence[place], passed
        if math.floor(passed / stride + 0.5) > math.floor(before / stride + 0.5):
            noise, account = weighing.noises[kinds[place // each]], weighing.accounts[weighing.used]
            fit(account, products[place // each], _choose(account, onsets, LAWS, place % each), LAWS, noise, freedom)
            account.weather, account.unevenness, account.fitfulness = on_the_level(noise.kind, course, lead_time)
            account.weight = evidence[place] * max(evidence[place], stride)
            weighing.used += 1


@kernel
def _likely_noises(weighing: Weighing, step: float) -> Ints:
    """Tries every kind under a few laws, which is all that can be afforded."""
    course, account = weighing.course, weighing.accounts[0]
    onsets, evidence = _onsets(course, _ROUGH_ONSETS), np.empty(NOISES)
    columns = lay_out(course, onsets, A_FEW)
    for kind in range(NOISES):
        noise, evidence[kind], least = weighing.noises[kind], -math.inf, math.inf
        if not is_possible(kind, course):
            continue
        prepare(noise, kind, course, step)
        products = np.zeros((PRODUCTS, columns.shape[1]))
        multiply(columns, A_FEW, noise, products)
        for place in range(2 * A_FEW * (len(onsets) - 1)):
            found = fit(account, products, _choose(account, onsets, A_FEW, place), A_FEW, noise, course.used - 1)
            evidence[kind], least = max(evidence[kind], found), min(least, account.variance)
        noise.variance = least
    kept, count = np.empty(_NOISES_KEPT, np.int64), 0
    for kind in range(NOISES):
        better, behind = 0, 0.0
        for other in range(NOISES):
            better += evidence[other] > evidence[kind] or (evidence[other] == evidence[kind] and other < kind)
            behind = max(behind, evidence[other] - evidence[kind])
        if better < _NOISES_KEPT and behind < _NOISE_LEFT_BEHIND and count < _NOISES_KEPT:
            kept[count], count = kind, count + 1
    return kept[:count]


@kernel
def _onsets(course: Course, most: int) -> Doubles:
    """Ages, evenly spaced on a log scale from the course's start, which stands twice. A few come before it."""
    start, count = course.marks[0].age + math.sqrt(3) * course.marks[0].spread, min(most, course.used - 1)
    ages, ratio = np.empty(_EARLIER + 2 + count), max(course.marks[course.used - 2].age / start, TINY)
    for index in range(len(ages)):
        later = index - _EARLIER - 1
        ages[index] = start * (ratio ** (later / count) if later >= 0 else _APART ** (-later - 1))
    return ages


@kernel
def _choose(account: Account, onsets: Doubles, laws: int, place: int) -> int:
    """Makes it the account with this number, and returns that of its younger onset."""
    rest, stretch = divmod(place, len(onsets) - 1)
    account.law, account.moving = rest % laws, rest >= laws
    account.older, account.younger = onsets[stretch], onsets[stretch + 1]
    return stretch + 1


@kernel
def _chance(account: Account, onsets: Doubles, to_limit: float, step: float, lead_time: float) -> float:
    """Before any reading is seen.

    Wear on a still level may be of any order of age, and a knee in steady wear may come at any time of its life.
    A life that is over within a few lead times is doubted, and so is one that ends in an explosion. A coarse reading
    that moves by a step or two has not shown a law.
    """
    share = (account.older - account.younger) / (onsets[0] - onsets[-1]) if account.moving else 1 / (len(onsets) - 1)
    chance: float = CHANCES[account.law] * (_ALREADY_MOVING if account.moving else 1 - _ALREADY_MOVING)
    chance *= _FROM_THE_START if account.older == account.younger else (1 - _FROM_THE_START) * share
    if wears(account.law):
        rise = account.swept[READINGS, RISE]
        progress, folds = life_of(account.law, 1 + max(to_limit, 0.0) / max(rise, _LEAST_RISE))
        life = progress * (account.older + account.younger) / 2
        chance /= (1 + (_BRIEFEST_LIFE * lead_time / life) ** _STEEPNESS) * (1 + (folds / _MOST_FOLDS) ** _STEEPNESS)
        chance /= 1 + (_FEWEST_STEPS * step / max(abs(rise), _LEAST_RISE)) ** _STEEPNESS
    return chance
