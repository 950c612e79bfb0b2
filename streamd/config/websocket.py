"""WebSocket frames for paho, which makes the handshake.

Its own framing answers a ping without a mask, for which a strict server hangs up. It also holds a frame whole.
"""

import contextlib
import os
import socket
import ssl
from collections.abc import Callable

_CONTINUATION, _BINARY, _CLOSE, _PING, _PONG = 0, 2, 8, 9, 10
_LAST = _MASKED = 0x80
_LENGTH_BYTES = {126: 2, 127: 8}
_NORMAL_ENDINGS = (1000, 1001)
# Mosquitto stops for 100 ms after each piece of a message over 4 KB, the last too, unless it hears from the client.
_NUDGED_AFTER = 2000  # bytes


def _frame(kind: int, payload: bytes) -> bytes:
    size, key = len(payload), os.urandom(4)
    code = size if size < 126 else 126 if size < 1 << 16 else 127
    masked = int.from_bytes(payload) ^ int.from_bytes((key * (size // 4 + 1))[:size])
    length = size.to_bytes(_LENGTH_BYTES[code]) if code in _LENGTH_BYTES else b""
    return bytes([_LAST | kind, _MASKED | code]) + length + key + masked.to_bytes(size)


class WebSocket:
    """As much of a socket as paho uses. `on_refusal` hears why the server has closed it, unless that was normal."""

    def __init__(self, stream: socket.socket, on_refusal: Callable[[str], None]) -> None:
        self._socket, self._on_refusal = stream, on_refusal
        self.close, self.fileno, self.setblocking = stream.close, stream.fileno, stream.setblocking
        self._head = b""  # of the next frame, with the payload of a control frame
        self._left = self._unanswered = 0  # bytes of the present frame; and since anything was sent
        self._is_in_pieces = False
        self._unsent, self._promised = b"", 0  # the second is the size of the data that is on its way

    def pending(self) -> int:
        return self._socket.pending() if isinstance(self._socket, ssl.SSLSocket) else 0

    def recv(self, most: int) -> bytes:
        try:
            while not self._left:
                self._read_head()
            data = self._read(min(most, self._left))
        except ConnectionError:
            return b""
        self._left, self._unanswered = self._left - len(data), self._unanswered + len(data)
        if self._unanswered >= _NUDGED_AFTER or (self._is_in_pieces and not self._left):
            self._send_control(_PONG, b"")
        return data

    def _read(self, most: int) -> bytes:
        if not (data := self._socket.recv(most)):
            raise ConnectionAbortedError
        return data

    def _head_up_to(self, size: int) -> bytes:
        while len(self._head) < size:
            self._head += self._read(size - len(self._head))
        return self._head[:size]

    def _read_head(self) -> None:
        first, code = self._head_up_to(2)
        kind, size = first & 0x0F, 2 + _LENGTH_BYTES.get(code, 0)
        if (
            code & _MASKED
            or kind not in (_CONTINUATION, _BINARY, _CLOSE, _PING, _PONG)
            or (kind >= _CLOSE and size > 2)
        ):
            self._on_refusal("it sent a frame that MQTT does not allow")
            raise ConnectionAbortedError
        if kind < _CLOSE:
            self._left, self._head = int.from_bytes(self._head_up_to(size)[2:]) if size > 2 else code, b""
            self._is_in_pieces = self._left >= 2 * _NUDGED_AFTER
            return
        payload, self._head = self._head_up_to(2 + code)[2:], b""
        if kind == _PING:
            self._send_control(_PONG, payload)
        elif kind == _CLOSE:
            self._send_control(_CLOSE, payload[:2])
            if payload and int.from_bytes(payload[:2]) not in _NORMAL_ENDINGS:
                self._on_refusal(f"{int.from_bytes(payload[:2])} {payload[2:].decode(errors='replace')}".strip())
            raise ConnectionAbortedError

    def _send_control(self, kind: int, payload: bytes) -> None:
        """It never cuts into another frame. While nothing can be sent, few are kept."""
        if len(self._unsent) < self._promised + 1024:
            self._unsent += _frame(kind, payload)
        with contextlib.suppress(OSError):
            self._flush()

    def _flush(self) -> None:
        self._unanswered = 0
        while self._unsent:
            self._unsent = self._unsent[self._socket.send(self._unsent) :]

    def send(self, data: bytes) -> int:
        """Until this has returned, paho offers the same data again."""
        if not self._promised:
            self._unsent, self._promised = self._unsent + _frame(_BINARY, bytes(data)), len(data)
        self._flush()
        sent, self._promised = self._promised, 0
        return sent
