"""The senders and their queue, on the real state file and against local servers."""

import json
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from streamd.config.settings import Mqtt, Settings
from streamd.daemon.background import Background
from streamd.notify.notifier import Notifier
from streamd.notify.sender import Identity
from streamd.store.alerts import AlertLog, record_alert
from streamd.store.database import Database
from tests.pagerduty import PagerDuty
from tests.series import START, an_alert
from tests.services import Receiver, wait_for

WATCHER = SimpleNamespace(is_shelved=lambda _: False, is_watching=lambda: True)


@pytest.fixture
def deliver(running, tmp_path):
    """Queues alerts and starts the sinks; returns their workers."""
    database, background, started = running(Database(tmp_path / "state")), Background(), []

    def start(alerts, *sinks):
        settings = Settings.model_validate({"sinks": sinks})
        notifier = Notifier(settings, Identity("test", Mqtt(), "http://page"), AlertLog(database), WATCHER)
        with database.transaction() as connection:
            for alert in alerts:
                record_alert(connection, alert, notifier.route(alert), shelved=False)
        background.run(notifier.start())
        started.append(notifier)
        return notifier.workers

    yield start
    for notifier in started:
        background.run(notifier.stop(0))
    background.stop()


def whole(alert):
    return [alert, alert.ended(alert.time + 60, "over")]


def webhook(receiver, **more):
    return {"type": "webhook", "url": receiver.url} | more


def seen(receiver):
    return [(each["channel"], each["state"]) for each in receiver.taken]


def test_retry_after_is_honoured_and_firing_stays_before_resolved(deliver, running):
    answers = [(429, {"Retry-After": "2"})]
    hook = running(Receiver(lambda _: answers.pop() if answers else (200, {})))
    deliver(whole(an_alert("a")), webhook(hook))
    wait_for(lambda: len(hook.taken) == 2)
    assert seen(hook) == [("a", "firing"), ("a", "resolved")]
    assert hook.attempts[1][0] - hook.attempts[0][0] >= 2


def test_a_refused_alert_is_not_sent_again_and_blocks_nothing(deliver, running):
    hook = running(Receiver(lambda body: (400 if body["channel"] == "bad" else 200, {})))
    (worker,) = deliver([an_alert("bad"), an_alert("good")], webhook(hook))
    wait_for(lambda: worker.outcomes["delivered"])
    assert (seen(hook), len(hook.attempts), worker.outcomes["refused"]) == ([("good", "firing")], 2, 1)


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


def test_a_wrong_routing_key_is_a_refusal(deliver, running):
    pagerduty = running(PagerDuty())
    (worker,) = deliver([an_alert()], pagerduty.sink | {"routing_key": "wrong"})
    wait_for(lambda: worker.outcomes["refused"])
    assert pagerduty.refusals == ["routing_key"]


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


def silent(count, site="north"):
    return [an_alert(f"{site}/{number}", "stale", site=site, stale_after_seconds=60) for number in range(count)]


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
