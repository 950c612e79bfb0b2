"""Takes a written time apart: its date, its time of day and its zone."""

import functools
import re
from collections.abc import Sequence
from datetime import date
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]

LONGEST_TIME = 100  # characters
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d|\d(?=:))(?::(\d\d?)(?:[.,](\d+))?)?\s*(?:([AP])\.?(?: ?M\.?)?)?"
    r"\s*(Z|UTC|GMT)?\s*(?:([+-])(\d\d?):?(\d\d)?)?$",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[ _]?([0-2]\d)([0-5]\d)([0-5]\d)")
_NAMED_DATES = (
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[ /-]?(?P<month>[a-z]{3,9})\.?[ ,/-]*(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,9})\.?[ /-](?P<day>\d\d?)(?:st|nd|rd|th)?[ ,/-]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<year>\d{4})[ /-](?P<month>[a-z]{3,9})\.?[ /-](?P<day>\d\d?)"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")


JSON_DATE = re.compile(r"\\?/Date\((\d{1,14})(?:[+-]\d{4})?\)\\?/")
_TIME_OF_DAY = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
# Each brings a spelling to the form: date, time of day, offset.
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"(?<=[+-]\d{4}) (?:\(.*\)|[A-Z]{3,5})$|(?<=[\dZ])\[[\w/+-]+\]$", ""),  # the zone's name after its offset
        (rf"({_TIME_OF_DAY}Z?)(?: - | to | ?[–—~] ?|/(?=\d{{4}}-)|-(?=\d\d:\d\d:))[^A-Za-z]*T?{_TIME_OF_DAY}Z?", r"\1"),
        (
            rf"^((?:\w{{3}} +)?[A-Za-z]{{3}} +\d\d?) +({_TIME_OF_DAY}(?: [A-Za-z]{{3,5}}| [+-]\d{{4}})?) (\d{{4}})$",
            r"\1 \3 \2",
        ),
        (r"^(\d\d/[A-Za-z]{3}/\d{4}):", r"\1 "),
        (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),
        (rf"^({_TIME_OF_DAY}),? +(\d{{1,4}}[-./]\d\d?[-./]\d{{1,4}})$", r"\2 \1"),
        (r"(?<=\w)  +", " "),
    )
]
# After a date in numbers: 10.15.30, 10-15-30, 10h15, 101530 or 915; and 10:15:30:250.
_OTHER_CLOCK = re.compile(
    r"(\d{1,4}[-./]\d\d?[-./]\d{1,4}\.?|\d{8})[ _T,-]+"
    r"(?:(\d\d?)(?:[-.:_]|h ?)(\d\d)(?:(?:[-.:_]|m(?:in)? ?)(\d\d)(?:[.,:](\d+))?s?|m|min)?|(\d\d?)(\d\d)(\d\d)??)"
    r"(?: Uhr| ?h)?( ?[AP]\.?M\.?| ?(?:Z|UTC))?",
    re.IGNORECASE,
)
_ZONE_NAME = re.compile(r"(?<=[\dMm]) (?!UTC|GMT)([A-Za-z]{2,4}[TtKk]|[A-Z][a-z]+/[\w/+-]+)$", re.IGNORECASE)
# Hours ahead of UTC. Names with two meanings, such as CST, IST and BST, are left out.
ZONE_NAMES = {
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MET": 1,
    "MEST": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "TRT": 3,
    "WAT": 1,
    "CAT": 2,
    "SAST": 2,
    "EAT": 3,
    "PKT": 5,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "BRT": -3,
    "HST": -10,
    "EST": -5,
    "EDT": -4,
    "MDT": -6,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
}


def tidied(text: str) -> tuple[str, str]:
    """A time in the usual order, and the name of its zone. Of an interval, the start is kept.

    >>> tidied("Sat Mar 14 10:00:00 CET 2026"), tidied("14-3-2026 10:00:00 - 11:00:00")
    (('Sat Mar 14 2026 10:00:00', 'CET'), ('14-3-2026 10:00:00', ''))
    """
    text = _with_usual_clock(text)
    if ":" not in text or (len(text) < 20 and text[0].isdigit() and text[-1].isdigit() and ":" not in text[:5]):
        return text, ""
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    zone = _ZONE_NAME.search(text)
    return (text[: zone.start()], zone[1]) if zone else (text, "")


def has_other_clock(text: str) -> re.Match[str] | None:
    is_usual = text.count(":") in (1, 2) and not (text.endswith(("h", "Uhr")) or text[:8].isdigit())
    return None if is_usual else _OTHER_CLOCK.fullmatch(text)


def _with_usual_clock(text: str) -> str:
    """
    >>> [_with_usual_clock(text) for text in ("14.3.2026 10.15", "2026-03-14_10-15-30", "20260314 915")]
    ['14.3.2026 10:15:00', '2026-03-14 10:15:30', '2026-03-14 9:15:00']
    """
    if not (found := has_other_clock(text)):
        return text
    day, hour, minute, second, part, *compact, after = found.groups("")
    hour, minute, second = (hour, minute, second) if hour else compact
    day = f"{day[:4]}-{day[4:6]}-{day[6:]}" if day.isdigit() else day
    return f"{day} {hour}:{minute}:{second or '00'}{f'.{part}' * bool(part)}{after}"


def joined_time(parts: Sequence[str]) -> str:
    """Of a date and a time of day; or of a year, a month, a day, and as much of the clock as there is.

    >>> joined_time(["2026", "3", "14", "9", "5"])
    '2026-03-14 09:05:00'
    """
    parts = [part.strip() for part in parts]
    if len(parts) < 3:
        return " ".join([parts[0], *(part or "?" for part in parts[1:])]) if any(parts) else ""
    year, month, day, *clock = parts
    time = clock[0] if clock and ":" in clock[0] else ":".join(each.zfill(2) for each in [*clock, "0", "0", "0"][:3])
    return (
        f"{year if len(year) > 2 else f'20{year}'}-{month.zfill(2)}-{day.zfill(2)} {time}"
        if all(parts)
        else " ".join(parts)
    )


def has_clock(text: str) -> bool:
    return len(text) <= LONGEST_TIME and bool(CLOCK.search(tidied(text)[0]))


def is_clock(text: str) -> bool:
    """Whether text is a time of day and no more."""
    return len(text) <= LONGEST_TIME and bool(CLOCK.match(tidied(text)[0]))


def date_part(text: str) -> str:
    text = tidied(text[:LONGEST_TIME])[0]
    clock = CLOCK.search(text)
    return (text[: clock.start()] if clock else text).rstrip("Tt_,;- ").removesuffix(" at").strip()


@functools.lru_cache(maxsize=4096)
def readings_of(text: str, *, year_first: bool = False) -> dict[DateOrder | None, date]:
    """Every date that a spelling could mean, by the order that it assumes (None if it assumes none).

    A year of two digits is seldom first, so without `year_first` that is offered only between dashes.

    >>> [sorted(map(str, readings_of(text).values())) for text in ("03/04/2026", "13/04/26", "Apr 3, 2026")]
    [['2026-03-04', '2026-04-03'], ['2026-04-13'], ['2026-04-03']]
    """
    candidates: dict[DateOrder | None, tuple[str, int, str]] = {}
    if numeric := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, third = numeric.groups()
        if len(first) == 4:
            candidates[None] = (first, int(second), third)
        elif len(third) in (2, 4):
            candidates["dmy"] = (third, int(second), first)
            if mark != "." or int(second) > 12:  # points put the day first wherever they are the custom
                candidates["mdy"] = (third, int(first), second)
            if len(third) == 2 and (mark == "-" or year_first):
                candidates["ymd"] = (first, int(second), third)
    for pattern in _NAMED_DATES:
        if (named := pattern.fullmatch(_WEEKDAY.sub("", text.lower()))) and named["month"][:3] in _MONTHS:
            candidates[None] = (named["year"], _MONTHS.index(named["month"][:3]) + 1, named["day"])
    readings = {}
    for order, (year, month, day) in candidates.items():
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        try:
            readings[order] = date(century + int(year), month, int(day))
        except ValueError:
            continue
    return readings


def is_dated(text: str) -> bool:
    """Whether text is a date, with or without a time of day."""
    if len(text) > LONGEST_TIME or not text[:1].isalnum():
        return bool(JSON_DATE.fullmatch(text))
    return bool(readings_of(date_part(text)) or re.fullmatch(r"\d{8}T\d{4,6}\S*", text))
