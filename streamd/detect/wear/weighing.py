"""Weighs every account of a course, under every kind of noise, by Bayes' rule."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Ints, Record
from streamd.detect.wear.course import Course, range_of
from streamd.detect.wear.fitting import FINEST_NOISE, PRODUCTS, READINGS, RISE, Account, fit, lay_out, multiply
from streamd.detect.wear.laws import A_FEW, CHANCES, LAWS, life_of, wears
from streamd.detect.wear.noises import NOISES, cover, factorise, first_guess, is_possible, on_the_level

MOST_ACCOUNTS = 128
_ONSETS, _ROUGH_ONSETS, _NOISES_KEPT = 32, 16, 3
_NOISE_LEFT_BEHIND, _ACCOUNT_LEFT_BEHIND = 5.0, 16.0  # in the log of the evidence
_FROM_THE_START = 0.25  # the chance that the wear is as old as the course
_ALREADY_MOVING = 0.2
_BRIEFEST_LIFE, _MOST_FOLDS = 3.0, 4.0  # in lead times, and of the pace


class Weighing(Record):
    """The course and its accounts are in units of its range, from its latest value."""

    course: Course
    origin: float
    unit: float
    used: int
    accounts: Annotated[list[Account], MOST_ACCOUNTS]


@kernel
def weigh(weighing: Weighing, to_limit: float, lead_time: float) -> None:
    """Finds the likeliest accounts of the course, with a fair sample of the others."""
    course, account = weighing.course, weighing.accounts[0]
    weighing.origin, weighing.unit = course.marks[course.used - 1].value, range_of(course) or 1.0
    for index in range(course.used):
        course.marks[index].value = (course.marks[index].value - weighing.origin) / weighing.unit
    factors, odds, firmness = np.empty((NOISES, course.used, course.used)), np.empty(NOISES), np.empty(NOISES)
    noises = _likely_noises(course, account, factors, odds, firmness)

    onsets = _onsets(course, _ONSETS)
    columns, each = lay_out(course, onsets, LAWS), 2 * LAWS * len(onsets)
    products, evidence, best = (
        np.zeros((len(noises), PRODUCTS, columns.shape[1])),
        np.empty(len(noises) * each),
        -math.inf,
    )
    for place in range(len(evidence)):
        noise, own = noises[place // each], products[place // each]
        if place % each == 0:
            multiply(columns, LAWS, factors[noise], own)
        onset = _choose(account, onsets, place % each)
        found = odds[noise] + fit(account, own, onset, LAWS, firmness[noise], course.used - 1)
        if found > best - _ACCOUNT_LEFT_BEHIND:
            found += math.log(_chance(account, onsets, to_limit / weighing.unit, lead_time))
        evidence[place], best = found, max(best, found)

    # Accounts are picked at even steps along the roots of their weights, so that the unlikely, which make the tails,
    # have a say.
    step = passed = 0.0
    for place in range(len(evidence)):
        evidence[place] = (
            math.exp((evidence[place] - best) / 2) if evidence[place] > best - _ACCOUNT_LEFT_BEHIND else 0.0
        )
        step += evidence[place] / (MOST_ACCOUNTS - 1)
    weighing.used = 0
    for place in range(len(evidence)):
        passed, before = passed + evidence[place], passed
        if math.floor(passed / step + 0.5) > math.floor(before / step + 0.5):
            noise, account = noises[place // each], weighing.accounts[weighing.used]
            fit(
                account,
                products[place // each],
                _choose(account, onsets, place % each),
                LAWS,
                firmness[noise],
                course.used - 1,
            )
            account.weather, account.unevenness = on_the_level(noise, course, lead_time)
            account.weight = evidence[place] * max(evidence[place], step)
            weighing.used += 1


@kernel
def _likely_noises(course: Course, account: Account, factors: Doubles, odds: Doubles, firmness: Doubles) -> Ints:
    """Tries every kind under a few laws, which is all that can be afforded. Fills in the arrays for each."""
    onsets, evidence, least = _onsets(course, _ROUGH_ONSETS), np.empty(NOISES), FINEST_NOISE**2 / course.used
    columns = lay_out(course, onsets, A_FEW)
    for noise in range(NOISES):
        evidence[noise] = -math.inf
        if not is_possible(noise, course):
            continue
        cover(noise, course, factors[noise])
        guess, products = first_guess(course, factors[noise]) + least, np.zeros((PRODUCTS, columns.shape[1]))
        odds[noise], firmness[noise] = factorise(noise, factors[noise]), math.inf
        multiply(columns, A_FEW, factors[noise], products)
        for place in range(2 * A_FEW * len(onsets)):
            account.law, account.moving = place % A_FEW, place // A_FEW % 2 == 1
            found = fit(account, products, place // (2 * A_FEW), A_FEW, guess, course.used - 1)
            evidence[noise], firmness[noise] = (
                max(evidence[noise], odds[noise] + found),
                min(firmness[noise], account.variance + least),
            )
    kept, count = np.empty(_NOISES_KEPT, np.int64), 0
    for noise in range(NOISES):
        better, behind = 0, 0.0
        for other in range(NOISES):
            better += evidence[other] > evidence[noise] or (evidence[other] == evidence[noise] and other < noise)
            behind = max(behind, evidence[other] - evidence[noise])
        if better < _NOISES_KEPT and behind < _NOISE_LEFT_BEHIND and count < _NOISES_KEPT:
            kept[count], count = noise, count + 1
    return kept[:count]


@kernel
def _onsets(course: Course, most: int) -> Doubles:
    """Ages from the oldest on, evenly spaced on a log scale."""
    oldest, ages = course.marks[0].age + 2 * course.marks[0].spread, np.empty(min(most, course.used - 1) + 1)
    ratio = max(course.marks[course.used - 2].age / oldest, 1e-9)
    for index in range(len(ages)):
        ages[index] = oldest * ratio ** (index / (len(ages) - 1))
    return ages


@kernel
def _choose(account: Account, onsets: Doubles, place: int) -> int:
    """Makes it the account with this number, and returns its onset's. The first onset is no stretch but the start."""
    onset = place % len(onsets)
    account.law, account.moving = place // len(onsets) % LAWS, place >= LAWS * len(onsets)
    account.older, account.younger = onsets[max(onset - 1, 0)], onsets[onset]
    return onset


@kernel
def _chance(account: Account, onsets: Doubles, to_limit: float, lead_time: float) -> float:
    """Before any reading is seen.

    Wear on a still level may be of any order of age, and a knee in steady wear may come at any time of its life.
    A life that is over within a few lead times is doubted, and so is one that ends in an explosion.
    """
    share = (account.older - account.younger) / (onsets[0] - onsets[-1]) if account.moving else 1 / (len(onsets) - 1)
    chance: float = CHANCES[account.law] * (_ALREADY_MOVING if account.moving else 1 - _ALREADY_MOVING)
    chance *= _FROM_THE_START if account.older == account.younger else (1 - _FROM_THE_START) * share
    if wears(account.law):
        progress, folds = life_of(account.law, 1 + max(to_limit, 0.0) / max(account.swept[READINGS, RISE], 1e-6))
        life = progress * (account.older + account.younger) / 2
        chance /= (1 + (_BRIEFEST_LIFE * lead_time / life) ** 8) * (1 + (folds / _MOST_FOLDS) ** 8)
    return chance
