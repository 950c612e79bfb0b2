"""Ordinary mishaps that must neither blind a channel nor make it chatter."""

import numpy as np
import pytest

from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START, alerts_on, firing_samples
from tests.series import QUICK, engine_with, episode, noise, run_table, sample_of, story

SAMPLES = np.arange(20_000)
UNIT = noise(len(SAMPLES), level=0)


@pytest.mark.parametrize("wild", [1, 2, 3, 10, 200])
def test_a_run_of_times_a_year_ahead_does_not_blind_a_channel(wild):
    engine, times = engine_with({"limits": {"low": 80}, "disable": "stale"}), START + 60.0 * SAMPLES[:3000]
    times[2000 : 2000 + wild] += 365 * 86400
    values = np.where(SAMPLES < 2500, 100 + UNIT, 50)[:3000]
    alerts = engine.process(Batch.of([engine.channel("x")] * 3000, times, values), START + 60 * 3000)
    assert [sample_of(alert.time) for alert in alerts if alert.alert == "out_of_tolerance"] == [2502]


@pytest.mark.parametrize(
    "values",
    [(np.where(SAMPLES < 6000, 24.0, 24.05) + 0.01 * UNIT).round(1), np.where(SAMPLES < 6000, 5, 5 + UNIT)],
    ids=["flickers", "turns noisy"],
)
def test_a_constant_channel_that_starts_to_move_does_not_chatter(values):
    assert 1 <= len(firing_samples(alerts_on(values, {}))) <= 4


def test_a_level_that_keeps_dropping_out_is_soon_one_episode():
    alerts = alerts_on(UNIT - 8 * ((SAMPLES > 5000) & (SAMPLES < 9000) & (SAMPLES % 100 < 30)), {"disable": "variance"})
    assert story(alerts) == 3 * episode("shift")


@pytest.mark.parametrize("rule", [{}, {"warmup": "3d"}], ids=["automatic", "3d"])
@pytest.mark.parametrize("standby_noise", [0, 0.1])
@pytest.mark.parametrize("off_for", [15, 100, 200, 450])
def test_equipment_that_was_off_at_first_gets_a_true_baseline(off_for, standby_noise, rule):
    values = np.where(off_for > SAMPLES, standby_noise * UNIT, 100 + UNIT - 3 * (SAMPLES >= 8000))[:9000]
    (alert,) = alerts_on(values, rule)
    assert 8000 <= sample_of(alert.time) < 8010 and alert.details["before"] == pytest.approx(100, abs=0.2)


@pytest.mark.parametrize("pieces", [1, 7])
def test_a_maintenance_flag_excuses_silence_only_while_it_is_up(pieces):
    engine, alerts = engine_with(QUICK | {"maintenance_from": "flag"}), []
    minutes = SAMPLES[:1400]
    flag = (minutes >= 500) & (minutes < 800)
    columns = {
        "back": np.where(flag | (minutes == 800), np.nan, UNIT[:1400]),
        "gone": np.where(minutes < 500, UNIT[:1400], np.nan),
        "flag": flag,
    }
    for start in range(0, 1400, size := 1400 // pieces):
        alerts += run_table(engine, {name: values[start : start + size] for name, values in columns.items()}, start)
        alerts += engine.tick(START + 60 * (start + size - 1))
    assert [(alert.channel, alert.alert) for alert in alerts] == [("gone", "stale")]
    assert sample_of(alerts[0].time) == 805


def test_a_channel_that_lives_at_its_limit_comes_back_into_tolerance():
    values = np.where((SAMPLES > 6000) & (SAMPLES < 6300), -5, np.maximum(UNIT, 0))
    _, ended = (alert for alert in alerts_on(values, {"limits": {"low": 0}}) if alert.alert == "out_of_tolerance")
    assert sample_of(ended.time) < 6420


def test_a_bearing_that_reverses_is_one_episode():
    alerts = alerts_on((0.1 * UNIT + 180 * ((SAMPLES > 6000) & (SAMPLES < 9000))) % 360, {"wraps_at": 360})
    assert story(alerts) == episode("shift")
    assert "from 0 to 180" in alerts[0].summary


def test_a_mode_and_a_flag_raise_nothing_themselves_and_look_normal():
    engine = engine_with(QUICK, {"match": "power", "mode_from": "mode", "maintenance_from": "flag"})
    mode, flag = SAMPLES[:2000] // 1000, (SAMPLES[:2000] // 100 == 6)
    assert run_table(engine, {"mode": mode, "flag": flag, "power": UNIT[:2000] + 20 * mode + 50 * flag}) == []
    assert snapshot(engine).states() == ["ok"] * 3


@pytest.mark.parametrize("seed", range(4))
def test_a_sensor_that_has_frozen_but_for_a_dither_is_stuck_and_never_back_at_its_usual_level(seed):
    values = (21 + np.sin(2 * np.pi * np.arange(6000) / 288) + noise(6000, seed, 0, 0.1)).round(2)
    values[4000 + 50 * seed :] = values[4000 + 50 * seed] + 1e-5 * (noise(2000 - 50 * seed, level=0) > 0)
    alerts = run_table(engine_with(), {"temp": values}, interval=300)
    (stuck,) = [alert for alert in alerts if alert.alert == "stuck"]
    assert "to within 0.00001," in stuck.summary and all(alert.firing for alert in alerts)


@pytest.mark.parametrize("seed", range(5))
def test_the_figure_of_a_great_noise_is_that_of_the_readings(seed):
    values = np.concatenate([noise(2000, seed), noise(50, seed, size=40)])
    alert = next(a for a in run_table(engine_with({"disable": "shift"}), {"a": values}) if a.alert == "variance")
    assert 10 < alert.details["after"] < 80


@pytest.mark.parametrize("name", ["temp", "temp_c", "TempC", "Temperature (°C)", "voltage_mV", "Temp_Shelter", "TEMPC"])
def test_a_smooth_rise_of_a_level_is_no_counter_whatever_unit_its_name_has(name):
    engine = engine_with()
    run_table(engine, {name: 20 + 0.01 * np.arange(1000)})
    assert not snapshot(engine).describe(0)["counter"]
