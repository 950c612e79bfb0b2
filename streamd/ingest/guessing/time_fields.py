"""Finds the fields of a record that hold times, and among them the time of measurement."""

from streamd.ingest.decoding.vocabulary import RELAYED_TIME, TIME_KEYS
from streamd.ingest.guessing.records import EPOCHS, Record, is_time
from streamd.ingest.guessing.sample import Field, rough_time


def time_fields(fields: list[Field], records: list[Record], time_field: str | None) -> list[Field]:
    return [each for each in fields if each.name == time_field or _holds_times(each) or _is_near_outer(each, records)]


def best_time(stamps: list[Field], records: list[Record], fields: list[Field], time_field: str | None) -> Field | None:
    if given := next((each for each in stamps if each.name == time_field), None):
        return given
    changing = any(len(each.filled) > 1 for each in fields) and records[0].message != records[-1].message
    usable = [
        each
        for each in stamps
        if (len(each.filled) > 1 or not changing or each.name in TIME_KEYS)
        and not ("/" in each.name and each.name in RELAYED_TIME and len(each.filled) == 1)
        and not _is_local_copy(each, records)
    ]
    return min(
        usable,
        key=lambda e: (
            e.filled.total() < len(records) / 2,
            "/" in e.name and e.is_whole and not e.name.rpartition("/")[2].isdigit(),
            e.name in RELAYED_TIME,
            "source" not in e.name.lower(),
            e.name not in TIME_KEYS,
            e.name.count("/"),
        ),
        default=None,
    )


def _holds_times(each: Field) -> bool:
    values = [value for value in each.values if value not in (None, "", 0)][:50]
    indexed = each.name.rpartition("/")[2].isdigit()
    if indexed and not all(1.4e9 < rough_time(value) < 2.2e9 and len(str(value)) >= 10 for value in values):
        return False
    rising = not indexed or len(set(map(str, values))) > 1 or len(values) < 3
    return rising and sum(is_time(each.name, value) for value in values) > len(values) / 2


def _is_near_outer(each: Field, records: list[Record]) -> bool:
    """Whether a field under any name is, each time, about the time of its message."""
    pairs = [(raw, r.outer.moment) for raw, r in zip(each.values[:50], records, strict=False) if r.outer]
    return (
        bool(pairs)
        and each.is_whole
        and all(outer > EPOCHS[0] and abs(rough_time(raw) - outer) < 3600 for raw, outer in pairs)
    )


def _is_local_copy(stamp: Field, records: list[Record]) -> bool:
    """Whether a time is its message's own, moved ahead by a time zone."""
    offsets = [rough_time(raw) - r.outer.moment for raw, r in zip(stamp.values[:50], records, strict=False) if r.outer]
    return bool(offsets) and all(
        1700 < offset < 15 * 3600 and abs((offset + 450) % 900 - 450) < 5 for offset in offsets
    )
