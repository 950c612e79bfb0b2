"""Quiet on what a channel has done before, and at the resolution of its readings."""

import numpy as np
import pytest

from streamd.simulate.noise import NOISES
from streamd.simulate.trials import alerts_on, firing_samples
from tests.series import DAY, EVERY, QUICK, days_of, episode, noise, sample_of, story, weather

HUMP = np.sin(np.linspace(0, np.pi, 2 * DAY)) ** 2


def with_humps(values, size, *days):
    for day in days:
        values[day * DAY : (day + 2) * DAY] += size * HUMP
    return values


@pytest.mark.parametrize("seed", range(5))
def test_weather_is_quiet(seed):
    assert len(firing_samples(alerts_on(weather(120, seed), {}, EVERY))) <= 1


@pytest.mark.parametrize(("values", "size"), [(weather(120), 24), (noise(120 * DAY), 2.5)], ids=["weather", "white"])
def test_what_it_has_done_and_come_back_from_is_no_news(values, size):
    first, ended = alerts_on(with_humps(values.copy(), size, 40, 70, 100), {}, EVERY)
    assert (int(days_of([first])[0]), ended.details["reason"]) == (40, "returned")


def test_going_well_beyond_it_is_news_again():
    values = with_humps(with_humps(weather(120), 24, 40), 90, 80)
    assert [int(day) for day in days_of(alerts_on(values, {}, EVERY))] == [40, 80]


@pytest.mark.parametrize("days", [7, 30, 150])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_creep_on_a_wandering_channel_is_never_learnt_away(days, direction):
    values = weather(60 + days)
    values[60 * DAY :] += direction * np.linspace(0, 40, days * DAY)
    alert = alerts_on(values, {}, EVERY)[0]
    assert days_of([alert])[0] > 60 and direction * (alert.details["after"] - alert.details["before"]) > 5


@pytest.mark.parametrize(("level", "step"), [(1.4, 0.1), (1, 1), (0, 0.5), (24.11, 0.13), (1.09e9, 1000)])
def test_flicker_between_neighbouring_steps_is_nothing(level, step):
    beneath = np.interp(np.arange(40 * DAY), np.array([0, 10, 20, 30, 40]) * DAY, [0.2, 0.2, 0.9, 0.0, 0.5])
    values = level + step * np.round(beneath + noise(40 * DAY, level=0, size=0.2))
    assert alerts_on(values, {"disable": "stuck"}, EVERY) == []


@pytest.mark.parametrize("level", [0, 1.4, 1.09e9])
def test_rounding_dust_is_never_noise(level):
    rounding_error = noise(20 * DAY, level=0, size=1e-16 * max(level, 1)) * np.linspace(0, 30 if level else 1, 20 * DAY)
    assert alerts_on(level + rounding_error, {}, EVERY) == []


def test_one_number_in_two_precisions_is_one_number():
    assert alerts_on(np.where(np.arange(20 * DAY) < 10 * DAY, 1.4, float(np.float32(1.4))), {}, EVERY) == []


@pytest.mark.parametrize(("usual", "moved"), [(0, 1), (1, 0), (3, 2), (44, 0)])
@pytest.mark.parametrize("restarts", [0, 1, 2])
def test_a_status_alerts_whenever_it_moves(usual, moved, restarts):
    values = np.full(110 * DAY, float(usual))
    for row in range(restarts):
        values[7 + row : 100 * DAY : DAY] = moved
    for day in (20, 50, 80):
        values[day * DAY + 100 : day * DAY + 106] = moved
    alerts = alerts_on(values, {}, EVERY)
    assert story(alerts) == 3 * episode("shift")
    assert all(f"from {usual} to {moved}," in alert.summary for alert in alerts[::2])


def test_a_status_that_bounces_on_its_way_alerts_once():
    values = np.concatenate([np.zeros(10 * DAY), [1, 1, 0, 0, 1, 0, 0, 0, 0, 1, 0, 1], np.ones(DAY)])
    (alert,) = alerts_on(values, {}, EVERY)
    assert "rose from 0 to 1," in alert.summary


@pytest.mark.parametrize("wild", [-273, 0, 1e30])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("healthy", [weather(40), noise(40 * DAY)], ids=["weather", "white"])
def test_a_wild_row_each_night_raises_nothing_and_blinds_nothing(healthy, rows, wild):
    values = healthy.copy()
    values[30 * DAY + 100 :] += 12
    for row in range(rows):
        values[row::DAY] = wild
    alert = alerts_on(values, {}, EVERY)[0]
    assert (alert.alert, sample_of(alert.time, EVERY)) == ("shift", pytest.approx(30 * DAY + 102, abs=1))


def test_an_outage_during_the_warmup_does_not_blind_a_channel():
    values = weather(60)
    values[300:320] = -9999
    values[30 * DAY : 30 * DAY + 6] = 0
    values[45 * DAY :] += np.minimum(np.arange(15 * DAY) / (5 * DAY), 1) * 40
    first, second = days_of(alerts_on(values, {}, EVERY))[:2]
    assert first == pytest.approx(30, abs=0.02) and 45 < second < 51


def test_noise_beyond_all_precedent_is_found_on_a_wandering_channel():
    values = weather(60)
    values[40 * DAY : 41 * DAY] += noise(DAY, level=0, size=1.5)
    firing, ended = alerts_on(values, {}, EVERY)
    assert (firing.alert, days_of([firing])[0]) == ("variance", pytest.approx(40, abs=0.3))
    assert sample_of(ended.time, EVERY) < 42 * DAY


@pytest.mark.parametrize("name", ["white", "wander 1σ, 1 day", "daily cycle of 20σ"])
def test_the_scale_of_the_unit_changes_nothing(name):
    values = NOISES[name](np.random.default_rng(0), 12_000) + 25 * (np.arange(12_000) // 500 == 20)
    times = [
        [alert.time for alert in alerts_on(100 * scale + scale * values, QUICK | {"warmup": "3d"})]
        for scale in (1, 1e-6, 1e9)
    ]
    assert times[0] and times[0] == times[1] == times[2]


def test_a_dip_on_the_unwatched_side_does_not_dull_the_other():
    values = noise(60 * DAY)
    values[20 * DAY : 21 * DAY] -= 30
    values[50 * DAY :] += 3
    assert days_of(alerts_on(values, {"direction": "up"}, EVERY)) == pytest.approx([50], abs=0.05)


@pytest.mark.parametrize("interval", [6 * 3600, 86_400])
def test_a_slow_channel_keeps_to_the_budget_for_noise(interval):
    series = (noise(2 * 365 * 86_400 // interval, seed) for seed in range(50))
    assert sum(len(firing_samples(alerts_on(values, {}, interval), "variance")) for values in series) <= 0.3 * 100
