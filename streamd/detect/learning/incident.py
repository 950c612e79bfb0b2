"""An incident: one spell of trouble on a channel, with all of its alerts. It is what an operator confirms."""

from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Ints, Record
from streamd.detect.learning.budget import TEST_GROUPS, Budget, refund, spend
from streamd.detect.learning.envelope import Envelope, keep_envelope, restore_envelope
from streamd.detect.learning.readings import Readings, present_level
from streamd.detect.learning.recent import drop_days

_SAME_TROUBLE = 86400.0  # an alert this soon after the last one's end belongs with it


class Incident(Record):
    open: bool
    real: bool  # a fault for certain, so it teaches nothing and spends nothing
    confirmed: bool  # by an operator, and not only by the limits
    count: Cold[int]  # of incidents so far
    onset: Cold[float]
    ended: Cold[float]
    outside: Cold[float]  # when the channel was last out of tolerance
    kept_flickers: Cold[float]
    spent: Cold[Annotated[Ints, TEST_GROUPS]]


@kernel
def open_incident(incident: Incident, envelope: Envelope, readings: Readings, time: float, onset: float) -> None:
    # What an operator has confirmed holds for its relapses too; what only the limits proved does not.
    lapsed = (incident.real and not incident.confirmed) or time - incident.ended > _SAME_TROUBLE
    if not incident.open and (incident.count == 0 or lapsed):
        incident.count += 1
        incident.real = incident.confirmed = False
        incident.onset, incident.kept_flickers = onset, max(readings.flickers - 1, 0.0)
        for test_group in range(TEST_GROUPS):
            incident.spent[test_group] = 0
        keep_envelope(envelope)
    incident.open = True


@kernel
def charge(incident: Incident, budget: Budget, test_group: int) -> None:
    if not incident.real:
        spend(budget, test_group)
        incident.spent[test_group] += 1


@kernel
def refund_incident(incident: Incident, budget: Budget) -> None:
    """Takes the incident's alerts off the budget."""
    for test_group in range(TEST_GROUPS):
        refund(budget, test_group, incident.spent[test_group])
        incident.spent[test_group] = 0


@kernel
def prove_real(incident: Incident, budget: Budget, envelope: Envelope, readings: Readings, time: float) -> None:
    """Undoes all that the incident has taught and spent, even if it is over."""
    if incident.real:
        return
    incident.real = True
    refund_incident(incident, budget)
    restore_envelope(envelope, present_level(readings))
    drop_days(envelope.recent, incident.onset, time if incident.open else incident.ended)
    readings.flickers = min(readings.flickers, incident.kept_flickers)
