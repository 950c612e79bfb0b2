"""Says why a name or some labels select no channel, since the usual cause is a typing mistake."""

import difflib
import itertools
from collections.abc import Collection, Mapping

from streamd.config.errors import printable
from streamd.engine.channels.table import Channel

_MOST_COMPARED, _MOST_NAMED = 2000, 10


class NoSuchChannel(KeyError):
    """For a name that a person has typed."""

    def __init__(self, name: str, names: Collection[str]) -> None:
        super().__init__(name)
        self.hint = name_hint(name, names)


def name_hint(name: str, names: Collection[str]) -> str:
    """The end of a sentence about the channel that was probably meant, or nothing."""
    meant = next((each for each in names if each.endswith(f"/{name}")), None)
    meant = meant or next(iter(difflib.get_close_matches(name, itertools.islice(names, _MOST_COMPARED), 1)), None)
    return f"; did you mean {printable(meant, 300)}?" if meant else ""


def label_hint(wanted: Mapping[str, str], channels: Collection[Channel]) -> str:
    """The end of a sentence about the first label that no channel has with that value, or nothing."""
    for label, value in wanted.items() if channels else ():
        known, name = {each.all_labels().get(label, "") for each in channels} - {""}, printable(label)
        if not known:
            return f"; no channel has the label {name}, which comes from {{{name}}} in an input's topic, or from a rule"
        if value not in known:
            nearest = difflib.get_close_matches(value, sorted(known)[:_MOST_COMPARED], _MOST_NAMED, 0)
            return f"; {name} can be {', '.join(map(printable, nearest))}{', ...' * (len(known) > _MOST_NAMED)}"
    return ""
