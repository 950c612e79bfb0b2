"""Gives each sample of a batch its mode and its maintenance flag, and adds the samples that are derived from them."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from streamd.detect.checks.sample import Sample
from streamd.detect.compiling.layout import Ints, as_records, dtype_of
from streamd.detect.timing.clock import Present
from streamd.detect.words import is_word
from streamd.engine.channels.known_words import word_for
from streamd.engine.channels.row import ROW, Row
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.records import LARGEST_VALUE
from streamd.engine.routing.links import Links, is_raised
from streamd.engine.stepping.admitting import predict_times
from streamd.engine.stepping.steps import FLAG, MODE, SAMPLE, STEP, Step, Steps

MOST_MODES = 16
_OPERATIONS: dict[str, Callable[[list[float]], float]] = {
    "product": math.prod,
    "sum": math.fsum,
    "difference": lambda values: values[0] - values[1],
    "ratio": lambda values: values[0] / values[1] if values[1] else math.nan,
}
_NONE: Mapping[int, Channel] = {}


class _Reading(NamedTuple):
    """A channel's latest sample, as its clock has decided it."""

    when: float
    date: float
    value: float


class _Added(NamedTuple):
    """A step that follows a message. Its fields have the names of a `Step`'s."""

    kind: int
    suspended: bool
    is_derived: bool
    channel: int
    mode_row: int
    stamp: float
    value: float
    when: float


_UNHEARD = _Reading(-math.inf, -math.inf, math.nan)


def predict(table: ChannelTable, steps: Steps, present: Present) -> Steps:
    """Copies of some samples, with the verdicts and times that their clocks will give them."""
    order = np.argsort(steps.records["channel"], kind="stable")
    predicted, scratch = steps[order], cast(list[Row], np.empty(1, ROW))
    samples = as_records(np.zeros(1, dtype_of(Sample)), Sample)
    predict_times(table.records, scratch, samples, as_records(predicted.records, Step), present)
    return predicted[np.argsort(order)]


class Router:
    """For one batch. A mode, a flag or an input counts only by the samples that its own clock takes."""

    def __init__(
        self, table: ChannelTable, links: Links, capacity: int, skipped: Counter[str], present: Present
    ) -> None:
        self._table, self._links, self._capacity, self._skipped, self._present = (
            table,
            links,
            capacity,
            skipped,
            present,
        )
        self._latest: dict[str, _Reading] = {}

    def route(self, steps: Steps) -> Steps:
        records, (linked, needed, switches) = steps.records, self._links.indices()
        if not len(places := np.flatnonzero(np.isin(records["channel"], linked))):
            return steps
        channels = records["channel"][places]
        records["is_switch"][places] = np.isin(channels, switches)
        readings = self._readings_at(steps, places[np.isin(channels, needed)])
        seats: list[tuple[bool, int]] = []
        added: list[tuple[int, int, _Added]] = []
        samples = zip(steps.messages[places].tolist(), places.tolist(), channels.tolist(), strict=True)
        for message, group in itertools.groupby(samples, lambda sample: sample[0]):
            own = [(place, self._table[index]) for _, place, index in group]
            # A mode or flag applies to its whole message, wherever in it the field stands.
            following = list(self._note([(channel, readings.get(place)) for place, channel in own]))
            seats += [self._seat(channel) for _, channel in own]
            following += self._derive([channel for place, channel in own if place in readings])
            following += self._repeat([channel for place, channel in own if place not in readings])
            added += [(own[-1][0] + 1, message, step) for step in following]
        records["suspended"][places], records["mode_row"][places] = zip(*seats, strict=True)
        return _with(steps, added) if added else steps

    def _readings_at(self, steps: Steps, places: Ints) -> dict[int, _Reading]:
        """By place, for the samples that will be taken."""
        predicted = predict(self._table, steps[places], self._present)
        taken = predicted.taken() & ~self._table.rows["set_aside"][predicted.records["channel"]]
        readings = map(_Reading._make, predicted.records[taken][list(_Reading._fields)].tolist())
        return dict(zip(places[taken].tolist(), readings, strict=True))

    def _reading(self, name: str) -> _Reading:
        """Counting this batch so far."""
        if name not in self._latest:
            channel, clocks = self._table.by_name.get(name), self._table.rows["clock"]
            if not channel or not (clock := clocks[channel.index])["samples"]:
                return _UNHEARD
            date, real_time = (float(clock["stamp"] + clock[offset]) for offset in ("date_offset", "real_offset"))
            self._latest[name] = _Reading(date if self._present.live else real_time, date, float(clock["value"]))
        return self._latest[name]

    def _value(self, name: str) -> float:
        return self._reading(name).value

    def _note(self, samples: list[tuple[Channel, _Reading | None]]) -> Iterator[_Added]:
        """Channels under a flag or a mode that are not in its message may be silent, and must hear of it too."""
        for source, reading in samples:
            if not reading:
                continue
            before, self._latest[source.name] = self._value(source.name), reading
            if reading.value == before:
                continue
            if (raised := is_raised(reading.value)) != is_raised(before):
                for user in self._absent(self._links.flagged.get(source.name, _NONE), samples):
                    yield _Added(FLAG, raised, False, user.index, user.index, reading.when, 0.0, 0.0)
            for user in self._absent(self._links.moded.get(source.name, _NONE), samples):
                if user.rule.in_mode:
                    yield _Added(MODE, False, False, user.index, self._mode_row_of(user), reading.when, 0.0, 0.0)

    def _absent(self, users: Mapping[int, Channel], samples: list[tuple[Channel, _Reading | None]]) -> list[Channel]:
        reported = {channel.name for channel, _ in samples} if users else ()
        return [user for user in users.values() if user.name not in reported and user.name not in self._links.switches]

    def _seat(self, channel: Channel) -> tuple[bool, int]:
        """Whether its sample is under maintenance, and the row that judges it."""
        suspended = self._links.is_suspended(channel, self._value)
        return suspended, channel.index if suspended else self._mode_row_of(channel)

    def _mode_row_of(self, channel: Channel) -> int:
        needs = self._links.needs.get(channel.index)
        if not (needs and needs.mode) or math.isnan(value := self._value(needs.mode)):
            return channel.index
        word = word_for(self._table.by_name[needs.mode].traits, value) if is_word(value) else None
        mode, mode_rows = word or f"{value:g}", self._table.mode_rows.get(channel.name, {})
        if mode in mode_rows:
            return mode_rows[mode].index
        if len(mode_rows) >= MOST_MODES or len(self._table) >= self._capacity:
            self._skipped["too_many_modes"] += 1
            return channel.index
        return self._table.add(channel.name, channel.labels, mode, channel.traits).index

    def _sample_of(self, derived: Channel, reading: _Reading) -> _Added:
        suspended, mode_row = self._seat(derived)
        return _Added(SAMPLE, suspended, True, derived.index, mode_row, reading.date, reading.value, reading.when)

    def _derive(self, reported: list[Channel]) -> Iterator[_Added]:
        """A derived sample is made once every input has reported since the last, within `max_age`, or stands."""
        undefined: set[str] = set()
        made: set[str] = set()
        for source in reported:  # grows as derived channels feed others
            for channel in self._links.feeds.get(source.name, _NONE).values():
                derive, names = channel.rule.derive, self._links.needs[channel.index].inputs
                inputs, last = [self._reading(name) for name in names], self._reading(channel.name).when
                newest = max(inputs)
                last = last if newest.when >= last else -math.inf  # their clocks have come back from a wrong time
                if not derive or _UNHEARD in inputs or (newest.when == last and channel.name in made):
                    continue
                ages = zip(names, inputs, strict=True)
                old = (name for name, each in ages if each.when <= last or newest.when - each.when > derive.max_age)
                if not all(map(self._links.holds_value, old)):
                    continue
                value = _OPERATIONS[derive.operation](
                    [math.nan if is_word(each.value) else each.value for each in inputs]
                )
                if not abs(value) <= LARGEST_VALUE:
                    self._skipped["not_finite"] += channel.name not in undefined
                    undefined.add(channel.name)
                    continue
                self._latest[channel.name] = newest._replace(value=value)
                made.add(channel.name)
                reported.append(channel)
                yield self._sample_of(channel, self._latest[channel.name])

    def _repeat(self, repeated: list[Channel]) -> Iterator[_Added]:
        """A taught channel is heard when one of its inputs is, if only by a repeat."""
        for source in repeated:  # grows as derived channels feed others
            for channel in self._links.feeds.get(source.name, _NONE).values():
                if self._table.rows["awaited"][channel.index] and channel not in repeated:
                    repeated.append(channel)
                    yield self._sample_of(channel, self._reading(channel.name))


def _with(steps: Steps, added: list[tuple[int, int, _Added]]) -> Steps:
    """Each is added before a place, and belongs to a message."""
    places, messages, fields = zip(*added, strict=True)
    records = np.zeros(len(added), STEP)
    for name, column in zip(_Added._fields, zip(*fields, strict=True), strict=True):
        records[name] = column
    return Steps(np.insert(steps.records, places, records), np.insert(steps.messages, places, messages))
