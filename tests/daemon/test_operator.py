"""Actions on many channels, windows, acknowledgements, renames and the logbook, by the API and the commands."""

import io
import json
import signal
import time

import numpy as np
import pytest
import yaml

from streamd.config.moments import rfc3339
from tests.pagerduty import PagerDuty
from tests.series import START, messages, noise, stepped
from tests.services import fetch, wait_for
from tests.store.recorder import as_pairs, by_channel

PLACES = [{"topic": "t/{site}/{equipment}"}]
ANNA, BORIS = "a" * 20, "b" * 20


def at(minute):
    return rfc3339(START + 60 * minute)


def firing(daemon, query=""):
    return daemon.get(f"/api/v1/alerts?state=firing&{query}")["alerts"]


def test_actions_on_many_by_named_tokens_and_the_logbook(daemon_with, broker, cli, monkeypatch):
    daemon = daemon_with(inputs=PLACES, http={"action_tokens": {"early shift": ANNA, "late shift": BORIS}}).start()
    for place in ("north/vor1", "north/dme1", "south/vor1"):
        broker.client().publish(messages(f"t/{place}", power=stepped()[:350], heat=noise(350, 1)))
        daemon.wait_for_samples(f"t/{place}/heat", 350)

    def command(*words, typed=""):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        return cli(*words, "--config", daemon.config)

    shelved = daemon.done("shelve", labels={"site": "north"}, reason="visit", duration="1h", token=ANNA, by="other")
    assert (shelved["channels"], shelved["by"]) == (4, "early shift")
    assert daemon.done("accept", match="**/vor1/*", token=BORIS)["channels"] == 2
    daemon.done("note", labels={"site": "south", "equipment": "vor1"}, reason="new\nfeeder")
    for typed in ("", "n\n"):
        refused = command("channel", "forget", "--equipment", "vor1", typed=typed)
        assert refused.status == 2 and "would touch 4 channels" in refused.out and len(daemon.channels()) == 6
    assert "on 2 channels" in command("channel", "relearn", "--match", "t/south/**", typed="y\n").out
    for (status, text), said in (
        (daemon.act("forget", match="t/west/**"), "no channel matches"),
        (daemon.act("forget", match="t/#"), "belong in topics"),
        (daemon.act("forget", "t/a", match="**"), "give one of"),
        (daemon.act("forget", labels={}), "labels"),
        (daemon.act("forget"), "give one of"),
        (daemon.act("forget", match="**", expect=5), "would now touch 6"),
        (daemon.act("accept", match="**/heat"), "nothing to accept"),
        (daemon.act("note", match="**"), "needs its text"),
        (daemon.act("rename", match="t/*/vor1/*", to="u/*"), "as many wildcards"),
        (daemon.act("rename", "t/north/vor1/heat", to="a\nb"), "cannot be the name"),
        (daemon.act("end_maintenance", window="none"), "no window"),
    ):
        assert (status, said in text) == (400, True), text
    daemon.configure(http={"action_tokens": {"late shift": BORIS}})
    daemon.stop(signal.SIGKILL)
    assert daemon.start().act("unshelve", match="**", token=ANNA)[0] == 401
    assert sorted(each["state"] for each in daemon.channels().values()) == ["shelved"] * 4 + ["warming_up"] * 2

    entries = daemon.get("/api/v1/logbook?site=south&equipment=vor1")["entries"]
    assert [each.get("action") or each["state"] for each in entries] == [
        "relearn",
        "note",
        "accept",
        "resolved",
        "firing",
    ]
    assert "new\\nfeeder" in command("logbook", "--site", "south").out
    assert "note" in [each["action"] for each in daemon.get("/api/v1/channel?name=t/south/vor1/heat")["actions"]]
    for query, count in (
        ("site=north", 3),
        (f"to={at(320)}", 3),
        (f"from={at(320)}", 2),
        ("match=**/dme1/*", 1),
        ("alert=stale", 0),
    ):
        assert len(daemon.get(f"/api/v1/alerts?history=true&{query}")["alerts"]) == count, query
    assert daemon.get("/api/v1/alerts?sight=north&site=north")["ignored"] == ["sight"]
    assert fetch(f"{daemon.url}/api/v1/alerts?severity=dire")[0] == 400
    assert ANNA not in daemon.log and "by early shift at" in daemon.log


def test_a_mistyped_selection_or_token_is_explained_and_status_hides_no_alert(daemon_with, broker, cli, monkeypatch):
    daemon = daemon_with(inputs=PLACES, sinks=[], channels=[{"limits": {"low": 80}}]).start()
    broker.client().publish(messages("t/north/vor1", power=np.full(5, 50.0)))
    daemon.wait_for_samples("t/north/vor1/power", 5)
    window = ("maintenance", "add", "--for", "1h", "--reason", "visit")
    for words, status, said in (
        (("channel", "confirm", "power"), 2, "did you mean t/north/vor1/power?"),
        (("channel", "confirm", "--site", "nort"), 2, "site can be north"),
        ((*window, "t/north/vor1/powr"), 0, "did you mean t/north/vor1/power?"),
        ((*window, "--site", "nort"), 0, "site can be north"),
        ((*window, "--label", "rack=4"), 0, "no channel has the label rack"),
        (("report", "--site", "nort"), 0, "site can be north"),
    ):
        done = cli(*words, "--config", daemon.config)
        assert (done.status, said in done.err) == (status, True), done.err
    daemon.done("acknowledge", "t/north/vor1/power")
    daemon.done("shelve", "t/north/vor1/power", duration="1h", reason="part")
    shown = cli("status", "--config", daemon.config).out
    assert "shelved, out_of_tolerance (critical, acknowledged)" in shown and "No sink" in shown
    assert cli("check-config", "--config", daemon.config).out == cli("check-config", daemon.config).out != ""
    monkeypatch.setenv("STREAMD_TOKEN", "wrong")
    assert "the token from STREAMD_TOKEN was refused" in cli(*window, "--site", "north", "--config", daemon.config).err


def test_an_acknowledgement_reaches_pagerduty_outlasts_a_crash_and_lapses(daemon_with, broker, running):
    pager, client = running(PagerDuty()), broker.client()
    rules = [{"limits": {"high": 110}, "disable": ["shift", "variance"], "warmup": 50}]
    daemon = daemon_with(inputs=PLACES, channels=rules, sinks=[pager.sink | {"summary_wait": "1s"}]).start()
    minutes = np.arange(400)
    sent = messages("t/north/vor1", heat=noise(400) + 25 * (minutes >= 100) + 100 * (minutes >= 300))
    client.publish([*sent[:200], *messages("t/north/dme1", a=noise(9) + 30, b=noise(9) + 30)])
    wait_for(lambda: len(firing(daemon)) == 3)
    assert daemon.done("acknowledge", labels={"site": "north"}, by="crew", reason="driving")["channels"] == 3
    wait_for(lambda: len(pager.acknowledged) == len(pager.open) == 2)  # one is the page for two alerts
    daemon.stop(signal.SIGKILL)
    client.publish(sent[200:300])
    daemon.start().wait_for_samples("t/north/vor1/heat", 300)
    (alert,) = firing(daemon, "equipment=vor1")
    assert (alert["details"]["acknowledged"]["by"], len(pager.pages)) == ("crew", 2)
    client.publish(sent[300:])
    wait_for(lambda: (len(pager.pages), len(pager.acknowledged), len(pager.open)) == (3, 1, 2))
    assert "acknowledged" not in firing(daemon, "equipment=vor1")[0]["details"] and not pager.refusals


def test_a_backlog_and_a_replay_keep_to_the_windows(daemon_with, broker, cli):
    def command(*words):
        result = cli(*words, "--config", daemon.config)
        assert result.status == 0, result.err
        return result.out

    daily = {"match": "**/heat", "from": at(400), "until": at(450), "every": "1d", "reason": "defrost"}
    daemon = daemon_with(inputs=PLACES, channels=[{"warmup": 200}], maintenance=[daily]).start()
    minutes, client = np.arange(1000), broker.client()
    heat = noise(1000, 1) + 30 * ((minutes >= 400) & (minutes < 450))
    power = stepped(1000, 300, 330) + 20 * (minutes >= 610) - 35 * (minutes >= 690)
    sent = [
        each for minute, each in enumerate(messages("t/north/vor1", power=power, heat=heat)) if not 620 < minute < 680
    ]
    client.publish(sent[:500])
    daemon.wait_for_samples("t/north/vor1/heat", 500)
    command("maintenance", "add", "--site", "north", "--from", at(290), "--for", "1h", "--reason", "too late")
    window = command(
        "maintenance", "add", "--site", "north", "--from", at(600), "--until", at(650), "--reason", "tuning"
    ).split()[1]
    command("maintenance", "extend", window, "--until", at(700))
    daemon.stop(signal.SIGKILL)
    client.publish(sent[500:])
    daemon.start().wait_for_samples("t/north/vor1/heat", len(sent))
    raised = [
        (each["alert"], each["channel"][-5:], each["time"]) for each in daemon.records() if each["state"] == "firing"
    ]
    assert [each[:2] for each in raised] == [("shift", "power")] * 2 and at(700) <= raised[1][2] < at(710)
    assert "2 the same, 0 gained, 0 lost, 0 moved" in command("replay", "--recorded")

    moved = {
        each["name"][-4:]: each["moved"]
        for each in json.loads(command("maintenance", "after", window, "--output", "json"))["channels"]
    }
    assert moved == {"ower": True, "heat": False}
    shaded = daemon.get(f"/api/v1/chart?channel=t/north/vor1/power&from={at(500)}&to={at(900)}")["maintenance"]
    assert shaded == [{"from": START + 60 * 600, "until": START + 60 * 700, "reason": "tuning"}]
    coming = daemon.get("/api/v1/maintenance")["windows"][0]
    assert "not under way" in daemon.act("end_maintenance", window=coming["id"])[1]
    command("maintenance", "end", coming["id"], "--from", coming["from"])
    assert daemon.get("/api/v1/maintenance")["windows"][0]["from"] > coming["from"] and "defrost" in command(
        "maintenance", "list"
    )


def test_a_channel_that_is_off_alerts_only_once_its_window_is_ended(daemon_with, broker):
    daemon = daemon_with(channels=[{"stale_after": "2s"}]).start()
    window = daemon.done("maintenance", match="t/**", duration="1h", reason="off")["window"]
    broker.client().publish([("t/a", "1")])
    daemon.wait_for_samples("t/a", 1)
    time.sleep(3)
    assert (daemon.channels()["t/a"]["state"], daemon.records()) == ("maintenance", [])
    ended = daemon.done("end_maintenance", window=window)["until"]
    assert wait_for(daemon.records)[0]["time"] > ended


@pytest.mark.parametrize("begun", [0, 60])
def test_a_new_name_takes_over_all_of_the_old(daemon_with, broker, cli, running, begun):
    pager, client = running(PagerDuty()), broker.client()
    rules = [
        {"match": "**/heat", "limits": {"high": 110}, "disable": "shift"},
        {"match": "**/sum", "derive": {"sum": ["./power", "./fan"]}},
    ]
    daemon = daemon_with(inputs=PLACES, channels=rules, sinks=[pager.sink | {"summarise": False}]).start()
    minutes = np.arange(900)
    fields = {
        "power": noise(900) + 5 * (minutes >= 700),
        "fan": noise(900, 1),
        "heat": noise(900, 2) + 30 * ((minutes >= 590) & (minutes < 800)),
    }
    client.publish(messages("t/north/vor1", **fields)[:600])
    (heat,) = wait_for(lambda: firing(daemon))
    daemon.wait_for_samples("t/north/vor1/heat", 600)
    daemon.done("note", labels={"equipment": "vor1"}, reason="warm")
    daemon.done("maintenance", labels={"equipment": "vor1"}, reason="past", until=at(20), **{"from": at(10)})
    daemon.stop()
    daemon.start()
    sent = messages("t/north/vor9", **fields)
    client.publish(sent[600 : 600 + begun] or [("other", "")])
    wait_for(lambda: not begun or daemon.channels().get("t/north/vor9/heat", {}).get("samples") == begun)
    done = cli(
        "channel", "rename", "--match", "t/north/vor1/**", "--to", "t/north/vor9/**", "--yes", "--config", daemon.config
    )
    assert "on 4 channels" in done.out
    daemon.stop(signal.SIGKILL)
    assert [(each["id"], each["labels"]["equipment"]) for each in firing(daemon.start())] == [(heat["id"], "vor9")]
    client.publish(sent[600 + begun :])
    daemon.wait_for_samples("t/north/vor9/sum", 900)
    assert {name: each["samples"] for name, each in daemon.channels().items()} == {
        f"t/north/vor9/{name}": 900 for name in (*fields, "sum")
    }
    assert at(700) <= firing(daemon, "channel=t/north/vor9/power")[0]["time"] < at(706)
    assert "stale" not in {each["alert"] for each in daemon.records()}
    wait_for(lambda: len(pager.open) == len(firing(daemon)) == 2)
    assert len(pager.pages) <= 3 + bool(begun)
    exported = by_channel(cli("export", "--config", daemon.config).out)
    assert exported.keys() == daemon.channels().keys() and exported["t/north/vor9/power"] == as_pairs(fields)["power"]
    assert sum(daemon.get("/api/v1/chart?channel=t/north/vor9/fan")["points"]["count"]) == 900
    assert daemon.get(f"/api/v1/report?from={at(0)}&to={at(100)}")["equipment"][0]["maintenance_seconds"] == 600
    assert "warm" in [each.get("reason") for each in daemon.get("/api/v1/logbook?equipment=vor9")["entries"]]


@pytest.mark.parametrize("names", ["telemetry/north/vor1/{}", "north/vor1/{}", "north.vor1.{}", "north_VOR1_{}"])
def test_suggested_settings_give_the_labels_that_names_show(cli, tmp_path, names):
    rows = [
        f"{START + 60 * n},{value},{other}"
        for n, (value, other) in enumerate(zip(stepped(3000, 2000, 2100), noise(3000, 1), strict=True))
    ]
    (path := tmp_path / "past.csv").write_text(
        "\n".join([f"time,{names.format('power')},{names.format('depth')}", *rows])
    )
    written = cli("inspect", path, "--output", "yaml").out
    (config := tmp_path / "streamd.yaml").write_text(written)
    first = json.loads(cli("replay", path, "--config", config, "--output", "jsonl").out.splitlines()[0])
    assert {name: value.lower() for name, value in first["labels"].items()} == {"site": "north", "equipment": "vor1"}
    config.write_text(written.replace("# mqtt", "mqtt").replace("# sinks", "sinks").replace("#   -", "  -"))
    assert cli("check-config", config).status == 0 and {"mqtt", "sinks"} < yaml.safe_load(config.read_text()).keys()


def test_a_fault_under_the_new_name_keeps_its_page_and_its_acknowledgement(daemon_with, broker, running):
    pager, client = running(PagerDuty()), broker.client()
    rules = [{"match": "**/heat", "limits": {"high": 110}, "disable": "shift"}]
    daemon = daemon_with(channels=rules, sinks=[pager.sink | {"summarise": False}]).start()
    client.publish(messages("t/old", heat=noise(300), status=["OK"] * 300))
    client.publish(messages("t/new", 300, heat=noise(9) + 20, status=["FAULT"] * 9))
    wait_for(lambda: len(pager.open) == 2)
    daemon.done("acknowledge", match="**")
    before = firing(daemon)
    daemon.done("rename", match="t/old/*", to="t/new/*")
    client.publish(messages("t/new", 309, heat=noise(9) + 20, status=["FAULT"] * 9))
    daemon.wait_for_samples("t/new/heat", 318)
    assert firing(daemon) == before == daemon.records()[::-1]
    client.publish(messages("t/new", 318, heat=noise(30), status=["OK"] * 30))
    wait_for(lambda: not pager.open)
    assert len(pager.pages) == 2
