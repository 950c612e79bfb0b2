"""Finds the points for a chart: from summaries where they are fine enough or all that is left, else from samples."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamd.engine.recorder.points import as_points, thinned
from streamd.engine.recorder.rows import POINT_COLUMNS, SAMPLE_COLUMNS, Rows, Selection, key_for
from streamd.store.recorder import old_charts
from streamd.store.recorder.files import File
from streamd.store.recorder.reading import Moment, Recorded

_WIDEST_SUMMARY = 1.5  # of a chart's points
_BEYOND = 10  # rows on either side of the range, so that lines and the baseline reach the chart's edges


class Charts(Recorded):
    """Implements `Recorder`."""

    def points(self, names: Sequence[str], start: float, end: float, count: int) -> dict[str, Rows]:
        """About `count` at most for each channel, in time order."""
        selection = Selection.of(names, start, end)
        width = (selection.end - selection.start) // count + 1

        def find(moment: Moment) -> Rows:
            parts = self._parts(moment, selection, width)
            return Rows.joined(
                (thinned(_near(part, selection), selection.start, width) for part in parts), POINT_COLUMNS
            )

        found = _near(self.at_one_moment(selection, find).sorted_by("key", "time"), selection)
        found = thinned(found, selection.start, width)
        with self.state() as connection:
            return {
                name: old_charts.with_old_points(connection, name, found.at(found["key"] == key_for(name)), selection)
                for name in names
            }

    def _parts(self, moment: Moment, selection: Selection, width: int) -> Iterator[Rows]:
        yield as_points(moment.recent)
        for file in moment.files.samples:
            if file.extent.overlaps(selection):
                yield from self._of_samples(file, moment.files.summary_of[file], selection, width)
        for file in moment.files.summaries:
            around = [each for each in moment.files.around_alerts if each.extent.shares_messages(file.extent)]
            for summaries in self.read(file, selection, POINT_COLUMNS):
                yield from self._of_summaries(summaries, around, selection, width)
        for file in moment.files.around_alerts:  # an alert that lasted long is on record for longer than its summaries
            summed = [each.extent for each in moment.files.summaries if each.extent.shares_messages(file.extent)]
            if not any(each.first <= file.extent.first for each in summed):
                for samples in self.read(file, selection, SAMPLE_COLUMNS):
                    yield as_points(samples.at(samples["message"] < min((e.first for e in summed), default=2**62)))

    def _of_samples(self, file: File, summary: File | None, selection: Selection, width: int) -> Iterator[Rows]:
        summaries = Rows.joined(self.read(summary, selection, POINT_COLUMNS) if summary else (), POINT_COLUMNS)
        if summary and summary.path not in self.damaged:
            wanted = np.unique(summaries["key"][_is_too_wide(summaries, selection, width)])
            yield summaries.at(~np.isin(summaries["key"], wanted))
            selection = selection._replace(keys=wanted)
        if selection.keys is None or len(selection.keys):
            yield from map(as_points, self.read(file, selection, SAMPLE_COLUMNS))
        if file.path in self.damaged:
            yield summaries.at(selection.has_keys(summaries["key"]))

    def _of_summaries(self, summaries: Rows, around: list[File], selection: Selection, width: int) -> Iterator[Rows]:
        """Each is replaced by its samples, if all of them were kept."""
        wide, kept = _is_too_wide(summaries, selection, width), np.ones(len(summaries), np.bool_)
        if wide.any():
            wanted = Selection(
                np.unique(summaries["key"][wide]), summaries["time"][wide].min(), summaries["last"][wide].max()
            )
            samples = Rows.joined(
                (part for file in around for part in self.read(file, wanted, SAMPLE_COLUMNS)), SAMPLE_COLUMNS
            )
            points = as_points(samples.sorted_by("key", "time"))
            for key in np.unique(points["key"]):
                own, places = points.at(points["key"] == key), np.flatnonzero(wide & (summaries["key"] == key))
                first = own["time"].searchsorted(summaries["time"][places])
                beyond = own["time"].searchsorted(summaries["last"][places], "right")
                whole, marks = beyond - first >= summaries["count"][places], np.zeros(len(own) + 1, np.int64)
                np.add.at(marks, first[whole], 1)
                np.add.at(marks, beyond[whole], -1)
                kept[places[whole]] = False
                yield own.at(np.cumsum(marks[:-1]) > 0)
        yield summaries.at(kept)


def _is_too_wide(summaries: Rows, selection: Selection, width: int) -> np.ndarray:
    first, last = summaries["time"], summaries["last"]
    return np.asarray(selection.overlaps(first, last) & (last - first > _WIDEST_SUMMARY * width))


def _near(points: Rows, selection: Selection) -> Rows:
    """Those in the range, and each channel's nearest on either side."""
    if (inside := selection.overlaps(points["time"], points["last"])).all():
        return points
    keys, before, after = points["key"], points["last"] < selection.start, points["time"] > selection.end
    far = np.zeros(len(points), np.bool_)
    same = keys[_BEYOND:] == keys[:-_BEYOND]
    far[:-_BEYOND] |= same & before[_BEYOND:] & before[:-_BEYOND]
    far[_BEYOND:] |= same & after[:-_BEYOND]
    near = points.at(inside | ~far)
    return near if (near["time"][1:] >= near["time"][:-1]).all() else near.sorted_by("key", "time")
