"""Publishes a steady load to a broker on loopback, cheaply enough to share two cores with the daemon."""

import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import orjson

_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"
_PUBACK_BYTES = 4


class Load:
    """Writes QoS 1 packets by hand: a paho publisher would cost as much as the daemon that is being measured."""

    def __init__(self, port: int, channels: int, fields: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(_CONNECT)
        self._socket.recv(4)
        self._topics = [f"t/site{number // 10}/unit{number}".encode() for number in range(channels // fields)]
        values = np.random.default_rng(0).normal(100, 1, (20_011, fields)).round(3).tolist()
        self._bodies = [orjson.dumps({f"field_{n}": value for n, value in enumerate(row)})[1:] for row in values]
        self._random = np.random.default_rng(1)
        self.sent = self._packets = self._answered = 0

    def _packet(self, topic: bytes, payload: bytes) -> bytes:
        self._packets += 1
        body = struct.pack(">H", len(topic)) + topic + struct.pack(">H", self._packets % 65535 + 1) + payload
        length = bytes([len(body)]) if len(body) < 128 else bytes([len(body) & 127 | 128, len(body) >> 7])
        return b"\x32" + length + body

    def publish(self, topic: str, payload: bytes) -> None:
        self._socket.sendall(self._packet(topic.encode(), payload))

    def run(self, messages: int, rate: float, each_turn: Callable[[], None] = lambda: None) -> None:
        """Returns once the broker has them all."""
        started, first = time.monotonic(), self.sent
        while self.sent < first + messages:
            due = min(first + int((time.monotonic() - started) * rate) + 1, first + messages, self.sent + 100)
            packets = []
            for number, body in enumerate(self._random.integers(len(self._bodies), size=due - self.sent), self.sent):
                payload = b'{"time":%.6f,%s' % (time.time(), self._bodies[body])
                packets.append(self._packet(self._topics[number % len(self._topics)], payload))
            self._socket.sendall(b"".join(packets))
            self.sent = due
            each_turn()
            with suppress(BlockingIOError):
                self._answered += len(self._socket.recv(1 << 20, socket.MSG_DONTWAIT))
            time.sleep(0.005)
        while self._answered < _PUBACK_BYTES * self._packets:
            self._answered += len(self._socket.recv(1 << 20))

    def close(self) -> None:
        self._socket.close()
