"""Appends alerts to a JSON Lines file."""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path

import orjson

from streamd.engine.records import Alert
from streamd.notify.sender import Sender, Unavailable

_TAIL = 1 << 18


class FileSender(Sender):
    batch_size = 100

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsure = True  # whether an earlier attempt got its lines in before it failed or was killed

    async def send(self, alerts: Sequence[Alert]) -> None:
        try:
            await asyncio.to_thread(self._append, [orjson.dumps(alert.record()) + b"\n" for alert in alerts])
        except OSError as error:
            self._unsure = True
            raise Unavailable(f"cannot write {self._path}: {error.strerror}") from None

    def _append(self, lines: list[bytes]) -> None:
        # Opened afresh each time, so that the file can be rotated.
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            if self._unsure:
                file.seek(max(file.tell() - _TAIL, 0))
                tail = file.read(_TAIL)
                lines = [b"\n"] * (tail[-1:] not in (b"", b"\n")) + [line for line in lines if line not in tail]
            file.write(b"".join(lines))
            file.flush()
            os.fsync(file.fileno())
        self._unsure = False
