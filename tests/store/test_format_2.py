"""A crash under the release of format 2, and a start under this one."""

import gzip
import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamd.config.settings import Settings
from streamd.engine.channels.residuals import EXPLANATION
from streamd.engine.showing.views import snapshot
from streamd.ingest.intake import Intake
from streamd.store.database import FILE_NAME
from tests.series import START, engine_with, run_table, table_batch
from tests.store.crashed_site import CRASHED_AT, END, RULES, SERIES
from tests.store.test_durable import Saved


@pytest.fixture
def upgraded(tmp_path):
    packed = Path(__file__).parent / "released" / "format-2-crashed.db.gz"
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress(packed.read_bytes()))
    with closing(Saved(tmp_path, RULES, now=START + 60 * (CRASHED_AT - 1))) as saved:
        yield saved


def finish(saved):
    batch = table_batch(saved.engine, {name: values[CRASHED_AT:] for name, values in SERIES.items()}, CRASHED_AT)
    saved.store.process(batch, batch.times[-1])
    return saved.store.commit()


def test_flags_questions_and_answers_in_its_journal_give_the_records_of_an_unbroken_run(upgraded):
    unbroken = engine_with(*RULES)
    expected = [alert.record() for alert in run_table(unbroken, SERIES) if alert.channel != "edited"]
    finish(upgraded)
    assert {record["channel"] for record in expected} >= {"moded", "silent"}
    assert sorted((r for r in upgraded.queued() if r["channel"] != "edited"), key=str) == sorted(expected, key=str)
    kept, whole = (
        snapshot(engine, (engine.table.by_name[name] for name in sorted({*SERIES, "gap"} - {"edited"}))).figures
        for engine in (upgraded.engine, unbroken)
    )
    # Format 2 kept no subsample, and the smallest sudden change rests on that.
    for figure in set(whole.dtype.names) - {"smallest_sudden"}:
        np.testing.assert_array_equal(kept[figure], whole[figure], figure)
    explanations = (e.table.memory(e.channel("follower"))[2].view(EXPLANATION) for e in (upgraded.engine, unbroken))
    assert len({each["relation"].tobytes() + each["expected"].tobytes() for each in explanations}) == 1


def test_a_row_that_an_edit_of_counter_damaged_is_watched_again(upgraded):
    assert [alert.alert for alert, _ in upgraded.store.log.firing() if alert.channel == "edited"] == [
        "out_of_tolerance"
    ]
    assert [(a.alert, a.state) for a in finish(upgraded) if a.channel == "edited"] == [("out_of_tolerance", "resolved")]
    described = snapshot(upgraded.engine, [upgraded.engine.table.by_name["edited"]]).describe(0)
    assert (described["state"], described["baseline"]) == ("ok", pytest.approx(5, abs=0.1))
    assert 0 < described["budget"]["watched_seconds"] < 60 * END


def test_words_that_it_now_sees_raise_nothing(upgraded):
    intake, now = Intake(upgraded.engine, Settings(), logged=False), START + 60 * CRASHED_AT
    for minute in range(3000):
        words = {
            "ups_status": "OL CHRG" if minute % 400 < 30 else "OL",
            "mode": "Remote",
            "fan": ["Low", "High"][minute // 90 % 2],
        }
        intake.receive("hut", json.dumps(words | {"door_alarm": False, "link": "up"}).encode(), now + 60 * minute)
    upgraded.store.process(intake.take(), now + 60 * minute)
    assert {"hut/ups_status", "hut/mode", "hut/fan"} <= set(upgraded.engine.table.by_name)
    assert upgraded.store.commit() == []
