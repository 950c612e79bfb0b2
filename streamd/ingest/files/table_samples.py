"""Reads a wide or long table as batches of samples, a whole column at a time where it can."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import Doubles, Ints
from streamd.engine.records import LARGEST_VALUE, Batch
from streamd.engine.registry import IGNORED
from streamd.ingest.decoding import quality
from streamd.ingest.decoding.payloads.readings import joined
from streamd.ingest.decoding.problems import Unreadable, quoted
from streamd.ingest.decoding.time_formats import joined_time
from streamd.ingest.decoding.times import fraction
from streamd.ingest.decoding.values import PADDING
from streamd.ingest.files import fast_path
from streamd.ingest.files.columns import Columns
from streamd.ingest.files.reading import Reading
from streamd.ingest.files.source import Parsed, Source
from streamd.ingest.files.stated_zone import stated_zone
from streamd.ingest.files.table import Rows, Table

_ODD_SPACES = str.maketrans(dict.fromkeys("\u00a0\u2007\u2009\u202f", " ") | dict.fromkeys("\u200b\u2060\u00ad"))
_SORTS_AS_TEXT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?:Z|\+00:00)?|1\d{9}(?:\.\d+|\d*)")


class TableSamples(Source):
    empty_is_no_reading = True

    def __init__(self, table: Table, columns: Columns, reading: Reading, preamble: Sequence[str] = ()) -> None:
        super().__init__(table.file.name, reading, columns.time_unit, table.date_order(columns.time[:1]), table.decimal)
        self._table, self._columns = table, columns
        self.remark = self._heed_stated_zone(preamble)
        self.title = ""  # starts its channels' names, where another table would give the same
        self._is_good = functools.lru_cache(1024)(
            lambda column, mark: quality.is_good(mark.strip(PADDING), table.headers[column], columns.good[column])
        )
        self._marks = sorted({mark for marks in columns.qualities.values() for mark in marks})

    def _heed_stated_zone(self, preamble: Sequence[str]) -> str:
        """Only --timezone outranks the file's own word. Returns what the user should know."""
        table, time, flag = self._table, self._columns.time, self.reading.options.timezone
        stated = stated_zone([f"{table.headers[column]} {table.units.get(column, '')}" for column in time], preamble)
        first = joined_time([row[column] for column in time]) if (row := next(iter(table.sample), None)) else ""
        if not stated or stated.zone is self.times.zone or not self.times.goes_by_zone(first):
            return ""
        said = f"{self.name} says {quoted(stated.words)}"
        if flag or not stated.zone:
            advice = "" if flag or self.times.zone is not UTC else "; if that is wrong, give --timezone"
            return f"{said}. Its times are read as {self.times.zone}{advice}."
        self.times.zone = stated.zone
        return f"{said}, so its times are read as {stated.zone}. --timezone overrides that."

    def is_plainly_in_order(self) -> bool:
        """Where each line begins with a time whose text sorts as it does."""
        table, latest = self._table, ""
        first = table.sample[0][0] if table.sample and [*self._columns.time] == [0] else ""
        if not _SORTS_AS_TEXT.fullmatch(first):
            return False
        for _, texts in table.blocks():
            starts = [latest, *(text[: len(first)] for text in texts if text)]
            if starts != sorted(starts) or not starts[-1][:1].isdigit():
                return False
            latest = starts[-1]
        return True

    @property
    def headers(self) -> set[str]:
        return {self._table.headers[column] for column in self._columns.values}

    @property
    def is_long(self) -> bool:
        return bool(self._columns.names)

    def describe(self) -> str:
        columns = self._columns
        roles = {"time": columns.time, "names": columns.names, "values": columns.values, "quality": self._marks}
        roles["unit"] = [] if columns.unit is None else [columns.unit]
        parts = [
            f"{role} from {', '.join(quoted(self._table.headers[c]) for c in chosen[:8])}{', ...' * (len(chosen) > 8)}"
            for role, chosen in roles.items()
            if chosen
        ]
        return f"{self.name}: {'; '.join(parts)}."

    def __iter__(self) -> Iterator[Batch]:
        return fast_path.batches(self, self._table.blocks())

    def parse(self, texts: list[str]) -> Parsed | None:
        from streamd.ingest.files import arrow

        table, columns = self._table, self._columns
        labels = [*columns.names, *self._marks, *([] if columns.unit is None else [columns.unit])]
        if (
            columns.nanoseconds is not None
            or len(columns.time) > 2
            or not {*columns.values}.isdisjoint([*labels, *columns.time])
        ):
            return None
        roles = {"time": columns.time, "labels": labels, "values": columns.values}
        parsed = arrow.parse_table(texts, table.delimiter, table.decimal or ".", len(table.headers), roles, self.times)
        if parsed and (self._marks or any(each.keep or each.drop for each in self.reading.inputs)):
            parsed.values[np.isnan(parsed.values)] = np.inf  # an empty cell may then count for something else
        return parsed

    def stand_alone(self, texts: list[str]) -> bool:
        return not any(text.count('"') % 2 for text in texts)

    def may_feed(self, column: int, channel: int) -> bool:
        return True  # the samples of a row come in the order of its columns

    def read(self, lines: Sequence[int], texts: list[str]) -> Batch:
        if not (rows := self._table.split(lines, texts)).cells:
            return Batch.of([], [], [])
        cells = list(zip(*rows.cells, strict=True))
        times = self._read_times([cells[column] for column in self._columns.time], rows)
        if self._columns.nanoseconds is not None:
            times = times + [fraction(cell.strip(PADDING)) for cell in cells[self._columns.nanoseconds]]
        timed = ~np.isnan(times)
        self.rows += int(timed.sum())
        values = np.full((len(times), len(self._columns.values)), np.nan)
        channels = np.zeros(values.shape, np.int64)
        for prefix, places in self._groups(cells, timed).items():
            for order, column in enumerate(self._columns.values):
                name = joined(self.title, prefix, "" if self._columns.bare and prefix else self._table.headers[column])
                if self.reading.origin_of(name).rules.wants(name) and len(
                    good := self._good(name, column, places, rows)
                ):
                    channels[good, order], values[good, order] = self._read_column(name, column, cells, good, rows)
        row, column_order = np.nonzero(~np.isnan(values))
        return Batch.of(channels[row, column_order], times[row], values[row, column_order], np.asarray(rows.lines)[row])

    def _groups(self, cells: list[tuple[str, ...]], timed: NDArray[np.bool_]) -> dict[str, Ints]:
        """The rows of each channel-name prefix."""
        places = np.flatnonzero(timed)
        if not self._columns.names:
            return {"": places} if len(places) else {}
        keys = list(zip(*(cells[column] for column in self._columns.names), strict=True))
        by_key: dict[tuple[str, ...], list[int]] = {}
        for place in places.tolist():
            by_key.setdefault(keys[place], []).append(place)
        groups: dict[str, list[int]] = {}
        for key, members in by_key.items():
            groups.setdefault(joined(*(part.translate(_ODD_SPACES).strip(PADDING) for part in key)), []).extend(members)
        return {prefix: np.sort(members) for prefix, members in groups.items()}

    def _good(self, name: str, column: int, places: Ints, rows: Rows) -> Ints:
        """Those of the rows that no column marks as bad."""
        for mark_column in self._columns.qualities[column]:
            good = np.array([self._is_good(mark_column, rows.cells[place][mark_column]) for place in places], np.bool_)
            for place in places[~good].tolist():
                self.reading.skipped_cells.note(
                    f"{self._place(rows, place)} {name}", quality.not_good(rows.cells[place][mark_column])
                )
            places = places[good]
        return places

    def _read_column(
        self, name: str, column: int, cells: list[tuple[str, ...]], places: Ints, rows: Rows
    ) -> tuple[Ints, Doubles]:
        origin, unit_column, collector = self.reading.origin_of(name), self._columns.unit, self.reading.collector
        texts = cells[column] if len(places) == len(rows.cells) else [cells[column][p] for p in places.tolist()]
        numbers = self._plain_numbers(texts)
        units = np.full(len(texts), self._table.units.get(column, ""), object)
        if unit_column is not None:
            units[:] = [cells[unit_column][place].strip(PADDING)[:32] for place in places.tolist()]
        doubtful = ~(np.abs(numbers) <= LARGEST_VALUE)
        if origin.rules.no_readings:
            doubtful |= np.isin(numbers, list(origin.rules.no_readings))
        unread: dict[int, Unreadable | None] = {}  # the cells that may be words
        read_cell = functools.cache(lambda text: origin.rules.read(text, self._table.decimal))
        for order in np.flatnonzero(doubtful).tolist():
            numbers[order] = np.nan
            try:
                read = read_cell(texts[order])
            except Unreadable as problem:
                self.reading.skipped_cells.note(f"{self._place(rows, places[order])} {name}", problem)
                continue
            if isinstance(read, Unreadable):
                unread[order] = read
            elif read[0] is not None:
                numbers[order], units[order] = read[0], read[1] or units[order]
            elif texts[order].strip(PADDING) and collector.status_words.means_none(name, texts[order]):
                unread[order] = None
            else:
                collector.no_readings += 1
        channels, usable = np.full(len(texts), IGNORED), ~np.isnan(numbers)
        for unit in dict.fromkeys(units[usable].tolist()):
            chosen = np.flatnonzero(usable & (units == unit))
            own_name, factor = collector.in_own_unit(name, unit) if unit else (name, 1.0)
            numbers[chosen] *= factor * origin.rules.scale(name)
            try:
                channels[chosen] = collector.channel(own_name, origin, None, unit)
            except Unreadable as problem:
                for order in chosen.tolist():
                    self.reading.skipped_cells.note(self._place(rows, places[order]), problem)
        numbers[(channels == IGNORED) | (np.abs(numbers) > LARGEST_VALUE)] = np.nan
        for text, order in {
            texts[each]: each for each in np.flatnonzero(doubtful & ~np.isnan(numbers)).tolist()
        }.items():
            if origin.rules.maps(text):
                collector.spell(channels[order], text, float(numbers[order]))
        if unread and (words := self._read_words(name, texts, unread, lambda order: self._place(rows, places[order]))):
            channels[list(unread)], numbers[list(unread)] = words
        return channels, numbers

    def _read_words(
        self, name: str, texts: Sequence[str], unread: dict[int, Unreadable | None], place_of: Callable[[int], str]
    ) -> tuple[int, list[float]] | None:
        """The channel and the codes of the cells that are no numbers; or None, and they are skipped."""
        try:
            words = self.reading.collector.words(name, self.reading.origin_of(name), [texts[order] for order in unread])
        except Unreadable as problem:
            words, unread = None, dict.fromkeys(unread, problem)
        for order, why in () if words else unread.items():
            if why:
                self.reading.skipped_cells.note(f"{place_of(order)} {name}", why)
            else:
                self.reading.collector.no_readings += 1
        return words if words and words[0] != IGNORED else None

    def _plain_numbers(self, texts: Sequence[str]) -> Doubles:
        """The cells that are plainly numbers; NaN for those that need a closer look."""
        together = "\n".join(texts)
        commas = self._table.decimal == ","
        if "_" not in together and not (commas and "." in together):
            plain = together.replace(",", ".").split("\n") if commas else texts
            try:
                return np.array([float(text) if text else np.nan for text in plain], np.float64).reshape(len(texts))
            except ValueError:
                pass
        return np.full(len(texts), np.nan)

    def _place(self, rows: Rows, place: int) -> str:
        return f"{self.name}:{rows.lines[place]}"

    def _read_times(self, parts: list[tuple[str, ...]], rows: Rows) -> Doubles:
        texts = parts[0] if len(parts) == 1 else list(map(joined_time, zip(*parts, strict=True)))
        if (times := self.times.read_numbers(self._plain_numbers(texts))) is not None:
            return times
        times = np.full(len(texts), np.nan)
        for place, text in enumerate(texts):
            try:
                times[place] = self.times.read(text)
            except Unreadable as problem:
                if "".join(rows.cells[place]).strip(PADDING):
                    self.reading.skipped_rows.note(self._place(rows, place), problem)
        return times
