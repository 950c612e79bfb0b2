"""Channel name patterns, references between channels, and MQTT topic templates."""

import functools
import posixpath
import re
from collections import Counter
from collections.abc import Iterable

from streamd.config.section import check_label

_WILDCARD = re.compile(r"(\*\*/|\*\*|\*)")
_EXPANSIONS = {"**/": "((?:.*/)?)", "**": "(.*)", "*": "([^/]*)"}
_ANYWHERE = 1 << 20  # in place of a level's number
MOST_WILDCARDS = 8
_MOST_DEEP_WILDCARDS = 3  # each multiplies the cost of a failed match


@functools.cache
def glob(pattern: str) -> re.Pattern[str]:
    """`*` stays within one level and `**` crosses levels.

    >>> [bool(glob("a/*/power").fullmatch(name)) for name in ("a/b/power", "a/b/c/power")]
    [True, False]
    """
    if wildcards(pattern) > MOST_WILDCARDS or pattern.count("**") > _MOST_DEEP_WILDCARDS:
        raise ValueError(f"a pattern takes at most {MOST_WILDCARDS} wildcards, {_MOST_DEEP_WILDCARDS} of them **")
    parts = (_EXPANSIONS.get(part) or re.escape(part) for part in _WILDCARD.split(pattern))
    return re.compile("".join(parts), re.DOTALL)


def check_pattern(pattern: str) -> str:
    glob(pattern)
    if {"+", "#"} & set(pattern.split("/")):
        raise ValueError("+ and # belong in topics; a match uses * for one level and ** for several")
    return pattern


class PatternIndex:
    """Finds the patterns that match a name without trying them all, so that many rules cost little."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._by_literal: dict[tuple[int, str], list[tuple[int, str]]] = {}
        patterns = list(patterns)
        usage = Counter(key for pattern in patterns for key in _literal_levels(pattern))
        for place, pattern in enumerate(patterns):
            rarest = min(_literal_levels(pattern), key=usage.__getitem__)
            self._by_literal.setdefault(rarest, []).append((place, pattern))
        self._levels = {level for level, _ in self._by_literal} - {_ANYWHERE}
        self._latest: tuple[str | None, tuple[int, ...]] = (None, ())  # making a channel asks several times

    def matching(self, name: str) -> tuple[int, ...]:
        """The places of the patterns that match, in order."""
        if (latest := self._latest)[0] != name:
            levels = name.split("/")
            keys = [(place, levels[place]) for place in self._levels if -len(levels) <= place < len(levels)]
            candidates = (self._by_literal.get(key, ()) for key in (*keys, (_ANYWHERE, ""), (_ANYWHERE, name)))
            places = {place for some in candidates for place, pattern in some if glob(pattern).fullmatch(name)}
            latest = self._latest = (name, tuple(sorted(places)))
        return latest[1]


def _literal_levels(pattern: str) -> list[tuple[int, str]]:
    """What every matching name must hold: levels counted from either end, the whole name, or nothing."""
    levels, keys = pattern.split("/"), [(_ANYWHERE, "")]
    for places in (range(len(levels)), range(-1, -len(levels) - 1, -1)):
        for place in places:
            if "*" not in levels[place]:
                keys.append((place, levels[place]))
            elif "**" in levels[place]:
                # `**/` can match nothing at all, so the level after it may be the end of a longer one.
                keys = keys[:-1] if place < 0 and keys[-1][0] == place + 1 and levels[place] != "**" else keys
                break
    return [*keys, (_ANYWHERE, pattern)] if "*" not in pattern else keys


def wildcards(pattern: str) -> int:
    return len(_WILDCARD.findall(pattern))


def fill(pattern: str, parts: tuple[str, ...]) -> str:
    """The name that a pattern gives with its wildcards replaced, in order."""
    return _as_template(pattern).format(*parts)


@functools.lru_cache(maxsize=1024)
def _as_template(pattern: str) -> str:
    return _WILDCARD.sub("{}", pattern.replace("{", "{{").replace("}", "}}"))


def referenced(channel: str, reference: str) -> str:
    """The channel that `reference` names, as seen from `channel`.

    >>> referenced("t/vor1/tx/power", "../active_tx"), referenced("t/vor1/power", "t/flag")
    ('t/vor1/active_tx', 't/flag')
    """
    if not reference.startswith(("./", "../")):
        return reference
    return posixpath.normpath(posixpath.join(posixpath.dirname(channel), reference))


class TopicTemplate:
    """An MQTT filter in which `{name}` is a `+` that also becomes a label."""

    def __init__(self, template: str) -> None:
        if template.startswith("$share/"):
            raise ValueError("a shared subscription splits a channel's samples between instances; use `shard`")
        levels = template.split("/")
        self._labels: dict[int, str] = {}
        for index, level in enumerate(levels):
            if level.startswith("{") and level.endswith("}"):
                self._labels[index] = check_label(level[1:-1])
                levels[index] = "+"
            elif level == "#" and index < len(levels) - 1:
                raise ValueError("# must be the last level of a topic")
            elif level not in ("+", "#") and re.search(r"[+#{}\0]", level):
                raise ValueError(f"in {level!r}, a +, # or {{name}} must be a whole level of the topic")
        self.filter = "/".join(levels)
        self._open_ended = levels[-1] == "#"
        self._levels = levels[:-1] if self._open_ended else levels

    def labels(self, topic: str, *, with_fields: bool = False) -> dict[str, str] | None:
        """The labels of a topic, or None if it does not match. `with_fields` takes a channel's name.

        >>> TopicTemplate("t/{site}/#").labels("t/north/vor1")
        {'site': 'north'}
        """
        levels = topic.split("/")
        extra = len(levels) - len(self._levels)
        if extra < 0 or (extra and not (self._open_ended or with_fields)):
            return None
        if any(wanted not in ("+", level) for wanted, level in zip(self._levels, levels, strict=False)):
            return None
        return {name: levels[index] for index, name in self._labels.items()}
