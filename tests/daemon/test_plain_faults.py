"""Faults that anyone would call so, as they come through a real broker."""

import signal
import time

from tests.ingest.test_sparkplug import BIRTH, message
from tests.series import messages, noise
from tests.services import wait_for


def summaries(daemon, count):
    wait_for(lambda: len(daemon.records()) >= count, what=daemon.records)
    return {record["channel"]: record["summary"] for record in daemon.records()}


def test_words_a_last_will_a_death_and_a_numbered_value_are_told_truly(broker, daemon_with):
    client = broker.client()
    client.publish([("t/gateway/status", "offline"), ("t/old/power", "98")], retain=True)
    rules = [{"match": "t/load/1", "limits": {"high": 5}}, {"match": "t/door", "warmup": "1s"}]
    daemon = daemon_with(inputs=[{"topic": "t/#"}, {"topic": "spBv1.0/#"}], channels=rules).start()
    client.publish([("t/door", "false"), BIRTH, message("NDEATH", None, session=4)])
    client.publish(messages("t/hut", ups_status=["OL", "OL", "OB LB"], firmware=["v1.2"] * 3))
    client.publish([("t/load", f"{1773482400 + second}:0.5:9") for second in range(3)])
    wait_for(lambda: daemon.channels().get("t/door", {}).get("state") == "ok")
    client.publish([("t/door", "true")])
    said = summaries(daemon, 6)
    assert said["t/gateway/status"].startswith("gateway/status is offline")
    assert said["t/hut/ups_status"].startswith("ups_status went from OL to OB LB")
    assert said["t/door"].startswith("door went from false to true")
    assert said["t/load/1"].startswith("load/1 is 9, above its high limit")
    assert said["spBv1.0/g/n/a"].startswith("a has no readings: its gateway n went offline")
    assert not {"t/old/power", "t/hut/firmware"} & set(daemon.channels())

    daemon.stop(signal.SIGKILL)
    daemon.start()
    client.publish([("t/gateway/status", "online"), *messages("t/hut", first=3, ups_status=["OL"])])
    said = summaries(daemon, 8)
    assert (said["t/gateway/status"], said["t/hut/ups_status"]) == (
        "gateway/status is back at online",
        "ups_status is back at OL",
    )
    assert daemon.channels()["t/gateway/status"]["samples"] == 2 and len(daemon.records()) == 8


def test_a_mistyped_topic_is_named_and_taught_channels_are_not_normal(broker, daemon_with, cli, tmp_path):
    daemon = daemon_with(
        inputs=[{"topic": "tt/#"}],
        mqtt={"alert_after": "1s"},
        channels=[{"match": "t/*"}, {"match": "t/temp", "stale_after": "2s"}],
    )
    rows = (f"{time.time() - 60 * (700 - number):.0f},{value},{value / 5}\n" for number, value in enumerate(noise(600)))
    (export := tmp_path / "export.csv").write_text("time,t/power,t/temp\n" + "".join(rows))
    assert cli("learn", export, "--config", daemon.config).status == 0
    daemon.start()
    assert "has never heard anything on tt/#" in summaries(daemon, 1)["streamd/broker"]
    assert {each["state"] for each in daemon.channels().values()} == {"awaited"}

    daemon.configure(inputs=[{"topic": "t/#"}])
    daemon.reload()
    wait_for(lambda: broker.client().publish([("t/power", "100")]) or daemon.channels()["t/power"]["state"] == "ok")
    wait_for(lambda: daemon.channels()["t/temp"]["state"] == "stale")
    assert "was learnt from a file, but has sent nothing" in summaries(daemon, 3)["t/temp"]

    daemon.stop()
    daemon.start()
    time.sleep(2)  # a site that has been heard, and is calm, is no fault
    assert [record["channel"] for record in daemon.records()] == ["streamd/broker"] * 2 + ["t/temp"]
