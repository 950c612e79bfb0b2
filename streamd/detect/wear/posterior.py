"""What the models of a history say together: whether it wears, and when it will reach a limit."""

import math
from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.numerics import MEDIAN, TINY
from streamd.detect.wear.fitting import EARLIER_PACE, READINGS, RISE, predict
from streamd.detect.wear.laws import speeds_up, wears
from streamd.detect.wear.model_average import ModelAverage
from streamd.detect.wear.past_errors import USUAL_ERROR, PastErrors, lasting_error, unforeseen_error
from streamd.detect.wear.sisters import FleetForecast

_FURTHEST = 50  # lengths of the drift so far, or lead times if those are longer
_HORIZONS, _SCORES = 512, 256
_SHOW_A_KNEE = 30  # points; fewer cannot tell one from noise
_FURTHEST_SCORE = 1.65  # no more than this is allowed for irregular wear, however small a risk is asked for
_HEAVY_TAIL = 0.03  # of what the sisters say, against a normal law's
_VAGUEST = 20.0  # times the middle, in place of an end that is not in sight
_NEAREST = 4  # parts of a lead time; within the first, the horizons are evenly spaced
_LEAST_REACH = 0.2  # the time left, over the drift's age. A knee matters more the further off the limit is
_MOST_REACH = 3.0
_REACH_POWER = 0.4
_KNEE_POWER = 4  # so that only wear which is surely irregular counts as a knee
_UNFORESEEN_WIDENS = 0.2  # the share of each error that moves or widens the interval, as set on real lives
_LASTING_WIDENS = 0.3
_LASTING_MOVES = 0.4
_KNEE_MOVES = 0.2
_KNEE_WIDENS_EARLY = 0.6
_KNEE_WIDENS_LATE = 0.25
_SLOWING_WIDENS = 0.6
_TRUSTED = 0.5  # from which the sisters decide where the laws give no time


class Posterior(Record):
    """Levels are signed so that the limit lies above them. All but `wear` is said of the models that wear."""

    average: ModelAverage
    limit: float
    lead_time: float
    wear: float  # the chance that there is any
    speeding: float
    irregular: float  # that its pace wanders, or that it goes in uneven steps
    age: float
    # What is known beside the laws. Errors are logarithms of a ratio of times.
    shift: float
    early_error: float
    late_error: float
    fleet: FleetForecast
    student: Annotated[Doubles, _SCORES + 2]  # the distribution function, tabled
    reached: Annotated[Doubles, _HORIZONS + 1]  # the chance by each horizon; NaN until it is asked for


@kernel
def sum_up(posterior: Posterior) -> None:
    """Takes in the fitted models, and leaves weight only on the models that wear."""
    average, span = posterior.average, posterior.average.history.points[0].age
    total = wear = speeding = irregular = 0.0
    for index in range(average.used):
        model = average.models[index]
        predict(model, 0.0, span)
        present, rises = model.level, wears(model.law) and model.swept[READINGS, RISE] > 0
        predict(model, posterior.lead_time, span)
        total += model.weight
        goes_on = (rises or model.swept[READINGS, EARLIER_PACE] > 0) and model.level > present
        model.weight *= goes_on
        irregular += model.weight * (model.unevenness + model.rate_wander > 0)
        wear += model.weight
        speeding += model.weight * (rises and (model.moving or speeds_up(model.law)))
        model.level = span if model.moving else (model.older + model.younger) / 2
    posterior.wear, posterior.speeding = wear / total if wear else 0.0, speeding / wear
    posterior.irregular = irregular / wear
    for index in range(average.used):
        average.models[index].weight /= wear
    posterior.age, freedom = _middle(average), average.history.used - 1
    for index in range(_HORIZONS + 1):
        posterior.reached[index] = math.nan
    for index in range(_SCORES + 2):
        squeezed = 2 * index / _SCORES - 1
        score = squeezed / max(1 - abs(squeezed), TINY)
        normal = math.sqrt((freedom - 0.5) * math.log1p(score * score / freedom))  # Wallace's conversion
        posterior.student[index] = math.erfc(-math.copysign(normal, score) / math.sqrt(2)) / 2


@kernel
def _middle(average: ModelAverage) -> float:
    """The weighted median of the models' levels."""
    middle = math.inf
    for index in range(average.used):
        level, below = average.models[index].level, 0.0
        for other in range(average.used if level < middle else 0):
            below += average.models[other].weight * (average.models[other].level <= level)
        middle = level if below >= MEDIAN else middle
    return middle


@kernel
def _look(average: ModelAverage, horizon: float) -> None:
    for index in range(average.used):
        if average.models[index].weight:
            predict(average.models[index], horizon, average.history.points[0].age)


@kernel
def level_at(posterior: Posterior, horizon: float) -> float:
    _look(posterior.average, horizon)
    return posterior.average.origin + posterior.average.unit * _middle(posterior.average)


@kernel
def chance_beyond(posterior: Posterior, level: float) -> float:
    """At the horizon that was last looked at."""
    average, chance = posterior.average, 0.0
    for index in range(average.used):
        model = average.models[index]
        over = model.level - (level - average.origin) / average.unit
        place = (1 + over / (model.error + abs(over))) * _SCORES / 2
        if model.weight and 0 <= place <= _SCORES:
            low, high = posterior.student[int(place)], posterior.student[int(place) + 1]
            chance += model.weight * (low + (high - low) * (place - int(place)))
    return chance


@kernel
def _horizon(posterior: Posterior, place: float) -> float:
    """They are evenly spaced on a log scale, from none to the furthest."""
    nearest, furthest = posterior.lead_time / _NEAREST, _FURTHEST * max(posterior.age, posterior.lead_time)
    return nearest * math.expm1(math.log1p(furthest / nearest) * place / _HORIZONS)


@kernel
def time_by_laws(posterior: Posterior, chance: float) -> float:
    """The horizon by which the models reach the limit with this chance; infinite if that is not in sight."""
    short, enough = -1, _HORIZONS + 1
    while enough - short > 1:
        place = (short + enough) // 2
        if math.isnan(posterior.reached[place]):
            _look(posterior.average, _horizon(posterior, float(place)))
            posterior.reached[place] = posterior.wear * chance_beyond(posterior, posterior.limit)
        short, enough = (short, place) if posterior.reached[place] >= chance else (place, enough)
    if short < 0 or enough > _HORIZONS:
        return 0.0 if short < 0 else math.inf
    return _horizon(
        posterior, short + (chance - posterior.reached[short]) / (posterior.reached[enough] - posterior.reached[short])
    )


@kernel
def allow_for_errors(posterior: Posterior, past_errors: PastErrors) -> None:
    """Wear that follows no law and speeds up is at a knee, and ends sooner than any law says. Other such wear slows.

    The factors were set on real lives. Forecasts that have come true take most of the allowance away.
    """
    lasting, unforeseen = lasting_error(past_errors), unforeseen_error(past_errors)
    doubt, shown = min(unforeseen / USUAL_ERROR, 1.0), min(posterior.average.history.used / _SHOW_A_KNEE, 1.0) ** 2
    reach = (
        min(max(time_by_laws(posterior, MEDIAN) / posterior.age, _LEAST_REACH), _MOST_REACH) ** _REACH_POWER
        if posterior.wear > 0
        else 1.0
    )
    knee = doubt * posterior.irregular**_KNEE_POWER * posterior.speeding * shown * reach
    slowing = doubt * posterior.irregular * (1 - posterior.speeding)
    either_way = (
        (doubt * USUAL_ERROR) ** 2
        + (_UNFORESEEN_WIDENS * max(unforeseen - USUAL_ERROR, 0.0)) ** 2
        + (_LASTING_WIDENS * lasting) ** 2
    )
    posterior.shift = _LASTING_MOVES * lasting - _KNEE_MOVES * knee
    posterior.early_error = math.sqrt(either_way + (_KNEE_WIDENS_EARLY * knee) ** 2)
    posterior.late_error = math.sqrt(either_way + (_KNEE_WIDENS_LATE * knee) ** 2 + (_SLOWING_WIDENS * slowing) ** 2)


@kernel
def time_by(posterior: Posterior, chance: float) -> float:
    """As `time_by_laws`, allowing for wear that follows no law, and for how sister units have ended."""
    score, fleet = normal_score(chance), posterior.fleet
    middle, own = time_by_laws(posterior, MEDIAN), time_by_laws(posterior, chance)
    if own == 0 or middle == 0:
        return own
    by_sisters = fleet.middle + score * fleet.spread * (1 + _HEAVY_TAIL * score**2)
    if math.isinf(middle):
        return math.exp(by_sisters) if fleet.trust > _TRUSTED else own
    if math.isinf(own) and fleet.trust < _TRUSTED:
        return own
    error = max(score, -_FURTHEST_SCORE) * (posterior.late_error if score > 0 else posterior.early_error)
    off = math.copysign(math.hypot(math.log(min(own / middle, _VAGUEST)), error), score)
    its_own = math.log(middle) + posterior.shift + off
    # A unit that speeds up may have a fault that its sisters had not, so they cannot put its warning off.
    trust = fleet.trust * (1 - posterior.speeding * (score < 0 and its_own < by_sisters))
    return math.exp((1 - trust) * its_own + trust * by_sisters)


@kernel
def normal_score(chance: float) -> float:
    """By Tukey's lambda approximation, which is within a fiftieth.

    >>> round(normal_score(0.05), 2), normal_score(0.5)
    (-1.65, 0.0)
    """
    return float(4.91 * (chance**0.14 - (1 - chance) ** 0.14))
