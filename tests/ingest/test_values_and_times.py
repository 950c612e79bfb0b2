from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from streamd.config.settings import Settings
from streamd.engine.engine import Engine
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.times import TimeReader
from streamd.ingest.intake import Intake
from tests.ingest.reading import NOW, T, encoded, from_file, from_messages

CLOCKS_GO_BACK = 1_792_890_000  # in Berlin, from 03:00 to 02:00


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("13.5 V", 13.5, "V"),
        ("50%", 50, "%"),
        ("-76dBm", -76, "dBm"),
        ("21,5 °C", 21.5, "°C"),
        ("1e3 Hz", 1000, "Hz"),
        ("3 m/s", 3, "m/s"),
        ("0x1F", 31, ""),
        ("(12.5)", -12.5, ""),
        ("12.5-", -12.5, ""),
    ],
)
def test_a_written_value(text, value, unit):
    found = from_messages([text, {"a": text}])
    assert (found, found.units) == ({"t": [value], "t/a": [value]}, {"t": unit, "t/a": unit})


@pytest.mark.parametrize("text", ["3rd", "12 Main St", "1.2.3 V", "2 of 3", "12:30", "1d 2h", "0x", "(-)", "4-5"])
def test_other_text_that_starts_with_a_digit_is_no_value(text):
    assert from_messages([text]) == {}


def test_a_unit_with_another_prefix_is_converted():
    assert from_messages(["950 mV", "1.2 V", "1300"]) == {"t": [950, 1200, 1300]}


GOOD = [True, "GOOD", "Good_LocalOverride", "ok", 192, "192", 216, "0xC0", "Communication OK", None, "manual"]
BAD = [False, "BAD", "Bad_NotConnected", "stale", "Uncertain", "comm fail", 0, 24, 68, 500, 0x80000000, -2147483136]


@pytest.mark.parametrize(
    "inputs", [[], [{"readings": {"value": "value", "quality": "quality"}}]], ids=["plain", "told"]
)
def test_a_reading_marked_bad_is_none_and_is_counted(inputs):
    found = from_messages(
        [{"value": mark in GOOD and mark is not False and mark != 0, "quality": mark} for mark in GOOD + BAD], *inputs
    )
    assert (found["t"], found.skipped["bad_quality"]) == ([1] * len(GOOD), len(BAD))


def test_a_quality_that_may_be_a_measurement_drops_nothing_unless_told():
    assert from_messages([{"value": 1, "quality": mark} for mark in (0, 87, 24)])["t"] == [1] * 3
    told = {"readings": {"value": "value", "quality": "quality", "good": [0, "fine"]}}
    assert from_messages([{"value": n, "quality": q} for n, q in enumerate((0, 192, "Fine", "GOOD"))], told)["t"] == [
        0,
        2,
    ]


def test_a_tagged_measurement_with_a_bad_quality_is_none():
    telegraf = {"name": "m", "fields": {"p": 0, "Quality": "No link. StatusBadNoCommunication (0x80310000)"}}
    assert from_messages([telegraf, 'm value=0,quality="Bad"', 'm value=1,quality="Good"']) == {"t/m": [1]}


def test_a_sparse_column_takes_the_pass_of_its_row(tmp_path):
    rows = ["01:30,1,1", "02:00,2,", "02:30,3,", "02:00,4,", "02:30,5,5"]
    (path := tmp_path / "a.csv").write_text("time,a,b\n" + "".join(f"2026-10-25 {row}\n" for row in rows))
    assert from_file(path, timezone="Europe/Berlin").times["b"][-1] == CLOCKS_GO_BACK + 1800


def test_influx_tags_with_one_value_and_other_keys_are_apart_and_the_first_keeps_its_name():
    found = from_messages(["m,tx=1 p=1", "m,rx=1 p=2", "m,tx=1 p=3", "m,rx=1 p=4"])
    assert found == {"t/m/1/p": [1, 3], "t/m/1/rx/p": [2, 4]}


@pytest.mark.parametrize(
    "text",
    [
        "14-3-2026 10:00:00 - 11:00:00",
        "3/14/2026 10:00:00 AM - 11:00:00 AM",
        "2026-03-14 10:00 – 2026-03-14 11:00",
        "2026-03-14T10:00:00Z/2026-03-14T11:00:00Z",
        "2026-03-14 11:00:00 CET",
        "2026-03-14 12:00:00 CEST",
        "2026-03-14 11:00 Europe/Berlin",
        "2026-03-14T11:00:00+01:00[Europe/Berlin]",
        "2026-03-13 23:00:00 -11:00",
        "2026-03-14 10:00:00 +0000 UTC",
        "/Date(1773482400000)/",
        "/Date(1773482400000+0100)/",
        "Sat Mar 14 10:00:00 2026",
        "Sat Mar 14 11:00:00 CET 2026",
        "Sat Mar 14 10:00:00 UTC 2026",
        "Sat Mar 14 2026 11:00:00 GMT+0100 (Central European Standard Time)",
        "14/Mar/2026:10:00:00 +0000",
        {"seconds": T - 1, "nanos": 999_999_999},
    ],
    ids=str,
)
def test_a_spelling_of_the_time(text):
    assert TimeReader().read(text) == pytest.approx(T, abs=1e-6)


def test_a_zone_name_with_two_meanings_needs_the_timezone():
    with pytest.raises(Unreadable, match="timezone"):
        TimeReader().read("2026-03-14 18:00:00 CST")
    assert TimeReader("Asia/Shanghai").read("2026-03-14 18:00:00 CST") == T


@pytest.mark.parametrize("inner", ["", None, "never", 0, "11:00"])
def test_an_unusable_inner_time_gives_way_to_that_of_the_message(inner):
    assert from_messages([{"ts": T, "rx": [{"time": inner, "rssi": 1}]}]).times == {"t/rx/rssi": [T]}


def test_a_time_of_day_beside_an_epoch_is_not_the_time():
    assert from_messages([{"time": "11:00", "unixtime": T, "a": 1}]).times == {"t/a": [T]}


def test_nanoseconds_in_a_field_of_their_own(tmp_path):
    (path := tmp_path / "a.csv").write_text(f"clock,ns,a\n{T},250000000,1\n{T},750000000,2\n")
    told = {"readings": {"time": "clock", "nanoseconds": "ns"}}
    assert from_file(path).times == {"a": [T + 0.25, T + 0.75]}
    assert from_messages([{"clock": T, "ns": 250_000_000, "a": 1}], told).times == {"t/a": [T + 0.25]}


def local(time):
    return datetime.fromtimestamp(time, ZoneInfo("Europe/Berlin")).strftime("%Y-%m-%d %H:%M:%S")


@pytest.mark.parametrize("step", [60, 1800, 3600])
@pytest.mark.parametrize("order", ["by time", "newest first", "by channel", "by channel, newest first"])
def test_the_repeated_hour_in_a_file(tmp_path, monkeypatch, order, step):
    monkeypatch.setattr("streamd.ingest.files.text._BLOCK", 3000)
    times = list(range(CLOCKS_GO_BACK - 4 * 3600, CLOCKS_GO_BACK + 4 * 3600, step))
    rows = sorted(
        ((time, name) for time in times for name in "ab"), key=lambda row: row[:: -1 if "channel" in order else 1]
    )
    lines = [f"{local(time)},{name},{time}" for time, name in rows[:: -1 if "newest" in order else 1]]
    (path := tmp_path / "a.csv").write_text("\n".join(["time,channel,value", *lines]))
    found = from_file(path, timezone="Europe/Berlin")
    assert found == found.times == {"a": times, "b": times}


@pytest.mark.parametrize("arrival", [lambda time: time + 1, lambda _: NOW], ids=["live", "on another clock"])
def test_the_repeated_hour_live_with_a_device_that_is_late(arrival):
    engine = Engine(live=True)
    intake = Intake(engine, Settings.model_validate({"inputs": {"timezone": "Europe/Berlin"}}))
    for time in range(CLOCKS_GO_BACK - 5400, CLOCKS_GO_BACK + 5400, 300):
        stamps = [("a", time), ("b", time - 600), *[("a", time - 900)] * (time == CLOCKS_GO_BACK - 1200)]
        for topic, payload in encoded((name, {"time": local(stamp), "value": stamp}) for name, stamp in stamps):
            intake.receive(topic, payload, arrival(time))
        batch = intake.take()
        assert batch.times.tolist() == batch.values.tolist()
        engine.process(batch, arrival(time))


def test_senml_units_and_sums_are_channels_of_their_own():
    pack = [
        {"bn": "dev", "bt": T, "bu": "%RH", "v": 20},
        {"u": "lon", "v": 24.3},
        {"u": "lat", "v": 60.1},
        {"t": 60, "v": 21},
    ]
    later = [[{"n": "dev", "u": "lat", "v": 60.2}], [{"n": "e", "v": 5, "s": 900}], [{"n": "e", "s": 905}]]
    assert from_messages([pack, *later]) == {
        "t/dev": [20, 21], "t/dev/lon": [24.3], "t/dev/lat": [60.1, 60.2], "t/e": [5], "t/e/sum": [900, 905],
    }  # fmt: skip


def test_a_senml_pack_may_be_in_any_order_and_need_not_repeat_its_unit():
    assert from_messages([[{"n": "a", "t": T + t, "v": t} | {"u": "W"} for t in (5, 1, 3)], [{"n": "a", "v": 7}]]) == {
        "t/a": [1, 3, 5, 7]
    }


def test_a_retained_relative_time_is_not_taken():
    found = from_messages([[{"n": "a", "t": -5, "v": 1}, {"n": "b", "t": T, "v": 2}]], retained=True)
    assert (found, found.skipped) == ({"t/b": [2]}, {"retained": 1})
