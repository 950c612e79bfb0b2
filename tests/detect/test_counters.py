import numpy as np
import pytest

from streamd.config.rules import Rule
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START, feed
from tests.series import engine_with, noise, story

MONTH = 30 * 1440
MINUTES = np.arange(MONTH)


def load(seed=0):
    return np.maximum(2 + np.sin(2 * np.pi * MINUTES / 1440) + np.random.default_rng(seed).normal(0, 0.2, MONTH), 0)


def restarted(values, *places):
    for place in places:
        values[place:] -= values[place]
    return values


COUNTERS = {
    "uptime": lambda: restarted(60.0 * MINUTES + 5e5, 100, 9000, 9007, 30_000),
    "uptime read unevenly": lambda: 60.0 * MINUTES + noise(MONTH, 0, 0).clip(-9, 9),
    "sequence of 256": lambda: MINUTES % 256.0,
    "sequence of 8": lambda: MINUTES % 8.0,
    "signed register": lambda: (97.0 * MINUTES + 2**15) % 2**16 - 2**15,
    "energy": lambda: restarted(5000 + np.cumsum(load() / 60), 20_000),
    "energy in tenths": lambda: np.floor(50_000 + np.cumsum(load() / 6)) / 10,
    "energy at a steady load": lambda: np.round(5000 + 0.0337 * MINUTES, 2),
    "energy with wild zeros": lambda: np.where(MINUTES % 5000 == 4999, 0, 5000 + np.cumsum(load() / 60)),
    "energy of each day": lambda: np.cumsum((load() * (MINUTES % 1440 > 100)).reshape(30, -1), axis=1).ravel(),
}


@pytest.mark.parametrize("name", ["a", "energy_kwh"])
@pytest.mark.parametrize("kind", COUNTERS)
def test_a_healthy_counter_raises_nothing_in_a_month(kind, name):
    engine = engine_with({})
    assert feed(engine, name, COUNTERS[kind](), 60) == []
    assert snapshot(engine).describe(0)["counter"]


WEAR = {
    "in noise": lambda: noise(MONTH) + 0.01 * MINUTES,
    "too steep for a fall": lambda: noise(MONTH) + 9.3 * MINUTES,
    "after standing still": lambda: 100 + np.maximum(np.arange(3000) - 1000, 0) // 20 / 10,
    "clean, after noise": lambda: np.concatenate([noise(1000), 100 + 0.02 * np.arange(2000)]),
}


@pytest.mark.parametrize("name", ["supply", "total_power", "pulse_energy"])
@pytest.mark.parametrize(("rises", "fault"), [(0, 70), (6, 0), (6, 70), (300, 70)])
def test_a_level_that_rose_only_at_its_start_is_still_watched(name, rises, fault):
    values = np.concatenate([np.linspace(18, 24, rises), np.full(3000, 24.0), np.full(50, fault)])
    assert ("shift", "firing") in story(
        alert for alert in feed(engine_with({}), name, values, 600) if alert.time > START + 1.8e6
    )


@pytest.mark.parametrize("name", ["gas_m3", "rain_mm", "EnergyToday", "errors_total"])
def test_a_counter_with_a_telling_name_may_start_idle(name):
    assert feed(engine_with({}), name, np.cumsum(load() * (MINUTES > 7000)), 60) == []


@pytest.mark.parametrize("kind", WEAR)
def test_wear_is_no_counter(kind):
    engine = engine_with({})
    assert ("shift", "firing") in story(feed(engine, "a", WEAR[kind](), 60))
    assert not snapshot(engine).describe(0)["counter"]


@pytest.mark.parametrize(
    ("rule", "alert"), [({"limits": {"high": 9000}}, "maintenance_due"), ({"counter": False}, "shift")]
)
def test_a_channel_with_limits_or_a_rule_against_it_is_never_taken_for_one(rule, alert):
    assert (alert, "firing") in story(feed(engine_with(rule), "uptime", MINUTES + 0.0, 60))


@pytest.mark.parametrize("name", ["brush_wear", "pa_temp"])
def test_wear_without_any_noise_is_told_by_its_name(name):
    assert ("shift", "firing") in story(feed(engine_with({}), name, 20 + MINUTES / 1000, 60))


def test_a_rule_watches_the_rate_through_a_reset():
    power = noise(3000) + 10 * (np.arange(3000) >= 2900)
    engine = engine_with({"counter": True, "rate_per": "1h"})
    engine.channel("energy", traits={"unit": "kWh"})
    (alert,) = feed(engine, "energy", restarted(np.cumsum(power / 60), 1500), 60)
    assert alert.summary.startswith("the rate of energy rose from 100") and "kWh/h" in alert.summary
    assert snapshot(engine).describe(0)["last_value"] == pytest.approx(power[-1])


def test_an_alert_ends_once_its_channel_proves_to_be_a_counter():
    engine = engine_with({"counter": False})
    (firing,) = feed(engine, "a", MINUTES[:15_000] + 0.0, 60)
    engine.table.use_rules([Rule()])  # as an upgrade leaves it
    engine.table.tune(engine.table[0])
    (ended,) = feed(engine, "a", MINUTES[:1000] + 15_000.0, 60, first=15_000)
    assert (ended.id, ended.details["reason"]) == (firing.id, "counter")
