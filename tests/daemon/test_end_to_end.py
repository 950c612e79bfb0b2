import csv
import signal
import subprocess

import numpy as np

from streamd.daemon.background import Background
from streamd.simulate.broker import EmbeddedBroker
from tests.series import messages, noise, stepped
from tests.services import Alertmanager, Client, Demo, Mosquitto, Prometheus, fetch, program, wait_for

FIRING = 'streamd_alert_firing{channel="t/north/vor1/tx/power",alert="shift"}'


def test_a_step_is_one_alert_on_mqtt_in_alertmanager_and_in_prometheus(broker, daemon_with, running, tmp_path):
    alertmanager = running(Alertmanager(tmp_path / "alertmanager")).start()
    daemon = daemon_with(
        inputs=[{"topic": "t/{site}/{equipment}/#"}],
        channels=[{"warmup": 200}, {"match": "**/power", "limits": {"low": 50, "high": 150}, "unit": "W"}],
        sinks=[{"type": "mqtt", "topic": "streamd/alerts"}, {"type": "alertmanager", "urls": [alertmanager.url]}],
    ).start()
    prometheus = running(Prometheus(tmp_path / "prometheus", daemon.address))
    listener = broker.client("streamd/alerts/#")
    flat = messages("t/north/vor1", power=stepped(), vswr=noise(600, 1, 1.2, 0.01))
    nested = [(topic, {"time": m["time"], "tx": {"power": m["power"]}, "vswr": m["vswr"]}) for topic, m in flat]

    listener.publish(nested[:400])
    (firing,) = wait_for(lambda: listener.records)
    assert (firing["alert"], firing["state"], firing["severity"]) == ("shift", "firing", "warning")
    assert (firing["channel"], firing["labels"]) == ("t/north/vor1/tx/power", {"site": "north", "equipment": "vor1"})
    assert firing["onset"] == "2026-01-01T05:00:00Z"
    (paged,) = wait_for(alertmanager.alerts)
    assert paged["labels"]["channel"] == firing["channel"]
    assert paged["annotations"]["summary"] == firing["summary"]
    assert len(wait_for(lambda: prometheus.query(FIRING))) == len(prometheus.query("streamd_alert_firing")) == 1
    assert daemon.get("/api/v1/alerts")["alerts"] == [firing]
    assert firing["summary"] in daemon.log
    linted = subprocess.run(
        [program("promtool"), "check", "metrics"], input=daemon.get("/metrics"), capture_output=True, text=True
    )
    assert (linted.returncode, linted.stdout + linted.stderr) == (0, "")

    listener.publish(nested[400:])
    daemon.wait_for_samples("t/north/vor1/vswr", 600)
    wait_for(lambda: len(listener.records) == 2 and not alertmanager.alerts() and not prometheus.query(FIRING))
    assert [(record["id"], record["state"]) for record in listener.records] == [
        (firing["id"], "firing"),
        (firing["id"], "resolved"),
    ]
    assert daemon.stop() == 0


def test_the_daemon_and_replay_give_the_same_alerts(broker, daemon_with, replay, tmp_path):
    count = 1500
    drifting = noise(count, 2) + np.maximum(np.arange(count) - 500, 0) * 0.03
    noisy = 100 + noise(count, 3, 0) * np.where((np.arange(count) > 700) & (np.arange(count) < 1000), 4, 1)
    sent = messages("t/north/vor1", stepping=stepped(count), drifting=drifting, noisy=noisy)
    del sent[1200:1240]
    settings = {
        "inputs": [{"topic": "t/{site}/#"}],
        "channels": [{"warmup": 200, "limits": {"high": 125}, "lead_time": "2h"}],
    }
    daemon = daemon_with(**settings).start()
    client = broker.client()
    for start, stop in ((0, 7), (7, 8), (8, 650), (650, count)):
        client.publish(sent[start:stop])
        daemon.wait_for_samples("t/north/vor1/noisy", min(stop, len(sent)))

    with (recording := tmp_path / "same.csv").open("w", newline="") as file:
        header = ["time", *(f"t/north/vor1/{field}" for field in ("stepping", "drifting", "noisy"))]
        csv.writer(file).writerows([header, *(fields.values() for _, fields in sent)])
    replayed = replay(recording, **settings)
    kinds = {record["alert"] for record in replayed}
    assert kinds == {"shift", "variance", "maintenance_due", "out_of_tolerance", "stale"}
    assert sorted(daemon.records(), key=str) == sorted(replayed, key=str)


def test_it_waits_for_the_broker_and_resubscribes_after_losing_it(daemon_with, running, tmp_path):
    late = running(Mosquitto(tmp_path / "late", "persistence false"))
    daemon = daemon_with(broker=late).start(ready=False)
    daemon.wait_for_log("cannot connect to the broker", 120)
    assert (fetch(f"{daemon.url}/-/healthy")[0], fetch(f"{daemon.url}/-/ready")[0]) == (200, 503)
    for count in (1, 2):
        late.start()
        daemon.wait_until_ready()
        late.client().publish([("t/bare", f"{count}.5")])
        daemon.wait_for_samples("t/bare", count)
        late.stop(signal.SIGKILL)
        wait_for(lambda: not daemon.is_ready())
    assert daemon.channels()["t/bare"]["last_value"] == 2.5
    assert daemon.metric("streamd_broker_connected") == 0
    assert daemon.stop() == 0


def test_a_silent_channel_goes_stale_on_the_wall_clock(broker, daemon_with):
    daemon = daemon_with(channels=[{"stale_after": "1s"}]).start()
    client = broker.client()
    client.publish([("t/quiet", "1")])
    wait_for(lambda: daemon.channels().get("t/quiet", {}).get("state") == "stale")
    client.publish([("t/quiet", "2")])
    wait_for(lambda: len(daemon.records()) >= 2)
    assert [(r["alert"], r["state"]) for r in daemon.records()[:2]] == [("stale", "firing"), ("stale", "resolved")]


def test_it_falls_back_to_mqtt_3_on_a_broker_without_5(daemon_with):
    old, background = EmbeddedBroker(), Background()
    background.run(old.start())
    try:
        daemon = daemon_with(
            mqtt={"url": old.address}, sinks=[{"type": "mqtt"}], channels=[{"limits": {"high": 1}}]
        ).start()
        assert "with MQTT 3.1.1" in daemon.log
        client = Client(int(old.address.split(":")[1]), "streamd/alerts")
        client.publish(messages("t/a", value=[5, 5, 5]))
        assert wait_for(lambda: client.records)[0]["alert"] == "out_of_tolerance"
        client.close()
        daemon.stop()
    finally:
        background.run(old.stop())
        background.stop()


def test_the_demo_stops_cleanly_on_ctrl_c(running):
    demo = running(Demo())
    wait_for(demo.channels)
    assert demo.stop(signal.SIGINT) == 0
    assert "Traceback" not in demo.log
