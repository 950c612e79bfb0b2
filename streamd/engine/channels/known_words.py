"""The words that a channel has spoken. They are one of its traits, so they are saved with its name."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

from streamd.config.meanings import TROUBLE, meaning_of, plain
from streamd.detect.words import (
    FAULTY,
    FAULTY_AS_A_CHANGE,
    HEALTHY,
    KNOWN,
    WordTable,
    code_of,
    is_word,
    key_of,
    meaning_in,
    set_mark,
)

WORDS = "words"  # the trait: a line for each word, with the number after a tab where the word is read as one
MOST_WORDS, _MORE_FOR_TROUBLE, _MOST_RECORDED = 32, 8, 256
ANOTHER_WORD, ANOTHER_FAULT = "another word", "another fault"  # stand for all that there is no room for


@functools.lru_cache(maxsize=4096)
def _parsed(trait: str) -> dict[str, tuple[str, float]]:
    lines = (line.partition("\t") for line in trait.split("\n") if line)
    return {plain(word): (word, float(number) if number else code_of(word)) for word, _, number in lines}


def known_words(traits: Mapping[str, Any]) -> dict[str, tuple[str, float]]:
    """By their plain form: each word as it was first spelt, and its value."""
    return _parsed(traits.get(WORDS, ""))


def has_room(traits: Mapping[str, Any], word: str) -> bool:
    known = known_words(traits)
    return plain(word) in known or len(known) < MOST_WORDS + _MORE_FOR_TROUBLE * (meaning_of(word) == TROUBLE)


def with_word(traits: Mapping[str, Any], word: str, number: float | None = None) -> Mapping[str, Any]:
    """In place of what the word stood for under earlier settings, if anything."""
    if not has_room(traits, word):
        return traits
    others = [
        line for line in traits.get(WORDS, "").split("\n") if line and plain(line.partition("\t")[0]) != plain(word)
    ]
    line = " ".join(word.split()) + ("" if number is None else f"\t{number!r}")
    return {**traits, WORDS: "\n".join([*others, line])}


def with_earlier_words(traits: Mapping[str, Any], earlier: Mapping[str, Any]) -> Mapping[str, Any]:
    """For reading old samples. Past a limit, the oldest words are lost."""
    known = known_words(traits)
    lost = [line for line in earlier.get(WORDS, "").split("\n") if line and plain(line.partition("\t")[0]) not in known]
    lines = [*lost, *filter(None, traits.get(WORDS, "").split("\n"))]
    return {**traits, WORDS: "\n".join(lines[-_MOST_RECORDED:])} if lost else traits


def word_for(traits: Mapping[str, Any], value: float) -> str | None:
    """The word that a value stands for, if it stands for one."""
    if WORDS in traits:
        for word, own in known_words(traits).values():
            if is_word(own) == is_word(value) and key_of(own) == key_of(value):
                return word
    if not is_word(value):
        return None
    return ANOTHER_FAULT if meaning_in(value) == TROUBLE else ANOTHER_WORD


def fill_word_table(word_table: WordTable, traits: Mapping[str, Any], healthy_words: Iterable[str]) -> None:
    entries, values = word_table.entries, [_value_of(word) for word in healthy_words]
    entries.count = 0
    word_table.lists_words, word_table.lists_numbers = bool(values), not all(map(is_word, values))
    for word, value in known_words(traits).values():
        if not is_word(value):
            worse = FAULTY_AS_A_CHANGE if meaning_of(word) == TROUBLE else KNOWN
            set_mark(entries, value, FAULTY if meaning_of(word, of_a_status=False) == TROUBLE else worse)
    for value in values:
        set_mark(entries, value, HEALTHY)


def _value_of(word: str) -> float:
    try:
        return float(word) if any(map(str.isdigit, word)) and abs(float(word)) < 1e30 else code_of(word)
    except ValueError:
        return code_of(word)
