"""Reads the values of Sparkplug B metrics: scalars, arrays, and the members of templates."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

from streamd.ingest.decoding import quality
from streamd.ingest.decoding.payloads.readings import joined
from streamd.ingest.decoding.problems import Unreadable, quoted

BOOLEAN = 11
LONGEST_ARRAY = 1024
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_FLOAT_ARRAY, _BOOLEAN_ARRAY = 30, 32
_ARRAYS = dict(zip(range(22, 32), "bhiqBHIQfd", strict=True))
_TIMES = (13, 34)
_NOT_READ = {15: "a UUID", 16: "a data set", 17: "bytes", 18: "a file", 33: "an array of texts"}
_BOOKKEEPING = ("Node Control/", "Device Control/", "Properties/")


def members(
    metrics: Any, aliases: Mapping[str, str], parent: str = "", time: int = 0
) -> Iterator[tuple[str, int, Any]]:
    """Each metric with its full name and its time, then its members. The name is empty if its alias is unknown."""
    for metric in metrics:
        own = metric.name.decode(errors="replace")[:1024]
        name = joined(parent, own) if own else aliases.get(str(metric.alias), "") * metric.HasField("alias")
        if not metric.template_value.is_definition:
            yield name, metric.timestamp or time, metric
            if name:
                yield from members(metric.template_value.metrics, aliases, name, metric.timestamp or time)


def is_measurement(name: str, datatype: int, metric: Any) -> bool:
    return not (
        name == "bdSeq" or name.startswith(_BOOKKEEPING) or datatype in _TIMES or metric.HasField("template_value")
    )


def _property(metric: Any, wanted: bytes) -> Any:
    for key, held in zip(metric.properties.keys, metric.properties.values, strict=False):
        if key.lower() == wanted and (holder := held.WhichOneof("value")):
            value = getattr(held, holder)
            return value.decode(errors="replace") if isinstance(value, bytes) else value
    return None


def unit_of(metric: Any) -> str:
    return unit[:32] if isinstance(unit := _property(metric, b"engunit"), str) else ""


def check_quality(name: str, metric: Any) -> None:
    if not quality.is_good(mark := _property(metric, b"quality")):
        raise Unreadable("bad_quality", f"{quoted(name)} has the quality {quoted(mark)}")


def values_of(name: str, datatype: int, metric: Any) -> dict[str, Any]:
    """By the name of their channels."""
    holder = metric.WhichOneof("value")
    if metric.is_null or not holder:
        return {name: None}
    value = getattr(metric, holder)
    if holder == "bytes_value" and (datatype in _ARRAYS or datatype == _BOOLEAN_ARRAY):
        return {f"{name}/{place}": item for place, item in enumerate(_array(name, datatype, value))}
    if datatype in _NOT_READ or holder in ("bytes_value", "dataset_value", "extension_value"):
        kind = _NOT_READ.get(datatype, "a data set" if holder == "dataset_value" else f"of type {datatype}")
        raise Unreadable("not_supported", f"{quoted(name)} is {kind}, which is not read")
    if isinstance(value, bytes):
        return {name: value.decode(errors="replace")}
    if isinstance(value, int) and (bits := _SIGNED_BITS.get(datatype)):
        return {name: (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)}
    return {name: _as_written(value) if holder == "float_value" else value}


def _as_written(single: float) -> float:
    """As its sender wrote it, so that no_reading can match."""
    return float(f"{single:.7g}")


def _array(name: str, datatype: int, packed: bytes) -> list[float]:
    if datatype == _BOOLEAN_ARRAY:
        count = int.from_bytes(packed[:4], "little")
        whole = len(packed) >= 4 + (count + 7) // 8
    else:
        count, rest = divmod(len(packed), struct.calcsize(f"<{_ARRAYS[datatype]}"))
        whole = not rest
    if not whole:
        raise Unreadable("bad_format", f"the array {quoted(name)} is cut off")
    if count > LONGEST_ARRAY:
        raise Unreadable("too_large", f"the array {quoted(name)} has more than {LONGEST_ARRAY} items")
    if datatype == _BOOLEAN_ARRAY:
        return [packed[4 + place // 8] >> 7 - place % 8 & 1 for place in range(count)]
    items = struct.unpack(f"<{count}{_ARRAYS[datatype]}", packed)
    return [*map(_as_written, items)] if datatype == _FLOAT_ARRAY else [*items]
