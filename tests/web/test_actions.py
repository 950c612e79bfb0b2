import json
import signal

import numpy as np
import pytest

from streamd.config.moments import rfc3339
from tests.browser import Browser
from tests.series import messages, noise, stepped
from tests.services import Alertmanager, Receiver, fetch, wait_for


def test_shelving_holds_alerts_back_across_a_crash_until_it_ends(broker, daemon_with, running, cli):
    hook, client, sent = running(Receiver()), broker.client(), messages("t/a", value=stepped(stop=600))
    daemon = daemon_with(sinks=[{"type": "webhook", "url": hook.url}]).start()
    client.publish(sent[:290])
    daemon.wait_for_samples("t/a", 290)
    assert (
        cli("channel", "shelve", "t/a", "--for", "8h", "--reason", "flight check", "--config", daemon.config).status
        == 0
    )
    daemon.stop(signal.SIGKILL)
    client.publish(sent[290:])
    daemon.start().wait_for_samples("t/a", 600)
    assert (daemon.channels()["t/a"]["shelved"]["reason"], len(daemon.records()), hook.attempts) == (
        "flight check",
        1,
        [],
    )
    assert "shelved" in cli("status", "--config", daemon.config).out

    assert daemon.act("shelve", "t/a", reason="nearly done", duration="1s")[0] == 200
    assert wait_for(lambda: hook.taken)[0]["url"] == f"{daemon.url}/#/channel/t%2Fa?alert={daemon.records()[0]['id']}"
    assert [each["action"] for each in daemon.get("/api/v1/actions")["actions"]] == ["unshelve", "shelve", "shelve"]
    assert "t/a: shelve by" in daemon.log


def test_shelving_quiets_an_alert_that_alertmanager_already_has(broker, daemon_with, running, tmp_path):
    alertmanager = running(Alertmanager(tmp_path / "alertmanager")).start()
    daemon = daemon_with(sinks=[{"type": "alertmanager", "urls": [alertmanager.url]}]).start()
    broker.client().publish(messages("t/a", value=stepped()[:350]))
    wait_for(alertmanager.alerts)
    daemon.act("shelve", "t/a", reason="known", duration="1h")
    wait_for(lambda: not alertmanager.alerts())
    daemon.act("unshelve", "t/a")
    assert len(wait_for(alertmanager.alerts)) == 1


def test_accepting_relearning_and_forgetting_survive_a_crash(broker, daemon_with, cli):
    daemon, values = daemon_with().start(), stepped()[:380]
    broker.client().publish(messages("t/a", accept=values, relearn=values, forget=values))
    daemon.wait_for_samples("t/a/forget", 380)
    for action in ("accept", "relearn", "forget"):
        assert cli("channel", action, f"t/a/{action}", "--config", daemon.config).status == 0
    daemon.stop(signal.SIGKILL)
    channels = daemon.start().channels()
    assert {name: each["state"] for name, each in channels.items()} == {"t/a/accept": "ok", "t/a/relearn": "warming_up"}
    assert channels["t/a/accept"]["baseline"] == pytest.approx(108, abs=0.5)
    assert [each["details"].get("reason") for each in daemon.records()[3:]] == ["accepted", "relearnt", "forgotten"]


def test_a_state_is_struck_out_across_a_crash(broker, daemon_with, cli):
    daemon, client = daemon_with().start(), broker.client()
    sent = messages("t/a", value=noise(1100) * (np.arange(1100) // 20 % 2 == 0))
    client.publish(sent[:1010])
    daemon.wait_for_samples("t/a", 1010)
    assert [round(state["level"]) for state in daemon.get("/api/v1/channel?name=t/a")["states"]] == [0, 100]
    for level, complaint in [("50", "no state at 50"), ("nan", "level"), ("off", "level")]:
        refused = cli("channel", "strike", "t/a", "--level", level, "--config", daemon.config)
        assert refused.status == 2 and complaint in refused.err
    assert daemon.act("strike", "t/a")[0] == daemon.act("relearn", "t/a", level=0)[0] == 400
    assert cli("channel", "strike", "t/a", "--level", "0", "--config", daemon.config).status == 0
    daemon.stop(signal.SIGKILL)
    client.publish(sent[1010:])
    daemon.start().wait_for_samples("t/a", 1100)
    shown = daemon.get("/api/v1/channel?name=t/a")
    assert (shown["states"], shown["struck_levels"], shown["actions"][0]["level"]) == ([], [0], 0)
    (*_, latest) = (record for record in daemon.records() if record["state"] == "firing")
    assert "fell from 100 to 0" in latest["summary"] and latest["time"] > rfc3339(sent[1010][1]["time"])


def test_the_page_shows_the_states_and_strikes_one_out(broker, daemon_with, running):
    daemon, browser = daemon_with().start(), running(Browser())
    broker.client().publish(messages("t/a", value=noise(1010) * (np.arange(1010) // 20 % 2 == 0)))
    daemon.wait_for_samples("t/a", 1010)
    browser.resize(360, 800)
    browser.driver.get(f"{daemon.url}/#/channel/t%2Fa")
    browser.wait_for_text("of the time, for up to 20 min", ".states .card")
    assert len(browser.texts(".states .card")) == 2 and not browser.overflows()
    browser.click(".states button")
    browser.wait_for_text("Strike this state: the state at 0.00 of t/a", "dialog")
    browser.type("dialog [name=token]", (daemon.folder / "state" / "action-token").read_text().strip())
    browser.click("dialog [type=submit]")
    browser.wait_for_text("Struck states", ".states .card")
    browser.wait_for_text("The state at 0, by", ".record")
    assert browser.complaints() == []


def test_confirming_a_fault_that_is_over_refunds_the_budget_across_a_crash(broker, daemon_with, cli):
    daemon = daemon_with().start()
    broker.client().publish(messages("t/a", value=stepped()))
    daemon.wait_for_samples("t/a", 600)
    raised = 'streamd_channel_alerts_raised{channel="t/a"} '
    assert f"{raised}1" in fetch(f"{daemon.url}/metrics")[1]
    assert "real fault" in cli("channel", "confirm", "t/a", "--reason", "loose feeder", "--config", daemon.config).out
    daemon.stop(signal.SIGKILL)
    channel = daemon.start().channels()["t/a"]
    assert (channel["budget"]["alerts_raised"], channel["confirmable"]) == (0, False)
    assert f"{raised}0" in fetch(f"{daemon.url}/metrics")[1]
    assert [each["action"] for each in daemon.get("/api/v1/actions")["actions"]] == ["confirm"]


def test_bad_requests_change_nothing_and_say_why(broker, daemon_with, cli, monkeypatch):
    daemon = daemon_with().start()
    broker.client().publish([("t/a", "1")])
    daemon.wait_for_samples("t/a", 1)
    token, forget = (daemon.folder / "state/action-token").read_text().strip(), {"action": "forget", "channel": "t/a"}
    cross_site = {"Authorization": f"Bearer {token}", "Sec-Fetch-Site": "cross-site"}
    for headers, status in (({}, 401), ({"Authorization": "Bearer wrong"}, 401), (cross_site, 403)):
        assert fetch(f"{daemon.url}/api/v1/actions", forget, headers)[0] == status
    for (status, text), expected in (
        (daemon.act("shelve", "t/a"), (400, "needs a reason")),
        (daemon.act("shelve", "t/a", reason="long", duration="1y"), (400, "at most 90d")),
        (daemon.act("accept", "t/a"), (400, "nothing to accept")),
        (daemon.act("confirm", "t/a"), (400, "nothing to confirm")),
        (daemon.act("forget", "t/none"), (404, "no such channel")),
        (fetch(f"{daemon.url}/api/v1/channels?limit=-1"), (400, "whole number")),
    ):
        assert (status, expected[1] in json.loads(text)["error"]) == (expected[0], True)
    monkeypatch.delenv("STREAMD_TOKEN", raising=False)
    assert "--token-file" in cli("channel", "forget", "t/a", "--url", daemon.url).err
    assert (list(daemon.channels()), daemon.get("/api/v1/actions")["actions"]) == (["t/a"], [])
    assert token not in daemon.log


def test_ten_thousand_channels_are_paged_and_the_overview_stays_small(broker, daemon_with):
    daemon = daemon_with(
        channels=[{"warmup": 200}, {"match": "t/77/f5", "limits": {"high": 1}}], metrics={"per_channel": "basic"}
    )
    daemon.start()
    fields = {f"f{n}": noise(3) for n in range(100)}
    broker.client().publish([each for unit in range(100) for each in messages(f"t/{unit}", **fields)])
    wait_for(lambda: daemon.metric("streamd_samples_total") == 30_000)
    names, path = [], "/api/v1/channels"
    while path:
        page = daemon.get(path)
        names, path = names + [channel["name"] for channel in page["channels"]], page["next"]
    assert len(names) == len(set(names)) == 10_000
    overview = daemon.get("/api/v1/overview")
    assert (len(overview["channels"]), overview["matching"], overview["channels"][0]["name"]) == (
        200,
        10_000,
        "t/77/f5",
    )
    assert daemon.get("/metrics").count('channel="t/0/f0"') == 3
