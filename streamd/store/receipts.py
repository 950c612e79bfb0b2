"""Recognises a message that was committed, but whose acknowledgement never reached the broker."""

import base64
import zlib
from array import array

import numpy as np

_PACKET_IDS = 1 << 16


class Receipts:
    """A checksum for each MQTT packet id. The broker resends under the same id, flagged as a duplicate."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.table = array("I", bytes(4 * _PACKET_IDS))
        self.unsaved = array("I")

    def is_new(self, packet_id: int, resent: bool, topic: str, payload: bytes) -> bool:
        checksum = zlib.crc32(payload, zlib.crc32(topic.encode())) or 1
        if resent and self.table[packet_id] == checksum:
            return False
        self._note(packet_id, checksum)
        self.unsaved.extend((packet_id, checksum))
        return True

    def _note(self, packet_id: int, checksum: int) -> None:
        self.table[packet_id] = checksum
        self.table[packet_id ^ _PACKET_IDS // 2] = 0  # ids go round, so that one is about to be used afresh

    def replay(self, data: bytes) -> None:
        for packet_id, checksum in np.frombuffer(data, "<u4").reshape(-1, 2).tolist():
            self._note(packet_id, checksum)

    def packed(self) -> str:
        return base64.b64encode(zlib.compress(np.asarray(self.table, "<u4").tobytes(), 1)).decode()

    def unpack(self, text: str) -> None:
        self.table = array("I", np.frombuffer(zlib.decompress(base64.b64decode(text)), "<u4").tolist())
