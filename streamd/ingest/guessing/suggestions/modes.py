"""Finds, for each channel that moves between a few levels, a flag that says at which one it is."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamd.detect.compiling.layout import Doubles
from streamd.ingest.guessing.suggestions.excerpt import Series

MOST_FLAGS, _POINTS = 32, 20_000  # of one piece of equipment, and of a channel
_FEWEST_IN_A_MODE, _FEWEST_CHANGES = 20, 2
_APART = 6.0  # standard deviations between the levels of two modes
_AGREEING = 0.95  # the share of the readings that must lie nearest to their own mode's level


class Modes(NamedTuple):
    flag: str
    levels: dict[int, float]  # by the flag's value
    agreement: float


def best_flag(series: Series, flags: Mapping[str, Series]) -> Modes | None:
    times, values = (column[:: len(series.times) // _POINTS + 1] for column in series)
    found = (_modes(name, flag, times, values) for name, flag in list(flags.items())[:MOST_FLAGS])
    return max(filter(None, found), key=lambda modes: modes.agreement, default=None)


def _modes(name: str, flag: Series, times: Doubles, values: Doubles) -> Modes | None:
    modes = flag.values[np.maximum(np.searchsorted(flag.times, times, "right") - 1, 0)]
    groups = {int(mode): values[modes == mode] for mode in np.unique(modes)}
    groups = {mode: group for mode, group in groups.items() if len(group) >= _FEWEST_IN_A_MODE}
    if len(groups) < 2 or np.count_nonzero(np.diff(modes)) < _FEWEST_CHANGES:
        return None
    levels = {mode: float(np.median(group)) for mode, group in groups.items()}
    spread = 1.5 * max(float(np.median(np.abs(group - levels[mode]))) for mode, group in groups.items())
    # Two modes may share a level, as standby and off do.
    gaps = [high - low for low, high in pairwise(sorted(levels.values())) if high - low > _APART * spread]
    if not gaps:
        return None
    agreement = min(float(np.mean(np.abs(group - levels[mode]) < min(gaps) / 2)) for mode, group in groups.items())
    return Modes(name, levels, agreement) if agreement >= _AGREEING else None
