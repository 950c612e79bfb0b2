"""What every listed check must do. A new check needs only its entry in `FAULTS`."""

import ast
import inspect
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.rules import ALERT_KINDS, Rule
from streamd.detect.checks.check import Depth
from streamd.detect.checks.listed import CHECKS
from streamd.detect.episode import RELEARNT
from streamd.detect.words import code_of
from streamd.engine.changing import actions
from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from tests.series import QUICK, ROOT, START, engine_with, episode, noise, run_table, story, table_batch
from tests.store.test_durable import Saved

BEGINS, ENDS, SAMPLES = 600, 800, 2000
NUMBERS = np.arange(SAMPLES)
FAULTY = (BEGINS <= NUMBERS) & (NUMBERS < ENDS)


class Fault(NamedTuple):
    """Values that are healthy but from `BEGINS` to `ENDS`, and the rule that the check needs."""

    values: np.ndarray
    rule: dict | None = None
    interval: int = 60


TURNS = NUMBERS // 4 % 2  # of something that switches
FAULTS = {
    "stale": Fault(np.where(FAULTY, np.nan, noise(SAMPLES))),
    "shift": Fault(noise(SAMPLES) + 8 * FAULTY),
    "variance": Fault(100 + noise(SAMPLES, level=0) * (1 + 3 * FAULTY)),
    "stuck": Fault(np.where(FAULTY, 100.5, noise(SAMPLES))),
    "maintenance": Fault(
        noise(SAMPLES) + 0.1 * (NUMBERS - BEGINS) * FAULTY, {"limits": {"high": 125}, "lead_time": "1h"}
    ),
    "tolerance": Fault(noise(SAMPLES) + 50 * FAULTY, {"limits": {"high": 125}}),
    "failure_rate": Fault(
        np.cumsum(NUMBERS % np.where(FAULTY, 2, 50) == 0), {"failures": {"kind": "counter", "mtbf": "50m"}}
    ),
    "stays": Fault((TURNS | FAULTY) * noise(SAMPLES), interval=900),
    "events": Fault(noise(SAMPLES) + 30 * (FAULTY & (NUMBERS % 7 == 0)), interval=1200),
    "status": Fault(np.where(FAULTY, code_of("Purge"), code_of("Run"))),
    "bouncing": Fault(1.0 * (FAULTY & (NUMBERS % 4 == 0))),
    "model": Fault(noise(SAMPLES) + 8 * (NUMBERS >= BEGINS), {"model": {"river": "ADWIN", "hold": 250}}),
}


def name_of(check):
    """That of its module."""
    return check.episode.__module__.split(".")[3]


def time_of(check, sample):
    return START + FAULTS[name_of(check)].interval * sample


every_check = pytest.mark.parametrize("check", CHECKS, ids=name_of)


def rule_of(check, **more):
    others = [kind for kind in ALERT_KINDS if kind != check.kind]
    return QUICK | {"disable": others} | (FAULTS[name_of(check)].rule or {}) | more


def run(engine, check, start=0, stop=SAMPLES):
    """A second channel keeps the recording's clock going."""
    columns = {"a": FAULTS[name_of(check)].values[start:stop], "steady": np.zeros(stop - start)}
    alerts = run_table(engine, columns, start, FAULTS[name_of(check)].interval) + engine.tick(time_of(check, stop - 1))
    return [alert for alert in alerts if alert.channel == "a"]


def firing(check):
    engine = engine_with(rule_of(check))
    (alert,) = run(engine, check, 0, ENDS - 1)
    return engine, engine.table.by_name["a"], alert


def test_every_kind_of_alert_has_a_check_and_every_check_a_fault():
    assert {check.kind for check in CHECKS} == set(ALERT_KINDS)
    assert sorted(map(name_of, CHECKS)) == sorted(FAULTS)


@every_check
def test_it_finds_its_fault_once_and_says_so(check):
    start, end = alerts = run(engine_with(rule_of(check)), check)
    assert (story(alerts), start.id) == (episode(check.kind), end.id)
    assert time_of(check, BEGINS) <= start.time < time_of(check, ENDS) <= end.time
    assert start.onset <= start.time and end.details["reason"] == "returned"
    for alert in alerts:
        assert alert.summary.startswith("a ") and {"before", "after", "unit"} <= set(alert.details)


@every_check
def test_it_can_be_disabled_from_the_start_or_while_it_fires(check):
    disabled = rule_of(check, disable=list(ALERT_KINDS))
    assert run(engine_with(disabled), check) == []
    engine, _, alert = firing(check)
    (ending,) = engine.reconfigure([Rule.model_validate(disabled)], time_of(check, ENDS))
    assert (ending.id, ending.details["reason"], run(engine, check, ENDS - 1)) == (alert.id, "reconfigured", [])


@every_check
def test_an_edit_that_does_not_concern_it_leaves_it_firing(check):
    engine, _, alert = firing(check)
    assert engine.reconfigure([Rule.model_validate(rule_of(check, unit="W"))], time_of(check, ENDS)) == []
    assert [(each.id, each.state) for each in run(engine, check, ENDS - 1)] == [(alert.id, "resolved")]


@every_check
@pytest.mark.parametrize("depth", [Depth.BASELINE, Depth.READINGS])
def test_starting_afresh_ends_it_and_clears_its_state_just_if_it_rests_on_that(check, depth):
    engine, channel, alert = firing(check)
    row = engine.table.rows[channel.index]
    before = repr([row[name] for name in check.fields])
    endings = engine.start_afresh(channel, depth, RELEARNT)
    if depth < check.rests_on:
        assert (endings, repr([row[name] for name in check.fields])) == ([], before)
        return
    assert [(each.id, each.details["reason"]) for each in endings] == [(alert.id, "relearnt")]
    blank, kept = np.zeros(1, row.dtype)[0], ("episode", *(check.kept if depth == check.rests_on else ()))
    for field in check.fields:
        assert all(repr(row[field][n]) == repr(blank[field][n]) for n in row[field].dtype.names if n not in kept)


@pytest.mark.parametrize("check", [check for check in CHECKS if check.accept], ids=name_of)
def test_what_it_found_can_be_accepted(check):
    engine, channel, alert = firing(check)
    assert [(each.id, each.details["reason"]) for each in actions.accept(engine, channel)] == [(alert.id, "accepted")]
    assert engine.table.row(channel.index).budget.raised == 0


@every_check
def test_neither_batches_nor_crashes_change_what_it_says(check, tmp_path):
    columns = {"a": FAULTS[name_of(check)].values, "steady": np.zeros(SAMPLES)}
    for start in range(0, SAMPLES, 350):
        with closing(Saved(tmp_path, [rule_of(check)])) as saved:
            part = {name: each[start : start + 350] for name, each in columns.items()}
            batch = table_batch(saved.engine, part, start, FAULTS[name_of(check)].interval)
            saved.store.process(batch, batch.times[-1])
            saved.store.tick(batch.times[-1])
            saved.store.commit()
            records = [record for record in saved.queued() if record["channel"] == "a"]
    assert records == [alert.record() for alert in run(engine_with(rule_of(check)), check)]


def assigned_in(path):
    """For each assignment to a field, the names that lead to it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            leading = list(ast.walk(node.value))
            yield {each.attr if isinstance(each, ast.Attribute) else getattr(each, "id", None) for each in leading}


@every_check
def test_nothing_else_assigns_to_its_fields(check):
    own = Path(inspect.getfile(check.episode))
    own = own.parent if own.name == "__init__.py" else own
    # `trend` is a library of methods, as Wald's test is. An upgrade must make up what an earlier release did not keep.
    allowed = (own, ROOT / "streamd/detect/trend", ROOT / "streamd/store/upgrades")
    sources = [path for package in ("detect", "engine", "store") for path in (ROOT / "streamd" / package).rglob("*.py")]
    writers = {path for path in sources if any(names & set(check.fields) for names in assigned_in(path))}
    assert [path for path in writers if not any(map(path.is_relative_to, allowed))] == []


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
    """Every check at once, on the worst data that can reach it."""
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
