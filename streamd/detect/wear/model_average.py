"""Weighs every model of a history, under every kind of noise, by Bayes' rule."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Ints, Record
from streamd.detect.numerics import TINY
from streamd.detect.wear.fitting import PRODUCTS, READINGS, RISE, Model, fit, lay_out, multiply
from streamd.detect.wear.history import History, range_of
from streamd.detect.wear.laws import A_FEW, CHANCES, LAWS, life_of, wears
from streamd.detect.wear.noises import NOISES, Noise, is_possible, on_the_level, prepare

MOST_MODELS = 128
_ONSETS, _ROUGH_ONSETS, _NOISES_KEPT = 32, 16, 3
_EARLIER, _APART = 2, 1.25  # onsets before the history's start, and the ratio of their ages
_NOISE_LEFT_BEHIND, _MODEL_LEFT_BEHIND = 5.0, 16.0  # in the log of the evidence
_FROM_THE_START = 0.25  # the chance that the wear is as old as the history
_ALREADY_MOVING = 0.2
_BRIEFEST_LIFE, _MOST_FOLDS, _FEWEST_STEPS = 3.0, 4.0, 2.0  # in lead times; of the pace; of the reading
_LEAST_RISE = 1e-6  # in units of the history's range
_STEEPNESS = 8  # of the doubts: a little inside its bound a model loses next to nothing


class ModelAverage(Record):
    """The history and its models are in units of its range, from its latest value."""

    history: History
    origin: float
    unit: float
    noises: Annotated[list[Noise], NOISES]
    used: int
    models: Annotated[list[Model], MOST_MODELS]


@kernel
def weigh(average: ModelAverage, to_limit: float, step: float, lead_time: float) -> None:
    """Finds the likeliest models of the history, with a fair sample of the others. `step` is that of the readings."""
    history, model = average.history, average.models[0]
    average.origin, average.unit = history.points[history.used - 1].value, range_of(history) or 1.0
    for index in range(history.used):
        history.points[index].value = (history.points[index].value - average.origin) / average.unit
    to_limit, step, freedom = to_limit / average.unit, step / average.unit, history.used - 1
    kinds, onsets = _likely_noises(average, step), _onsets(history, _ONSETS)
    columns, each = lay_out(history, onsets, LAWS), 2 * LAWS * (len(onsets) - 1)
    products, evidence = np.zeros((len(kinds), PRODUCTS, columns.shape[1])), np.empty(len(kinds) * each)
    best = -math.inf
    for place in range(len(evidence)):
        noise, own = average.noises[kinds[place // each]], products[place // each]
        if place % each == 0:
            multiply(columns, LAWS, noise, own)
        found = fit(model, own, _choose(model, onsets, LAWS, place % each), LAWS, noise, freedom)
        if found > best - _MODEL_LEFT_BEHIND:
            found += math.log(_chance(model, onsets, to_limit, step, lead_time))
        evidence[place], best = found, max(best, found)

    # Models are picked at even strides along the roots of their weights, so that the unlikely, which make the tails,
    # have a say.
    stride = passed = 0.0
    for place in range(len(evidence)):
        evidence[place] = math.exp((evidence[place] - best) / 2) if evidence[place] > best - _MODEL_LEFT_BEHIND else 0.0
        stride += evidence[place] / (MOST_MODELS - 1)
    average.used = 0
    for place in range(len(evidence)):
        passed, before = passed + evidence[place], passed
        if math.floor(passed / stride + 0.5) > math.floor(before / stride + 0.5):
            noise, model = average.noises[kinds[place // each]], average.models[average.used]
            fit(model, products[place // each], _choose(model, onsets, LAWS, place % each), LAWS, noise, freedom)
            model.slow_noise, model.unevenness, model.rate_wander = on_the_level(noise.kind, history, lead_time)
            model.weight = evidence[place] * max(evidence[place], stride)
            average.used += 1


@kernel
def _likely_noises(average: ModelAverage, step: float) -> Ints:
    """Tries every kind under a few laws, which is all that can be afforded."""
    history, model = average.history, average.models[0]
    onsets, evidence = _onsets(history, _ROUGH_ONSETS), np.empty(NOISES)
    columns = lay_out(history, onsets, A_FEW)
    for kind in range(NOISES):
        noise, evidence[kind], least = average.noises[kind], -math.inf, math.inf
        if not is_possible(kind, history):
            continue
        prepare(noise, kind, history, step)
        products = np.zeros((PRODUCTS, columns.shape[1]))
        multiply(columns, A_FEW, noise, products)
        for place in range(2 * A_FEW * (len(onsets) - 1)):
            found = fit(model, products, _choose(model, onsets, A_FEW, place), A_FEW, noise, history.used - 1)
            evidence[kind], least = max(evidence[kind], found), min(least, model.variance)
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
def _onsets(history: History, most: int) -> Doubles:
    """Ages, evenly spaced on a log scale from the history's start, which stands twice. A few come before it."""
    start, count = history.points[0].age + math.sqrt(3) * history.points[0].spread, min(most, history.used - 1)
    ages, ratio = np.empty(_EARLIER + 2 + count), max(history.points[history.used - 2].age / start, TINY)
    for index in range(len(ages)):
        later = index - _EARLIER - 1
        ages[index] = start * (ratio ** (later / count) if later >= 0 else _APART ** (-later - 1))
    return ages


@kernel
def _choose(model: Model, onsets: Doubles, laws: int, place: int) -> int:
    """Makes it the model with this number, and returns that of its younger onset."""
    rest, stretch = divmod(place, len(onsets) - 1)
    model.law, model.moving = rest % laws, rest >= laws
    model.older, model.younger = onsets[stretch], onsets[stretch + 1]
    return stretch + 1


@kernel
def _chance(model: Model, onsets: Doubles, to_limit: float, step: float, lead_time: float) -> float:
    """Before any reading is seen.

    Wear on a still level may be of any order of age, and a knee in steady wear may come at any time of its life.
    A life that is over within a few lead times is doubted, and so is one that ends in an explosion. A coarse reading
    that moves by a step or two has not shown a law.
    """
    share = (model.older - model.younger) / (onsets[0] - onsets[-1]) if model.moving else 1 / (len(onsets) - 1)
    chance: float = CHANCES[model.law] * (_ALREADY_MOVING if model.moving else 1 - _ALREADY_MOVING)
    chance *= _FROM_THE_START if model.older == model.younger else (1 - _FROM_THE_START) * share
    if wears(model.law):
        rise = model.swept[READINGS, RISE]
        progress, folds = life_of(model.law, 1 + max(to_limit, 0.0) / max(rise, _LEAST_RISE))
        life = progress * (model.older + model.younger) / 2
        chance /= (1 + (_BRIEFEST_LIFE * lead_time / life) ** _STEEPNESS) * (1 + (folds / _MOST_FOLDS) ** _STEEPNESS)
        chance /= 1 + (_FEWEST_STEPS * step / max(abs(rise), _LEAST_RISE)) ** _STEEPNESS
    return chance
