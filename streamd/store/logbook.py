"""Answers questions about past alerts and actions. Each has a connection of its own, so that no commit waits."""

import itertools
import math
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import orjson

from streamd.config.moments import parse_time
from streamd.config.patterns import glob
from streamd.engine.history import Filter, PastAlert, Place, Remark
from streamd.store.database import StoreError, read_only

LISTENING_NOTED_EVERY = 60.0
_Sql = tuple[str, list[Any]]


def _field(path: str) -> str:
    return f"json_extract(CAST(record AS TEXT), {path})"


def _all_of(conditions: list[_Sql]) -> _Sql:
    return " AND ".join(text for text, _ in conditions) or "1", [each for _, values in conditions for each in values]


def _of_alerts(wanted: Filter) -> list[_Sql]:
    paths = {f"$.labels.{name}": value for name, value in wanted.labels.items()}
    paths |= {f"$.{name}": value for name, value in wanted.fields.items()}
    fields: list[_Sql] = [(f"{_field('?')} = ?", [path, value]) for path, value in paths.items()]
    return [*_in_period(wanted), *_by_name(wanted), *fields]


def _of_actions(wanted: Filter) -> list[_Sql]:
    """One about a whole site is about each piece of its equipment too."""
    site, equipment = (wanted.labels.get(name) for name in ("site", "equipment"))
    places: list[_Sql] = [("site = ?", [site])] * bool(site) + [("equipment = ?", [equipment])] * bool(equipment)
    text, values = _all_of([*_by_name(wanted), *places])
    return [*_in_period(wanted), *[(f"number IN (SELECT action FROM acted WHERE {text})", values)] * bool(values)]


def _in_period(wanted: Filter) -> list[_Sql]:
    ends = (("time >= ?", wanted.start - 0.0005), ("time <= ?", wanted.end + 0.0005 * (wanted.end % 1 < 0.9995)))
    return [(text, [seconds]) for text, seconds in ends if math.isfinite(seconds)]


def _by_name(wanted: Filter) -> list[_Sql]:
    given = (("channel = ?", wanted.channel), ("matches(?, channel)", wanted.match))
    return [(text, [value]) for text, value in given if value is not None]


class Logbook:
    """Implements `History`."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def _rows(self, query: str, *arguments: Any) -> list[Any]:
        try:
            with closing(read_only(self._path)) as connection:
                connection.create_function("matches", 2, lambda pattern, name: bool(glob(pattern).fullmatch(name)))
                return connection.execute(query, arguments).fetchall()
        except sqlite3.Error as error:
            raise StoreError(f"{self._path}: {error}") from error

    def episode(self, episode: str) -> list[dict[str, Any]]:
        """Its start, and its end if it has one."""
        rows = self._rows("SELECT record FROM alerts WHERE id = ? ORDER BY number", episode)
        return [orjson.loads(record) for (record,) in rows]

    def records(
        self, wanted: Filter, limit: int, *, history: bool = True, before: int = 2**62
    ) -> list[tuple[int, dict[str, Any]]]:
        """Newest first. Without `history`, an episode appears once, as its latest record."""
        latest = "open" if wanted.fields.get("state") == "firing" else "(open OR state = 'resolved')"
        text, values = _all_of([("number < ?", [before]), ("1" if history else latest, []), *_of_alerts(wanted)])
        rows = self._rows(
            f"SELECT number, record FROM alerts WHERE {text} ORDER BY number DESC LIMIT ?", *values, limit
        )
        return [(number, orjson.loads(record)) for number, record in rows]

    def actions(self, wanted: Filter, limit: int) -> list[dict[str, Any]]:
        text, values = _all_of(_of_actions(wanted))
        rows = self._rows(f"SELECT record FROM actions WHERE {text} ORDER BY number DESC LIMIT ?", *values, limit)
        return [orjson.loads(record) for (record,) in rows]

    def actions_on(self, place: Place, limit: int) -> list[dict[str, Any]]:
        """On a channel, and on the whole of its equipment."""
        whole = "channel = '' AND site IS ?2 AND equipment IS ?3 AND coalesce(?2, ?3) IS NOT NULL"
        numbers = f"SELECT action FROM acted WHERE channel = ?1 UNION SELECT action FROM acted WHERE {whole}"
        query = f"SELECT record FROM actions WHERE number IN ({numbers}) ORDER BY number DESC LIMIT ?4"
        return [orjson.loads(record) for (record,) in self._rows(query, *place, limit)]

    def entries(self, wanted: Filter, skipped: int, limit: int) -> list[dict[str, Any]]:
        """Alert records and actions together, the latest first."""
        parts = []
        for table, (text, values) in (
            ("alerts", _all_of(_of_alerts(wanted))),
            ("actions", _all_of(_of_actions(wanted))),
        ):
            query = f"SELECT time, number, record FROM {table} WHERE {text} ORDER BY time DESC, number DESC LIMIT ?"
            parts += [
                (time or 0.0, table == "actions", *rest) for time, *rest in self._rows(query, *values, skipped + limit)
            ]
        return [orjson.loads(record) for *_, record in sorted(parts, reverse=True)[skipped : skipped + limit]]

    def past_alerts(self, start: float, end: float) -> list[PastAlert]:
        """Those that were open at some time in a period."""
        ending = "SELECT time FROM alerts WHERE id = started.id AND state = 'resolved'"
        rows = self._rows(
            f"SELECT id, channel, {_field('?3')}, {_field('?4')}, time, coalesce(({ending}), 9e999) AS ended "
            "FROM alerts AS started WHERE state = 'firing' AND time <= ?2 AND ended >= ?1",
            start, end, "$.alert", "$.onset",
        )  # fmt: skip
        return [
            PastAlert(name, channel, kind, parse_time(onset), *times) for name, channel, kind, onset, *times in rows
        ]

    def remarks(self, since: float) -> list[Remark]:
        query = (
            "SELECT number, time, acted.channel, site, equipment, record FROM actions JOIN acted ON action = number "
            f"WHERE time >= ? AND {_field('?')} IN ('note', 'acknowledge', 'replaced', 'confirm') "
            f"AND {_field('?')} != ''"
        )
        rows = self._rows(query, since, "$.action", "$.reason")
        return [Remark(number, time, Place(*place), orjson.loads(record)) for number, time, *place, record in rows]

    def downtime_spans(self) -> list[tuple[float, float]]:
        """In which streamd was stopped or had no broker, since it first listened."""
        rows = self._rows("SELECT since, until FROM listening ORDER BY since")
        spans = [(until, since) for (_, until), (since, _) in itertools.pairwise(rows)]
        return spans + [(until + 1.5 * LISTENING_NOTED_EVERY, math.inf) for _, until in rows[-1:]]
