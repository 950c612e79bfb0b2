"""Reads a large file quickly, by doing with each row what the careful reader did with the like of it before.

Nothing here knows what a column means. Rows with the same labels are alike, and the careful reader is seen to turn
each of their numbers into a sample of one channel. Every other row goes to it, and so keeps its messages.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from datetime import UTC

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import Ints
from streamd.engine.records import LARGEST_VALUE, Batch
from streamd.engine.stepping.sharing import workers
from streamd.ingest.files.source import Parsed, Source

_SMALL_FILE = 2  # blocks, for which loading the columnar reader would cost more than it saves
_CHARACTERS = 1 << 20  # that are read at once, of all files together; the next so many are parsed meanwhile
_FEWEST_ROWS = 128
_MOST_CELLS = 4_000_000  # kinds of row, times their columns
_MOST_KINDS = 200_000
_UNKNOWN = -1

Block = tuple[range, list[str]]  # lines, with their numbers
Run = tuple[int, Parsed]  # with the place of its first line


def batches(source: Source, blocks: Iterable[Block]) -> Iterator[Batch]:
    blocks, fast_path = iter(blocks), _FastPath(source)
    yield from itertools.starmap(source.read, itertools.islice(blocks, _SMALL_FILE))
    # The first only teaches, so it is kept short.
    stretches = (
        _parsed(source, *_extended(block, blocks, _CHARACTERS // source.reading.files if place else 0))
        for place, block in enumerate(blocks)
    )
    stretch = next(stretches, None)
    while stretch:
        batch = fast_path.read(*stretch)
        # Local times are not parsed ahead: what they show of a repeated hour bears on the batch before.
        ahead = workers().submit(next, stretches, None) if source.times.zone is UTC else None
        yield batch
        stretch = ahead.result() if ahead else next(stretches, None)


def _parsed(source: Source, numbers: Ints, texts: list[str]) -> tuple[Ints, list[str], list[Run]]:
    def runs(part: list[str], start: int) -> Iterator[Run]:
        """Halves its way round the lines that cannot be parsed."""
        if parsed := source.parse(part):
            yield start, parsed
        elif (half := len(part) // 2) >= _FEWEST_ROWS:
            yield from runs(part[:half], start)
            yield from runs(part[half:], start + half)

    return numbers, texts, list(runs(texts, 0))


def _extended(block: Block, more: Iterator[Block], characters: int) -> tuple[Ints, list[str]]:
    numbers, texts = [block[0]], list(block[1])
    size = sum(map(len, texts))
    for lines, further in itertools.islice(more, characters // max(size, 1)):
        numbers.append(lines)
        texts += further
        if (size := size + sum(map(len, further))) >= characters:
            break
    return np.concatenate([np.arange(each.start, each.stop) for each in numbers]), texts


class _FastPath:
    def __init__(self, source: Source) -> None:
        self._source, self._reading = source, source.reading
        self._start(None, 0)

    def _start(self, shape: Hashable, columns: int) -> None:
        self._shape, self._kinds = shape, dict[Hashable, int]()
        self._channels = np.full((0, columns), _UNKNOWN)
        self._unscaled = np.zeros((0, columns), np.bool_)  # which a zero does not prove

    def read(self, numbers: Ints, texts: list[str], runs: list[Run]) -> Batch:
        careful = np.ones(len(texts), np.bool_)
        quick: list[Batch] = []
        checks: list[Callable[[Batch], None]] = []
        empty = 0
        for start, parsed in runs:
            here, kinds = slice(start, start + len(parsed.times)), self._numbered(parsed)
            filled, plain = ~np.isnan(parsed.values), self._plain(parsed)
            channels = self._channels[kinds]
            known = self._unscaled[kinds] | ((channels != _UNKNOWN) & (parsed.values == 0))
            taken = plain & (known | ~filled).all(axis=1)
            careful[here] = ~taken
            counts = filled.sum(axis=1) * taken
            cells = np.s_[:, :] if counts.sum() == filled.size else filled & taken[:, None]
            samples = (channels[cells].ravel(), parsed.times.repeat(counts), parsed.values[cells].ravel())
            quick.append(Batch.of(*samples, numbers[here].repeat(counts)))
            empty += int(taken.sum()) * filled.shape[1] - len(quick[-1])
            if (new := plain & ~taken).any():
                checks.append(self._pattern_check(parsed, kinds, numbers[here], new))
        places = np.flatnonzero(careful).tolist()
        if not self._source.stand_alone(rest := [texts[place] for place in places]):
            return self._source.read(numbers.tolist(), texts)
        self._source.rows += len(texts) - len(rest)
        self._reading.collector.no_readings += empty * self._source.empty_is_no_reading
        if rest:
            fields = self._reading.collector.status_words.fields
            doubts = fields.doubts
            quick.append(self._source.read(numbers[careful].tolist(), rest))
            for check in checks if fields.doubts == doubts else ():  # else a text may yet prove to be a sample
                check(quick[-1])
        if len(quick) == 1:
            return quick[0]
        whole = Batch.of(*map(np.concatenate, zip(*(batch.columns for batch in quick), strict=True)))
        return whole[np.argsort(whole.messages, kind="stable")]

    def _numbered(self, parsed: Parsed) -> Ints:
        """The number of each row's kind."""
        columns = parsed.values.shape[1]
        if parsed.shape != self._shape or len(self._kinds) > min(_MOST_KINDS, _MOST_CELLS // columns):
            self._start(parsed.shape, columns)
        numbers = np.array([self._kinds.setdefault(kind, len(self._kinds)) for kind in parsed.kinds])
        if more := len(self._kinds) - len(self._channels):
            self._channels = np.vstack([self._channels, np.full((more, columns), _UNKNOWN)])
            self._unscaled = np.vstack([self._unscaled, np.zeros((more, columns), np.bool_)])
        return numbers[parsed.kind_of]

    def _plain(self, parsed: Parsed) -> NDArray[np.bool_]:
        """The rows with a time and at least one number, and nothing else."""
        odd = np.abs(parsed.values) > LARGEST_VALUE
        for stand_in in self._reading.no_readings:
            odd |= parsed.values == stand_in
        return np.asarray(~(odd.any(axis=1) | np.isnan(parsed.values).all(axis=1) | np.isnan(parsed.times)))

    def _pattern_check(
        self, parsed: Parsed, kinds: Ints, lines: Ints, new: NDArray[np.bool_]
    ) -> Callable[[Batch], None]:
        known = self._kinds

        def learn(read: Batch) -> None:
            """From the rows whose samples are just their numbers, in order and at their time."""
            filled, firsts = ~np.isnan(parsed.values), np.searchsorted(read.messages, lines)
            whole = new & (np.searchsorted(read.messages, lines, "right") - firsts == filled.sum(axis=1))
            rows, columns = np.nonzero(filled & whole[:, None] & (known is self._kinds))
            samples = read[firsts[rows] + filled.cumsum(axis=1)[rows, columns] - 1]
            whole[rows[(samples.values != parsed.values[rows, columns]) | (samples.times != parsed.times[rows])]] = (
                False
            )
            if filled.shape[1] > 1:
                pairs, pair_of = np.unique(samples.channels * filled.shape[1] + columns, return_inverse=True)
                fits = [self._source.may_feed(*divmod(pair, filled.shape[1])[::-1]) for pair in pairs.tolist()]
                whole[rows[~np.array(fits, np.bool_)[pair_of]]] = False
            proven, unscaled = whole[rows], whole[rows] & (samples.values != 0)
            self._channels[kinds[rows[proven]], columns[proven]] = samples.channels[proven]
            self._unscaled[kinds[rows[unscaled]], columns[unscaled]] = True

        return learn
