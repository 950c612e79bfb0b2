"""After any edit, by reload or restart, the settings in force and the watch on the limits are as on a fresh start."""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.rules import Rule
from streamd.engine.changing import actions
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import feed
from tests.engine.kinds import KINDS, NAME, send
from tests.series import QUICK, START, engine_with, noise, run_table, story
from tests.store.test_durable import Saved

# For every key, values to set it to. The last undoes the others, where a later rule can.
VALUES = {
    "match": ["u/*", NAME],
    "ignore": [True, False],
    "false_alarm_every": ["1d", "1y"],
    "warmup": [30, "2h", None],
    "nominal": [5, None],
    "noise": [0.2, None],
    "min_shift": [3, None],
    "direction": ["up", "down", "both"],
    "adopt_after": ["10m", "never", "7d"],
    "wraps_at": [360, 1000, None],
    "counter": [True, False, None],
    "rate_per": ["1m", "2m", "1s"],
    "mode_from": ["./mode", "./flag", None],
    "in_mode": [1, [0, "standby"], []],
    "healthy_words": ["OK", [0, 1], []],
    "find_states": [False, True],
    "timezone": ["Europe/Berlin", "UTC"],
    "maintenance_from": ["./flag", "./mode", None],
    "explained_by": [["./swing"], ["./swing", "./b"], []],
    "limits": [{"high": 10}, {"low": 6}, {"low": -50, "high": 50}, {"high": None}, {}],
    "deadband": [1, None],
    "on_delay": [1, "7m", None],
    "off_delay": [2, "7m", None],
    "lead_time": ["1h", "1d"],
    "fleet": ["amplifiers", None],
    "outage": [True, None],
    "strategy": ["fixed", "three_level", "adaptive"],
    "threshold": [{"high": 9}, {}],
    "stale_after": ["never", "3m", None],
    "expire_after": ["never", "90d"],
    "disable": [["out_of_tolerance"], ["shift", "stale", "variance"], []],
    "severity": ["info", {"out_of_tolerance": "critical"}],
    "unit": ["W", ""],
    "labels": [{"team": "nav"}, {}],
    "derive": [{"sum": ["./a", "./b"]}, {"product": ["./a", "./b"]}, None],
    "failures": [{"kind": "counter"}, {"kind": "status"}, None],
    "model": [{"river": "PageHinkley"}, None],
}
EDITED_AT, SETTLED_AT = 300, 440
# It is outside its limits at the edit or not; long inside; outside; and inside again.
LEVELS = np.repeat([5.0, 5.0, 5.0, 900.0, 5.0], [EDITED_AT - 20, 20, SETTLED_AT - EDITED_AT + 10, 100, 150])
KEPT = ("out_of_tolerance", "stale")  # the alerts that rest on nothing learnt
EDITS = st.sampled_from(list(VALUES)).flatmap(lambda key: st.fixed_dictionaries({key: st.sampled_from(VALUES[key])}))


def test_every_key_is_tried():
    assert set(VALUES) == set(Rule.model_fields)


def rules_of(kind, edits):
    given = [{"match": NAME, "limits": {"high": 10}} if kind != "taken for a counter" else {}, KINDS[kind].rule, *edits]
    # A rule for all channels would derive one from itself, or make a mode its own mode.
    return [QUICK, *({"match": NAME} | rule for rule in given)]


def in_force(engine):
    channel = engine.table.by_name.get(NAME)
    return channel and {
        "rule": channel.rule.model_dump(),
        "tunings": {
            repr(engine.table.rows["tuning"][each.index].item()) for each in engine.table.with_mode_rows(channel)
        },
        "residual": bool(engine.table.residual_table.residual(channel.index)),
        "labels": channel.all_labels(),
        "state": snapshot(engine, [channel]).states() == ["set_aside"],
    }


def watch_on_limits(engine, kind):
    """What it shows once the edit is some time past, and what it says from then on."""
    send(engine, KINDS[kind], LEVELS, np.arange(EDITED_AT, SETTLED_AT))
    shown = [(a.alert, a.severity) for a in engine.episodes if a.channel == NAME and a.alert in KEPT]
    alerts = send(engine, KINDS[kind], LEVELS, np.arange(SETTLED_AT, len(LEVELS)))
    alerts += [alert for alert in engine.tick(START + 60 * len(LEVELS) + 3600) if alert.channel == NAME]
    learnt = engine.table.rule_for(NAME).deadband is None  # from the noise, which a fresh start has yet to learn
    return shown, [
        (a.alert, a.state, a.severity, (a.firing or not learnt) and a.time) for a in alerts if a.alert in KEPT
    ]


def check_edit(kind, before, after, *, restarts, faulty):
    old, new = rules_of(kind, before), rules_of(kind, after)
    levels = np.where(faulty & (np.arange(len(LEVELS)) >= EDITED_AT - 20), 900.0, LEVELS)
    with tempfile.TemporaryDirectory() as folder:
        if restarts:
            with closing(Saved(Path(folder), old)) as saved:
                saved.store.report(send(saved.engine, KINDS[kind], levels, np.arange(EDITED_AT)))
                saved.store.checkpoint()
                saved.store.commit()
            with closing(Saved(Path(folder), new, now=START + 60 * (EDITED_AT - 1))) as saved:
                edited = saved.engine
                edited.downtime_seconds = 0.0
        else:
            send(edited := engine_with(*old), KINDS[kind], levels, np.arange(EDITED_AT))
            edited.reconfigure([Rule.model_validate(rule) for rule in new], START + 60 * (EDITED_AT - 1))
    fresh = engine_with(*new)
    assert watch_on_limits(edited, kind) == watch_on_limits(fresh, kind)
    assert in_force(edited) == in_force(fresh)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("key", VALUES)
def test_setting_a_key_and_undoing_it_by_a_later_rule(kind, key):
    first, last = {key: VALUES[key][0]}, {key: VALUES[key][-1]}
    check_edit(kind, [], [first], restarts=False, faulty=False)
    check_edit(kind, [first, {}], [first, last], restarts=False, faulty=True)


@settings(max_examples=100)
@given(st.sampled_from(list(KINDS)), *[st.lists(EDITS, max_size=3)] * 3, st.booleans(), st.booleans())
def test_any_edit(kind, kept, removed, added, restarts, faulty):
    check_edit(kind, kept + removed, kept + added, restarts=restarts, faulty=faulty)


@pytest.mark.parametrize("counter", [False, True])
def test_an_edit_of_counter_leaves_the_limits_watched(counter):
    engine = engine_with(rule := {"limits": {"high": 10}})
    feed(engine, "a", noise(100, level=5))
    engine.reconfigure([Rule.model_validate(rule | {"counter": counter})], START + 6000)
    assert story(feed(engine, "a", 900.0 * np.arange(1, 9), first=100)) == [("out_of_tolerance", "firing")]
    assert engine.table.row(0).clock.samples == 108


def test_a_channel_that_is_no_longer_derived_goes_and_is_not_stale():
    engine = engine_with({"match": "sum", "derive": {"sum": ["a", "b"]}})
    run_table(engine, {"a": noise(20), "b": noise(20)})
    engine.reconfigure([], START + 1200)
    assert run_table(engine, {"a": noise(20), "b": noise(20)}, 20) + engine.tick(START + 2400) == []
    assert set(engine.table.by_name) == {"a", "b"}


@pytest.mark.parametrize("kind", KINDS)
def test_relearn_and_an_edit_that_outdates_the_baseline_leave_the_same_row(kind):
    rules = rules_of(kind, [])
    relearnt, edited = engines = engine_with(*rules), engine_with(*rules_of(kind, [{"nominal": 5}]))
    for engine in engines:
        send(engine, KINDS[kind], LEVELS, np.arange(EDITED_AT))
    actions.learn_again(relearnt, relearnt.table.by_name[NAME])
    edited.reconfigure([Rule.model_validate(rule) for rule in rules], START)
    rows = [engine.table.rows[engine.channel(NAME)] for engine in engines]
    assert (
        len({repr([row[name] for name in ("baseline", "sudden", "incident", "trend", "stuck")]) for row in rows}) == 1
    )


def test_an_edit_of_how_it_is_shown_changes_nothing_of_how_it_is_judged():
    edited, unbroken = engines = engine_with(QUICK), engine_with(QUICK)
    for engine in engines:
        feed(engine, "a", noise(1000))
    edited.reconfigure([Rule.model_validate(QUICK | {"unit": "W", "expire_after": "1y"})], START + 60_000)
    assert edited.table.memory(0)[0].tobytes() == unbroken.table.memory(0)[0].tobytes()
