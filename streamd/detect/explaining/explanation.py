"""Says for each sample what the references leave unexplained, or why they cannot be asked."""

import math
from typing import Annotated

from streamd.config.durations import DAY
from streamd.config.rules import MOST_REFERENCES
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.explaining import references as statuses
from streamd.detect.explaining.references import (
    LAGS,
    REGULAR_LEAPS,
    Reference,
    Scatter,
    follow_reference,
    is_lively,
    note_scatter,
)
from streamd.detect.explaining.relation import EACH, Relation, beyond_range, expectation, lag_of, learn, move_reference

_FURTHEST = 0.5  # of a reference's known range, the most by which it may go beyond that
_BENT = 0.3  # the share of what is extrapolated that may be wrong
_ALLOWED_OVER = 4  # samples
_DEPARTED = 2.0  # spreads of the residual
_USUAL_FOR, _BLAMED_FOR = 60 * DAY, 7 * DAY
_VISIBLE = 4  # spreads of the residual; a leap with less effect is blamed for nothing
_LAGS_TO_FOLLOW = 3  # in which a channel has followed 95% of a leap
_SAMPLES_TO_FOLLOW = 8  # more, for the medians
_LEAST_UNFOLLOWED = 0.4  # of a leap's effect, between which and the next the residual must lie
_MOST_UNFOLLOWED = 1.6  # for the reference to be blamed
_USUAL_PARTS = 4  # the usual residual is that of the last such part of the samples
_USUAL_OVER = 1000.0  # samples, at most
_DEVIATION = 1.25  # standard deviations in a mean absolute deviation, for normal noise


class Explanation(Record):
    """A channel follows its references once, and has a relation to them for each of its modes."""

    count: int  # of references
    references: Annotated[list[Reference], MOST_REFERENCES]
    scatter: Scatter  # of the channel itself
    reference_status: int  # LIVE if the latest sample was explained; else why not
    culprit: int  # the reference that this is said of
    explained_at: float
    troubled: bool  # the residual is in alert
    in_charge: bool  # its figures are the ones to show
    expected: float
    doubt: float  # by how much that may be wrong, where a reference is beyond its known range
    allowed: float  # what that doubt takes off the residual
    least_expected: float  # lately
    most_expected: float
    smooth: float  # the residual, over a few samples
    usual: float  # and over many, with its spread
    spread: float
    samples: int
    verified: float  # `smooth`, when every lively reference had last shown that it is alive
    verified_at: float
    cleared: Annotated[Doubles, MOST_REFERENCES]  # of blame for their leaps up to these times
    relation: Relation


@kernel
def explain(own: Explanation, shared: Explanation, value: float, time: float, interval: float, elapsed: float) -> float:
    """The residual; NaN if there is none. `shared` is the channel's, and `own` that of its present mode."""
    relation, doubt = own.relation, 0.0
    note_scatter(own.scatter, value, time)
    own.reference_status, own.expected = statuses.LIVE, math.nan
    relation.used, relation.terms[0] = 1 + shared.count * EACH, value
    for slot in range(shared.count):
        reference, first = shared.references[slot], 1 + slot * EACH
        follow_reference(reference, time, interval)
        relation.terms[first] = reference.scatter.readings.last
        for lag in range(LAGS):
            relation.terms[first + 1 + lag] = reference.lagged[lag] - relation.terms[first]
        reference_status, beyond = reference.reference_status, beyond_range(relation, slot)
        if reference_status <= statuses.HELD and not relation.fitted:
            reference_status = statuses.LEARNING
        elif reference_status <= statuses.HELD:
            if beyond > _FURTHEST * (relation.highs[slot] - relation.lows[slot]):
                reference_status = statuses.BEYOND
            elif time - reference.resumed < min(reference.missed, 2 * lag_of(relation, slot, interval)):
                reference_status = statuses.RESUMING  # its lagged means have a hole
            doubt += _BENT * beyond * abs(relation.slopes[first])
        if reference_status > statuses.HELD and (
            own.reference_status == statuses.LIVE or reference_status < own.reference_status
        ):
            own.reference_status, own.culprit = reference_status, slot
    expected, own.doubt = expectation(relation, elapsed), math.inf if own.reference_status == statuses.BEYOND else doubt
    if relation.fitted and own.reference_status in (statuses.LIVE, statuses.BEYOND):
        _blame_leaps(own, shared, value - expected, time, interval)
    if own.reference_status != statuses.LIVE or not _is_verified(own, shared, value - expected, time, interval):
        return math.nan
    _note_expected(own, expected, elapsed)
    own.explained_at = time
    doubt = min(doubt, abs(own.allowed)) if own.troubled else doubt  # or an open alert would be explained away
    own.allowed += (min(max(value - expected - own.usual, -doubt), doubt) - own.allowed) / (
        _ALLOWED_OVER if doubt else 2
    )
    return value - expected - own.allowed


@kernel
def _blame_leaps(own: Explanation, shared: Explanation, residual: float, time: float, interval: float) -> None:
    """A reference that leaps as it never does, and is not followed, has gone wrong. In time that is its new level."""
    relation, off = own.relation, residual - own.usual
    for slot in range(shared.count):
        reference = shared.references[slot]
        due = -relation.slopes[1 + slot * EACH] * reference.leap
        if (
            reference.leapt <= own.cleared[slot]
            or reference.leaps >= REGULAR_LEAPS
            or abs(due) <= _VISIBLE * own.spread
        ):
            continue
        fresh = (
            time - reference.leapt <= _LAGS_TO_FOLLOW * lag_of(relation, slot, interval) + _SAMPLES_TO_FOLLOW * interval
        )
        if (own.spread / abs(due) if fresh else _LEAST_UNFOLLOWED) < off / due < _MOST_UNFOLLOWED:
            own.reference_status, own.culprit = statuses.WILD, slot
            if time - reference.leapt > _BLAMED_FOR:
                move_reference(relation, slot, reference.leap)
                own.cleared[slot] = time
        elif not (fresh or own.scatter.wild):
            own.cleared[slot] = time


@kernel
def _is_verified(own: Explanation, shared: Explanation, residual: float, time: float, interval: float) -> bool:
    """A reference that has just frozen looks as a fault in the channel does, until it fails to move again."""
    if not own.scatter.wild:
        own.samples += 1
        own.smooth += (residual - own.smooth) / min(own.samples, 2)
    still = -1
    for slot in range(shared.count):
        if is_lively(shared.references[slot], interval) and shared.references[slot].changed <= own.verified_at:
            still = slot
    if still < 0:
        own.verified, own.verified_at = own.smooth, time
    elif min(abs(own.smooth - own.verified), abs(residual - own.verified)) > _DEPARTED * own.spread or own.scatter.wild:
        own.reference_status, own.culprit = statuses.FROZEN, still
    return own.reference_status == statuses.LIVE


@kernel
def _note_expected(own: Explanation, expected: float, elapsed: float) -> None:
    if own.explained_at == 0:
        own.least_expected = own.most_expected = expected
    fading = min(elapsed / _USUAL_FOR, 1.0)
    own.expected = expected
    own.least_expected = min(own.least_expected + fading * (expected - own.least_expected), expected)
    own.most_expected = max(own.most_expected + fading * (expected - own.most_expected), expected)


@kernel
def worst_expected(own: Explanation, direction: float) -> float:
    return own.most_expected if direction > 0 else own.least_expected


@kernel
def learn_from(own: Explanation, elapsed: float, matured: bool) -> None:
    """From a sample that has been found healthy."""
    if own.scatter.wild or statuses.HELD < own.reference_status < statuses.BEYOND:
        return
    if own.reference_status != statuses.RESUMING:
        learn(own.relation, elapsed, own.doubt, own.usual, matured)
    if own.reference_status == statuses.LIVE:
        share, off = (
            1 / min(max(own.samples / _USUAL_PARTS, 1.0), _USUAL_OVER),
            own.relation.terms[0] - own.expected - own.usual,
        )
        own.usual += share * off
        own.spread += share * (_DEVIATION * abs(off) - own.spread)
