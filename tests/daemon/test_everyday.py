"""Edited settings, restored backups, full disks and idle clients."""

import gzip
import json
import resource
import shutil
import signal
import socket
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from streamd.config.settings import Settings
from streamd.daemon.background import Background
from streamd.web import connections
from streamd.web.server import Server
from tests.pagerduty import PagerDuty
from tests.series import ROOT
from tests.services import Alertmanager, Receiver, fetch, program, wait_for

AT_ONCE = [{"limits": {"high": 1}, "on_delay": 1, "off_delay": 1, "deadband": 0}]


def reloaded(daemon, **settings):
    before = daemon.log.count("settings are")
    daemon.configure(**settings)
    daemon.reload()
    wait_for(lambda: daemon.log.count("settings are") > before)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_new_label_reaches_a_silent_channel_and_its_open_alert(broker, daemon_with, running, tmp_path, how):
    pagerduty, alertmanager = running(PagerDuty()), running(Alertmanager(tmp_path / "am")).start()
    sinks = [
        pagerduty.sink | {"only": {"labels": {"site": "north"}}},
        {"type": "alertmanager", "urls": [alertmanager.url]},
    ]
    daemon = daemon_with(channels=AT_ONCE, sinks=sinks).start()
    broker.client().publish([("t/north/a", "5")])
    wait_for(alertmanager.alerts)
    for topic, site, pages in (("t/{site}/#", "north", 1), ("t/#", None, 0)):
        if how == "reload":
            reloaded(daemon, inputs=[{"topic": topic}])
        else:
            daemon.close()
            daemon.configure(inputs=[{"topic": topic}])
            daemon.start()
        wait_for(lambda site=site: [each["labels"].get("site") for each in alertmanager.alerts()] == [site])
        wait_for(lambda pages=pages: len(pagerduty.open) == pages and pagerduty.pages)
        assert daemon.channels()["t/north/a"]["labels"].get("site") == site


@pytest.mark.parametrize("how", ["into an empty folder", "over the state file", "the whole folder"])
def test_after_a_restore_what_fires_is_paged_and_what_does_not_is_closed(
    broker, daemon_with, running, cli, tmp_path, how
):
    pagerduty, alertmanager = running(PagerDuty()), running(Alertmanager(tmp_path / "am")).start()
    daemon = daemon_with(
        channels=AT_ONCE, sinks=[pagerduty.sink, {"type": "alertmanager", "urls": [alertmanager.url]}]
    ).start()
    client, state = broker.client(), daemon.folder / "state"
    client.publish([("t/back", "5"), ("t/later", "0")])
    wait_for(lambda: pagerduty.open and len(daemon.channels()) == 2)
    daemon.stop()
    assert cli("backup", tmp_path / "copy.db", "--config", daemon.config).status == 0
    shutil.copytree(state, tmp_path / "folder")
    daemon.start()
    client.publish([("t/back", "0"), ("t/later", "5")])
    wait_for(lambda: len(pagerduty.taken) == 3)
    daemon.stop()
    if how != "over the state file":
        shutil.rmtree(state)
    if how == "the whole folder":
        shutil.copytree(tmp_path / "folder", state)
    else:
        state.mkdir(exist_ok=True)
        shutil.copy(tmp_path / "copy.db", state / "streamd.db")
    daemon.start()
    wait_for(lambda: [page["source"] for page in pagerduty.pages] == ["t/back", "t/later", "t/back"])
    wait_for(lambda: [each["labels"]["channel"] for each in alertmanager.alerts()] == ["t/back"])
    # PagerDuty cannot be asked, so without the ledger the later page is for the log.
    wait_for(lambda: len(pagerduty.open) == 1 if how == "over the state file" else "closed by hand" in daemon.log)


def test_a_restart_repeats_nothing_and_a_sink_removed_meanwhile_is_in_the_log(broker, daemon_with, running):
    kept, removed = running(Receiver()), running(Receiver())
    sinks = [{"type": "webhook", "url": hook.url} for hook in (removed, kept)]
    daemon = daemon_with(channels=AT_ONCE, sinks=sinks).start()
    broker.client().publish([("t/a", "5")])
    wait_for(lambda: kept.taken and removed.taken)
    daemon.stop()
    daemon.configure(sinks=sinks[1:])
    daemon.start()
    broker.client().publish([("t/a", "0")])
    wait_for(lambda: len(kept.taken) > 1)
    assert [each["state"] for each in kept.taken] == ["firing", "resolved"]
    assert "the ending of 1 alert cannot be sent" in daemon.log


def test_each_shard_has_its_own_page_for_the_broker(broker, daemon_with, running):
    pagerduty = running(PagerDuty())
    broker.client().publish([("t/status", "online")], retain=True)  # so that their filter has been heard
    shards = [
        daemon_with(f"s{n}", shard=f"{n}/2", mqtt={"alert_after": "1s"}, sinks=[pagerduty.sink]).start() for n in (1, 2)
    ]
    broker.stop()
    wait_for(lambda: len(pagerduty.open) == 2)
    shards[1].process.send_signal(signal.SIGSTOP)
    broker.start()
    wait_for(lambda: len(pagerduty.taken) == 3)
    assert len(pagerduty.open) == 1


@pytest.mark.parametrize("crash", [False, True])
def test_a_full_disk_is_paged_and_an_action_refused_for_it_has_no_effect(broker, daemon_with, running, crash):
    pagerduty = running(PagerDuty())
    daemon = daemon_with(sinks=[pagerduty.sink]).start()
    broker.client().publish([("t/a", "1")])
    daemon.wait_for_samples("t/a", 1)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    assert [daemon.act("forget", "t/a")[0] for _ in range(2)] == [503, 503]
    assert wait_for(lambda: pagerduty.pages)[0]["source"] == "streamd/storage"
    if crash:
        daemon.close()
        daemon.start()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    wait_for(lambda: not pagerduty.open)
    assert (list(daemon.channels()), daemon.get("/api/v1/actions")["actions"], len(pagerduty.taken)) == (["t/a"], [], 2)
    assert [record["state"] for record in daemon.records()] == ["firing", "resolved"]


def test_a_reload_that_cannot_be_built_changes_nothing(daemon_with):
    daemon = daemon_with(http={"token": "sesame"})
    daemon.headers = {"Authorization": "Bearer sesame"}
    daemon.start()
    for settings, complaint in (
        (
            {"sinks": [{"type": "file", "path": "~nobody-at-all/out.jsonl"}]},
            r"sinks\[0\].path: ~nobody-at-all names no",
        ),
        ({"sinks": [], "http": {"token": None}}, "http.token: is blank"),
    ):
        daemon.configure(**settings)
        daemon.reload()
        daemon.wait_for_log(complaint)
        assert (daemon.metric("streamd_config_last_reload_successful"), fetch(f"{daemon.url}/metrics")[0]) == (0, 401)


def test_a_file_sink_can_be_a_pipe(broker, daemon_with):
    daemon = daemon_with(channels=AT_ONCE, sinks=[{"type": "file", "path": "/dev/stdout"}]).start()
    broker.client().publish([("t/a", "5")])
    assert json.loads(daemon.wait_for_log(r"(?m)^\{.*")[0]) == daemon.records()[0]


def test_idle_clients_starve_neither_the_sinks_nor_a_scrape(broker, daemon_with, running):
    hook = running(Receiver())
    daemon = daemon_with(channels=AT_ONCE, sinks=[{"type": "webhook", "url": hook.url}]).start()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (300, 300))
    with ExitStack() as idle:
        for _ in range(600):
            idle.enter_context(socket.create_connection(("127.0.0.1", int(daemon.address.split(":")[1])))).send(
                b"GET /"
            )
        broker.client().publish([("t/a", "5")])
        wait_for(lambda: hook.taken)
        assert daemon.metric("process_open_fds") < 250


def test_a_client_that_never_finishes_its_request_is_cut_off(monkeypatch):
    monkeypatch.setattr(connections, "IDLE_SECONDS", 0.2)
    background, server = Background(), Server(SimpleNamespace(settings=Settings()))
    try:
        host, port = background.run(server.start("127.0.0.1:0")).split(":")
        with socket.create_connection((host, port), timeout=10) as client:
            client.send(b"GET /metr")
            assert client.recv(1) == b""
    finally:
        background.run(server.stop())
        background.stop()


def test_descriptors_above_1023_work(broker, daemon_with):
    listener, daemon = broker.client("streamd/alerts"), daemon_with(channels=AT_ONCE, sinks=[{"type": "mqtt"}])
    crowded = (
        "import os, resource; resource.setrlimit(resource.RLIMIT_NOFILE, (2048, 2048));"
        "[os.open(os.devnull, os.O_RDONLY) for _ in range(1100)];"
        "from streamd.cli.main import main; main()"
    )
    daemon.launch(sys.executable, "-c", crowded, "run", "--config", str(daemon.config))
    daemon.wait_until_ready()
    listener.publish([("t/a", "5")])
    assert wait_for(lambda: listener.records)[0]["channel"] == "t/a"


def test_pages_that_the_release_of_format_1_opened_are_closed(broker, daemon_with, running):
    """That release paged a dark site and two faults, one shelved since, and could not reach its webhook."""
    pagerduty, hook = running(PagerDuty()), running(Receiver())
    pagerduty.open = {"streamd-7b4d02d0e8ec21a8", "streamd-d726e72ea5213f02", "streamd-dbb1a42d1f63b24d"}
    sinks = [pagerduty.sink, {"type": "webhook", "url": hook.url, "only": {"severity": "critical"}}]
    rules = [AT_ONCE[0] | {"match": "t/south/*", "stale_after": "never"}]
    daemon = daemon_with(inputs=[{"topic": "t/{site}/#"}], channels=rules, sinks=sinks)
    (daemon.folder / "state").mkdir()
    packed = ROOT / "tests/store/released/format-1-paging.db.gz"
    (daemon.folder / "state/streamd.db").write_bytes(gzip.decompress(packed.read_bytes()))
    daemon.start()
    wait_for(lambda: "t/south/power" in [each["channel"] for each in hook.taken])
    broker.client().publish(
        [("t/north/vor", dict.fromkeys("abcdef", 2)), ("t/south/power", "0"), ("t/south/shelved", "0")]
    )
    wait_for(lambda: not pagerduty.open)
    assert [page["source"] for page in pagerduty.pages] in ([], ["t/south/shelved"])  # once its shelving has run out


def test_two_tenants_at_one_address_keep_their_own_pages_and_a_new_severity_is_sent(broker, daemon_with, running):
    hook, pagerduty = running(Receiver()), running(PagerDuty())
    first, second = ({"type": "webhook", "url": hook.url, "token": team} for team in "ab")
    daemon = daemon_with(channels=[AT_ONCE[0] | {"severity": "info"}], sinks=[first, second, pagerduty.sink]).start()
    broker.client().publish([("t/a", "5")])
    wait_for(lambda: len(hook.taken) == 2 and pagerduty.taken)
    reloaded(daemon, channels=AT_ONCE, sinks=[second, pagerduty.sink])
    wait_for(lambda: len(hook.taken) == 3 and len(pagerduty.taken) == 2)
    assert [(headers["Authorization"], body["state"]) for _, body, headers in hook.attempts[2:]] == [
        ("Bearer a", "resolved")
    ]
    assert [event["payload"]["severity"] for event in pagerduty.taken] == ["info", "critical"]


def test_a_start_on_a_full_disk_pages_once_and_a_good_start_ends_that(daemon_with, running):
    pagerduty = running(PagerDuty())
    daemon = daemon_with(sinks=[pagerduty.sink]).start()
    daemon.stop()
    for _ in range(2):
        daemon.launch(
            program("prlimit"), "--fsize=0", sys.executable, "-m", "streamd", "run", "--config", daemon.config
        )
        assert daemon.process.wait(60) == 2
    assert [event["payload"]["source"] for event in pagerduty.taken] == ["streamd/storage"]
    daemon.start()
    wait_for(lambda: not pagerduty.open)


def test_a_head_request_for_the_metrics_gets_no_body(daemon_with):
    host, _, port = daemon_with().start().url.removeprefix("http://").partition(":")
    with socket.create_connection((host, int(port)), 10) as connection, connection.makefile("rb") as answer:
        connection.sendall(b"HEAD /metrics HTTP/1.1\r\nHost: here\r\nConnection: close\r\n\r\n")
        head, _, body = answer.read().partition(b"\r\n\r\n")
    assert (head.split()[1], body) == (b"200", b"")
