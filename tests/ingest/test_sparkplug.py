"""Sequences, sessions and the kinds of metric. The byte-exact cases are in `cases/sparkplug`."""

import struct

import pytest

from streamd.detect.checks import stale
from streamd.ingest.decoding.payloads.sparkplug_schema import Payload
from tests.ingest.reading import NOW, T, from_messages
from tests.series import ROOT
from tests.services import Mosquitto, wait_for

NODE = "spBv1.0/g/n"


def metric(name=None, value=None, **more):
    named = {"name": name.encode(), "datatype": 10} if name else {}
    return named | ({} if value is None else {"double_value": value}) | more


def message(kind, seq, *metrics, second=0, session=None, device=""):
    sessions = [] if session is None else [{"name": b"bdSeq", "datatype": 8, "long_value": session}]
    payload = Payload(timestamp=1000 * (T + second), seq=seq, metrics=[*sessions, *metrics])
    return f"spBv1.0/g/{kind}/n{device}", payload.SerializeToString()


def data(seq, value, second=None):
    return message("NDATA", seq, metric(None, value, alias=1), second=seq if second is None else second)


BIRTH = message("NBIRTH", 0, metric("a", 1, alias=1), metric("b", 50, alias=2), session=4)


def quality(code):
    return {"properties": {"keys": [b"Quality"], "values": [{"type": 3, "int_value": code}]}}


def test_a_node_whose_birth_was_missed_is_asked_for_one_and_its_death_counts():
    found = from_messages([message("NDATA", 9, metric("a", 1)), message("NDEATH", None, session=7)], {"rebirth": True})
    sparkplug = found.intake.sparkplug
    assert (sparkplug.deaths, [topic for topic, _ in sparkplug.requests]) == (
        {f"{NODE}/a": stale.GATEWAY_OFFLINE},
        ["spBv1.0/g/NCMD/n"],
    )


@pytest.mark.parametrize(("session", "dies"), [(3, False), (4, True), (5, True), (200, True)])
def test_only_the_will_of_an_earlier_session_is_passed_over(session, dies):
    assert bool(from_messages([BIRTH, message("NDEATH", None, session=session)]).intake.sparkplug.deaths) == dies


@pytest.mark.parametrize(
    ("between", "seq"), [([], 5), ([], 1), ([message("NDEATH", None, session=4)], 2)], ids=["gap", "restart", "death"]
)
def test_aliases_are_not_trusted_once_a_birth_may_have_been_missed(between, seq):
    found = from_messages([BIRTH, data(1, 2), *between, data(seq, 51, 9), data(seq + 1, 52, 10)], {"rebirth": True})
    sparkplug = found.intake.sparkplug
    assert (found[f"{NODE}/a"], found.skipped, len(sparkplug.requests)) == ([1, 2], {"unknown_alias": 2}, 1)
    sparkplug.deaths.clear()
    sparkplug.note_overdue(NOW + 10)
    assert (sparkplug.deaths, len(sparkplug.notices())) == ({}, 1)
    sparkplug.note_overdue(NOW + 100)
    assert f"{NODE}/b" in sparkplug.deaths


def test_a_number_that_comes_long_after_its_gap_does_not_fill_it():
    assert from_messages([BIRTH, data(2, 2), data(1, 51, 1000), data(2, 52, 1001)])[f"{NODE}/a"] == [1]


def test_a_device_must_be_born_again_with_its_node():
    born, changed = (
        message(kind, 1, each, device="/d")
        for kind, each in (("DBIRTH", metric("x", 1, alias=3)), ("DDATA", metric(None, 2, alias=3)))
    )
    found = from_messages([BIRTH, born, BIRTH, changed])
    found.intake.sparkplug.note_overdue(NOW + 100)
    assert (found[f"{NODE}/d/x"], found.intake.sparkplug.deaths) == ([1], {f"{NODE}/d/x": stale.UNREAD})


def test_a_node_that_is_heard_only_through_aliases_is_named():
    (notice,) = from_messages([data(9, 1), message("NDEATH", None)]).intake.sparkplug.notices()
    assert notice.startswith(f"{NODE} is not read")


def test_the_next_birth_restores_trust():
    swapped = message("NBIRTH", 0, metric("b", 51, alias=1), metric("a", 2, alias=2), second=20, session=5)
    found = from_messages([BIRTH, data(7, 99), swapped, data(1, 52, 21)])
    assert (found, found.intake.sparkplug.notices()) == ({f"{NODE}/a": [1, 2], f"{NODE}/b": [50, 51, 52]}, [])


@pytest.mark.parametrize(
    ("numbers", "options", "taken"),
    [
        ([n % 256 for n in range(1, 600)], {}, 599),
        ([1, 3, 2, 4], {}, 3),
        ([0, 0, 0], {}, 3),
        ([1, 7, 9], {"trust_aliases": True}, 3),
        ([1, 7, 9], {"topic": "spBv1.0/g/+/n"}, 3),
    ],
    ids=["wraps", "overtaken", "left at zero", "trusted", "devices not subscribed to"],
)
def test_what_is_no_gap(numbers, options, taken):
    found = from_messages([BIRTH, *(data(seq, order, order + 1) for order, seq in enumerate(numbers))], options)
    assert len(found[f"{NODE}/a"]) == 1 + taken


def test_a_message_that_comes_twice_is_no_gap():
    assert from_messages([BIRTH, data(1, 2), data(1, 2), data(2, 3)])[f"{NODE}/a"][-1] == 3


def test_a_metric_that_a_new_birth_leaves_out_has_died():
    assert from_messages([BIRTH, message("NBIRTH", 0, metric("a", 1))]).intake.sparkplug.deaths == {
        f"{NODE}/b": stale.LEFT_OUT
    }


@pytest.mark.parametrize("code", [0, 500])
def test_a_bad_quality_is_no_reading_and_in_time_is_stale(code):
    sent = [message("NDATA", 1, metric("a", 0, **quality(code)), metric("b", 51, **quality(192)), second=1)]
    found = from_messages([BIRTH, *sent])
    assert (found, found.skipped) == ({f"{NODE}/a": [1], f"{NODE}/b": [50, 51]}, {"bad_quality": 1})
    found.intake.sparkplug.note_overdue(NOW + 301)
    assert found.intake.sparkplug.deaths == {f"{NODE}/a": stale.BAD_QUALITY}


def test_templates_and_arrays_are_read_and_the_rest_is_named():
    unit = {"properties": {"keys": [b"engUnit"], "values": [{"type": 12, "string_value": b"rpm"}]}}
    birth = message(
        "NBIRTH",
        0,
        metric("Fan", datatype=19, template_value={"is_definition": True, "metrics": [metric("speed", 0)]}),
        metric("fan1", datatype=19, alias=1, template_value={"metrics": [metric("speed", 900, **unit)]}),
        metric("levels", datatype=23, bytes_value=struct.pack("<2h", -3, 4)),
        metric("flags", datatype=32, bytes_value=b"\2\0\0\0\x40"),
        metric("table", datatype=16, dataset_value=b""),
    )
    change = message(
        "NDATA", 1, metric(alias=1, template_value={"metrics": [{"name": b"speed", "double_value": 901}]}), second=1
    )
    found = from_messages([birth, change, message("NDEATH", None)])
    expected = {"fan1/speed": [900, 901], "levels/0": [-3], "levels/1": [4], "flags/0": [0], "flags/1": [1]}
    assert found == {f"{NODE}/{name}": values for name, values in expected.items()}
    assert found.units[f"{NODE}/fan1/speed"] == "rpm" and set(found) <= set(found.intake.sparkplug.deaths)
    assert "'table' is a data set" in found.intake.skipped.examples["not_supported"][0]


def test_a_rebirth_with_an_unchanged_value_ends_stale(broker, daemon_with):
    daemon, client = daemon_with(inputs=[]).start(), broker.client()
    client.publish([BIRTH, message("NDEATH", None, session=4)])
    wait_for(lambda: len(daemon.records()) == 2)
    daemon.stop()
    daemon.start()
    client.publish([BIRTH])
    wait_for(lambda: [record["state"] for record in daemon.records()] == ["firing"] * 2 + ["resolved"] * 2)


def test_the_shipped_broker_keeps_a_backlog_at_qos_0(daemon_with, running, tmp_path):
    shipped = [line for line in (ROOT / "deploy/mosquitto.conf").read_text().splitlines() if "qos0" in line]
    broker = running(Mosquitto(tmp_path / "shipped", *shipped)).start()
    daemon, client = daemon_with(broker=broker, inputs=[]).start(), broker.client()
    daemon.stop()
    client.publish([BIRTH, data(1, 2)], qos=0)
    daemon.start()
    daemon.wait_for_samples(f"{NODE}/a", 2)
