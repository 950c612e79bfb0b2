"""Finds, for each channel, another that explains most of it."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamd.detect.compiling.layout import Doubles
from streamd.ingest.decoding.vocabulary import words_of
from streamd.ingest.guessing.suggestions.excerpt import Series

MOST_COMPARED = 400  # channels of one piece of equipment
_MOST, _MOST_OF_SWINGS = 0.75, 0.5  # shares of the variance
_POINTS, _FEWEST_POINTS, _STRETCHES = 4096, 300, 32
_LAGS = (1, 3, 10, 30)  # in points
_FEWEST_LEVELS = 6
# What such a name measures comes from outside, and so is a cause and not an effect.
_CAUSES = (
    {"ambient", "outside", "outdoor", "env", "air", "weather", "load"},
    {"room", "shelter", "hut", "inlet", "intake"},
    {"cabinet", "chassis", "rack", "enclosure"},
)
_TWIN_MARKS = re.compile(r"\d+|[abclru]|left|right|upper|lower|main|standby|backup|hires|raw|avg|mean|min|max")


class Explainer(NamedTuple):
    name: str
    share: float
    is_twin: bool


def _on_one_grid(series: Sequence[Series]) -> Doubles:
    """A row for each channel, without its wild readings, and NaN where it was silent."""
    start, end = (float(np.median([each.times[place] for each in series])) for place in (0, -1))
    grid = np.linspace(start, end, min(_POINTS, int(np.median([len(each.times) for each in series]))))
    rows = np.empty((len(series), len(grid)))
    for row, (times, values) in zip(rows, series, strict=True):
        low, high = np.percentile(values, [1, 99])
        tame = np.abs(values - (low + high) / 2) <= high - low
        times, values = times[tame], values[tame]
        latest = np.clip(np.searchsorted(times, grid, "right") - 1, 0, None)
        row[:] = np.where(np.abs(grid - times[latest]) <= 5 * np.median(np.diff(times)), values[latest], np.nan)
    return rows


def _lagged(rows: Doubles, lag: int) -> Doubles:
    lagged = rows.copy()
    for point in range(1, rows.shape[1] * (lag > 1)):
        earlier = lagged[:, point - 1]
        lagged[:, point] = np.where(np.isnan(earlier), rows[:, point], earlier + (rows[:, point] - earlier) / lag)
    return lagged


def _swings(rows: Doubles) -> Doubles:
    """About the means of short stretches. Two channels that merely drift together share none of these."""
    parts = np.array_split(rows, min(_STRETCHES, rows.shape[1] // 100), axis=1)
    return np.hstack([part - (np.nansum(part, 1) / np.maximum(np.isfinite(part).sum(1), 1))[:, None] for part in parts])


def _shares(explained: Doubles, by: Doubles) -> Doubles:
    """The squared correlation of each of the first with each of the second, where both have readings."""
    known, also = np.isfinite(explained).astype(float), np.isfinite(by).astype(float)
    first, second = (np.nan_to_num(rows - np.nanmean(rows, axis=1, keepdims=True)) for rows in (explained, by))
    count = np.maximum(known @ also.T, 1)
    sums, others = first @ also.T, known @ second.T
    spreads = ((first**2) @ also.T - sums**2 / count) * (known @ (second**2).T - others**2 / count)
    shares = (first @ second.T - sums * others / count) ** 2 / np.maximum(spreads, 1e-300)
    return np.where((count >= _FEWEST_POINTS) & (count > known.sum(1, keepdims=True) / 2), np.minimum(shares, 1.0), 0.0)


def are_twins(first: str, second: str, share: float) -> bool:
    """Two sensors of one thing, by their names or because nothing tells them apart.

    >>> [are_twins(*names, 0.9) for names in [("temp1_C", "temp2_C"), ("Fan_L", "Fan_U"), ("amp_c", "air_c")]]
    [True, True, False]
    """
    cores = [
        [re.sub(r"\d+$", "", word) for word in words_of(name) if not _TWIN_MARKS.fullmatch(word)]
        for name in (first, second)
    ]
    return share > 0.995 or cores[0] == cores[1]


def _rank_as_cause(name: str) -> int:
    return next((rank for rank, words in enumerate(_CAUSES) if words & set(words_of(name))), len(_CAUSES))


def explainers(series: Mapping[str, Series]) -> dict[str, Explainer]:
    """Of one piece of equipment. A channel that explains others is not explained itself, so there is no cycle."""
    names = [
        name
        for name, (_, values) in series.items()
        if len(values) >= _FEWEST_POINTS and len(np.unique(values)) >= _FEWEST_LEVELS
    ]
    names = [name for name in names if np.ptp(np.percentile(series[name].values, [1, 99])) > 0][:MOST_COMPARED]
    if len(names) < 2:
        return {}
    rows = _on_one_grid([series[name] for name in names])
    heard = np.flatnonzero(np.isfinite(rows).any(1))
    names, rows, shares = [names[place] for place in heard], rows[heard], np.zeros((len(heard), len(heard)))
    for lagged in (_lagged(rows, lag) for lag in _LAGS):
        shares = np.maximum(
            shares, _shares(rows, lagged) * (_shares(_swings(rows), _swings(lagged)) >= _MOST_OF_SWINGS)
        )
    np.fill_diagonal(shares, 0.0)
    shares[shares < _MOST] = 0.0
    found: dict[str, Explainer] = {}
    sources: set[str] = set()
    # A cause leads its effect, so it explains the other better than the other explains it.
    leads = (shares - shares.T).sum(0) + 0.1 * shares.sum(0)
    for source in sorted(range(len(names)), key=lambda place: (_rank_as_cause(names[place]), -leads[place])):
        for place in np.flatnonzero(shares[:, source]).tolist() if names[source] not in found else ():
            if names[place] not in found and names[place] not in sources:
                share = float(shares[place, source])
                found[names[place]] = Explainer(names[source], share, are_twins(names[place], names[source], share))
                sources.add(names[source])
    return found
