"""Notices channels that fell silent just as like ones appeared, as when a topic or a device's id has changed."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from streamd.config.durations import DAY, MINUTE
from streamd.engine.registry import Registry
from streamd.engine.showing.views import Snapshot

_SOON = 7 * DAY  # after the last sample under the old name
_MOST_SILENT, _MOST_CANDIDATES, _MOST_SUGGESTED = 5000, 50, 20
_NOISES, _SHARE = 20.0, 0.2  # by either of which two like readings may differ


class Successors:
    """It is made while the engine is held, and asked afterwards."""

    def __init__(self, engine: Registry) -> None:
        rows = engine.table.rows[: len(engine.table.channels)]
        self._silent = [name for name, alerts in engine.episodes.open.items() if ("stale", None) in alerts][
            :_MOST_SILENT
        ]
        clocks = rows["clock"]
        self._first = clocks["first_stamp"] + clocks["date_offset"] if self._silent else np.zeros(0)

    def suggestions(self, taken: Snapshot) -> list[dict[str, Any]]:
        """Each is a rename as an action takes it. A whole topic that has moved is one."""
        moves: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
        for old, new in self._pairs(taken).items() if self._silent else ():
            from_the_end = zip(old.split("/")[:0:-1], new.split("/")[:0:-1], strict=False)
            shared = len(list(itertools.takewhile(lambda levels: levels[0] == levels[1], from_the_end)))
            moves[old.rsplit("/", shared)[0], new.rsplit("/", shared)[0]].append((old, new))
        found: list[dict[str, Any]] = []
        for (before, after), pairs in list(moves.items())[:_MOST_SUGGESTED]:
            count = self._all_below(taken, before, after) if len(pairs) > 1 and "*" not in before + after else 0
            if count:
                found.append({"match": f"{before}/**", "to": f"{after}/**", "channels": count})
            else:
                found += [{"channel": old, "to": new, "channels": 1} for old, new in pairs]
        return found[:_MOST_SUGGESTED]

    def _all_below(self, taken: Snapshot, topic: str, successor: str) -> int:
        """How many channels a topic has, if none of them has been heard since its successor was; or else zero."""
        topic, successor = f"{topic}/", f"{successor}/"
        old = [place for place, each in enumerate(taken.channels) if each.name.startswith(topic)]
        new = [each.index for each in taken.channels if each.name.startswith(successor)]
        has_ended = old and new and taken.figures["last_time"][old].max() <= self._first[new].min() + MINUTE
        return len(old) if has_ended else 0

    def _pairs(self, taken: Snapshot) -> dict[str, str]:
        silent, figures = set(self._silent), taken.figures
        olds = [place for place, each in enumerate(taken.channels) if each.name in silent]
        first = self._first[[each.index for each in taken.channels]]
        alike: dict[tuple[int, str], list[int]] = defaultdict(list)
        for place in np.flatnonzero(
            (first >= figures["last_time"][olds].min(initial=np.inf) - MINUTE) & (figures["samples"] > 0)
        ).tolist():
            if (name := taken.channels[place].name) not in silent:
                for key in enumerate(name.rpartition("/")[::2]):  # it keeps either its topic or its field
                    alike[key].append(place)
        fits = []
        for old in olds:
            name, (last, value, noise) = (
                taken.channels[old].name,
                figures[["last_time", "last_given", "usual_noise"]][old].tolist(),
            )
            for key in enumerate(name.rpartition("/")[::2]):
                for new in alike.get(key, ())[:_MOST_CANDIDATES]:
                    apart, other = abs(figures["last_given"][new] - value), taken.channels[new].name
                    is_like = apart <= np.fmax(_NOISES * noise, _SHARE * abs(value))
                    if is_like and -MINUTE <= first[new] - last <= _SOON:
                        fits.append((-len(set(name.split("/")) & set(other.split("/"))), apart, name, other))
        pairs: dict[str, str] = {}
        given: set[str] = set()
        for *_, name, other in sorted(fits):
            if name not in pairs and other not in given:
                pairs[name] = other
                given.add(other)
        return pairs
