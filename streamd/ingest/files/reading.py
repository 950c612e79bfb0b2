"""What the readers of one recording's files share."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from streamd.config.inputs import Input
from streamd.ingest.collector import Collector, Origin
from streamd.ingest.decoding.problems import Problems
from streamd.ingest.files.table import FileOptions


@dataclass(frozen=True)
class Reading:
    options: FileOptions
    inputs: Sequence[Input]  # of the settings
    origin_of: Callable[[str], Origin]
    is_wanted: Callable[[str], bool]  # whether a rule names a column or a field
    collector: Collector
    skipped_rows: Problems
    skipped_cells: Problems
    no_readings: Collection[float]  # that any input has
    files: int

    @property
    def defaults(self) -> Input:
        return self.inputs[0] if len(self.inputs) == 1 else Input()
