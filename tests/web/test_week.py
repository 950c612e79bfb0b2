"""An engineer's week, in Chromium."""

import time

import numpy as np

from streamd.config.moments import rfc3339
from tests.browser import Browser
from tests.pagerduty import PagerDuty
from tests.series import START, messages, noise
from tests.services import wait_for

TOKEN = "t" * 20


def test_a_page_a_visit_a_new_part_a_new_name_and_the_report(daemon_with, broker, running):
    pager, browser, client = running(PagerDuty()), running(Browser()), broker.client()
    rules = [{"warmup": 200}, {"match": "**/vor1/power", "limits": {"low": 80}, "outage": True, "disable": "shift"}]
    settings = {"inputs": [{"topic": "t/{site}/{equipment}"}], "http": {"action_tokens": {"day shift": TOKEN}}}
    daemon = daemon_with(channels=rules, sinks=[pager.sink | {"summary_wait": "50ms"}], **settings).start()
    minutes, first = np.arange(900), int(time.time() - START) // 60 - 1000

    def at(minute):
        return rfc3339(START + 60 * (first + minute))

    def submit(*steps, **typed):
        """Fills the dialog in. `steps` are what it must say before it goes on."""
        for name, text in typed.items():
            script = "const e = document.querySelector(arguments[0]); e.value = arguments[1];"
            browser.driver.execute_script(
                f"{script} e.dispatchEvent(new Event('input', {{bubbles: true}}))", f"dialog [name={name}]", text
            )
        for said in steps:
            browser.click("dialog [type=submit]")
            browser.wait_for_text(said, "dialog")
        assert not browser.overflows()
        browser.click("dialog [type=submit]")
        wait_for(lambda: not browser.texts("dialog"), what=lambda: browser.texts("dialog"))

    work = (minutes >= 420) & (minutes < 480)
    power = np.select([minutes < 400, minutes < 470], [noise(900), 0], noise(900) + 10)
    vor = messages(
        "t/north/vor1", first, power=power, depth=noise(900, 1) + 20 * work + 8 * (minutes >= 480), fan=noise(900, 2)
    )
    dme = {name: noise(900, 3) + 50 * n for n, name in enumerate(("delay", "power"))}
    client.publish([*vor[:410], *messages("t/north/dme1", first, **dme)[:410]])

    browser.resize(390, 800)
    browser.driver.get(wait_for(lambda: pager.taken)[0]["client_url"])
    browser.click("[name=acknowledge]")  # the page is for two alerts, so it opens on the equipment
    browser.wait_for_text("http.action_tokens", "dialog")
    submit("This touches 1 channel.", token=TOKEN, reason="on my way")
    browser.wait_for_text("day shift is on it, since", ".episode")
    wait_for(lambda: pager.acknowledged == pager.open != set())
    browser.click("a.name")
    browser.wait_for_text("day shift is on it, since", ".on-it")
    browser.click("[name=note]")
    submit(reason="<i>Amplifier</i> is dead")
    browser.wait_for_text("<i>Amplifier</i> is dead", ".record")

    browser.click("nav [href='#/maintenance']")
    browser.click("[name=plan]")
    submit(
        "This touches 5 channels", site="north", reason="New amplifier", until=at(480)[:16], **{"from": at(420)[:16]}
    )
    client.publish([*vor[410:], *messages("t/north/dme1", first, **dme)[410:800]])
    daemon.wait_for_samples("t/north/dme1/power", 800)
    browser.click("a.after")
    browser.wait_for_text("Moved", "label.row")
    assert [text.split()[2] for text in browser.texts("label.row") if "Moved" in text] == ["depth", "power"]
    browser.wait_for_text("north / vor1")
    browser.click("[value='t/north/vor1/power']")
    browser.click("[name=accept]")
    submit("This touches 1 channel.")
    browser.click("[value='t/north/vor1/power']")
    browser.click("[value='t/north/vor1/depth']")
    browser.click("[name=replaced]")
    submit("This touches 1 channel.")
    states = {name[8:]: each["state"] for name, each in daemon.channels().items()}
    assert (states["vor1/power"], states["vor1/depth"]) == ("warming_up", "ok")
    wait_for(lambda: not pager.open)

    daemon.configure(channels=[*rules, {"match": "**/dme1/*", "stale_after": "1s"}])
    daemon.reload()
    client.publish(messages("t/north/dme2", first, **dme)[800:])
    browser.click("nav .brand")
    browser.wait_for_text("t/north/dme1/** stopped sending when t/north/dme2/** appeared")
    browser.click("[name=rename]")
    submit("t/north/dme1/delay → t/north/dme2/delay")
    assert (len(daemon.channels()), daemon.channels()["t/north/dme2/delay"]["state"]) == (5, "ok")

    browser.click("nav [href='#/logbook']")
    browser.wait_for_text("Rename", ".record")
    done = browser.texts(".record .badge.idle")
    assert [text[2:] for text in done] == [
        "Rename",
        "Part replaced",
        "Accept as baseline",
        "Maintenance",
        "Note",
        "Acknowledged",
    ]
    assert not browser.overflows()
    browser.driver.get(f"{daemon.url}/#/report/?from={at(0)}&to={at(900)}")
    browser.wait_for_text("north / vor1\t97.619%\t1\t20\xa0min\t1\xa0h\t0", "tr")
    browser.wait_for_text("<i>Amplifier</i> is dead (day shift", "td")
    browser.wait_for_text("not a certified record")
    assert "restored or moved" not in daemon.log
    assert not browser.overflows() and browser.complaints() == []
