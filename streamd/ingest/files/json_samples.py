"""Reads JSON Lines, or one JSON array of records, as batches of samples."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from streamd.config.errors import UserError
from streamd.config.inputs import Input, Layout
from streamd.engine.records import Batch
from streamd.ingest.decoding.payloads import formats, senml, telegraf
from streamd.ingest.decoding.payloads.nested_json import parse_json
from streamd.ingest.decoding.payloads.readings import Context, joined
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.values import PADDING
from streamd.ingest.decoding.vocabulary import ARRIVAL_KEY, LINE_NAME_KEYS, TIME_KEYS, is_identifier
from streamd.ingest.files import fast_path
from streamd.ingest.files.reading import Reading
from streamd.ingest.files.record_fields import Fields, Mentions, fields_of
from streamd.ingest.files.source import Parsed, Source
from streamd.ingest.files.text import TextFile
from streamd.ingest.guessing.inputs import documents_in, layouts_by_topic, needed_layouts
from streamd.ingest.guessing.layouts import Inference, Message

_LARGEST_DOCUMENT = 64 << 20  # characters; an array must be read whole
_FIRST_SAMPLED, _MOST_SAMPLED, _MOST_LABELS, _RECORDS_A_LABEL = 400, 5000, 200, 4


class _Record(NamedTuple):
    prefix: str  # of its channels' names
    content: Any
    captured: bool  # it is an MQTT message, and the prefix its topic
    stamp: Any = None  # of its capture


def is_json(file: TextFile) -> bool:
    lines = [text for _, line in file.head(20) if (text := line.strip(PADDING))]
    return bool(lines) and (lines[0] == "[" or any(line.lstrip("[ ").startswith("{") for line in lines[:5]))


class JsonSamples(Source):
    def __init__(self, file: TextFile, reading: Reading) -> None:
        options, defaults = reading.options, reading.defaults
        super().__init__(file.name, reading, options.time_unit, options.date_order)
        self._file, self._place = file, file.name
        self._plain = defaults.model_copy(
            update={"format": "auto", "time_field": options.time_column or defaults.time_field}
        )
        self._contexts: dict[str | None, Context] = {}  # by topic, and None for a record that was not captured
        self._layouts = {} if defaults.readings else self._infer(self._sample())
        self._mentions = self._mentioned()
        self._fields: Fields | None = None

    def describe(self) -> str:
        found = "; ".join(str(layout) for layouts in list(self._layouts.values())[:8] for layout in layouts)
        return f"{self.name}: JSON{f', with the readings {found}' if found else ''}."

    def __iter__(self) -> Iterator[Batch]:
        if self._is_one_document():
            return map(self._read, self._blocks())
        blocks = ((range(start, start + len(lines)), lines) for start, lines in self._file.blocks())
        return fast_path.batches(self, blocks)

    def read(self, lines: Sequence[int], texts: list[str]) -> Batch:
        return self._read(_filled(zip(lines, texts, strict=True)))

    def _read(self, lines: list[tuple[int, Any]]) -> Batch:
        for number, line in lines:
            self._place = f"{self.name}:{number}"
            try:
                for record in _records(parse_json(line) if isinstance(line, str) else line):
                    self._add(record, number)
            except Unreadable as problem:
                self.reading.skipped_rows.note(self._place, problem)
        return self.reading.collector.take()

    def parse(self, texts: list[str]) -> Parsed | None:
        from streamd.ingest.files import arrow

        if self._fields and (parsed := arrow.parse_records(texts, self._fields.types, self._fields.roles, self.times)):
            return parsed
        if (fields := fields_of(texts, self._mentions)) and (
            parsed := arrow.parse_records(texts, fields.types, fields.roles, self.times)
        ):
            self._fields = fields
            return parsed
        return None

    def stand_alone(self, texts: list[str]) -> bool:
        return True

    def may_feed(self, column: int, channel: int) -> bool:
        """Records may order their fields as they like, so equal numbers prove nothing without the name."""
        return bool(self._fields and self._fields.column_of(self.reading.collector.name_of(channel)) == column)

    def _mentioned(self) -> Mentions:
        inferred = (Layout.model_validate(layout) for layouts in self._layouts.values() for layout in layouts)
        layouts = [*inferred, *(layout for each in self.reading.inputs for layout in each.readings)]

        def keys(*roles: str) -> list[str]:
            return [path.rpartition("/")[2] for each in layouts for role in roles for path in getattr(each, role)]

        labels = set(keys("name", "unit", "quality", "nanoseconds"))
        times = [*keys("time"), *filter(None, [(self._plain.time_field or "").rpartition("/")[2]])]
        # With several layouts, what one skips another may read.
        return Mentions(times, labels, set(keys("skip")) - labels if len(layouts) == 1 else ())

    def _sample(self) -> list[_Record]:
        """The first records, and a few from each new label further down, where another source may start."""
        sample: list[_Record] = []
        seen: dict[str, set[Any]] = defaultdict(set)
        wanted = _FIRST_SAMPLED
        for _, line in (each for lines in self._blocks() for each in lines):
            with contextlib.suppress(Unreadable):
                for record in _records(parse_json(line) if isinstance(line, str) else line):
                    for key, label in [("", record.prefix), *_labels(record.content)]:
                        if len(seen) <= _MOST_LABELS > len(seen[key]) and label not in seen[key]:
                            seen[key].add(label)
                            wanted = max(wanted, _RECORDS_A_LABEL)
                    sample += [record] * (wanted > 0 and len(sample) < _MOST_SAMPLED)
                    wanted -= 1
            unlabelled = all(key == "" or len(labels) >= _MOST_LABELS for key, labels in seen.items())
            if len(sample) >= _MOST_SAMPLED or (wanted <= 0 and unlabelled and not sample[0].captured):
                break
        return sample

    def _infer(self, sample: list[_Record]) -> dict[str | None, list[dict[str, Any]]]:
        named = any(record.prefix for record in sample)
        inference = Inference(
            live=False, time_field=self._plain.time_field, is_wanted=self.reading.is_wanted, is_named=named
        )
        captured: dict[str, list[Any]] = defaultdict(list)
        for prefix, content, _, _ in filter(lambda record: record.captured and not self.reading.inputs, sample):
            text = isinstance(content, str)
            captured[prefix] += (
                documents_in([content.encode(errors="replace")], self._plain)
                if text
                else [content] * _is_plain(content)
            )
        messages = [
            Message(each.prefix, each.content) for each in sample if not each.captured and _is_plain(each.content)
        ]
        return dict([(None, needed_layouts(messages, inference)), *layouts_by_topic(captured, inference).items()])

    def _context(self, record: _Record) -> Context:
        """A captured message is read as the daemon would read it."""
        topic = record.prefix if record.captured else None
        if topic not in self._contexts:
            inputs = (each for each in self.reading.inputs if topic and each.template.labels(topic) is not None)
            readings = next((each.readings for each in inputs), self._plain.readings)
            readings = readings or Input.model_validate({"readings": self._layouts.get(topic, [])}).readings
            options = self._plain.model_copy(update={"readings": readings})
            if len(self._contexts) >= _MOST_SAMPLED:
                self._contexts.clear()
            context = formats.context_for(
                options, lambda problem: self.reading.skipped_cells.note(self._place, problem)
            )
            context.times, self._contexts[topic] = self.times, context
        return self._contexts[topic]

    def _is_one_document(self) -> bool:
        first = next((text for _, line in self._file.head(20) if (text := line.strip(PADDING))), "")
        return first == "{" or (first.startswith("[") and not first.endswith("]"))

    def _blocks(self) -> Iterator[list[tuple[int, Any]]]:
        if not self._is_one_document():
            yield from (_filled(enumerate(lines, start)) for start, lines in self._file.blocks())
            return
        whole: list[str] = []
        for _, lines in self._file.blocks():
            whole.append("\n".join(lines))
            if sum(map(len, whole)) > _LARGEST_DOCUMENT:
                raise UserError(f"{self.name} is one large JSON document; save it with one record a line")
        try:
            document = parse_json("\n".join(whole))
        except Unreadable as problem:
            raise UserError(f"{self.name}: {problem.detail}") from None
        yield [(1, document)]

    def _add(self, record: _Record, number: int) -> None:
        context, time = self._context(record), None if record.stamp is None else self.times.read(record.stamp)
        context.topic = record.prefix
        if isinstance(record.content, str):
            found = formats.decode(record.content.encode(errors="replace"), context)
        else:
            found = formats.decode_document(record.content, context)
        time = next((readings.time for readings in found if readings.time is not None), None) if time is None else time
        if time is None and any(readings.fields for readings in found):
            raise Unreadable("bad_time", "the record has no time, timestamp or ts; name its field with --time-column")
        self.rows += 1
        for readings in found:
            for field, value in readings.fields.items():
                origin = self.reading.origin_of(joined(record.prefix, readings.path, field) or "value")
                single = readings._replace(fields={"": value}, path="")
                self.reading.collector.add(origin, single, readings.time or time or 0.0, number, self._place)


def _filled(lines: Iterable[tuple[int, str]]) -> list[tuple[int, Any]]:
    return [(number, text) for number, line in lines if (text := line.strip(PADDING + ","))]


def _is_plain(content: Any) -> bool:
    return isinstance(content, dict | list) and not (senml.recognises(content) or telegraf.recognises(content))


def _labels(content: Any, depth: int = 2) -> Iterator[tuple[str, Any]]:
    for key, value in content.items() if isinstance(content, dict) and depth else ():
        if isinstance(value, dict):
            yield from _labels(value, depth - 1)
        elif isinstance(value, str) or (isinstance(value, int) and is_identifier(key)):
            yield key, value


def _records(line: Any) -> Iterator[_Record]:
    for record in line if isinstance(line, list) and not senml.recognises(line) else [line]:
        if not isinstance(record, dict) or "fields" in record:
            yield _Record("", record if record is line or isinstance(record, dict) else None, False)
            continue
        lowered = {key.casefold(): key for key in record}
        for key in ("value", "payload", *LINE_NAME_KEYS):
            if key in lowered and key != lowered[key] and ("value" in lowered or "payload" in lowered):
                record[key] = record.pop(lowered[key])
        name_key = next((key for key in LINE_NAME_KEYS if isinstance(record.get(key), str)), None)
        prefix = record.pop(name_key) if name_key and (name_key in ("channel", "topic") or "value" in record) else ""
        if name_key == "topic" and "payload" in record:  # as `mosquitto_sub -F %j` writes
            yield _Record(
                prefix,
                record["payload"],
                True,
                next((record[k] for k in (*TIME_KEYS, ARRIVAL_KEY) if k in record), None),
            )
        else:
            yield _Record(prefix, record, False)
