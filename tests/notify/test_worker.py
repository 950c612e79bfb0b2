"""The senders and their queue, on the real state file and against local servers."""

import asyncio
import contextlib
import json
import os
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tests.notify.alerts import seen, silent, webhook, whole
from tests.pagerduty import PagerDuty
from tests.series import START, an_alert
from tests.services import Alertmanager, Receiver, wait_for


def test_retry_after_is_honoured_and_firing_stays_before_resolved(deliver, running):
    answers = [(429, {"Retry-After": "2"})]
    hook = running(Receiver(lambda _: answers.pop() if answers else (200, {})))
    deliver(whole(an_alert("a")), webhook(hook))
    wait_for(lambda: len(hook.taken) == 2)
    assert seen(hook) == [("a", "firing"), ("a", "resolved")]
    assert hook.attempts[1][0] - hook.attempts[0][0] >= 2


def test_an_alert_that_is_refused_while_others_are_taken_is_passed_over(deliver, running):
    hook = running(Receiver(lambda body: (400 if body["channel"] == "bad" else 200, {})))
    (worker,) = deliver([an_alert("bad"), an_alert("good")], webhook(hook))
    wait_for(lambda: worker.idle)
    assert (seen(hook), worker.outcomes["refused"], worker.problem) == ([("good", "firing")], 1, "")


def test_an_alert_that_keeps_drawing_errors_lets_others_pass_and_is_kept(deliver, running):
    hook = running(Receiver(lambda body: (500 if body["channel"] == "odd" and not hook.taken else 200, {})))
    deliver([*whole(an_alert("odd")), an_alert("good")], webhook(hook))
    wait_for(lambda: len(hook.taken) == 3)
    assert seen(hook) == [("good", "firing"), ("odd", "firing"), ("odd", "resolved")]


def test_a_sink_that_hangs_times_out_and_holds_up_no_other(deliver, running):
    hanging, quick = running(Receiver(lambda _: time.sleep(2) or (500, {}))), running(Receiver())
    slow, _ = deliver([an_alert("a"), an_alert("b")], webhook(hanging, timeout="200ms"), webhook(quick))
    wait_for(lambda: len(quick.taken) == 2 and slow.problem)
    assert "did not answer within 0.2s" in slow.problem


def test_pagerduty_takes_long_names_and_is_retried_only_where_it_says_so(deliver, running):
    pagerduty = running(PagerDuty())
    pagerduty.outages += [429, 500]
    deliver(whole(replace(an_alert("x" * 500), summary="é" * 2000)), pagerduty.sink)
    wait_for(lambda: len(pagerduty.taken) == 2)
    assert (len(pagerduty.pages), pagerduty.open, pagerduty.refusals, len(pagerduty.attempts)) == (1, set(), [], 4)
    assert pagerduty.attempts[3][0] - pagerduty.attempts[2][0] >= 60 / 120


def test_a_wrong_routing_key_marks_the_sink_down_and_the_right_one_gets_its_alerts(deliver, running):
    pagerduty = running(PagerDuty())
    (worker,) = deliver([*whole(an_alert("over")), an_alert("on")], pagerduty.sink | {"routing_key": "wrong"})
    wait_for(lambda: len(pagerduty.refusals) >= 2)
    assert ("check the address and the key" in worker.problem, worker.outcomes["refused"]) == (True, 0)
    deliver([], pagerduty.sink)
    wait_for(lambda: len(pagerduty.taken) == 3)
    assert ([page["source"] for page in pagerduty.pages], len(pagerduty.open)) == (["over", "on"], 1)


def test_a_hook_that_refuses_everything_for_a_while_loses_nothing(deliver, running):
    hook = running(Receiver(lambda _: (400, {})))
    (worker,) = deliver([*whole(an_alert("a")), an_alert("b")], webhook(hook))
    wait_for(lambda: len(hook.attempts) >= 2)
    hook.answer = lambda _: (200, {})
    wait_for(lambda: len(hook.taken) == 3 and not worker.problem)


def test_a_widened_route_pages_what_fires_and_a_narrowed_one_ends_it(deliver, running):
    hook = running(Receiver())
    deliver([an_alert("n"), an_alert("s", site="south")], webhook(hook, only={"labels": {"site": "north"}}))
    wait_for(lambda: hook.taken)
    deliver([], webhook(hook, only={"labels": {"site": "south"}}))
    wait_for(lambda: len(hook.taken) == 3)
    assert seen(hook) == [("n", "firing"), ("n", "resolved"), ("s", "firing")]
    assert hook.taken[1]["details"]["reason"] == "withdrawn"


def test_a_removed_sink_gets_its_endings_and_the_next_one_not_its_queue(deliver, running):
    first, second = running(Receiver()), running(Receiver())
    south = webhook(second, only={"labels": {"site": "south"}})
    deliver([an_alert("told")], webhook(first), south)
    wait_for(lambda: first.taken)
    first.answer = lambda _: (503, {})
    deliver([an_alert("x"), *whole(an_alert("y"))])
    wait_for(lambda: len(first.attempts) > 1)
    (worker,) = deliver([], south)
    first.answer = lambda _: (200, {})
    wait_for(lambda: ("told", "resolved") in seen(first) and worker.idle)
    assert (second.attempts, [name for name, state in seen(first) if state == "firing"]) == ([], ["told"])


def test_an_ending_that_cannot_be_sent_is_in_the_log(deliver, running, monkeypatch, caplog):
    monkeypatch.setattr("streamd.notify.worker._LONGEST_FAREWELL", 0.2)
    hook = running(Receiver())
    deliver([an_alert()], webhook(hook, name="old"))
    wait_for(lambda: hook.taken)
    hook.answer = lambda _: (503, {})
    deliver([], {"type": "file", "path": "/dev/null"})
    wait_for(lambda: "sink old is no longer in the settings" in caplog.text and "of 1 alert cannot" in caplog.text)


def test_two_sinks_with_one_address_are_one_destination(deliver, running):
    hook = running(Receiver())
    deliver([an_alert(severity="critical")], webhook(hook), webhook(hook, only={"severity": "critical"}))
    wait_for(lambda: hook.taken)
    (worker,) = deliver([], webhook(hook, only={"severity": "critical"}))
    wait_for(lambda: worker.idle)
    assert len(hook.attempts) == 1


def test_an_unwritable_file_is_down_before_any_alert(deliver, tmp_path):
    (tmp_path / "plain").touch()
    (worker,) = deliver([], {"type": "file", "path": tmp_path / "plain" / "alerts.jsonl"})
    assert "cannot write" in wait_for(lambda: worker.problem)


@pytest.mark.parametrize("ahead", [2, 7200, -7200])
def test_an_alert_ends_in_alertmanager_whatever_the_clocks_say(deliver, running, tmp_path, monkeypatch, ahead):
    alertmanager, clock = (
        running(Alertmanager(tmp_path / "am")).start(),
        SimpleNamespace(time=lambda: time.time() + ahead),
    )
    for module in ("alertmanager", "http"):
        monkeypatch.setattr(f"streamd.notify.{module}.time", clock)
    alert = an_alert(time=clock.time())
    deliver([alert], {"type": "alertmanager", "urls": [alertmanager.url], "hold": "1h"})
    wait_for(alertmanager.alerts)
    deliver([alert.ended(clock.time(), "over")])
    wait_for(lambda: not alertmanager.alerts(), 5)


def test_an_alertmanager_with_only_a_heartbeat_comes_up_again(deliver, running, tmp_path):
    alertmanager = running(Alertmanager(tmp_path / "am"))
    (worker,) = deliver([], {"type": "alertmanager", "urls": [alertmanager.url], "heartbeat": True})
    wait_for(lambda: worker.problem)
    alertmanager.start()
    wait_for(lambda: alertmanager.alerts() and not worker.problem)


def test_chat_takes_a_name_as_text(deliver, running):
    hook = running(Receiver())
    deliver([an_alert("<!channel> @here")], webhook(hook, format="slack"))
    text = wait_for(lambda: hook.taken)[0]["text"]
    assert "<!channel>" not in text and "@here" not in text and "&lt;!channel&gt;" in text


def test_the_file_sink_mends_a_torn_line_and_repeats_nothing(deliver, tmp_path):
    alerts, path = [an_alert("a"), an_alert("b")], tmp_path / "alerts.jsonl"
    path.write_text(json.dumps(alerts[0].record(), separators=(",", ":")) + '\n{"id":"b-sh')
    (worker,) = deliver(alerts, {"type": "file", "path": path})
    wait_for(lambda: worker.outcomes["delivered"] == 2)
    first, _, last = path.read_text().splitlines()
    assert [json.loads(first), json.loads(last)] == [alert.record() for alert in alerts]


def test_a_few_silent_channels_are_named_and_many_are_summarised(deliver, running):
    hook = running(Receiver())
    deliver([*silent(300), *silent(2, "south"), an_alert("urgent")], webhook(hook, summary_wait="300ms"))
    wait_for(lambda: len(hook.taken) == 4)
    assert hook.taken[0]["channel"] == "urgent"
    assert sorted(each["channel"] for each in hook.taken[1:]) == ["south/0", "south/1", "streamd/site/north"]


def test_a_channel_that_stays_silent_when_its_site_returns_is_paged_by_name(deliver, running):
    hook, dark = running(Receiver()), silent(50)
    returns = [alert.ended(START + 600, "back") for alert in dark[1:]]
    (worker,) = deliver(dark + returns, webhook(hook, summary_wait="100ms"))
    wait_for(lambda: worker.idle and ("north/0", "firing") in seen(hook))
    assert seen(hook) == [("streamd/site/north", "firing"), ("streamd/site/north", "resolved"), ("north/0", "firing")]


def test_long_dead_channels_do_not_swallow_a_later_silence(deliver, running):
    pagerduty = running(PagerDuty())
    deliver(silent(5), pagerduty.sink | {"summary_wait": "100ms"})
    wait_for(lambda: pagerduty.pages)
    deliver(silent(1, since=START + 86400, first=5))
    wait_for(lambda: len(pagerduty.pages) == 2)
    deliver(dark := silent(40, since=START + 2 * 86400, first=6))
    wait_for(lambda: len(pagerduty.open) == 3)
    assert [page["summary"].split()[0] for page in pagerduty.pages] == ["5", "north/5", "40"]
    deliver([alert.ended(START + 3 * 86400, "back") for alert in dark])
    wait_for(lambda: len(pagerduty.open) == 2)


def test_a_slow_channel_joins_the_summary_of_its_outage(deliver, running):
    hook = running(Receiver())
    deliver(silent(9), webhook(hook, summary_wait="100ms"))
    wait_for(lambda: hook.taken)
    deliver([replace(silent(1, first=9)[0], time=START + 3600), an_alert("after")])
    wait_for(lambda: len(hook.taken) == 2)
    time.sleep(1)
    assert seen(hook) == [("streamd/site/north", "firing"), ("after", "firing")]


@pytest.mark.parametrize("edit", [{"name": "renamed"}, {"summarise": False}, {"only": {"alert": "shift"}}])
def test_a_summary_ends_whatever_is_done_to_its_sink(deliver, running, edit):
    hook, dark = running(Receiver()), silent(6)
    deliver(dark, webhook(hook, summary_wait="100ms"))
    wait_for(lambda: hook.taken)
    deliver([], webhook(hook, summary_wait="100ms", **edit))
    deliver([alert.ended(START + 600, "back") for alert in dark])
    wait_for(lambda: set(dict(seen(hook)).values()) == {"resolved"})


def test_shelving_a_dark_site_is_no_recovery(deliver, running):
    hook, dark = running(Receiver()), silent(8)
    (worker,) = deliver(dark, webhook(hook, summary_wait="100ms"))
    wait_for(lambda: hook.taken)
    for alert in dark:
        deliver([alert.ended(START + 600, "Shelved", reason="shelved")])
        time.sleep(0.15)
    wait_for(lambda: worker.idle and len(hook.taken) > 1)
    assert [each["details"].get("reason") for each in hook.taken] == [None, "withdrawn"]


@pytest.mark.parametrize("handover", [5.0, 0.0])
def test_a_new_address_of_the_same_service_leaves_its_pages_open(deliver, running, monkeypatch, handover):
    monkeypatch.setattr("streamd.notify.worker._LONGEST_HANDOVER", handover)
    pagerduty = running(PagerDuty())
    deliver([an_alert("a"), an_alert("b")], pagerduty.sink)
    wait_for(lambda: len(pagerduty.open) == 2)
    (worker,) = deliver([], pagerduty.sink | {"url": f"{pagerduty.url}?via=proxy"})
    wait_for(lambda: [event["event_action"] for event in pagerduty.taken].count("resolve") == 2)
    wait_for(lambda: worker.idle and len(pagerduty.open) == 2)


def test_a_pipe_that_nothing_reads_is_down_and_then_gets_each_line_once(deliver, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as reader:
        (worker,) = deliver([an_alert(str(n)) for n in range(600)], {"type": "file", "path": path, "timeout": "100ms"})
        wait_for(lambda: "nothing reads it" in worker.problem)
        read = bytearray()
        wait_for(lambda: read.extend(reader.read() or b"") or read.count(b"\n") >= 600)
    assert [json.loads(line)["channel"] for line in read.splitlines()] == [str(n) for n in range(600)]


def test_a_stop_ends_a_send_that_swallows_its_cancellation(deliver, running, monkeypatch):
    async def stubborn(self, alerts):
        cancelled.append(0)
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(600)
        await asyncio.sleep(600)

    cancelled = []
    monkeypatch.setattr("streamd.notify.webhook.WebhookSender.send", stubborn)
    (worker,) = deliver([an_alert()], webhook(running(Receiver())))
    wait_for(lambda: cancelled)
    deliver.stop()
    assert not worker.outcomes["delivered"]
