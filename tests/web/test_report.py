import json
import re

from streamd.config.moments import moment
from tests.browser import Browser
from tests.series import START, noise

HOSTILE = "</script><script>alert(1)</script>"


def test_the_report_is_one_file_that_draws_the_whole_recording(replay, running, tmp_path):
    values = noise(50_000)
    values[20_000:20_500] += 6
    values[777] = 500
    lines = [f"time,{HOSTILE},quiet", *(f"{START + 60 * n},{value:.3f},1" for n, value in enumerate(values))]
    (recording := tmp_path / "month.csv").write_text("\n".join(lines))
    records = replay(recording, "--report", report := tmp_path / "report.html")
    assert records and records == replay(recording)

    data = json.loads(re.search(r'type="application/json">(.*?)</script>', report.read_text("utf-8"))[1])
    points, (detail, *_) = data["channels"][0]["chart"]["points"], data["channels"][0]["details"]
    assert (max(points["high"]), min(points["low"]), sum(points["count"])) == (500, values.min().round(3), 50_000)
    assert max(points["held_high"]) < 110 and max(filter(None, points["evidence"])) == 1
    assert len(points["time"]) <= 801 and set(points["median"]) <= {float(f"{value:.3f}") for value in values}
    near = [round((time - START) / 60) for time in detail["points"]["time"]]
    assert 20_000 in near and detail["points"]["median"] == [float(f"{values[n]:.3f}") for n in near]

    browser = running(Browser())
    browser.driver.get(report.as_uri())
    browser.wait_for_text(records[0]["summary"])
    assert browser.texts("h1") == [HOSTILE, "quiet"]
    assert "Any" in browser.texts(".facts strong") and "Smallest slow change" in browser.texts(".facts small")
    assert len(browser.texts("canvas")) >= 5
    browser.click("a.record")
    browser.wait_for_text(f"{moment(detail['from']):%Y-%m-%d %H:%M}", ".period")
    assert (browser.complaints(), browser.requests()) == ([], {report.as_uri()})


def test_a_report_that_cannot_be_written_is_refused_at_once(cli, tmp_path):
    result = cli("replay", tmp_path / "none.csv", "--report", tmp_path / "missing" / "report.html")
    assert (result.status, "cannot write" in result.err) == (2, True)
