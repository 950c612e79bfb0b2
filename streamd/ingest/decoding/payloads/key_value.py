"""Lists of `key=value`, parted by commas, semicolons, ampersands, bars or white space."""

import re
from typing import Any

from streamd.ingest.decoding.problems import Unreadable, quoted

_KEY = r"[^\W\d][\w.\-/]{0,200}+"
_START = re.compile(rf"({_KEY}) ?= ?")
_NEXT = re.compile(rf"[,;&|\s](?=({_KEY}) ?=)")
_QUOTED = re.compile(r'"(?:[^\\"]|\\.)*+"')
_SEPARATORS = ",;&| \t\r\n"


def recognises(text: str) -> bool:
    return bool(_START.match(text))


def parse(text: str) -> list[dict[str, Any]]:
    """A record ends where a key comes again. A value runs to the next key, so it may hold a comma or a unit.

    >>> parse('a=1,5; b=13.5 V note="x, c=1"')
    [{'a': '1,5', 'b': '13.5 V', 'note': 'x, c=1'}]
    """
    if not recognises(text):
        raise Unreadable("bad_format", f"{quoted(text)} is not a list of key=value")
    records: list[dict[str, Any]] = [{}]
    place = 0
    while pair := _START.match(text, place):
        literal = _QUOTED.match(text, pair.end())
        following = _NEXT.search(text, literal.end() if literal else pair.end() - 1)
        place = following.end() if following else len(text)
        if pair[1] in records[-1]:
            records.append({})
        records[-1][pair[1]] = literal[0][1:-1] if literal else text[pair.end() : place].strip(_SEPARATORS)
    return records
