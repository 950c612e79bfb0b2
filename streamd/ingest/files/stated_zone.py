"""Finds the time zone that a file states for its times: in the header of their column, or in its preamble."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from streamd.config.moments import check_zone
from streamd.ingest.spellings import ZONE_NAMES

_ABOUT_THE_ZONE = re.compile(
    r"time.?zone|zeitzone|fuseau|zona horaria|часов\w+ пояс|\btz\b|(?:utc|gmt).?offset|offset.{1,6}(?:utc|gmt)|"
    r"\btimes? (?:are|is|in)\b|\btimestamps? (?:are|in)\b",
    re.IGNORECASE,
)
_OFFSET = re.compile(
    r"(?:UTC|GMT|^|[(\[ ,;:=\t])\s*([+−-])\s*(\d\d?)(?::?([0-5]\d)|[.,](5|0+))?(?![\d.:-])", re.IGNORECASE
)
_NAMED = re.compile(r"[A-Z][a-z]+(?:/[A-Z][\w+-]+){1,2}")
_WITH_SUMMER_TIME = {
    "Europe/Berlin": {"CET", "CEST"},
    "Europe/Vienna": {"MEZ", "MESZ"},
    "Europe/Helsinki": {"EET", "EEST"},
    "Europe/London": {"GMT", "BST"},
    "America/New_York": {"EST", "EDT"},
    "America/Chicago": {"CST", "CDT"},
    "America/Denver": {"MST", "MDT"},
    "America/Los_Angeles": {"PST", "PDT"},
}
_HOURS = ZONE_NAMES | {"MEZ": 1, "MESZ": 2}
_UNCLEAR = re.compile(r"\b(?:[A-Z]{1,2}[SD]T|LT)\b|(?i:local|ortszeit|lokal)")


class Stated(NamedTuple):
    words: str
    zone: tzinfo | None  # None where they could mean several


def stated_zone(headers: Sequence[str], preamble: Sequence[str]) -> Stated | None:
    about = [line[found.start() :] for line in preamble if (found := _ABOUT_THE_ZONE.search(line))]
    stated = [Stated(" ".join(text.split()).strip('",;'), _zone_in(text)) for text in (*headers, *about)]
    unclear = (each for each in stated if _UNCLEAR.search(each.words) or _ABOUT_THE_ZONE.search(each.words))
    return next((each for each in stated if each.zone), None) or next(unclear, None)


def _zone_in(text: str) -> tzinfo | None:
    for name in _NAMED.findall(text):
        with contextlib.suppress(ValueError):
            return ZoneInfo(check_zone(name))
    if (offset := _OFFSET.search(text)) and int(offset[2]) <= 14:
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 30 * (offset[4] == "5")))
        return timezone(ahead if offset[1] == "+" else -ahead) if ahead else UTC
    words = set(re.findall(r"[A-Za-z]+", text)) | {
        word.upper() for word in re.findall(r"(?i)(?<![a-z])(?:utc|gmt|[ce]es?t)(?![a-z])", text)
    }
    if pair := next((zone for zone, names in _WITH_SUMMER_TIME.items() if names <= words), None):
        return ZoneInfo(pair)
    if hours := [_HOURS[word] for word in sorted(words & _HOURS.keys())]:
        return timezone(timedelta(hours=hours[0]))
    return UTC if words & {"UTC", "GMT", "Zulu"} and not re.search(r"(?i)offset\W*[1-9]", text) else None
