"""One or more recorded files as a single stream of batches, in time order and in constant memory."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import UTC

from streamd.config.errors import UserError
from streamd.config.inputs import Input
from streamd.config.settings import Settings
from streamd.engine.engine import Engine
from streamd.engine.merging import merged
from streamd.engine.records import Batch
from streamd.ingest.collector import Collector, Origin
from streamd.ingest.decoding.problems import Problems
from streamd.ingest.decoding.repeated_hours import Rhythms
from streamd.ingest.decoding.values import EventRules, FieldRules
from streamd.ingest.files.json_samples import JsonSamples, is_json
from streamd.ingest.files.ordering import Shelf, in_time_order, oldest_first
from streamd.ingest.files.reading import Reading
from streamd.ingest.files.renaming import Renaming
from streamd.ingest.files.source import Source
from streamd.ingest.files.table import FileOptions
from streamd.ingest.files.tables import tables_in
from streamd.ingest.files.text import TextFile

MOST_FILES = 500  # all are open at once
_EVENTS = EventRules(Input())


class Recording:
    def __init__(self, paths: Sequence[str], options: FileOptions, settings: Settings, engine: Engine) -> None:
        if len(paths) > MOST_FILES:
            raise UserError(f"at most {MOST_FILES} files can be replayed at once; join some first")
        self.skipped_rows, self.skipped_cells = Problems("row"), Problems("cell")
        self.renaming = Renaming(options.renamed)
        self.collector = Collector(engine, settings.capacity, self.skipped_cells, rename=self.renaming)
        self._engine = engine
        self._inputs = [
            (each, FieldRules(each.model_copy(update={"no_reading": [*each.no_reading, *options.no_reading]})))
            for each in (*settings.inputs, Input())
        ]
        origin_of = functools.lru_cache(maxsize=settings.capacity.channels)(self._origin)
        named = {rule.match.rpartition("/")[2] for rule in settings.channels}
        stand_ins = {number for _, rules in self._inputs for number in rules.no_readings}
        shared = (self.collector, self.skipped_rows, self.skipped_cells)
        reading = Reading(options, settings.inputs, origin_of, named.__contains__, *shared, stand_ins, len(paths))
        self.remarks: list[str] = []
        self.sources: list[Source] = []
        with ExitStack() as opened:
            encoding = options.encoding or reading.defaults.encoding
            self.files = [opened.enter_context(closing(TextFile(path, encoding))) for path in paths]
            for file in self.files:
                if not file.is_workbook and is_json(file):
                    self.sources.append(JsonSamples(file, reading))
                else:
                    self.sources += tables_in(file, reading, opened, self.remarks)
            self._shelf = opened.enter_context(closing(Shelf()))
            self._opened = opened.pop_all()

    def _origin(self, name: str) -> Origin:
        """A channel is read under the input that would have carried it, so that labels and settings agree."""
        live_name = self.renaming(name)
        labelled = ((each.template.labels(live_name, with_fields=True), rules) for each, rules in self._inputs)
        labels, rules = next((labels, rules) for labels, rules in labelled if labels is not None)
        return Origin(name, _EVENTS if self._engine.table.rule_for(live_name).counts_events else rules, labels, {})

    @property
    def rows(self) -> int:
        return sum(source.rows for source in self.sources)

    @property
    def share_done(self) -> float:
        """Rows that are read ahead to be sorted have most of their work still to come."""
        read = sum(file.position for file in self.files) / max(sum(file.size for file in self.files), 1)
        return read * (1 - 0.8 * (self._shelf.taken - self._shelf.handed_on) / max(self._shelf.taken, 1))

    def __iter__(self) -> Iterator[Batch]:
        return merged([_in_time_order(source, self._shelf) for source in self.sources])

    def close(self) -> None:
        self._opened.close()


def _in_time_order(source: Source, shelf: Shelf) -> Iterator[Batch]:
    batches = oldest_first((batch for batch in source if len(batch)), shelf)
    if source.times.zone is not UTC:
        batches = map(Rhythms(source.times.repeated_hours).settle, batches)
    return batches if source.is_plainly_in_order() else in_time_order(batches, shelf)
