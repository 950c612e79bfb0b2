"""One or more recorded files as a single stream of batches, in time order and in constant memory."""

import functools
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import UTC

import numpy as np

from streamd.config.errors import UserError
from streamd.config.inputs import Input
from streamd.config.settings import Settings
from streamd.engine.engine import Engine
from streamd.engine.merging import merged
from streamd.engine.records import Batch
from streamd.ingest.collector import Collector, Origin
from streamd.ingest.files.json_samples import JsonSamples, is_json
from streamd.ingest.files.reading import Reading
from streamd.ingest.files.renaming import Renaming
from streamd.ingest.files.source import Source
from streamd.ingest.files.table import FileOptions
from streamd.ingest.files.tables import tables_in
from streamd.ingest.files.text import TextFile
from streamd.ingest.problems import Problems
from streamd.ingest.repeated_hours import Rhythms
from streamd.ingest.values import EventRules, FieldRules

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

    def __iter__(self) -> Iterator[Batch]:
        return merged([_in_time_order(source) for source in self.sources])

    def close(self) -> None:
        self._opened.close()


def _in_time_order(source: Source) -> Iterator[Batch]:
    batches = _oldest_first(batch for batch in source if len(batch))
    return batches if source.times.zone is UTC else map(Rhythms(source.times.repeated_hours).settle, batches)


def _oldest_first(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Turns round, through a temporary file, an export that starts with its newest row."""
    if (first := next(batches, None)) is None:
        return
    by_channel = first[np.argsort(first.channels, kind="stable")]
    steps = np.diff(by_channel.times)[np.diff(by_channel.channels) == 0]
    if (steps < 0).sum() <= 2 * (steps > 0).sum():
        yield from itertools.chain([first], batches)
        return
    with tempfile.TemporaryFile() as spool:
        starts = []
        for batch in itertools.chain([first], batches):
            starts.append(spool.tell())
            for column in batch[np.argsort(-batch.messages, kind="stable")].columns:
                np.save(spool, column)
        for start in reversed(starts):
            spool.seek(start)
            yield Batch.of(*(np.load(spool) for _ in range(4)))
