"""Influx line protocol: `measurement,tag=value field=value timestamp`, one point a line."""

import re
from typing import Any

from streamd.ingest.decoding.payloads.readings import Context, Readings, tagged
from streamd.ingest.decoding.problems import Unreadable, quoted

_KEY = r"(?:[^\\,= ]|\\.)++"
_VALUE = r'"(?:[^\\"]|\\[\s\S])*+"|[^, \n]*+'
_LINE = re.compile(
    rf"((?:[^\\, ]|\\.)++)((?:,{_KEY}={_KEY})*+) ++({_KEY}=(?:{_VALUE})(?:,{_KEY}=(?:{_VALUE}))*+)(?: ++(\S++))?"
)
_SPANNING = re.compile(
    r'[ \t]*+(?:[^\\ \n#]|\\.)(?:[^\\ \n]|\\.)*+ (?:="(?:[^\\"]|\\.)*+"(?=[, \r\n]|\Z)|[^\n"])*+(?=\n|\Z)', re.DOTALL
)
_LONGEST_POINT = 1 << 16  # of one that spans lines
_TAG = re.compile(rf",({_KEY})=({_KEY})")
_FIELD = re.compile(rf",?({_KEY})=({_VALUE})")
_ESCAPE = re.compile(r'\\([,= "\\])')
_INTEGER = re.compile(r"-?\d+[iu]")
_BOOLEANS = {"t": True, "T": True, "f": False, "F": False}


def _lines(text: str) -> list[str]:
    """A line goes on past a newline that is inside a quoted field."""
    lines, place = [], 0
    while place < len(text):
        end = text.find("\n", place) % (len(text) + 1)
        if text.count('"', place, end) and (point := _SPANNING.match(text, place, place + _LONGEST_POINT)):
            end = max(end, point.end())
        lines.append(text[place:end].strip())
        place = end + 1
    return [line for line in lines if line and not line.startswith("#")]


def recognises(text: str) -> bool:
    return "=" in text and any(map(_LINE.fullmatch, _lines(text)[:10]))


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
    if text.startswith('"'):
        return _unescaped(text[1:-1])
    return text[:-1] if _INTEGER.fullmatch(text) else _BOOLEANS.get(text, text)


def decode(text: str, context: Context) -> list[Readings]:
    found = []
    for line in _lines(text):
        try:
            if not (point := _LINE.fullmatch(line)):
                raise Unreadable("bad_format", f"{quoted(line)} is not line protocol")
            tags = {_unescaped(key): _unescaped(value) for key, value in _TAG.findall(point[2])}
            fields = {_unescaped(key): _value(value) for key, value in _FIELD.findall(point[3])}
            time = context.times.read(point[4]) if point[4] else None
            found.append(tagged(_unescaped(point[1]), tags, fields, time))
        except Unreadable as problem:
            context.skip(problem)
    return found
