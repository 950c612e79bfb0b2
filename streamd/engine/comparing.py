"""Compares the alerts of two runs over the same samples."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from streamd.engine.records import Alert


class Comparison(NamedTuple):
    """Of the records that start an episode."""

    same: list[Alert]
    moved: list[tuple[Alert, Alert]]  # one fault, decided at another time: as it was, and as it would be
    gained: list[Alert]
    lost: list[Alert]


def compare(before: Sequence[Alert], after: Sequence[Alert], since: float = -math.inf) -> Comparison:
    """What was raised earlier than `since` is neither gained nor lost. If it is found again, it is the same."""
    ends = [{alert.id: alert.time for alert in run if not alert.firing} for run in (before, after)]
    ids = [{alert.id for alert in run if alert.firing} for run in (before, after)]
    unmatched: dict[tuple[str, str], list[Alert]] = defaultdict(list)
    for alert in before:
        if alert.firing and alert.id not in ids[1]:
            unmatched[alert.channel, alert.alert].append(alert)
    found = Comparison([], [], [], [])
    for alert in (alert for alert in after if alert.firing and alert.time >= since):
        if alert.id in ids[0]:
            found.same.append(alert)
            continue
        others, end = unmatched[alert.channel, alert.alert], ends[1].get(alert.id, math.inf)
        other = next((o for o in others if o.onset <= end and alert.onset <= ends[0].get(o.id, math.inf)), None)
        if not other:
            found.gained.append(alert)
            continue
        others.remove(other)
        if other.time < since or abs(other.time - alert.time) < 0.002:  # a rename gives other ids
            found.same.append(alert)
        else:
            found.moved.append((other, alert))
    lost = (alert for others in unmatched.values() for alert in others if alert.time >= since)
    found.lost.extend(sorted(lost, key=lambda alert: alert.time))
    return found
