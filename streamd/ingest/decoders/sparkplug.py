"""Sparkplug B: births name the metrics, data may use only aliases, and deaths announce a loss."""

from dataclasses import dataclass, field
from typing import Any

from streamd.ingest.decoders.readings import Context, Readings, joined
from streamd.ingest.problems import Unreadable

NAMESPACE = "spBv1.0"
MOST_METRICS = 1_000_000  # remembered from births, over all nodes
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BOOLEAN, _DATE_TIME = 11, 13
_BOOKKEEPING = ("Node Control/", "Device Control/", "Properties/")
_REBIRTH_EVERY = 60.0
_ON_CHANGE = {"on_change": True}


def source_of(topic: str) -> str:
    """The start of a channel's name: the topic without its message type.

    >>> source_of("spBv1.0/north/DDATA/gateway/vor1")
    'spBv1.0/north/gateway/vor1'
    """
    levels = topic.split("/")
    return "/".join(levels[:2] + levels[3:])


@dataclass
class Sparkplug:
    """What births have said, by node or device. It must outlast a restart, as births are not sent again."""

    births: dict[str, dict[str, Any]] = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)
    deaths: list[str] = field(default_factory=list)  # channel names, for the caller to take
    requests: list[tuple[str, bytes]] = field(default_factory=list)  # to publish, for the caller to take
    _asked: dict[str, float] = field(default_factory=dict)
    _latest: dict[str, float] = field(default_factory=dict)
    _remembered: int = 0

    def restore(self, births: dict[str, dict[str, Any]]) -> None:
        self.births = births
        self._remembered = sum(len(birth["types"]) + 1 for birth in births.values())

    def decode(self, topic: str, data: bytes, context: Context) -> list[Readings]:
        from google.protobuf.message import DecodeError  # only sites that use Sparkplug pay for the import

        from streamd.ingest.decoders.sparkplug_schema import Payload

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
        if kind.endswith("DEATH"):
            self._bury(source, payload, whole_node=kind == "NDEATH")
            return []
        if kind.endswith("BIRTH"):
            self._register(source, payload)
        found = []
        for metric in payload.metrics:
            try:
                found += self._read(source, metric, payload.timestamp, context)
            except Unreadable as problem:
                context.skip(problem)
                if problem.reason == "unknown_alias" and context.options.rebirth:
                    self._ask_for_birth(f"{NAMESPACE}/{levels[1]}/NCMD/{levels[3]}", Payload, context.now)
        return found

    def _register(self, source: str, payload: Any) -> None:
        named = [(metric.name.decode(errors="replace")[:1024], metric) for metric in payload.metrics if metric.name]
        types = {name: metric.datatype for name, metric in named}
        earlier = len(self.births[source]["types"]) + 1 if source in self.births else 0
        if self._remembered - earlier + len(types) >= MOST_METRICS:
            raise Unreadable("too_many_channels", f"births have named more than {MOST_METRICS} metrics")
        self._remembered += len(types) + 1 - earlier
        aliases = {str(metric.alias): name for name, metric in named if metric.HasField("alias")}
        self.births[source] = {"aliases": aliases, "types": types, "session": _session(payload)}
        self.changed.add(source)

    def _bury(self, source: str, payload: Any, *, whole_node: bool) -> None:
        if whole_node and source in self.births and _session(payload) not in (None, self.births[source]["session"]):
            return  # the will of an earlier session, delivered after the new birth
        for name, birth in self.births.items():
            if name == source or (whole_node and name.startswith(f"{source}/")):
                self.deaths += [joined(name, metric) for metric in birth["types"]]

    def _read(self, source: str, metric: Any, sent: int, context: Context) -> list[Readings]:
        birth = self.births.get(source, {"aliases": {}, "types": {}})
        name = metric.name.decode(errors="replace") or birth["aliases"].get(str(metric.alias))
        holder = metric.WhichOneof("value")
        datatype = metric.datatype or birth["types"].get(name, 0)
        # Without its type, an integer's sign is unknown.
        if not name or (not datatype and holder in ("int_value", "long_value")):
            raise Unreadable("unknown_alias", "data came before the birth that explains it")
        if name == "bdSeq" or name.startswith(_BOOKKEEPING) or datatype == _DATE_TIME:
            return []
        value = None if metric.is_null or not holder else getattr(metric, holder)
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        elif isinstance(value, int) and (bits := _SIGNED_BITS.get(datatype)):
            value = (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
        elif holder == "float_value" and value is not None:
            value = float(f"{value:.7g}")  # as its sender wrote it, so that no_reading can match
        stamp = metric.timestamp or sent
        time = context.times.read(stamp) if stamp else None
        if time is not None and source in self.births:
            if not metric.is_historical:
                self._latest[source] = time
            elif time < self._latest.get(source, 0.0):
                raise Unreadable("late", "stored history arrived after newer data")
        return [Readings({name: value}, time, traits=_ON_CHANGE)]

    def _ask_for_birth(self, topic: str, payload_class: Any, now: float) -> None:
        self._asked = {node: time for node, time in self._asked.items() if now - time < _REBIRTH_EVERY}
        if topic not in self._asked and len(self._asked) < 1000:
            self._asked[topic] = now
            command = payload_class(timestamp=int(now * 1000))
            command.metrics.add(name=b"Node Control/Rebirth", datatype=_BOOLEAN, boolean_value=True)
            self.requests.append((topic, command.SerializeToString()))


def _session(payload: Any) -> int | None:
    return next((metric.long_value or metric.int_value for metric in payload.metrics if metric.name == b"bdSeq"), None)
