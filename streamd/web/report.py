"""The backtest report: one HTML file with the status page's charts, over the whole of a recording."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from streamd.config.errors import UserError
from streamd.detect.compiling.layout import Doubles
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.records import LARGEST_VALUE, Alert, Batch
from streamd.engine.showing.figures import figures_of
from streamd.engine.showing.states import states_of
from streamd.engine.showing.views import chart, snapshot

_STATIC = Path(__file__).parent / "static"
MOST_POINTS = 800  # in a chart; thinning keeps the extremes
MOST_TRACED, MOST_SHOWN = 1000, 200  # channels; the others have only the engine's own, coarser history
_COLUMNS = ("time", "low", "high", "evidence", "noise", "baseline", "expected")
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:">
<title>streamd backtest</title><link rel="icon" href="data:,"><style>{styles}</style></head>
<body><header><span class="brand">streamd backtest</span><span class="faint">Times are UTC</span></header><main></main>
<script id="data" type="application/json">{data}</script><script>{scripts}</script></body></html>
"""


class Report:
    def __init__(self, engine: Engine, path: Path) -> None:
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise UserError(f"cannot write {path}")  # better now than after a long replay
        self._engine, self._path = engine, path
        self._points = np.full((MOST_POINTS, len(_COLUMNS), 0), np.nan)
        self._used = self._filled = 0
        self._width = 1  # samples, of all channels together, in one point

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same samples in pieces. Each is traced once the engine has taken it and asks for the next."""
        for batch in batches:
            ends, start = np.flatnonzero(np.diff(batch.messages, append=-1)) + 1, 0
            while start < len(batch):
                stop = int(ends[np.searchsorted(ends, min(start + self._width - self._filled, len(batch)))])
                yield (piece := batch[start:stop])
                self._trace(piece)
                start = stop

    def _trace(self, piece: Batch) -> None:
        table = self._engine.table
        if (missing := min(len(table.channels), MOST_TRACED) - self._points.shape[2]) > 0:
            self._points = np.pad(self._points, [(0, 0), (0, 0), (0, missing)], constant_values=np.nan)
        time, low, high, evidence, noise, baseline, expected = self._points[self._used]
        channels, _, values, _ = piece[
            np.flatnonzero((piece.channels < MOST_TRACED) & (piece.values <= LARGEST_VALUE))
        ].columns
        turns, anchors = table.rows["tuning"]["wraps_at"][channels], table.rows["bearing"]["anchor"][channels]
        angles = turns > 0
        values[angles] -= turns[angles] * np.round((values - anchors)[angles] / turns[angles])
        np.fmin.at(low, channels, values)
        np.fmax.at(high, channels, values)
        heard = np.unique(channels)
        figures = figures_of(table, heard)
        time[heard], noise[heard], baseline[heard] = figures["last_time"], figures["noise"], figures["baseline"]
        expected[heard] = figures["expected"]
        evidence[heard] = np.fmax(evidence[heard], figures["evidence"])
        self._filled += len(piece)
        if self._filled >= self._width:
            self._used, self._filled, self._width = self._used + 1, 0, max(self._width, len(heard))
        if self._used == MOST_POINTS:
            self._thin()

    def _thin(self) -> None:
        earlier, later = self._points[0::2], self._points[1::2]
        merged = np.where(np.isnan(later), earlier, later)
        for column, keep in (("low", np.fmin), ("high", np.fmax), ("evidence", np.fmax)):
            place = _COLUMNS.index(column)
            merged[:, place] = keep(earlier[:, place], later[:, place])
        self._used, self._width = MOST_POINTS // 2, 2 * self._width
        self._points[: self._used], self._points[self._used :] = merged, np.nan

    def _chart(self, channel: Channel) -> dict[str, Any]:
        drawn = chart(self._engine, channel)
        if channel.index >= self._points.shape[2] or channel.rule.derive:
            return drawn
        points: Doubles = self._points[:, :, channel.index]
        points = points[~np.isnan(points[:, 0])]
        points[:, 0] = np.maximum.accumulate(points[:, 0])
        return drawn | {"series": dict(zip(_COLUMNS, points.T.tolist(), strict=True)), "recent": None}

    def write(self, alerts: Sequence[Alert], summary: Sequence[str]) -> None:
        records: dict[str, list[dict[str, Any]]] = {}
        for alert in alerts:
            records.setdefault(alert.channel, []).append(alert.record())
        channels = sorted(self._engine.table.by_name.values(), key=lambda channel: -len(records.get(channel.name, ())))
        if len(channels) > MOST_SHOWN:
            summary = [*summary, f"The charts are of the {MOST_SHOWN} channels with the most alerts."]
        taken = snapshot(self._engine, channels[:MOST_SHOWN])
        shown = [
            taken.describe(order)
            | states_of(self._engine.table, channel)
            | {"chart": self._chart(channel), "records": records.get(channel.name, [])}
            for order, channel in enumerate(taken.channels)
        ]
        data = orjson.dumps({"summary": summary, "alerts": [alert.record() for alert in alerts], "channels": shown})
        page = _PAGE.format(
            styles=_joined("vendor/uPlot.min.css", "style.css"),
            scripts=_joined("vendor/uPlot.iife.min.js", "parts.js", "charts.js", "report.js"),
            data=data.decode().replace("<", "\\u003c"),
        )
        try:
            self._path.write_text(page, encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write {self._path}: {error.strerror}") from None


def _joined(*names: str) -> str:
    return "\n".join((_STATIC / name).read_text(encoding="utf-8") for name in names)
