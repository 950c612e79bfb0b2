"""Gives the channels of a recording the names that they have live."""

import csv
import functools
import itertools
from collections.abc import Sequence
from contextlib import closing

from streamd.config.errors import UserError, printable
from streamd.config.patterns import PatternIndex, fill, glob, wildcards
from streamd.ingest.files.text import TextFile

MOST_PAIRS = 100_000


class Renaming:
    """The first pair that matches a name decides.

    >>> renaming = Renaming([("Amp °C", "t/radar/amp"), ("rx_*", "t/radar/rx/*")])
    >>> [renaming(name) for name in ("Amp °C", "rx_gain", "other")]
    ['t/radar/amp', 't/radar/rx/gain', 'other']
    """

    def __init__(self, pairs: Sequence[tuple[str, str]] = ()) -> None:
        self._pairs, self._used = [(_spaced(old), new) for old, new in pairs], set[int]()
        self.sources: dict[str, str] = {}  # for each new name, the recorded one
        for old, new in pairs:
            try:
                glob(old)
            except ValueError as error:
                raise UserError(f"cannot map {printable(old)}: {error}") from None
            if not (old and new) or wildcards(old) != wildcards(new):
                raise UserError(
                    f"cannot map {printable(old)} to {printable(new)}: give both names, with as many * in each"
                )
            if {"+", "#"} & set(new.split("/")):
                raise UserError(f"cannot map to {printable(new)}: + and # belong in topics; here * stands for a name")
        self._patterns = PatternIndex(old for old, _ in self._pairs)
        self._rename = functools.lru_cache(maxsize=MOST_PAIRS)(self._new_name)

    def __call__(self, name: str) -> str:
        return self._rename(name) if self._pairs else name

    def _new_name(self, name: str) -> str:
        new = name
        for place in self._patterns.matching(_spaced(name))[:1]:
            found = glob(self._pairs[place][0]).fullmatch(_spaced(name))
            new = fill(self._pairs[place][1], found.groups() if found else ())
            self._used.add(place)
        if self.sources.setdefault(new, name) != name:
            raise UserError(
                f"{printable(self.sources[new])} and {printable(name)} would both be {printable(new)}; mend the mapping"
            )
        return new

    def unused(self) -> list[str]:
        return [old for place, (old, _) in enumerate(self._pairs) if place not in self._used]


def _spaced(name: str) -> str:
    return name.replace("\u00a0", " ").replace("\u202f", " ")


def read_pair(written: str) -> tuple[str, str]:
    old, mark, new = written.rpartition("=")
    if not mark:
        raise UserError(f"cannot map {printable(written)}: write the recorded name, = and the live one")
    return old.strip(), new.strip()


def pairs_in(path: str) -> list[tuple[str, str]]:
    """From a table of two columns: the recorded name, and the live one. A header is a pair that matches nothing."""
    with closing(TextFile(path)) as file:
        if file.is_workbook:
            raise UserError(f"{path} is a workbook; save the mapping as CSV")
        lines = [
            (number, line)
            for number, line in file.head(MOST_PAIRS + 1)
            if line.strip("\t;, \r") and not line.startswith("#")
        ]
    if not 0 < len(lines) <= MOST_PAIRS:
        raise UserError(f"{path} must hold from 1 to {MOST_PAIRS:,} pairs of names")
    delimiter = max("\t;,|=", key=lambda mark: sum(len(_cells(line, mark)) >= 2 for _, line in lines))
    rows = [(number, _cells(line, delimiter)) for number, line in lines if not line.lower().startswith("sep=")]
    rows = list(itertools.dropwhile(lambda row: len(row[1]) < 2, rows)) or rows  # titles
    for number, cells in rows:
        if len(cells) < 2:
            raise UserError(f"{path}:{number}: expected a recorded name and a live one, in two columns")
    return [(cells[0], cells[1]) for _, cells in rows]


def _cells(line: str, delimiter: str) -> list[str]:
    """Those that are not empty. Any after the second are notes."""
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True), [])
            if cell.strip()
        ]
    except csv.Error:
        return []
