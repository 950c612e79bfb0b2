"""State that a release wrote must open, whole, in every later one. Never write a released file again.

For a new format, run `python -m tests.store.test_released`, and commit the files that it adds.
"""

import gzip
import json
import re
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from streamd.engine.changing import actions
from streamd.engine.history import Filter
from streamd.engine.showing.views import snapshot
from streamd.store.database import FILE_NAME, FORMAT
from streamd.store.layouts import RENAMED
from streamd.store.logbook import Logbook
from streamd.store.rows import LAYOUTS
from tests.series import START
from tests.store.test_durable import Saved

FOLDER = Path(__file__).parent / "released"
SAVED_TO, JOURNALLED_TO = 350, 380
KEPT = ("name", "state", "samples", "last_value", "last_time", "shelved", "alerts")


def contents(saved):
    taken = snapshot(saved.engine)
    described = [taken.describe(order) for order in range(len(taken.channels))]
    return {
        "channels": [{key: channel[key] for key in KEPT} for channel in described],
        "baselines": [channel["baseline"] for channel in described],
        "queued": saved.queued(),
        "actions": Logbook(saved.database.path).actions(Filter(), 10),
    }


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_released_state_opens_whole_and_carries_on(tmp_path, version):
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress((FOLDER / f"format-{version}.db.gz").read_bytes()))
    expected = json.loads((FOLDER / f"format-{version}.json").read_text())
    with closing(Saved(tmp_path)) as saved:
        assert contents(saved) == expected | {"baselines": pytest.approx(expected["baselines"], abs=0.05)}
        (firing,) = (each for each in expected["queued"] if each["channel"] == "step")
        saved.take(JOURNALLED_TO, 450)
        assert (firing["id"], "resolved") in [(alert.id, alert.state) for alert in saved.store.commit()]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        with closing(Saved(Path(name))) as saved:
            saved.take(0, SAVED_TO)
            actions.shelve(saved.engine, saved.engine.table.by_name["drift"], START + 86400, "flight check")
            saved.store.logbook.add({"action": "shelve", "channel": "drift"})
            saved.store.checkpoint()
            saved.store.commit()
            saved.take(SAVED_TO, JOURNALLED_TO)
            saved.store.commit()
            with (FOLDER / f"format-{FORMAT}.json").open("x") as file:
                json.dump(contents(saved), file, indent=1)
        (FOLDER / f"format-{FORMAT}.db.gz").write_bytes(gzip.compress((Path(name) / FILE_NAME).read_bytes()))


def test_a_renamed_field_is_read_into_one_of_today():
    today = set(re.findall(r"\['(\w+)'", str(LAYOUTS)))
    assert set(RENAMED.values()) <= today and today.isdisjoint(RENAMED)
