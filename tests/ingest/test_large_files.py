"""A large file is read by columns, and must give just what the careful reader gives."""

import gzip
import json
import os
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from streamd.config.errors import UserError
from streamd.config.settings import Settings
from streamd.engine.engine import Engine
from streamd.ingest.files.json_samples import JsonSamples
from streamd.ingest.files.recording import Recording
from streamd.ingest.files.table import FileOptions
from streamd.ingest.files.table_samples import TableSamples
from tests.series import START

ROWS = 6000
BAD_CELLS = ["", "NaN", "n/a", "oops", "1e40", "-99.9", "5 W", " 7 ", '"8"', "1,5", "0x10", "1_0"]


def at(row, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(START + 600 * (row // 3), UTC).strftime(form)


def record(**fields):
    return json.dumps(fields)


# Each is a header, and a line from a row's number and two values.
SHAPES = {
    "wide": ("time,a,b,flag", lambda n, a, b: f"{at(3 * n)},{a},{b},{int(n > 4000)}"),
    "sparse": ("time,a,b,never", lambda n, a, b: f"{START + n},{a},{b if n % 3 else ''},"),
    "german": ("Datum;Zeit;a", lambda n, a, _: f"{at(3 * n, '%d.%m.%Y;%H:%M')};{str(a).replace('.', ',')}"),
    "long": ("time,tag,value", lambda n, a, _: f'{at(n)},"t{n % 3 + 3 * (n > 5000)}",{a}'),
    "marked": (
        "time,tag,value,unit,quality",
        lambda n, a, _: f"{at(n)},t{n % 3},{a},{'kW' if n % 7 == 6 else 'W'},{'Bad' if n % 50 == 9 else 'Good'}",
    ),
    "records": (None, lambda n, a, _: record(time=at(n), channel=f"t{n % 3}", value=a)),
    "fields": (None, lambda n, a, b: record(ts=1000 * (START + n), a=a, b=b, flag=int(n > 4000), on=n % 2 == 0)),
    "shuffled": (None, lambda n, a, _: record(time=START + n, **dict.fromkeys("ab" if n % 2 else "ba", 5), c=a)),
    "twins": (
        None,
        lambda n, a, _: record(
            time=START + n, **{key: {"p": a if (n > 3000 and key == "x") else 5} for key in ("x" if n < 1500 else "yx")}
        ),
    ),
    "named": (None, lambda n, a, _: record(t=at(n), id=n % 3, v=a, q=0 if n % 50 == 9 else 192)),
    "telegraf": (
        None,
        lambda n, a, b: record(name="m", tags={"host": f"h{n % 3}"}, fields={"a": a, "b": b}, timestamp=START + n),
    ),
    "captured": (None, lambda n, a, _: record(tst=at(n), topic=f"t/{n % 3}", payload={"a": a})),
}


def write(path, shape, spoilt):
    (header, line), random = SHAPES[shape], np.random.default_rng(1)
    values = random.normal(100, 1, (ROWS, 2)).round(2).tolist()
    lines = [line(n, *row) for n, row in enumerate(values)]
    for order, n in enumerate(random.choice(np.arange(600, ROWS), 16 * spoilt, replace=False).tolist()):
        cells = BAD_CELLS if header else [None, "oops", "5", 1e40, -99.9, float("nan"), [1], {"x": 1}, True]
        others = ["", lines[n][:9], lines[n] + ",x", header or lines[n] * 2, "# remark", "x" + lines[n], '"open']
        lines[n] = line(n, cells[order], 1) if order < len(cells) else others[order - len(cells)]
    path.write_text("\n".join([*[header] * bool(header), *lines, ""]))


def outcome(path, inputs, zone):
    settings, engine = Settings.model_validate({"inputs": [{"no_reading": [-99.9]} | inputs]}), Engine()
    with closing(Recording([str(path)], FileOptions(timezone=zone), settings, engine)) as recording:
        samples = [
            (line, time, engine.table[channel].name, value)
            for batch in recording
            for channel, time, value, line in zip(*(column.tolist() for column in batch.columns), strict=True)
        ]
    counts = (recording.skipped_rows.counts, recording.skipped_cells.counts, recording.collector.no_readings)
    return sorted(samples), [line for line, *_ in samples], counts, recording.rows


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("spoilt", "inputs", "zone"),
    [(False, {}, None), (True, {}, "Europe/Berlin"), (True, {"scale": {"flag": 2, "t1": 3}, "drop": ["never"]}, None)],
)
def test_columns_give_what_the_careful_reader_gives(tmp_path, monkeypatch, shape, spoilt, inputs, zone):
    write(path := tmp_path / "export.txt", shape, spoilt)
    monkeypatch.setattr("streamd.ingest.files.text._BLOCK", 4096)
    monkeypatch.setattr("streamd.ingest.files.fast_path._CHARACTERS", 16_384)
    monkeypatch.setattr("streamd.ingest.files.fast_path._FEWEST_ROWS", 16)
    reader, careful = TableSamples if SHAPES[shape][0] else JsonSamples, []
    read = reader.read
    monkeypatch.setattr(reader, "read", lambda self, lines, texts: careful.extend(lines) or read(self, lines, texts))
    quick = outcome(path, inputs, zone)
    assert len(quick[0]) > 0.9 * ROWS
    assert spoilt or shape == "twins" or len(careful) < ROWS / 3
    monkeypatch.setattr("streamd.ingest.files.fast_path._SMALL_FILE", 10**6)
    assert quick == outcome(path, inputs, zone)


def test_a_file_that_is_cut_off_gives_its_rows_and_then_the_message(tmp_path, monkeypatch):
    write(path := tmp_path / "export.txt", "fields", spoilt=False)
    packed = gzip.compress(path.read_bytes())
    path.write_bytes(packed)
    monkeypatch.setattr("streamd.ingest.files.text._BLOCK", 4096)
    monkeypatch.setattr("streamd.ingest.files.fast_path._CHARACTERS", 16_384)
    with closing(Recording([str(path)], FileOptions(), Settings(), Engine())) as recording:
        os.truncate(path, len(packed) * 3 // 4)
        with pytest.raises(UserError, match="cut-off gzip"):
            list(recording)
    assert ROWS / 2 < recording.rows < ROWS


@pytest.mark.parametrize("wild", [START - 4e8, START + 4e8])
def test_one_wild_time_neither_hurries_nor_holds_back_the_rest_of_its_file(tmp_path, monkeypatch, wild):
    monkeypatch.setattr("streamd.ingest.files.text._BLOCK", 4096)
    for name in "ab":
        rows = [f"{wild if (name, n) == ('a', 2500) else START + 60 * n},{n}" for n in range(ROWS)]
        (tmp_path / name).write_text("\n".join([f"time,{name}", *rows]))
    with closing(Recording([str(tmp_path / name) for name in "ab"], FileOptions(), Settings(), Engine())) as recording:
        times = np.concatenate([batch.times for batch in recording])
    assert times[times != wild].tolist() == sorted(times[times != wild]) and len(times) == 2 * ROWS


@pytest.mark.parametrize(
    ("odd", "skipped"),
    [
        *((time, 1) for time in ("2026-02-30 01:00:00", "0000-00-00 00:00:00", "2026-02-01 25:61:00")),
        *((time, 0) for time in ("2026-02-01 23:59:60", "14.02.2026 01:00:00", "2026-02-02 02:00:00+01:00")),
    ],
)
def test_one_odd_time_among_many_plain_ones_costs_only_its_row(tmp_path, odd, skipped):
    rows = [f"{odd if n == 1500 else at(3 * n, '%Y-%m-%d %H:%M:%S')},{n}" for n in range(2000)]
    (path := tmp_path / "export.csv").write_text("\n".join(["time,power", *rows]))
    samples, _, (skipped_rows, *_), _ = outcome(path, {}, None)
    assert (len(samples), skipped_rows.total()) == (2000 - skipped, skipped)
