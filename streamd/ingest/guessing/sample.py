"""A sample of like records, held field by field."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from streamd.config.inputs import Input
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.quality import code_of
from streamd.ingest.decoding.time_formats import DateOrder
from streamd.ingest.decoding.times import TimeReader
from streamd.ingest.decoding.values import FieldRules, is_nothing, is_reading

_PLAIN = FieldRules(Input())


@dataclass(eq=False)
class Field:
    name: str
    values: Sequence[Any]  # one for each record; None where it has no such field

    @functools.cached_property
    def filled(self) -> Counter[Any]:
        return Counter(label for label in self.labels if label == label and not is_nothing(label))

    @functools.cached_property
    def labels(self) -> list[Hashable]:
        return [repr(value) if isinstance(value, dict | list) else value for value in self.values]

    def share(self, test: Any) -> float:
        """Of its filled values, the share that passes a test."""
        commonest = self.filled.most_common(200)
        return sum(count for value, count in commonest if test(value)) / max(sum(count for _, count in commonest), 1)

    @functools.cached_property
    def is_numeric(self) -> bool:
        return self.share(is_reading) > 0.5

    @functools.cached_property
    def is_text(self) -> bool:
        return bool(self.filled) and not self.is_numeric

    @functools.cached_property
    def is_whole(self) -> bool:
        return self.share(lambda value: code_of(value) is not None or str(value).isdecimal()) == 1

    @functools.cached_property
    def numbers(self) -> list[float]:
        """NaN where there is none."""
        found = [math.nan] * len(self.values)
        for place, raw in enumerate(self.values):
            with contextlib.suppress(Unreadable):
                found[place] = number if (number := _PLAIN.quantity(raw, ".")[0]) is not None else math.nan
        return found


@dataclass(frozen=True)
class Sample:
    fields: list[Field]  # without the times
    moments: Sequence[float]  # each record's time, or else the number of its message
    known: Sequence[Hashable]  # what tells records apart already, such as their topic
    live: bool = False  # so sources that it does not show may yet come
    in_array: bool = False
    is_named: bool = False  # well enough, unless records prove to need more


def rough_time(raw: object, order: DateOrder = "dmy") -> float:
    """Enough to tell which times are equal and which come first. NaN if it is none."""
    for reader in (TimeReader(order=order), TimeReader(order="mdy" if order == "dmy" else "dmy")):
        with contextlib.suppress(Unreadable):
            return reader.read(raw)
    return math.nan
