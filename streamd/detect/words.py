"""Carries a word of a status as a number, so that it takes every path that a reading takes.

The number lies above every reading. It holds a checksum of the word, and what the word means.
"""

import zlib
from typing import Annotated

import numpy as np

from streamd.config.meanings import plain
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Byte, Bytes, Floats, Record

FIRST_WORD, LAST_WORD, _UNIT = 2.0**101, 2.0**102, 2.0**70
_KEYS, _MEANINGS = 1 << 24, 4  # a key fits single precision
MOST_MARKS = 48
UNMARKED, KNOWN, HEALTHY, FAULTY, FAULTY_AS_A_CHANGE = range(5)  # the last is as "down" is: a spare port always is


def code_of(word: str, meaning: int = 0) -> float:
    return FIRST_WORD + _UNIT * (zlib.crc32(plain(word).encode(errors="replace")) % _KEYS * _MEANINGS + meaning)


@kernel
def is_word(value: float) -> bool:
    return value >= FIRST_WORD


@kernel
def meaning_in(code: float) -> int:
    return int((code - FIRST_WORD) / _UNIT) % _MEANINGS


@kernel
def key_of(value: float) -> float:
    """What tells one word, or one number of a status, from the others."""
    return float((value - FIRST_WORD) / _UNIT // _MEANINGS if is_word(value) else np.float32(value))


class Marks(Record):
    """What is known of some words and numbers."""

    count: Byte
    keys: Annotated[Floats, MOST_MARKS]
    marks: Annotated[Bytes, MOST_MARKS]


class WordTable(Record):
    """What the rules and the source say of a channel's words, and of the numbers that stand for words."""

    lists_words: bool  # a rule lists the healthy ones, so every other is a fault
    lists_numbers: bool
    entries: Marks


@kernel
def mark_of(marks: Marks, value: float) -> int:
    key = key_of(value)
    for place in range(marks.count):
        if marks.keys[place] == key:
            return int(marks.marks[place])
    return UNMARKED


@kernel
def set_mark(marks: Marks, value: float, mark: int) -> None:
    """Once they are full, the last makes room."""
    key, place = key_of(value), 0
    while place < min(marks.count, MOST_MARKS - 1) and marks.keys[place] != key:
        place += 1
    marks.keys[place], marks.marks[place], marks.count = key, mark, max(marks.count, place + 1)
