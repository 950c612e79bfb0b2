"""Brief events are counted, and a rise in their rate is one alert."""

import re

import numpy as np
import pytest

from streamd.engine.records import Batch
from tests.detect.switching import HOUR, after, fired, on_and_off, samples_late, watched
from tests.series import DAY, EVERY, START, engine_with, noise, weather


def events(days, usual, raised, seed=0):
    """At so many a day, and more from day 40 on."""
    chance = np.random.default_rng(seed).random(days * DAY) * DAY
    return chance < np.where(after(chance, 40), raised, usual)


@pytest.mark.parametrize("healthy", [noise(45 * DAY), weather(45)], ids=["white", "weather"])
@pytest.mark.parametrize("seed", range(3))
def test_more_frequent_spikes_are_one_alert(healthy, seed):
    (alert,) = fired(watched(healthy + 30 * events(45, 0.2, 12, seed))[2], 10)
    assert re.fullmatch(r"a has spiked \d+ times in \S+; usually once in \d+d\S*", alert.summary)
    assert (alert.alert, alert.details["events"]) == ("failure_rate", "spikes") and samples_late(alert, 40) < 1.5 * DAY


@pytest.mark.parametrize("rate", [0.2, 3])
def test_spikes_at_a_steady_rate_keep_to_the_budget(rate):
    assert len(fired(watched(noise(365 * DAY) + 30 * events(365, rate, rate))[2], 10)) <= 2


def test_one_cluster_counts_once():
    values = noise(45 * DAY) + 30 * events(45, 0.2, 0.2)
    values[40 * DAY : 40 * DAY + 2 * HOUR : 6] += 30
    assert fired(watched(values)[2], 10) == []


def test_more_missed_samples_are_found():
    engine, kept = engine_with({}), np.flatnonzero(~events(42, 1, 40) | (np.arange(42 * DAY) % 3 == 0))
    times = START + EVERY * kept
    (alert,) = fired(
        engine.process(Batch.of([engine.channel("a")] * len(kept), times, noise(len(kept))), times[-1]), 10
    )
    assert alert.details["events"] == "missed_samples" and samples_late(alert, 40) < DAY


def test_a_new_cadence_misses_nothing():
    engine, times = engine_with({}), START + np.cumsum(np.repeat([60.0, 300.0], [15 * 1440, 5 * DAY]))
    alerts = engine.process(Batch.of([engine.channel("a")] * len(times), times, noise(len(times))), times[-1])
    assert [alert for alert in alerts if alert.alert == "failure_rate"] == []


def test_short_cycling_is_found():
    (alert,) = fired(watched(np.append(on_and_off(40, 2 * HOUR), on_and_off(2, 4)))[2], 10)
    assert alert.details["events"] == "starts" and samples_late(alert, 40) < DAY


def test_surges_that_are_excused_one_by_one_alert_when_they_come_more_often():
    surging = np.convolve(events(44, 0.7, 10), np.ones(4))[: 44 * DAY] > 0
    alert = fired(watched(noise(44 * DAY) + 30 * surging)[2], 20)[0]
    assert alert.details["events"] == "surges" and samples_late(alert, 40) < 3 * DAY


def test_disabling_failure_rate_turns_them_off():
    alerts = watched(noise(45 * DAY) + 30 * events(45, 0.2, 12), {"disable": "failure_rate"})[2]
    assert "failure_rate" not in {alert.alert for alert in alerts}


@pytest.mark.parametrize("dipped", [0, 60], ids=["to the other state", "between the states"])
def test_dips_toward_another_state_are_spikes(dipped):
    values = on_and_off(42)
    (alert,) = fired(watched(np.where(events(42, 0, 40) & (values > 0), dipped, values))[2], 10)
    assert alert.details["events"] == "spikes" and samples_late(alert, 40) < DAY
