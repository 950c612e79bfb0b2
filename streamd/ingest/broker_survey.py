"""Listens to a broker for a while, and notes what each topic carries."""

import secrets
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from streamd.config.errors import UserError
from streamd.config.inputs import Input
from streamd.config.settings import Settings
from streamd.detect.precision import finite_or_none
from streamd.engine.channels.known_words import word_for
from streamd.engine.engine import Engine
from streamd.ingest.decoding.values import USUAL_NO_READINGS
from streamd.ingest.guessing.inputs import documents_in, inputs_for, layouts_by_topic
from streamd.ingest.guessing.layouts import Inference
from streamd.ingest.intake import Intake
from streamd.ingest.transport.lean_client import Message
from streamd.ingest.transport.subscriber import Subscriber

MOST_TOPICS, MOST_CHANNELS, MOST_MESSAGES, _MOST_BYTES = 10_000, 20_000, 100_000, 64 << 20
_MOST_STUDIED = 5000  # messages of one topic
_CONNECT_WITHIN = 5.0


@dataclass
class TopicNotes:
    messages: int = 0
    live: int = 0  # not retained
    timed: bool = False
    first: float = 0.0
    last: float = 0.0
    formats: Counter[str] = field(default_factory=Counter)
    channels: set[str] = field(default_factory=set)

    @property
    def interval(self) -> float | None:
        return (self.last - self.first) / (self.live - 1) if self.live > 1 else None


@dataclass
class ChannelNotes:
    unit: str
    samples: int = 0
    last_value: float | None = None
    last_time: float = 0.0
    last_word: str | None = None


class Findings:
    """What some settings make of the messages that were heard."""

    def __init__(self, settings: Settings, heard: list[tuple[Message, float]]) -> None:
        self._engine = Engine(capacity=MOST_CHANNELS)
        self.intake = Intake(self._engine, settings, logged=False)
        self.topics: dict[str, TopicNotes] = {}
        self.channels: dict[str, ChannelNotes] = {}
        self.suspects: set[float] = set()
        for message, arrival in heard:
            self._note(message, arrival)

    def _note(self, message: Message, now: float) -> None:
        topic, intake = message.topic, self.intake
        intake.format = "unreadable"
        ignored = intake.ignored
        intake.receive(topic, message.payload, now, oversize=message.oversize)
        intake.sparkplug.deaths.clear()
        batch = intake.take()
        if intake.ignored > ignored:
            return
        notes = self.topics.setdefault(topic, TopicNotes())
        notes.messages += 1
        notes.formats[intake.format] += 1
        notes.timed |= bool((batch.times != now).any())
        if not message.retained:
            notes.first, notes.last, notes.live = notes.first or now, now, notes.live + 1
        for index, when, value in zip(
            batch.channels.tolist(), batch.times.tolist(), batch.values.tolist(), strict=True
        ):
            channel = self._engine.table[index]
            notes.channels.add(channel.name)
            seen = self.channels.setdefault(channel.name, ChannelNotes(channel.unit))
            given = finite_or_none(value), word_for(channel.traits, value)
            is_new = when > seen.last_time or (when == seen.last_time and given != (seen.last_value, seen.last_word))
            if is_new or not seen.samples:
                seen.samples, seen.last_time, (seen.last_value, seen.last_word) = seen.samples + 1, when, given
            if value in USUAL_NO_READINGS:
                self.suspects.add(value)


class Survey:
    def __init__(self, settings: Settings) -> None:
        # Looking must change nothing: it publishes nothing, and does not use the daemon's own session.
        self._settings = settings.model_copy(update={"shard": None})
        self._heard: list[tuple[Message, float]] = []
        self._payloads: dict[str, list[bytes]] = defaultdict(list)
        self._bytes = 0

    @property
    def is_full(self) -> bool:
        return len(self._heard) >= MOST_MESSAGES or self._bytes >= _MOST_BYTES

    def listen(self, seconds: float) -> None:
        subscriber = Subscriber(
            self._settings.mqtt, f"streamd-inspect-{secrets.token_hex(3)}", self.hear, persistent=False
        )
        subscriber.largest_payload = self._settings.capacity.payload_bytes
        subscriber.subscribe(each.template.filter for each in self._settings.subscriptions)
        deadline = time.monotonic() + _CONNECT_WITHIN
        try:
            while not subscriber.ready:
                if time.monotonic() > deadline:
                    raise UserError(subscriber.problem)
                subscriber.poll(0.1, lambda: time.monotonic() > deadline)
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline and not self.is_full:
                subscriber.poll(0.1, lambda: time.monotonic() > deadline)
                subscriber.acknowledge()
        finally:
            subscriber.close()

    def hear(self, message: Message) -> None:
        if not (message.surplus or self.is_full) and (
            message.topic in self._payloads or len(self._payloads) < MOST_TOPICS
        ):
            self._heard.append((message, time.time()))
            self._payloads[message.topic].append(message.payload)
            self._bytes += len(message.payload)

    def conclude(self) -> tuple[list[dict[str, Any]], Findings]:
        """The inputs to start from, and what they make of the traffic. Options that the settings have are kept."""
        matching = {topic: self._input_of(topic) for topic in self._payloads}
        documents = {
            topic: documents_in(self._payloads[topic][:_MOST_STUDIED], each)
            for topic, each in matching.items()
            if not each.readings and not topic.startswith("spBv1.0/")
        }
        options = {t: e.model_dump(mode="json", exclude_defaults=True, exclude={"topic"}) for t, e in matching.items()}
        for time_field in {each.time_field for each in matching.values()}:
            alike = {
                topic: held for topic, held in documents.items() if held and matching[topic].time_field == time_field
            }
            for topic, layouts in layouts_by_topic(alike, Inference(live=True, time_field=time_field)).items():
                options[topic] |= {"readings": layouts} if layouts else {}
        first = self._findings(inputs_for(options, list(options)))
        inputs = inputs_for(
            options, [topic for topic, notes in first.topics.items() if notes.channels or "readings" in options[topic]]
        )
        if not first.suspects:
            return inputs, first
        for each in inputs:
            each["no_reading"] = list(dict.fromkeys([*each.get("no_reading", ()), *sorted(first.suspects)]))
        return inputs, first

    def _input_of(self, topic: str) -> Input:
        return next((each for each in self._settings.inputs if each.template.labels(topic) is not None), Input())

    def _findings(self, inputs: list[dict[str, Any]]) -> Findings:
        return Findings(self._settings.model_copy(update={"inputs": [*map(Input.model_validate, inputs)]}), self._heard)
