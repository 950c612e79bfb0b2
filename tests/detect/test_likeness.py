"""What a channel has done before suppresses only its like, and hides nothing that is plainly new."""

import numpy as np
import pytest

from streamd.engine.changing import actions
from streamd.simulate.trials import feed
from tests.detect.switching import HOUR, WEEK, after, fired, samples_late, watched
from tests.series import DAY, EVERY, noise, weather

healthy_channels = pytest.mark.parametrize("healthy", [noise(60 * DAY), weather(60)], ids=["white", "weather"])


def with_surges(values, size=60, seed=0):
    """Of up to ten samples, on most days before day 50."""
    random, values = np.random.default_rng(seed), values.copy()
    for start in np.arange(DAY, 49 * DAY, DAY) + random.integers(0, DAY // 2, 48):
        values[start : start + random.integers(4, 11)] += size * random.uniform(0.8, 1.2)
    return values


@healthy_channels
def test_surges_soon_stop_alerting(healthy):
    alerts = watched(with_surges(healthy))[2]
    assert len(fired(alerts)) <= 3 and fired(alerts, 10) == []


@healthy_channels
def test_one_that_outlasts_them_all_is_news(healthy):
    (alert,) = fired(watched(with_surges(healthy) + 60 * after(healthy, 55))[2], 10)
    assert samples_late(alert, 55) < 30 and "; it usually comes back within " in alert.summary


@healthy_channels
@pytest.mark.parametrize("size", [-60, 20, 150], ids=["the other way", "smaller", "larger"])
def test_one_that_is_unlike_them_is_news_at_once(healthy, size):
    (alert,) = fired(watched(with_surges(healthy) + size * after(healthy, 55))[2], 10)
    assert samples_late(alert, 55) <= 12


def test_a_weekly_test_run_is_excused_until_it_does_not_stop():
    running = np.arange(70 * DAY) % WEEK // 6 == 100
    running[9 * WEEK + 600 :] = True
    alerts = fired(watched(running * noise(70 * DAY, level=230))[2])
    assert len(alerts) == 3 and samples_late(alerts[-1], 63) - 600 < 2 * HOUR


def test_confirming_withdraws_the_excuse():
    engine, channel, _ = watched(noise(20 * DAY))
    for week in range(6):
        values = noise(WEEK, week + 1) - 50 * (np.arange(WEEK) < 6)
        assert len(fired(feed(engine, "a", values, EVERY, 20 * DAY + week * WEEK))) == 1
        actions.confirm(engine, channel)


def test_no_excuse_holds_outside_the_limits():
    values = with_surges(noise(60 * DAY))
    values[55 * DAY : 55 * DAY + 6] += 80
    assert "out_of_tolerance" in {alert.alert for alert in fired(watched(values, {"limits": {"high": 178}})[2], 54)}


@pytest.mark.parametrize(
    "change",
    [lambda days: 15 * (days >= 0), lambda days: 25 * np.clip(days / 7, 0, 1), lambda days: 30 * (abs(days) < 0.02)],
    ids=["step", "ramp", "outage"],
)
def test_one_bad_afternoon_hides_nothing_months_later(change):
    values = weather(210)
    values[60 * DAY : 60 * DAY + 5 * HOUR] -= 200 * np.hanning(5 * HOUR)
    assert fired(watched(values + change(np.arange(210 * DAY) / DAY - 200))[2], 199)


def test_no_debt_hides_a_plain_step():
    values = weather(100)
    for order, day in enumerate(range(20, 60, 3)):
        values[day * DAY : day * DAY + HOUR] += 20 * (-1.7) ** order
    (alert,) = fired(watched(values + 15 * after(values, 95))[2], 90)
    assert samples_late(alert, 95) <= 4


def test_old_bursts_of_noise_hide_no_noise_that_is_plainly_new():
    values = weather(200)
    for day in (*range(20, 80, 6), 195):
        values[day * DAY : day * DAY + 6 * HOUR] += noise(6 * HOUR, day, 0, 1.5)
    assert [alert.alert for alert in fired(watched(values)[2], 190)] == ["variance"]
