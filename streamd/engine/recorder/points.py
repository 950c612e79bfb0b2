"""Sums samples up as points. Every level in a point is one that was measured."""

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import DAY, HOUR
from streamd.engine.recorder.rows import MICROS, POINT_COLUMNS, TRACED, Doubles, Ints, Rows, starts_of

# A summary is as wide as the first of these that holds enough samples. It holds no more than a chart can read again.
_SUMMARY_WIDTHS = (np.array([1, 3, 6, 12, 24]) * HOUR * MICROS).astype(np.int64)
_FEWEST_IN_SUMMARY, _MOST_IN_SUMMARY = 32, 1024
GAP, _NEIGHBOURS = 3.5, 4  # usual intervals, and the points on either side that tell what is usual


def as_points(samples: Rows) -> Rows:
    """One for each reading, by channel and time. The samples come by channel. Their traces stay as they are."""
    samples = samples.at(~np.isnan(samples["reading"]))
    keys, times = samples["key"], samples["time"]
    if ((times[1:] < times[:-1]) & (keys[1:] == keys[:-1])).any():
        samples = samples.sorted_by("key", "time")
    values, firsts = samples["reading"], samples.starts()
    lasts = np.append(firsts[1:], len(values))[: len(firsts)] - 1
    before, after = np.roll(values, 1), np.roll(values, -1)
    before[firsts], after[lasts] = values[np.minimum(firsts + 1, lasts)], values[np.maximum(lasts - 1, firsts)]
    columns = {name: samples[name] for name in ("key", "time", "trace")}
    columns |= {"last": samples["time"], "count": np.ones(len(values), np.int64)}
    columns |= dict.fromkeys(("low", "median", "high"), values)
    columns["held_low"] = np.maximum(values, np.minimum(before, after))
    columns["held_high"] = np.minimum(values, np.maximum(before, after))
    return Rows(columns, samples.channels, samples.traces)


def _gathered(points: Rows, starts: Ints) -> Rows:
    """One point from each start to the next. Of their traces it has the highest evidence and noise."""
    columns = {name: points[name][starts] for name in ("key", "time")}
    for combine, names in (
        (np.add, ["count"]),
        (np.minimum, ["low", "held_low"]),
        (np.maximum, ["last", "high", "held_high"]),
    ):
        columns |= {name: combine.reduceat(points[name], starts) for name in names}
    columns["median"], (places, traces) = _medians(points["median"], starts), points.traced()
    firsts = starts_of(owners := starts.searchsorted(places, "right") - 1)
    lasts = np.append(firsts[1:], len(owners))[: len(firsts)] - 1
    for name in TRACED:
        figures = np.fmax.reduceat(traces[name], firsts) if name in ("evidence", "noise") else traces[name][lasts]
        columns[name] = np.full(len(starts), np.nan)
        columns[name][owners[firsts]] = figures
    return Rows(columns, points.channels)


def _medians(values: Doubles, starts: Ints) -> Doubles:
    """The lower of two middle values. Runs of like length are sorted side by side, which is many times quicker."""
    counts, medians = np.diff(starts, append=len(values)), np.empty(len(starts))
    classes = np.ceil(np.log2(counts))
    for runs in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        along = np.arange(counts[runs].max())
        table = np.where(along < counts[runs, None], values.take(starts[runs, None] + along, mode="clip"), np.inf)
        medians[runs] = np.sort(table)[np.arange(len(runs)), (counts[runs] - 1) // 2]
    return medians


def mean_intervals(rows: Rows) -> tuple[Doubles, Ints]:
    """For each channel, with its number of rows. It is infinite for a channel with one row."""
    counts = np.diff(starts := rows.starts(), append=len(rows))
    spans = np.maximum.reduceat(rows["time"], starts) - np.minimum.reduceat(rows["time"], starts)
    return np.where(counts > 1, spans / np.maximum(counts - 1, 1), np.inf), counts


def summarised(samples: Rows) -> Rows:
    """What is kept for as long as the alert history."""
    if not len(points := as_points(samples)):
        return Rows.joined([], POINT_COLUMNS)
    intervals, counts = mean_intervals(points)
    widths = _SUMMARY_WIDTHS.take(_SUMMARY_WIDTHS.searchsorted(_FEWEST_IN_SUMMARY * intervals), mode="clip").repeat(
        counts
    )
    starts = starts_of(points["key"], points["time"] // widths)
    stops = np.append(starts[1:], len(points))
    full = (np.arange(starts[n], stops[n], _MOST_IN_SUMMARY) for n in np.flatnonzero(stops - starts > _MOST_IN_SUMMARY))
    return _gathered(points, np.unique(np.concatenate([starts, *full])))


def thinned(points: Rows, start: int, width: int) -> Rows:
    """At most one point of a channel in each `width` from `start`. They come by channel and time."""
    return _gathered(points, starts_of(points["key"], (points["time"] - start) // width))


def intervals_of(points: Rows) -> Doubles:
    """For the points of one channel: the usual time from one sample to the next, after each."""
    pauses, counts = points["time"][1:] - points["last"][:-1], points["count"]
    within = np.where(counts > 1, (points["last"] - points["time"]) / np.maximum(counts - 1, 1), np.nan)
    if not len(pauses):
        return np.nan_to_num(within)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(pauses, _NEIGHBOURS, "symmetric"), 2 * _NEIGHBOURS + 1)
    between = np.median(around, axis=1) if len(pauses) > 2 else min(pauses.min(), DAY * MICROS)
    usual = np.fmax(within[1:], within[:-1])
    usual = np.where(np.isnan(usual), between, usual)
    return np.append(usual, usual[-1])


def follows_a_gap(points: Rows) -> NDArray[np.bool_]:
    """For the points of one channel: whether samples are missing before each."""
    if len(points) < 2:
        return np.ones(len(points), np.bool_)
    return np.append(True, points["time"][1:] - points["last"][:-1] > GAP * intervals_of(points)[:-1])
