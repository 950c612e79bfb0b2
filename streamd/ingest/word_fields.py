"""Decides which text fields are statuses, and so become channels. Ids, versions, times and free text do not."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamd.config.meanings import is_known, names_an_alarm, plain
from streamd.config.rules import LONGEST_WORD
from streamd.ingest.spellings import is_clock, is_dated
from streamd.ingest.vocabulary import DESCRIPTION, QUALITY, SEQUENCE, TIME, UNIT, Kind, is_identifier, words_of

_STATUS = Kind(
    ".*(?:status|state|mode|health|alarms?|faults?|condition|availability|connection|link|lwt|will|active|selected|onair|"
    "position|zustand|состояние|статус|режим|стан)"
)
_TEXT = re.compile(
    r"message|msg|text|comments?|notes?|remarks?|description|desc|descr|info|details?|reason|label|title|log|event|"
    r"model|vendor|manufacturer|make|maker|product|firmware|fw|sw|hw|version|ver|rev|revision|build|release|os|"
    r"hostname|ip|ipv\d|b?ssid|url|uri|file|user|operator|owner|author|source|src|room|area|zone|region|place|city|"
    r"country|building|plant|line|timezone|tz|type|kind|class|category|group|format|encoding|protocol|schema|method|"
    r"command|cmd|action|token|password|secret|key|hash|checksum|crc|mic|gateway|gw|node|serial|icon"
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
    return (name in _STATUS or names_an_alarm(name.rpartition("/")[2])) and name not in QUALITY


@functools.lru_cache(maxsize=65536)
def _names_other_text(name: str) -> bool:
    last = "".join(words_of(name)[-1:])
    kinds = (DESCRIPTION, QUALITY, SEQUENCE, TIME, UNIT)
    return is_identifier(name) or any(name in kind for kind in kinds) or bool(_TEXT.fullmatch(last))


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
        if (trial := self._trials.get(name)) and trial.refused:
            return False
        distinct = {plain(text) for text in texts}
        words = [text for text in dict.fromkeys(texts) if has_word_shape(text)]
        if not words or not (names_a_status(name) or is_topic or not _names_other_text(name)):
            return False
        if len(distinct) <= _MOST_DISTINCT and (names_a_status(name) or all(map(is_known, dict.fromkeys(texts)))):
            return True
        if (
            _names_other_text(name)
            or name.rpartition("/")[2].isdigit()
            or (not trial and len(self._trials) >= _MOST_FIELDS)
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
