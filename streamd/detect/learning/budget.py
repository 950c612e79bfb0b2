"""Holds a channel to its false-alarm budget, whatever its data: each alert is a debt, which quiet time pays off.

While the channel owes more than one alert, the tests that raised them have their thresholds raised.
"""

from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Doubles, Record

SUDDEN, LEVEL, NOISE, FROZEN, FORECAST, FAILURES = range(6)  # the tests that draw on the budget
TEST_GROUPS = 6
# Of a threshold, for each alert owed. The sudden test is the last defence, and likeness quietens it as well.
_RISE, _SUDDEN_RISE = 1.3, 1.15
_MOST_OWED, _MOST_THRESHOLD_FACTOR = 40.0, 2.0
_FAR_OVERSPENT = 3.5
_LONGEST_DEBT = 4  # budget periods in which any debt falls to about a third


class Budget(Record):
    allowed: float  # time watched, in units of `false_alarm_every`
    paid_to: Cold[float]
    raised: Cold[int]  # alerts, less those that proved to be real faults
    confirmable: Cold[bool]  # there has been trouble since an operator last confirmed any
    debts: Cold[Annotated[Doubles, TEST_GROUPS]]


@kernel
def _owed(budget: Budget) -> float:
    total = 0.0
    for test_group in range(TEST_GROUPS):
        total += budget.debts[test_group]
    return total


@kernel
def pay_off(budget: Budget) -> None:
    periods, owed = budget.allowed - budget.paid_to, _owed(budget)
    budget.paid_to = budget.allowed
    if owed > 0:
        # A large debt sinks faster, so that one bad week does not dull a channel for years.
        left = max(1 - periods * max(1 / owed, 1 / _LONGEST_DEBT), 0.0)
        for test_group in range(TEST_GROUPS):
            budget.debts[test_group] *= left


@kernel
def spend(budget: Budget, test_group: int) -> None:
    pay_off(budget)
    budget.raised += 1
    budget.debts[test_group] = min(budget.debts[test_group] + 1, _MOST_OWED)


@kernel
def refund(budget: Budget, test_group: int, alerts: int) -> None:
    budget.raised = max(budget.raised - alerts, 0)
    budget.debts[test_group] = max(budget.debts[test_group] - alerts, 0.0)


@kernel
def forgive(budget: Budget) -> None:
    for test_group in range(TEST_GROUPS):
        budget.debts[test_group] = 0


@kernel
def threshold_factor(budget: Budget, test_group: int) -> float:
    """The factor by which a test's thresholds are raised."""
    excess = min(float(budget.debts[test_group]), _owed(budget) - 1)
    return float((_SUDDEN_RISE if test_group == SUDDEN else _RISE) ** excess) if excess > 0 else 1.0


@kernel
def bounded_threshold_factor(budget: Budget, test_group: int) -> float:
    """For a test that has no other to fall back on."""
    return min(threshold_factor(budget, test_group), _MOST_THRESHOLD_FACTOR)


@kernel
def overspent_by(budget: Budget, test_group: int) -> float:
    return float(budget.debts[test_group]) - 1


@kernel
def is_overspent(budget: Budget) -> bool:
    return _owed(budget) > _FAR_OVERSPENT
