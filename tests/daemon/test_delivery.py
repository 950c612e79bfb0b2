import json
import signal

import numpy as np

from tests.pagerduty import PagerDuty
from tests.series import messages, noise, stepped
from tests.services import Alertmanager, Receiver, free_port, wait_for


def states(records):
    return [record["state"] for record in records]


def test_a_sink_that_is_down_across_a_restart_gets_its_alerts_in_order(broker, daemon_with, running, tmp_path):
    up, down = running(Alertmanager(tmp_path / "up")).start(), running(Alertmanager(tmp_path / "down"))
    hook = running(Receiver(lambda _: (503, {})))
    sinks = [{"type": "alertmanager", "urls": [down.url, up.url]}, {"type": "webhook", "url": hook.url}]
    daemon = daemon_with(sinks=sinks).start()
    broker.client().publish(messages("t/a", brief=stepped(), lasting=stepped(start=500, stop=600)))
    daemon.wait_for_samples("t/a/lasting", 600)
    wait_for(lambda: [alert["labels"]["channel"] for alert in up.alerts()] == ["t/a/lasting"])
    assert daemon.metric('streamd_sink_queued_alerts{sink="webhook"}') == 3

    daemon.stop(signal.SIGKILL)
    hook.answer = lambda _: (200, {})
    down.start()
    daemon.start()
    wait_for(lambda: len(hook.taken) == 3)
    assert [(each["id"], each["state"]) for each in hook.taken] == [(r["id"], r["state"]) for r in daemon.records()]
    wait_for(lambda: [alert["labels"]["channel"] for alert in down.alerts()] == ["t/a/lasting"])


def test_an_alertmanager_that_forgets_is_told_again(broker, daemon_with, running, tmp_path):
    alertmanager = running(Alertmanager(tmp_path / "alertmanager")).start()
    sink = {"type": "alertmanager", "urls": [alertmanager.url], "resend_every": "1s", "heartbeat": True}
    daemon = daemon_with(sinks=[sink]).start()
    broker.client().publish(messages("t/a", value=stepped()[:350]))

    def names():
        return sorted(alert["labels"]["alertname"] for alert in alertmanager.alerts())

    wait_for(lambda: names() == ["StreamdHeartbeat", "shift"])
    alertmanager.stop(signal.SIGKILL)
    alertmanager.start()
    wait_for(lambda: names() == ["StreamdHeartbeat", "shift"])
    daemon.stop(signal.SIGKILL)
    wait_for(lambda: names() == ["shift"])  # the beat ends, and the fault does not look mended


def test_a_pair_pages_once_though_one_started_later(broker, daemon_with, running, tmp_path):
    pager, pagerduty = running(Receiver()), running(PagerDuty())
    alertmanager = running(Alertmanager(tmp_path / "alertmanager", pager.url)).start()
    sinks = [{"type": "alertmanager", "urls": [alertmanager.url]}, pagerduty.sink]
    first, second = (daemon_with(name, mqtt={"client_id": name}, sinks=sinks) for name in ("first", "second"))
    client, sent = broker.client(), messages("t/a", value=stepped(1500, 1000, 1200, step=1.5))
    first.start()
    client.publish(sent[:700])
    second.start()
    client.publish(sent[700:1200])
    (early,), (late,) = wait_for(first.records), wait_for(second.records)
    assert early["time"] != late["time"]
    wait_for(lambda: pager.taken and len(pagerduty.taken) == 2)
    client.publish(sent[1200:])
    wait_for(lambda: pager.taken[-1]["status"] == "resolved" and len(pagerduty.taken) == 4)
    assert [page["status"] for page in pager.taken] == ["firing", "resolved"]
    assert (len(pagerduty.pages), pagerduty.open, pagerduty.refusals) == (1, set(), [])


def test_a_dark_site_is_one_page_and_every_alert_stays_on_record(broker, daemon_with, running, tmp_path):
    pagerduty = running(PagerDuty())
    sinks = [pagerduty.sink | {"summary_wait": "1s"}, {"type": "file", "path": str(tmp_path / "all.jsonl")}]
    daemon = daemon_with(inputs=[{"topic": "t/{site}/#"}], channels=[{"stale_after": "1s"}], sinks=sinks).start()
    client, reading = broker.client(), [("t/north/vor", {f"f{n}": n for n in range(100)})]
    client.publish(reading)
    (page,) = wait_for(lambda: pagerduty.pages)
    assert page["summary"].startswith("100 channels of site north have gone silent")
    assert len((tmp_path / "all.jsonl").read_text().splitlines()) == len(daemon.records()) == 100
    wait_for(lambda: client.publish(reading) or not pagerduty.open)
    assert len(pagerduty.taken) == 2


def test_routing_by_severity_and_label(broker, daemon_with, running):
    critical, south = running(Receiver()), running(Receiver())
    daemon = daemon_with(
        inputs=[{"topic": "t/{site}"}],
        channels=[{"warmup": 200}, {"match": "t/north", "limits": {"high": 104}, "disable": "maintenance_due"}],
        sinks=[
            {"type": "webhook", "url": critical.url, "only": {"severity": "critical"}},
            {"type": "webhook", "url": south.url, "only": {"labels": {"site": "s*"}}, "format": "slack"},
        ],
    ).start()
    broker.client().publish(messages("t/north", value=stepped()) + messages("t/south", value=stepped()))
    wait_for(lambda: len(critical.taken) == len(south.taken) == 2)
    assert len(daemon.records()) == 6
    assert {(each["channel"], each["alert"]) for each in critical.taken} == {("t/north", "out_of_tolerance")}
    assert [each["text"].split()[:2] for each in south.taken] == [["*WARNING*", "south"], ["*RESOLVED*", "south"]]


def test_the_heartbeat_beats_only_while_watching(broker, daemon_with, running):
    switch, listener = running(Receiver()), broker.client("beats")
    daemon = daemon_with(inputs=[{"topic": "#"}], heartbeat={"url": switch.url, "topic": "beats", "every": "100ms"})
    daemon.start()
    wait_for(lambda: len(switch.taken) >= 3 and len(listener.records) >= 3)
    assert daemon.channels() == {}
    broker.stop()
    wait_for(lambda: not daemon.is_ready())
    beats = len(switch.taken)
    daemon.wait_for_log("cannot connect")
    assert len(switch.taken) <= beats + 1


def test_its_own_alerts_are_never_telemetry(broker, daemon_with):
    daemon = daemon_with(inputs=[{"topic": "#"}], sinks=[{"type": "mqtt", "topic": "out"}]).start()
    client = broker.client("out")
    client.publish(messages("t/a", value=np.concatenate([noise(300), noise(50) + 9])))
    (record,) = wait_for(lambda: client.records)
    client.publish([("elsewhere", record), ("t/end", "1")])
    daemon.wait_for_samples("t/end", 1)
    assert sorted(daemon.channels()) == ["t/a", "t/end"]


def test_test_alert_tries_each_sink_and_names_the_one_that_fails(broker, daemon_with, running, cli, tmp_path):
    pagerduty, listener = running(PagerDuty()), broker.client("streamd/alerts")
    dead = {"type": "webhook", "name": "dead", "url": f"http://127.0.0.1:{free_port()}/s3cret"}
    config = daemon_with(sinks=[pagerduty.sink, {"type": "mqtt"}, {"type": "file", "path": "a.jsonl"}, dead]).config
    result = cli("test-alert", "--config", config)
    assert (result.status, result.out.count("delivered and resolved")) == (1, 3)
    assert "FAILED: cannot reach 127.0.0.1" in result.out and "s3cret" not in result.out
    wait_for(lambda: states(listener.records) == ["firing", "resolved"])
    assert states(map(json.loads, (config.parent / "a.jsonl").read_text().splitlines())) == ["firing", "resolved"]
    assert (len(pagerduty.pages), pagerduty.open) == (1, set())
    assert cli("test-alert", "--config", config, "--sink", "mqtt").status == 0
