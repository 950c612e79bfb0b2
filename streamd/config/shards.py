"""Splits topics between instances by a stable hash."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from streamd.config.patterns import referenced
from streamd.config.rules import Rule


class Shard(NamedTuple):
    number: int  # from 1
    total: int
    levels: int | None  # leading topic levels that decide; None for all

    def owns(self, topic: str) -> bool:
        """Doubling the total splits each shard in two, so both halves can start from a copy of its state."""
        if self.total == 1:
            return True
        levels = topic.split("/")
        if levels[0] == "spBv1.0":
            levels = (levels[:2] + levels[3:])[:3]  # a node's births, data and death stay together
        key = "/".join(levels[: self.levels])
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:8]) % self.total == self.number - 1


def levels_that_rules_allow(rules: Iterable[Rule]) -> int | None:
    """The leading levels that every channel surely shares with those it depends on. None if none depends."""
    depths = []
    for rule in rules:
        names = [rule.mode_from, rule.maintenance_from, *rule.explained_by]
        names += [*(rule.derive.inputs if rule.derive else ()), *(rule.model.inputs if rule.model else ())]
        for name in filter(None, names):
            depth = 0
            for own, other in zip(rule.match.split("/"), referenced(rule.match, name).split("/"), strict=False):
                if own != other or "**" in own:
                    break
                depth += 1
            depths.append(depth)
    return min(depths, default=None)
