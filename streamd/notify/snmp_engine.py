"""The engine id and the engine time of SNMP version 3, kept in a small file beside the state.

A manager drops a trap whose boot count and time are behind the last that it saw. So both are read off one clock that
follows the wall clock but never runs backward. Two instances with one id then agree, and so does `test-alert`.
"""

import contextlib
import functools
import logging
import secrets
import time
from pathlib import Path

import orjson

from streamd.config.errors import UserError
from streamd.config.folders import hand_to_owner

log = logging.getLogger(__name__)

FILE_NAME = "snmp-engine.json"
_PREFIX = "80007ed905"  # RFC 3411's form: enterprise 32473, then octets of its own choosing
_FIRST_BOOT = 1_000_000  # above any count that an earlier release has sent
_SECONDS_A_BOOT = 1 << 30
_WINDOW, _SAVED_EVERY = 150.0, 30.0  # the first is how far behind a trap may be


class EngineClock:
    def __init__(self, folder: Path) -> None:
        self.path, self.id, self._saved = folder / FILE_NAME, "", 0.0
        try:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
                saved = orjson.loads(self.path.read_bytes())
                self.id, self._saved = bytes.fromhex(saved["id"]).hex(), float(saved.get("time", 0.0))
        except OSError as error:
            raise UserError(f"cannot read the SNMP engine id in {self.path}: {error.strerror}") from None
        self._offset, self._has_warned = self._saved - time.monotonic(), False
        if not self.id:
            self.id = _PREFIX + secrets.token_hex(8)
            self._save(self._now())

    def _now(self) -> float:
        self._offset = max(self._offset, time.time() - time.monotonic())
        return self._offset + time.monotonic()

    def boots_and_time(self, *, is_shared: bool) -> tuple[int, int]:
        """For a trap that is about to go. Another instance may use an id that `is_shared`."""
        if (now := self._now()) > self._saved + _SAVED_EVERY:
            self._save(now)
        if is_shared and now > time.time() + _WINDOW and not self._has_warned:
            self._has_warned = True
            log.warning(
                "the clock has stepped back, and SNMP's engine time has not; if a second instance has the same "
                "engine_id, the manager now drops its traps, so give each its own"
            )
        boots, seconds = divmod(int(now), _SECONDS_A_BOOT)
        return _FIRST_BOOT + boots, seconds

    def _save(self, now: float) -> None:
        self._saved = now
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            (draft := self.path.with_suffix(f".{secrets.token_hex(2)}")).write_bytes(
                orjson.dumps({"id": self.id, "time": now})
            )
            hand_to_owner(self.path.parent, [draft])
            draft.replace(self.path)
        except OSError as error:
            log.warning("cannot keep the SNMP engine's id and time in %s: %s", self.path, error.strerror)


@functools.cache
def clock_in(folder: Path) -> EngineClock:
    """One for this process, however often its settings are read."""
    return EngineClock(folder)
