"""Works out what a destination should show, against what it will once its queue is sent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamd.engine.outbox import Delivery, QueueState, Rewrite, Told
from streamd.engine.records import ACKNOWLEDGED, FIRST_CHANNEL, Alert
from streamd.notify.causes import gravity, is_summary
from streamd.notify.destinations import Destination
from streamd.notify.sender import IS_SHOWN, Sender
from streamd.notify.summaries import note_leaving, summaries_in


def difference(
    destination: Destination, told: Mapping[str, Told], queues: QueueState, unrecorded: Sequence[Alert], now: float
) -> Rewrite:
    """`unrecorded` alerts fire too, but could not be stored."""
    identify, changes = destination.sender.identify, Rewrite()
    awake = [*(alert for alert, shelved in queues.firing if not shelved), *unrecorded]
    wanted = {identify(alert): alert for alert in awake if destination.accepts(alert)}
    shown, leaving = dict(told), []
    on_summaries = _acknowledged_summaries(queues)
    for each in queues.folded:
        identity = identify(each.alert)
        graver = identity in wanted and gravity(wanted[identity]) < gravity(each.alert)  # than its summary has said
        if destination.is_retired or ((graver or identity in told) and not is_summary(each.alert)):
            changes.remove.append(each.number)
            leaving.append(each)
        elif is_summary(each.alert):
            wanted[identity] = each.alert.with_details(**{ACKNOWLEDGED: on_summaries.get(each.folded_into)})
        else:
            shown[identity] = Told(each.alert, True)
    if not destination.is_retired:
        note_leaving(changes, summaries_in(queues.folded), ((each, "withdrawn") for each in leaving))
    changes.remove += _withdrawn(destination, queues.queued, wanted, shown)

    shelved_ids = {alert.id for alert, shelved in queues.firing if shelved}
    takes_acknowledgements = destination.sender.takes_acknowledgements
    ending = {identify(each.alert) for each in queues.queued if not each.alert.firing}
    for identity, (alert, _) in list(shown.items()):
        # No event takes an acknowledgement back. So the page is closed, and a new one wakes somebody.
        was_on_it = takes_acknowledgements and identity in told and _is_on_it(told[identity].alert)
        if was_on_it and identity not in ending and not _is_on_it(wanted.get(identity, told[identity].alert)):
            changes.add.append((alert.ended(now, f"Nobody is on it now: {alert.summary}", reason="withdrawn"), None))
            del shown[identity]
        elif identity not in wanted or wanted[identity].id != alert.id:
            changes.add.append((_ending(alert, queues.ending_of(alert.id), alert.id in shelved_ids, now), None))
    for identity, alert in wanted.items():
        known = shown.get(identity)
        # Only what it was told by name: one that a summary covers would be folded a second time.
        regraded = identity in told and known and _is_news(destination.sender, known.alert, alert)
        if not known or known.alert.id != alert.id or not known.sure or regraded:
            changes.add.append((destination.sender.sent_again(alert, now), None))
        elif identity in told and takes_acknowledgements and _is_on_it(alert) and not _is_on_it(known.alert):
            changes.add.append((alert.with_details(**{IS_SHOWN: True}), None))
    return changes


def _is_on_it(alert: Alert) -> bool:
    return ACKNOWLEDGED in alert.details


def _acknowledged_summaries(queues: QueueState) -> dict[str | None, Any]:
    """By group, who is on a summary. That needs somebody on each of its members that still fire."""
    firing = {alert.id: alert.details.get(ACKNOWLEDGED) for alert, _ in queues.firing}
    groups: dict[str | None, Any] = {}
    for each in (each for each in queues.folded if each.alert.id in firing):
        groups[each.folded_into] = groups.get(each.folded_into, True) and firing[each.alert.id]
    return groups


def _is_news(sender: Sender, before: Alert, now: Alert) -> bool:
    """A repeat that would page again is sent only for a graver severity, and only to people."""
    if sender.merges_repeats:
        return (now.severity, now.channel) != (before.severity, before.channel)
    return sender.is_read_by_people and gravity(now) < gravity(before)


def _withdrawn(
    destination: Destination, queued: Sequence[Delivery], wanted: Mapping[str, Alert], shown: dict[str, Told]
) -> Iterator[int]:
    """The queued records that are no longer to be sent. The others are applied to `shown`."""
    identify = destination.sender.identify
    last_ending = {each.alert.id: each.number for each in queued if not each.alert.firing}
    unsent: set[str] = set()
    for number, _, alert, _ in queued:
        identity = identify(alert)
        if not alert.firing:
            if alert.id in unsent and identity not in shown:
                yield number
            shown.pop(identity, None)
            continue
        if last_ending.get(alert.id, 0) > number:  # it is over, and still worth knowing of
            keep = destination.accepts(alert) or (is_summary(alert) and not destination.is_retired)
        else:
            keep = identity in wanted and wanted[identity].id == alert.id
        if keep:
            shown[identity] = Told(alert, True)
            unsent.discard(alert.id)
        else:
            unsent.add(alert.id)
            yield number


def _ending(alert: Alert, recorded: Alert | None, shelved: bool, now: float) -> Alert:
    if recorded:
        known = replace(recorded, channel=alert.channel, labels=alert.labels, severity=alert.severity)
        return known.with_details(**{FIRST_CHANNEL: alert.details.get(FIRST_CHANNEL)})  # as the destination knows it
    if shelved:
        return alert.ended(now, f"Shelved: {alert.summary}", reason="shelved")
    return alert.ended(now, f"No longer reported here: {alert.summary}", reason="withdrawn")


def whole_episodes(queued: Sequence[Delivery], heir: Destination) -> list[int]:
    """The episodes that began and ended without a word getting through, and that another destination would take."""
    ended = {each.alert.id for each in queued if not each.alert.firing}
    whole = {each.alert.id for each in queued if each.alert.firing and heir.accepts(each.alert)} & ended
    return [each.number for each in queued if each.alert.id in whole]


def assumed(destination: Destination, queues: QueueState) -> dict[str, Told | None]:
    """What a destination must have been told by a release, or a shard, that left no account of it."""
    sender = destination.sender
    waiting = {each.alert.id for each in (*queues.queued, *queues.folded)}
    sent = [alert for alert, held in queues.firing if not held and alert.id not in waiting]
    queued = {each.alert.id for each in queues.queued}
    summaries = [each.alert for each in queues.folded if is_summary(each.alert) and each.alert.id not in queued]
    if sender.merges_repeats:  # so it does no harm to make sure, in case the routes were others then
        return {sender.identify(alert): Told(alert, False) for alert in (*sent, *summaries)}
    return {sender.identify(alert): Told(alert, True) for alert in (*filter(destination.accepts, sent), *summaries)}
