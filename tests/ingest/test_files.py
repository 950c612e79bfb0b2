import csv
import gzip
import json
import os
import pty
import subprocess
import sys
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.series import START, noise, shared, stepped

SETTINGS = {"channels": [{"warmup": 200}]}


def spelt(pattern, zone=UTC):
    return lambda time: datetime.fromtimestamp(float(time), zone).strftime(pattern)


def table(header, rows, time=str, time_header="time", mark=",", decimal=".", end="\n", above=""):
    lines = [mark.join([time_header, *header])]
    lines += [mark.join([time(row[0]), *(cell.replace(".", decimal) for cell in row[1:])]) for row in rows]
    return above + end.join(lines) + end


def long_rows(header, rows):
    return [(row[0], name, cell) for row in rows for name, cell in zip(header, row[1:], strict=True) if cell]


def long_table(header, rows, first, line):
    return "\n".join([first, *(line.format(time=int(t), name=n, value=v) for t, n, v in long_rows(header, rows))])


def json_lines(header, rows):
    records = (
        {"ts": int(row[0])} | {n: float(c) if c else None for n, c in zip(header, row[1:], strict=True)} for row in rows
    )
    return "\n".join(map(json.dumps, records))


ISO = spelt("%Y-%m-%dT%H:%M:%SZ")
FORMS = {
    "RFC 3339": lambda *t: table(*t, ISO),
    "with an offset": lambda *t: table(*t, spelt("%Y-%m-%d %H:%M:%S%z", ZoneInfo("Europe/Kyiv"))),
    "milliseconds": lambda *t: table(*t, lambda time: f"{time}000", "Timestamp"),
    "nanoseconds": lambda *t: table(*t, lambda time: f"{time}000000000", "TIME"),
    "day first": lambda *t: table(*t, spelt("%d/%m/%Y %H:%M:%S")),
    "month first, 12 hours": lambda *t: table(*t, spelt("%m/%d/%Y %I:%M:%S %p")),
    "month by name": lambda *t: table(*t, spelt("%d-%b-%Y %H:%M:%S")),
    "date and time apart": lambda *t: table(*t, spelt("%d.%m.%Y;%H:%M:%S"), "Date;Time", ";"),
    "tabs": lambda *t: table(*t, mark="\t"),
    "semicolons and decimal commas": lambda *t: table(*t, ISO, mark=";", decimal=",", end="\r\n"),
    "titles and empty rows": lambda *t: table(*t, ISO, end="\n,,\n\n", above="Link report\nExported by,operations\n\n"),
    "byte-order mark": lambda *t: table(*t).encode("utf-8-sig"),
    "UTF-16": lambda *t: table(*t, ISO, mark="\t", end="\r\n").encode("utf-16"),
    "Windows-1251": lambda *t: table(*t, ISO, "Время", ";", ",", above="Журнал измерений\n").encode("cp1251"),
    "Windows-1252": lambda *t: table(*t, ISO, "Zeit", ";", ",", above="Prüfgerät Süd\n").encode("cp1252"),
    "gzip": lambda *t: gzip.compress(table(*t).encode(), 1),
    "newest first": lambda header, rows: table(header, rows[::-1]),
    "long": lambda *t: long_table(*t, "time,channel,value", "{time},{name},{value}"),
    "Grafana, long": lambda *t: long_table(*t, "sep=;\nSeries;Time;Value", '"{name}";{time}000;{value}'),
    "Grafana, wide": lambda header, rows: table(
        [f'"{name}"' for name in header], rows, spelt("%Y-%m-%d %H:%M:%S"), '"Time"'
    ),
    "JSON Lines": json_lines,
    "JSON Lines, long": lambda *t: long_table(*t, "", '{{"time": {time}, "channel": "{name}", "value": {value}}}'),
}


def made_up():
    times = (START + 3600 * np.arange(600)).astype(int)
    rows = [list(map(str, row)) for row in zip(times, stepped(), noise(600, 1, -45).round(2), strict=True)]
    rows[250][1] = rows[251][2] = ""
    return ["power", "level"], rows


def microwave_link():
    with shared("data/microwave_link.csv").open() as file:
        header, *rows = csv.reader(file)
    return header[1:], rows


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize("source", [made_up, microwave_link])
def test_every_form_gives_the_alerts_of_the_clean_file(source, replay, save):
    header, rows = source()
    clean = replay(save(table(header, rows)), **SETTINGS)
    summary = replay.last.err.splitlines()[0]
    assert clean
    for name, form in FORMS.items():
        assert replay(save(form(header, rows)), **SETTINGS) == clean, name
        assert replay.last.err.split(" from ")[0] == summary.split(" from ")[0], name
    later, earlier = save(table(header, rows[350:]), "a.csv"), save(json_lines(header, rows[:350]), "b.jsonl")
    assert replay(later, earlier, **SETTINGS) == clean


def test_the_quick_reading_of_later_blocks_agrees_with_the_careful_one(replay, save, monkeypatch):
    header, rows = made_up()
    for row, cell in zip(range(350, 600, 40), ["nan", "-99.9", "1e99", "7,7", "oops", " 100 "], strict=False):
        rows[row][1] = cell
    path, settings = save(table(header, rows, ISO)), SETTINGS | {"inputs": [{"no_reading": -99.9}]}
    careful = replay(path, **settings), sorted(replay.last.err.splitlines())
    monkeypatch.setattr("streamd.ingest.files.text._BLOCK", 500)
    assert (replay(path, **settings), sorted(replay.last.err.splitlines())) == careful


def test_standard_input_and_the_progress_bar(replay, save):
    path, (screen, terminal) = save(table(*made_up())), pty.openpty()
    clean = replay(path, **SETTINGS)
    command = [
        sys.executable,
        "-m",
        "streamd",
        "replay",
        "-",
        "--config",
        path.with_name("replay.yaml"),
        "--output",
        "jsonl",
    ]
    piped = subprocess.run(
        command,
        input=gzip.compress(path.read_bytes()),
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert [json.loads(line) for line in piped.stdout.splitlines()] == clean
    assert b"Replaying" in shown


def test_the_default_output_is_a_table_and_says_what_was_read(cli, save):
    out = cli("replay", save(table(*made_up()))).out
    assert "power rose from" in out
    assert "Read 1,198 samples of 2 channels from 600 rows, 2026-01-01 00:00 to 2026-01-25 23:00 UTC" in out


@pytest.mark.parametrize(
    ("content", "flags", "read"),
    [
        ("time,a\n03/04/2026 10:00,1\n03/04/2026 11:00,2\n", "--date-order dmy", "2026-04-03 10:00"),
        ('time,a\n2026-01-01,"1,234"\n2026-01-02,"1,235"\n', "--decimal comma", "2 samples"),
        ("time,a\n46023.5,1\n46023.75,2\n", "--time-unit excel", "2026-01-01 12:00"),
        ("when,a\n10,1\n20,2\n", "--time-column when", "2 samples"),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(cli, save, content, flags, read):
    refused = cli("replay", save(content))
    assert (refused.status, flags.split()[0] in refused.err, "data.csv" in refused.err) == (2, True, True)
    assert read in cli("replay", save(content), *flags.split()).out


def test_the_hour_that_repeats_in_autumn_is_read_in_order(cli, save):
    local = spelt("%Y-%m-%d %H:%M", ZoneInfo("Europe/Berlin"))
    path = save(table(["a"], [(1792879200 + 600 * n, str(n)) for n in range(30)], local))
    result = cli("replay", path, "--timezone", "Europe/Berlin")
    assert "Read 30 samples" in result.out and "2026-10-24 22:00 to 2026-10-25 02:50" in result.out


def test_skipped_rows_are_counted_and_shown_with_their_lines(cli, save):
    rows = [
        "time,a",
        "2026-01-01,1",
        "someday,2",
        "2026-01-03,oops\x1b",
        "2026-01-04,4,5",
        "2026-01-05,5",
        "2026-01-06,6",
    ]
    result = cli("replay", save("\n".join(rows)))
    assert "Read 3 samples" in result.out
    for place in ("data.csv:3: 'someday'", "data.csv:4 a: 'oops\\x1b'", "data.csv:5: 3 cells"):
        assert place in result.err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"time,a\n", "no samples"),
        (b"PK\x03\x04" + bytes(50), "save the sheet as CSV"),
        (gzip.compress(b"time,a\n" * 999, mtime=0)[:30], "cut-off gzip"),
        (b"time,a,a\n1767225600,1,2\n", "two columns called 'a'"),
        (bytes(range(256)) * 9 + bytes(500), "not a text file"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(cli, save, content, cause):
    result = cli("replay", save(content))
    assert (result.status, cause in result.err) == (2, True), result.err


def test_memory_is_flat_on_a_file_ten_times_as_long(tmp_path):
    def peak(rows):
        values = np.column_stack([START + 60 * np.arange(rows), noise(rows), noise(rows, 1)])
        np.savetxt(path := tmp_path / "long.csv", values, "%.3f", ",", header="time,a,b", comments="")
        program = f"from streamd.cli.main import execute; execute(['replay', {str(path)!r}]); "
        program += "print(open('/proc/self/status').read())"
        out = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
        assert f"{2 * rows:,} samples" in out
        return int(out.split("VmHWM:")[1].split()[0])

    assert peak(1_000_000) < 1.05 * peak(100_000)
