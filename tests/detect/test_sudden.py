"""Sudden, large changes: found at once, found again, and ranked above a smaller alert."""

import numpy as np
import pytest

from streamd.config.rules import Rule
from streamd.engine.changing import actions
from streamd.engine.records import Batch
from streamd.simulate.noise import NOISES, UNFORESEEABLE
from streamd.simulate.trials import START, alerts_on, feed, firing_samples
from tests.series import DAY, EVERY, days_of, engine_with, episode, noise, sample_of, story, weather

WANDERING = {name: (NOISES | UNFORESEEABLE)[name] for name in ("wander 1σ, 1 day", "AR(1) 0.99", "random walk")}


@pytest.mark.parametrize("name", WANDERING)
@pytest.mark.parametrize("step", [12, -12])
def test_a_step_on_a_wandering_channel_is_found_within_a_few_samples(name, step):
    for seed in range(10):
        values, start = WANDERING[name](np.random.default_rng(seed), 20_000), 12_000 + 700 * seed
        values[start:] += step
        assert {start + 2, start + 3, start + 4} & set(firing_samples(alerts_on(values, {}), "shift"))


@pytest.mark.parametrize("interval", [1, 60, 3600, 86_400])
def test_an_outage_is_one_episode_at_any_cadence(interval):
    values = 50 + WANDERING["AR(1) 0.99"](np.random.default_rng(0), 3000)
    values[2500:2506] = 0
    firing, ended = (
        a
        for a in alerts_on(values, {"adopt_after": f"{50 * interval}s"}, interval)
        if sample_of(a.onset, interval) == 2500
    )
    assert [sample_of(time, interval) for time in (firing.onset, firing.time)] == [2500, 2502]
    assert sample_of(ended.time, interval) < 2530


@pytest.mark.parametrize("healthy", [weather(150), noise(150 * DAY, level=20)], ids=["weather", "white"])
def test_the_same_outage_is_found_month_after_month(healthy):
    values = healthy.copy()
    for day in (30, 60, 90, 120):
        values[day * DAY : day * DAY + 6] -= 20
    assert days_of(alerts_on(values, {}, EVERY)) == pytest.approx([30, 60, 90, 120], abs=0.02)


@pytest.mark.parametrize("jump", [40, -60])
@pytest.mark.parametrize(
    ("healthy", "smaller"),
    [
        (noise(50 * DAY), 1.5),
        (noise(50 * DAY), 8),
        (weather(50), 8),
        (weather(50), np.minimum(np.arange(10 * DAY) / DAY, 3) * 9),
    ],
    ids=["small step", "step", "step on weather", "ramp on weather"],
)
def test_a_large_change_supersedes_a_smaller_alert(healthy, smaller, jump):
    values = healthy.copy()
    values[40 * DAY :] += smaller
    values[44 * DAY :] += jump
    first, closed, second = alerts_on(values, {}, EVERY)[:3]
    assert (closed.id, closed.state, closed.details["reason"]) == (first.id, "resolved", "superseded")
    assert (second.firing, second.time, sample_of(second.onset, EVERY)) == (True, closed.time, 44 * DAY)
    assert sample_of(second.time, EVERY) <= 44 * DAY + 4 and second.id != first.id
    assert second.details["after"] - second.details["before"] == pytest.approx(jump, abs=4)


def test_it_supersedes_growing_noise_too():
    values = 100 + noise(9000, level=0) * np.where(np.arange(9000) > 6000, 3, 1)
    values[7000:] += 60
    alerts = alerts_on(values, {})
    assert sorted(story(alerts)) == sorted([*episode("variance"), ("shift", "firing")])
    assert [alert.details["reason"] for alert in alerts if not alert.firing] == ["superseded"]


def test_an_adopted_step_takes_the_precedent_along():
    values = weather(90)
    values[30 * DAY :] += 200
    values[60 * DAY : 60 * DAY + 6] -= 15
    alerts = alerts_on(values, {}, EVERY)
    assert days_of(alerts) == pytest.approx([30, 60], abs=0.02)
    assert [alert.details["reason"] for alert in alerts[1::2]] == ["adopted", "returned"]


def test_a_livelier_new_level_is_adopted_with_its_ways():
    values = np.where(np.arange(70 * DAY) < 30 * DAY, noise(70 * DAY, level=5, size=0.01), 40 + weather(70))
    assert story(alerts_on(values, {}, EVERY)) == episode("shift")


def test_the_way_back_from_an_unwatched_side_is_nothing():
    values = weather(60)
    values[30 * DAY : 36 * DAY] -= 50
    assert alerts_on(values, {"direction": "up"}, EVERY) == []


def test_what_the_weather_did_during_a_gap_is_not_sudden():
    values, engine = weather(40), engine_with({"disable": "stale"})
    kept = np.flatnonzero((np.arange(40 * DAY) - int(30.25 * DAY)) // (DAY // 2) != 0)
    batch = Batch.of([engine.channel("x")] * len(kept), START + EVERY * kept, values[kept])
    assert abs(values[int(30.25 * DAY)] - values[int(30.75 * DAY)]) > 3
    assert engine.process(batch, batch.times[-1]) == []


@pytest.mark.parametrize("healthy", [weather(50), noise(50 * DAY, level=20)], ids=["weather", "white"])
def test_an_outage_is_found_days_into_a_shift_the_other_way(healthy):
    values = healthy.copy()
    values[40 * DAY :] += 25
    values[42 * DAY : 42 * DAY + 24] = 0
    assert days_of(alerts_on(values, {"disable": "stuck"}, EVERY)) == pytest.approx([40, 42], abs=0.02)


@pytest.mark.parametrize(
    ("healthy", "later"),
    [
        (weather(70), -40.0 * (np.arange(28 * DAY) < 12)),
        (weather(70), 15.0),
        (noise(70 * DAY), noise(28 * DAY, 1, level=0, size=30)),
    ],
    ids=["an outage on top", "half mended", "growing noise"],
)
def test_a_confirmed_fault_is_neither_adopted_nor_dropped_while_any_of_it_is_left(healthy, later):
    values, engine = healthy.copy(), engine_with({})
    values[40 * DAY :] -= 30
    values[42 * DAY :] += later
    feed(engine, "a", values[: 41 * DAY], EVERY)
    actions.confirm(engine, engine.table.by_name["a"])
    alerts = feed(engine, "a", values[41 * DAY :], EVERY, 41 * DAY)
    assert "adopted" not in [alert.details.get("reason") for alert in alerts]
    assert "shift" in [alert.alert for alert in engine.episodes]


def test_a_gap_does_not_count_as_having_held():
    engine, values = engine_with({"disable": "stale"}), noise(21 * DAY)
    values[20 * DAY + 200 :] -= 30
    feed(engine, "a", values, EVERY)
    (ended,) = feed(engine, "a", noise(DAY, 1), EVERY, 33 * DAY)
    assert ended.details["reason"] == "returned"


def test_a_min_shift_above_an_open_shift_closes_it_as_reconfigured():
    engine = engine_with({})
    feed(engine, "a", noise(2000) - 30 * (np.arange(2000) > 1500))
    (ended,) = engine.reconfigure([Rule(min_shift=50)], START + 60 * 2000)
    assert ended.details["reason"] == "reconfigured"
