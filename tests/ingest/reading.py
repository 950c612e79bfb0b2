"""What streamd makes of files and of messages, as the values of each channel."""

import json
from collections import defaultdict
from contextlib import closing
from types import SimpleNamespace

import yaml

from streamd.config.loading import load_settings
from streamd.config.settings import Settings
from streamd.detect.words import is_word
from streamd.engine.channels.known_words import word_for
from streamd.engine.engine import Engine
from streamd.ingest.broker_survey import Survey
from streamd.ingest.files.recording import Recording
from streamd.ingest.files.table import FileOptions
from streamd.ingest.intake import Intake

T = 1_773_482_400  # 2026-03-14 10:00 UTC
NOW = T + 3600.0


class Channels(dict):
    """Lists of values by name, with `times` and `units` alike."""

    def __init__(self, engine, batches):
        values, self.times = defaultdict(list), defaultdict(list)
        for batch in batches:
            for index, time, value in zip(*(column.tolist() for column in batch.columns[:3]), strict=True):
                values[engine.table[index].name].append(
                    word_for(engine.table[index].traits, value) if is_word(value) else value
                )
                self.times[engine.table[index].name].append(time)
        super().__init__(values)
        self.units = {name: engine.table.by_name[name].unit for name in self}


def from_file(path, settings=None, **options):
    settings = Settings.model_validate(settings or {})
    engine = Engine(settings.channels)
    with closing(Recording([str(path)], FileOptions(**options), settings, engine)) as recording:
        found = Channels(engine, list(recording))
    found.skipped = dict(recording.skipped_rows.counts + recording.skipped_cells.counts)
    return found


def encoded(messages):
    for message in messages:
        topic, payload = message if isinstance(message, tuple) else ("t", message)
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        yield topic, text if isinstance(text, bytes) else text.encode()


def from_messages(messages, *inputs, now=NOW, retained=False, settings=None):
    """A message is a payload on the topic `t`, or a topic and a payload."""
    engine = Engine()
    intake = Intake(engine, settings or Settings.model_validate({"inputs": inputs}), logged=False)
    for topic, payload in encoded(messages):
        intake.receive(topic, payload, now, retained=retained)
    found = Channels(engine, [intake.take()])
    found.skipped, found.intake = dict(intake.rejected.counts + intake.skipped.counts), intake
    return found


def suggestion(messages):
    survey = Survey(Settings())
    for topic, payload in encoded(messages):
        survey.hear(SimpleNamespace(topic=topic, payload=payload, surplus=False, retained=False, oversize=0))
    return survey.conclude()[0]


def as_suggested(messages, folder, later=()):
    """Under what `inspect` makes of the messages, by way of a settings file."""
    (path := folder / "suggested.yaml").write_text(yaml.safe_dump({"inputs": suggestion(messages)}), "utf-8")
    return from_messages([*messages, *later], settings=load_settings(path, {}))
