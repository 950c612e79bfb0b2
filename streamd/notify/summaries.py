"""Folds the alerts of one cause into one summary. Pure: a queue in, changes out."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from streamd.engine.outbox import Delivery, Rewrite
from streamd.engine.records import Alert, digest
from streamd.notify.causes import STILL_FIRING, SUPERSEDED, Cause, Page, cause_of, gravity, is_summary, size_of


class Folding(NamedTuple):
    """How a destination wants it done. An alert is offered to the causes in turn."""

    causes: Sequence[Cause] = ()
    wait: float = 0.0


@dataclass
class Plan:
    """If there are `changes`, apply them and plan again; otherwise send what is `ready`."""

    changes: Rewrite = field(default_factory=Rewrite)
    ready: list[Delivery] = field(default_factory=list)
    waiting: bool = False


def plan(
    queued: Sequence[Delivery],
    folded: Sequence[Delivery],
    told: Container[str],
    now: float,
    folding: Folding,
    own: Mapping[str, str],
) -> Plan:
    """What was folded for a cause that is no longer wanted is unfolded. `own` labels mark this instance's summaries.

    An alert whose id was `told` has a page of its own, which only its own ending closes. So it is never folded.
    """
    summaries = summaries_in(folded)
    members = {each.alert.id: each for each in folded if not is_summary(each.alert)}
    changes = _take_endings(queued, summaries, members)
    ended = {each.alert.id: each for each in queued if not each.alert.firing}
    free = [each for each in queued if each.alert.firing and not (is_summary(each.alert) or each.alert.id in told)]
    # Queued afresh when their summary ended, they wait again, and so the last few to return page nobody.
    for each in [each for each in free if "unfolded" in each.alert.details and each.alert.id in ended]:
        changes.remove += [each.number, ended[each.alert.id].number]
    waiting: list[Delivery] = []
    spare: list[Delivery] = []  # they wait for one cause, but are too few for it so far
    for cause in folding.causes if not changes else ():
        for group in _fold(changes, cause, free, spare, summaries, now, folding.wait, own):
            waiting += group
            spare += [] if cause.page([each.alert for each in group]) else group
        taken = {each.number for each in waiting} | changes.fold.keys()
        free = [each for each in free if each.number not in taken]
    if not changes:
        _close_summaries(changes, summaries, list(members.values()), queued, told, now, folding)
    held = {each.alert.key for each in waiting}
    return Plan(changes, [each for each in queued if each.alert.key not in held], bool(held))


def summaries_in(folded: Iterable[Delivery]) -> dict[str, Delivery]:
    return {each.folded_into or "": each for each in folded if is_summary(each.alert)}


def note_leaving(changes: Rewrite, summaries: Mapping[str, Delivery], leaving: Iterable[tuple[Delivery, str]]) -> None:
    """These leave their summaries, each for a reason, while the fault goes on. So those must not say that it ended."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for member, reason in leaving:
        counts[member.folded_into or ""][reason] += 1
    for group in counts.keys() & summaries.keys():
        number, _, summary, _ = summaries[group]
        totals = {reason: summary.details.get(reason, 0) + count for reason, count in counts[group].items()}
        changes.remove.append(number)
        changes.add.append((summary.with_details(**totals), group))


def _take_endings(
    queued: Sequence[Delivery], summaries: Mapping[str, Delivery], members: dict[str, Delivery]
) -> Rewrite:
    """A member's ending is not sent, since its start was not."""
    changes, leaving = Rewrite(), []
    for each in queued:
        if not each.alert.firing and (member := members.pop(each.alert.id, None)):
            changes.remove += [member.number, each.number]
            reason = each.alert.details.get("reason", "returned")  # a silence ends only by returning
            if reason in STILL_FIRING or (each.alert.alert == "stale" and reason != "returned"):
                leaving.append((member, "withdrawn"))
            elif reason == SUPERSEDED:
                leaving.append((member, SUPERSEDED))
    note_leaving(changes, summaries, leaving)
    return changes


def _fold(
    changes: Rewrite,
    cause: Cause,
    free: Sequence[Delivery],
    spare: Sequence[Delivery],
    summaries: dict[str, Delivery],
    now: float,
    wait: float,
    own: Mapping[str, str],
) -> list[list[Delivery]]:
    """Returns the groups that wait for more. `spare` alerts may join a page, but begin none."""
    groups: dict[str, list[Delivery]] = {}
    waiting = []
    for each in free:
        if (group := cause.group_of(each.alert)) is None:
            continue
        covering = (name for name, summary in summaries.items() if cause.covers(summary.alert, each.alert))
        if (name := next(covering, None)) is None:
            groups.setdefault(group, []).append(each)
        else:
            changes.fold[each.number] = name
    for group, rest in groups.items():
        while rest and (together := cause.gathered(rest, now, wait)):
            near = (each for each in spare if abs(each.queued - rest[0].queued) <= wait)
            joining = [each for each in near if cause.group_of(each.alert) == group and each.number not in changes.fold]
            together = [*together, *joining]
            alerts, numbers = sorted((each.alert for each in together), key=gravity), {each.number for each in together}
            if page := cause.page(alerts):
                summary = _summary(page, alerts, [each.alert for each in summaries.values()], own, now)
                summaries[summary.id] = Delivery(0, now, summary, summary.id)
                changes.fold |= dict.fromkeys(numbers, summary.id)
                changes.add += [(summary, None), (summary, summary.id)]
            rest = [each for each in rest if each.number not in numbers]
        waiting += [rest] * bool(rest)
    return waiting


def _summary(page: Page, alerts: Sequence[Alert], others: Sequence[Alert], own: Mapping[str, str], now: float) -> Alert:
    """One that opens beside another of the same name gets a number, or a pager would merge the two."""
    first = min(alerts, key=lambda alert: alert.time)
    taken = {other.labels.get("outage", "1") for other in others if other.channel == page.channel}
    place = next(place for place in map(str, itertools.count(1)) if place not in taken)
    return Alert(
        id=digest("summary", page.channel, first.id, now),  # its members may have been under another one before
        time=first.time,
        state="firing",
        channel=page.channel,
        labels=page.labels | dict(own) | ({"outage": place} if place != "1" else {}),
        alert=alerts[0].alert,
        severity=alerts[0].severity,
        onset=first.onset,
        summary=page.summary,
        details=page.details,
    )


def _close_summaries(
    changes: Rewrite,
    summaries: Mapping[str, Delivery],
    members: Sequence[Delivery],
    queued: Sequence[Delivery],
    told: Container[str],
    now: float,
    folding: Folding,
) -> None:
    left: dict[str | None, list[Delivery]] = {}
    for each in members:
        left.setdefault(each.folded_into, []).append(each)
    for group, (number, _, summary, _) in summaries.items():
        cause, own = cause_of(summary), left.get(group, [])
        ended = cause.ending(summary, len(own), now)
        if not ended and not any(type(each) is type(cause) for each in folding.causes):
            ended = summary.ended(
                now, f"the alerts under {summary.channel} are now reported by name", reason="withdrawn"
            )
        if not ended or (SUPERSEDED in summary.details and _awaits_successor(summary, queued)):
            continue
        # A page that has not gone yet is worth sending only for a member that has really come and gone.
        moot = len(own) + summary.details.get("withdrawn", 0) >= size_of(summary)
        unsent = [each.number for each in queued if moot and each.alert.id == summary.id]
        changes.remove += [number, *unsent, *(each.number for each in own)]
        changes.add += [(ended, None)] * (not unsent or summary.id in told)
        changes.add += [(each.alert.with_details(unfolded=True), None) for each in own]


def _awaits_successor(summary: Alert, queued: Sequence[Delivery]) -> bool:
    """Whether a newer alert of its equipment has yet to be sent."""
    place = {name: value for name, value in summary.labels.items() if name not in ("shard", "outage")}
    newer = (each.alert for each in queued if each.alert.firing and each.alert.id != summary.id)
    return any(place.items() <= alert.labels.items() for alert in newer)
