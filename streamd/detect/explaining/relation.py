"""A linear relation of a channel to its references and to their lagged means, learnt by ridge regression.

Once the channel has matured, only its slopes are learnt, from how the readings vary within blocks of some days. It
turns about what it already expected for the latest block, so neither a step nor a creep can be learnt away. Its level
gives way only where the references are new, and by no more than it was doubted there.
"""

import math
from typing import Annotated

import numpy as np

from streamd.config.durations import DAY
from streamd.config.rules import MOST_REFERENCES
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.explaining.references import LAGS, lag_time
from streamd.detect.numerics import NEXT_TO_NOTHING, TINY

EACH = 1 + LAGS  # terms of a reference: its reading, and how far each lagged mean is from that
_TERMS = 1 + MOST_REFERENCES * EACH  # the channel's own reading comes first
_PAIRS = _TERMS * (_TERMS + 1) // 2
_FEWEST, _FEWEST_TO_MATURE = 50, 200  # samples
_LONGEST_BLOCK, _MEMORY = 7 * DAY, 180 * DAY
_SAMPLES_ALIKE = 30.0  # neighbours that count as one, since what is unexplained is seldom white
_REFITS = 16  # while its age or its samples double; each fit comes into use over that time
_FEWEST_BLOCKS = 3  # in its age, so that a fault in one does not outweigh the rest
_FIRST_UNEXPLAINED = 0.5  # the share that is assumed before the first fit
_DIRECT_RIDGE = 0.1  # against that of a lagged mean: a simple relation is the likeliest
_STEEPEST = 1e60  # a slope beyond this comes from a reference that never moved


class Relation(Record):
    used: int  # terms
    fitted: bool
    mature: bool
    age: float  # seconds learnt from
    samples: float
    unexplained: float  # the share of the variance
    terms: Annotated[Doubles, _TERMS]  # of the sample at hand
    anchors: Annotated[Doubles, _TERMS]  # means, through which it goes
    slopes: Annotated[Doubles, _TERMS]  # in use, and on their way to those of the last fit; first the intercept
    targets: Annotated[Doubles, _TERMS]
    lows: Annotated[Doubles, MOST_REFERENCES]  # of the readings that it was fitted to
    highs: Annotated[Doubles, MOST_REFERENCES]
    block_samples: int
    block_seconds: float
    next_fit: int  # while it is young, at so many samples
    block_doubt: float  # summed over its samples
    block_means: Annotated[Doubles, _TERMS]
    block_lows: Annotated[Doubles, MOST_REFERENCES]
    block_highs: Annotated[Doubles, MOST_REFERENCES]
    block_products: Annotated[Doubles, _PAIRS]  # about the means: the lower half, row by row
    products: Annotated[Doubles, _PAIRS]


@kernel
def expectation(relation: Relation, elapsed: float) -> float:
    """A new fit comes into use gradually, so that it does not look like a step."""
    share, expected = min(elapsed / max(min(relation.age / _REFITS, DAY), TINY), 1.0), 0.0
    for term in range(relation.used):
        relation.slopes[term] += share * (relation.targets[term] - relation.slopes[term])
        expected += relation.slopes[term] * (relation.terms[term] if term else 1.0)
    return expected


@kernel
def beyond_range(relation: Relation, slot: int) -> float:
    value = relation.terms[1 + slot * EACH]
    return float(max(value - relation.highs[slot], relation.lows[slot] - value, 0.0))


@kernel
def lag_of(relation: Relation, slot: int, interval: float) -> float:
    """The mean time that the channel takes to follow a reference."""
    first, lagging = 1 + slot * EACH, 0.0
    for lag in range(LAGS):
        lagging += relation.slopes[first + 1 + lag] * lag_time(lag, interval)
    return (
        min(max(lagging / relation.slopes[first], 0.0), lag_time(LAGS - 1, interval)) if relation.slopes[first] else 0.0
    )


@kernel
def move_reference(relation: Relation, slot: int, change: float) -> None:
    """Carries all that is known over to a reference that now reads so much more."""
    first = 1 + slot * EACH
    relation.slopes[0] -= relation.slopes[first] * change
    relation.targets[0] -= relation.targets[first] * change
    relation.anchors[first] += change
    relation.block_means[first] += change
    for bounds in (relation.lows, relation.highs, relation.block_lows, relation.block_highs):
        bounds[slot] += change


@kernel
def drop_block(relation: Relation) -> None:
    """The start of a fault may be in it. A young relation has nothing else."""
    if relation.mature:
        relation.block_samples = 0


@kernel
def learn(relation: Relation, elapsed: float, doubt: float, usual: float, matured: bool) -> None:
    """Takes the terms at hand. `usual` is the healthy residual, and `matured` says that the channel itself has."""
    if relation.block_samples == 0:
        _open_block(relation)
    relation.block_samples, relation.block_seconds = relation.block_samples + 1, relation.block_seconds + elapsed
    relation.block_doubt += doubt
    relation.age, share, pair = relation.age + elapsed, 1 / relation.block_samples, 0
    for term in range(relation.used):
        off = (relation.terms[term] - relation.block_means[term]) * (1 - share)
        for other in range(term + 1):
            relation.block_products[pair] += off * (relation.terms[other] - relation.block_means[other])
            pair += 1
    for term in range(relation.used):
        relation.block_means[term] += share * (relation.terms[term] - relation.block_means[term])
    for slot in range(relation.used // EACH):
        value = relation.terms[1 + slot * EACH]
        relation.block_lows[slot], relation.block_highs[slot] = (
            min(relation.block_lows[slot], value),
            max(relation.block_highs[slot], value),
        )
    if relation.mature:
        length = min(relation.age / _FEWEST_BLOCKS, DAY if relation.block_doubt else _LONGEST_BLOCK)
        due = relation.block_seconds >= length and relation.block_samples >= _FEWEST
    else:
        due = relation.block_samples >= max(relation.next_fit, _FEWEST)
    if due:
        _take_block(relation, usual, matured and relation.block_samples >= _FEWEST_TO_MATURE)


@kernel
def _open_block(relation: Relation) -> None:
    relation.block_seconds = relation.block_doubt = 0.0
    for pair in range(relation.used * (relation.used + 1) // 2):
        relation.block_products[pair] = 0.0
    for slot in range(MOST_REFERENCES):
        relation.block_lows[slot], relation.block_highs[slot] = math.inf, -math.inf


@kernel
def _take_block(relation: Relation, usual: float, matured: bool) -> None:
    """A young relation has the one block, which grows."""
    kept = math.exp(-relation.block_seconds / _MEMORY) if relation.mature else 0.0
    relation.samples = kept * relation.samples + relation.block_samples
    for pair in range(relation.used * (relation.used + 1) // 2):
        relation.products[pair] = kept * relation.products[pair] + relation.block_products[pair]
    for slot in range(relation.used // EACH):
        low, high = relation.block_lows[slot], relation.block_highs[slot]
        relation.lows[slot] = min(low, relation.lows[slot]) if relation.mature else low
        relation.highs[slot] = max(high, relation.highs[slot]) if relation.mature else high
    if relation.mature:
        _carry_level(relation, usual)
    for term in range(relation.used):
        relation.anchors[term] = relation.block_means[term]
    _solve(relation)
    # The range that it knows has grown at once, so what it has learnt there must apply at once too.
    for term in range(0 if relation.fitted and not (relation.mature and relation.block_doubt) else relation.used):
        relation.slopes[term] = relation.targets[term]
    relation.fitted, relation.mature, relation.next_fit = (
        True,
        relation.mature or matured,
        relation.block_samples + relation.block_samples // _REFITS,
    )
    drop_block(relation)


@kernel
def _carry_level(relation: Relation, usual: float) -> None:
    """Puts what was to be expected in place of the block's mean reading. What it may correct, the slopes learn too."""
    means, expected, most = relation.block_means, relation.targets[0], relation.block_doubt / relation.block_samples
    for term in range(1, relation.used):
        expected += relation.targets[term] * means[term]
    means[0], pair = expected + min(max(means[0] - usual - expected, -most), most), 0
    for term in range(relation.used if most else 0):
        for other in range(term + 1):
            apart = (means[term] - relation.anchors[term]) * (means[other] - relation.anchors[other])
            relation.products[pair] += relation.block_samples * apart / 2
            pair += 1


@kernel
def _solve(relation: Relation) -> None:
    """By elimination, with the ridge of a reference's every term set by how much that reference varies."""
    used, products = relation.used, relation.products
    matrix = np.empty((used, used))
    for term in range(used):
        for other in range(term + 1):
            matrix[term, other] = matrix[other, term] = products[term * (term + 1) // 2 + other]
    whole = matrix[0, 0]
    ridge = (relation.unexplained if relation.fitted else _FIRST_UNEXPLAINED) * _SAMPLES_ALIKE / relation.samples + TINY
    for term in range(used - 1, 0, -1):
        first = term - (term - 1) % EACH
        matrix[term, term] += ridge * matrix[first, first] * (1.0 if term > first else _DIRECT_RIDGE) + NEXT_TO_NOTHING
    for term in range(1, used):
        for row in range(used):
            share = matrix[row, term] / matrix[term, term]
            for column in range(used if row != term else 0):
                matrix[row, column] -= share * matrix[term, column]
    relation.unexplained, relation.targets[0] = (
        max(matrix[0, 0] / whole, 0.0) if whole > 0 else 1.0,
        relation.anchors[0],
    )
    for term in range(1, used):
        slope = matrix[term, 0] / matrix[term, term]
        relation.targets[term] = slope if abs(slope) < _STEEPEST else 0.0
        relation.targets[0] -= relation.targets[term] * relation.anchors[term]
