"""Numbered lines that can be read more than once: those of a file, of a sheet, or of one table among several."""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterator

_LARGEST_HEAD, _FEWEST_IN_HEAD = 2 << 20, 40  # characters, and lines


class Lines:
    name: str

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """All of them from the start, as runs of lines, each with the number of its first."""
        raise NotImplementedError

    def numbered(self) -> Iterator[tuple[int, str]]:
        return (each for first, lines in self.blocks() for each in enumerate(lines, first))

    def head(self, count: int) -> list[tuple[int, str]]:
        """Fewer where they are very long."""
        found, size = list[tuple[int, str]](), 0
        for each in itertools.islice(self.numbered(), count):
            found.append(each)
            if (size := size + len(each[1])) > _LARGEST_HEAD and len(found) >= _FEWEST_IN_HEAD:
                break
        return found

    def close(self) -> None:
        raise NotImplementedError


class Part(Lines):
    """Other lines from one of them on, perhaps rewritten. They keep their numbers."""

    def __init__(self, whole: Lines, start: int, rewrite: Callable[[int, str], str] | None = None) -> None:
        self.name, self._whole, self._start, self._rewrite = whole.name, whole, start, rewrite

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        for first, lines in self._whole.blocks():
            if lines := lines[max(self._start - first, 0) :]:
                first = max(first, self._start)
                yield first, list(itertools.starmap(self._rewrite, enumerate(lines, first))) if self._rewrite else lines

    def close(self) -> None:
        """The whole is its owner's to close."""


class Spool(Lines):
    """Lines kept in a temporary file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._runs: list[tuple[int, int]] = []  # the number of its first line, and its size

    def add(self, first: int, lines: list[str]) -> None:
        if lines:
            self._runs.append((first, self._file.write("\n".join(lines).encode(errors="surrogatepass"))))

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        offset = 0
        for first, size in self._runs:
            yield first, os.pread(self._file.fileno(), size, offset).decode(errors="surrogatepass").split("\n")
            offset += size

    def close(self) -> None:
        self._file.close()
