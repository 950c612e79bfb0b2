"""Finds the site and the piece of equipment in the names of channels."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

_ROOTS = re.compile(
    r"telemetry|data|sensors?|devices?|metrics|monitoring|tele|mqtt|sites?|plant|scada|t", re.IGNORECASE
)
# Such as `north.vor1.power` or `VOR1_power`. Without a dot, only a number shows that a word names equipment.
_DOTTED = re.compile(r"(?:(?P<site>[^.*]+)\.)?(?P<equipment>[^.*]+)\.(?=[^\W\d][^.]*$)")
_NUMBERED = re.compile(r"(?:(?P<site>[^\W\d_]+)[_ ])?(?P<equipment>[^\W\d_]{2,}-?\d+)[_ :-](?=[^\W\d])")
_MOST_RULES = 200


def topics_for(names: Sequence[str]) -> list[str]:
    """Templates that label the names which have levels.

    >>> topics_for(["telemetry/north/vor1/power"]), topics_for(["north/vor1/power"]), topics_for(["vor1/power"])
    (['telemetry/{site}/{equipment}/#'], ['{site}/{equipment}/#'], ['{equipment}/#'])
    """
    depths: dict[str, int] = {}
    for root, *rest in (name.split("/") for name in names if "/" in name):
        depths[root] = min(depths.get(root, len(rest)), len(rest))
    rooted = {root: depth - 1 for root, depth in depths.items() if _ROOTS.fullmatch(root) or depth > 2}
    if any(re.search(r"[+#{}]|^\$", root) for root in rooted):
        return []
    topics = [f"{root}/{_labels(depth)}#" for root, depth in rooted.items()][:_MOST_RULES]
    others = [depth for root, depth in depths.items() if root not in rooted]
    return topics + [f"{_labels(depth)}#" for depth in sorted(others)[:1]]


def _labels(levels: int) -> str:
    return ("", "{equipment}/", "{site}/{equipment}/")[min(levels, 2)]


def label_rules(names: Sequence[str]) -> list[dict[str, Any]]:
    """For names with no levels, of which several begin alike.

    >>> label_rules(["north.vor1.power", "north.vor1.temp", "DME2_delay", "DME2_power", "hut_temp", "hut_door"])[1]
    {'match': '**/DME2_*', 'labels': {'equipment': 'DME2'}}
    """
    found = [each for name in names if "/" not in name and (each := _DOTTED.match(name) or _NUMBERED.match(name))]
    counts, labels = Counter(each[0] for each in found), {each[0]: each.groupdict() for each in found}
    return [
        {"match": f"**/{start}*", "labels": {name: value for name, value in labels[start].items() if value}}
        for start, count in counts.items()
        if count > 1
    ][:_MOST_RULES]
