"""A case is an .input, its .expected lines in any order, and perhaps the input's settings as .yaml.

A Sparkplug input has a topic and a payload in hex on each line; pysparkplug encoded them.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.settings import Settings
from streamd.detect.words import is_word
from streamd.engine.channels.known_words import word_for
from streamd.engine.engine import Engine
from streamd.ingest.intake import Intake

CASES = sorted((Path(__file__).parent / "cases").glob("*/*.input"))
FORMATS = sorted({case.parent.name for case in CASES})
NOW = 1_800_000_000.0


def messages_of(case):
    if case.parent.name != "sparkplug":
        return [("t", case.read_bytes())]
    return [(topic, bytes.fromhex(data)) for topic, data in map(str.split, case.read_text().splitlines())]


def outcome(messages, options=None, retained=False, **more):
    engine = Engine(capacity=more.get("capacity", {}).get("channels", 1000))
    intake = Intake(engine, Settings.model_validate({"inputs": [options or {}]} | more), logged=False)
    for topic, payload in messages:
        intake.receive(topic, payload, NOW, retained=retained)
    batch, lines = intake.take(), []
    assert np.isfinite(batch.values).all() and np.isfinite(batch.times).all()
    for index, time, value in zip(batch.channels, batch.times, batch.values, strict=True):
        channel = engine.table[index]
        reading = word_for(channel.traits, value) if is_word(value) else f"{value:.10g}"
        lines.append(f"{channel.name} {'now' if time == NOW else f'{time:.14g}'} {reading} {channel.unit}".strip())
    lines += [f"! {reason}" for reason in (intake.rejected.counts + intake.skipped.counts).elements()]
    lines += ["! no_reading"] * intake.collector.no_readings
    lines += [f"dead {name}" for name in intake.sparkplug.deaths if name in engine.table.by_name]
    return sorted(lines + [f"request {topic}" for topic, _ in intake.sparkplug.requests])


@pytest.mark.parametrize("told", [False, True], ids=["auto", "told"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.parent.name}/{case.stem}")
def test_case(case, told):
    written = case.with_suffix(".yaml")
    options = yaml.safe_load(written.read_text("utf-8")) if written.exists() else {}
    options["format"] = case.parent.name if told else "auto"
    assert outcome(messages_of(case), options) == sorted(case.with_suffix(".expected").read_text("utf-8").splitlines())


KEYS = ["time", "ts", "value", "name", "fields", "tags", "metrics", "timestamp", "id", "a"]
KEYS += ["n", "v", "t", "bn", "bt", "bv", "bu", "u", "vs", "vb", "s", "bver"]
LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from([10**400, "1e999", "nan", "2026-13-01", "1,234", "0001-01-01T00:00+23:59", "\ud800", "٣"])
)
DOCUMENTS = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=6),
    max_leaves=12,
)


@st.composite
def damaged(draw, name):
    """One of a format's cases, with a few stretches overwritten."""
    *before, (topic, payload) = messages_of(draw(st.sampled_from([c for c in CASES if c.parent.name == name])))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(payload)))
        payload = payload[:start] + draw(st.binary(max_size=4)) + payload[start + draw(st.integers(0, 4)) :]
    return [*before, (topic, payload)]


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=250)
@given(data=st.data())
def test_no_bytes_make_a_decoder_raise_or_yield_a_non_finite_value(name, data):
    topic = "spBv1.0/north/NBIRTH/gw" if name == "sparkplug" else "t"
    payloads = st.binary(max_size=60) | DOCUMENTS.map(lambda document: json.dumps(document).encode())
    messages = data.draw(damaged(name) | payloads.map(lambda payload: [(topic, payload)]))
    for told in (name, "auto"):
        assert "! internal_error" not in outcome(messages, {"format": told})


@pytest.mark.parametrize(
    "piece", ["[", '{"a":', "a=", "a,b=", "\\", '"', " ", "1", "1,", "1:", 'a b="', ":nan", ", ", "\xe9 "]
)
@pytest.mark.parametrize("start", ["", "[", "m a=1,"])
def test_the_largest_repetitive_payloads_end(start, piece):
    """Work that grew with the square of the size would take hours here."""
    payload = (start + piece * (1_000_000 // len(piece))).encode("latin-1")
    assert "! internal_error" not in outcome([("t", payload)])


def test_limits_refuse_and_count_while_known_channels_carry_on():
    capacity = {"channels": 2, "payload_bytes": 100, "name_length": 20}
    sent = [("t", b'{"a": 1, "b": 2, "c": 3}'), ("t", b" " * 101), ("t" * 21, b"1"), ("t", b'{"c": 4, "a": 5}')]
    assert outcome(sent, capacity=capacity) == [
        "! name_too_long", "! too_large", "! too_many_channels", "! too_many_channels",
        "t/a now 1", "t/a now 5", "t/b now 2",
    ]  # fmt: skip


def test_a_retained_message_counts_only_if_it_carries_its_time():
    sent = [("a", b"1"), ("b", b'{"ts": 1767225600, "value": 2}')]
    assert outcome(sent, retained=True) == ["! retained", "b 1767225600 2"]


def test_a_retained_mode_or_flag_is_taken_without_a_time():
    sent, rules = (
        [("t/flag", b"1"), ("t", b'{"mode": 2, "power": 98}')],
        [{"mode_from": "./mode", "maintenance_from": "t/flag"}],
    )
    assert outcome(sent, retained=True, channels=rules) == ["t/flag now 1", "t/mode now 2"]


def test_a_repeated_message_shape_still_has_each_value_checked():
    sent = [("t", b'{"a": 1, "b": 2}'), ("t", b'{"a": -99.9, "b": 3}'), ("t", b'{"a": NaN, "b": "4"}')]
    assert outcome(sent, {"no_reading": -99.9}) == [
        "! no_reading", "! not_finite", "t/a now 1", "t/b now 2", "t/b now 3", "t/b now 4",
    ]  # fmt: skip
