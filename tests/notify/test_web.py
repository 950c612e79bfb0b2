"""Web sinks on a site's network: proxies, redirects and the forms of chat."""

import os
import re
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from streamd.notify.chat import FORMS, post_of
from streamd.notify.pace import Rate
from streamd.notify.webhook import RATES
from tests.control_room import Tinyproxy, server_tls
from tests.notify.alerts import webhook
from tests.series import an_alert, messages
from tests.services import Receiver, wait_for


@pytest.fixture(autouse=True)
def _without_this_machines_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


def test_alerts_and_the_heartbeat_go_through_a_proxy_with_a_login(broker, daemon_with, running, tmp_path, keys):
    proxy = running(Tinyproxy(tmp_path, ("streamd", "correct-horse")))
    hook, beats = running(Receiver(tls=server_tls(keys))), running(Receiver())
    daemon = daemon_with(
        channels=[{"limits": {"high": 1}}],
        sinks=[webhook(hook, proxy=proxy.url, tls={"ca_file": f"{keys}/ca.pem"})],
        heartbeat={"url": beats.url, "proxy": proxy.url, "every": "1s"},
    ).start()
    broker.client().publish(messages("t/a", value=[5] * 4))
    wait_for(lambda: hook.taken and beats.taken, what=lambda: daemon.log + proxy.log)
    wait_for(lambda: set(proxy.requests) == {("CONNECT", hook.url.split("/")[2]), ("POST", beats.url)})
    assert "horse" not in daemon.log + daemon.get("/metrics") + str(daemon.get("/api/v1/overview"))


@pytest.mark.parametrize(
    ("exempt", "setting", "proxied"),
    [
        ("", {}, True),
        ("example.org, 127.0.0.1", {}, False),
        ("127.0.0.0/8", {}, False),
        ("", {"proxy": "direct"}, False),
    ],
)
def test_the_environment_names_a_proxy_and_who_is_exempt(
    deliver, running, tmp_path, monkeypatch, exempt, setting, proxied
):
    proxy, hook = running(Tinyproxy(tmp_path)), running(Receiver())
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    monkeypatch.setenv("NO_PROXY", exempt)
    deliver([an_alert()], webhook(hook, **setting))
    wait_for(lambda: hook.taken)
    assert ("tinyproxy" in hook.attempts[0][2].get("Via", "")) == proxied


def test_a_proxy_that_refuses_the_login_is_named_without_it(deliver, running, tmp_path):
    proxy, hook = running(Tinyproxy(tmp_path, ("streamd", "correct-horse"))), running(Receiver())
    (worker,) = deliver([an_alert()], webhook(hook, proxy=proxy.url.replace("correct", "wrong")))
    wait_for(lambda: "through the proxy 127.0.0.1" in worker.problem)
    assert "login" in worker.problem
    assert "horse" not in worker.problem


@pytest.mark.parametrize("login", ["user:S3c[ret]", "127.0.0.1:S3cret#9", "127.0.0.1:1/S3cret"])
def test_a_malformed_proxy_in_the_environment_is_named_and_not_shown(deliver, running, monkeypatch, login):
    monkeypatch.setenv("HTTP_PROXY", f"http://{login}@127.0.0.1:1")
    (worker,) = deliver([an_alert()], webhook(running(Receiver())))
    wait_for(lambda: worker.problem)
    assert worker.problem.startswith("the environment variable HTTP_PROXY must look like")
    assert "S3c" not in worker.problem


@pytest.mark.parametrize("status", [307, 308])
def test_a_redirect_on_the_same_host_is_followed_with_the_body_and_the_login(deliver, running, status):
    moved = running(Receiver())
    deliver([an_alert()], webhook(running(Receiver(lambda _: (status, {"Location": moved.url}))), token="secret"))
    wait_for(lambda: moved.taken)
    assert (moved.taken[0]["alert"], moved.attempts[0][2]["Authorization"]) == ("shift", "Bearer secret")


@pytest.mark.parametrize(("status", "host"), [(307, "localhost"), (302, "127.0.0.1")])
def test_any_other_redirect_is_a_failure(deliver, running, status, host):
    moved = running(Receiver())
    hook = running(Receiver(lambda _: (status, {"Location": moved.url.replace("127.0.0.1", host)})))
    (worker,) = deliver([an_alert()], webhook(hook))
    wait_for(lambda: f"answered {status}" in worker.problem)
    assert not moved.attempts


def test_teams_gets_a_card_in_which_names_are_not_markdown(deliver, running):
    hook, alert = running(Receiver()), an_alert("[a](b)")
    deliver([alert], webhook(hook, format="teams"))
    (body,) = wait_for(lambda: hook.taken)
    (attachment,) = body["attachments"]
    assert (body["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    heading, *paragraphs = attachment["content"]["body"]
    assert heading["text"] == "WARNING"
    assert [(run["type"], run["text"]) for each in paragraphs for run in each["inlines"]] == [
        ("TextRun", alert.summary),
        ("TextRun", alert.channel),
    ]


def test_discord_gets_at_most_2000_characters_and_mentions_nobody(deliver, running):
    hook = running(Receiver())
    deliver([replace(an_alert("a"), summary="@everyone [a](b) " + "😀" * 3000)], webhook(hook, format="discord"))
    (body,) = wait_for(lambda: hook.taken)
    assert body["allowed_mentions"] == {"parse": []}
    assert body["content"].startswith(r"**WARNING** @everyone \[a\](b)")
    assert re.search(r"<http://page/#/channel/a\?alert=[^>]+>$", body["content"])
    assert len(body["content"].encode("utf-16-le")) <= 2 * 2000


@pytest.mark.parametrize(
    ("form", "most", "seconds"), [("slack", 1, 1), ("teams", 25, 300), ("discord", 30, 60), ("discord", 5, 2)]
)
def test_the_rates_are_within_those_of_the_services(monkeypatch, form, most, seconds):
    rate, times = Rate(*RATES[form]), [0.0]
    monkeypatch.setattr("streamd.notify.pace.time", SimpleNamespace(monotonic=lambda: times[-1]))
    for _ in range(100):
        times.append(times[-1] + rate.wait_for(1))
        rate.spend()
    assert all(later - earlier >= seconds for earlier, later in zip(times[1:], times[1 + most :], strict=False))


@pytest.mark.parametrize("form", RATES)
def test_a_flood_is_one_message_with_the_gravest_at_its_top(deliver, running, form):
    hook, alerts = running(Receiver()), [an_alert(f"a{n}") for n in range(60)]
    (worker,) = deliver(
        [*alerts, an_alert("worst", severity="critical"), alerts[0].ended(0, "over")], webhook(hook, format=form)
    )
    wait_for(lambda: worker.idle)
    (text,) = map(str, hook.taken)
    assert "61 alerts in one message: 1 critical, 59 warning, 1 resolved" in text and text.index("worst") < text.index(
        "a1"
    )
    deliver([an_alert("later")])
    wait_for(lambda: hook.taken[1:])
    assert form != "slack" or hook.attempts[1][0] - hook.attempts[0][0] > 0.95
    assert ("wait=true" in hook.paths[0]) == (form == "discord")


@pytest.mark.parametrize("form", ["slack", "discord"])
def test_the_gravest_is_not_blamed_for_an_outage_and_a_digest_counts_the_rest(deliver, running, monkeypatch, form):
    monkeypatch.setitem(RATES, form, (0.2, 1))
    monkeypatch.setattr("streamd.notify.worker._FIRST_BACKOFF", 0.01)
    errors = [503] * 3
    hook = running(Receiver(lambda _: (errors.pop() if errors else 200, {})))
    alerts = [*(an_alert(f"{'a' * 60}{n}") for n in range(60)), an_alert("worst", severity="critical")]
    (worker,) = deliver(alerts, webhook(hook, format=form))
    wait_for(lambda: worker.idle)
    _, digest = (each.get("text") or each["content"] for each in hook.taken)
    _, worst, *others, rest = [line for line in digest.splitlines() if "logbook" not in line]
    assert "worst" in worst and rest.endswith(f"and {59 - len(others)} more")


def test_a_hook_that_is_gone_is_left_alone_and_shows_as_down(deliver, running):
    hook = running(Receiver(lambda _: (404, {})))
    (worker,) = deliver([an_alert("a")], webhook(hook, format="discord"))
    wait_for(lambda: "404" in worker.problem)
    deliver([an_alert("b")])
    time.sleep(1.5)
    assert len(hook.attempts) == 1


def test_a_slow_hook_is_given_longer_and_one_that_refuses_all_is_down(deliver, running):
    slow, full = running(Receiver(lambda _: time.sleep(0.3) or (200, {}))), running(Receiver(lambda _: (413, {})))
    patient, refused = deliver([an_alert(name) for name in "abc"], webhook(slow, timeout="200ms"), webhook(full))
    wait_for(lambda: patient.outcomes["delivered"] == refused.outcomes["refused"] == 3)
    assert {body["channel"] for body in slow.taken} == set("abc") and "413" in refused.problem


@pytest.mark.parametrize(
    "name", ["[a](http://b)", "*a*", "_a_", "a`b`", "~town-square", ":fire:", "![a](b)", "www.a.org"]
)
def test_no_name_is_markdown_in_mattermost(name):
    text = FORMS["slack"](post_of(an_alert(name), "http://page"))["text"]
    outside = re.sub("`[^`]*`|<http://page[^>]*>", "", text)
    assert outside.split() == ["*WARNING*", "moved"]
    assert "`" not in FORMS["slack"](post_of(an_alert("t/vor1/forward_power at 10:15:00"), ""))["text"]
