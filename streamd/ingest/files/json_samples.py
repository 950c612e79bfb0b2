"""Reads JSON Lines, or one JSON array of records, as batches of samples."""

from collections.abc import Callable, Iterator
from typing import Any

from streamd.config.errors import UserError
from streamd.config.inputs import Input
from streamd.engine.records import Batch
from streamd.ingest.collector import Collector, Origin
from streamd.ingest.decoders import formats, senml
from streamd.ingest.decoders.nested_json import TIME_KEYS, parse_json
from streamd.ingest.decoders.readings import Context, Readings, joined
from streamd.ingest.files.table import FileOptions
from streamd.ingest.files.text import TextFile
from streamd.ingest.problems import Problems, Unreadable
from streamd.ingest.times import TimeReader
from streamd.ingest.values import PADDING

_LARGEST_DOCUMENT = 64 << 20  # characters; an array must be read whole
_NAME_KEYS = ("channel", "topic", "name", "metric", "series")


def is_json(file: TextFile) -> bool:
    lines = [text for line in file.head(20) if (text := line.strip(PADDING))]
    return bool(lines) and (lines[0] == "[" or any(line.lstrip("[ ").startswith("{") for line in lines[:5]))


class JsonSamples:
    def __init__(
        self,
        file: TextFile,
        options: FileOptions,
        defaults: Input,
        origin_of: Callable[[str], Origin],
        collector: Collector,
        skipped_rows: Problems,
        skipped_cells: Problems,
    ) -> None:
        self._file, self._origin_of, self._collector, self._skipped_rows = (file, origin_of, collector, skipped_rows)
        self._place = file.name
        reading = defaults.model_copy(
            update={"format": "auto", "time_field": options.time_column or defaults.time_field}
        )
        self._context = Context(reading, lambda problem: skipped_cells.note(self._place, problem))
        zone, unit = options.timezone or defaults.timezone, options.time_unit or defaults.time_unit
        self._context.times = TimeReader(zone, unit, options.date_order)
        self.rows = 0

    def __iter__(self) -> Iterator[Batch]:
        for records in self._blocks():
            for number, record in records:
                self._place = f"{self._file.name}:{number}"
                try:
                    self._add(parse_json(record) if isinstance(record, str) else record, number)
                except Unreadable as problem:
                    self._skipped_rows.note(self._place, problem)
            yield self._collector.take()

    def _blocks(self) -> Iterator[list[tuple[int, Any]]]:
        first = next((text for line in self._file.head(20) if (text := line.strip(PADDING))), "")
        if not (first.startswith("[") and not first.endswith("]")) and first != "{":
            for start, lines in self._file.blocks():
                yield [(start + n, text) for n, line in enumerate(lines) if (text := line.strip(PADDING + ","))]
            return
        whole: list[str] = []
        for _, lines in self._file.blocks():
            whole.append("\n".join(lines))
            if sum(map(len, whole)) > _LARGEST_DOCUMENT:
                raise UserError(f"{self._file.name} is one large JSON document; save it with one record a line")
        try:
            document = parse_json("\n".join(whole))
        except Unreadable as problem:
            raise UserError(f"{self._file.name}: {problem.detail}") from None
        yield [(1, document)]

    def _add(self, record: Any, number: int) -> None:
        if isinstance(record, list) and not senml.recognises(record):
            for item in record:
                self._add(item if isinstance(item, dict) else None, number)
            return
        prefix, time = "", None
        if isinstance(record, dict) and "fields" not in record:
            lowered = {key.casefold(): key for key in record}
            for key in ("value", "payload", *_NAME_KEYS):
                if key in lowered and key != lowered[key] and ("value" in lowered or "payload" in lowered):
                    record[key] = record.pop(lowered[key])
            name_key = next((key for key in _NAME_KEYS if isinstance(record.get(key), str)), None)
            if name_key and (name_key in ("channel", "topic") or "value" in record):
                prefix = record.pop(name_key)
            if name_key == "topic" and "payload" in record:  # as `mosquitto_sub -F %j` writes
                stamp = next((record[key] for key in (*TIME_KEYS, "tst") if key in record), None)
                time = None if stamp is None else self._context.times.read(stamp)
                record = record["payload"]
        text = isinstance(record, str)
        found = (
            formats.decode(record.encode(errors="replace"), self._context)
            if text
            else formats.decode_document(record, self._context)
        )
        if any(readings.fields and readings.time is None for readings in found) and time is None:
            raise Unreadable("bad_time", "the record has no time, timestamp or ts; name its field with --time-column")
        self.rows += 1
        for readings in found:
            for field, value in readings.fields.items():
                origin = self._origin_of(joined(prefix, readings.path, field) or "value")
                single = Readings({"": value}, None, "", readings.labels, readings.traits)
                self._collector.add(origin, single, readings.time or time or 0.0, number, self._place)
