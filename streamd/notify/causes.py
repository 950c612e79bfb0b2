"""What may lie behind several alerts at once, so that one page can stand for them: a dark site, or a machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamd.config.errors import counted
from streamd.config.rules import ALERT_KINDS, SEVERITIES
from streamd.engine.alerting.messages import short_name
from streamd.engine.outbox import Delivery
from streamd.engine.records import OWN_CHANNELS, Alert

FEWEST_SILENT = 5
STILL_FIRING = ("shelved", "withdrawn")  # the reasons for which an alert ends at a sink, and not in fact
SUPERSEDED = "superseded"  # a graver alert has taken its place
_LONGEST_WAIT = 6  # in units of `wait`, however long a site's channels keep falling silent
_NAMES_SHOWN, _NAMES_IN_A_LINE, _MEMBERS_SHOWN = 20, 8, 50
_GRAVEST_FIRST = ("out_of_tolerance", "maintenance_due", *ALERT_KINDS)


class Page(NamedTuple):
    """What a summary says."""

    channel: str
    labels: dict[str, str]
    summary: str
    details: dict[str, Any]


def gravity(alert: Alert) -> tuple[int, int]:
    """Lower is worse."""
    return -SEVERITIES.index(alert.severity), _GRAVEST_FIRST.index(alert.alert)


def is_summary(alert: Alert) -> bool:
    return "silent_channels" in alert.details or "members" in alert.details


def size_of(summary: Alert) -> int:
    return int(summary.details.get("member_count") or summary.details["silent_channels"])


class Cause:
    def group_of(self, alert: Alert) -> str | None:
        """Alike for the alerts that it may join; None for one that it cannot have caused."""
        raise NotImplementedError

    def gathered(self, waiting: Sequence[Delivery], now: float, wait: float) -> Sequence[Delivery] | None:
        """Those of a group's oldest alerts that belong together; None while more may come."""
        raise NotImplementedError

    def page(self, alerts: Sequence[Alert]) -> Page | None:
        """None if they are too few. They come with the worst first."""
        raise NotImplementedError

    def covers(self, summary: Alert, alert: Alert) -> bool:
        """Whether an open summary stands for an alert that comes later."""
        return False

    def ending(self, summary: Alert, left: int, now: float) -> Alert | None:
        """Its end, if that has come with so many members left."""
        raise NotImplementedError


class DarkSite(Cause):
    def group_of(self, alert: Alert) -> str | None:
        silent = alert.alert == "stale" and "stale_after_seconds" in alert.details
        return alert.labels.get("site", "") if silent else None

    def gathered(self, waiting: Sequence[Delivery], now: float, wait: float) -> Sequence[Delivery] | None:
        return waiting if now - waiting[-1].queued >= wait or now - waiting[0].queued >= _LONGEST_WAIT * wait else None

    def page(self, alerts: Sequence[Alert]) -> Page | None:
        names, site = sorted({alert.channel for alert in alerts}), alerts[0].labels.get("site", "")
        if len(names) < FEWEST_SILENT:
            return None
        summary = (
            f"{len(names)} channels of {_site_of(alerts[0])} have gone silent together. Check the link and the power"
        )
        gateways = {alert.details["gateway"] if alert.details.get("gateway_offline") else "" for alert in alerts}
        if len(gateways) == 1 and (gateway := gateways.pop()):
            lost = f"{len(names)} channels of {_site_of(alerts[0])} have no readings"
            summary = f"The gateway {gateway} went offline, so {lost}. Check its link and its power"
        details = {"silent_channels": len(names), "examples": names[:_NAMES_SHOWN]}
        return Page(f"{OWN_CHANNELS}site/{site}".rstrip("/"), {"site": site} if site else {}, summary, details)

    def covers(self, summary: Alert, alert: Alert) -> bool:
        """A slow channel goes stale later, but was last heard before the outage was declared."""
        same_site = "silent_channels" in summary.details and summary.labels.get("site", "") == self.group_of(alert)
        return (
            same_site
            and alert.onset <= summary.time
            and gravity(alert) >= gravity(summary)
            and "unfolded" not in alert.details
        )

    def ending(self, summary: Alert, left: int, now: float) -> Alert | None:
        """Once a site is mostly back, the channels that are still silent are paged afresh."""
        silent = left + summary.details.get("withdrawn", 0)  # a shelved channel is still silent
        if silent < FEWEST_SILENT or 2 * silent <= summary.details["silent_channels"]:
            return summary.ended(now, f"{_site_of(summary)} is reporting again", reason="returned")
        return (
            None
            if left
            else summary.ended(now, f"the silence of {_site_of(summary)} is no longer reported", reason="withdrawn")
        )


def _site_of(alert: Alert) -> str:
    return f"site {site}" if (site := alert.labels.get("site")) else "the telemetry"


@dataclass(frozen=True)
class Equipment(Cause):
    labels: Sequence[str] = ()  # that name it; an alert needs the last of them at least

    def _named(self, alert: Alert) -> dict[str, str]:
        return {name: alert.labels[name] for name in self.labels if alert.labels.get(name)}

    def group_of(self, alert: Alert) -> str | None:
        named = self._named(alert)
        own = alert.channel.startswith(OWN_CHANNELS)
        return repr(named) if self.labels and self.labels[-1] in named and not own else None

    def gathered(self, waiting: Sequence[Delivery], now: float, wait: float) -> Sequence[Delivery] | None:
        closes = waiting[0].queued + wait
        return (
            [each for each in waiting if each.queued <= closes]
            if now >= closes or now < waiting[0].queued - wait
            else None
        )

    def page(self, alerts: Sequence[Alert]) -> Page | None:
        if len({alert.key for alert in alerts}) < 2:
            return None
        named, others = self._named(alerts[0]), list(dict.fromkeys(map(_short_name, alerts[1:])))
        more = f" and {len(others) - _NAMES_IN_A_LINE} more" * (len(others) > _NAMES_IN_A_LINE)
        place = "/".join(named.values())
        also = ", ".join(others[:_NAMES_IN_A_LINE]) + more
        summary = f"{counted(len(alerts), 'alert')} on {place}: {alerts[0].summary}. Also {also}"
        members = [
            {name: getattr(alert, name) for name in ("id", "channel", "alert", "severity", "summary")}
            for alert in alerts
        ]
        details = {"members": members[:_MEMBERS_SHOWN], "member_count": len(alerts), "place": place}
        return Page(f"{OWN_CHANNELS}equipment/{place}", named, summary, details)

    def ending(self, summary: Alert, left: int, now: float) -> Alert | None:
        if left:
            return None
        alerts = f"the {summary.details['member_count']} alerts on {summary.details['place']}"
        if count := summary.details.get(SUPERSEDED):
            outcome = f"graver alerts, which are reported by themselves, took the place of {count} of {alerts}"
            return summary.ended(now, outcome, reason=SUPERSEDED)
        if withdrawn := summary.details.get("withdrawn", 0):
            outcome = f"{size_of(summary) - withdrawn} ended, and {withdrawn} left it, shelved or reported apart"
            return summary.ended(now, f"the page for {alerts} is closed: {outcome}", reason="withdrawn")
        return summary.ended(now, f"{alerts} have ended", reason="returned")


def _short_name(alert: Alert) -> str:
    return f"{short_name(alert.channel)} ({alert.alert})"


def cause_of(summary: Alert) -> Cause:
    return DarkSite() if "silent_channels" in summary.details else Equipment()
