import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.rules import Rule
from streamd.engine.records import Batch
from streamd.engine.roster import FULL, IGNORED
from streamd.engine.showing.views import chart, snapshot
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


EXTREMES = st.sampled_from([0.0, 1.0, -1.0, 1e30, -1e30, 1e-300, 1.09e9])
STRETCHES = st.tuples(
    st.integers(1, 300), EXTREMES, st.sampled_from([0, 1e-9, 1, 1e25]), st.sampled_from([0, 0.001, 1, 60, 1e5, -50])
)
ODD_RULES = [
    {},
    {"warmup": 0, "limits": {"low": -1, "high": 2}, "lead_time": "1s", "adopt_after": "1m", "false_alarm_every": "1s"},
    {"nominal": 0, "noise": 1, "wraps_at": 360, "adopt_after": "1h"},
    {"limits": {"high": 5}, "threshold": {"high": 4}, "strategy": "three_level", "warmup": "1s"},
    *({"failures": {"kind": kind}, "warmup": 5} for kind in ("events", "counter", "status", "hours_between")),
]


@settings(max_examples=300)
@given(st.lists(STRETCHES, min_size=1, max_size=8), st.sampled_from(ODD_RULES))
def test_any_finite_series_gives_well_formed_episodes(stretches, rule):
    """The conformance suite: every detector, on the worst data that can reach it."""
    engine = engine_with(rule)
    values = np.concatenate([noise(count, count, level, size) for count, level, size, _ in stretches]).clip(-1e30, 1e30)
    times = START + np.cumsum(np.concatenate([np.full(count, gap) for count, _, _, gap in stretches]))
    alerts = engine.process(Batch.of([engine.channel("a")] * len(times), times, values), times.max())
    firing, seen = {}, set()
    for alert in alerts + engine.tick(times.max() + 1e7):
        assert "nan" not in alert.summary.replace("maintenance", ""), alert.summary
        assert alert.record()["time"] >= "2025"
        if alert.firing:
            assert alert.alert not in firing
            assert alert.id not in seen
            firing[alert.alert] = alert.id
            seen.add(alert.id)
        else:
            assert firing.pop(alert.alert) == alert.id
    assert snapshot(engine).describe(0)["samples"] == engine.taken == len(times) - engine.skipped.total()
    assert len(chart(engine, engine.table[0])["series"]["time"]) <= 120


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


def test_history_is_bounded_and_keeps_extremes():
    engine, values = engine_with({}), noise(15_000)
    values[7000] = 160
    feed(engine, "a", values)
    series = chart(engine, engine.table[0])["series"]
    assert max(series["high"]) == pytest.approx(160)
    assert min(series["low"]) == pytest.approx(values.min())
    assert series["time"] == sorted(series["time"])
    assert (series["time"][0], series["time"][-1]) == (START, START + 14_999 * 60)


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
