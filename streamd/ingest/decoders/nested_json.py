"""Plain JSON: an object of fields, nested at will, or an array of such records."""

import json
import re
from collections.abc import Iterable
from typing import Any

import orjson

from streamd.ingest.decoders.readings import Context, Readings, joined
from streamd.ingest.problems import Unreadable

TIME_KEYS = ("time", "timestamp", "ts", "Time", "Timestamp", "TS", "TIME", "TIMESTAMP")
_TIME_KEY_SET = frozenset(TIME_KEYS)
_NAME_KEYS = ("channel", "name", "parameter", "tag", "key", "id")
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
    found: list[Readings] = []
    if isinstance(document, dict):
        _record(document, "", None, found, context, 1)
    else:
        fields: dict[str, Any] = {}
        _array(document, "", None, fields, found, context, 1)
        found.append(Readings(fields))
    return found


def _take_time(record: dict[str, Any], context: Context) -> float | None:
    raw: Any = None
    if not _TIME_KEY_SET.isdisjoint(record):
        for key in TIME_KEYS:
            if key in record and key != context.options.time_field:
                value = record.pop(key)
                raw = value if raw is None else raw
    if context.options.time_field:
        *parents, key = context.options.time_field.split("/")
        holder: Any = record
        for parent in parents:
            holder = holder.get(parent) if isinstance(holder, dict) else None
        raw = holder.pop(key, None) if isinstance(holder, dict) else None
    return None if raw is None else context.times.read(raw)


def _record(
    record: dict[str, Any], path: str, time: float | None, found: list[Readings], context: Context, depth: int
) -> None:
    own_time = _take_time(record, context)
    time = time if own_time is None else own_time
    if "value" in record and type(record["value"]) not in _CONTAINERS:
        record[""] = record.pop("value")
    if _CONTAINERS.isdisjoint(map(type, record.values())):
        found.append(Readings(record, time, path))
        return
    fields: dict[str, Any] = {}
    inner: list[Readings] = []
    _flatten(record.items(), "", time, fields, inner, context, depth)
    found.append(Readings(fields, time, path))
    found += [readings._replace(path=joined(path, readings.path)) for readings in inner]


def _flatten(
    items: Iterable[tuple[str, Any]],
    prefix: str,
    time: float | None,
    fields: dict[str, Any],
    found: list[Readings],
    context: Context,
    depth: int,
) -> None:
    for key, value in items:
        if type(value) not in _CONTAINERS:
            fields[prefix + key] = value
        elif depth >= context.deepest:
            context.skip(Unreadable("too_deep", f"a field is nested more than {context.deepest} deep"))
        elif isinstance(value, dict):
            _flatten(value.items(), f"{prefix}{key}/", time, fields, found, context, depth + 1)
        else:
            _array(value, prefix + key, time, fields, found, context, depth + 1)


def _array(
    items: list[Any],
    path: str,
    time: float | None,
    fields: dict[str, Any],
    found: list[Readings],
    context: Context,
    depth: int,
) -> None:
    """Items with a time are successive samples, those with a name are fields, and the rest go by position."""
    for index, item in enumerate(items):
        if isinstance(item, dict) and depth < context.deepest:
            timed = not _TIME_KEY_SET.isdisjoint(item) or (context.options.time_field or "").split("/")[0] in item
            name_key = next((key for key in _NAME_KEYS if isinstance(item.get(key), str)), None)
            if timed and name_key == "id":
                name_key = None  # on a timed record this is as likely the message's own number
            if timed or name_key or (depth == 1 and len(items) == 1):
                try:
                    _record(item, joined(path, item.pop(name_key) if name_key else ""), time, found, context, depth + 1)
                except Unreadable as problem:
                    context.skip(problem)
                continue
        _flatten([(str(index), item)], f"{path}/" if path else "", time, fields, found, context, depth)
