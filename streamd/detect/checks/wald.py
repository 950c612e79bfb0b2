"""Wald's sequential test with restart, run for several sizes of change at once.

Each test adds up how far samples exceed its allowance (half the change that it is designed for),
accepts "healthy" and restarts when the sum falls to zero, and decides when the sum reaches its
threshold. The last restart estimates the onset.
"""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Floats, Record
from streamd.detect.learning.series_stats import CLIP, clip
from streamd.detect.numerics import TINY

TESTS = 8
_LARGEST_ALLOWANCE = 1.7
_FEWEST_TO_RETURN = 5
_OVER_THE_BOUND = 1.05  # an allowance at the bound of the longest mean would need an endless threshold
_WILD_SAMPLES = 2.01  # in a row, that are not enough for a decision
_NEAR_CLIP = 0.95  # a test whose allowance is so large can gather nothing
_SLOWEST_RETURN = 1.5  # times the threshold of the most patient test


class Bank(Record):
    """The tests for one direction, in units of the healthy spread. Their allowances rise, so their sums fall."""

    sums: Annotated[Floats, TESTS]
    allowances: Annotated[Floats, TESTS]
    thresholds: Annotated[Floats, TESTS]
    lengths: Annotated[Floats, TESTS]  # samples since the restart
    onsets: Annotated[Doubles, TESTS]


@kernel
def design(bank: Bank, bounds: Doubles, least_allowance: float) -> None:
    """Sets each threshold so that no test can decide on a stretch whose mean is within its bound."""
    smallest = max(_OVER_THE_BOUND * float(bounds[-1]), least_allowance)
    largest = max(_LARGEST_ALLOWANCE, (smallest + CLIP) / 2)
    for test in range(TESTS):
        allowance = smallest * (largest / smallest) ** (test / (TESTS - 1))
        threshold = _WILD_SAMPLES * (CLIP - allowance)
        for scale in range(len(bounds)):
            between = math.sqrt(bounds[scale] * bounds[min(scale + 1, len(bounds) - 1)])
            threshold = max(threshold, (1 << scale) * (bounds[scale] - allowance))
            threshold = max(threshold, (1 << scale) * math.sqrt(2) * (between - allowance))
        bank.allowances[test] = allowance
        bank.thresholds[test] = threshold if allowance < _NEAR_CLIP * CLIP else math.inf


@kernel
def restart_tests(bank: Bank) -> None:
    for test in range(TESTS):
        bank.sums[test] = 0
        bank.lengths[test] = 0


@kernel
def add(bank: Bank, z: float, time: float) -> bool:
    """Adds a clipped residual to every test. True if one has reached its threshold."""
    decided, size, zero = False, np.float32(z), np.float32(0)
    for test in range(TESTS):  # it has no branch, so the processor takes all tests at once
        resting, total = bank.sums[test] == zero, bank.sums[test] + size - bank.allowances[test]
        bank.onsets[test] += resting * (time - bank.onsets[test])
        bank.lengths[test] = np.float32(not resting) * bank.lengths[test] + np.float32(1)
        bank.sums[test] = total if total > zero else zero
        decided |= total >= bank.thresholds[test]
    return decided


@kernel
def leader(bank: Bank) -> int:
    """The test nearest to its threshold."""
    best, nearest = 0, bank.sums[0] / bank.thresholds[0]
    for test in range(1, TESTS):
        if bank.sums[test] == 0:
            break
        share = bank.sums[test] / bank.thresholds[test]
        if share > nearest:
            best, nearest = test, share
    return best


@kernel
def evidence(bank: Bank) -> float:
    """The leading sum as a fraction of its threshold."""
    if bank.sums[0] == 0:
        return 0.0
    test = leader(bank)
    return float(bank.sums[test] / bank.thresholds[test])


@kernel
def mean_since_onset(bank: Bank, test: int) -> float:
    return float(bank.sums[test] / bank.lengths[test] + bank.allowances[test])


@kernel
def smallest_decided(bank: Bank, samples: int) -> float:
    """The smallest lasting change that takes a test to its threshold in so many samples; infinite if none can."""
    smallest = math.inf
    for test in range(TESTS):
        smallest = min(smallest, float(bank.allowances[test] + bank.thresholds[test] / samples))
    return smallest if smallest < CLIP else math.inf


class Return(Record):
    """The test in the other direction, which ends an episode."""

    total: float
    length: int
    mean: float  # of the excursion's size during this attempt


@kernel
def has_returned(test: Return, bank: Bank, size: float, boundary: float, expected: float, least_samples: int) -> bool:
    """Whether an excursion, once of the `expected` size, has stayed inside `boundary`, for `least_samples` samples."""
    test.total = max(test.total + clip(boundary - size), 0.0)
    test.length = test.length + 1 if test.total > 0 else 0
    if test.length == 0:
        return False
    test.mean = size if test.length == 1 else test.mean + (size - test.mean) / test.length
    # A gap narrower than any test was designed for takes longer to be sure of.
    threshold = float(bank.thresholds[0] * min(bank.allowances[0] / max(expected - boundary, TINY), _SLOWEST_RETURN))
    for index in range(TESTS):
        if bank.allowances[index] <= expected - boundary:
            threshold = float(bank.thresholds[index])
    if math.isinf(threshold):
        threshold = 2 * CLIP
    if least_samples:
        test.total = min(test.total, threshold)  # so that a relapse starts the wait again
    return test.total >= threshold and test.length >= max(_FEWEST_TO_RETURN, least_samples)
