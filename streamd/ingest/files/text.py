"""Opens a file, a gzip file or standard input as lines of text that can be read more than once."""

import gzip
import io
import shutil
import sys
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from streamd.config.encodings import STRAY_BYTES, detect_encoding
from streamd.config.errors import UserError, printable

LONGEST_LINE = 16 << 20
_BLOCK = 1 << 18  # characters read at a time
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip file; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the sheet as CSV",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
}


class TextFile:
    def __init__(self, path: str, encoding: str | None = None) -> None:
        self.name = "standard input" if path == "-" else printable(path)
        with self._failures_explained():
            self._raw = _seekable(path)
            self.size = self._raw.seek(0, io.SEEK_END)
            self._raw.seek(0)
            self._zipped = self._raw.read(2) == b"\x1f\x8b"
            start = self._bytes().read(1 << 16)
        self.encoding = encoding or detect_encoding(start)
        kind = next((kind for mark, kind in _NOT_TEXT.items() if start.startswith(mark)), None)
        if kind or start.decode(self.encoding, "replace").count("\0") > len(start) / 100 + 8:
            raise UserError(f"{self.name} is {kind or 'not a text file'}")

    @contextmanager
    def _failures_explained(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise UserError(f"{self.name} is a damaged or cut-off gzip file") from None
        except UnicodeError:
            raise UserError(f"{self.name} is not in the encoding {self.encoding}") from None
        except OSError as error:
            raise UserError(f"cannot read {self.name}: {error.strerror}") from None

    def _bytes(self) -> IO[bytes]:
        self._raw.seek(0)
        return gzip.GzipFile(fileobj=self._raw, mode="rb") if self._zipped else self._raw  # type: ignore[return-value]

    @property
    def position(self) -> int:
        return self._raw.tell()

    def close(self) -> None:
        self._raw.close()

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The whole file from its start, as runs of lines, each with the number of its first."""
        with self._failures_explained():
            stream = io.TextIOWrapper(self._bytes(), self.encoding, STRAY_BYTES)
            number, rest = 1, ""
            try:
                while text := stream.read(_BLOCK):
                    text = unicodedata.normalize("NFC", rest + text.replace("\ufeff", "").replace("\0", ""))
                    *lines, rest = text.split("\n")
                    if len(rest) > LONGEST_LINE:
                        raise UserError(f"{self.name}:{number}: the line is longer than {LONGEST_LINE >> 20} MB")
                    if lines:
                        yield number, lines
                    number += len(lines)
            finally:
                if not stream.closed:
                    stream.detach()  # the file stays open for the next reading
            if rest.strip("\x1a"):
                yield number, [rest]

    def head(self, count: int) -> list[str]:
        found: list[str] = []
        for _, lines in self.blocks():
            found += lines
            if len(found) >= count:
                break
        return found[:count]


def _seekable(path: str) -> IO[bytes]:
    source: IO[bytes] = sys.stdin.buffer if path == "-" else Path(path).open("rb")  # noqa: SIM115
    if path != "-" and source.seekable():
        return source
    # Telling 03/04 from 04/03 can take a second reading, so a pipe is kept in a temporary file.
    kept = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(source, kept)
    return kept
