"""Finds the time zone that a file states for its times: in the header of their column, or in its preamble."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from streamd.config.moments import check_zone
from streamd.ingest.decoding.time_formats import ZONE_NAMES

# The zone must follow either of these at once. What is said of the times outranks a setting, which may be the site's.
_TIMES_ARE = re.compile(r"\btime(?:stamp)?s (?:are )?(?:given |shown )?(?:in )?(?=[(a-z])", re.IGNORECASE)
ZONE_SETTING = re.compile(
    r"(?:time.?zone|zeitzone|fuseau horaire|zona horaria|часов\w+ пояс|\btz(?= ?[:=,;\t])|(?:utc|gmt).?offset)"
    r"\w*(?: ?[(\[](?:h|min|s)\w*[)\]])?[\s\"':=,;]*",
    re.IGNORECASE,
)
_VALUE = re.compile(r"\(?[^\s,;\"]*(?: ?[+−-] ?\d[\d:.]*)?\)?")
_OFFSET = re.compile(r"(?:UTC|GMT|^|\()\s*([+−-])\s*(\d\d?)(?::?([0-5]\d)|(\.\d+))?(?![\d.:-])", re.IGNORECASE)
_WINDOWS_BIAS = re.compile(r"(?<=Time\)\()-?\d+(?=\))")  # minutes behind UTC
_NAMED = re.compile(r"[A-Za-z]+(?:/[A-Za-z][\w+-]+){1,2}")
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
_UNCLEAR = re.compile(
    r"\b(?:[A-Z]{1,2}[SD]T|LT|[CE]ET)\b|(?:UTC|GMT) ?[+−-]?\d|(?:Standard|Daylight) Time|"
    r"(?i:time.?zone|utc.?offset|local.?time|\(local|ortszeit|lokalzeit|\((?:eastern|central|mountain|pacific))"
)


class Stated(NamedTuple):
    words: str
    zone: tzinfo | None  # None where they could mean several


def stated_zone(headers: Sequence[str], preamble: Sequence[str]) -> Stated | None:
    """Words that only hint at a zone are returned without one, so that they can be reported."""
    stated = [(header, _zone_in(header)) for header in headers]
    for words_before in (_TIMES_ARE, ZONE_SETTING):
        stated += [(line, _setting(line[key.end() :])) for line in preamble if (key := words_before.search(line))]
    stated += [(below, _named(below)) for line, below in itertools.pairwise(preamble) if ZONE_SETTING.search(line)]
    unclear = [(text, None) for text in (*headers, *preamble) if _UNCLEAR.search(text)]
    unclear += [(header, None) for header in headers if re.search(r"(?i)local|lokal|[_ (][cmp][sd]t\b", header)]
    words, zone = next(itertools.chain((each for each in stated if each[1]), unclear), ("", None))
    return Stated(" ".join(words.split()).strip('",;'), zone) if words else None


def _setting(text: str) -> tzinfo | None:
    value = found[0] if (found := _VALUE.match(text)) else ""
    if re.fullmatch(r"[+-]?(?:0|[1-9]\d*)(?:\.\d+)?", value):
        per_hour = 1 if abs(number := float(value)) <= 14 else 60 if abs(number) < 1000 else 3600
        return _ahead(number / per_hour) if per_hour < 3600 or not number % 900 else _zone_in(value)
    if value.startswith("(") and (city := re.match(r" ([A-Z]\w+)", text[len(value) :])):  # as Windows lists them
        return next((ZoneInfo(name) for name in sorted(available_timezones()) if name.endswith(f"/{city[1]}")), None)
    return _zone_in(value) if not (value in ("UTC", "GMT") and re.match(r" ?\d", text[3:])) else None


def _ahead(hours: float) -> tzinfo | None:
    return None if abs(hours) > 14 or hours % 0.25 else timezone(timedelta(hours=hours)) if hours else UTC


def _named(text: str) -> tzinfo | None:
    for name in _NAMED.findall(text):
        for spelling in (name, name.title()):
            with contextlib.suppress(ValueError):
                return ZoneInfo(check_zone(spelling))
    return None


def _zone_in(text: str) -> tzinfo | None:
    if named := _named(text):
        return named
    if bias := _WINDOWS_BIAS.search(text):
        return _ahead(-int(bias[0]) / 60)
    if offset := _OFFSET.search(text):
        hours = int(offset[2]) + int(offset[3] or 0) / 60 + float(offset[4] or 0)
        return _ahead(hours if offset[1] == "+" else -hours)
    words = set(re.findall(r"[A-Za-z]+", text)) | {
        word.upper() for word in re.findall(r"(?i)(?<![a-z])(?:utc|gmt|[ce]es?t)(?![a-z])", text)
    }
    if pair := next((zone for zone, names in _WITH_SUMMER_TIME.items() if names <= words), None):
        return ZoneInfo(pair)
    if known := sorted(words & _HOURS.keys()):
        return _ahead(_HOURS[known[0]])
    is_offset = re.search(r"(?i)(?:offset|utc|gmt)\W*[1-9]", text)
    return UTC if words & {"UTC", "GMT", "Zulu"} and not is_offset else None
