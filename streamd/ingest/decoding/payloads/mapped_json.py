"""JSON whose input says, under `readings`, where the records are and what their fields are for."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from streamd.config.inputs import Input, Layout
from streamd.ingest.decoding import quality
from streamd.ingest.decoding.payloads import nested_json
from streamd.ingest.decoding.payloads.paths import Claims, Path, escaped, items_of, key_of, rows_of, steps_of, unclaimed
from streamd.ingest.decoding.payloads.readings import Context, Readings, joined
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.times import fraction
from streamd.ingest.decoding.vocabulary import TIME_KEYS


class _Place(NamedTuple):
    """A record, with an entry for each level from the top of the message down to it."""

    chain: tuple[Any, ...]
    keys: tuple[str, ...]
    positions: tuple[int | None, ...]  # in an array


class Mapping:
    def __init__(self, options: Input) -> None:
        skipped = {_absolute(layout, Path.of(path)) for layout in options.readings for path in layout.skip}
        self._readers = [_Reader(layout, options.time_field, skipped) for layout in options.readings]
        self._claims = Claims()
        for reader in self._readers:
            self._claims.add(reader.steps, only_containers=True)
            for path in reader.spoken_for:
                self._claims.add(_absolute(reader.layout, path))

    def decode(self, document: Any, context: Context) -> list[Readings]:
        found: list[Readings] = []
        located = False
        for reader in self._readers:
            for items in reader.locate(document, _Place((), (), ()), "", context.deepest):
                located = True
                found += reader.read(items, self._claims, context)
        if not located:
            places = ", ".join(reader.layout.at or "the top" for reader in self._readers)
            raise Unreadable("no_records", f"there is no record at {places}, where `readings` expects one")
        return found


def _absolute(layout: Layout, path: Path) -> tuple[str, ...]:
    steps = steps_of(layout.at)
    return (*steps[: len(steps) - path.up], *path.steps)


class _Reader:
    def __init__(self, layout: Layout, time_field: str | None, skipped: set[tuple[str, ...]]) -> None:
        self.layout, self.steps = layout, steps_of(layout.at)
        usual = [time_field] if time_field else TIME_KEYS
        outward = [Path.of("../" * up + key) for up in range(len(self.steps) + 1) for key in usual]
        self._times = [*map(Path.of, layout.time)] or [
            each for each in outward if _absolute(layout, each) not in skipped
        ]
        self._names, self._values, self._nanoseconds, self._units, self._qualities, skip = (
            [Path.of(path) for path in paths]
            for paths in (layout.name, layout.value, layout.nanoseconds, layout.unit, layout.quality, layout.skip)
        )
        self._timed_levels = {Path.of(path).up for path in layout.time}
        self._is_unnamed = all(path.up for path in self._names)
        roles = (self._times, self._names, self._values, self._nanoseconds, self._units, self._qualities, skip)
        self.spoken_for = [path for paths in roles for path in paths]

    def locate(self, node: Any, outer: _Place, key: str, room: int) -> Iterator[list[_Place]]:
        """The records, in runs that are the items of one array."""
        items = list(items_of(node, room)) if isinstance(node, list) else [node] * isinstance(node, dict)
        places = [
            _Place((*outer.chain, item), (*outer.keys, key), (*outer.positions, order if item is not node else None))
            for order, item in enumerate(items)
        ]
        if len(outer.chain) == len(self.steps):
            yield from filter(None, [places])
            return
        step = self.steps[len(outer.chain)]
        for place in places:
            if isinstance(holder := place.chain[-1], dict):
                for inner in holder if step == "*" else holder.keys() & {key_of(step)}:
                    yield from self.locate(holder[inner], place, inner, room)

    def read(self, items: list[_Place], claims: Claims, context: Context) -> list[Readings]:
        below = [claims]
        for key in items[0].keys[1:]:
            below = [each for claim in below for each in claim.below(key)]
        timed: list[tuple[_Place, float | None]] = []
        for place in (row for item in items for row in self._rows(item)):
            try:
                timed.append((place, self._time(place, context)))
            except Unreadable as problem:
                context.skip(problem)
        apart = self.layout.by_position or (
            len(items) > 1 and len({time for _, time in timed}) == 1 and self._is_unnamed
        )
        found: list[Readings] = []
        for place, time in timed:
            try:
                found += self._readings(place, self._path(place, apart), time, below, context)
            except Unreadable as problem:
                context.skip(problem)
        return found

    def _rows(self, place: _Place) -> list[_Place]:
        times, record = _first(self._times, place), place.chain[-1]
        if not (isinstance(times, list) and isinstance(record, dict)):
            return [place]
        return [place._replace(chain=(*place.chain[:-1], row)) for row in rows_of(record, len(times))]

    def _time(self, place: _Place, context: Context) -> float | None:
        time = nested_json.first_time((path.find(place.chain) for path in self._times), None, context)
        return time and time + fraction(_first(self._nanoseconds, place))

    def _path(self, place: _Place, apart: bool) -> str:
        parts: list[str] = []
        named = False
        for level, (key, position) in enumerate(zip(place.keys, place.positions, strict=True)):
            up = len(self.steps) - level
            names = [name for path in self._names if path.up == up and (name := _as_name(path.find(place.chain)))]
            in_series = up and (not self.layout.by_position or up in self._timed_levels)
            counted = apart and position is not None and not (names or in_series)
            parts += [key, *names, str(position) if counted else ""]
            named = named or bool(names)
        if self._names and not named and (self._values or place.positions[-1] is not None):
            raise Unreadable("bad_name", f"the record has no {' or '.join(self.layout.name)} to say whose it is")
        return joined(*parts)

    def _readings(
        self, place: _Place, path: str, time: float | None, claims: Sequence[Claims], context: Context
    ) -> list[Readings]:
        for mark_at in self._qualities:
            mark = mark_at.find(place.chain)
            if not quality.is_good(mark, "/".join(mark_at.keys), self.layout.good):
                raise quality.not_good(mark)
        for value_at in () if self._qualities else self._values[:1]:
            holder = value_at._replace(keys=value_at.keys[:-1]).find(place.chain)
            if isinstance(holder, dict) and (bad := nested_json.bad_mark(holder, path, context)):
                raise bad
        unit = unit[:32].strip() if isinstance(unit := _first(self._units, place), str) else ""
        fields = {"value": _first(self._values, place)} if self._values else unclaimed(place.chain[-1], claims)
        for mark_at in (each for each in self._qualities if "*" in each.steps[-1]):
            for field in list(fields):
                mark = Path.of(mark_at.steps[-1].replace("*", escaped(field))).find(place.chain)
                if not quality.is_good(mark, mark_at.keys[-1], self.layout.good):
                    del fields[field]
                    context.skip(quality.not_good(mark))
        if not (self._values or self._qualities):
            nested_json.drop_bad_value(fields, path, context)
        found = nested_json.fields_of(fields, path, time, context)
        return [readings._replace(unit=unit) for readings in found] if unit else found


def _first(paths: Sequence[Path], place: _Place) -> Any:
    return next((found for path in paths if (found := path.find(place.chain)) is not None), None)


def _as_name(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return f"{label:.0f}"
    return str(label).strip(" /") if isinstance(label, str | int | float) else ""
