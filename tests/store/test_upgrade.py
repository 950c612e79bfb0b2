"""A crash under the release of format 1, and a start under this one, on channels that the two judge differently.

That release wrote `format-1-alerting.db.gz` from `SERIES` up to `CRASHED_AT`, with a checkpoint at `SAVED_TO`.
"""

import gzip
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamd.engine.showing.views import snapshot
from streamd.store.database import FILE_NAME
from tests.series import noise, table_batch
from tests.store.test_durable import Saved

SAVED_TO, CRASHED_AT, REPAIRED_AT, END = 6000, 6040, 6400, 9000
MINUTES = np.arange(END)
RULES = [{"match": "given", "nominal": 100, "noise": 1}, {"match": "bearing", "wraps_at": 360}]


def faulty(start):
    return (start <= MINUTES) & (MINUTES < REPAIRED_AT)


SERIES = {
    "wandering": noise(END, 1, size=0.1) + 3 * np.sin(MINUTES / 333) + np.sin(MINUTES / 90),
    "given": noise(END, 2) + 5 * faulty(5900),
    "bearing": noise(END, 3, level=0, size=0.1) % 360,
    "noisy": 100 + noise(END, 4, level=0) * (1 + 2 * faulty(5800)),
    "status": 1.0 * faulty(6020),
    "dropped": noise(END, 6, size=0.1) + np.sin(MINUTES / 30) - 20 * faulty(6020),  # today decided at another sample
    "warming": np.where(MINUTES < 5900, np.nan, noise(END, 5)),
}


def take(saved, start, stop, added=0.0):
    batch = table_batch(saved.engine, {name: values[start:stop] + added for name, values in SERIES.items()}, start)
    saved.store.process(batch, batch.times[-1])
    return saved.store.commit()


@pytest.fixture
def upgraded(tmp_path):
    packed = Path(__file__).parent / "released" / "format-1-alerting.db.gz"
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress(packed.read_bytes()))
    with closing(Saved(tmp_path, RULES)) as saved:
        yield saved


def test_open_alerts_stay_open_under_their_ids_and_end_with_their_faults(upgraded):
    latest = {record["id"]: record for record in upgraded.queued()}
    paged = {name: record["channel"] for name, record in latest.items() if record["state"] == "firing"}
    assert sorted(paged.values()) == ["dropped", "given", "noisy", "status"]
    assert not any("upgrade" in record["summary"] for record in latest.values())
    assert {alert.id for alert in upgraded.engine.episodes} == set(paged)
    assert take(upgraded, CRASHED_AT, REPAIRED_AT) == []
    endings = take(upgraded, REPAIRED_AT, END)
    assert {alert.id: alert.details["reason"] for alert in endings} == dict.fromkeys(paged, "returned")


def test_warm_channels_stay_warm_and_are_judged_at_once(upgraded):
    taken = snapshot(upgraded.engine)
    progress = dict(zip((channel.name for channel in taken.channels), taken.figures["warmup"], strict=True))
    assert progress == dict.fromkeys(SERIES, 1) | {"warming": pytest.approx(0.28)}
    found = {alert.channel for alert in take(upgraded, CRASHED_AT, CRASHED_AT + 6, 30.0) if alert.firing}
    assert found >= {"wandering", "bearing"}
