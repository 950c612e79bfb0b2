"""The service report, against figures that were worked out by hand."""

import csv
import io
import json
import signal

import numpy as np
import pytest
from scipy import stats

from streamd.config.moments import rfc3339
from streamd.config.settings import Settings
from streamd.store.offline import OfflineState
from streamd.web.service.report import report
from tests.browser import Browser
from tests.series import START, messages, noise
from tests.services import fetch, wait_for
from tests.store.recorder import site_in

MINUTES = np.arange(1440)
DAY = f"from={rfc3339(START)}&to={rfc3339(START + 86400)}"
FIGURES = ("outages", "outage_seconds", "maintenance_seconds", "unobserved_seconds", "up_seconds")


def during(*spells, minutes=MINUTES):
    return np.any([(minutes >= first) & (minutes < beyond) for first, beyond in spells], axis=0)


def at(minute):
    return rfc3339(START + 60 * minute)


def test_overlapping_outages_a_window_and_a_stop(daemon_with, broker, cli, running, tmp_path):
    """In minutes. Power is low in 100-130, and the depth in 120-150: one outage of 50. Work is planned for 300-360,
    and power is low in 310-370: one of 10. It is low in 900-905 and 910-915, under one alert: two of 5. The zero at
    1200 stands alone. No sample comes in 600-720. So 70 are down, 60 planned, 120 unobserved and 1,190 up.
    """
    rules = [
        {"disable": ["shift", "variance", "stuck"], "limits": {"low": 80}},
        {"match": "t/north/vor1/power", "outage": True, "off_delay": "1h"},
        {"match": "t/north/vor1/depth", "outage": True},
        {"match": "t/south/ups/status", "outage": True},
    ]
    daemon, client = daemon_with(inputs=[{"topic": "t/{site}/{equipment}"}], channels=rules).start(), broker.client()
    daemon.done("maintenance", labels={"equipment": "vor1"}, reason="flight check", until=at(360), **{"from": at(300)})
    power = noise(1440) * ~during((100, 130), (310, 370), (900, 905), (910, 915), (1200, 1201))
    vor = messages(
        "t/north/vor1", power=power, depth=noise(1440, 1) * ~during((120, 150)), fan=noise(1440, 2) * (MINUTES < 50)
    )
    dme = messages("t/north/dme1", power=noise(1440, 3) * ~during((590, 730)))
    ups = messages("t/south/ups", status=np.where(during((30, 31), (1430, 1440)), "OB LB", "OL"))
    client.publish([each for sent in (vor, dme, ups) for each in sent[:600]])
    daemon.wait_for_samples("t/south/ups/status", 600)
    first = next(each for each in daemon.records() if each["channel"].endswith("depth"))
    daemon.done("note", alert=first["id"], reason="=feeder, <b>wet</b>", by="crew")
    daemon.stop(signal.SIGKILL)
    client.publish([each for sent in (vor, dme, ups) for each in sent[720:]])
    daemon.start().wait_for_samples("t/south/ups/status", 1320)

    answer = daemon.get(f"/api/v1/report?{DAY}")
    dme, vor, ups = answer["equipment"]
    assert vor["labels"] == {"site": "north", "equipment": "vor1"}
    assert [vor[name] for name in FIGURES] == [4, 70 * 60, 60 * 60, 120 * 60, 1190 * 60]
    assert (vor["availability"], vor["mtbo_seconds"], vor["mttr_seconds"]) == pytest.approx(
        (1190 / 1260, 1190 * 15, 70 * 15)
    )
    assert vor["mtbo_lower_bound_seconds"] == pytest.approx(2 * 1190 * 60 / stats.chi2.ppf(0.9, 10))
    spells = [(100, 150), (360, 370), (900, 905), (910, 915)]
    assert [(each["from"], each["until"]) for each in vor["outage_list"]] == [(at(a), at(b)) for a, b in spells]
    assert [len(each["notes"]) for each in vor["outage_list"]] == [1, 0, 0, 0]
    assert ([dme[name] for name in FIGURES], dme["basis"]) == ([1, 20 * 60, 0, 120 * 60, 1300 * 60], "critical")
    assert "any critical out_of_tolerance counts" in dme["remarks"][0] and "not a certified" in answer["disclaimer"]
    assert [ups[name] for name in FIGURES] == [2, 11 * 60, 0, 120 * 60, 1309 * 60]
    assert answer["most_alerts"][0]["channel"] == "t/north/vor1/power"
    assert daemon.get(f"/api/v1/report?{DAY}&site=south&colour=red")["equipment"] == [ups]
    for query, said in (("month=2026-13", "month must"), ("from=2100-01-01", "future"), ("timezone=Mars", "timezone")):
        assert said in fetch(f"{daemon.url}/api/v1/report?{query}")[1]

    def command(output):
        result = cli(
            "report", "--config", daemon.config, "--from", "2026-01-01", "--to", "2026-01-01", "--output", output
        )
        assert result.status == 0, result.err
        return result.out

    assert json.loads(command("json"))["equipment"] == answer["equipment"]
    daemon.stop()
    assert "94.444%" in command("table")
    rows = [row for row in csv.DictReader(io.StringIO(command("csv"))) if row["equipment"] == "vor1"]
    assert [row["outage_seconds"] for row in rows] == ["4200.0", "3000.0", "600.0", "300.0", "300.0"]
    assert rows[1]["notes"] == "'=feeder, <b>wet</b> (crew)"
    (page := tmp_path / "report.html").write_text(command("html"))
    (browser := running(Browser())).driver.get(page.as_uri())
    browser.wait_for_text("north / vor1\t94.444%\t4\t1\xa0h 10\xa0min\t1\xa0h\t2\xa0h", "tr")
    browser.wait_for_text("<b>wet</b>", "td")
    assert browser.complaints() == []


def test_a_value_sent_on_change_is_not_known_while_the_daemon_is_stopped(daemon_with, broker):
    daemon, client = daemon_with(channels=[{"outage": True}]).start(), broker.client()
    client.publish([("t/link", "Online")])
    daemon.wait_for_samples("t/link", 1)
    since = daemon.channels()["t/link"]["last_time"]
    daemon.stop()
    daemon.start()
    client.publish([("t/link", "Offline")])

    def link():
        return daemon.get(f"/api/v1/report?from={since}")["equipment"][0]

    wait_for(lambda: link()["outage_seconds"] > 0.5)
    assert link()["outages"] == 1 and link()["unobserved_seconds"] > 0.3


@pytest.mark.parametrize("days_later", [0, 100])
def test_a_long_period_goes_by_summaries_modes_and_flags(tmp_path, monkeypatch, days_later):
    monkeypatch.setattr("streamd.web.service.readings._READ_AT_ONCE", 7000)
    monkeypatch.setattr("streamd.web.service.readings._READ_ANYWAY", 500)
    monkeypatch.setattr("streamd.store.recorder.upkeep._QUICK_TO_READ", 2000)
    minutes = np.arange(30 * 1440)
    on_air, work = ~during((2000, 5003), minutes=minutes), during((9000, 9090), minutes=minutes)
    low = during((1990, 2010), (9030, 9100), (20_000, 20_007), minutes=minutes)
    gap = np.where(during((20_100, 20_130), minutes=minutes), np.nan, 0)
    rules = [
        {"warmup": 200, "limits": {}},
        {"match": "*/power", "outage": True, "maintenance_from": "./work", "limits": {"low": 80}},
        {"match": "a/power", "mode_from": "./on_air", "in_mode": 1},
    ]
    with site_in(tmp_path, rules) as site:
        power = noise(len(minutes)) * ~low + gap
        columns = {"a/on_air": on_air, "a/work": work, "a/power": power * on_air, "b/work": work, "b/power": power}
        site.feed(columns, at_once=10_000)
        site.tidy(days_later)
        settings = Settings.model_validate({"channels": rules, "state_dir": tmp_path})
        made = report(OfflineState(settings, site.recorded), {"from": at(0), "to": at(len(minutes))})
    for equipment, down in zip(made["equipment"], (27, 37), strict=True):
        figures = [equipment[name] for name in FIGURES[:4]]
        assert figures == pytest.approx([3, 60 * down, 60 * 90, 60 * 30], abs=0.1 + 3600 * bool(days_later))
        assert equipment["outages"] == 3


def test_bursts_are_no_gaps_and_what_cannot_be_judged_is_said(tmp_path):
    steps = np.arange(7200)  # of ten seconds
    power = np.where(steps % 30 < 3, noise(7200) * ~during((3000, 3360), (6900, 7200), minutes=steps), np.nan)
    rules = [{"outage": True}, {"match": "*/power", "limits": {"low": 80}}]
    with site_in(tmp_path, rules) as site:
        site.feed({"a/power": power, "a/ok": np.where(steps < 600, 1, np.nan), "b/level": noise(7200)}, interval=10)
        settings = Settings.model_validate({"channels": rules, "state_dir": tmp_path})
        bursts, unlimited = report(OfflineState(settings, site.recorded), {"from": at(0), "to": at(1190)})["equipment"]
    assert [bursts[name] for name in FIGURES[:4]] == [2, 6000, 0, 0]
    assert [each["is_over"] for each in bursts["outage_list"]] == [True, False]
    assert "a/ok had no samples for" in bursts["remarks"][1]
    assert (unlimited["is_judged"], "has no limits" in unlimited["remarks"][1]) == (False, True)
