import csv
import io
import itertools
from contextlib import closing, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from streamd.config.rules import Rule
from streamd.engine.engine import Engine
from streamd.simulate.trials import START, feed
from streamd.web.planning import forecasts
from tests.browser import Browser
from tests.series import messages, noise
from tests.services import fetch

# By topic and field, what each gains with a sample. The limits are 100 away.
PACES = {("t/north/vor", "slow"): 0.05, ("t/south/dme", "soon"): -0.13, ("t/north/vor", "sooner"): 0.1}
PACES |= {("t/=1-1/x", "<b>late"): 0.04, ("t/north/vor", "steady"): 0}
ORDER = ["t/south/dme/soon", "t/north/vor/sooner", "t/north/vor/slow", "t/=1-1/x/<b>late"]


@pytest.fixture
def daemon(broker, daemon_with):
    rule = {"warmup": 100, "limits": {"low": 0, "high": 200}, "lead_time": "1h", "stale_after": "1y"}
    daemon, client = daemon_with(inputs=[{"topic": "t/{site}/{equipment}"}], channels=[rule]).start(), broker.client()
    for seed, ((topic, field), pace) in enumerate(PACES.items()):
        values = noise(700, seed) + pace * np.maximum(np.arange(700) - 200, 0)
        client.publish(messages(topic, **{field: values}))
        daemon.wait_for_samples(f"{topic}/{field}", 700)
    return daemon


def test_the_list_in_the_api_as_csv_and_in_the_terminal(daemon, cli):
    listed = daemon.get("/api/v1/forecasts")["forecasts"]
    assert [entry["channel"] for entry in listed] == ORDER
    assert (listed[0]["limit"], listed[1]["limit"], listed[0]["lead_time_seconds"]) == (0, 200, 3600)
    assert listed[1]["seconds_to_limit"] == pytest.approx(500 * 60, rel=0.05)
    assert all(
        each["seconds_to_limit_low"] < each["seconds_to_limit"] < each["seconds_to_limit_high"] for each in listed
    )
    assert daemon.get(daemon.get("/api/v1/forecasts?limit=3")["next"])["forecasts"] == listed[3:]

    rows = list(csv.DictReader(io.StringIO(fetch(f"{daemon.url}/api/v1/forecasts.csv")[1].lstrip("\ufeff"))))
    assert [row["site"] for row in rows] == ["south", "north", "north", "'=1-1"]
    shown = cli("status", "--url", daemon.url).out.partition("Heading for a limit")[2]
    assert sorted(ORDER, key=shown.index) == ORDER


def test_an_idle_mode_and_a_silent_channel_stay_on_the_list():
    rule = {"match": "t/x", "warmup": 100, "limits": {"high": 160}, "lead_time": "1h", "mode_from": "./mode"}
    engine = Engine([Rule.model_validate(rule)])
    backend = SimpleNamespace(reading=lambda: nullcontext(engine))
    feed(engine, "t/mode", np.zeros(1))
    feed(engine, "t/x", noise(500) + 0.1 * np.maximum(np.arange(500) - 200, 0))
    (running,) = forecasts(backend)
    feed(engine, "t/mode", np.ones(1), first=500)
    feed(engine, "t/x", noise(50), first=500)
    assert forecasts(backend) == [running | {"state": "idle"}] and running["mode"] == "0"
    engine.tick(START + 1e6)
    assert [entry["state"] for entry in forecasts(backend)] == ["stale"]


def test_a_long_list_lets_intake_in_and_leaves_out_what_is_forgotten_meanwhile(monkeypatch):
    monkeypatch.setattr("streamd.web.planning._AT_ONCE", 1)
    engine = Engine([Rule.model_validate({"warmup": 100, "limits": {"high": 160}, "lead_time": "1h"})])
    for name in "abc":
        feed(engine, name, noise(500) + 0.1 * np.maximum(np.arange(500) - 200, 0))
    turns = itertools.count()

    def reading():
        if next(turns) == 2:
            engine.forget([engine.table.by_name["c"]], START)
            engine.channel("in its row")
        return nullcontext(engine)

    assert [entry["channel"] for entry in forecasts(SimpleNamespace(reading=reading))] == ["a", "b"]


def test_the_list_on_the_page(daemon):
    with closing(Browser()) as page:
        page.driver.get(daemon.url)
        page.click("a[href='#/planning']")
        page.wait_for_text("(90%)", ".row")
        assert page.texts("h2") == ["south", "north", "=1-1"]
        assert page.texts(".name") == ["dme / soon", "vor / sooner", "vor / slow", "x / <b>late"]
        assert page.texts("a[download][href$='forecasts.csv']") == ["Download as CSV"]
        page.resize(360, 800)
        assert (page.overflows(), page.complaints()) == (False, [])
        page.click("a.row")
        page.wait_for_text("soon", "h1")


def test_the_pages_of_a_unit_with_sisters_and_of_a_word(broker, daemon_with):
    rule = {"match": "t/*/power", "limits": {"high": 160}, "lead_time": "20m", "fleet": "amplifiers"}
    daemon, client = daemon_with(channels=[rule]).start(), broker.client()
    for seed, count in enumerate((320, 320, 220)):
        client.publish(messages(f"t/vor{seed}", power=noise(count, seed) + 0.2 * np.arange(count)))
    client.publish(messages("t/hut", ups_status=["OL", "OB <b>"], spare=[0, 0]))
    daemon.wait_for_samples("t/hut/ups_status", 2)
    with closing(Browser()) as page:
        page.driver.get(daemon.url)
        page.wait_for_text("OB <b>", ".number")
        assert "0" in page.texts(".number")
        page.click("a.row[title='t/hut/ups_status']")
        page.wait_for_text("OB <b>", ".facts strong")
        page.driver.get(f"{daemon.url}/#/channel/t%2Fvor2%2Fpower")
        page.wait_for_text("2 earlier lives in its fleet", ".key")
        assert page.complaints() == []
