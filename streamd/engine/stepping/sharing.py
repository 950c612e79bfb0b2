"""Shares a large batch out between the processor's cores, a few channels at a time so that they stay in its cache."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import Ints

_NEIGHBOURS = 4  # channels that go together, and so share what depends only on the time
_SMALLEST_SHARE = 2048
_MOST_TILES = 1 << 16  # as many as a radix sort takes in one go


def cores() -> int:
    return len(os.sched_getaffinity(0))


@functools.cache
def workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "judging")


def shares(channels: NDArray[np.int32], interdependent: NDArray[np.bool_] | None) -> list[Ints]:
    """Places in the batch. Each channel is in one share and keeps its order. The `interdependent` are all in one."""
    count = min(4 * cores(), len(channels) // _SMALLEST_SHARE)
    if count < 2 or channels.min() // _NEIGHBOURS == channels.max() // _NEIGHBOURS:
        return []
    tiles = (channels // _NEIGHBOURS % _MOST_TILES).astype(np.uint16)
    if interdependent is not None:
        tiles[interdependent[channels]] = 0
    ends = np.bincount(tiles).cumsum()
    cuts = np.unique(ends[np.searchsorted(ends, np.arange(1, count) * len(channels) // count)])
    return [share for share in np.split(np.argsort(tiles, kind="stable"), cuts) if len(share)]
