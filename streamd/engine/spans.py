"""Sets of time, each as rows of a start and an end that are in order and do not touch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Spans = NDArray[np.float64]


def united(*parts: Any) -> Spans:
    """
    >>> united([(5, 6), (0, 2)], [(1, 3), (3, 4), (9, 9)]).tolist()
    [[0.0, 4.0], [5.0, 6.0]]
    """
    spans = np.concatenate([np.zeros((0, 2)), *(np.asarray(part, float).reshape(-1, 2) for part in parts)])
    spans = spans[spans[:, 1] > spans[:, 0]]
    starts, ends = spans[np.argsort(spans[:, 0])].T
    ends, apart = np.maximum.accumulate(ends), np.ones(len(starts) + 1, np.bool_)
    apart[1:-1] = starts[1:] > ends[:-1]
    return np.column_stack([starts[apart[:-1]], ends[apart[1:]]])


def without(spans: Spans, *others: Any) -> Spans:
    """
    >>> without(united([(0, 10)]), [(2, 3), (8, 12)]).tolist()
    [[0.0, 2.0], [3.0, 8.0]]
    """
    return _rest(united(_rest(spans), *others))


def within(spans: Spans, other: Any) -> Spans:
    return without(spans, _rest(united(other)))


def _rest(spans: Spans) -> Spans:
    return united(np.concatenate([[-np.inf], spans.ravel(), [np.inf]]))


def length(spans: Spans) -> float:
    return float(np.sum(spans[:, 1] - spans[:, 0]))
