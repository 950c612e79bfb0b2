"""Folds the `stale` alerts of a site that has gone dark into one summary. Pure: a queue in, changes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from streamd.engine.outbox import Delivery, Rewrite
from streamd.engine.records import Alert, digest

FEWEST_TO_FOLD = 5
_LONGEST_WAIT = 6  # in units of `wait`, however long the alerts keep coming
_NAMES_SHOWN = 20


@dataclass
class Plan:
    """If there are `changes`, apply them and plan again; otherwise send what is `ready`."""

    changes: Rewrite = field(default_factory=Rewrite)
    ready: list[Delivery] = field(default_factory=list)
    waiting: bool = False


def _site(alert: Alert) -> str:
    return alert.labels.get("site", "")


def _is_summary(alert: Alert) -> bool:
    return "silent_channels" in alert.details


def _foldable(alert: Alert) -> bool:
    return alert.alert == "stale" and "stale_after_seconds" in alert.details and alert.firing


def plan(queued: Sequence[Delivery], folded: Sequence[Delivery], now: float, wait: float) -> Plan:
    result = Plan()
    summaries = {_site(each.alert): each for each in folded if _is_summary(each.alert)}
    members = {each.alert.id: each for each in folded if not _is_summary(each.alert)}
    newcomers: dict[str, list[Delivery]] = {}
    for each in queued:
        if _foldable(each.alert):
            newcomers.setdefault(_site(each.alert), []).append(each)
        elif not each.alert.firing and (member := members.pop(each.alert.id, None)):
            result.changes.remove += [member.number, each.number]

    held: set[str] = set()
    ended = {each.alert.id: each for each in queued if not each.alert.firing}
    for site, group in newcomers.items():
        settled = now - group[-1].queued >= wait or now - group[0].queued >= _LONGEST_WAIT * wait
        unfolded = [each for each in group if "unfolded" in each.alert.details and each.alert.id in ended]
        if unfolded:
            result.changes.remove += [n for each in unfolded for n in (each.number, ended[each.alert.id].number)]
        elif site in summaries or (settled and len({each.alert.channel for each in group}) >= FEWEST_TO_FOLD):
            result.changes.fold |= dict.fromkeys((each.number for each in group), site)
            if site not in summaries:
                summary = _summary(site, [each.alert for each in group])
                result.changes.add += [(summary, None), (summary, site)]
        elif not settled:
            held |= {each.alert.key for each in group}
    if not result.changes:
        _close_summaries(result, summaries, list(members.values()), now)
    result.ready = [each for each in queued if each.alert.key not in held]
    result.waiting = bool(held)
    return result


def _close_summaries(result: Plan, summaries: dict[str, Delivery], members: list[Delivery], now: float) -> None:
    """Once a site is back, the few channels that are still silent are paged by name."""
    for site, summary in summaries.items():
        left = [each for each in members if each.folded_into == site]
        if len(left) < FEWEST_TO_FOLD:
            ended = summary.alert.ended(now, f"{_place(site)} is reporting again", reason="returned")
            result.changes.remove += [summary.number, *(each.number for each in left)]
            # Queued afresh they wait again, and so the last few to return page nobody.
            result.changes.add += [(ended, None), *((_unfolded(each.alert), None) for each in left)]


def _unfolded(alert: Alert) -> Alert:
    return replace(alert, details=alert.details | {"unfolded": True})


def _place(site: str) -> str:
    return f"site {site}" if site else "the telemetry"


def _summary(site: str, alerts: list[Alert]) -> Alert:
    names = sorted({alert.channel for alert in alerts})
    first = min(alerts, key=lambda alert: alert.time)
    severities = {alert.severity for alert in alerts}
    return Alert(
        id=digest("summary", site, first.id),
        time=first.time,
        state="firing",
        channel=f"streamd/site/{site}".rstrip("/"),
        labels={"site": site} if site else {},
        alert="stale",
        severity="critical" if "critical" in severities else "warning" if "warning" in severities else "info",
        onset=first.onset,
        summary=f"{len(names)} channels of {_place(site)} have gone silent together. Check the link and the power",
        details={"silent_channels": len(names), "examples": names[:_NAMES_SHOWN]},
    )
