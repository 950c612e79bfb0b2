import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.rules import Rule
from streamd.engine.backtest import Backtest
from streamd.engine.records import Batch
from streamd.engine.registry import FULL, IGNORED
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START, feed
from tests.series import QUICK, engine_with, episode, noise, run_table, sample_of, stepped, story, table_batch

RULES = [
    QUICK | {"limits": {"high": 125}, "lead_time": "2h"},
    {"match": "a/moded", "mode_from": "./mode", "maintenance_from": "./flag"},
    {"match": "a/gap", "derive": {"difference": ["./drifting", "./stepping"]}},
    {"match": "a/count", "failures": {"kind": "counter", "mtbf": "5h"}},
]


def eventful(count=1400):
    number = np.arange(count)
    silent = np.where((number > 600) & (number < 700), np.nan, noise(count, 5))
    return {
        "a/stepping": stepped(count),
        "a/drifting": noise(count, 1) + np.maximum(number - 400, 0) * 0.03,
        "a/noisy": 100 + noise(count, 2, 0) * np.where(number > 900, 4, 1),
        "a/moded": stepped(count, 1100, count, seed=3),
        "a/mode": number // 350 % 2,
        "a/flag": number // 50 == 9,
        "a/silent": silent,
        "a/count": np.maximum(number - 800, 0) // 10,
    }


YEAR = 365 * 86_400
# From a row, for so many rows, the stamps are off by so much: in all of their columns, or in one.
WRONG_STAMPS = st.tuples(
    st.integers(0, 1399),
    st.sampled_from([1, 2, 5, 1400]),
    st.sampled_from([YEAR, 70 * YEAR, -YEAR, -START, -3600]),
    st.sampled_from([None, "a/mode", "a/flag", "a/drifting"]),
)


def misdated(engine, wrong):
    """The eventful table as a batch, with wrong stamps."""
    batch = table_batch(engine, eventful())
    right = batch.times.copy()
    for first, count, error, name in wrong:
        chosen = (first <= batch.messages) & (batch.messages < first + count)
        chosen &= name is None or batch.channels == engine.channel(name)
        batch.times[chosen] = right[chosen] + error
    return batch


def pieces(batch, cuts):
    rows = itertools.pairwise(np.searchsorted(batch.messages, sorted({0, *cuts, 1400})))
    return [batch[start:stop] for start, stop in rows]


@settings(max_examples=25)
@given(st.lists(st.integers(1, 1399), max_size=30))
def test_alerts_and_state_do_not_depend_on_batching(cuts):
    whole, parts, columns = engine_with(*RULES), engine_with(*RULES), eventful()
    expected = run_table(whole, columns)
    alerts = []
    for start, stop in itertools.pairwise(sorted({0, *cuts, 1400})):
        alerts += run_table(parts, {name: values[start:stop] for name, values in columns.items()}, start)
        alerts += parts.tick(START + 60 * (stop - 1))
    assert len({alert.alert for alert in expected}) == 6
    assert sorted(map(repr, alerts)) == sorted(map(repr, expected))
    assert snapshot(parts).figures.tobytes() == snapshot(whole).figures.tobytes()


@settings(max_examples=12)
@given(st.lists(WRONG_STAMPS, min_size=1, max_size=3), st.lists(st.integers(1, 1399), max_size=20), st.booleans())
def test_nor_do_they_with_wrong_stamps(wrong, cuts, live):
    near = [row for first, *_ in wrong for row in range(max(first - 1, 1), min(first + 8, 1400))]
    outcomes = []
    for own_cuts in ([], cuts + near):
        engine = engine_with(*RULES, {"match": "a/stepping", "model": {"river": "PageHinkley"}}, live=live)
        alerts = [
            a for piece in pieces(misdated(engine, wrong), own_cuts) for a in engine.process(piece, START + 2 * YEAR)
        ]
        outcomes.append((sorted(map(repr, alerts)), snapshot(engine).figures.tobytes(), engine.skipped))
    assert outcomes[0] == outcomes[1]


@settings(max_examples=8)
@given(st.lists(WRONG_STAMPS, max_size=3), st.lists(st.integers(1, 1399), max_size=30))
def test_nor_does_a_backtest_or_the_order_of_its_records(wrong, cuts):
    outcomes = []
    with mock.patch("streamd.engine.backtest._SAMPLES_A_ROUND", 500):
        for own_cuts in ([], cuts):
            engine = engine_with(*RULES)
            outcomes.append(
                repr(list(itertools.chain(*Backtest(engine).run(pieces(misdated(engine, wrong), own_cuts)))))
            )
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("error", [YEAR, 70 * YEAR, -YEAR, -START])
@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize("column", [None, "a/mode", "a/flag", "a/drifting"])
def test_a_wrong_year_freezes_no_mode_flag_or_derived_channel(error, rows, column):
    engine = engine_with(*RULES)
    batch = misdated(engine, [(250, rows, error, column)])
    steps = engine.route(batch, START + 2 * YEAR)
    engine.judge(steps, START + 2 * YEAR)
    later = steps.records[steps.taken() & (steps.messages >= 300)]
    moded, derived = (later[later["channel"] == engine.channel(name)] for name in ("a/moded", "a/gap"))
    assert derived["date"].tolist() == moded["date"].tolist() == (START + 60 * np.arange(300, 1400)).tolist()
    assert moded["suspended"].tolist() == eventful()["a/flag"][300:].tolist()
    modes = [engine.table[mode_row].mode for mode_row in moded["mode_row"][~moded["suspended"]]]
    assert modes == [str(mode) for mode in eventful()["a/mode"][300:][~moded["suspended"]]]


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e31])
def test_a_batch_refuses_what_would_blind_a_detector(bad):
    with pytest.raises(ValueError, match="finite"):
        Batch.of([0], [START], [bad])


def test_channels_are_limited_and_can_be_ignored():
    engine = engine_with({"match": "debug/**", "ignore": True}, capacity=2)
    assert [engine.channel(name) for name in ("a", "debug/x", "b", "c", "a")] == [0, IGNORED, 1, FULL, 0]


def test_severity_and_labels_come_from_the_rules():
    engine = engine_with(QUICK | {"severity": {"shift": "info"}, "labels": {"team": "nav"}})
    alert = feed(engine, "a", stepped())[0]
    assert (alert.severity, alert.labels) == ("info", {"team": "nav"})


def test_new_rules_keep_what_is_learnt_and_close_what_is_moot():
    engine = engine_with(QUICK | {"limits": {"high": 104}, "disable": "maintenance_due"})
    assert len(feed(engine, "a", stepped()[:350])) == 2
    (closed,) = engine.reconfigure([Rule.model_validate(QUICK | {"false_alarm_every": "30d"})], START + 350 * 60)
    assert (closed.alert, closed.details["reason"]) == ("out_of_tolerance", "reconfigured")
    assert story(feed(engine, "a", stepped()[350:], first=350)) == [("shift", "resolved")]


def test_a_channel_that_is_gone_for_good_expires():
    engine = engine_with({"expire_after": "1d"})
    run_table(engine, {"old": noise(20), "kept": noise(20)})
    feed(engine, "kept", noise(20), first=1440)
    now = START + 1460 * 60
    (stale,) = engine.tick(now)
    (ended,) = engine.forget(engine.expired(now), now)
    assert (ended.id, ended.details["reason"], list(engine.table.by_name)) == (stale.id, "forgotten", ["kept"])
    assert engine.channel("new") == 0
    assert snapshot(engine, [engine.table[0]]).describe(0)["samples"] == 0


@pytest.mark.parametrize(("operation", "expected"), [("product", 24), ("ratio", 1.5), ("sum", 10), ("difference", 2)])
def test_derived_channels_appear_beside_their_inputs(operation, expected):
    engine = engine_with({"match": "*/out", "derive": {operation: ["./x", "./y"]}})
    run_table(engine, {"a/x": [6] * 3, "a/y": [4] * 3, "b/x": [1] * 3})
    described = {each["name"]: each for each in map(snapshot(engine).describe, range(5))}
    assert (described["a/out"]["last_value"], described["a/out"]["samples"]) == (expected, 3)
    assert described["b/out"]["samples"] == 0


def test_a_derived_channel_sees_what_its_inputs_hide():
    drive = 100 + 20 * np.sin(np.arange(600) / 9)
    radiated = drive * noise(600, 0, 0.9, 0.002) * np.where(np.arange(600) >= 400, 0.97, 1)
    engine = engine_with(QUICK, {"match": "tx/efficiency", "derive": {"ratio": ["./radiated", "./drive"]}})
    (alert,) = run_table(engine, {"tx/drive": drive, "tx/radiated": radiated})
    assert (alert.channel, sample_of(alert.onset)) == ("tx/efficiency", 400)


def test_derived_samples_wait_for_fresh_inputs_and_skip_division_by_zero():
    engine = engine_with({"match": "out", "derive": {"ratio": ["x", "y"], "max_age": "90s"}})
    gap = np.nan
    batch = table_batch(engine, {"x": [8, 9, gap, gap, gap, gap, 6, 5], "y": [gap, gap, 3, gap, 1, gap, gap, 0]})
    engine.process(batch, START)
    described = snapshot(engine, [engine.table.by_name["out"]]).describe(0)
    assert (described["samples"], described["last_value"], engine.skipped["not_finite"]) == (1, 3, 1)


def test_a_river_drift_detector_raises_model_alerts():
    engine = engine_with({"disable": ["shift"], "model": {"river": "ADWIN", "params": {"delta": 0.001}}})
    alerts = feed(engine, "a", stepped(1200, 600, 1200))
    assert story(alerts[:2]) == episode("model")
    assert 600 < sample_of(alerts[0].time) < 680


def test_a_river_anomaly_model_watches_a_group():
    model = {"river": "HalfSpaceTrees", "inputs": ["./b"], "params": {"n_trees": 5}}
    engine = engine_with({"disable": ["shift", "variance"]}, {"match": "g/a", "model": model})
    alerts = run_table(engine, {"g/a": noise(1100), "g/b": stepped(1100, 900, 960, 12, seed=1)})
    assert (alerts[0].channel, story(alerts)) == ("g/a", episode("model"))
    assert 900 < sample_of(alerts[0].time) < 915
