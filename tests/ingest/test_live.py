import subprocess
import threading

import yaml

from streamd.config.settings import Settings
from tests.ingest.test_decoders import CASES, messages_of
from tests.series import messages, noise
from tests.services import free_port, program, wait_for

BAD = [
    b"",
    b"nan",
    b"{",
    b"\xff\xfe\x00",
    b'{"a": [',
    b'["x"]',
    b'{"time": "never", "a": 1}',
    b"[" * 5000,
    b"m f=",
    b"1e999",
]


def case(name):
    return messages_of(next(each for each in CASES if each.stem == name))


def test_ten_thousand_bad_messages_cost_a_good_channel_nothing(broker, daemon_with):
    daemon, sent = daemon_with().start(), [("t/huge", b"1" * 2_000_000)]
    for number, good in enumerate(messages("t/good", value=noise(1000))):
        sent += [good, *(("t/good" if number % 2 else f"t/bad/{number}", payload) for payload in BAD)]
    broker.client().publish([*sent, ("t/end", "1")])
    daemon.wait_for_samples("t/end", 1, 60)
    assert {name: channel["samples"] for name, channel in daemon.channels().items()} == {"t/good": 1000, "t/end": 1}
    problems = [
        line
        for line in daemon.get("/metrics").splitlines()
        if line.startswith(("streamd_messages_rej", "streamd_samples_skip"))
    ]
    assert sum(float(line.split()[-1]) for line in problems) == 10_001
    assert daemon.log.count("skipped a") <= 12
    assert daemon.records() == []


def test_mqtt_5_properties_qos_0_and_retained_messages(broker, daemon_with):
    def publish(topic, payload, *flags):
        command = [
            program("mosquitto_pub"),
            "-h",
            "127.0.0.1",
            "-p",
            str(broker.port),
            "-V",
            "5",
            "-t",
            topic,
            "-m",
            payload,
        ]
        subprocess.run([*command, *flags], check=True)

    publish("t/old", "1", "-r", "-q", "1")
    daemon = daemon_with().start()
    publish("t/plain", "2")
    publish("t/größe", "3", "-q", "2", "-D", "publish", "user-property", "note", "x" * 20_000)
    daemon.wait_for_samples("t/größe", 1)
    assert {name: channel["last_value"] for name, channel in daemon.channels().items()} == {"t/plain": 2, "t/größe": 3}
    assert daemon.metric('streamd_messages_rejected_total{reason="retained"}') == 1


def test_sparkplug_aliases_outlast_a_restart_and_a_death_is_stale(broker, daemon_with):
    daemon, client = daemon_with(inputs=[{"topic": "spBv1.0/#"}]).start(), broker.client()
    birth, data = case("aliases_signs_and_nulls")
    client.publish([birth])
    daemon.wait_for_samples("spBv1.0/north/gw/level", 1)
    daemon.close()
    daemon.start()
    client.publish([data, case("node_death_takes_its_devices")[-1]])
    wait_for(lambda: len(daemon.records()) == 3)
    level = daemon.channels()["spBv1.0/north/gw/level"]
    assert (level["last_value"], level["state"]) == (-46, "stale")


def test_inspect_shows_what_is_there_and_prints_settings_that_load(broker, cli):
    client, done = broker.client(), threading.Event()

    def publish():
        while not done.wait(0.1):
            client.publish(
                [
                    ("nav/north/vor1", {"power": 98, "level": -99.9}),
                    ("nav/south/dme1", "dme delay=50.1"),
                    ("nav/south/odd", "{oops \x1b[2J"),
                ]
            )

    threading.Thread(target=publish).start()
    try:
        result = cli("inspect", "--broker", broker.url, "--duration", "1s")
    finally:
        done.set()
    for expected in ("nav/north/vor1/power", "nav/south/dme1/dme/delay", "influx", "bad json", "ms"):
        assert expected in result.out
    assert "\x1b" not in result.out
    (suggested,) = Settings.model_validate(yaml.safe_load(result.out[result.out.index("# Settings") :])).inputs
    assert (suggested.topic, suggested.no_reading) == ("nav/{site}/{equipment}/#", [-99.9])


def test_inspect_names_a_broker_that_is_not_there(cli, monkeypatch):
    monkeypatch.setattr("streamd.ingest.broker_survey._CONNECT_WITHIN", 0.2)
    result = cli("inspect", "--broker", f"mqtt://127.0.0.1:{free_port()}")
    assert (result.status, "cannot connect" in result.err) == (2, True)
