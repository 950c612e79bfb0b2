"""Reads YAML without its surprises, and remembers the line of every key.

Plain scalars stay text, except null, true and false: the settings models decide what is a number.
So `no` stays a word, `1e3` can be a number, and `010` and `1:30` are not octal or base sixty.
"""

import contextlib
import re
from typing import Any

import yaml

from streamd.config.errors import UserError

Place = tuple[str | int, ...]
_MOST_NODES = 500_000  # aliases can multiply a small file without end
_DEEPEST = 20
_CONSTANTS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None, "\u2212": "-"})


class Document:
    def __init__(self, text: str, source: str) -> None:
        self._source = source
        text = re.sub(r"(?m)(?<=[:,-])\t+|\t+(?=#|\r?$)", " ", text.translate(_TYPOGRAPHY))
        if tab := re.search(r"(?m)^ *\t", text):
            text = self._without_tabs(text, line=text.count("\n", 0, tab.start()) + 1)
        self.value = self._parse(text)

    def _without_tabs(self, text: str, line: int) -> str:
        """Editors differ on a tab's width, so it is believed only if every usual width that works agrees."""
        readings = {}
        for width in (2, 4, 8):
            with contextlib.suppress(UserError):
                readings[repr(self._parse(text.expandtabs(width)))] = text.expandtabs(width)
        if len(readings) > 1:
            raise UserError(f"{self._source}:{line}: the meaning depends on the width of a tab; indent with spaces")
        return next(iter(readings.values()), text.expandtabs(8))

    def _parse(self, text: str) -> Any:
        self._nodes = 0
        self._lines: dict[Place, int] = {(): 1}
        try:
            root = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except (yaml.YAMLError, RecursionError):
            raise UserError(f"{self._source}: this is not a YAML text file") from None
        return None if root is None else self._convert(root, ())

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> UserError:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        hint = ""
        if mark and re.search(r"[:\[,-] *\*", text.splitlines()[min(line, len(text.splitlines()) - 1)]):
            hint = "; a pattern that starts with * needs quotes"
        elif error.context_mark and error.context_mark.line != line:
            hint = f" (in what starts on line {error.context_mark.line + 1})"
        return UserError(f"{self._source}:{line + 1}: this is not valid YAML: {error.problem}{hint}")

    def line_of(self, place: Place) -> int:
        while place not in self._lines:
            place = place[:-1]
        return self._lines[place]

    def _error(self, node: yaml.Node, problem: str) -> UserError:
        return UserError(f"{self._source}:{node.start_mark.line + 1}: {problem}")

    def _convert(self, node: yaml.Node, place: Place) -> Any:
        self._nodes += 1
        if self._nodes > _MOST_NODES or len(place) > _DEEPEST:
            raise self._error(node, "the settings are nested or repeated too much")
        if isinstance(node, yaml.ScalarNode):
            if node.style is None and node.value[:1] in "“”‘’„" and node.value:
                raise self._error(node, 'these are typographic quotes; use plain ones, as in "text"')
            return node.value if node.style else _CONSTANTS.get(node.value.lower(), node.value)
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self._lines[*place, index] = item.start_mark.line + 1
            return [self._convert(item, (*place, index)) for index, item in enumerate(node.value)]
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be a word; a value that starts with { needs quotes")
            if key.value in own:
                raise self._error(key, f"{key.value} is set twice, here and on line {self._lines[*place, key.value]}")
            converted = self._convert(value, (*place, key.value))
            if key.value != "<<":
                own[key.value], self._lines[*place, key.value] = converted, key.start_mark.line + 1
                continue
            for base in converted if isinstance(converted, list) else [converted]:
                if not isinstance(base, dict):
                    raise self._error(key, "<< takes a mapping, or a list of them")
                inherited = base | inherited
        return inherited | own
