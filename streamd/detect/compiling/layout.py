"""Declares per-channel state as annotated classes, and lays it out as NumPy records.

The classes are never instantiated. They give kernels field names that mypy can check. Fields marked `Cold` go to
the far end of the row, whichever class holds them, so that what every sample touches lies in one short block.

A record with cold fields is therefore *scattered*: other records lie between its two parts, and assigning it whole
would overwrite them. So Python gets only read-only arrays and views, and the compiler refuses such an assignment.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
Bytes = NDArray[np.uint8]
Shorts = NDArray[np.int16]
Ints = NDArray[np.int64]
Single = Annotated[float, "f4"]
Byte = Annotated[int, "i1"]
Short = Annotated[int, "i2"]
Word = Annotated[int, "i4"]

_Held = TypeVar("_Held")
# Mark only classes that a row holds once: each copy of one would be a type of its own, and be compiled anew.
Cold = Annotated[_Held, "cold"]

_SCALARS: dict[Any, str] = {float: "f8", int: "i8", bool: "?"}
_ARRAYS: dict[Any, str] = {Doubles: "f8", Floats: "f4", Bytes: "u1", Shorts: "i2", Ints: "i8"}
CACHE_LINE = 64
_SCATTERED: set[np.dtype[np.void]] = set()

Path = tuple[str, ...]
Places = dict[Path, tuple[np.dtype[Any], int]]


class Record:
    """Base of every state class. All zeros is a valid fresh state."""


State = TypeVar("State", bound=Record)


@functools.cache
def dtype_of(*records: type[Record]) -> np.dtype[np.void]:
    """Of one record with the fields of all. A field that several inherit is there once."""
    places: Places = {}
    end = 0
    for path, dtype, _ in sorted(_pieces(*records), key=lambda piece: piece[2]):
        places[path] = (dtype, end := _rounded_up(end, dtype.alignment))
        end += dtype.itemsize
    is_split = any(cold for _, _, cold in _pieces(*records))
    return _assembled(places, 0, _rounded_up(end, CACHE_LINE if is_split else 1))


def hot_lines(*records: type[Record]) -> list[int]:
    """The offsets of the cache lines that ordinary samples touch. Of a long array, that is only the start."""
    lines: set[int] = set()
    for path in (path for path, _, cold in _pieces(*records) if not cold):
        dtype, start = dtype_of(*cast(Any, records)), 0
        for name in path:
            dtype, offset = cast(Mapping[str, Any], dtype.fields)[name]
            start += offset
        lines.update(_lines_of(dtype, start))
    return sorted(lines)


def _lines_of(dtype: np.dtype[Any], start: int) -> Iterator[int]:
    if dtype.fields:
        for field, offset, *_ in dtype.fields.values():
            yield from _lines_of(field, start + offset)
    else:
        touched = dtype.itemsize if dtype.itemsize <= 2 * CACHE_LINE else 1
        yield from range(start - start % CACHE_LINE, start + touched, CACHE_LINE)


def _pieces(*records: type[Record]) -> Iterator[tuple[Path, np.dtype[Any], bool]]:
    """The parts that stay in one piece, and whether each is cold."""
    hints = {name: hint for record in records for name, hint in get_type_hints(record, include_extras=True).items()}
    for name, hint in hints.items():
        held, *marks = get_args(hint) if get_origin(hint) is Annotated else (hint,)
        cold, marks = "cold" in marks, [mark for mark in marks if mark != "cold"]
        if held in _SCALARS:
            yield (name,), np.dtype(marks[0] if marks else _SCALARS[held]), cold
        elif marks:
            yield (name,), np.dtype((_ARRAYS.get(held) or dtype_of(get_args(held)[0]), tuple(marks))), cold
        elif cold or not any(piece[2] for piece in _pieces(held)):
            yield (name,), dtype_of(held), cold
        else:
            yield from (((name, *path), dtype, cold) for path, dtype, cold in _pieces(held))


def _assembled(places: Places, start: int, size: int) -> np.dtype[np.void]:
    """A record that begins at `start`. One with cold fields reaches over its neighbours to get to them."""
    fields: dict[str, tuple[np.dtype[Any], int]] = {}
    for name in dict.fromkeys(path[0] for path in places):
        if (name,) in places:
            fields[name] = places[name,]
            continue
        inner = {path[1:]: place for path, place in places.items() if path[0] == name}
        first = min(offset for _, offset in inner.values()) // 8 * 8
        last = max(offset + dtype.itemsize for dtype, offset in inner.values())
        fields[name] = (_assembled(inner, first, last - first), first)
        _SCATTERED.add(fields[name][0])
    formats, offsets = [dtype for dtype, _ in fields.values()], [offset - start for _, offset in fields.values()]
    size = _rounded_up(size, max(dtype.alignment for dtype in formats))
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size}, align=True)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def is_scattered(dtype: np.dtype[Any]) -> bool:
    return dtype in _SCATTERED


class _View:
    __slots__ = ("_fields",)
    _fields: Any

    def __init__(self, fields: Any) -> None:
        object.__setattr__(self, "_fields", fields)

    def __getitem__(self, key: str | int) -> Any:
        value = self._fields[key]
        if value.dtype.names:
            return _View(value)
        return value if isinstance(value, np.ndarray) else value.item()

    def __getattr__(self, name: str) -> Any:
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if self._fields.dtype[name].names:
            raise TypeError(f"{name} is a record, and cannot be assigned; use clear or copy")
        self._fields[name] = value


def view(rows: NDArray[np.void], index: int, record: type[State]) -> State:
    """One row, with its fields as attributes that read and write the array itself."""
    return cast(State, _View(rows[index]))


def views(rows: NDArray[np.void], record: type[State]) -> Sequence[State]:
    return cast("Sequence[State]", _View(rows))


def read_only(rows: NDArray[np.void]) -> NDArray[np.void]:
    """The same memory, for reading one field of many rows."""
    protected = rows.view()
    protected.flags.writeable = False
    return protected


def as_records(rows: NDArray[np.void], record: type[State]) -> Sequence[State]:
    """An array as kernels see it."""
    return cast("Sequence[State]", rows)


def field_names(record: Record) -> tuple[str, ...]:
    return cast(tuple[str, ...], cast(_View, record)._fields.dtype.names)


def copy(source: Record, target: Record, names: Iterable[str]) -> None:
    """Copies some fields from one view to another."""
    _copy(cast(_View, source)._fields, cast(_View, target)._fields, names)


def _copy(source: Any, target: Any, names: Iterable[str]) -> None:
    for name in names:
        if is_scattered(dtype := target.dtype[name]):
            _copy(source[name], target[name], dtype.names)
        else:
            target[name] = source[name]


def clear(record: Record, *names: str) -> None:
    """Zeroes some fields of a view."""
    fields = cast(_View, record)._fields
    _copy(_zeros(fields.dtype), fields, names)


def clear_all_but(record: Record, *kept: str) -> None:
    clear(record, *(name for name in field_names(record) if name not in kept))


@functools.cache
def _zeros(dtype: np.dtype[np.void]) -> np.void:
    return cast(np.void, np.zeros(1, dtype)[0])
