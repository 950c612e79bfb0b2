import contextlib
import gzip
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamd.engine.recorder.points import follows_a_gap
from streamd.engine.recorder.rows import MICROS, Selection
from streamd.store.database import FILE_NAME, back_up
from streamd.store.recorder import parquet
from tests.series import START, noise, table_batch
from tests.store import test_durable
from tests.store.recorder import Site, as_pairs, site_in

COLUMNS = {name: noise(3000, seed).round(2) for seed, name in enumerate("abcde")} | {"exact": noise(3000, 9) / 3}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """So that little data crosses every boundary."""
    monkeypatch.setattr("streamd.store.recorder.parquet._GROUP", 700)
    monkeypatch.setattr("streamd.store.recorder.merging._HELD_OF_EACH", 90)
    monkeypatch.setattr("streamd.store.recorder.upkeep._QUICK_TO_READ", 2000)
    monkeypatch.setattr("streamd.store.recorder.reading._HELD_AT_ONCE", 4000)
    monkeypatch.setattr("streamd.store.recorder.reading._STRIDE", 50)


class Crash(BaseException):
    pass


@pytest.mark.parametrize("seed", range(3))
def test_a_crash_at_any_change_of_the_folder_loses_and_doubles_nothing(tmp_path, monkeypatch, seed):
    random, done, crashes = np.random.default_rng(seed), 0, 0

    def unreliable(change):
        def changed(*arguments, **options):
            result = change(*arguments, **options)
            if random.random() < 0.04:
                raise Crash
            return result

        return changed

    while done < 3000:
        with site_in(tmp_path) as site, monkeypatch.context() as patch:
            assert site.exported() == as_pairs({name: values[:done] for name, values in COLUMNS.items() if done})
            assert site.points("a", 0, 3000, 3)["count"].sum() == done
            for name in ("rename", "unlink"):
                patch.setattr(Path, name, unreliable(getattr(Path, name)))
            with suppress(Crash):
                while done < 3000:
                    stop = min(done + int(random.integers(1, 90)), 3000)
                    batch = table_batch(site.engine, {name: v[done:stop] for name, v in COLUMNS.items()}, done)
                    site.store.process(batch, batch.times[-1])
                    if random.random() < 0.03:
                        raise Crash
                    site.store.commit()
                    done = stop
                    if random.random() < 0.8:
                        site.file()
                        site.tidy()
            crashes += 1
    with site_in(tmp_path) as site:
        site.tidy()
        assert site.exported() == as_pairs(COLUMNS)
        assert crashes > 3 and len(site.files.samples) < 24 and any(site.files.summary_of.values())


def test_a_reader_keeps_its_place_while_files_are_merged_under_it(tmp_path):
    with site_in(tmp_path) as site:
        site.feed(COLUMNS, at_once=100)
        windows = site.recorded.by_time(Selection())
        first = next(windows)
        site.tidy()
        assert len(first) < len(first) + sum(map(len, windows)) == 6 * 3000


def test_the_state_gives_up_what_is_filed_and_other_tools_read_the_files(tmp_path):
    with site_in(tmp_path) as site:
        site.feed(COLUMNS, at_once=1000)
        site.store.report(site.engine.forget([site.engine.table.by_name["a"]], START))
        site.feed({"new": [1.0, 2.0]})
        site.store.commit()
        with site.database.reading() as connection:
            assert connection.execute("SELECT count(*) FROM recent_samples").fetchone() == (0,)
            assert not connection.execute("SELECT * FROM recent_channels WHERE name = 'a'").fetchall()
        assert site.exported() == as_pairs(COLUMNS | {"new": [1, 2]})
    table = pd.read_parquet(tmp_path / "recorder" / "samples")
    assert sorted(table[table["name"] == "b"]["value"]) == sorted(COLUMNS["b"])


def test_a_restored_backup_doubles_nothing_and_goes_on(tmp_path):
    with site_in(folder := tmp_path / "state") as site:
        site.store.process(table_batch(site.engine, {"a": COLUMNS["a"][:100]}), START)
        site.store.commit()
        back_up(folder, tmp_path / "copy.db")
        site.feed({"a": COLUMNS["a"][100:200]}, 100)
    shutil.copy(tmp_path / "copy.db", folder / FILE_NAME)
    with site_in(folder) as site:
        site.feed({"a": COLUMNS["a"][200:]}, 200)
        assert site.exported() == as_pairs({"a": COLUMNS["a"]})


def test_files_that_are_put_back_after_a_start_are_kept(tmp_path):
    with site_in(folder := tmp_path / "state") as site:
        site.feed({"a": COLUMNS["a"][:1000]}, at_once=100)
        site.store.commit()
    (folder / "recorder").rename(tmp_path / "away")
    with site_in(folder) as site:
        site.feed({"a": COLUMNS["a"][1000:]}, 1000)
        shutil.copytree(tmp_path / "away", folder / "recorder", dirs_exist_ok=True)
        site.tidy()
        assert site.exported() == as_pairs({"a": COLUMNS["a"]})


def test_summaries_and_the_samples_around_an_alert_outlast_the_samples(tmp_path):
    values = noise(20_000).round(2)
    values[9000:9100] -= 30
    values[15_000] = 0
    with site_in(tmp_path, [{"warmup": 200, "limits": {"low": 80}}]) as site:
        site.feed({"a": values, "calm": noise(20_000, 1)}, at_once=1500)
        site.tidy(89)
        assert len(site.exported()["calm"]) == 20_000
        site.tidy(91)
        assert not site.files.samples and list(site.exported()) == ["a"]
        near = site.points("a", 8900, 9200)
        minutes = ((near["time"] / MICROS - START) / 60).astype(int)
        assert set(minutes) >= set(range(8900, 9201)) and (near["median"] == values[minutes]).all()
        assert np.nanmean(near["baseline"]) == pytest.approx(100, abs=0.3) and np.nanmax(near["low_limit"]) == 80
        for whole in (site.points("a", 0, 20_000, count) for count in (20, 3000)):
            assert (whole["count"].sum(), whole["low"].min(), whole["high"].max()) == (20_000, 0, values.max())
            assert 65 < whole["held_low"].min() < 70 and set(whole["median"]) <= set(values)
        hour = site.points("a", 14_900, 15_100)
        assert hour["median"][hour["low"] == 0] == [np.sort(values[15_000:15_060])[29]]

        site.tidy(401)  # the alerts are still on record
        assert not site.files.summaries and site.points("a", 8900, 9200)["count"].sum() > 300
        site.store.log.prune(np.inf, 1, [])
        site.tidy(430)
        assert not site.files.all


def test_within_its_size_the_oldest_samples_go_first(tmp_path):
    with site_in(tmp_path, recorder={"max_size": "400kB"}) as site:
        for first in range(0, 60_000, 1000):
            site.feed({"a": noise(1000, first)}, first)
            site.tidy()
            assert site.files.size <= 400_000
        seconds = [each for each, _ in site.exported()["a"]]
        assert len(seconds) > 8000 and seconds == [60.0 * n for n in range(60_000 - len(seconds), 60_000)]
        assert site.points("a", 0, 60_000)["count"].sum() > 2 * len(seconds)


def test_it_gives_a_full_disk_back_to_the_state(tmp_path, monkeypatch):
    with site_in(tmp_path) as site:
        site.feed(COLUMNS, at_once=500)
        room = site.files.size * 2 // 3 + 1000

        def usage(_):
            return type("Usage", (), {"total": 4000, "free": room - site.files.size})

        monkeypatch.setattr(shutil, "disk_usage", usage)
        assert site.recorder.give_way() and not site.recorder.give_way()
        kept = site.exported()["a"]
        assert 1000 <= len(kept) <= 2000 and kept == as_pairs(COLUMNS)["a"][-len(kept) :]


def test_what_cannot_be_filed_is_bounded_and_counted(tmp_path):
    with site_in(tmp_path) as site:
        site.store.recent.most_waiting = 1000
        for first in range(0, 3000, 100):
            site.store.process(table_batch(site.engine, {"a": COLUMNS["a"][first : first + 100]}, first), START)
            site.store.commit()
        assert (site.store.recent.dropped, site.exported()["a"]) == (1900, as_pairs(COLUMNS)["a"][1900:])


@pytest.mark.parametrize("harm", ["empty", "cut", *np.linspace(0.01, 0.99, 12)])
def test_a_damaged_file_costs_only_its_own_samples_and_is_never_misread(tmp_path, harm):
    with site_in(tmp_path) as site:
        site.feed({"a": COLUMNS["a"]}, at_once=150)
        whole = bytearray((path := site.files.samples[3].path).read_bytes())
        if not isinstance(harm, str):
            whole[int(harm * len(whole))] ^= 0x55
        path.write_bytes({"empty": b"", "cut": whole[:-100]}.get(harm, whole))
        site.tidy()
        expected = as_pairs(COLUMNS)["a"]
        assert site.exported()["a"] == (expected[:450] + expected[600:] if site.files.damaged else expected)
        assert site.files.damaged or not isinstance(harm, str)


def test_no_damaged_byte_of_a_files_footer_loses_samples_in_silence(tmp_path):
    with site_in(tmp_path) as site:
        site.feed({"a": COLUMNS["a"][:150]})
        whole, counts = (file := site.files.samples[0]).path.read_bytes(), set()
        for place in range(len(whole) // 2, len(whole)):
            file.path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
            with contextlib.suppress(parquet.Damaged):
                counts.add(sum(map(len, parquet.read_all(file))))
        assert counts == {150}


def test_a_chart_falls_back_on_the_summary_of_a_damaged_file(tmp_path):
    with site_in(tmp_path) as site:
        site.feed(COLUMNS)
        site.tidy()
        site.files.samples[0].path.write_bytes(b"")
        assert site.points("a", 0, 3000)["count"].sum() == 3000
        assert [type(each) for each in site.damage] == [parquet.Damaged]


@pytest.mark.parametrize("count", [10, 200, 1500])
def test_a_chart_breaks_where_samples_are_missing_and_nowhere_else(tmp_path, count):
    values = noise(3000)
    values[1000:1400] = values[[70, 2500]] = np.nan
    with site_in(tmp_path) as site:
        site.feed({"a": values}, at_once=700)
        site.feed({"a": noise(50)}, first=3_000_000)
        for last, breaks in ((3000, [0, 1400]), (3_000_050, [0, 3_000_000])):
            points = site.points("a", 0, last, count)
            starts = (points["time"][follows_a_gap(points)] / MICROS - START) / 60
            assert [each for each in starts if each <= last and (each != 1400 or last == 3000)] == breaks


def test_a_chart_has_what_was_judged_and_an_export_what_was_sent(tmp_path):
    air, minutes = 20 + 5 * np.sin(np.arange(9000) / 100) + noise(9000, 1, 0, 0.1), np.arange(9000)
    columns = {
        "count": 120.0 * minutes,
        "angle": noise(9000, 2, 0) % 360,
        "air": air,
        "amp": 2 * air + noise(9000, 3, 0, 0.1),
    }
    rules = [
        {"match": "count", "counter": True},
        {"match": "angle", "wraps_at": 360},
        {"match": "amp", "explained_by": "air"},
    ]
    with site_in(tmp_path, rules) as site:
        site.feed(columns)
        assert site.exported() == as_pairs(columns)
        assert set(site.points("count", 0, 9000)["high"]) == {2}
        assert np.ptp(site.points("angle", 0, 9000)["median"]) < 8
        amp = site.points("amp", 8500, 9000)
        assert np.nanmax(np.abs(amp["expected"] - amp["median"])) < 1


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_charts_in_a_released_state_are_carried_over(tmp_path, version):
    packed = Path(__file__).parent / "released" / f"format-{version}.db.gz"
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress(packed.read_bytes()))
    for _ in range(2):
        with closing(Site(tmp_path, test_durable.RULES)) as site:
            values = test_durable.COLUMNS["step"][: site.engine.table.row(site.engine.channel("step")).clock.samples]
            points = site.points("step", 0, 1200)
            assert (points["time"][0], points["last"][-1]) == (
                START * MICROS,
                (START + 60 * (len(values) - 1)) * MICROS,
            )
            assert (points["low"].min(), points["high"].max()) == pytest.approx((values.min(), values.max()))
            assert (np.diff(points["time"]) > 0).all() and len(points) > 48
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        assert b"history" not in connection.execute("SELECT value FROM notes WHERE name = 'layout'").fetchone()[0]
