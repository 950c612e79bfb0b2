"""Silence that is one of a channel's regular silences raises nothing, and any other is still found."""

import numpy as np
import pytest

from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from tests.series import START, engine_with, noise

HOUR, DAY = 3600, 86400
MIDNIGHT = START - START % DAY


def stale_times(seconds, until):
    """In seconds from the first midnight."""
    engine = engine_with()
    batch = Batch.of([engine.channel("a")] * len(seconds), MIDNIGHT + seconds, noise(len(seconds)))
    alerts = engine.process(batch, MIDNIGHT + until) + engine.tick(MIDNIGHT + until)
    return [alert.time - MIDNIGHT for alert in alerts if alert.firing and alert.alert == "stale"]


def working_hours(days, week=7):
    seconds = np.arange(0, days * DAY, 120)
    late = np.random.default_rng(0).uniform(-1200, 1200, days)[seconds // DAY]
    return seconds[(seconds % DAY >= 7 * HOUR) & (seconds % DAY < 19 * HOUR + late) & (seconds // DAY % 7 < week)]


@pytest.mark.parametrize(("week", "learnt_after"), [(7, 2), (5, 4)])
def test_nights_and_weekends_are_learnt_from_two_of_each(week, learnt_after):
    seconds = working_hours(40, week)
    assert len(stale_times(seconds, seconds[-1])) == learnt_after


def test_silence_at_noon_is_found_within_minutes_and_a_missed_morning_within_two_hours():
    seconds = working_hours(10)
    noon = 9 * DAY + 12 * HOUR
    assert noon < stale_times(seconds[seconds < noon], 11 * DAY)[-1] <= noon + 600
    assert 10 * DAY + 7 * HOUR < stale_times(seconds, 11 * DAY)[-1] <= 10 * DAY + 9 * HOUR


def test_a_weekend_excuses_no_weekday():
    seconds = working_hours(23, 5)
    assert 23 * DAY + 7 * HOUR < stale_times(seconds, 26 * DAY)[-1] <= 23 * DAY + 9 * HOUR


def test_two_rates_are_learnt_and_silence_at_either_is_found():
    seconds = np.arange(0, 20 * DAY, 30)
    seconds = seconds[(seconds // (11 * HOUR) % 2 == 0) | (seconds % 600 == 0)]
    *learning, last = stale_times(seconds, 21 * DAY)
    assert len(learning) <= 3 and max(learning) < DAY and 20 * DAY < last < 20 * DAY + 2 * HOUR


@pytest.mark.parametrize("starts_in_batches", [True, False])
def test_samples_that_arrive_in_batches_are_learnt(starts_in_batches):
    engine, alerts = engine_with(live=True), []
    index, single = engine.channel("a"), 0 if starts_in_batches else 100
    arrivals = [*range(1, single + 1), *range(single + 30, single + 600, 30)]
    for before, count in zip([0, *arrivals], arrivals, strict=False):
        stamps = START + 10.0 * np.arange(before, count)
        alerts += engine.tick(stamps[-1]) + engine.process(
            Batch.of([index] * len(stamps), stamps, noise(len(stamps), count)), stamps[-1]
        )
    assert sum(alert.firing for alert in alerts) == (0 if starts_in_batches else 2)
    assert engine.tick(stamps[-1] + 600) == [] and snapshot(engine).states() != ["stale"]
    assert [alert.alert for alert in engine.tick(stamps[-1] + 900)] == ["stale"]
