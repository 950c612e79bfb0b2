"""The engine id and the boot count of SNMP version 3, kept in a small file beside the state.

A manager drops a trap whose boot count and time are behind the last that it saw. So only the daemon counts a boot,
and `test-alert` speaks with the same count and on the same clock.
"""

import contextlib
import functools
import logging
import secrets
import time
from pathlib import Path
from typing import NamedTuple

import orjson

log = logging.getLogger(__name__)

FILE_NAME = "snmp-engine.json"
_PREFIX = "80007ed905"  # RFC 3411's form: enterprise 32473, then octets of its own choosing
_FIRST_HOUR = 490_896  # of 2026, in Unix time


class EngineRecord(NamedTuple):
    id: str  # in hexadecimal
    boots: int
    booted: float


@functools.cache
def booted_in(folder: Path) -> EngineRecord:
    """Counts one boot for this process, however often its settings are read."""
    return engine_in(folder, boot=True)


def engine_in(folder: Path, *, boot: bool = False) -> EngineRecord:
    path, now = folder / FILE_NAME, time.time()
    # If the file is lost while the settings fix the id, the count must still not fall.
    least, known = max(int(now / 3600) - _FIRST_HOUR, 1), None
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        saved = orjson.loads(path.read_bytes())
        known = EngineRecord(bytes.fromhex(saved["id"]).hex(), int(saved["boots"]), float(saved["booted"]))
    if known and not boot:
        return known
    record = EngineRecord(
        known.id if known else _PREFIX + secrets.token_hex(8), max(known.boots + 1 if known else 1, least), now
    )
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        (draft := path.with_suffix(".new")).write_bytes(orjson.dumps(record._asdict()))
        draft.replace(path)
    except OSError as error:
        log.warning("cannot keep the SNMP engine's id and boot count in %s: %s", path, error.strerror)
    return record
