"""The forecast on whole lives: real ones, those after a repair, and those of a fleet."""

from contextlib import closing

import numpy as np
import pytest

from benchmarks import lives as real
from streamd.engine.changing.teaching import teach
from streamd.engine.fleets import MOST_LIVES
from streamd.engine.records import Batch
from streamd.engine.showing.views import outlook, snapshot
from streamd.simulate.trials import feed
from tests.series import START, engine_with, noise, sample_of, shared, table_batch
from tests.store.test_durable import Saved

HOUR = 3600.0
RULE = {"limits": {"high": 160}, "lead_time": "20h", "disable": ["shift", "variance", "stale"]}
FLEET = RULE | {"fleet": "amplifiers"}


def real_set(name):
    return real.read_set(shared("data/wear"), name)


def test_batteries_with_a_knee_are_warned_in_time_with_an_interval_that_holds():
    lives, rule = real_set("severson")
    leads, covered, vague = np.array(real.judged(real.streamd, lives[::2], rule), float).T
    assert np.mean(leads >= 1) >= 0.88 and np.nanmean(covered) >= 0.82 and np.nanmean(vague) <= 0.15


def test_the_planning_list_holds_two_lead_times_out():
    covered = []
    for name in ("virkler", "severson", "led"):
        lives, rule = real_set(name)
        for life in (each for each in lives[::2] if real.is_judged(each, rule)):
            engine, seen = (
                engine_with(rule.model_dump(exclude_unset=True)),
                life.times <= life.ends - 2 * rule.lead_time,
            )
            engine.process(
                Batch.of([engine.channel("a")] * seen.sum(), START + life.times[seen], life.values[seen]), START + 1e8
            )
            found = snapshot(engine).describe(0)
            if found["seconds_to_limit"] is not None:
                left = life.ends - life.times[seen][-1]
                covered.append(found["seconds_to_limit_low"] <= left <= (found["seconds_to_limit_high"] or np.inf))
    assert len(covered) > 90 and np.mean(covered) >= 0.75


@pytest.mark.parametrize(
    ("share", "least"), [(np.inf, 45), (0.6, 27)], ids=["run past the limit", "some replaced early"]
)
def test_with_few_readings_each_life_after_a_repair_is_warned_in_time(share, least):
    (cracks, rule), in_time = real_set("virkler"), 0
    for first in range(10):
        engine, began = engine_with(rule.model_dump(exclude_unset=True)), START
        for number, life in enumerate(cracks[first:60:10]):
            is_cut = number % 2 == 0 and share < 1
            kept = life.times <= (share * life.ends if is_cut else np.inf)
            batch = Batch.of([engine.channel("a")] * kept.sum(), began + life.times[kept], life.values[kept])
            due = [a.time for a in engine.process(batch, batch.times[-1]) if a.alert == "maintenance_due" and a.firing]
            in_time += number > 0 and not is_cut and bool(due) and began + life.ends - due[0] >= rule.lead_time
            began = batch.times[-1] + 86_400
    assert in_time >= least


def knee(hours, seed, more=6):
    """It creeps, and covers the last two thirds of its way in a twentieth of its life."""
    age = np.arange(hours + more) / hours
    return noise(len(age), seed, size=0.2) + 20 * age + 40 * np.maximum(age - 0.95, 0) / 0.05


def straight(hours, seed):
    return noise(hours + 6, seed, size=0.2) + 60 * np.arange(hours + 6) / hours


def hours_ahead(engine, name, values, hours):
    due = [a for a in feed(engine, name, values, HOUR) if a.alert == "maintenance_due" and a.firing]
    return hours - sample_of(due[0].time, HOUR)


def with_sisters(shape, count=4, rule=FLEET):
    engine = engine_with(rule)
    for seed in range(count):
        feed(engine, f"sister{seed}", shape(280 + 15 * seed, seed), HOUR)
    return engine


def test_a_knee_that_comes_too_late_for_one_channel_is_foreseen_from_its_sisters():
    assert hours_ahead(with_sisters(knee, rule=RULE), "a", knee(300, 9), 300) < 20
    assert 20 <= hours_ahead(with_sisters(knee), "a", knee(300, 9), 300) <= 80


def test_unlike_sisters_do_no_harm():
    alone = hours_ahead(engine_with(RULE), "a", straight(300, 9), 300)
    assert 20 <= hours_ahead(with_sisters(knee), "a", straight(300, 9), 300) <= alone + 10


def test_a_part_that_is_replaced_early_is_no_life_and_one_replaced_on_its_warning_is():
    for hours, lives in ((180, 0), (285, 1)):
        engine = engine_with(FLEET)
        feed(engine, "a", np.concatenate([straight(300, 0)[:hours], straight(300, 1)[:40]]), HOUR)
        assert [round(each.times[-1] / HOUR, -1) for each in engine.fleets.lives.get("amplifiers", ())] == [300] * lives


def test_the_lives_are_bounded_taught_and_drawn():
    recorded, live = engine_with(FLEET), engine_with(FLEET)
    for seed in range(MOST_LIVES + 2):
        feed(recorded, f"sister{seed}", straight(100 + seed, seed), HOUR)
    for name in 2 * list(recorded.table.by_name):
        teach(live, recorded, name, START + 1e6)
    assert live.fleets.lives == recorded.fleets.lives and len(live.fleets.lives["amplifiers"]) == MOST_LIVES
    feed(live, "a", straight(110, 99)[:70], HOUR)
    sisters = outlook(live, live.table.by_name["a"])["sisters"]
    assert len(sisters) == MOST_LIVES and {each["value"][-1] for each in sisters} == {160}
    assert sample_of(sisters[0]["time"][-1], HOUR) == pytest.approx(110, abs=5)


def test_neither_crashes_nor_cores_change_what_a_fleet_says(tmp_path):
    columns = {f"unit{n}": np.full(1300, np.nan) for n in range(9)}
    for seed, values in enumerate(columns.values()):
        values[120 * seed : 120 * seed + 306] = knee(300, seed)
    for start in range(0, 1300, 97):
        with closing(Saved(tmp_path, [FLEET])) as saved:
            batch = table_batch(saved.engine, {n: each[start : start + 97] for n, each in columns.items()}, start, HOUR)
            saved.store.process(batch, START + 1300 * HOUR)
            saved.store.commit()
            records = saved.queued()
    engine = engine_with(FLEET)
    batch = table_batch(engine, columns | {f"other{n}": noise(1300, n) for n in range(8)}, 0, HOUR)
    unbroken = [a.record() for a in engine.process(batch, batch.times[-1], on_all_cores=True) if "unit" in a.channel]
    assert records == unbroken and len(engine.fleets.lives["amplifiers"]) == 9


def test_a_unit_with_a_knee_is_not_talked_out_of_it_by_straight_sisters():
    hours = np.arange(260)
    values = noise(260, 9, size=0.2) + 0.2 * hours + 0.004 * np.maximum(hours - 190, 0) ** 2
    ends = int(np.argmax(values >= 160))
    assert (
        hours_ahead(with_sisters(straight), "a", values, ends) >= hours_ahead(engine_with(RULE), "a", values, ends) - 2
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_partial_repair_among_few_readings_begins_a_new_life(seed):
    values = np.concatenate([np.arange(0, 9.3, 0.33), np.arange(6, 10.5, 0.33)])
    alerts = feed(
        engine_with({"limits": {"high": 10}, "lead_time": "2d"}), "a", noise(len(values), seed, values, 0.1), 86_400
    )
    last = [a for a in alerts if a.alert == "maintenance_due" and a.firing][-1]
    assert 29 < sample_of(last.time, 86_400) <= 29 + 10


@pytest.mark.parametrize("phase", range(4))
def test_a_weekly_swing_is_not_taken_for_wear_and_repair(phase):
    hours = np.arange(120 * 24)
    values = np.sin(2 * np.pi * hours / 168 + phase) + noise(len(hours), level=0, size=0.1, seed=phase)
    alerts = feed(engine_with({"limits": {"low": -2.3, "high": 2.3}, "lead_time": "2d"}), "a", values, HOUR)
    assert sum(alert.alert == "maintenance_due" and alert.firing for alert in alerts) <= 3
