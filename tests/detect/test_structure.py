import itertools
from typing import Annotated

import numpy as np
import pytest

from streamd.detect.compiling.compiled import entry_point
from streamd.detect.compiling.layout import Cold, Doubles, Record, Short, clear, copy, dtype_of, hot_lines, view
from streamd.detect.learning import phase as phases
from streamd.engine.channels.row import HOT_LINES, ROW
from tests.series import engine_with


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


def test_clearing_or_copying_a_record_with_cold_fields_spares_what_lies_between_them():
    rows = np.zeros(2, dtype_of(Outer))
    source, target = (view(rows, index, Outer) for index in range(2))
    source.first.often, source.last, source.first.rare, target.last = 1, 2.0, 3.0, 4.0
    copy(source, target, ["first"])
    clear(source, "first")
    assert [(each.first.often, each.last, each.first.rare) for each in (source, target)] == [(0, 2, 0), (1, 4, 3)]


def test_such_a_record_cannot_be_assigned_whole():
    table = engine_with().table
    with pytest.raises(ValueError, match="read-only"):
        table.rows["counting"][0] = np.zeros((), ROW["counting"])
    with pytest.raises(TypeError, match="cannot be assigned"):
        table.row(0).counting = np.zeros((), ROW["counting"])

    @entry_point
    def assign(rows):
        rows[0].first = rows[1].first

    with pytest.raises(TypeError, match="cannot be assigned"):
        assign(np.zeros(2, dtype_of(Outer)))


def test_the_lines_to_fetch_leave_out_cold_fields_and_the_tails_of_long_arrays():
    class Wide(Record):
        rare: Cold[Annotated[Doubles, 8]]
        short: Annotated[Doubles, 16]
        long: Annotated[Doubles, 32]
        last: float

    assert hot_lines(Wide) == [0, 64, 128, 384]


def test_no_two_fields_of_a_row_overlap_and_its_hot_block_stays_small():
    places = sorted(leaves(ROW))
    assert all(start + size <= following for (start, size), (following, _) in itertools.pairwise(places))
    assert len(HOT_LINES) <= 52


def test_every_phase_can_be_reached_and_leads_on_to_being_watched():
    def reached(phase, seen):
        for following in set(phases.TRANSITIONS[phase].values()) - seen:
            seen |= reached(following, seen | {following})
        return seen

    assert reached(phases.NEW, {phases.NEW}) == set(phases.TRANSITIONS)
    assert all(phases.TRUSTED in reached(phase, set()) for phase in phases.TRANSITIONS)
