"""Decides which text fields are statuses, and so become channels. Ids, versions, times and free text do not."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamd.config.meanings import GOOD, TROUBLE, is_known, meaning_of, troubled_at
from streamd.config.rules import LONGEST_WORD
from streamd.ingest.decoding.time_formats import is_clock, is_dated
from streamd.ingest.decoding.vocabulary import DESCRIPTION, QUALITY, SEQUENCE, TIME, UNIT, Kind, is_identifier, words_of

_STATUS = Kind(
    ".*(?:status|state|mode|health|alarms?|faults?|condition|availability|connection|link|lwt|will|active|selected|onair|"
    "position|zustand|состояние|статус|режим|стан)"
)
_LAST_WILL = Kind("lastwill.*")
# The last words of names. Under the first kind, not even "error" is a status. Under the second, only such a word is.
_ABOUT_A_MESSAGE = re.compile(
    r"message|msg|text|comments?|notes?|remarks?|description|desc|descr|info|details?|reason|label|title|log|event|"
    r"level|severity|priority|type|kind|class|category|name|command|cmd|action|units?|measurement|icon"
)
_NAMES_A_THING = re.compile(
    r"model|vendor|manufacturer|make|maker|product|firmware|fw|sw|hw|version|ver|rev|revision|build|release|os|"
    r"hostname|ip|ipv\d|b?ssid|url|uri|file|user|operator|owner|author|tech|technician|engineer|person|by|source|src|"
    r"room|area|zone|region|place|city|country|building|plant|line|timezone|tz|group|format|encoding|protocol|schema|"
    r"method|token|password|secret|key|hash|checksum|crc|mic|gateway|gw|node|serial|callsign|ident"
)
_SHAPE = re.compile(r"[^\W\d_][\w\-+&/()' ]*")
_MOST_PARTS, _MOST_DIGITS = 4, 3
_FEWEST_SEEN, _MOST_DISTINCT, _LONGEST_TRIAL = 3, 16, 64
_MOST_FIELDS = 200_000


def has_word_shape(text: str) -> bool:
    """
    >>> [has_word_shape(text) for text in ("OB LB", "TX2", "v1.4.2", "a3f9c07e11", "the door was left open again")]
    [True, True, False, False, False]
    """
    if not (len(text) <= LONGEST_WORD and _SHAPE.fullmatch(text) and len(text.split()) <= _MOST_PARTS):
        return False
    return sum(map(str.isdigit, text)) <= _MOST_DIGITS and not (is_dated(text) or is_clock(text))


@functools.lru_cache(maxsize=65536)
def names_a_status(name: str) -> bool:
    is_past = words_of(name)[:1] in (("last",), ("previous",)) and name not in _LAST_WILL
    return (name in _STATUS or troubled_at(name.rpartition("/")[2]) is not None) and not (is_past or name in QUALITY)


@functools.lru_cache(maxsize=65536)
def _is_about_a_message(name: str) -> bool:
    first, last = "".join(words_of(name)[:1]), "".join(words_of(name)[-1:])
    kinds = (DESCRIPTION, QUALITY, SEQUENCE, TIME, UNIT)
    return (
        any(name in kind for kind in kinds) or first in ("last", "previous") or bool(_ABOUT_A_MESSAGE.fullmatch(last))
    )


@functools.lru_cache(maxsize=65536)
def _names_a_thing(name: str) -> bool:
    last = "".join(words_of(name)[-1:])
    return is_identifier(name) or name.rpartition("/")[2].isdigit() or bool(_NAMES_A_THING.fullmatch(last))


@dataclass(slots=True)
class _Trial:
    seen: int = 0
    distinct: set[str] = field(default_factory=set)
    refused: bool = False


class WordFields:
    def __init__(self) -> None:
        self._trials: dict[str, _Trial] = {}
        self.doubts = 0  # how often it has had to put a decision off

    def is_status(self, name: str, texts: Sequence[str], *, is_topic: bool = False) -> bool:
        """Whether a field with no channel is one, given its latest texts. Where it `is_topic`, any name may be."""
        distinct = list(dict.fromkeys(texts))
        if names_a_status(name):
            is_word = any(has_word_shape(text) or meaning_of(text[:LONGEST_WORD]) == TROUBLE for text in distinct)
            return is_word and len(distinct) <= max(_MOST_DISTINCT, len(texts) / 2)
        if (_is_about_a_message(name) and not is_topic) or len(distinct) > _MOST_DISTINCT:
            return False
        known = [meaning_of(text, False) for text in distinct if has_word_shape(text) and is_known(text)]
        if _names_a_thing(name) or _is_about_a_message(name):
            return bool({GOOD, TROUBLE}.intersection(known))
        if len(known) == len(distinct) or TROUBLE in known:
            return True
        trial = self._trials.get(name)
        if (trial and trial.refused) or not (
            trial or (len(self._trials) < _MOST_FIELDS and has_word_shape(distinct[0]))
        ):
            return False
        return self._recurs(name, self._trials.setdefault(name, _Trial()), texts)

    def _recurs(self, name: str, trial: _Trial, texts: Sequence[str]) -> bool:
        trial.seen += len(texts)
        trial.distinct.update(texts)
        few = len(trial.distinct) <= min(_MOST_DISTINCT, trial.seen / 2) and all(map(has_word_shape, trial.distinct))
        lone_id = len(trial.distinct) == 1 and any(map(str.isdigit, texts[0]))
        if few and trial.seen >= _FEWEST_SEEN and not lone_id:
            del self._trials[name]
            return True
        if len(trial.distinct) > _MOST_DISTINCT or trial.seen >= _LONGEST_TRIAL:
            trial.refused, trial.distinct = True, set()
        self.doubts += not trial.refused
        return False
