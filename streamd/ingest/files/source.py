"""What a table and a file of JSON records have in common: lines that become samples."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from streamd.config.inputs import TimeUnit
from streamd.detect.compiling.layout import Doubles, Ints
from streamd.engine.records import Batch
from streamd.ingest.decoding.time_formats import DateOrder
from streamd.ingest.decoding.times import TimeReader
from streamd.ingest.decoding.values import Decimal
from streamd.ingest.files.reading import Reading


class Parsed(NamedTuple):
    """A run of lines as columns."""

    shape: Hashable  # alike wherever the columns are
    kinds: list[Hashable]  # the labels that occur
    kind_of: Ints
    times: Doubles  # NaN where it needs a closer look
    values: Doubles  # NaN where there is none, and infinite where it needs a closer look


class Source(ABC):
    empty_is_no_reading = False

    def __init__(
        self, name: str, reading: Reading, unit: TimeUnit | None, order: DateOrder | None, decimal: Decimal = None
    ) -> None:
        self.name, self.reading, self.rows = name, reading, 0
        zone = reading.options.timezone or reading.defaults.timezone
        self.times = TimeReader(zone, unit or reading.defaults.time_unit, order, decimal)

    @abstractmethod
    def __iter__(self) -> Iterator[Batch]: ...

    def is_plainly_in_order(self) -> bool:
        """Whether a quick look shows that no row is older than one before it."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """How it is read, in a sentence."""

    @abstractmethod
    def read(self, lines: Sequence[int], texts: list[str]) -> Batch:
        """Carefully. A sample's message is the number of its line."""

    @abstractmethod
    def parse(self, texts: list[str]) -> Parsed | None:
        """None if any of the lines is out of the ordinary. It may run beside the engine, so it touches no channel."""

    @abstractmethod
    def stand_alone(self, texts: list[str]) -> bool:
        """Whether these lines mean the same without those between them."""

    @abstractmethod
    def may_feed(self, column: int, channel: int) -> bool:
        """Whether a column of the latest shape can be where a channel's sample came from."""
