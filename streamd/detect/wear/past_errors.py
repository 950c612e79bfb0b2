"""Checks a forecast against the earlier ones of its life, since real wear follows no law exactly.

Where the limit keeps coming sooner than was said, or later, the next forecast is moved that way and widened.
All errors are logarithms of a ratio of times.
"""

import math

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Single

_KEPT = 0.6  # of the earlier errors, at each check
_LARGEST_ERROR, _LARGEST_SCORE = 1.5, 3.0
_BY_CHANCE = 1.5  # a squared mean score at which half of an error is taken to last
USUAL_ERROR, _USUAL_WEIGHT = 0.14, 0.3  # on real lives that are read precisely; and how many checks that is worth
_CHECKS = 3  # in the time that is left; sooner, noise would hide the error
_LEAST_STATED = 0.01  # no forecast is better than this
_PRIOR_CHECKS = 0.5  # that are assumed to have found no error


class PastErrors(Record):
    made: float  # when the forecast that is next to be checked was; zero if there is none
    left: Single  # the time that it gave, and its error by its own account
    stated: Single
    checks: Single  # the weight of those so far, and their weighted sums
    errors: Single
    scores: Single  # errors over those that were stated
    excesses: Single  # their squares, as far as they went beyond those


@kernel
def forget_forecasts(past_errors: PastErrors) -> None:
    past_errors.made = past_errors.checks = past_errors.errors = past_errors.scores = past_errors.excesses = 0.0


@kernel
def check_forecast(past_errors: PastErrors, time: float, left: float, stated: float, lead_time: float) -> None:
    """Takes the time that the laws now give."""
    since = time - past_errors.made
    if past_errors.made and since < min(max(left / _CHECKS, lead_time / 2), 2 * lead_time):
        return
    if past_errors.made and left > 0 and past_errors.left > 0:
        error = math.log((left + since) / past_errors.left)
        whole = _within(error * math.sqrt(max(past_errors.left / since, 1.0)), _LARGEST_ERROR)  # had it run to its end
        score = error / past_errors.stated
        past_errors.checks = _KEPT * past_errors.checks + 1
        past_errors.errors = _KEPT * past_errors.errors + whole
        past_errors.scores = _KEPT * past_errors.scores + _within(score, _LARGEST_SCORE)
        past_errors.excesses = _KEPT * past_errors.excesses + whole**2 * (1 - 1 / max(score**2, 1.0))
    past_errors.made, past_errors.left, past_errors.stated = time, left, max(stated, _LEAST_STATED)


@kernel
def lasting_error(past_errors: PastErrors) -> float:
    """The mean of the errors, as far as noise does not account for it."""
    weight = past_errors.checks + _PRIOR_CHECKS
    score = (past_errors.scores / weight) ** 2
    return past_errors.errors / weight * score / (score + _BY_CHANCE)


@kernel
def unforeseen_error(past_errors: PastErrors) -> float:
    """The size of the errors that the forecasts did not allow for. Until they are checked, it is the usual one."""
    return math.sqrt((_USUAL_WEIGHT * USUAL_ERROR**2 + past_errors.excesses) / (_USUAL_WEIGHT + past_errors.checks))


@kernel
def _within(value: float, most: float) -> float:
    return min(max(value, -most), most)
