"""A paho client that hands over telemetry cheaply, and in bounded memory.

For every message paho builds an object for its MQTT 5 properties and another with a lock in it. That costs
more than judging twenty samples, and neither is needed. It also makes four system calls a message, each of
which lets another thread take the interpreter, and it reads a message whole however large. Avoiding all that takes
paho's private hooks, which is why pyproject.toml bounds paho's version.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

from streamd.config.mqtt_client import has_decrypted

_RETAINED, _QOS, _RESENT = 0b0001, 0b0110, 0b1000
_QOS_1 = 0b0010
_PUBLISH, _PUBACK = 0x30, b"\x40\x02"
_READ_AT_ONCE = 1 << 16
_LONGEST_TOPIC = 2 + 65535 + 2  # with its length, and the packet id
_LONGEST_HEAD = _LONGEST_TOPIC + (1 << 18)  # with the properties
_SUBSCRIPTION_ID, _USER_PROPERTY = 0x0B, 0x26
_PROPERTY_SIZES = {0x01: 1, 0x02: 4, 0x23: 2}  # the others that a message can have are strings


class Message(NamedTuple):
    topic: str
    payload: bytes
    packet_id: int  # zero at QoS 0
    resent: bool
    retained: bool
    oversize: int = 0  # the size of a message whose payload was passed over
    properties: bytes = b""
    surplus: bool = False  # a second copy, for an overlapping filter


class LeanClient(paho.Client):
    """For subscriptions at QoS 0 or 1. The caller acknowledges."""

    deliver: Callable[[Message], None]
    largest_payload = 1 << 20
    bytes_came = 0.0  # when the last did, on the monotonic clock
    _buffer, _place = b"", 0
    _to_pass_over = 0
    _starved = True  # the buffer holds no whole packet

    @property
    def has_buffered(self) -> bool:
        """Whether there are bytes to read that waiting on the socket would not reveal."""
        whole = not self._starved and self._place < len(self._buffer)
        return whole or has_decrypted(self)

    def acknowledge(self, packet_ids: list[int]) -> None:
        if packet_ids:
            packets = b"".join([_PUBACK + packet_id.to_bytes(2) for packet_id in packet_ids])
            self._packet_queue(_PUBACK[0], packets, 0, 1)

    def _packet_read(self) -> MQTTErrorCode:
        if (outcome := self._take_packet()) != MQTTErrorCode.MQTT_ERR_AGAIN:
            return outcome
        try:
            data = self._sock_recv(max(_READ_AT_ONCE, len(self._buffer) - self._place))
        except BlockingIOError:
            return MQTTErrorCode.MQTT_ERR_AGAIN
        except OSError:
            return MQTTErrorCode.MQTT_ERR_CONN_LOST
        if not data:
            return MQTTErrorCode.MQTT_ERR_CONN_LOST
        # The answer to a ping may be waiting behind a long message, so any byte is a sign of life.
        self.bytes_came = self._last_msg_in = self._last_bytes_received = time.monotonic()
        self._ping_t = 0.0
        passed = min(self._to_pass_over, len(data))
        self._to_pass_over -= passed
        self._buffer, self._place = self._buffer[self._place :] + data[passed:], 0
        return self._take_packet()

    def _take_packet(self) -> MQTTErrorCode:
        buffer, self._starved = self._buffer, True
        try:
            command, (length, start) = buffer[self._place], _number_at(buffer, self._place + 1)
        except IndexError:
            return MQTTErrorCode.MQTT_ERR_AGAIN
        is_message, fits = command & 0xF0 == _PUBLISH, length <= self.largest_payload + _LONGEST_HEAD
        if start - self._place > 5 or not (fits or is_message):
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        if len(buffer) < (end := start + (length if fits else _LONGEST_TOPIC)):
            return MQTTErrorCode.MQTT_ERR_AGAIN
        self._place, self._starved = min(start + length, len(buffer)), False
        self._to_pass_over = start + length - self._place
        if is_message:
            return self._hand_over(command, buffer[start:end], 0 if fits else length)
        self._in_packet["command"], self._in_packet["packet"] = command, bytearray(buffer[start:end])
        self._in_packet["remaining_length"], self._in_packet["pos"] = length, 0
        return self._packet_handle()

    def _hand_over(self, flags: int, packet: bytes, oversize: int) -> MQTTErrorCode:
        """One that is too large is handed over before the rest of it has come, to be acknowledged in any case."""
        packet_id, properties = 0, b""
        try:
            place = topic_end = 2 + (packet[0] << 8 | packet[1])
            if flags & _QOS:
                packet_id, place = packet[place] << 8 | packet[place + 1], place + 2
            if self._protocol == paho.MQTTv5 and not oversize:
                length, place = _number_at(packet, place)
                properties, place = packet[place : place + length], place + length
        except IndexError:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        if flags & _QOS > _QOS_1 or place > len(packet):
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        try:
            topic = packet[2:topic_end].decode()
        except UnicodeDecodeError:
            topic = "\0"  # no channel can have this name, so the message is counted and skipped
        payload, resent, retained = b"" if oversize else packet[place:], bool(flags & _RESENT), bool(flags & _RETAINED)
        self.deliver(Message(topic, payload, packet_id, resent, retained, oversize, properties))
        return MQTTErrorCode.MQTT_ERR_SUCCESS


def _number_at(data: bytes, place: int) -> tuple[int, int]:
    """A number written seven bits to a byte, and the place after it."""
    number = shift = 0
    while data[place] & 0x80 and shift < 28:
        number, shift, place = number | (data[place] & 0x7F) << shift, shift + 7, place + 1
    return number | data[place] << shift, place + 1


def subscription_ids(properties: bytes) -> list[int]:
    """Of the subscriptions for which the broker sent this copy.

    >>> subscription_ids(bytes([0x01, 1, 0x0B, 0x81, 0x01, 0x26, 0, 1, 97, 0, 0, 0x0B, 7]))
    [129, 7]
    """
    found, place = [], 0
    while place + 1 < len(properties):
        kind, place = properties[place], place + 1
        if kind == _SUBSCRIPTION_ID:
            number, place = _number_at(properties + b"\0", place)
            found.append(number)
        elif kind in _PROPERTY_SIZES:
            place += _PROPERTY_SIZES[kind]
        else:
            for _ in range(2 if kind == _USER_PROPERTY else 1):
                place += 2 + int.from_bytes(properties[place : place + 2])
    return found
