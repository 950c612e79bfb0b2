"""Periods that are to be left out of a recording, for all channels or for some."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamd.config.errors import UserError, printable
from streamd.config.moments import parse_time
from streamd.config.patterns import glob
from streamd.engine.channels.table import ChannelTable
from streamd.engine.records import Batch

_FORM = re.compile(r"(?:(.+)=)?([^=]*?)\s*(?:\.\.|/)\s*([^=/]*)")


class Period(NamedTuple):
    written: str
    channels: re.Pattern[str]
    start: float
    end: float


def read_period(written: str, zone: str | None) -> Period:
    """An end that is a date takes in the whole of that day. Either end may be left open.

    >>> period = read_period("tx_*=1970-01-01T06:00..1970-01-02", None)
    >>> period.start / 3600, round(period.end / 3600, 6), bool(period.channels.fullmatch("t/radar/tx_w"))
    (6.0, 48.0, True)
    """

    def seconds(text: str, *, is_end: bool) -> float:
        if not text.strip():
            return np.inf if is_end else -np.inf
        return parse_time(text, zone, is_end=is_end)

    try:
        if not (found := _FORM.fullmatch(written)) or not (found[2] or found[3]):
            raise ValueError("write FROM..TO or CHANNELS=FROM..TO, with times such as 2026-03-01T10:00")
        period = Period(
            written,
            glob(f"**/{found[1]}" if found[1] else "**"),
            seconds(found[2], is_end=False),
            seconds(found[3], is_end=True),
        )
        if period.start >= period.end:
            raise ValueError("it ends before it begins")
    except (ValueError, OverflowError) as error:
        raise UserError(f"cannot leave out {printable(written)}: {printable(str(error))}") from None
    return period


class Sieve:
    def __init__(self, periods: Sequence[Period], table: ChannelTable, sources: Mapping[str, str]) -> None:
        """A pattern may match a channel's live name, or its recorded one among the `sources`."""
        self._periods, self._table, self._sources = periods, table, sources
        self._covered: list[list[bool]] = [[] for _ in periods]  # by channel
        self.counts = dict.fromkeys((period.written for period in periods), 0)

    def check_patterns(self) -> None:
        """One that matched nothing would have left a fault in."""
        for period, covered in zip(self._periods, self._covered, strict=True):
            if covered and not any(covered):
                raise UserError(f"cannot leave out {printable(period.written)}: it matches no channel")

    def __call__(self, batch: Batch) -> Batch:
        for period, covered in zip(self._periods, self._covered, strict=True):
            covered += [
                bool(each and any(map(period.channels.fullmatch, (each.name, self._sources.get(each.name, each.name)))))
                for each in self._table.channels[len(covered) :]
            ]
            inside = (period.start <= batch.times) & (batch.times < period.end)
            if inside.any():
                inside &= np.array(covered)[batch.channels]
                self.counts[period.written] += int(inside.sum())
                batch = batch[np.flatnonzero(~inside)]
        return batch
