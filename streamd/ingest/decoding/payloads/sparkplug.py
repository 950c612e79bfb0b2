"""Sparkplug B: births name the metrics, data may use only aliases, and deaths announce a loss."""

import logging
import zlib
from typing import Any

from streamd.config.errors import printable
from streamd.detect.checks import stale
from streamd.ingest.decoding.payloads import sparkplug_metrics as metrics
from streamd.ingest.decoding.payloads.readings import Context, Readings
from streamd.ingest.decoding.payloads.sparkplug_nodes import Nodes, Source
from streamd.ingest.decoding.problems import Unreadable

log = logging.getLogger(__name__)

NAMESPACE = "spBv1.0"
_REBIRTH_EVERY, _MOST_ASKED = 60.0, 1000
# How long until channels are stale: when their data cannot be read, and when it is marked bad.
_BIRTH_AWAITED, _BAD_FOR = 90.0, 300.0
_MOST_AWAITED = 200_000
_ON_CHANGE = {"on_change": True}


def source_of(topic: str) -> str:
    """The start of a channel's name: the topic without its message type.

    >>> source_of("spBv1.0/north/DDATA/gateway/vor1")
    'spBv1.0/north/gateway/vor1'
    """
    levels = topic.split("/")
    return "/".join(levels[:2] + levels[3:])


class Sparkplug:
    def __init__(self) -> None:
        self.nodes = Nodes()
        self.deaths: dict[str, int] = {}  # by channel name, with the cause; for the caller to take
        self.requests: list[tuple[str, bytes]] = []  # to publish, for the caller to take
        self._asked: dict[str, float] = {}
        self._unread: dict[str, float] = {}  # sources whose aliases are in doubt, with the time at which they go stale
        self._bad: dict[str, float] = {}  # the same for channels

    def decode(self, topic: str, data: bytes, context: Context, *, sees_all: bool = True) -> list[Readings]:
        """Gaps in a node's sequence mean nothing unless the subscription `sees_all` of its messages."""
        from google.protobuf.message import DecodeError  # only sites that use Sparkplug pay for the import

        from streamd.ingest.decoding.payloads.sparkplug_schema import Payload

        levels = topic.split("/")
        if levels[1:2] == ["STATE"] or levels[2:3] in (["NCMD"], ["DCMD"]):
            return []
        kind = levels[2] if len(levels) in (4, 5) else ""
        if kind[1:] not in ("BIRTH", "DATA", "DEATH") or kind[0] != "ND"[len(levels) - 4]:
            raise Unreadable("bad_format", "a Sparkplug topic is spBv1.0/GROUP/TYPE/NODE[/DEVICE]")
        try:
            payload = Payload.FromString(data)
        except DecodeError:
            raise Unreadable("bad_format", "this is not a Sparkplug B payload") from None
        source = source_of(topic)
        sequence = self.nodes.sequence(source)
        if kind == "NBIRTH":
            sequence.last, sequence.missing = None, []
        if kind == "NBIRTH" and not context.options.trust_aliases:  # its devices must be born again too
            sequence.losses += 1
            self._unread |= dict.fromkeys(self.nodes.devices_of(source), context.now + _BIRTH_AWAITED)
        followed = kind != "NDEATH" and payload.HasField("seq") and sees_all and not context.options.trust_aliases
        if followed:
            sequence.follow(
                payload.seq % 256, zlib.crc32(topic.encode() + data), payload.timestamp / 1000 or context.now
            )
        if kind.endswith("DEATH"):
            if kind == "DDEATH" or not self.nodes.is_late_will(source, _session(payload)):
                cause = stale.GATEWAY_OFFLINE if kind == "NDEATH" else stale.DEVICE_OFFLINE
                self.deaths |= dict.fromkeys(self.nodes.bury(source, whole_node=kind == "NDEATH"), cause)
            return []
        # A metric may keep the time of its last change, and must still count as a sign of life.
        known = self.nodes.sources.get(source)
        reborn = kind.endswith("BIRTH") and known is not None
        heard_until = sequence.latest.get(source, _unknown_until(payload)) if reborn else 0.0
        if kind.endswith("BIRTH"):
            self._register(source, payload, sequence.losses)
        found = self._read_all(source, payload, heard_until, context)
        if context.options.rebirth and not self.nodes.is_trusted(source):
            self._ask_for_birth(f"{NAMESPACE}/{levels[1]}/NCMD/{levels[3]}", Payload, context.now)
        return found

    def _register(self, source: str, payload: Any, losses: int) -> None:
        named = [(name, metric) for name, _, metric in metrics.members(payload.metrics, {}) if name]
        aliases = {str(metric.alias): name for name, metric in named if metric.HasField("alias")}
        birth = Source(aliases, {name: metric.datatype for name, metric in named}, _session(payload), losses=losses)
        earlier = self.nodes.sources.get(source, birth)
        self.nodes.register(source, birth)
        birth.lengths = {name: length for name, length in earlier.lengths.items() if name in birth.types}
        left_out = sorted(set(earlier.channels()) - {"bdSeq", *birth.channels()})
        self.deaths |= {f"{source}/{name}": stale.LEFT_OUT for name in left_out}
        self._unread.pop(source, None)

    def _read_all(self, source: str, payload: Any, heard_until: float, context: Context) -> list[Readings]:
        known, latest = self.nodes.sources.get(source), self.nodes.sequence(source).latest
        trusted = known and (self.nodes.is_trusted(source) or context.options.trust_aliases)
        found = []
        for name, stamp, metric in metrics.members(payload.metrics, known.aliases if known and trusted else {}):
            try:
                if values := self._values(source, name, metric, context.now):
                    time = _time(source, stamp or payload.timestamp, metric.is_historical, latest, context)
                    if time is not None and time <= heard_until:
                        time = max(payload.timestamp / 1000, heard_until + 0.001)
                    unit = metrics.unit_of(metric)
                    found.append(Readings(values, time, traits=_ON_CHANGE | {"unit": unit} if unit else _ON_CHANGE))
            except Unreadable as problem:
                context.skip(problem)
        if times := [readings.time for readings in found if readings.time is not None and heard_until]:
            latest[source] = max(times)
        return found

    def _values(self, source: str, name: str, metric: Any, now: float) -> dict[str, Any]:
        known = self.nodes.sources.get(source)
        datatype = metric.datatype or (known.types.get(name, 0) if known else 0)
        # Without its type, an integer's sign is unknown.
        if not name or (not datatype and metric.WhichOneof("value") in ("int_value", "long_value")):
            if not known:
                self.nodes.register(source, Source(born=False))
            if not self.nodes.is_trusted(source):
                self._unread.setdefault(source, now + _BIRTH_AWAITED)
            if known and known.born and not self.nodes.is_trusted(source):
                raise Unreadable(
                    "unknown_alias", "messages were lost, and a birth among them may have changed the aliases"
                )
            raise Unreadable("unknown_alias", "data came before the birth that explains it")
        if not metrics.is_measurement(name, datatype, metric):
            return {}
        values = metrics.values_of(name, datatype, metric)
        self.nodes.note_metric(source, name, datatype, len(values) * (name not in values))
        try:
            metrics.check_quality(name, metric)
        except Unreadable:
            for each in values if len(self._bad) < _MOST_AWAITED and not metric.is_historical else ():
                self._bad.setdefault(f"{source}/{each}", now + _BAD_FOR)
            raise
        for each in values if self._bad else ():
            self._bad.pop(f"{source}/{each}", None)
        return values

    def note_overdue(self, now: float) -> None:
        """Adds to `deaths` the channels that have been without a usable reading for too long."""
        for source in [source for source, due in self._unread.items() if due <= now]:
            if self.nodes.is_trusted(source):
                del self._unread[source]
                continue
            self._unread[source], known = float("inf"), self.nodes.sources[source]
            log.warning("%s", _unread_notice(source))
            self.deaths |= {f"{source}/{name}": stale.UNREAD for name in known.channels() if known.born}
        overdue = [name for name, due in self._bad.items() if due <= now]
        self.deaths |= dict.fromkeys(overdue, stale.BAD_QUALITY)
        for name in overdue:
            del self._bad[name]

    def notices(self) -> list[str]:
        return [_unread_notice(source) for source in self._unread if not self.nodes.is_trusted(source)]

    def _ask_for_birth(self, topic: str, payload_class: Any, now: float) -> None:
        if now - self._asked.get(topic, -_REBIRTH_EVERY) < _REBIRTH_EVERY:
            return
        self._asked = {node: time for node, time in self._asked.items() if now - time < _REBIRTH_EVERY}
        if len(self._asked) < _MOST_ASKED:
            self._asked[topic] = now
            command = payload_class(timestamp=int(now * 1000))
            command.metrics.add(name=b"Node Control/Rebirth", datatype=metrics.BOOLEAN, boolean_value=True)
            self.requests.append((topic, command.SerializeToString()))


def _time(source: str, stamp: int, historical: bool, latest: dict[str, float], context: Context) -> float | None:
    if not stamp:
        return None
    time, newest = context.times.read(stamp), latest.get(source, 0.0)
    if historical and time < newest:
        raise Unreadable("late", "stored history arrived after newer data")
    if not historical:
        latest[source] = max(time, newest) if time > newest - 86400 else time
    return time


def _unread_notice(source: str) -> str:
    return f"{printable(source)} is not read until its next birth, since one may have been missed; see `rebirth`"


def _unknown_until(payload: Any) -> float:
    """For a source of which no time was kept: whatever is older than its birth message may be known already."""
    return float(payload.timestamp / 1000 - 0.001)


def _session(payload: Any) -> int | None:
    return next((metric.long_value or metric.int_value for metric in payload.metrics if metric.name == b"bdSeq"), None)
