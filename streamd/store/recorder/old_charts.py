"""The charts that states up to format 3 kept in their rows. They have only extremes, and stay in the state."""

import sqlite3
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamd.engine.recorder.rows import MICROS, POINT_COLUMNS, Rows, Selection

OLD_POINT = np.dtype(
    [*((name, "<f8") for name in ("time", "last", "low", "high", "expected")), ("evidence", "<f4"), ("noise", "<f4")]
)
_TICKS_A_SECOND, _PER_MILLE = 8, 1000
_RECENT_WIDTH = 20.0  # seconds


def from_rows(row: np.void, residual: np.void | None, date_offset: float) -> bytes:
    """A residual's row held what the references expected. `date_offset` turns the row's times into dates."""
    points = _points(row["history"])
    if residual is not None and len(known := _points(residual["history"])) and len(points):
        nearest = np.abs(points["time"][:, None] - known["time"]).argmin(1)
        near = (known["time"][nearest] <= points["last"]) & (known["last"][nearest] >= points["time"])
        points["expected"] = np.where(near, (known["low"] + known["high"])[nearest] / 2, np.nan)
    points["time"] += date_offset
    points["last"] += date_offset
    return points.tobytes()


def _points(history: Any) -> NDArray[np.void]:
    """The coarse ones, and then the recent ones that began after all of those but the last."""
    total, ring = int(history["recent_total"]), len(history["recent"])
    recent = _unpacked(history, history["recent"][np.arange(max(total - ring, 0), total) % ring], _RECENT_WIDTH)
    coarse = _unpacked(history, history["long"][: history["long_count"]], max(history["long_width"], _RECENT_WIDTH))
    if len(recent):
        coarse = coarse[coarse["time"] < recent["time"][0]]
        coarse["last"] = np.minimum(coarse["last"], recent["time"][0])
    return np.concatenate([coarse, recent])


def _unpacked(history: Any, packed: NDArray[np.void], width: float) -> NDArray[np.void]:
    points = np.full(len(packed), np.nan, OLD_POINT)
    ages = (int(history["opened"] * _TICKS_A_SECOND) - packed["ticks"].astype(np.int64)) & 0xFFFFFFFF
    points["time"] = history["opened"] - ages / _TICKS_A_SECOND
    points["low"], points["high"] = (history["origin"] + packed[side].astype(float) for side in ("low", "high"))
    ends = np.minimum(points["time"] + width, np.append(points["time"][1:], history["opened"])[: len(points)])
    points["last"] = np.where(points["low"] < points["high"], ends, points["time"])
    points["evidence"] = packed["evidence"] / _PER_MILLE
    points["noise"] = (packed["noise"].astype(np.int32) << 16).view(np.float32)
    return points


def with_old_points(connection: sqlite3.Connection | None, name: str, points: Rows, selection: Selection) -> Rows:
    """Adds them where nothing was recorded. One of several readings has a `count` of zero, and no median."""
    found = connection and connection.execute("SELECT points FROM old_charts WHERE name = ?", (name,)).fetchone()
    if not found:
        return points
    old = np.frombuffer(found[0], OLD_POINT)
    columns = {name: np.full(len(old), np.nan) for name in POINT_COLUMNS}
    columns |= {name: old[name].astype(float) for name in OLD_POINT.names or ()}
    columns |= {name: np.rint(old[name] * MICROS).astype(np.int64) for name in ("time", "last")}
    single = old["low"] == old["high"]
    columns |= dict.fromkeys(("median", "held_low", "held_high"), np.where(single, old["low"], np.nan))
    columns |= {"key": np.zeros(len(old), np.int64), "count": single.astype(np.int64)}
    recorded = points["last"].searchsorted(columns["time"]) < points["time"].searchsorted(columns["last"], "right")
    added = Rows(columns).at(selection.overlaps(columns["time"], columns["last"]) & ~recorded)
    return Rows.joined([added, points], POINT_COLUMNS).sorted_by("time")
