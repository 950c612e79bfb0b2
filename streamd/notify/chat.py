"""An alert as a message for each kind of chat. A channel's name must never become markup, a link or a mention."""

import html
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from streamd.config.errors import counted, printable
from streamd.engine.records import Alert
from streamd.notify.causes import STILL_FIRING, SUPERSEDED, gravity

_DISCORD_CHARACTERS, _MEMBERS_LISTED, _LONGEST_LINE = 2000, 12, 600
_DIGESTED, _LONGEST_IN_DIGEST = 40, 250
_TEAMS_COLOURS = {"CRITICAL": "Attention", "WARNING": "Warning", "INFO": "Accent", "RESOLVED": "Good"}


# What Slack or Mattermost would read as markup. Neither has an escape that the other knows, but both have `code`.
_MARKUP = re.compile(r"[*~`\[\]\\|$#]|(?<![^\W_])_|_(?![^\W_])|://|www\.|:[\w+-]*[a-z][\w+-]*:|:[+-]1:", re.IGNORECASE)


class Listing(NamedTuple):
    lines: list[str]
    total: int  # also of those that have no line

    def first(self, most: int) -> list[str]:
        more = self.total - len(shown := self.lines[:most])
        return shown + [f"and {more} more"] * (more > 0)


class Post(NamedTuple):
    heading: str
    text: str
    listing: Listing
    channel: str
    link: str


def heading_of(alert: Alert) -> str:
    if alert.firing:
        return alert.severity.upper()
    return str(reason).upper() if (reason := alert.details.get("reason")) in (*STILL_FIRING, SUPERSEDED) else "RESOLVED"


def members_of(alert: Alert, most: int | None = None) -> Listing:
    """For a summary of one piece of equipment: its alerts, the worst first."""
    members = alert.details.get("members", ())[:most]
    lines = [f"{each['severity']}: {each['summary']}"[:_LONGEST_LINE] for each in members]
    return Listing(lines, alert.details.get("member_count", 0))


def post_of(alert: Alert, link: str) -> Post:
    return Post(heading_of(alert), alert.summary, members_of(alert, _MEMBERS_LISTED), alert.channel, link)


def digest_of(alerts: Sequence[Alert], page_url: str) -> Post:
    """For records that came faster than the service takes them. What still fires comes first, by its gravity."""
    latest = sorted({alert.id: alert for alert in alerts}.values(), key=lambda each: (not each.firing, gravity(each)))
    counts = ", ".join(f"{count} {heading.lower()}" for heading, count in Counter(map(heading_of, latest)).items())
    lines = [f"{heading_of(each)} {each.channel}: {each.summary}"[:_LONGEST_IN_DIGEST] for each in latest[:_DIGESTED]]
    text = f"{counted(len(latest), 'alert')} in one message: {counts}"
    return Post(heading_of(latest[0]), text, Listing(lines, len(latest)), "", f"{page_url.rstrip('/')}/#/logbook")


def _slack(post: Post) -> dict[str, Any]:
    def quoted(word: re.Match[str]) -> str:
        return f"`{word[0].replace('`', chr(0x2CB))}`" if _MARKUP.search(word[0]) else word[0]

    def plain(text: str) -> str:
        return html.escape(re.sub(r"\S+", quoted, printable(text, 2000)), quote=False).replace("@", "@\u200b")

    lines = [f"*{post.heading}* {plain(post.text)}", *(f"• {plain(line)}" for line in post.listing.first(_DIGESTED))]
    return {"text": "\n".join([*lines, f"<{post.link}|Open in streamd> {plain(post.channel)}".rstrip()])}


def _teams(post: Post) -> dict[str, Any]:
    """An Adaptive Card, as the Workflows trigger takes it. Unlike a TextBlock, a TextRun is not read as Markdown."""

    def paragraph(text: str, **style: Any) -> dict[str, Any]:
        return {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text, **style}]}

    heading = post.heading
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [
            {"type": "TextBlock", "text": heading, "weight": "Bolder", "color": _TEAMS_COLOURS.get(heading, "Default")},
            *map(paragraph, [post.text, *post.listing.first(_DIGESTED)]),
            *[paragraph(post.channel, isSubtle=True)] * bool(post.channel),
        ],
        "actions": [{"type": "Action.OpenUrl", "title": "Open in streamd", "url": post.link}],
    }
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
    return {"type": "message", "attachments": [attachment]}


def _discord(post: Post) -> dict[str, Any]:
    def plain(text: str) -> str:
        return re.sub(r"[\\*_~`|>\[\]<#]|:(?=//)", r"\\\g<0>", text)

    def written(most: int) -> bytes:
        """It counts in UTF-16, where some characters are two."""
        lines = [f"**{post.heading}** {plain(post.text)}", *(f"- {plain(line)}" for line in post.listing.first(most))]
        return "\n".join(lines).encode("utf-16-le", "replace")

    foot = f"\n{plain(post.channel)[:300]}" * bool(post.channel) + f"\n<{post.link}>" * (
        len(post.link) < _DISCORD_CHARACTERS // 2
    )
    room = 2 * _DISCORD_CHARACTERS - len(foot.encode("utf-16-le", "replace"))
    fitting = (text for text in map(written, range(len(post.listing.lines), 0, -1)) if len(text) <= room)
    text = next(fitting, written(0)[:room]).decode("utf-16-le", "ignore")
    return {"content": text + foot, "allowed_mentions": {"parse": []}}


FORMS: dict[str, Callable[[Post], dict[str, Any]]] = {"slack": _slack, "teams": _teams, "discord": _discord}
