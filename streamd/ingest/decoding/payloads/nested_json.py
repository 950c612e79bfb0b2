"""Plain JSON: an object of fields, nested at will, or an array of such records."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from streamd.ingest.decoding import quality
from streamd.ingest.decoding.payloads.readings import Context, Readings, joined
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.values import is_nothing, is_reading
from streamd.ingest.decoding.vocabulary import ITEM_NAME_KEYS, QUALITY_KEYS, TIME, TIME_KEYS, VALUE_KEYS, is_identifier

_TIME_KEY_SET = frozenset(TIME_KEYS)
_MOST_BATCHES = 100_000
_NO_DATE_BEFORE = 1e8  # 1973: a clock that was never set, or a duration
_CONTAINERS = frozenset({dict, list})
_C_SPELLINGS = re.compile(r"(?<=[:,\[])\s*-?(?:nan|inf|infinity)(?=\s*[,}\]])", re.IGNORECASE)


def parse_json(text: str) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        cause = error.msg
    # Devices print NaN and huge integers, which strict JSON refuses. The other fields are still good.
    try:
        return json.loads(_C_SPELLINGS.sub("NaN", text), strict=False)
    except RecursionError:
        raise Unreadable("too_deep", "the JSON is nested too deeply") from None
    except ValueError:
        raise Unreadable("bad_json", f"this is not valid JSON: {cause}") from None


def decode(document: dict[str, Any] | list[Any], context: Context) -> list[Readings]:
    if isinstance(document, dict):
        return _record(document, "", None, context, 1)
    walk = _Walk(None, context)
    walk.array(document, "", 1)
    return [*walk.records, Readings(walk.fields)]


def first_time(candidates: Iterable[Any], outer: float | None, context: Context) -> float | None:
    """The first that is a usable time, or else the `outer` one. Raises if there are only unusable ones."""
    fault, doubtful = None, None
    for raw in candidates:
        try:
            if not is_nothing(raw):
                if (time := context.times.read(raw)) >= _NO_DATE_BEFORE:
                    return time
                doubtful = time if doubtful is None else doubtful
        except Unreadable as problem:
            fault = fault or problem
    if outer is None and doubtful is None and fault:
        raise fault
    return outer if doubtful is None or (outer or 0.0) >= _NO_DATE_BEFORE else doubtful


def _take_time(record: dict[str, Any], outer: float | None, context: Context) -> float | None:
    field = context.options.time_field
    if not field and _TIME_KEY_SET.isdisjoint(record):
        return outer
    candidates = [record.pop(key) for key in TIME_KEYS if key in record and key != field]
    if field:
        *parents, key = field.split("/")
        holder: Any = record
        for parent in parents:
            holder = holder.get(parent) if isinstance(holder, dict) else None
        candidates = [holder.pop(key, None) if isinstance(holder, dict) else None]
    try:
        return first_time(candidates, outer, context)
    except Unreadable:  # as for a time of day, beside which may stand the whole time
        epochs = (k for k, raw in record.items() if type(raw) in (int, float) and raw > 1e9 and k in TIME)
        if field or (epoch := next(epochs, None)) is None:
            raise
        return context.times.read(record.pop(epoch))


def bad_mark(record: dict[str, Any], path: str, context: Context) -> Unreadable | None:
    """Looks for a quality under the usual names, where no setting says which field has it."""
    for key in sorted(QUALITY_KEYS.intersection(record)):
        # A status may as well tell of the equipment, whose reading then matters most.
        telling = key.lower() != "status" or quality.is_plainly_bad(record[key])
        if telling and not context.qualities.is_good(f"{context.topic}/{path}", key, record[key]):
            return quality.not_good(record[key])
    return None


def drop_bad_value(record: dict[str, Any], path: str, context: Context) -> None:
    if (key := next((key for key in VALUE_KEYS if key in record), None)) and (bad := bad_mark(record, path, context)):
        del record[key]
        context.skip(bad)


def _record(record: dict[str, Any], path: str, time: float | None, context: Context, depth: int) -> list[Readings]:
    time = _take_time(record, time, context)
    if not QUALITY_KEYS.isdisjoint(record):
        drop_bad_value(record, path, context)
    return fields_of(record, path, time, context, depth)


def fields_of(
    record: dict[str, Any], path: str, time: float | None, context: Context, depth: int = 1
) -> list[Readings]:
    if "value" in record and type(record["value"]) not in _CONTAINERS:
        record[""] = record.pop("value")
    if _CONTAINERS.isdisjoint(map(type, record.values())):
        return [Readings(record, time, path)]
    walk = _Walk(time, context)
    walk.members(record.items(), "", depth)
    return [Readings(walk.fields, time, path), *(each._replace(path=joined(path, each.path)) for each in walk.records)]


class _Walk:
    """Goes through what one record holds, and parts it into its own fields and further records."""

    def __init__(self, time: float | None, context: Context) -> None:
        self._time, self._context = time, context
        self.fields: dict[str, Any] = {}
        self.records: list[Readings] = []

    def members(self, members: Iterable[tuple[str, Any]], prefix: str, depth: int) -> None:
        context = self._context
        for key, value in members:
            if type(value) not in _CONTAINERS:
                self.fields[prefix + key] = value
            elif depth >= context.deepest:
                context.skip(Unreadable("too_deep", f"a field is nested more than {context.deepest} deep"))
            elif isinstance(value, dict):
                if not QUALITY_KEYS.isdisjoint(value):
                    drop_bad_value(value, prefix + key, context)
                self.members(value.items(), f"{prefix}{key}/", depth + 1)
            else:
                self.array(value, prefix + key, depth + 1)

    def array(self, items: list[Any], path: str, depth: int) -> None:
        """Items with a time are successive samples, those with a name are fields, and the rest go by position."""
        context = self._context
        sensors = _sensors_that_share_a_time(items, f"{context.topic}/{path}", context.batches)
        for index, item in enumerate(items):
            may_be_record = isinstance(item, dict) and depth < context.deepest
            name = _take_name(item, index, sensors, context) if may_be_record else None
            if name is None and not (may_be_record and depth == len(items) == 1):
                self.members([(str(index), item)], f"{path}/" if path else "", depth)
                continue
            try:
                self.records += _record(item, joined(path, name or ""), self._time, context, depth + 1)
            except Unreadable as problem:
                context.skip(problem)


def _take_name(item: dict[str, Any], index: int, sensors: str, context: Context) -> str | None:
    """Of an item that is a record; empty if it has only a time, and None if it has neither."""
    timed = not _TIME_KEY_SET.isdisjoint(item) or (context.options.time_field or "").split("/")[0] in item
    key = next((key for key in ITEM_NAME_KEYS if isinstance(item.get(key), str)), None)
    if key and not (timed and key == "id"):  # on a timed record that is as likely the message's own number
        return str(item.pop(key))
    if sensors:
        return str(item.pop(sensors, index))
    return "" if timed else None


def _measured(record: dict[str, Any], room: int = 4) -> Iterator[str]:
    for name, value in record.items():
        if isinstance(value, dict) and room:
            yield from (f"{name}/{inner}" for inner in _measured(value, room - 1))
        elif not is_identifier(name) and (type(value) in _CONTAINERS or is_reading(value)):
            yield name


def _sensors_that_share_a_time(items: list[Any], place: str, batches: set[str]) -> str:
    """If they do, the key that names them. It is in none of them where only their position does."""
    first = items[0] if len(items) > 1 else None
    key = next((key for key in TIME_KEYS if key in first), None) if isinstance(first, dict) else None
    if not (key and first and all(isinstance(item, dict) for item in items)):
        return ""
    shared = all(item.get(key) == first[key] for item in items)
    if not shared and place in batches:
        return ""
    measured = [set(_measured(item)) - {key} for item in items]
    if sum(map(len, measured)) == len(set().union(*measured)):
        return ""  # their fields tell them apart
    if not shared and len(batches) < _MOST_BATCHES:
        batches.add(place)
    for name in filter(is_identifier, list(first)[:64]):
        labels = [item.get(name) for item in items]
        if shared and all(type(label) in (str, int) for label in labels) and len(set(labels)) == len(items):
            return str(name)
    return "\0position" if shared and place not in batches else ""
