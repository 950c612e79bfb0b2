import itertools
from typing import Annotated

import numpy as np

from streamd.detect.compiling.layout import Cold, Doubles, Record, Short, dtype_of, hot_lines, view
from streamd.detect.learning import phase as phases
from streamd.engine.channels.row import Row


class Inner(Record):
    rare: Cold[float]
    often: Short


class Outer(Record):
    first: Inner
    last: float


def leaves(dtype, start=0):
    for field, offset in (place[:2] for place in dtype.fields.values()):
        yield from leaves(field, start + offset) if field.names else [(start + offset, field.itemsize)]


def test_cold_fields_go_behind_all_the_hot_ones():
    rows = np.zeros(1, dtype_of(Outer))
    outer = view(rows, 0, Outer)
    outer.first.often, outer.last, outer.first.rare = 1, 2.0, 3.0
    assert (rows.view(np.int16)[0], *rows.view(np.float64)[1:3]) == (1, 2, 3)


def test_the_lines_to_fetch_leave_out_cold_fields_and_the_tails_of_long_arrays():
    class Wide(Record):
        rare: Cold[Annotated[Doubles, 8]]
        short: Annotated[Doubles, 16]
        long: Annotated[Doubles, 32]
        last: float

    assert hot_lines(Wide) == [0, 64, 128, 384]


def test_no_two_fields_of_a_row_overlap_and_its_hot_block_stays_small():
    places = sorted(leaves(dtype_of(Row)))
    assert all(start + size <= following for (start, size), (following, _) in itertools.pairwise(places))
    assert len(hot_lines(Row)) <= 52


def test_every_phase_can_be_reached_and_leads_on_to_being_watched():
    def reached(phase, seen):
        for following in set(phases.TRANSITIONS[phase].values()) - seen:
            seen |= reached(following, seen | {following})
        return seen

    assert reached(phases.NEW, {phases.NEW}) == set(phases.TRANSITIONS)
    assert all(phases.TRUSTED in reached(phase, set()) for phase in phases.TRANSITIONS)
