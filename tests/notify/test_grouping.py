"""One cause, one page."""

import re
import signal
import time
from dataclasses import replace

import pytest

from tests.browser import Browser
from tests.control_room import Relay
from tests.notify.alerts import seen, silent, webhook
from tests.pagerduty import PagerDuty
from tests.series import START, an_alert, messages
from tests.services import Receiver, wait_for

BRIEF = {"summary_wait": "200ms"}


def on(equipment, *names, **more):
    labels = {"site": "north", "equipment": equipment}
    return [replace(an_alert(f"{equipment}/{name}", **more), labels=labels) for name in names]


def endings(alerts):
    return [alert.ended(START + 600, "over", reason="returned") for alert in alerts]


def test_six_faults_on_one_radar_and_one_elsewhere_are_two_pages_and_seven_records(broker, daemon_with, running):
    pagerduty, relay, hook, wait = running(PagerDuty()), running(Relay()).start(), running(Receiver()), "3s"
    daemon = daemon_with(
        inputs=[{"topic": "t/{site}/{equipment}"}],
        channels=[{"limits": {"high": 1}, "stale_after": "1y"}],
        sinks=[pagerduty.sink | {"summary_wait": wait}, relay.sink | {"summary_wait": wait}, webhook(hook)],
    ).start()
    client, temperatures = broker.client(), [f"temp{number}" for number in range(6)]
    client.publish(messages("t/north/radar", **dict.fromkeys(temperatures, [5] * 4)))
    client.publish(messages("t/north/vor", power=[5] * 4))
    wait_for(lambda: len(hook.taken) == 7 and len(pagerduty.pages) == len(relay.mail) == 2)
    assert len(daemon.records()) == 7
    pages = {page["source"]: page["summary"] for page in pagerduty.pages}
    assert set(pages) == {"streamd/equipment/north/radar", "t/north/vor/power"}
    assert all(name in pages["streamd/equipment/north/radar"] for name in temperatures)

    browser = running(Browser())
    browser.driver.get(daemon.url)
    browser.wait_for_text("6 alerts together", ".together")
    assert (len(browser.texts(".together")), browser.complaints()) == (1, [])

    daemon.stop(signal.SIGKILL)
    daemon.start()
    client.publish(messages("t/north/radar", 4, **dict.fromkeys(temperatures, [0] * 120)))
    wait_for(lambda: len(pagerduty.open) == 1 and len(relay.mail) == 3)
    assert len(pagerduty.pages) == 2


def test_a_page_takes_its_worst_member_first_and_ends_with_its_last(deliver, running):
    pagerduty = running(PagerDuty())
    alerts = on("radar", "a", "b") + on("radar", "c", kind="out_of_tolerance", severity="critical")
    (worker,) = deliver(alerts, pagerduty.sink | BRIEF)
    (page,) = wait_for(lambda: pagerduty.pages)
    assert page["severity"] == "critical"
    assert page["summary"].startswith("3 alerts on north/radar: radar/c moved. Also a (shift), b (shift)")
    deliver(endings(alerts[1:]))
    wait_for(lambda: worker.idle)
    assert len(pagerduty.open) == 1
    deliver(endings(alerts[:1]))
    wait_for(lambda: not pagerduty.open)
    assert len(pagerduty.taken) == 2


def test_a_later_alert_is_not_hidden_under_an_open_page(deliver, running):
    pagerduty = running(PagerDuty())
    deliver(on("radar", "a", "b"), pagerduty.sink | BRIEF)
    for pages, later in enumerate([on("radar", "c"), on("radar", "d", "e"), on("radar", "a", kind="stuck")], 1):
        wait_for(lambda: len(pagerduty.open) == pages)  # noqa: B023
        deliver(later)
    wait_for(lambda: len(pagerduty.open) == 4)


@pytest.mark.parametrize(
    ("sink", "channels"),
    [
        ({}, ["radar/a", "radar/b", "vor/c"]),
        ({"group_by": ["site", "equipment"]}, ["streamd/equipment/north/radar", "vor/c"]),
        ({"group_by": "site"}, ["streamd/equipment/north"]),
        ({"group_by": "site", "summarise": False}, ["radar/a", "radar/b", "vor/c"]),
        ({"group_by": "hut"}, ["radar/a", "radar/b", "vor/c"]),
    ],
)
def test_records_are_grouped_only_as_asked(deliver, running, sink, channels):
    hook = running(Receiver())
    deliver(on("radar", "a", "b") + on("vor", "c"), webhook(hook, **BRIEF, **sink))
    wait_for(lambda: len(hook.taken) == len(channels))
    assert sorted(seen(hook)) == [(channel, "firing") for channel in channels]


def test_a_dark_site_is_one_page_whatever_its_equipment(deliver, running):
    pagerduty = running(PagerDuty())
    dark = [replace(each, labels=each.labels | {"equipment": f"e{n % 3}"}) for n, each in enumerate(silent(9))]
    (worker,) = deliver(dark, pagerduty.sink | BRIEF)
    wait_for(lambda: pagerduty.pages and worker.idle)
    assert [page["source"] for page in pagerduty.pages] == ["streamd/site/north"]


def test_a_silent_sensor_joins_the_page_of_its_equipment(deliver, running):
    pagerduty = running(PagerDuty())
    deliver(on("radar", "a"), pagerduty.sink | {"summary_wait": "3s"})
    time.sleep(0.5)
    (worker,) = deliver(on("radar", "b", kind="stale", stale_after_seconds=60))
    wait_for(lambda: pagerduty.pages and worker.idle)
    assert [page["source"] for page in pagerduty.pages] == ["streamd/equipment/north/radar"]


def test_a_page_that_could_not_go_is_dropped_once_all_its_members_are_withdrawn(deliver, running):
    hook = running(Receiver(lambda _: (503, {})))
    deliver(on("radar", "a", "b"), webhook(hook, group_by="equipment", **BRIEF))
    wait_for(lambda: hook.attempts)
    (worker,) = deliver([], webhook(hook, group_by="equipment", only={"alert": "stuck"}))
    wait_for(lambda: hook.attempts[-1][1]["state"] == "resolved")
    hook.answer = lambda _: (200, {})
    wait_for(lambda: worker.idle)
    assert seen(hook) == [("streamd/equipment/radar", "resolved")]


def test_alerts_made_graver_are_told_again_and_none_is_said_to_have_ended(broker, daemon_with, running):
    pagerduty, relay, client = running(PagerDuty()), running(Relay()).start(), broker.client()
    rule = {"limits": {"high": 1}, "stale_after": "1y", "severity": "warning"}
    sinks = [pagerduty.sink | BRIEF, relay.sink | BRIEF]
    daemon = daemon_with(inputs=[{"topic": "t/{site}/{equipment}"}], channels=[rule], sinks=sinks).start()
    for pages, fields in enumerate(["ab", "c", "d"], 1):
        client.publish(messages("t/north/radar", **dict.fromkeys(fields, [5] * 4)))
        wait_for(lambda: len(relay.mail) == len(pagerduty.open) == pages)  # noqa: B023
    daemon.configure(channels=[rule | {"severity": "critical"}])
    daemon.reload()
    wait_for(lambda: len(relay.mail) == 7 and len(pagerduty.taken) == 7)
    assert sorted(re.search(r"\w+", mail["Subject"])[0] for _, mail in relay.mail[3:]) == [
        *["CRITICAL"] * 3,
        "WITHDRAWN",
    ]
    client.publish(messages("t/north/radar", 4, **dict.fromkeys("abcd", [0] * 120)))
    wait_for(lambda: not pagerduty.open)


def test_turning_it_off_pages_the_members_by_name(deliver, running):
    pagerduty, alerts = running(PagerDuty()), on("radar", "a", "b")
    deliver(alerts, pagerduty.sink | BRIEF)
    wait_for(lambda: pagerduty.pages)
    deliver([], pagerduty.sink | {"summarise": False})
    wait_for(lambda: pagerduty.open == {f"streamd-{alert.key}" for alert in alerts})


@pytest.mark.parametrize("worse", [1, 2])
def test_a_fault_that_got_worse_never_looks_ended(deliver, running, worse):
    pagerduty, chat, alerts = running(PagerDuty()), running(Receiver()), on("radar", "a", "b")
    deliver(alerts, pagerduty.sink | BRIEF, webhook(chat, format="discord", **BRIEF))
    wait_for(lambda: pagerduty.open and chat.taken)
    replaced = [alert.ended(START + 60, "a larger one", reason="superseded") for alert in alerts[:worse]]
    deliver([*endings(alerts[worse:]), *replaced, *on("radar", *"ab"[:worse], time=START + 60)])
    wait_for(lambda: len(pagerduty.taken) == len(chat.taken) == 3)
    assert [each["event_action"] for each in pagerduty.taken] == ["trigger", "trigger", "resolve"] and pagerduty.open
    assert [each["content"].split()[0] for each in chat.taken] == ["**WARNING**", "**WARNING**", "**SUPERSEDED**"]
