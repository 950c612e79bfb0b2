"""Statuses in words: which fields are channels, and which words alert."""

import json

import numpy as np
import pytest

from streamd.config.settings import Settings
from streamd.engine.changing import actions
from streamd.engine.channels.known_words import known_words
from streamd.engine.engine import Engine
from streamd.engine.showing.views import snapshot
from streamd.ingest.intake import Intake
from tests.ingest.reading import T, as_suggested, from_file, from_messages
from tests.series import episode, story

DAY = 86400


class Site:
    def __init__(self, *rules, **options):
        settings = Settings.model_validate({"channels": rules, "inputs": [options]})
        self.engine, self.now = Engine(settings.channels), T
        self.intake = Intake(self.engine, settings, logged=False)

    def send(self, *values, field="ups_status", every=60, **beside):
        for value in values:
            self.now += every
            self.intake.receive("t", json.dumps({field: value, **beside}).encode(), self.now)
        return self.engine.process(self.intake.take(), self.now)

    def wait(self, seconds):
        self.now += seconds
        return self.engine.tick(self.now)

    def described(self):
        return snapshot(self.engine).describe(0)


@pytest.mark.parametrize(("good", "bad"), [("NORMAL", "ALARM"), ("Online", "Offline"), ("OL", "OB LB"), ("OK", "Xyz")])
def test_a_change_from_all_is_well_alerts_in_words_even_at_once(good, bad):
    site = Site()
    start, end = alerts = site.send(good, good, bad, bad, good)
    assert story(alerts) == episode("shift") and start.summary.startswith(f"ups_status went from {good} to {bad} at ")
    assert (start.details["before_word"], start.details["after_word"], start.details["after"]) == (good, bad, None)
    assert end.summary.startswith(f"ups_status is back at {good}")
    assert (site.described()["last_word"], site.described()["last_value"]) == (good, None)


@pytest.mark.parametrize("word", ["FAULT", "offline", "Not OK", "Comm Failure", "Авария"])
def test_trouble_alerts_as_the_first_word_each_time_and_is_never_adopted(word):
    site = Site()
    (alert,) = site.send(word, field="state")
    assert alert.summary.startswith(f"t/state is {word} at ") and site.wait(30 * DAY) == []
    assert story(site.send("ok", word, field="state", every=DAY)) == episode("shift")[::-1]


def test_words_of_the_warm_up_are_its_ways_and_a_later_one_alerts_once():
    site = Site()
    assert site.send(*["Run", "Run", "Purge", "Idle"] * 150) == [] and site.described()["state"] == "ok"
    start, end = site.send("Defrost", "Run", *["Run"] * 500, "Defrost", "Run")
    assert "that is new for it" in start.summary and "unless you confirm it" in end.summary
    actions.confirm(site.engine, site.engine.table[0])
    assert story(site.send("Defrost")) == [("shift", "firing")]
    assert story(actions.accept(site.engine, site.engine.table[0])) == [("shift", "resolved")]
    assert site.send("Defrost", "Run", "Defrost") == []


def test_a_rule_lists_the_healthy_words():
    site = Site({"healthy_words": ["Run", "warning"]})
    assert site.send("RUN", "Warning") == []
    start, _, _ = site.send("Idle", "Run", "Idle")
    assert "not one of its healthy words" in start.summary


def test_two_faulty_words_that_take_turns_are_two_alerts():
    assert sum(alert.firing for alert in Site().send("OL", *["OB", "OB LB"] * 50)) == 2


def test_on_delay_hides_a_brief_word():
    site = Site({"on_delay": "5m"})
    assert site.send("OL", "OL", "OB", "OB", "OL", "OL") == []
    assert story(site.send(*["OB"] * 6)) == [("shift", "firing")]


def test_a_word_missing_from_words_is_a_sample_and_alerts_by_name():
    site = Site({"limits": {"high": 0.5}}, words={"OK": 0, "ALARM": 1})
    (alert,) = site.send(*["OK"] * 20, *["BLOCKED"] * 20) + site.wait(60)
    assert (alert.alert, site.described()["samples"]) == ("shift", 40) and "from OK to BLOCKED" in alert.summary


def test_text_in_place_of_a_measurement_is_still_skipped():
    found = from_messages([{"power": 98.5}, {"power": "ERR"}, {"power": 97.5}])
    assert (found, found.skipped) == ({"t/power": [98.5, 97.5]}, {"not_a_number": 1})


def test_the_words_of_a_channel_are_bounded_and_trouble_still_has_room():
    site = Site()
    alerts = site.send("OK", *(f"Step {chr(97 + n // 26)}{chr(97 + n % 26)}x" for n in range(300)), "ALARM")
    assert len(known_words(site.engine.table[0].traits)) == 33 and sum(alert.firing for alert in alerts) <= 5
    assert "from another word to ALARM" in alerts[-1].summary


@pytest.mark.parametrize("values", [(False, True), ("closed", "open"), (0, 1)])
@pytest.mark.parametrize("rule", [{}, {"stale_after": "never"}])
def test_the_time_that_a_contact_stands_is_its_warm_up(values, rule):
    site = Site(rule)
    assert site.send(values[0], field="door") + site.wait(2 * DAY) == []
    assert story(site.send(values[1], field="door") + site.wait(60)) == [("shift", "firing")]
    assert story(site.send(values[0], field="door") + site.wait(100 * DAY)) == [("shift", "resolved")]
    assert site.described()["state"] == "ok" and site.engine.expired(site.now) == []


def test_a_contact_that_is_named_as_an_alarm_needs_no_warm_up():
    (alert,) = Site().send(False, True, field="smoke_alarm")
    assert alert.summary.startswith("smoke_alarm went from false to true")


def test_a_status_that_reports_on_change_is_not_stale_and_a_regular_one_is():
    on_change, regular = Site(), Site()
    for number, seconds in enumerate([60, 900, 30, 400, 50, 2000, 70, 100]):
        on_change.send(["Run", "Idle"][number % 2], every=seconds)
    regular.send(*["Run"] * 8)
    assert (on_change.wait(20 * DAY), story(regular.wait(600))) == ([], [("stale", "firing")])


@pytest.mark.parametrize(("options", "word"), [({}, "Main"), ({"words": {"MAIN": 7, "Standby": 8}}, "main")])
def test_a_mode_may_be_a_word(options, word):
    site = Site({"match": "t/power", "mode_from": "./tx", "in_mode": word, "limits": {"low": 80}}, **options)
    assert site.send(*[0] * 9, field="power", tx="Standby") == []
    assert story(site.send(*[0] * 9, field="power", tx="MAIN")) == [("out_of_tolerance", "firing")]


def test_no_unforeseen_word_of_a_maintenance_flag_blinds_a_channel():
    site = Site({"match": "t/power", "maintenance_from": "./work", "limits": {"low": 80}})
    assert site.send(*[0] * 9, field="power", work="Maintenance") == []
    assert story(site.send(*[0] * 9, field="power", work="Finished")) == [("out_of_tolerance", "firing")]


def record(number):
    return {
        "time": T + 60 * number,
        "power": 98.5 + number % 7,
        "status": "OL CHRG" if number % 9 == 0 else "OL",
        "compressor": ["Loaded", "Unloaded"][number // 5 % 2],
        "device_id": "north",
        "unit_tag": "rack7",
        "firmware": "v2.4.1",
        "session": "c41f09a7e3",
        "message": ["all quiet", "door was opened by the night guard"][number % 23 == 0],
        "remark": "none",
        "booted": "Sun 10:00",
        "who": f"Name {chr(65 + number % 26)}{chr(97 + number // 26 % 26)}",
    }


def test_ids_versions_times_and_free_text_make_no_channels(tmp_path):
    records = [record(number) for number in range(100)]
    (table := tmp_path / "a.csv").write_text(
        "\n".join(",".join(map(str, row)) for row in [records[0], *(r.values() for r in records)])
    )
    (lines := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    for found in (from_messages(records), as_suggested(records, tmp_path), from_file(table), from_file(lines)):
        counts = {name.rpartition("/")[2]: len(values) for name, values in found.items()}
        assert counts == {"power": 100, "status": 100, "compressor": pytest.approx(100, abs=2)}


def test_replay_and_inspect_read_words_in_wide_and_long_tables(replay, cli, tmp_path):
    words = np.where(np.arange(50) < 40, "NORMAL", "ALARM")
    (wide := tmp_path / "wide.csv").write_text(
        "time,monitor\n" + "".join(f"{T + 60 * n},{w}\n" for n, w in enumerate(words))
    )
    rows = (f"{T + 60 * n},monitor,{word}\n{T + 60 * n},power,{n % 3}\n" for n, word in enumerate(words))
    (long := tmp_path / "long.csv").write_text("time,name,value\n" + "".join(rows))
    for path in (wide, long):
        (alert,) = replay(path, "--report", tmp_path / "report.html")
        assert alert["summary"].startswith("monitor went from NORMAL to ALARM")
        monitor = json.loads(cli("inspect", path, "--output", "json").out)["channels"][0]
        assert (monitor["samples"], monitor["last_value"], monitor["last_word"]) == (50, None, "ALARM")
        assert cli("inspect", path, "--output", "yaml").status == 0


@pytest.mark.parametrize(
    "text", ["FAULT_NO_OUTPUT", "ALARM RF OFF", "ALARM: VSWR", "FAULT 1042", "OL BYPASS", "OL OVER"]
)
def test_no_part_of_a_text_and_no_earlier_text_excuses_a_fault(text):
    site = Site()
    site.send(*["OL"] * 300, "Booting...", *["OL"] * 500)
    (alert,) = site.send(text, text)
    assert f"from OL to {text} at" in alert.summary


@pytest.mark.parametrize(
    "fields",
    [
        {"log_level": "warning", "moving": "DOWN", "trend": "down", "operstate": "down"},
        {"callsign": "OB", "weight_unit": "lb", "last_error": "timeout", "notify_on_alarm": True},
    ],
)
def test_words_that_mean_trouble_only_elsewhere_raise_nothing(fields):
    assert Site().send(*[1.5] * 20, field="power", **fields) == []


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("connected", [True, False]),
        ("link", ["up", "down"]),
        ("gateway", ["online", "offline"]),
        ("alarm", ["", "VSWR high"]),
        ("fire_alarm", [False] * 600 + [True]),
    ],
)
def test_a_name_or_a_pair_of_words_says_which_is_the_fault(field, values):
    assert story(Site().send(*values, field=field)) == [("shift", "firing")]


def test_a_contact_that_was_tested_on_its_first_day_still_alerts_later():
    site = Site()
    assert site.send(False, True, False, field="k7") + site.wait(20 * DAY) == []
    assert story(site.send(True, field="k7")) == [("shift", "firing")]


def test_an_alarm_that_stands_is_reported_again_after_relearn():
    site = Site()
    site.send("OK", "ALARM")
    assert (
        story(actions.learn_again(site.engine, site.engine.table[0]) + site.wait(1) + site.wait(1))
        == episode("shift")[::-1]
    )
