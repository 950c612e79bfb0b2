"""Reads a field or a cell as a number."""

import math
import re
from collections.abc import Mapping
from typing import Literal, TypeVar

from streamd.config.inputs import Input
from streamd.config.meanings import TRUTH_WORDS
from streamd.config.patterns import glob
from streamd.engine.records import LARGEST_VALUE
from streamd.ingest.decoding.problems import Unreadable, quoted
from streamd.ingest.decoding.units import split_unit

Decimal = Literal[".", ","] | None
Setting = TypeVar("Setting")

_NOTHING = frozenset(
    {"", "null", "none", "nil", "undefined", "n/a", "#n/a", "na", "-", "--", "—", "–", "unknown", "unavailable"}
)
USUAL_NO_READINGS = (-99.9, -999.0, -999.9, -9999.0, -32768.0)
PADDING = " \t\r\n\0\x1a\x02\x03\u00a0\u202f\u200b\ufeff"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{}\d{{3}})+(?:{}\d*)?"
_POINT_GROUPED = re.compile(_GROUPED.format(r"\.", ","))
_COMMA_GROUPED = re.compile(_GROUPED.format(",", r"\."))
_SPACE_GROUPED = re.compile(_GROUPED.format("[ \u00a0\u202f\u2009'’]", "[.,]"))
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_HEXADECIMAL = re.compile(r"0[xX][0-9a-fA-F]{1,16}")
_ACCOUNTANTS_MINUS = re.compile(r"\(([\d.,' ]*\d)\)|([\d.,' ]*\d) ?-")


def parse_number(text: str, decimal: Decimal = None) -> float:
    """A written number. `decimal` settles only those that could be read two ways, such as 1,234.

    >>> [parse_number(text) for text in ("98,5", "1.234,5", "1 234.5", "−4e3")], parse_number("1,234", ",")
    ([98.5, 1234.5, 1234.5, -4000.0], 1.234)
    >>> [parse_number(text) for text in ("0x1F", "(12.5)", "12.5-")]
    [31.0, -12.5, -12.5]
    """
    if _HEXADECIMAL.fullmatch(text):
        return float(int(text, 16))
    plain = text.replace("\u2212", "-")
    if plain.startswith(("+ ", "- ")):  # aligned behind its sign
        plain = plain[0] + plain[1:].lstrip()
    if plain.endswith((")", "-")) and len(plain) < 40 and (negative := _ACCOUNTANTS_MINUS.fullmatch(plain)):
        plain = f"-{negative[1] or negative[2]}"
    if _EITHER.fullmatch(plain):
        mark = "," if "," in plain else "."
        if mark == "," and decimal is None:
            raise Unreadable("ambiguous_number", f"the comma in {quoted(text)} could mark decimals or thousands")
        plain = plain.replace(mark, "." if mark == (decimal or ".") else "")
    elif _POINT_GROUPED.fullmatch(plain):
        plain = plain.replace(".", "")
    elif _COMMA_GROUPED.fullmatch(plain):
        plain = plain.replace(",", "")
    elif _SPACE_GROUPED.fullmatch(plain):
        plain = re.sub(r"[^\d.,+-]", "", plain)
    try:
        return float(plain.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise Unreadable("not_a_number", f"{quoted(text)} is not a number") from None


def is_number(text: str) -> bool:
    """Whether text is a written number, with or without a unit."""
    try:
        parse_number(split_unit(text)[0], ".")
    except Unreadable:
        return False
    return any(character.isdigit() for character in text)


def is_reading(raw: object) -> bool:
    """Whether a field or a cell is a number, or a word that is read as one."""
    return is_number(raw) or raw.casefold() in TRUTH_WORDS if isinstance(raw, str) else isinstance(raw, int | float)


def is_nothing(raw: object) -> bool:
    return raw is None or (isinstance(raw, str) and raw[:100].strip(PADDING).casefold() in (*_NOTHING, "nan"))


def decimal_mark(text: str) -> Decimal:
    """The decimal mark that a written number proves, if it proves one."""
    text = split_unit(text)[0].strip("()-")
    marks = re.findall(r"[.,]", text)
    if not marks or _EITHER.fullmatch(text) or not re.fullmatch(r"[+\-−]?[\d.,' ’\u00a0\u202f]+([eE][+-]?\d+)?", text):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        grouped = _POINT_GROUPED.fullmatch(text) or _COMMA_GROUPED.fullmatch(text)
        return ("," if marks[0] == "." else ".") if grouped else None
    return "," if marks[-1] == "," else "."


class FieldRules:
    """An input's settings for single fields. A field pattern matches the end of a channel's name."""

    def __init__(self, options: Input) -> None:
        self._options = options
        self.selective, self.scaling = bool(options.keep or options.drop), bool(options.scale)
        self.has_words = bool(options.words)
        self._words = TRUTH_WORDS | {word.casefold(): number for word, number in options.words.items()}
        self._nothing = _NOTHING - set(self._words)
        self.no_readings: set[float] = set()
        for mark in options.no_reading:
            try:
                self.no_readings.add(float(mark))
            except ValueError:
                self._nothing |= {str(mark).casefold()}

    def wants(self, channel: str) -> bool:
        keep, drop = self._options.keep, self._options.drop
        kept = not keep or any(_ends_with(channel, pattern) for pattern in keep)
        return kept and not any(_ends_with(channel, pattern) for pattern in drop)

    def scale(self, channel: str) -> float:
        return _last_match(self._options.scale, channel, 1.0)

    def unit(self, channel: str) -> str:
        return _last_match(self._options.unit, channel, "")

    def maps(self, raw: object) -> bool:
        """Whether it is a word that is read as a number."""
        return isinstance(raw, bool) or (isinstance(raw, str) and raw[:100].strip(PADDING).casefold() in self._words)

    def read(self, raw: object, decimal: Decimal = None) -> tuple[float | None, str] | Unreadable:
        """As `quantity`. For text that is no number it returns the problem, since that may yet be a word."""
        try:
            return self.quantity(raw, decimal)
        except Unreadable as problem:
            if problem.reason == "not_a_number" and isinstance(raw, str):
                return problem
            raise

    def quantity(self, raw: object, decimal: Decimal = None) -> tuple[float | None, str]:
        """As `number`, with the unit that is written after it."""
        try:
            return self.number(raw, decimal), ""
        except Unreadable:
            number, unit = split_unit(raw.strip(PADDING)) if isinstance(raw, str) else ("", "")
            if not unit:
                raise
            return self.number(number, decimal), unit

    def number(self, raw: object, decimal: Decimal = None) -> float | None:
        """A finite number, or None for "no reading"."""
        if isinstance(raw, str):
            text = raw.strip(PADDING)
            if (word := text[:100].casefold()) in self._nothing:
                return None
            value = self._words[word] if word in self._words else parse_number(text, decimal)
        elif isinstance(raw, int | float):
            value = float(raw) if abs(raw) <= LARGEST_VALUE or isinstance(raw, float) else math.inf
        elif raw is None:
            return None
        else:
            raise Unreadable("not_a_number", f"{quoted(raw)} is not a number")
        if value in self.no_readings:
            return None
        if not abs(value) <= LARGEST_VALUE:
            raise Unreadable("not_finite", f"{value:g} is not a usable number")
        return value


class EventRules(FieldRules):
    """For a channel of failure events, where any entry is one failure, whatever it says."""

    def number(self, raw: object, decimal: Decimal = None) -> float | None:
        return None if raw is None or not str(raw).strip(PADDING) else 1.0

    def maps(self, raw: object) -> bool:
        return False


def _ends_with(channel: str, pattern: str) -> bool:
    return bool(glob(f"**/{pattern}").fullmatch(channel))


def _last_match(settings: Mapping[str, Setting], channel: str, default: Setting) -> Setting:
    return next((value for pattern, value in reversed(list(settings.items())) if _ends_with(channel, pattern)), default)
