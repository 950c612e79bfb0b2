"""SenML in JSON (RFC 8428)."""

from typing import Any

from streamd.config.moments import LATEST_TIME
from streamd.ingest.decoding.payloads.readings import SUM, Context, Readings, Variant
from streamd.ingest.decoding.problems import Unreadable, quoted

_RELATIVE_BELOW = 2**28
_VALUE_KEYS = ("v", "vb", "vs", "s")
_BASE_KEYS = ("bn", "bt", "bu", "bv", "bs")
_NEWEST_VERSION = 26  # 10, with the bit for secondary units


def recognises(document: Any) -> bool:
    if not isinstance(document, list):
        return False
    return any(
        isinstance(item, dict)
        and ("bn" in item or "bt" in item or ("n" in item and not item.keys().isdisjoint(_VALUE_KEYS)))
        for item in document
    )


def _number(record: dict[str, Any], key: str) -> float:
    value = record.get(key, 0)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise Unreadable("bad_format", f"SenML field {key} must be a number, not {quoted(value)}")
    return float(value)


def decode(document: Any, context: Context) -> list[Readings]:
    if not isinstance(document, list) or not all(isinstance(item, dict) for item in document):
        raise Unreadable("bad_format", "SenML is an array of objects")
    for record in document:
        if unknown := [key for key in record if key.endswith("_")]:
            raise Unreadable("bad_format", f"SenML field {quoted(unknown[0])} must be understood, and is not")
        if _number(record, "bver") > _NEWEST_VERSION:
            raise Unreadable("bad_format", "this SenML version is newer than streamd knows")
    found = []
    base: dict[str, Any] = {}
    for record in document:
        base |= {key: record[key] for key in _BASE_KEYS if key in record}
        try:
            keys = [key for key in _VALUE_KEYS if key in record]
            found += [_resolve(record | base, key, context) for key in keys if key in (keys[0], "s")]
        except Unreadable as problem:
            context.skip(problem)
    return sorted(found, key=lambda readings: readings.time or context.now)


def _resolve(record: dict[str, Any], key: str, context: Context) -> Readings:
    parts = [record.get("bn", ""), record.get("n", ""), record.get("u", record.get("bu", ""))]
    if not all(isinstance(part, str) for part in parts):
        raise Unreadable("bad_format", "SenML names and units must be text")
    base_name, name, unit = parts
    value = record[key]
    if f"b{key}" in record:
        value = _number(record, key) + _number(record, f"b{key}")
    written = _number(record, "bt") + _number(record, "t")
    time = written + context.now if written < _RELATIVE_BELOW else written
    if not 0 <= time <= LATEST_TIME:
        raise Unreadable("bad_time", f"{written:g} is not a time in seconds between 1970 and 2200")
    unit = unit[:32]
    variant = SUM if key == "s" else Variant(unit, unit.replace("/", "_") or "value")
    if key == "s" and unit:
        unit += "·s"  # the value, summed over time
    fields, traits = {(base_name + name).strip("/"): value}, {"unit": unit} if unit else None
    return Readings(
        fields, time if written else None, traits=traits, variant=variant, relative=written < _RELATIVE_BELOW
    )
