"""What Chromium draws of a transmitter that reads zero once each midnight, and was really off for half an hour."""

import numpy as np
import pandas as pd
import pytest

from streamd.config.moments import parse_time, rfc3339
from tests.browser import Browser
from tests.series import START, messages, noise, shared
from tests.services import wait_for

# Whether the values' colour is within a few pixels of a time, at a level.
_IS_DRAWN = """
const [time, level] = arguments, holder = document.querySelector(".plot"), canvas = holder.querySelector("canvas");
const [outer, inner] = [canvas, holder.querySelector(".u-over")].map((each) => each.getBoundingClientRect());
const { from, to, low, high } = holder.dataset;
const x = inner.left - outer.left + (inner.width * (time - from)) / (to - from);
const y = inner.top - outer.top + (inner.height * (high - level)) / (high - low);
const pixels = canvas.getContext("2d").getImageData(x - 4, y - 4, 9, 9).data;
return [...Array(81).keys()].some((n) => pixels[4 * n + 2] - pixels[4 * n] > 50 && pixels[4 * n + 3] > 100);
"""


def period(browser):
    script = "const { from, to } = document.querySelector('.plot')?.dataset ?? {}; return [+from || 0, +to || 0]"
    return browser.driver.execute_script(script)


def look_at(browser, address, start, end):
    browser.driver.get(f"{address}?from={rfc3339(start)}&to={rfc3339(end)}")
    wait_for(lambda: period(browser) == [start, end])


def test_the_real_radars_midnight_zeros_and_its_outage_differ_at_every_zoom(daemon_with, cli, running):
    daemon, recording = daemon_with(), shared("data/hf_radar.csv")
    assert cli("learn", recording, "--map", "*=t/radar/*", "--config", daemon.config).status == 0
    browser, outage = running(Browser()), parse_time("2018-03-14T16:05:00Z")
    midnight, last = parse_time("2018-03-05T00:00:00Z"), int(pd.read_csv(recording)["time"].max())
    address = f"{daemon.start().url}/#/channel/t%2Fradar%2Ftx_forward_w"
    for width in (1200, 390):
        browser.resize(width, 900)
        for days in (365, 30, 3, 0.1):
            for time, is_outage in ((outage, True), (midnight, False)):
                look_at(browser, address, time - 43_200 * days, time + 43_200 * days)
                drawn = [browser.driver.execute_script(_IS_DRAWN, *place) for place in ((time, 0), (time - 100, 15))]
                assert drawn == [True, is_outage], (width, days, is_outage)
    look_at(browser, address, last - 86_400, last + 86_400)
    assert not any(browser.driver.execute_script(_IS_DRAWN, last + 40_000, level) for level in range(0, 50, 2))


def test_an_old_alert_opens_as_it_was_and_can_be_explored(daemon_with, broker, running):
    dip, inputs = (np.arange(3000) >= 1000) & (np.arange(3000) < 1030), [{"topic": "t/{site}/{equipment}"}]
    fields = {"air": noise(3000, 1), "power": noise(3000) - 30 * dip, "vswr": noise(3000, 2) + 5 * dip}
    rule = {"warmup": 200, "timezone": "Asia/Kolkata"}
    daemon = daemon_with(inputs=inputs, channels=[rule | {"limits": {"low": 80}}]).start()
    broker.client().publish(messages("t/north/vor", **fields))
    daemon.wait_for_samples("t/north/vor/power", 3000)
    alert = next(each for each in daemon.records() if each["alert"] == "out_of_tolerance")
    daemon.configure(channels=[rule | {"limits": {"low": 60}}])
    daemon.reload()
    daemon.wait_for_log("reloaded")

    browser = running(Browser())
    browser.driver.get(f"{daemon.url}/#/channel/t%2Fnorth%2Fvor%2Fpower?alert={alert['id']}")
    browser.wait_for_text(alert["summary"], ".episode")
    browser.wait_for_text("low 80", ".then")
    assert float(browser.texts(".then strong")[0]) == pytest.approx(100, abs=0.3)
    assert period(browser)[0] < START + 60_000 < period(browser)[1] < START + 70_000
    browser.driver.find_element("name", "zone").send_keys("Asia")
    browser.wait_for_text("began about 2026-01-01 22:10", ".episode")

    for width, by_finger in ((1200, False), (360, True)):
        browser.resize(width, 800)
        browser.click("button[name=last-all]")
        wait_for(lambda: period(browser) == [START, START + 60 * 2999] and not browser.overflows())
        for _ in range(2):
            start, end = period(browser)
            browser.drag(".u-over", 0.3, 0.4, by_finger=by_finger)
            expected = [start + share * (end - start) for share in (0.3, 0.4)]
            wait_for(lambda: period(browser) == pytest.approx(expected, abs=(end - start) / 100))  # noqa: B023
        assert f"from={rfc3339(period(browser)[0])}" in browser.driver.current_url
        assert "━samples" in browser.texts(".key")[0].replace("\n", "")

    browser.click("details.trial summary")
    browser.type("input[name=low]", "\b\b90\n")
    browser.wait_for_text("{match: t/north/vor/power, limits: {low: 90}}", "pre")
    assert any("Out of tolerance" in row and "New" in row for row in browser.texts(".trial .row"))

    browser.click("a[href*=equipment]")
    wait_for(lambda: browser.texts(".name") == ["power", "vswr", "air"])
    assert len({each.get_attribute("data-from") for each in browser.driver.find_elements("css selector", ".plot")}) == 1
    assert daemon.act("forget", "t/north/vor/power")[0] == 200
    browser.driver.get(f"{daemon.url}/#/channel/t%2Fnorth%2Fvor%2Fpower?alert={alert['id']}")
    browser.wait_for_text("No longer watched")
    browser.wait_for_text("low 80", ".then")
    assert [each for each in browser.complaints() if "willReadFrequently" not in each] == []
