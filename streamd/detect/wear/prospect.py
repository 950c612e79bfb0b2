"""What the accounts of a course say together: whether it wears, and when it will reach a limit."""

import math
from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.numerics import MEDIAN, TINY
from streamd.detect.wear.fitting import EARLIER_PACE, READINGS, RISE, predict
from streamd.detect.wear.hindsight import USUAL_ERROR, Hindsight, lasting_error, unforeseen_error
from streamd.detect.wear.laws import speeds_up, wears
from streamd.detect.wear.sisters import Kinship
from streamd.detect.wear.weighing import Weighing

_FURTHEST = 50  # lengths of the drift so far, or lead times if those are longer
_HORIZONS, _SCORES = 512, 256
_SHOW_A_KNEE = 30  # points; fewer cannot tell one from noise
_FURTHEST_SCORE = 1.65  # no more than this is allowed for lawless wear, however small a risk is asked for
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


class Prospect(Record):
    """Levels are signed so that the limit lies above them. All but `wear` is said of the accounts that wear."""

    weighing: Weighing
    limit: float
    lead_time: float
    wear: float  # the chance that there is any
    speeding: float
    lawless: float  # that its pace wanders, or that it goes in uneven steps
    age: float
    # What is known beside the laws. Errors are logarithms of a ratio of times.
    shift: float
    early_error: float
    late_error: float
    kinship: Kinship
    student: Annotated[Doubles, _SCORES + 2]  # the distribution function, tabled
    reached: Annotated[Doubles, _HORIZONS + 1]  # the chance by each horizon; NaN until it is asked for


@kernel
def sum_up(prospect: Prospect) -> None:
    """Takes in a weighing, and leaves weight only on the accounts that wear."""
    weighing, span = prospect.weighing, prospect.weighing.course.marks[0].age
    total = wear = speeding = lawless = 0.0
    for index in range(weighing.used):
        account = weighing.accounts[index]
        predict(account, 0.0, span)
        present, rises = account.level, wears(account.law) and account.swept[READINGS, RISE] > 0
        predict(account, prospect.lead_time, span)
        total += account.weight
        goes_on = (rises or account.swept[READINGS, EARLIER_PACE] > 0) and account.level > present
        account.weight *= goes_on
        lawless += account.weight * (account.unevenness + account.fitfulness > 0)
        wear += account.weight
        speeding += account.weight * (rises and (account.moving or speeds_up(account.law)))
        account.level = span if account.moving else (account.older + account.younger) / 2
    prospect.wear, prospect.speeding = wear / total if wear else 0.0, speeding / wear
    prospect.lawless = lawless / wear
    for index in range(weighing.used):
        weighing.accounts[index].weight /= wear
    prospect.age, freedom = _middle(weighing), weighing.course.used - 1
    for index in range(_HORIZONS + 1):
        prospect.reached[index] = math.nan
    for index in range(_SCORES + 2):
        squeezed = 2 * index / _SCORES - 1
        score = squeezed / max(1 - abs(squeezed), TINY)
        normal = math.sqrt((freedom - 0.5) * math.log1p(score * score / freedom))  # Wallace's conversion
        prospect.student[index] = math.erfc(-math.copysign(normal, score) / math.sqrt(2)) / 2


@kernel
def _middle(weighing: Weighing) -> float:
    """The weighted median of the accounts' levels."""
    middle = math.inf
    for index in range(weighing.used):
        level, below = weighing.accounts[index].level, 0.0
        for other in range(weighing.used if level < middle else 0):
            below += weighing.accounts[other].weight * (weighing.accounts[other].level <= level)
        middle = level if below >= MEDIAN else middle
    return middle


@kernel
def _look(weighing: Weighing, horizon: float) -> None:
    for index in range(weighing.used):
        if weighing.accounts[index].weight:
            predict(weighing.accounts[index], horizon, weighing.course.marks[0].age)


@kernel
def level_at(prospect: Prospect, horizon: float) -> float:
    _look(prospect.weighing, horizon)
    return prospect.weighing.origin + prospect.weighing.unit * _middle(prospect.weighing)


@kernel
def chance_beyond(prospect: Prospect, level: float) -> float:
    """At the horizon that was last looked at."""
    weighing, chance = prospect.weighing, 0.0
    for index in range(weighing.used):
        account = weighing.accounts[index]
        over = account.level - (level - weighing.origin) / weighing.unit
        place = (1 + over / (account.error + abs(over))) * _SCORES / 2
        if account.weight and 0 <= place <= _SCORES:
            low, high = prospect.student[int(place)], prospect.student[int(place) + 1]
            chance += account.weight * (low + (high - low) * (place - int(place)))
    return chance


@kernel
def _horizon(prospect: Prospect, place: float) -> float:
    """They are evenly spaced on a log scale, from none to the furthest."""
    nearest, furthest = prospect.lead_time / _NEAREST, _FURTHEST * max(prospect.age, prospect.lead_time)
    return nearest * math.expm1(math.log1p(furthest / nearest) * place / _HORIZONS)


@kernel
def time_by_laws(prospect: Prospect, chance: float) -> float:
    """The horizon by which the accounts reach the limit with this chance; infinite if that is not in sight."""
    short, enough = -1, _HORIZONS + 1
    while enough - short > 1:
        place = (short + enough) // 2
        if math.isnan(prospect.reached[place]):
            _look(prospect.weighing, _horizon(prospect, float(place)))
            prospect.reached[place] = prospect.wear * chance_beyond(prospect, prospect.limit)
        short, enough = (short, place) if prospect.reached[place] >= chance else (place, enough)
    if short < 0 or enough > _HORIZONS:
        return 0.0 if short < 0 else math.inf
    return _horizon(
        prospect, short + (chance - prospect.reached[short]) / (prospect.reached[enough] - prospect.reached[short])
    )


@kernel
def allow_for_errors(prospect: Prospect, hindsight: Hindsight) -> None:
    """Wear that follows no law and speeds up is at a knee, and ends sooner than any law says. Other such wear slows.

    The factors were set on real lives. Forecasts that have come true take most of the allowance away.
    """
    lasting, unforeseen = lasting_error(hindsight), unforeseen_error(hindsight)
    doubt, shown = min(unforeseen / USUAL_ERROR, 1.0), min(prospect.weighing.course.used / _SHOW_A_KNEE, 1.0) ** 2
    reach = (
        min(max(time_by_laws(prospect, MEDIAN) / prospect.age, _LEAST_REACH), _MOST_REACH) ** _REACH_POWER
        if prospect.wear > 0
        else 1.0
    )
    knee = doubt * prospect.lawless**_KNEE_POWER * prospect.speeding * shown * reach
    slowing = doubt * prospect.lawless * (1 - prospect.speeding)
    either_way = (
        (doubt * USUAL_ERROR) ** 2
        + (_UNFORESEEN_WIDENS * max(unforeseen - USUAL_ERROR, 0.0)) ** 2
        + (_LASTING_WIDENS * lasting) ** 2
    )
    prospect.shift = _LASTING_MOVES * lasting - _KNEE_MOVES * knee
    prospect.early_error = math.sqrt(either_way + (_KNEE_WIDENS_EARLY * knee) ** 2)
    prospect.late_error = math.sqrt(either_way + (_KNEE_WIDENS_LATE * knee) ** 2 + (_SLOWING_WIDENS * slowing) ** 2)


@kernel
def time_by(prospect: Prospect, chance: float) -> float:
    """As `time_by_laws`, allowing for wear that follows no law, and for how sister units have ended."""
    score, kinship = normal_score(chance), prospect.kinship
    middle, own = time_by_laws(prospect, MEDIAN), time_by_laws(prospect, chance)
    if own == 0 or middle == 0:
        return own
    hers = kinship.middle + score * kinship.spread * (1 + _HEAVY_TAIL * score**2)
    if math.isinf(middle):
        return math.exp(hers) if kinship.trust > _TRUSTED else own
    if math.isinf(own) and kinship.trust < _TRUSTED:
        return own
    error = max(score, -_FURTHEST_SCORE) * (prospect.late_error if score > 0 else prospect.early_error)
    off = math.copysign(math.hypot(math.log(min(own / middle, _VAGUEST)), error), score)
    its_own = math.log(middle) + prospect.shift + off
    # A unit that speeds up may have a fault that its sisters had not, so they cannot put its warning off.
    trust = kinship.trust * (1 - prospect.speeding * (score < 0 and its_own < hers))
    return math.exp((1 - trust) * its_own + trust * hers)


@kernel
def normal_score(chance: float) -> float:
    """By Tukey's lambda approximation, which is within a fiftieth.

    >>> round(normal_score(0.05), 2), normal_score(0.5)
    (-1.65, 0.0)
    """
    return float(4.91 * (chance**0.14 - (1 - chance) ** 0.14))
