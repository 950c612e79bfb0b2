"""Follows `explained_by` from channel to channel, to find how deep a chain is and whether it closes on itself."""

import functools
from collections.abc import Callable, Sequence

from streamd.config.patterns import PatternIndex, fill, referenced, wildcards
from streamd.config.rules import Rule, combine

_MOST_PAIRED = 100  # a cycle that these do not show is logged when its channels appear, which are then judged alone
_MOST_FOLLOWED, _DEEPEST = 1000, 32  # relative references can name ever new channels


class Cycle(ValueError):
    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(f"explained_by goes round in a cycle: {' -> '.join(names)}. Take one of these links out")


def references_of(name: str, rule: Rule) -> list[str]:
    """A pattern may well match its own reference, which is then no reference to itself."""
    if not rule.explained_by or rule.failures:
        return []
    return [other for other in dict.fromkeys(referenced(name, each) for each in rule.explained_by) if other != name]


def depth_of(name: str, rule_for: Callable[[str], Rule]) -> int:
    """The longest chain of references from a channel. Raises `Cycle` if one leads back to it."""
    depths: dict[str, int] = {}

    def follow(chain: list[str]) -> int:
        if chain[-1] not in depths and len(depths) < _MOST_FOLLOWED and len(chain) <= _DEEPEST:
            depths[chain[-1]], others = 0, references_of(chain[-1], rule_for(chain[-1]))
            if name in others:
                raise Cycle([*chain, name])
            depths[chain[-1]] = max((1 + follow([*chain, other]) for other in others), default=0)
        return depths.get(chain[-1], 0)

    return follow([name])


def refuse_cycles(rules: Sequence[Rule]) -> None:
    """Tries a name for each rule, with its wildcards standing for themselves, and the names that it refers to."""
    if not (explaining := [rule for rule in rules if rule.explained_by]):
        return
    patterns = PatternIndex(rule.match for rule in rules)
    rule_for = functools.cache(lambda name: combine([rules[place] for place in patterns.matching(name)]))
    general = [rule for rule in explaining if "*" in rule.match][:_MOST_PAIRED]
    for rule in explaining:
        name = fill(rule.match.replace("**/", "*/"), ("*",) * wildcards(rule.match))
        if name in (others := [referenced(name, each) for each in rule.explained_by]):
            raise Cycle([name, name])
        for start in (name, *others, *(_narrowed(name, other.match) for other in general if "*" in name)):
            depth_of(start, rule_for)


def _narrowed(name: str, pattern: str) -> str:
    """With the levels that are still wildcards taken from another pattern, so that it may match both.

    >>> _narrowed("t/*/a", "*/r/b")
    't/r/a'
    """
    own, others = name.split("/"), pattern.replace("**", "*").split("/")
    return (
        "/".join(other if level == "*" else level for level, other in zip(own, others, strict=True))
        if len(own) == len(others)
        else name
    )
