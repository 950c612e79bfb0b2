"""Turns MQTT messages into samples. Nothing that a message holds can make it raise."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from streamd.config.inputs import Input
from streamd.config.settings import Settings
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.records import Batch
from streamd.ingest.collector import Collector, Origin
from streamd.ingest.decoding.payloads import formats, sparkplug
from streamd.ingest.decoding.payloads.readings import Context, Readings, joined
from streamd.ingest.decoding.problems import Problems, Unreadable
from streamd.ingest.decoding.repeated_hours import Rhythm, settled
from streamd.ingest.decoding.status_fields import has_word_shape, names_a_status
from streamd.ingest.decoding.values import PADDING, FieldRules, is_number

log = logging.getLogger(__name__)

_MOST_TOPICS = 500_000


@dataclass(slots=True)
class _Route:
    origin: Origin
    context: Context
    sparkplug: bool
    sees_node: bool  # all the topics of its Sparkplug node are subscribed to
    counts_events: bool  # each message is one failure, whatever it says


class Intake:
    def __init__(self, engine: Engine, settings: Settings, *, logged: bool = True) -> None:
        self._engine = engine
        self.filters: list[str] = []
        self.unheard: set[str] = set()  # those of them on which no message has come
        self.rejected = Problems("message", logged=logged)
        self.skipped = Problems("field", logged=logged)
        self.sparkplug = sparkplug.Sparkplug()
        self.collector = Collector(engine, settings.capacity, self.skipped, logged=logged)
        self._doubtful: dict[tuple[int, float], float] = {}  # by message and time, how much later it could be
        self._now = 0.0
        self.messages = self.ignored = 0
        self.format = ""  # of the last message
        self._topic = ""
        self._inputs: list[tuple[Input, FieldRules, Context]] = []
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Changes nothing if it raises."""
        inputs = [
            (options, FieldRules(options), formats.context_for(options, self._skip, settings.capacity.nesting))
            for options in settings.subscriptions
        ]
        if settings.subscriptions != [options for options, _, _ in self._inputs]:
            self.collector.mixing.clear()
        self._inputs, earlier = inputs, set(self.filters) - self.unheard
        self.filters = list(dict.fromkeys(options.template.filter for options in settings.subscriptions))
        self.unheard = set(self.filters) - earlier
        self._capacity, self._shard = settings.capacity, settings.own_shard
        self.collector.longest_name = settings.capacity.name_length
        references = (name for rule in settings.channels for name in (rule.mode_from, rule.maintenance_from))
        self._state_names = {name.rpartition("/")[2] for name in references if name}
        self._own = tuple(f"{topic}/" for topic in settings.own_topics)
        self._forget_routes()

    def relabel(self) -> Iterator[None]:
        """Gives every channel the labels that its topic has under today's inputs, even if it is silent. A step each."""
        by_topic: dict[str, Mapping[str, str] | None] = {}
        for channel in list(self._engine.table.by_name.values()):
            yield
            topic = channel.traits.get("topic", "") if self._engine.table.channels[channel.index] is channel else ""
            if topic not in by_topic:
                matches = (options.template.labels(topic) for options, _, _ in self._inputs)
                by_topic[topic] = next((labels for labels in matches if labels is not None), None)
            if topic and (labels := by_topic[topic]) is not None:
                self._note_heard(topic)
                self._engine.describe(channel, _from_payload(channel, topic) | dict(labels), channel.traits)

    def _forget_routes(self) -> None:
        self._routes: dict[str, _Route | None] = {}
        self._generation = self._engine.generation
        self.collector.forget_shapes()

    def _skip(self, problem: Unreadable) -> None:
        self.skipped.note(self._topic, problem)

    def _route(self, topic: str) -> _Route | None:
        if len(topic) > self._capacity.name_length:
            raise Unreadable("name_too_long", f"the topic is longer than {self._capacity.name_length} characters")
        if len(self._routes) >= _MOST_TOPICS:
            self._forget_routes()
        route = None
        is_telemetry = not f"{topic}/".startswith(self._own)
        if is_telemetry:
            self._note_heard(topic)
        if is_telemetry and self._shard.owns(topic):
            for options, rules, context in self._inputs:
                if (labels := options.template.labels(topic)) is not None:
                    is_sparkplug = options.format == "sparkplug" or (
                        options.format == "auto" and topic.startswith(f"{sparkplug.NAMESPACE}/")
                    )
                    name = sparkplug.source_of(topic) if is_sparkplug else topic
                    origin = Origin(name, rules, labels, {"topic": topic})
                    events = self._engine.table.rule_for(name).counts_events
                    route = _Route(origin, context, is_sparkplug, is_sparkplug and self._sees_node(topic), events)
                    break
        self._routes[topic] = route
        return route

    def _note_heard(self, topic: str) -> None:
        if self.unheard:
            templates = (options.template for options, _, _ in self._inputs)
            self.unheard -= {t.filter for t in templates if t.filter in self.unheard and t.labels(topic) is not None}

    def _sees_node(self, topic: str) -> bool:
        root, group, _, node = [*topic.split("/"), "", "", ""][:4]
        kinds = (f"NDATA/{node}", f"DBIRTH/{node}/\0", f"DDATA/{node}/\0", f"DDEATH/{node}/\0")
        templates = [options.template for options, _, _ in self._inputs]
        return all(any(each.labels(f"{root}/{group}/{kind}") is not None for each in templates) for kind in kinds)

    def take(self) -> Batch:
        """The samples so far, which the engine is to have before any more are taken."""
        batch, doubtful = self.collector.take(), self._doubtful
        if not doubtful:
            return batch
        self._doubtful = {}
        delays = [doubtful.get(each, 0.0) for each in zip(batch.messages.tolist(), batch.times.tolist(), strict=True)]
        return settled(batch, np.array(delays), self._rhythm_of, self._now)

    def _rhythm_of(self, index: int) -> Rhythm:
        row = self._engine.table.row(index)
        return (row.clock.stamp if row.clock.samples else np.nan), row.cadence.interval

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool = False, oversize: int = 0) -> None:
        self.messages += 1
        self._topic = topic
        if self._generation != self._engine.generation:
            self._forget_routes()
        try:
            route = self._routes[topic] if topic in self._routes else self._route(topic)
            if route is None:
                self.ignored += 1
            elif (size := oversize or len(payload)) > self._capacity.payload_bytes:
                raise Unreadable("too_large", f"{size} bytes is more than {self._capacity.payload_bytes}")
            else:
                self._read(route, topic, payload, now, retained)
        except Unreadable as problem:
            self.rejected.note(topic, problem)
        except Exception as error:  # a message that stopped the daemon would be redelivered for ever
            log.debug("a decoder failed", exc_info=True)
            self.rejected.note(topic, Unreadable("internal_error", repr(error)))

    def _read(self, route: _Route, topic: str, payload: bytes, now: float, retained: bool) -> None:
        context = route.context
        context.now = self._now = now
        context.topic = topic
        if route.sparkplug:
            context.format = "sparkplug"
            found = self.sparkplug.decode(topic, payload, context, sees_all=route.sees_node)
        else:
            found = _as_events(payload, context) if route.counts_events else formats.decode(payload, context)
        self.format = context.format
        hours, old = context.times.repeated_hours, 0
        for readings in found:
            if retained and readings.fields and (readings.time is None or readings.relative or route.counts_events):
                readings = self._states_in(readings, route)
                old += not readings.fields
            time = now if readings.time is None else readings.time
            if hours and readings.time and (delay := hours.delay(time)):
                self._doubtful[self.messages, time] = delay
            self.collector.add(route.origin, readings, time, self.messages, topic)
        if old:
            raise Unreadable("retained", "a retained message may be an old one, sent again")

    def _states_in(self, retained: Readings, route: _Route) -> Readings:
        """A status, a mode or a flag holds however old it is. A measurement does not, nor does an event."""
        prefix = joined(route.origin.name, retained.path)
        fields = () if route.counts_events else retained.fields.items()
        states = {field: raw for field, raw in fields if self._is_a_state(joined(prefix, field), raw, route.origin)}
        return retained._replace(fields=states, is_retained=True)

    def _is_a_state(self, name: str, raw: object, origin: Origin) -> bool:
        table = self._engine.table
        if name.rpartition("/")[2] in self._state_names or table.rule_for(name).stale_after == math.inf:
            return True
        if raw in (0, 1, "0", "1") and not isinstance(raw, bool):
            return names_a_status(name) or (name in table.by_name and table.row(table.by_name[name].index).on_change)
        return origin.rules.maps(raw) or (
            isinstance(raw, str) and (names_a_status(name) or has_word_shape(raw.strip(PADDING))) and not is_number(raw)
        )


def _from_payload(channel: Channel, topic: str) -> dict[str, str]:
    """The labels that its messages gave it. Where that is not noted, those that are no level of its topic."""
    if (named := channel.traits.get("payload_labels")) is not None:
        return {name: value for name, value in channel.labels.items() if name in named.split(",")}
    return {name: value for name, value in channel.labels.items() if value not in topic.split("/")}


def _as_events(payload: bytes, context: Context) -> list[Readings]:
    try:
        times = [readings.time for readings in formats.decode(payload, context) if readings.time is not None]
    except Unreadable as problem:
        if problem.reason in ("empty", "bad_time"):
            raise
        times = []
    return [Readings({"": 1}, time) for time in times] or [Readings({"": 1})]
