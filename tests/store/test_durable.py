import sqlite3
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from streamd.config.errors import UserError
from streamd.config.rules import Rule
from streamd.config.settings import Settings
from streamd.daemon.operator import Operator
from streamd.detect.checks.wording import Wording
from streamd.engine.changing import actions
from streamd.engine.channels.row import ROW
from streamd.engine.engine import Engine
from streamd.engine.history import Filter
from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.store import layouts
from streamd.store.database import FILE_NAME, FORMAT, Database
from streamd.store.durable import DurableEngine
from streamd.store.journal import SAVED_STEP
from streamd.store.logbook import Logbook
from streamd.store.receipts import Receipts
from streamd.web.action import Action
from tests.series import START, engine_with, noise, run_table, stepped, table_batch

RULES = [
    {"warmup": 200, "limits": {"high": 130}, "lead_time": "2h"},
    {"match": "moded", "mode_from": "mode"},
    {"match": "gap", "derive": {"difference": ["step", "drift"]}},
    {"match": "follower", "explained_by": "swing", "mode_from": "mode"},
    {"match": "trips", "failures": {"kind": "counter", "mtbf": "3h"}},
]
SAMPLES = np.arange(1200)
COLUMNS = {
    "step": stepped(1200),
    "drift": noise(1200, 1) + 0.05 * np.maximum(SAMPLES - 400, 0),
    "mode": SAMPLES // 300 % 2,
    "moded": noise(1200, 2) + 9 * (SAMPLES // 300 % 2) + 9 * (SAMPLES > 1100),
    "gappy": np.where(SAMPLES % 100 < 70, noise(1200, 3), np.nan),
    "follower": noise(1200, 4, size=0.2) + 9 * np.sin(SAMPLES / 20) + 4 * (SAMPLES > 1150),
    "swing": np.where(SAMPLES % 400 < 380, noise(1200, 5, size=0.1) + 9 * np.sin(SAMPLES / 20), -273),
    "trips": SAMPLES // 180 + np.maximum(SAMPLES - 800, 0) // 10,
}


class Saved:
    """A durable engine on a folder. Closing it saves nothing more, so that is a crash."""

    def __init__(self, folder, rules=RULES, now=START):
        self.database, self.engine = Database(folder), Engine()
        self.store = DurableEngine(self.database, self.engine, lambda _: ["sink"])
        try:
            self.store.recover([Rule.model_validate(rule) for rule in rules], now)
        except UserError:
            self.close()
            raise
        self.store.commit()

    def take(self, start, stop):
        batch = table_batch(self.engine, {name: values[start:stop] for name, values in COLUMNS.items()}, start)
        self.store.process(batch, batch.times[-1])
        self.store.tick(batch.times[-1])

    def queued(self):
        return [each.alert.record() for each in self.store.log.queued("sink", 1000)]

    def close(self):
        self.database.close()


LEARNT = ("baseline", "incident", "sudden", "shift", "variance", "stuck", "budget", "trend", "failures")


def learnt(engine):
    return {
        (c.name, c.mode): repr([engine.table.rows[c.index][name] for name in LEARNT])
        + repr([part.tobytes() for part in engine.table.residual_table.memory(c.index)[1:]])
        for c in engine.table
    }


def unbroken():
    engine = engine_with(*RULES)
    return engine, [alert.record() for alert in run_table(engine, COLUMNS) + engine.tick(START + 60 * 1199)]


@pytest.mark.parametrize("seed", range(6))
def test_crashes_at_random_moments_change_nothing(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("streamd.store.sweep._SMALLEST_ROUND", 1)
    monkeypatch.setattr("streamd.store.sweep._ROW_BYTES_PER_JOURNAL_BYTE", 2 + 3 * seed)
    random, done = np.random.default_rng(seed), 0
    while done < 1200:
        with closing(Saved(tmp_path)) as saved:
            while done < 1200:
                stop = min(done + int(random.integers(1, 20)), 1200)
                saved.take(done, stop)
                if random.random() < 0.02:
                    saved.store.checkpoint()
                if random.random() < 0.08:
                    break
                saved.store.commit()
                done = stop
    engine, records = unbroken()
    assert {record["alert"] for record in records} >= {"shift", "maintenance_due", "out_of_tolerance", "failure_rate"}
    assert any("explained_by" in record["details"] for record in records)
    with closing(Saved(tmp_path)) as saved:
        assert sorted(saved.queued(), key=str) == sorted(records, key=str)
        assert learnt(saved.engine) == learnt(engine)


@pytest.mark.parametrize(
    "model", [{"river": "PageHinkley"}, {"river": "OneClassSVM", "inputs": ["follower"], "quantile": 0.6}]
)
def test_a_river_model_survives_crashes(tmp_path, model):
    rules = [{"match": "step", "model": model}]
    for start in range(0, 1200, 290):
        with closing(Saved(tmp_path, rules)) as saved:
            for first in range(start, min(start + 290, 1200), 29):
                saved.take(first, min(first + 29, 1200))
                saved.store.commit()
            records = saved.queued()
    wanted = [alert.record() for alert in run_table(engine_with(*rules), COLUMNS) if alert.alert == "model"]
    assert wanted and [(r["id"], r["time"]) for r in records if r["alert"] == "model"] == [
        (r["id"], r["time"]) for r in wanted
    ]
    with closing(Saved(tmp_path, [])) as saved:
        assert saved.store.notes("model") == {}


NEW_RULES = [
    {"warmup": 200, "limits": {"high": 120}, "lead_time": "3h"},
    {"match": "step", "maintenance_from": "mode"},
    {"match": "gap", "derive": {"ratio": ["step", "drift"]}},
    {"match": "follower", "explained_by": ["swing", "gappy"], "mode_from": "mode"},
    {"match": "trips", "failures": {"kind": "counter", "mtbf": "4h"}},
]


@pytest.mark.parametrize("steps", range(0, 17, 2))
def test_a_crash_in_the_middle_of_a_changeover_changes_nothing(tmp_path, monkeypatch, steps):
    monkeypatch.setattr("streamd.store.sweep._ROW_BYTES_PER_JOURNAL_BYTE", steps % 4)

    def outcome(folder, crashes):
        saved = Saved(folder)
        saved.take(0, 500)
        saved.engine.changeover.begin([Rule.model_validate(rule) for rule in NEW_RULES])
        for step in range(steps + 1):
            saved.take(500 + 20 * step, 520 + 20 * step)
            saved.store.commit()
            saved.store.report(saved.engine.changeover.step(START) if step < steps else [])
        if crashes:
            saved.close()
            saved = Saved(folder, NEW_RULES)
        with closing(saved):
            saved.store.report(saved.engine.changeover.finish(START))
            saved.take(520 + 20 * steps, 1200)
            saved.store.commit()
            return sorted(saved.queued(), key=str), learnt(saved.engine)

    assert outcome(tmp_path / "crashed", True) == outcome(tmp_path / "unbroken", False)


@pytest.mark.parametrize("heir", [None, "b", "c"])
@pytest.mark.parametrize("restarts", [False, True])
def test_what_the_journal_holds_of_a_forgotten_channel_goes_to_no_other(tmp_path, heir, restarts):
    with closing(Saved(tmp_path, [])) as saved:
        saved.store.process(Batch.of([saved.engine.channel(name) for name in "ab"], [START] * 2, [1, 2]), START)
        saved.store.commit()
        saved.store.report(saved.engine.forget([saved.engine.table.by_name["b"]], START))
        saved.store.commit()
        if restarts:
            saved.close()
            saved.__init__(tmp_path, [])
        if heir:
            saved.store.process(Batch.of([saved.engine.channel(heir)], [START + 1], [3]), START)
            saved.store.commit()
    with closing(Saved(tmp_path, [])) as saved:
        samples = {channel.name: saved.engine.table.row(channel.index).clock.samples for channel in saved.engine.table}
    assert samples == {"a": 1} | ({heir: 1} if heir else {})


def test_a_derived_channel_follows_whether_its_new_inputs_stand_across_a_crash(tmp_path):
    before = [{"match": "gap", "derive": {"sum": ["a", "b"]}}, {"match": "*2", "stale_after": "never"}]
    after = [{"match": "gap", "derive": {"sum": ["a2", "b2"]}}, {"match": "*2", "stale_after": "never"}]
    with closing(Saved(tmp_path, before)) as saved:
        for name in ("a2", "b2", "a", "b"):
            saved.engine.channel(name)
        saved.store.checkpoint()
        saved.store.commit()
    for rules, holds_value in ((after, True), (after, True), (after[:1], False), (after[:1], False)):
        with closing(Saved(tmp_path, rules)) as saved:
            assert saved.engine.table.row(saved.engine.channel("gap")).tuning.holds == holds_value


def test_a_flag_that_passes_from_one_channel_to_another_is_never_judged():
    def rules(user):
        return [{"limits": {"high": 0.5}, "on_delay": 1}, {"match": user, "maintenance_from": "flag"}]

    engine, alerts = engine_with(*rules("x")), []
    flag = [engine.channel(name) for name in ("x", "flag", "y")][1]
    engine.changeover.begin([Rule.model_validate(rule) for rule in rules("y")])
    for second in range(9):
        alerts += engine.changeover.step(START) + engine.process(Batch.of([flag], [START + second], [1]), START + 9)
    assert (alerts, engine.changeover.is_pending) == ([], False)


def test_a_reload_saves_only_the_channels_that_it_changes_and_a_large_stop_none(tmp_path, monkeypatch):
    monkeypatch.setattr("streamd.store.sweep._ROW_BYTES_PER_JOURNAL_BYTE", 0)
    monkeypatch.setattr("streamd.store.durable._MOST_SAVED_AT_A_STOP", 3)
    rules = [*RULES, {"match": "drift", "min_shift": 1}]
    with closing(Saved(tmp_path)) as saved, saved.database.reading() as connection:
        saved.take(0, 400)
        saved.store.report(saved.engine.reconfigure([Rule.model_validate(rule) for rule in rules], START))
        saved.store.wind_up(START + 1e6)
        saved.store.commit()
        assert connection.execute("SELECT row FROM states").fetchall() == [(saved.engine.channel("drift"),)]
        before = learnt(saved.engine)
    with closing(Saved(tmp_path, rules)) as saved:
        assert learnt(saved.engine) == before


def test_the_cost_of_a_commit_follows_what_changed(tmp_path):
    def bytes_written(channels):
        with closing(Saved(tmp_path / str(channels), [])) as saved:
            indices = [saved.engine.channel(f"c{number}") for number in range(channels)]
            saved.store.checkpoint()
            saved.store.commit()
            with saved.database.reading() as connection:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            for number in range(20):
                saved.store.process(Batch.of(indices[:3], [START + number] * 3, [1, 2, 3]), START)
                if number == 10:
                    saved.store.checkpoint()
                saved.store.commit()
            return (tmp_path / str(channels) / f"{FILE_NAME}-wal").stat().st_size

    assert bytes_written(3000) <= 1.2 * bytes_written(10)


def test_the_journal_stays_short_and_no_commit_saves_many_channels(tmp_path):
    with closing(Saved(tmp_path, [])) as saved, saved.database.reading() as connection:
        indices = [saved.engine.channel(f"c{number}") for number in range(300)]
        for number in range(1500):
            saved.store.process(Batch.of(indices, [START + number] * 300, noise(300, number)), START)
            saved.store.commit()
        assert (
            connection.execute("SELECT count(*) FROM journal").fetchone()[0] <= ROW.itemsize / SAVED_STEP.itemsize
        )  # two rounds
        most = max(connection.execute("SELECT count(*) FROM states GROUP BY position"))
        assert most == (
            np.ceil(2 * (300 * SAVED_STEP.itemsize + 64) / ROW.itemsize),
        )  # twice the bytes of a journal entry


def spoil_header(path):
    path.write_bytes(b"garbage" * 20 + path.read_bytes()[140:])


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def running_sql(statement):
    def change(path):
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(statement)

    return change


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (spoil_header, "is damaged"),
        (cut_short, "is damaged"),
        (running_sql("UPDATE states SET state = zeroblob(length(state))"), "fails its checksum"),
        (running_sql("UPDATE journal SET data = zeroblob(length(data))"), "fails its checksum"),
        (running_sql("PRAGMA application_id = 7"), "not streamd's"),
        (running_sql(f"PRAGMA user_version = {FORMAT + 1}"), "from a newer streamd"),
    ],
)
def test_a_damaged_or_newer_file_is_explained_and_left_alone(tmp_path, spoil, complaint):
    with closing(Saved(tmp_path)) as saved:
        saved.take(0, 300)
        saved.store.checkpoint()
        saved.store.commit()
        saved.take(300, 400)
        saved.store.commit()
    spoil(path := tmp_path / FILE_NAME)
    before = path.read_bytes()
    with pytest.raises(UserError, match=f"{complaint}.*left as it is.*backup"):
        Saved(tmp_path)
    assert path.read_bytes() == before


def test_retention_drops_ended_episodes_and_keeps_firing_ones(tmp_path):
    with closing(Saved(tmp_path)) as saved:
        saved.take(0, 1200)
        saved.store.commit()
        log, firing = saved.store.log, {alert.id for alert in saved.engine.episodes}

        def kept():
            return {record["id"] for _, record in Logbook(saved.database.path).records(Filter(), 99)}

        queued = saved.queued()
        assert log.prune(time.time() - 60, 1000, ["sink"]) == {}
        assert kept() > firing
        assert log.prune(time.time() + 60, 2, ["sink"]) == {"sink": len(queued) - 2}
        assert (kept(), saved.queued()) == (firing, queued[-2:])


def test_rows_of_an_older_layout_are_read_by_name():
    old = np.dtype([("gone", "f8"), ("part", [("kept", "f4", (2,))]), ("count", "i4")], align=True)
    new = np.dtype([("count", "i8"), ("part", [("added", "f8"), ("kept", "f8", (2,))])], align=True)
    rows = np.frombuffer(np.array([(1.0, ([2, 3],), 4)], old).tobytes(), layouts.rebuild(layouts.describe(old)))
    (row,) = layouts.convert(rows, new)
    assert (row["count"], row["part"]["added"], row["part"]["kept"].tolist()) == (4, 0, [2, 3])


def test_where_ids_go_round_a_flagged_resend_of_the_same_message_is_a_repeat():
    receipts = Receipts()
    assert all(receipts.is_new(number, False, "t", b"1") for number in (6, 7))
    receipts.acknowledged([6, 7])
    assert not receipts.is_new(7, True, "t", b"1")
    assert receipts.is_new(7, True, "t", b"2")


def test_where_the_lowest_free_id_is_taken_only_what_was_never_acknowledged_is_a_repeat():
    receipts = Receipts()
    for _ in range(2):
        assert all(receipts.is_new(number, False, "t", b"1") for number in (1, 2))
        receipts.acknowledged([1, 2])
    assert receipts.is_new(1, True, "t", b"1")
    assert not receipts.is_new(1, True, "t", b"1")


def failing_on(name, monkeypatch):
    onset = Wording.onset
    monkeypatch.setattr(Wording, "onset", lambda self: 1 / 0 if self.name == name else onset(self))


@pytest.mark.parametrize("in_recovery", [False, True])
def test_an_error_sets_one_channel_aside_and_the_rest_stay_watched(tmp_path, monkeypatch, in_recovery):
    monkeypatch.setattr("streamd.store.sweep._ROW_BYTES_PER_JOURNAL_BYTE", 0)  # so that all is in the journal
    if not in_recovery:
        failing_on("step", monkeypatch)
    with closing(Saved(tmp_path)) as saved:
        saved.take(0, 350)
        saved.store.commit()
    failing_on("step", monkeypatch)
    with closing(Saved(tmp_path)) as saved:
        saved.take(350, 1200)
        saved.store.commit()
        step = saved.engine.table.by_name["step"]
        assert snapshot(saved.engine, [step]).states() == ["set_aside"] and saved.engine.skipped["set_aside"] == 850
        (paged,) = (record for record in saved.queued() if "set_aside" in record["details"])
        assert (paged["channel"], paged["alert"]) == ("step", "stale")
        assert [r for r in saved.queued() if r["channel"] == "drift"] == [
            r for r in unbroken()[1] if r["channel"] == "drift"
        ]
        assert paged["id"] in [alert.id for alert in actions.learn_again(saved.engine, step)]
        assert snapshot(saved.engine, [step]).states() == ["warming_up"]


def test_the_same_sample_after_forget_is_a_new_episode_even_across_a_crash(tmp_path):
    rules = [{"limits": {"high": 1}, "on_delay": 1}]
    for _ in range(3):
        with closing(Saved(tmp_path, rules)) as saved:
            if channel := saved.engine.table.by_name.get("a"):
                saved.store.report(saved.engine.forget([channel], START))
                saved.store.commit()
            saved.store.process(Batch.of([saved.engine.channel("a")], [START], [5]), START)
            saved.store.commit()
            records = saved.queued()
    assert [record["state"] for record in records] == ["firing", "resolved", "firing", "resolved", "firing"]
    assert [record["id"] for record in records[:-1:2]] == [record["id"] for record in records[1::2]]
    assert len({record["id"] for record in records}) == 3


def operator_of(saved, commit):
    operator = Operator(saved.store, Logbook(saved.database.path), Settings, threading.Lock(), commit)
    operator.resume()
    return operator


def test_an_action_that_an_earlier_release_promised_takes_effect_once(tmp_path):
    with closing(Saved(tmp_path)) as saved:
        saved.take(0, 10)
        asked = {"action": "shelve", "channel": "step", "reason": "why", "duration": "3600s", "by": ""}
        saved.store.note("operator", "promised", [asked, "me", START])
        saved.store.commit()
    for _ in range(2):
        with closing(Saved(tmp_path)) as saved:
            operator_of(saved, saved.store.commit).work(START, can_save=True)
            logged = Logbook(saved.database.path).actions(Filter(), 9)
            assert (saved.engine.table.by_name["step"].shelved_for, len(logged)) == ("why", 1)


@pytest.mark.parametrize("commits", range(5))
def test_an_action_on_many_has_all_its_effect_or_none_wherever_a_crash_comes(tmp_path, monkeypatch, commits):
    class Crash(BaseException):
        pass

    def commit():
        if not left.pop():
            raise Crash
        return saved.store.commit() is not None

    monkeypatch.setattr("streamd.daemon.operator._MOST_IN_A_SLICE", 1)
    left = [False, *[True] * commits]
    with closing(Saved(tmp_path)) as saved, pytest.raises(Crash):
        saved.take(0, 380)
        saved.store.commit()
        names, firing = set(saved.engine.table.by_name), {alert.id for alert in saved.engine.episodes}
        operator = operator_of(saved, commit)
        operator.request(Action(action="rename", match="*", to="new/*"), "me")
        for _ in names:
            operator.work(START, can_save=True)
    with closing(Saved(tmp_path)) as saved:
        operator, logbook = operator_of(saved, saved.store.commit), Logbook(saved.database.path)
        while operator.is_busy:
            operator.work(START, can_save=True)
        expected = {f"new/{name}" if commits and name != "gap" else name for name in names}
        assert set(saved.engine.table.by_name) == expected and len(logbook.actions(Filter(), 9)) == bool(commits)
        assert {record["channel"] for _, record in logbook.records(Filter(), 99)} <= expected
        assert {alert.id for alert in saved.engine.episodes} == firing != set()


def test_a_batch_that_is_shared_out_gives_the_same_records_in_the_same_order(monkeypatch):
    monkeypatch.setattr("streamd.engine.stepping.sharing._SMALLEST_SHARE", 100)
    monkeypatch.setattr("streamd.engine.stepping.sharing._NEIGHBOURS", 1)
    monkeypatch.setattr("streamd.engine.stepping.sharing.cores", lambda: 3)
    shared, alone = engine_with(*RULES), engine_with(*RULES)
    alerts = shared.process(table_batch(shared, COLUMNS), START + 1e6, on_all_cores=True)
    assert repr(alerts) == repr(alone.process(table_batch(alone, COLUMNS), START + 1e6))
    assert (learnt(shared), shared.taken) == (learnt(alone), alone.taken)
