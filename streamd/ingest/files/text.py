"""Opens a file, a gzip file or standard input as lines of text that can be read more than once."""

import gzip
import io
import os
import re
import shutil
import sys
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from streamd.config.encodings import STRAY_BYTES, detect_encoding
from streamd.config.errors import UserError, printable
from streamd.ingest.files import workbook
from streamd.ingest.files.lines import Lines, Spool

LONGEST_LINE = 16 << 20
_BLOCK = 1 << 18  # characters read at a time
_NOT_TEXT = {
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
}


class _Reading(io.RawIOBase):
    """One of several readings of a file that go on side by side."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self.offset = descriptor, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.offset += (count := os.preadv(self._descriptor, [buffer], self.offset))
        return count


class TextFile(Lines):
    def __init__(self, path: str, encoding: str | None = None) -> None:
        self.name = "standard input" if path == "-" else printable(path)
        with self._failures_explained():
            self._raw = _seekable(path)
            self.size = self._raw.seek(0, io.SEEK_END)
            self._raw.seek(0)
            self._zipped = self._raw.read(2) == b"\x1f\x8b"
            start = self._bytes().read(1 << 16)
        self.is_workbook = start.startswith(workbook.MARKS)
        self.encoding = "utf-8" if self.is_workbook else encoding or detect_encoding(start)
        kind = next((kind for mark, kind in _NOT_TEXT.items() if start.startswith(mark)), None)
        if kind or not (self.is_workbook or _is_text(start.decode(self.encoding, "replace"))):
            raise UserError(f"{self.name} is {kind or 'not a text file'}")

    def sheets(self, chosen: str | None) -> dict[str, Spool]:
        with self._failures_explained(), tempfile.TemporaryFile(buffering=0) as copy:  # another process reads it
            source = self._bytes()
            while copy.tell() <= workbook.LARGEST_UNPACKED and (part := source.read(_BLOCK)):
                copy.write(part)
            if not (sheets := workbook.sheets_of(self.name, copy, chosen)):
                raise UserError(f"{self.name} is empty")
            return sheets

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

    def _bytes(self) -> "io.BufferedReader[_Reading] | gzip.GzipFile":
        self._latest = _Reading(self._raw.fileno())
        plain = io.BufferedReader(self._latest, _BLOCK)
        return gzip.GzipFile(fileobj=plain, mode="rb") if self._zipped else plain

    @property
    def position(self) -> int:
        return self._latest.offset

    def close(self) -> None:
        self._raw.close()

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        with self._failures_explained(), io.TextIOWrapper(self._bytes(), self.encoding, STRAY_BYTES) as stream:
            number, rest = 1, ""
            while text := stream.read(_BLOCK):
                text = unicodedata.normalize("NFC", rest + text.replace("\ufeff", "").replace("\0", ""))
                *lines, rest = text.split("\n")
                if len(rest) > LONGEST_LINE:
                    raise UserError(f"{self.name}:{number}: the line is longer than {LONGEST_LINE >> 20} MB")
                if lines:
                    yield number, lines
                number += len(lines)
            if rest.strip("\x1a"):
                yield number, [rest]


def _is_text(start: str) -> bool:
    """A logger may pad its lines or its whole file with NULs. Other control characters, or lone NULs, are not text."""
    padded = re.sub(r"\0{4,}|\0+(?=[\r\n,;\t])", "", start)
    return len(re.findall(r"[\x00-\x08\x0e-\x19]", padded)) <= len(padded) / 100 + 8 and bool(padded or not start)


def _seekable(path: str) -> IO[bytes]:
    source: IO[bytes] = sys.stdin.buffer if path == "-" else Path(path).open("rb")  # noqa: SIM115
    if path != "-" and source.seekable():
        return source
    # Telling 03/04 from 04/03 can take a second reading, so a pipe is kept in a temporary file.
    kept = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(source, kept)
    kept.flush()
    return kept
