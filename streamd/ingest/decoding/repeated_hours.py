"""Tells apart the two passes of the hour that repeats when summer time ends, for each channel by its own rhythm."""

import dataclasses
import itertools
from collections.abc import Callable
from datetime import datetime

import numpy as np

from streamd.detect.compiling.layout import Doubles
from streamd.engine.records import Batch

Rhythm = tuple[float, float]  # a channel's last time and usual gap; NaN and zero before its first sample
_CLOCK_SKEW = 300.0


class RepeatedHours:
    """The first passes in which local times were read. There is one a year at most."""

    def __init__(self) -> None:
        self._lengths: dict[float, float] = {}  # by the moment at which the clocks go back

    def __bool__(self) -> bool:
        return bool(self._lengths)

    def note(self, local: datetime) -> None:
        first = local.timestamp()
        if (length := local.replace(fold=1).timestamp() - first) > 0 and not self.delay(first):
            quarters = np.arange(first // 900 + 1, (first + length) // 900 + 1) * 900
            self._lengths[next(q for q in quarters.tolist() if datetime.fromtimestamp(q, local.tzinfo).fold)] = length

    def delay(self, time: float) -> float:
        """How much later the same local time comes again; zero if it does not."""
        return next((length for end, length in self._lengths.items() if end - length <= time < end), 0.0)

    def delays(self, times: Doubles) -> Doubles:
        found = np.zeros(len(times))
        for end, length in self._lengths.items():
            found[(end - length <= times) & (times < end)] = length
        return found


def settled(batch: Batch, delays: Doubles, rhythm_of: Callable[[int], Rhythm], now: float = np.nan) -> Batch:
    """Moves to the second pass the samples that belong there. `now` is their arrival, if they are live."""
    doubtful = np.isin(batch.channels, batch.channels[delays > 0])
    times, rhythms = batch.times.copy(), dict[int, Rhythm]()
    samples = zip(
        np.flatnonzero(doubtful).tolist(), *(column[doubtful].tolist() for column in batch.columns), strict=True
    )
    for (time, _), group in itertools.groupby(samples, lambda sample: (sample[2], sample[4])):
        places, channels, *_ = zip(*group, strict=True)
        known = [rhythms.get(channel) or rhythm_of(channel) for channel in channels]
        # Of the channels in one row or record, the one that was heard last knows best.
        last, gap = max(known, key=lambda rhythm: np.nan_to_num(rhythm[0]))
        if (delay := delays[places[0]]) and _is_second_pass(time, time + delay, last, gap, now):
            times[list(places)] = time = time + delay
        for channel, (last, gap) in zip(channels, known, strict=True):
            rhythms[channel] = (last, gap) if time <= last else (time, float(np.nan_to_num(time - last)))
    return dataclasses.replace(batch, times=times)


def _is_second_pass(first: float, second: float, last: float, gap: float, now: float) -> bool:
    if first <= now + _CLOCK_SKEW < second:
        return False
    if last < first <= last + 2 * gap:
        return False
    if abs(second - now) <= _CLOCK_SKEW:
        return True
    return first <= last and abs(second - last - gap) < abs(first - last - gap)


class Rhythms:
    """Follows the channels of a recording, which is read ahead of the engine."""

    def __init__(self, hours: RepeatedHours) -> None:
        self._hours = hours
        self._last, self._gaps = np.zeros(0), np.zeros(0)

    def settle(self, batch: Batch) -> Batch:
        if (more := int(batch.channels.max(initial=-1)) + 1 - len(self._last)) > 0:
            self._last, self._gaps = np.append(self._last, [np.nan] * more), np.append(self._gaps, [0.0] * more)
        if (delays := self._hours.delays(batch.times)).any():
            batch = settled(batch, delays, lambda channel: (self._last[channel], self._gaps[channel]))
        before = self._last.copy()
        self._last[batch.channels] = batch.times
        earlier = batch.times < self._last[batch.channels]
        before[batch.channels[earlier]] = batch.times[earlier]
        self._gaps = np.where(self._last > before, self._last - before, self._gaps)
        return batch
