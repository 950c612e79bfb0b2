"""A paho client that hands over telemetry cheaply.

For every message paho builds an object for its MQTT 5 properties and another with a lock in it. That costs
more than judging twenty samples, and neither is needed. It also makes four system calls a message, each of
which lets another thread take the interpreter. Avoiding all that takes paho's private hooks,
which is why pyproject.toml bounds paho's version.
"""

import ssl
from collections.abc import Callable
from typing import NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

_RETAINED, _QOS, _RESENT = 0b0001, 0b0110, 0b1000
_QOS_1 = 0b0010
_PUBACK = b"\x40\x02"
_READ_AT_ONCE = 1 << 16


class Message(NamedTuple):
    topic: str
    payload: bytes
    packet_id: int  # zero at QoS 0
    resent: bool
    retained: bool


class LeanClient(paho.Client):
    """For subscriptions at QoS 0 or 1. The caller acknowledges."""

    deliver: Callable[[Message], None]
    _buffer, _place = b"", 0

    @property
    def has_buffered(self) -> bool:
        """Whether there are bytes to read that waiting on the socket would not reveal."""
        stream = self.socket()
        return self._place < len(self._buffer) or (isinstance(stream, ssl.SSLSocket) and stream.pending() > 0)

    def acknowledge(self, packet_ids: list[int]) -> None:
        if packet_ids:
            packets = b"".join([_PUBACK + packet_id.to_bytes(2) for packet_id in packet_ids])
            self._packet_queue(_PUBACK[0], packets, 0, 1)

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._place >= len(self._buffer):
            self._buffer, self._place = super()._sock_recv(_READ_AT_ONCE), 0
        start, self._place = self._place, self._place + bufsize
        return self._buffer[start : self._place]

    def _handle_publish(self) -> MQTTErrorCode:
        flags, packet, packet_id = self._in_packet["command"], bytes(self._in_packet["packet"]), 0
        try:
            place = topic_end = 2 + (packet[0] << 8 | packet[1])
            if flags & _QOS:
                packet_id, place = packet[place] << 8 | packet[place + 1], place + 2
            if self._protocol == paho.MQTTv5:
                place = _past_properties(packet, place)
        except IndexError:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        if flags & _QOS > _QOS_1 or place > len(packet):
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        try:
            topic = packet[2:topic_end].decode()
        except UnicodeDecodeError:
            topic = "\0"  # no channel can have this name, so the message is counted and skipped
        self.deliver(Message(topic, packet[place:], packet_id, bool(flags & _RESENT), bool(flags & _RETAINED)))
        return MQTTErrorCode.MQTT_ERR_SUCCESS


def _past_properties(packet: bytes, place: int) -> int:
    """Their length comes first, seven bits to a byte."""
    length = shift = 0
    while packet[place] & 0x80:
        length, shift, place = length | (packet[place] & 0x7F) << shift, shift + 7, place + 1
    return place + 1 + (length | packet[place] << shift)
