"""Reads text as the word of a status, and keeps the words that each channel has spoken."""

import re
from collections.abc import Sequence

from streamd.config.errors import printable
from streamd.config.meanings import TROUBLE, meaning_of, plain
from streamd.config.rules import LONGEST_WORD, Bounds, Rule
from streamd.detect.words import code_of
from streamd.engine.channels.known_words import ANOTHER_FAULT, ANOTHER_WORD, WORDS, has_room, known_words, with_word
from streamd.engine.channels.table import STATE_MARK, Channel
from streamd.engine.engine import Engine
from streamd.ingest.decoding.status_fields import WordFields, has_word_shape, names_a_status
from streamd.ingest.decoding.values import FieldRules
from streamd.ingest.decoding.vocabulary import Kind

_LONGEST_TEXT = 200  # of which the meaning is looked for
_ALARMS, _NONE = Kind("(?!last|prev).*(?:alarm|fault|error|warning)s?(?:state|status|text|code)?"), "none"


class StatusWords:
    def __init__(self, engine: Engine) -> None:
        self._engine, self.fields = engine, WordFields()
        self._rules: Sequence[Rule] | None = None
        self._named: set[str] = set()

    def _is_named(self, name: str) -> bool:
        """Whether a rule asks for it as a mode, as a flag, or for its words."""
        if self._rules is not (rules := self._engine.table.rules):
            wanted = (each for r in rules for each in (r.mode_from, r.maintenance_from, r.healthy_words and r.match))
            self._rules, self._named = rules, {each.rpartition("/")[2] for each in wanted if each}
        return name.rpartition("/")[2] in self._named

    def takes_words(self, name: str, texts: Sequence[str], rules: FieldRules, *, is_topic: bool = False) -> bool:
        """Whether these texts, which are no numbers, are samples. Of a measurement they are not."""
        table = self._engine.table
        if channel := table.by_name.get(name):
            is_flag = table.rows["clock"]["samples"][channel.index] and not table.rows["analogue"][channel.index]
            return WORDS in channel.traits or bool((is_flag and rules.has_words) or self._is_named(name))
        rule = table.rule_for(name)
        if (rule.limits != Bounds() and not rules.has_words and not names_a_status(name)) or rule.counter:
            return False
        listed = self._is_named(name) or any(plain(text) in rule.healthy_words for text in set(texts))
        return listed or self.fields.is_status(name, [text or _NONE for text in texts], is_topic=is_topic)

    @staticmethod
    def means_none(name: str, raw: object) -> bool:
        """Whether "none", or an empty text, is the word of an alarm with nothing to report, and no missing reading."""
        return isinstance(raw, str) and plain(raw[:_LONGEST_TEXT]) in ("", _NONE) and name in _ALARMS

    def code(self, channel: Channel, text: str) -> float:
        text = " ".join(printable(text[:_LONGEST_TEXT].strip() or _NONE, _LONGEST_TEXT).split()).lstrip(STATE_MARK)
        meaning = meaning_of(text, names_a_status(channel.name) or channel.name == channel.traits.get("topic"))
        if meaning != TROUBLE and not has_word_shape(text):
            text = re.sub(r"\d+", "#", text)  # or each count or time in it would be news
        word = text if len(text) <= LONGEST_WORD else f"{text[: LONGEST_WORD - 1]}…"
        if not (word and has_room(channel.traits, word)):
            return code_of(ANOTHER_FAULT if meaning == TROUBLE else ANOTHER_WORD, meaning)
        self._note(channel, word, None)
        return code_of(word, meaning)

    def note_number(self, channel: Channel, raw: str | bool, number: float) -> None:
        """For a word that is read as a number, so that alerts can name it."""
        for word, value in (("false", 0.0), ("true", 1.0)) if isinstance(raw, bool) else ((raw, number),):
            if has_word_shape(word):
                self._note(channel, word, value)

    def _note(self, channel: Channel, word: str, number: float | None) -> None:
        known = known_words(channel.traits).get(plain(word))
        if not known or known[1] != (code_of(word) if number is None else number):
            self._engine.describe(channel, channel.labels, with_word(channel.traits, word, number))
