"""What is known of Sparkplug B nodes and devices, and how far it can be trusted. It must outlast a restart."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from streamd.ingest.decoding.problems import Unreadable

MOST_METRICS = 1_000_000  # remembered, over all nodes
_MOST_OVERTAKEN, _OVERTAKEN_FOR = 8, 5.0  # messages that may yet come out of order, and for how many seconds
_LATE_WILL = 4  # sessions

Note = tuple[str, str, dict[str, Any]]  # kind, name and content


@dataclass
class Source:
    """A node or a device, from its birth, or from its data where the birth was missed."""

    aliases: dict[str, str] = field(default_factory=dict)
    types: dict[str, int] = field(default_factory=dict)
    session: int | None = None
    lengths: dict[str, int] = field(default_factory=dict)  # of its arrays
    born: bool = True
    dead: bool = False
    losses: int = 0  # of its node, when it was born

    def channels(self) -> Iterator[str]:
        yield from self.types
        yield from (f"{name}/{place}" for name, length in self.lengths.items() for place in range(length))


@dataclass
class Sequence:
    """A node's messages, which its devices' share."""

    last: int | None = None
    checksum: int = 0
    losses: int = 0  # gaps so far; any of them may have held a birth
    missing: list[int] = field(default_factory=list)  # in the latest gap
    missed_at: float = 0.0
    latest: dict[str, float] = field(default_factory=dict)  # the newest time of each source

    def follow(self, number: int, checksum: int, sent: float) -> None:
        if number == self.last and checksum == self.checksum:
            return  # the same message again
        skipped = (number - self.last - 1) % 256 if self.last is not None else 0
        if number in self.missing and abs(sent - self.missed_at) <= _OVERTAKEN_FOR:
            self.missing.remove(number)
            self.losses -= not self.missing
            return
        if skipped and (number or self.last):  # some nodes leave it at zero
            self.losses, self.missed_at = self.losses + 1, sent
            self.missing = [(number - back - 1) % 256 for back in range(skipped)] * (skipped <= _MOST_OVERTAKEN)
        self.last, self.checksum = number, checksum


def node_of(source: str) -> str:
    return "/".join(source.split("/")[:3])


class Nodes:
    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}
        self._sequences: dict[str, Sequence] = {}
        self._members: dict[str, set[str]] = {}
        self._unsaved: dict[tuple[str, str], Source | Sequence] = {}
        self._remembered = 0

    def restore(self, sources: dict[str, dict[str, Any]], sequences: dict[str, dict[str, Any]]) -> None:
        for name, saved in sources.items():
            self.register(name, Source(**saved))
        self._sequences = {node: Sequence(**saved) for node, saved in sequences.items()}
        self._unsaved.clear()

    def take_notes(self) -> list[Note]:
        notes = [(kind, name, asdict(each)) for (kind, name), each in self._unsaved.items()]
        self._unsaved.clear()
        return notes

    def sequence(self, source: str) -> Sequence:
        """To be changed."""
        if (node := node_of(source)) not in self._sequences:
            self._make_room(1)
        self._unsaved["sparkplug_sequence", node] = sequence = self._sequences.setdefault(node, Sequence())
        return sequence

    def register(self, name: str, source: Source) -> None:
        self._make_room(len(source.types) - (len(self.sources[name].types) if name in self.sources else -1))
        self.sources[name] = self._unsaved["sparkplug", name] = source
        self._members.setdefault(node_of(name), set()).add(name)

    def note_metric(self, name: str, metric: str, datatype: int, length: int) -> None:
        """So that a death finds its channel even if no birth has named it."""
        if name not in self.sources:
            self.register(name, Source(born=False))
        source = self.sources[name]
        if metric not in source.types or length > source.lengths.get(metric, 0):
            self._make_room(metric not in source.types)
            source.types.setdefault(metric, datatype)
            source.lengths |= {metric: length} if length else {}
            self._unsaved["sparkplug", name] = source

    def _make_room(self, count: int) -> None:
        if self._remembered + count > MOST_METRICS:
            raise Unreadable("too_many_channels", f"Sparkplug nodes have named more than {MOST_METRICS} metrics")
        self._remembered += count

    def has_lost_messages(self, name: str) -> bool:
        """Since the birth of this source."""
        source, sequence = self.sources.get(name), self._sequences.get(node_of(name))
        return bool(source and sequence and source.losses != sequence.losses)

    def is_trusted(self, name: str) -> bool:
        source = self.sources.get(name)
        return bool(source and source.born and not source.dead and not self.has_lost_messages(name))

    def is_late_will(self, node: str, session: int | None) -> bool:
        """Whether a death is that of an earlier session, delivered after the new birth."""
        known = self.sources[node].session if self.is_trusted(node) else None
        return known is not None and session is not None and 0 < (known - session) % 256 <= _LATE_WILL

    def devices_of(self, node: str) -> list[str]:
        return [name for name in self._members.get(node, ()) if name != node and not self.sources[name].dead]

    def bury(self, name: str, *, whole_node: bool) -> list[str]:
        """Returns the channels that have died."""
        names = sorted(self._members.get(name, ()) if whole_node else self.sources.keys() & {name})
        for each in names:
            self._unsaved["sparkplug", each] = self.sources[each]
            self.sources[each].dead = True
        return [f"{each}/{metric}" for each in names for metric in self.sources[each].channels()]
