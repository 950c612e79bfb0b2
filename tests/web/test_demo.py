"""The page and the dashboards against one running demo, once it has caught its four faults."""

import json
import re
from contextlib import closing
from urllib.parse import quote

import pytest

from tests.browser import Browser
from tests.series import ROOT
from tests.services import Client, Demo, Prometheus, wait_for

pytestmark = pytest.mark.xdist_group("demo")
DRIFTING = "telemetry/north/dme1/reply_delay"
HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>"


@pytest.fixture(scope="module")
def demo():
    with closing(Demo()) as demo:
        demo.wait_for_log("maintenance_due", 120)
        yield demo


@pytest.fixture
def page(demo):
    with closing(Browser()) as browser:
        browser.driver.get(f"{demo.url}/#token={demo.token}")
        browser.wait_for_text("north / dme1")
        yield browser
        assert browser.complaints() == []
        assert {url.split("/")[2] for url in browser.requests()} == {demo.url.split("/")[2]}


def test_the_demo_catches_its_four_faults_and_nothing_else(demo):
    assert re.findall(r"(firing|resolved) +(\w+) +telemetry/north/(\S+)", demo.log)[:5] == [
        ("firing", "shift", "vor1/forward_power"),
        ("firing", "shift", "dme1/reply_delay"),
        ("firing", "variance", "ssr1/vswr"),
        ("firing", "stale", "ssr1/cabinet_temperature"),
        ("firing", "maintenance_due", "dme1/reply_delay"),
    ]
    assert sum(channel["state"] == "ok" for channel in demo.channels().values()) >= 8


def test_every_dashboard_query_and_rule_finds_its_series(demo, running, tmp_path):
    prometheus = running(Prometheus(tmp_path / "prometheus", demo.url.removeprefix("http://")))
    dashboards = [json.loads(path.read_text()) for path in (ROOT / "deploy/grafana/dashboards").glob("*.json")]
    queries = [target["expr"] for each in dashboards for panel in each["panels"] for target in panel["targets"]]
    variables = [variable["query"] for each in dashboards for variable in each["templating"]["list"][1:]]
    queries += [re.sub(r"label_values\((\w+), (\w+)\)", r'\1{\2!=""}', query) for query in variables]
    queries += re.findall(r"streamd_\w+", (ROOT / "deploy/prometheus/rules.yml").read_text())
    assert len(dashboards) == 2 and len(queries) > 30
    for query in queries:
        filled = query.replace("$channel", DRIFTING).replace("$site", "north").replace("$__rate_interval", "1m")
        wait_for(lambda filled=filled: prometheus.query(filled), what=lambda filled=filled: filled)


def test_the_overview_is_worst_first_and_can_be_searched(page):
    assert page.texts("h2")[0] == "north / dme1"
    assert re.search(r"reply_delay\s+▲.Maintenance due.*limit in [\d.]+ h", page.texts(".row")[0], re.DOTALL)
    assert "token" not in page.driver.current_url
    page.type("input[type=search]", "VOR1 modul")
    wait_for(lambda: page.texts(".name") == ["modulation_30hz", "modulation_9960hz"])


@pytest.mark.parametrize("width", [1200, 360])
def test_a_channel_shows_its_charts_on_any_screen(page, width):
    page.resize(width, 800)
    assert not page.overflows()
    page.click(f"a[title='{DRIFTING}']")
    page.wait_for_text("forecast, 90%")
    page.wait_for_text("will reach its high limit of 51 µs")
    assert (len(page.texts("canvas")), page.overflows()) == (3, False)
    page.click("button[name=close]")
    wait_for(lambda: "forecast" not in page.texts(".key")[0])


def test_shelving_confirming_and_accepting(page, demo):
    page.click("a[title$=vswr]")
    page.click("button[name=shelve]")
    page.type("input[name=reason]", "<b>crew</b> on site\n")
    page.wait_for_text("<b>crew</b> on site", "p.card")
    assert demo.channels()["telemetry/north/ssr1/vswr"]["state"] == "shelved"

    page.driver.get(f"{demo.url}/#/channel/{quote('telemetry/north/vor1/forward_power', safe='')}")
    page.wait_for_text("1 in ", ".facts strong")
    page.wait_for_text("Smallest sudden change")
    page.click("button[name=confirm]")
    page.click("dialog button[type=submit]")
    page.wait_for_text("0 in ", ".facts strong")
    page.click("button[name=accept]")
    page.click("dialog button[type=submit]")
    page.wait_for_text("an operator accepted")
    accepted = demo.channels()["telemetry/north/vor1/forward_power"]
    assert (accepted["state"], accepted["baseline"]) == ("ok", pytest.approx(96.5, abs=0.3))


def test_a_hostile_name_stays_text(page, demo):
    port = int(demo.get("/api/v1/overview")["broker"]["address"].split(":")[1])
    with closing(Client(port)) as client:
        client.publish([("telemetry/<b>x/<i>y", {HOSTILE: 1})])
    page.wait_for_text(HOSTILE, ".name")
    page.click("a[title*=script]")
    page.wait_for_text(HOSTILE, "h1")
    page.click("button[name=forget]")
    page.wait_for_text(HOSTILE, "dialog h2")
    assert page.texts("body script, img, i") == []
    page.click("dialog button[type=submit]")
    page.wait_for_text("north / dme1")


def test_signs_of_mixing_are_on_the_page_as_text(page, demo):
    port = int(demo.get("/api/v1/overview")["broker"]["address"].split(":")[1])
    with closing(Client(port)) as client:
        client.publish([("telemetry/hut/radio", {"id": name, "temp": 1}) for name in [HOSTILE, "b"] * 2])
    page.wait_for_text("telemetry/hut/radio/temp seems to mix several sources", ".notices li")
    assert page.texts("body script, img") == []
