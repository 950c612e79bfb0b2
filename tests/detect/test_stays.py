"""How long a channel stays in each state, for what share of the time, and at which hours."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamd.config.rules import Rule
from streamd.simulate.trials import feed
from tests.detect.switching import HOUR, MONDAY, WEEK, after, fired, levels_of, on_and_off, samples_late, turns, watched
from tests.series import DAY, EVERY, START, noise


@pytest.mark.parametrize(("level", "state", "verb"), [(100, "on", "rests"), (0, "off", "starts")])
def test_a_stay_far_longer_than_any_before_is_one_alert_that_ends_with_it(level, state, verb):
    values = on_and_off(35, HOUR // 2)
    values[30 * DAY : 31 * DAY] = noise(DAY) * level / 100
    alerts = watched(values)[2]
    (alert,) = fired(alerts, 3)
    assert re.fullmatch(rf"a has been {state} for [12]h\S*; it usually {verb} within [45]\dm", alert.summary)
    assert samples_late(alert, 30) < 3 * HOUR and alerts[-1].summary == "a is switching as usual again"
    assert DAY < samples_late(alerts[-1], 30) < 1.5 * DAY


@pytest.mark.parametrize("seed", range(4))
def test_stays_of_a_random_length_keep_to_the_budget(seed):
    lengths = np.random.default_rng(seed).exponential(2 * HOUR, 5000) + 2
    on = np.searchsorted(np.cumsum(lengths), np.arange(365 * DAY)) % 2
    assert len(fired(watched(on * noise(365 * DAY, seed))[2], 3)) <= 2


def test_a_larger_share_of_the_time_is_found_though_no_stay_is_long():
    phase = np.arange(33 * DAY) % 12
    (alert,) = fired(watched((phase < np.where(after(phase, 30), 7, 4)) * noise(33 * DAY))[2], 3)
    assert re.fullmatch(r"a has been on for [45]\d% of the time lately; usually 3\d%", alert.summary)
    assert samples_late(alert, 30) < DAY


def office(weeks):
    since_monday = np.arange(weeks * WEEK) - MONDAY
    hours = since_monday % DAY // HOUR
    return 20 + 40 * ((since_monday % WEEK < 5 * DAY) & (hours >= 7) & (hours < 18)) + noise(weeks * WEEK, level=0)


def test_a_working_week_is_learnt_and_a_holiday_alerts_once():
    values, holiday = office(12), MONDAY + 9 * WEEK + 2 * DAY
    values[holiday : holiday + DAY] = noise(DAY, level=20)
    (alert,) = fired(watched(values)[2], 14)
    assert alert.summary.endswith("it is not usually at 20 at this time of the week")
    assert 7 * HOUR < samples_late(alert, holiday / DAY) < 10 * HOUR


def local_hours(days, zone):
    return np.array([datetime.fromtimestamp(START + EVERY * n, ZoneInfo(zone)).hour for n in range(days * DAY)])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Sydney"])
def test_a_timetable_follows_the_clocks_of_its_zone(zone):
    hours = local_hours(330, zone)
    values = 18 + 6 * ((hours >= 7) & (hours < 19)) + noise(330 * DAY, level=0, size=0.3)
    assert [a for a in fired(watched(values, {"timezone": zone})[2], 14) if "finding" in a.details] == []


def test_and_so_does_the_daily_profile():
    minutes = np.arange(120 * DAY) % HOUR / HOUR
    values = noise(120 * DAY) + 6 * np.sin(2 * np.pi * (local_hours(120, "Europe/Berlin") + minutes) / 24)
    assert fired(watched(values, {"timezone": "Europe/Berlin"})[2], 14) == []
    assert fired(watched(values)[2], 14) != []


def test_a_gap_is_no_stay():
    values = on_and_off(20, HOUR)
    engine, _, _ = watched(values)
    assert [alert for alert in feed(engine, "a", values, EVERY, 25 * DAY) if alert.alert != "stale"] == []


def test_a_slow_changeover_has_no_timetable():
    assert fired(watched(noise(300 * DAY) + 20 * turns(300, 2 * WEEK))[2], 80) == []


def test_nor_has_a_rare_state_that_comes_at_any_hour():
    lengths = np.random.default_rng(0).uniform(0.2, 1.8, (400, 2)) * [DAY, 1.5 * HOUR]
    on = np.searchsorted(np.cumsum(lengths), np.arange(150 * DAY)) % 2
    engine, channel, alerts = watched(on * noise(150 * DAY))
    assert (levels_of(engine, channel), fired(alerts, 20)) == ([0, 100], [])


@pytest.mark.parametrize("day", [2, 6, 12])
def test_equipment_that_dies_before_its_stays_are_known_is_found(day):
    values = on_and_off(day + 6)
    engine, _, alerts = watched(values * ~after(values, day + 1), {"disable": "stuck"})
    assert engine.episodes.open and samples_late(fired(alerts)[-1], day + 1) < 4.5 * DAY


def test_a_new_time_zone_keeps_what_was_learnt():
    values = noise(40 * DAY) + 6 * np.sin(2 * np.pi * np.arange(40 * DAY) / DAY) + 3 * after(noise(40 * DAY), 35)
    engine, _, _ = watched(values[: 30 * DAY])
    assert engine.reconfigure([Rule.model_validate({"timezone": "Asia/Kolkata"})], START + 30 * 86400) == []
    (alert,) = feed(engine, "a", values[30 * DAY :], EVERY, 30 * DAY)
    assert 0 < samples_late(alert, 35) < 10
