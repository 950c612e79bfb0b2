"""What loggers write around their table: zones, preambles, aligned columns, odd clocks, and rows in any order."""

import json
import random
import re
import sys
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest

from streamd.config.errors import UserError
from streamd.engine.records import Batch
from streamd.ingest.files import ordering
from tests.ingest.reading import T, from_file

POWER, TEMP, TIMES = [98.5, 97.5, 99.5, 96.5], [21.0, 22.5, 21.5, 23.0], [T + 900 * n for n in range(4)]
BOTH = {"power": POWER, "temp": TEMP}


def rows(pattern="%Y-%m-%d %H:%M:%S,{p},{t}"):
    lines = (datetime.fromtimestamp(time, UTC).strftime(pattern) for time in TIMES)
    return "".join(line.format(p=POWER[n], t=TEMP[n], n=n + 1) + "\n" for n, line in enumerate(lines))


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "data.txt").write_text(text, "utf-8")
        return path

    return save


@pytest.mark.parametrize(
    ("head", "hours_ahead"),
    [
        ('"Date Time, GMT-07:00"', -7),
        ("Time (UTC+5:30)", 5.5),
        ("Time (CET)", 1),
        ("Time [Europe/Kyiv]", 2),
        ("Timestamp (EST/EDT)", -4),
        ("time_utc", 0),
        ("Logger,7\nTime zone,UTC+02:00\n\ntime", 2),
        ("# timezone: Asia/Tokyo\ntime", 9),
        ("UTC Offset (min),-300\n\nTime", -5),
        ("Time zone: (UTC+01:00) Amsterdam, Berlin, Bern\n\nTime", 1),
        ("lat,utc_offset_seconds,timezone\n52.5,3600,Europe/Berlin\n\ntime", 1),
        ("(PDH-CSV 4.0) (China Standard Time)(-480)", 8),
        ("Site time zone: Europe/Kyiv\nAll times are UTC\ntime", 0),
        ("Time zone,UTC,Low alarm,-10\ntime", 0),
        ("Time in range (+2 to +8 °C),100 %\nTimes are 5 s apart\nTZ-100, range -10 to +50\nTime - 1 min mean", 0),
    ],
)
def test_the_zone_that_a_file_states_is_used_unless_the_flag_gives_another(saved, head, hours_ahead):
    path = saved(f"{head},power,temp\n{rows()}")
    assert from_file(path).times["power"][0] == T - 3600 * hours_ahead
    assert from_file(path, timezone="Europe/Berlin").times["power"][0] == T - 3600


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ("Time (UTC+2)", "UTC+02:00"),
        ("Time (CST)", "--timezone"),
        ("Time (Eastern)", "--timezone"),
        ("Start: 2026-03-14 10:00 GMT+02:00\ntime", "--timezone"),
        ("Time zone: W. Europe Standard Time\ntime", "--timezone"),
    ],
)
def test_a_stated_zone_is_never_passed_in_silence(saved, cli, header, said):
    shown = cli("inspect", saved(f"{header},power,temp\n{rows()}"))
    assert header.splitlines()[0] in shown.err and said in shown.err


def test_a_column_may_give_each_row_its_zone(saved):
    found = from_file(saved("datetime,tz_cd,power\n2026-03-08 01:00,EST,1.5\n2026-03-08 03:00,EDT,2.5\n"))
    assert found == {"power": [1.5, 2.5]} and np.diff(found.times["power"]) == 3600


@pytest.mark.parametrize(("pattern", "step"), [("%y/%m/%d %H:%M", 30_000), ("%d/%m/%y", 365 * 86400)])
def test_a_year_of_two_digits_is_first_only_where_days_would_be_years_apart(saved, pattern, step):
    times = [T - 36_000 + step * n for n in range(2 if step > 1e6 else 9)]
    text = "".join(f"{datetime.fromtimestamp(time, UTC):{pattern}},1.5\n" for time in times)
    assert from_file(saved("time,power\n" + text)).times["power"] == times


def test_aligned_cells_may_be_blank_or_hold_two_words(saved):
    lines = (f"{T + n}   {'20.5 W' * (n > 250):8} {('On air', 'Standby')[n // 9 % 2]}\n" for n in range(300))
    found = from_file(saved("Time         Power    State\n" + "".join(lines)))
    assert (found["Power"], set(found["State"]), found.units["Power"]) == ([20.5] * 49, {"On air", "Standby"}, "W")


SETTINGS = "".join(f"Setting {n},{n / 2}\n" for n in range(2000))
LAYOUTS = {
    "settings as wide as the table": "Name,Value,Unit\nRate,1,Hz\nGain,2,dB\n" * 40 + "time,power,temp\n" + rows(),
    "two thousand settings": SETTINGS + "\ntime,power,temp\n" + rows(),
    "dates among the settings": "Start,2026-03-14 10:00\nStop,2026-03-14 11:00\nSerial,7\ntime,power,temp\n" + rows(),
    "another delimiter above": "gain = 1,5\nrate = 2,0\n" * 80 + "time;power;temp\n" + rows("%F %T;{p};{t}"),
    "aligned": "Date       Time      power   temp\n" + rows("%F %T {p:6} {t:6}"),
    "aligned under one name for the time": "Timestamp            power   temp\n" + rows("%F %T {p:6} {t:6}"),
    "single spaces": "# time power temp\n" + rows("%FT%TZ {p} {t}"),
    "padded with NUL": "time,power,temp" + "\0" * 300 + "\n" + rows() + "\0" * 5000,
    "dots in the clock": "time;power;temp\n" + rows("%d.%m.%Y %H.%M.%S;{p};{t}"),
    "dashes in the clock": "time,power,temp\n" + rows("%Y-%m-%d_%H-%M-%S,{p},{t}"),
    "hours with h": "time;power;temp\n" + rows("%d/%m/%Y %Hh%M;{p};{t}"),
    "milliseconds after a colon": "time,power,temp\n" + rows("%F %T:000,{p},{t}"),
    "digits alone": "date,time,power,temp\n" + rows("%Y%m%d,%H%M%S,{p},{t}"),
    "a column for each part": "#YY  MM DD hh mm power temp\n" + rows("%Y %m %d %H %M {p} {t}"),
    "an unpadded clock": "Date,Time,power,temp\n" + rows("%-d.%-m.%Y,%-H:%-M:%-S.000,{p},{t}"),
    "the clock before the date": "time,power,temp\n" + rows("%T %d/%m/%Y,{p},{t}"),
    "colons in the date": "time,power,temp\n" + rows("%Y:%m:%d %T,{p},{t}"),
    "a sign apart": "time,power,temp\n" + rows("%F %T,+ {p},+  {t}"),
    "a list of fields": "#Version: 1.0\n#Fields: date time power temp\n" + rows("%F %T {p} {t}"),
    "calibrations above": "Input,Done,Gain\n" + rows("CH{n},%F %T,1.0") + "\nTime,power,temp\n" + rows(),
    "no-break spaces": "time,\u00a0power,temp\u00a0\n" + rows("%F\u00a0%T,{p},\u00a0{t}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_by_its_timed_rows(saved, layout):
    found = from_file(saved(LAYOUTS[layout]))
    assert (found, found.times["temp"], found.skipped) == (BOTH, TIMES, {})


@pytest.mark.parametrize("pattern", ["{n},%F %T,{p},{t}", "%F %T,{n},{p},{t}"])
def test_a_row_number_is_no_channel_where_there_is_no_header(saved, pattern):
    assert list(from_file(saved(rows(pattern))).values()) == [POWER, TEMP]


def test_running_hours_are_no_row_numbers(saved):
    assert list(from_file(saved(rows("%F %T,{p},512{n}"))).values()) == [POWER, [5121, 5122, 5123, 5124]]


def test_the_flags_that_a_refusal_names_read_the_file(saved, cli):
    path = saved(SETTINGS + "n,power\n" + "".join(f"{n},{value}\n" for n, value in enumerate(POWER)))
    refusal = cli("inspect", path)
    assert refusal.status and "--time-column" in refusal.err and "--header-line" in refusal.err
    shown = cli("inspect", path, "--header-line", 2001, "--time-column", "n", "--output", "json")
    assert [(each["name"], each["samples"]) for each in json.loads(shown.out)["channels"]] == [("power", 4)]
    assert "has no line 9000" in cli("inspect", path, "--header-line", 9000).err


def test_the_header_line_serves_the_analyses_too(saved, cli):
    table = "hours,failed\n" + "".join(f"{637 * n % 1000},{n % 4 > 0:d}\n" for n in range(1, 12))
    plain = cli("reliability", "fit", saved(table), "--output", "json")
    shifted = cli("reliability", "fit", saved(SETTINGS + table), "--header-line", 2001, "--output", "json")
    assert plain.status == 0 and shifted.out == plain.out


ORDERS = {
    "shuffled": lambda minutes: random.Random(1).sample(minutes, len(minutes)),
    "by pages, the newest first": lambda minutes: [m for start in (200, 100, 0) for m in minutes[start : start + 100]],
    "by another column": lambda minutes: sorted(minutes, key=lambda minute: minute * 3 % 7),
    "one row late": lambda minutes: [*minutes[:50], *minutes[51:], minutes[50]],
    "newest first, with some astray": lambda minutes: [*minutes[:9:-1], *minutes[:10]],
}


@pytest.mark.parametrize("order", ORDERS)
def test_unsorted_rows_are_sorted(saved, order):
    text = "".join(f"{T + 60 * minute},{minute}.5\n" for minute in ORDERS[order](list(range(300))))
    assert from_file(saved("time,power\n" + text)) == {"power": [minute + 0.5 for minute in range(300)]}


def test_the_rows_of_a_clock_that_was_set_back_keep_their_order(saved):
    text = "".join(f"{T + 60 * minute - 3607 * (minute > 200)},{minute}.5\n" for minute in range(300))
    assert from_file(saved("time,power\n" + text)) == {"power": [minute + 0.5 for minute in range(300)]}


def test_sorting_holds_little_in_memory(monkeypatch):
    monkeypatch.setattr(ordering, "_SORTED_AT_ONCE", 1 << 15)
    monkeypatch.setattr(ordering, "_HANDED_ON", 1 << 13)
    count, step = 1_000_003, 618_033  # a prime, so that every time comes once
    places = (np.arange(start, min(start + 5000, count)) for start in range(0, count, 5000))
    batches = (Batch.of(0 * each, 1.0 * (each * step % count), 1.0 * each, each) for each in places)
    shelf, taken = ordering.Shelf(), 0
    tracemalloc.start()
    for batch in ordering.in_time_order(batches, shelf):
        assert (batch.times == np.arange(taken, taken := taken + len(batch))).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    shelf.close()
    assert taken == count and peak < 8 * count  # a quarter of what the samples take


COLUMNS = {
    "numbers": (lambda n: f"v{n}", lambda n, row: f"{(n + row * row) % 97}.5"),
    "flags": (lambda n: f"on{n}", lambda n, row: f"{(n + row // 2) % 2}"),
    "words": (lambda n: f"mode{n}", lambda n, row: ("ON", "AUTO")[(n + row // 2) % 2]),
    "qualities": (lambda n: "Quality" if n % 2 else f"v{n}", lambda n, row: "Good" if n % 2 else f"{row}.5"),
    "named qualities": (lambda n: f"v{n // 2}" + "_quality" * (n % 2), lambda n, row: "Good" if n % 2 else f"{row}.5"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_the_steps_taken_grow_no_faster_than_the_columns(saved, kind):
    def lines_run(width):
        name, cell = COLUMNS[kind]
        table = [["time", *map(name, range(width))]] + [
            [str(T + row), *(cell(n, row) for n in range(width))] for row in range(4)
        ]
        path, count = saved("".join(",".join(row) + "\n" for row in table)), 0

        def counting(*_):
            nonlocal count
            count += 1
            return counting

        sys.settrace(counting)
        try:
            assert len(from_file(path)) >= width / 2
        finally:
            sys.settrace(None)
        return count

    lines_run(10)  # for the imports
    assert lines_run(800) < 4.2 * lines_run(200)


def test_the_columns_have_a_limit(saved):
    with pytest.raises(UserError, match="more than 100,000 columns"):
        from_file(saved("time" + ",v" * 100_000 + f"\n{T}" + ",1" * 100_000))


def test_a_guessed_code_page_of_the_settings_is_noted(tmp_path, cli, caplog):
    text = "channels:\n  - {match: 'мощность передатчика', unit: Вт}\n"
    for encoding, is_noted in (("utf-8", False), ("cp1251", True)):
        (path := tmp_path / "streamd.yaml").write_text(text, encoding)
        checked = cli("check-config", path)
        assert (checked.status, "was read as cp1251" in caplog.text) == (0, is_noted)


@pytest.mark.parametrize("early", [5, 40, 400])
@pytest.mark.parametrize("first", [0, 999_000_000], ids=["a clock that was not set", "before September 2001"])
def test_rows_under_the_header_are_no_preamble_though_their_times_are_small(cli, tmp_path, first, early):
    times = [first + 60 * row for row in range(early)] + [1_000_000_000 + 60 * row for row in range(50)]
    (path := tmp_path / "log.csv").write_text("time,name,value\n" + "".join(f"{time},power,9.5\n" for time in times))
    assert re.search(rf"(?m)^power +{len(times)} ", cli("inspect", path).out)
