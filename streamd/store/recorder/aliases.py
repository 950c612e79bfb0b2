"""Reads samples that were recorded under an earlier name as those of the channel's present name."""

import functools
import itertools
import sqlite3
from typing import NamedTuple

import numpy as np
import orjson

from streamd.engine.recorder.rows import Described, Ints, Rows, Selection, describe_anew, key_for, micros


class _Rename(NamedTuple):
    """One action, by its earlier keys."""

    earlier: Ints
    keys: Ints
    until: Ints
    names: dict[int, str]  # by key


class Aliases:
    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        self._renames: list[_Rename] = []
        if connection and connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'renames'").fetchone():
            query = "SELECT json_group_array(json_array(action, earlier, name, until)) FROM renames"
            self._renames = _parsed(connection.execute(query).fetchone()[0])

    def __bool__(self) -> bool:
        return bool(self._renames)

    def with_earlier(self, keys: Ints) -> Ints:
        """With every key under which their samples may lie."""
        for each in reversed(self._renames):
            keys = np.union1d(keys, each.earlier[np.isin(each.keys, keys)])
        return keys

    def widened(self, selection: Selection) -> Selection:
        return selection if selection.keys is None else selection._replace(keys=self.with_earlier(selection.keys))

    def applied(self, rows: Rows, selection: Selection) -> Rows:
        """The rows must have times."""
        keys, channels = rows["key"], dict(rows.channels)
        for each in self._renames:
            places = np.minimum(each.earlier.searchsorted(keys), len(each.earlier) - 1)
            if not (moved := (each.earlier[places] == keys) & (rows["time"] <= each.until[places])).any():
                continue
            keys = np.where(moved, each.keys[places], keys)
            pairs = ((int(each.earlier[place]), int(each.keys[place])) for place in np.unique(places[moved]))
            earlier = {key: Described(each.names[key], channels[old].description) for old, key in pairs if channels}
            describe_anew(earlier, channels)
            channels = earlier
        if keys is not rows["key"]:
            rows = Rows({**rows.columns, "key": keys}, channels, rows.traces).sorted_by("key", "time")
        rows = rows.at(selection.has_keys(rows["key"]))
        return rows.described() if rows.channels else rows


@functools.lru_cache(maxsize=1)
def _parsed(written: str) -> list[_Rename]:
    renames = []
    for _, group in itertools.groupby(orjson.loads(written), lambda row: row[0]):
        rows = sorted((key_for(old), key_for(name), micros(until + 0.001), name) for _, old, name, until in group)
        earlier, keys, until = np.array([row[:3] for row in rows], np.int64).T
        renames.append(_Rename(earlier, keys, until, {row[1]: row[3] for row in rows}))
    return renames
