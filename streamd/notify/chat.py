"""An alert as a message for each kind of chat. A channel's name must never become markup, a link or a mention."""

import html
import re
from collections.abc import Callable
from typing import Any

from streamd.engine.records import Alert
from streamd.notify.causes import STILL_FIRING

_DISCORD_CHARACTERS, _MEMBERS_LISTED, _LONGEST_LINE = 2000, 12, 600
_TEAMS_COLOURS = {"CRITICAL": "Attention", "WARNING": "Warning", "INFO": "Accent", "RESOLVED": "Good"}


def heading_of(alert: Alert) -> str:
    if alert.firing:
        return alert.severity.upper()
    return str(reason).upper() if (reason := alert.details.get("reason")) in STILL_FIRING else "RESOLVED"


def member_lines(alert: Alert, most: int = _MEMBERS_LISTED) -> list[str]:
    """For a summary of one piece of equipment: its alerts, the worst first."""
    lines = [
        f"{each['severity']}: {each['summary']}"[:_LONGEST_LINE] for each in alert.details.get("members", ())[:most]
    ]
    more = alert.details.get("member_count", 0) - len(lines)
    return lines + [f"and {more} more"] * (more > 0)


def _slack(alert: Alert, link: str) -> dict[str, Any]:
    def plain(text: str) -> str:
        return html.escape(text, quote=False).replace("@", "@\u200b")

    members = "".join(f"\n• {plain(line)}" for line in member_lines(alert))
    return {"text": f"*{heading_of(alert)}* {plain(alert.summary)}{members}\n<{link}|{plain(alert.channel)}>"}


def _teams(alert: Alert, link: str) -> dict[str, Any]:
    """An Adaptive Card, as the Workflows trigger takes it. Unlike a TextBlock, a TextRun is not read as Markdown."""

    def paragraph(text: str, **style: Any) -> dict[str, Any]:
        return {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text, **style}]}

    heading = heading_of(alert)
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [
            {"type": "TextBlock", "text": heading, "weight": "Bolder", "color": _TEAMS_COLOURS.get(heading, "Default")},
            *map(paragraph, [alert.summary, *member_lines(alert)]),
            paragraph(alert.channel, isSubtle=True),
        ],
        "actions": [{"type": "Action.OpenUrl", "title": "Open in streamd", "url": link}],
    }
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
    return {"type": "message", "attachments": [attachment]}


def _discord(alert: Alert, link: str) -> dict[str, Any]:
    def plain(text: str) -> str:
        return re.sub(r"[\\*_~`|>\[\]<#]|:(?=//)", r"\\\g<0>", text)

    lines = [f"**{heading_of(alert)}** {plain(alert.summary)}", *(f"- {plain(line)}" for line in member_lines(alert))]
    foot = f"\n{plain(alert.channel)[:300]}" + f"\n<{link}>" * (len(link) < _DISCORD_CHARACTERS // 2)
    # It counts in UTF-16, where some characters are two.
    room = 2 * _DISCORD_CHARACTERS - len(foot.encode("utf-16-le", "replace"))
    text = "\n".join(lines).encode("utf-16-le", "replace")[:room].decode("utf-16-le", "ignore")
    return {"content": text + foot, "allowed_mentions": {"parse": []}}


FORMS: dict[str, Callable[[Alert, str], dict[str, Any]]] = {"slack": _slack, "teams": _teams, "discord": _discord}
