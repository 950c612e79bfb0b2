"""The forecast on wear as it really comes: speeding up, uneven, coarse, with rests and repairs."""

import numpy as np
import pytest

from streamd.config.rules import Rule
from streamd.engine.changing import actions
from streamd.engine.showing.views import outlook, snapshot
from streamd.simulate.trials import alerts_on, feed
from tests.series import engine_with, noise, sample_of

HOUR = 3600.0
RULE = {"warmup": 100, "lead_time": "20h", "limits": {"low": 40, "high": 160}}


def due(alerts):
    return [(a.state, sample_of(a.time, HOUR)) for a in alerts if a.alert == "maintenance_due"]


def wear(law, count=400, size=0.5, seed=0):
    """It begins at sample 200, and reaches the limit at 400."""
    return noise(count, seed, size=size) + 60 * law(np.maximum(np.arange(count) - 200, 0) / 200)


def exponential(time):
    return np.expm1(4 * time) / np.expm1(4)


@pytest.mark.parametrize(
    ("law", "speeding"),
    [(lambda time: time, False), (np.square, True), (exponential, True), (lambda time: time**2.6, True)],
)
@pytest.mark.parametrize("size", [0.001, 0.5])
def test_the_alert_says_whether_it_speeds_up(law, speeding, size):
    (alert,) = [a for a in alerts_on(wear(law, size=size), RULE, HOUR) if a.alert == "maintenance_due"]
    left = 400 - sample_of(alert.time, HOUR)
    assert 20 <= left <= (50 if speeding else 35)  # wear that speeds up may be at a knee, and is warned of sooner
    assert alert.details["seconds_to_limit"] / HOUR == pytest.approx(left, rel=0.15)
    assert alert.details["seconds_to_limit_low"] / HOUR - 1 <= left <= alert.details["seconds_to_limit_high"] / HOUR + 1
    assert alert.details["speeding_up"] is speeding and ("speeding up" in alert.summary) is speeding


def test_a_knee_in_long_steady_wear():
    life = np.arange(3000) / 3000
    ((_, warned),) = due(alerts_on(noise(3000, size=0.2) - 20 * life - 40 * np.exp(40 * (life - 1)), RULE, HOUR))
    assert 20 <= 3000 - warned <= 50


def test_noise_that_grows_with_the_wear():
    level, leads = 60 * exponential(np.arange(4000) / 4000), []
    for seed in range(10):
        values = 100 + level + (0.3 + level / 5) * noise(4000, seed, 0)
        leads += [4000 - at for state, at in due(alerts_on(values, RULE | {"lead_time": "100h"}, HOUR))]
    assert len(leads) == 10 and min(leads) >= 100 and max(leads) <= 220


def test_a_coarse_readings_first_steps_are_no_wear():
    values = np.round(100 + 10 * np.maximum(np.arange(2000) - 600, 0) ** 2 / 1400**2 + noise(2000, level=0, size=0.05))
    ((_, warned),) = due(alerts_on(values, {"limits": {"high": 110}, "lead_time": "2d"}, HOUR))
    assert 48 <= 2000 - warned <= 200


@pytest.mark.parametrize("rests", [[300], [372], [385], [250, 290, 330, 370]])
def test_a_short_recovery_neither_delays_the_warning_nor_ends_it(rests):
    values = wear(np.square)
    for rest in rests:
        values[rest : rest + 5] -= 0.7 * (values[rest] - 100)
    ((_, warned),) = due(alerts_on(values, RULE, HOUR))
    assert 19 <= 400 - warned <= 50


def test_every_life_between_repairs_is_warned_of_and_none_spends_the_budget():
    engine = engine_with(RULE)
    lives = [wear(exponential, 392, seed=seed)[0 if seed == 0 else 200 :] for seed in range(8)]
    story = due(feed(engine, "a", np.concatenate([*lives, noise(30, size=0.5)]), HOUR))
    assert [state for state, _ in story] == ["firing", "resolved"] * 8
    for life, ((_, warned), (_, ended)) in enumerate(zip(story[::2], story[1::2], strict=True)):
        repaired = 392 + 192 * life
        assert 20 <= repaired + 8 - warned <= 50 and 0 < ended - repaired <= 14
    described = snapshot(engine).describe(0)
    assert described["seconds_to_limit"] is None and described["budget"]["alerts_raised"] == 0


def test_a_part_that_is_replaced_before_any_warning_starts_afresh():
    lives = np.concatenate([np.linspace(1.0, 1.3, 13), 1 + 0.6 * np.expm1(np.arange(12) / 11) / np.expm1(1)])
    ((_, warned),) = due(alerts_on(np.round(lives, 2), {"limits": {"high": 1.6}, "lead_time": "2h"}, HOUR))
    assert 2 <= 24 - warned <= 5


def straight(time):
    return time


@pytest.mark.parametrize(("back_to", "settling"), [(100, 24), (100, 6), (135, 0)])
def test_slow_and_partial_repairs_are_repairs_too(back_to, settling):
    life = np.concatenate([np.linspace(157, back_to, settling + 1)[1:], np.arange(back_to, 157, 0.3)])
    level = np.concatenate([100 + 0.3 * np.maximum(np.arange(390) - 200, 0), *[life] * 7, np.full(60, back_to)])
    story = due(alerts_on(level + noise(len(level), level=0, size=0.5), RULE, HOUR))
    assert [state for state, _ in story] == ["firing", "resolved"] * 8
    assert all(level[at] < 154.3 for state, at in story if state == "firing")
    assert story[-1][1] < len(level) - 45


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_few_wild_readings_do_not_upset_it(count, seed):
    values = wear(straight, seed=seed)
    values[300 : 300 + count] = 175
    assert 20 <= 400 - due(alerts_on(values, RULE, HOUR))[-1][1] <= 50


def test_the_pace_carries_across_a_step():
    values = wear(straight, 345) + 15 * (np.arange(345) >= 300)
    (alert,) = [a for a in alerts_on(values, RULE, HOUR) if a.alert == "maintenance_due"]
    assert 20 <= 350 - sample_of(alert.time, HOUR) <= 40
    assert alert.details["slope_per_hour"] == pytest.approx(0.3, abs=0.04)


def test_an_alert_for_one_threshold_does_not_hide_the_other():
    values = np.append(wear(straight, 390), noise(20, level=45, size=0.5))
    rule = RULE | {"strategy": "fixed", "threshold": {"low": 50, "high": 150}}
    alerts = [a for a in alerts_on(values, rule, HOUR) if a.alert == "maintenance_due" and a.firing]
    assert [alert.details["limit"] for alert in alerts] == [160, 40]


def test_a_wider_limit_ends_the_alert_and_its_forecast():
    engine = engine_with(RULE)
    feed(engine, "a", wear(straight, 385), HOUR)
    ended = engine.reconfigure([Rule.model_validate(RULE | {"limits": {"high": 1000}})], 0.0)
    assert [(a.alert, a.details["reason"]) for a in ended] == [("maintenance_due", "reconfigured")]
    assert snapshot(engine).describe(0)["seconds_to_limit"] is None


def test_no_time_left_is_shown_from_the_moment_of_a_repair():
    engine = engine_with(RULE)
    feed(engine, "a", np.append(wear(straight, 390), noise(4, size=0.5)), HOUR)
    assert snapshot(engine).describe(0)["seconds_to_limit"] is None


def swells(count):
    """Each rises most of the way to the limit, and comes back by itself."""
    swell = 48 * (1 - np.abs(np.linspace(-1, 1, 130)))
    return noise(200 + 330 * count) + np.concatenate([np.zeros(200), *[np.append(swell, np.zeros(200))] * count])


def test_a_drift_that_keeps_coming_back_becomes_the_channels_way():
    story = due(alerts_on(swells(10), RULE, HOUR))
    assert 1 <= len(story) / 2 <= 4 and story[-1][1] < 200 + 330 * 5


def test_unless_it_is_confirmed():
    engine, values, warned = engine_with(RULE), swells(6), 0
    for first in range(0, len(values), 10):
        if any(state == "firing" for state, _ in due(feed(engine, "a", values[first : first + 10], HOUR, first))):
            actions.confirm(engine, engine.table.by_name["a"])
            warned += 1
    assert warned == 6


def test_where_the_readings_cannot_bound_the_time_it_says_no_sooner_than():
    for seed in range(100):
        values = noise(300, seed, size=5) + 0.6 * np.maximum(np.arange(300) - 200, 0)
        (alert,) = [a for a in alerts_on(values, RULE, HOUR) if a.alert == "maintenance_due"]
        if alert.details["seconds_to_limit_high"] is None:
            break
        assert "no sooner than" not in alert.summary
    assert "no sooner than" in alert.summary


def test_a_drift_far_slower_than_the_lead_time_is_forecast_weeks_ahead():
    engine, days = engine_with({"limits": {"high": 110}, "lead_time": "1h"}), np.arange(60 * 1440) / 1440
    assert due(feed(engine, "a", noise(len(days)) + 0.1 * np.maximum(days - 10, 0))) == []
    described = snapshot(engine).describe(0)
    assert described["seconds_to_limit"] / 86_400 == pytest.approx(50, abs=4)
    assert described["seconds_to_limit_low"] < 50 * 86_400 < described["seconds_to_limit_high"]


@pytest.mark.parametrize("direction", [1, -1])
def test_the_charts_fan_bends_with_the_forecast(direction):
    engine = engine_with(RULE)
    feed(engine, "a", 100 + direction * (wear(np.square, 370) - 100), HOUR)
    for time, low, middle, high in outlook(engine, engine.table.by_name["a"])["fan"]:
        assert low < middle < high
        assert middle == pytest.approx(100 + direction * 60 * ((sample_of(time, HOUR) - 200) / 200) ** 2, abs=3)
