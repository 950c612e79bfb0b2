import numpy as np
import pytest

from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.simulate.noise import NOISES
from streamd.simulate.trials import START, alerts_on, feed, firing_samples
from tests.series import QUICK, engine_with, episode, noise, run_table, sample_of, stepped, story


@pytest.mark.parametrize("step", [4, -4, 60, -1e6])
def test_a_step_is_one_episode_with_its_onset_and_levels(step):
    firing, resolved = alerts_on(stepped(step=step), QUICK | {"unit": "W"})
    assert story([firing, resolved]) == episode("shift")
    assert abs(sample_of(firing.onset) - 300) <= 1
    assert firing.details["before"] == pytest.approx(100, abs=0.3)
    assert firing.details["after"] == pytest.approx(100 + step, abs=1.5)
    assert ("rose" if step > 0 else "fell") in firing.summary
    assert " W, starting about 0" in firing.summary
    assert (resolved.id, resolved.details["reason"]) == (firing.id, "returned")
    assert 400 < sample_of(resolved.time) < 440


@pytest.mark.parametrize("name", ["white", "lognormal", "steps of 3σ", "AR(1) 0.9", "thermostat"])
def test_a_lasting_step_does_not_chatter_or_pass_for_noise(name):
    for seed in range(10):
        values = NOISES[name](np.random.default_rng(seed), 8000)
        values[4500:] += 4.5 * (-1) ** seed
        assert story(alerts_on(values, {"warmup": "3d"})) == [("shift", "firing")]


def test_a_swing_to_the_other_side_is_the_same_fault():
    values = stepped(900, 300, 400)
    values[400:500] -= 8
    assert story(alerts := alerts_on(values, QUICK)) == episode("shift")
    assert sample_of(alerts[1].time) > 500


@pytest.mark.parametrize("interval", [0.1, 1, 60, 3600, 86_400])
def test_defaults_work_at_any_cadence(interval):
    start = 1500 if interval < 3600 else 150
    alerts = alerts_on(stepped(start + 100, start, start + 100, 5), {"adopt_after": "never"}, interval)
    assert story(alerts) == [("shift", "firing")]
    assert sample_of(alerts[0].time, interval) < start + 15


@pytest.mark.parametrize("interval", [1, 60, 900])
def test_defaults_do_not_take_the_first_day_for_a_fault(interval):
    count = int(5 * 86_400 / interval)
    cycles = [
        noise(count, s) + 3 * np.sin(2 * np.pi * (np.arange(count) * interval / 86_400 + s / 6)) for s in range(6)
    ]
    assert sum(len(firing_samples(alerts_on(values, {}, interval))) for values in cycles) <= 1


def test_warmup_copes_with_outliers():
    values = stepped(1300, 1100, 1300, 2)
    values[[0, 3, 50, 51, 400, 700]] = [0, -9999, 1e9, 1e9, 0, 0]
    (alert,) = alerts_on(values, {"warmup": 1000})
    assert 1100 < sample_of(alert.time) < 1125


def test_warmup_shows_progress_and_a_gap_does_not_use_it_up():
    engine = engine_with({"warmup": "10h", "stale_after": "never"})
    feed(engine, "a", noise(150))
    feed(engine, "a", noise(150, 1), first=5000)
    described = snapshot(engine).describe(0)
    assert (described["state"], described["warmup"]) == ("warming_up", pytest.approx(0.5, abs=0.02))


def test_an_unsettled_warmup_is_outgrown():
    values = noise(9000)
    values[:150] -= np.linspace(60, 0, 150)
    values[8000:] += 3
    assert [sample // 100 for sample in firing_samples(alerts_on(values, {"warmup": 300}))] == [80]


@pytest.mark.parametrize(("level", "moved"), [(0, 1), (5, 4.999), (1.09e9, 1.09e9 + 1)])
def test_a_constant_is_quiet_until_it_moves(level, moved):
    values = np.full(5000, float(level))
    values[[50, 1000]] = moved + 7
    values[3000:4000] = moved
    firing, resolved = alerts_on(values, QUICK)
    assert (firing.alert, firing.details["after"]) == ("shift", pytest.approx(moved, abs=1e-4))
    assert 3000 < sample_of(firing.time) < 3010
    assert 4000 < sample_of(resolved.time) < 4100


def test_large_values_keep_their_precision():
    small, large = (alerts_on(level + 100 * stepped(step=2) - 1e4, QUICK) for level in (0, 1.09e9))
    assert story(small) == episode("shift")
    assert [alert.time for alert in large] == [alert.time for alert in small]


@pytest.mark.parametrize("name", ["white", "readings repeated 5 times", "AR(1) 0.9"])
def test_a_frozen_reading_is_stuck_and_nothing_else(name):
    values = NOISES[name](np.random.default_rng(1), 3000)
    values[2000:2400] = values[1999]
    assert story(alerts := alerts_on(values, {"warmup": 1500})) == episode("stuck")
    assert 1995 <= sample_of(alerts[0].onset) < 2000 < sample_of(alerts[0].time) < 2080


def test_growing_noise_is_one_variance_episode():
    values = 100 + noise(2500, level=0) * np.where((np.arange(2500) >= 1000) & (np.arange(2500) < 1800), 3, 1)
    assert story(alerts := alerts_on(values, {"warmup": 800})) == episode("variance")
    assert alerts[0].details["before"] == pytest.approx(1, abs=0.15)
    assert alerts[0].details["after"] > 2


@pytest.mark.parametrize("speed", [0.3, 1, 3, 10])
def test_a_steep_ramp_is_seldom_taken_for_noise(speed):
    ramp = speed * np.maximum(np.arange(500) - 300, 0)
    stories = [story(alerts_on(noise(500, seed) + ramp, QUICK)) for seed in range(100)]
    assert stories.count([("shift", "firing")]) >= 97


@pytest.mark.parametrize(("step", "expected"), [(9, []), (-9, []), (13, episode("shift"))])
def test_min_shift(step, expected):
    assert story(alerts_on(stepped(9000, 300, 8000, step), QUICK | {"min_shift": 10})) == expected


@pytest.mark.parametrize(("step", "expected"), [(4, []), (8, episode("shift"))])
def test_min_shift_defaults_to_a_share_of_the_margin(step, expected):
    assert story(alerts_on(stepped(step=step), QUICK | {"limits": {"low": 0, "high": 300}})) == expected


@pytest.mark.parametrize(("direction", "step", "count"), [("up", 8, 2), ("up", -8, 0), ("down", -8, 2), ("down", 8, 0)])
def test_direction(direction, step, count):
    assert len(alerts_on(stepped(step=step), QUICK | {"direction": direction})) == count


def test_a_given_level_and_noise_need_no_warmup():
    (alert,) = alerts_on(noise(30, level=104), {"nominal": 100, "noise": 1})
    assert sample_of(alert.time) < 8
    assert alert.details["before"] == 100
    assert alerts_on(noise(20_000), {"nominal": 100, "noise": 1}) == []


def test_angles_wrap():
    rule = QUICK | {"wraps_at": 360, "limits": {"low": 359, "high": 1}}
    values = noise(900, level=0, size=0.1)
    values[500:700] -= 1.5
    alerts = alerts_on(values % 360, rule)
    assert sorted(story(alerts)) == sorted(episode("shift") + episode("out_of_tolerance"))
    assert sample_of(alerts[0].time) > 500
    assert alerts[0].details["after"] == pytest.approx(358.5, abs=0.3)


def test_a_held_level_is_adopted_and_watched():
    values = stepped(4000, 1000, 4000)
    values[3000:] += 2
    first, adopted, second = alerts_on(values, {"warmup": 800, "adopt_after": "2h"})[:3]
    assert (adopted.details["reason"], adopted.time - first.time) == ("adopted", 7200)
    assert "now its baseline" in adopted.summary
    assert second.details["before"] == pytest.approx(108, abs=0.2)
    assert 3000 < sample_of(second.time) < 3030


def test_the_baseline_freezes_while_an_alert_fires():
    engine = engine_with(QUICK | {"adopt_after": "never"})
    assert story(feed(engine, "a", stepped(30_000, 300, 30_000))) == [("shift", "firing")]
    assert snapshot(engine).describe(0)["baseline"] == pytest.approx(100, abs=0.3)


def test_hovering_at_a_limit_is_one_episode_and_a_spike_is_none():
    values = noise(3000) + np.interp(np.arange(3000), [0, 500, 1200, 1800, 2500], [0, 0, 20, 20, 0])
    values[300] = 500
    rule = QUICK | {"limits": {"high": 120}, "disable": ["shift", "maintenance_due"]}
    assert story(alerts := alerts_on(values, rule)) == episode("out_of_tolerance")
    assert alerts[0].severity == "critical"


def test_delays_and_deadband_can_be_set():
    values = np.array([5] * 3 + [11] * 3 + [5] + [11] * 6 + [9.5] * 6 + [8] * 4, float)
    rule = {"limits": {"high": 10}, "on_delay": "4m", "off_delay": 2, "deadband": 1, "disable": "maintenance_due"}
    assert [sample_of(alert.time) for alert in alerts_on(values, rule)] == [11, 20]


@pytest.mark.parametrize(
    ("rule", "silence"), [({}, 300), ({"stale_after": "20m"}, 1200), ({"stale_after": "never"}, None)]
)
def test_staleness_is_learnt_unless_set(rule, silence):
    engine = engine_with(rule)
    feed(engine, "a", noise(50))
    last = START + 49 * 60
    assert engine.tick(last + 290) == []
    assert [alert.time - last for alert in engine.tick(last + 1e6) + engine.tick(last + 2e6)] == [silence] * bool(
        silence
    )


def test_random_arrivals_are_not_stale():
    engine = engine_with({})
    times = START + np.cumsum(np.random.default_rng(0).exponential(60, 50_000))
    assert engine.process(Batch.of([engine.channel("a")] * len(times), times, noise(len(times))), times[-1]) == []


def test_a_new_cadence_is_learnt_without_chatter():
    engine = engine_with({})
    feed(engine, "a", noise(100), 1.0)
    assert story(feed(engine, "a", noise(100), 600.0, first=1)) == 2 * episode("stale")


def test_a_changeover_raises_nothing_and_each_mode_is_watched():
    transmitter = 1 + np.arange(4000) // 500 % 2
    power = noise(4000) + 20 * (transmitter == 2)
    power[3700:] += 5
    engine = engine_with(QUICK | {"match": "vor/*", "mode_from": "./transmitter"})
    (alert,) = run_table(engine, {"vor/power": power, "vor/transmitter": transmitter})
    assert (alert.channel, alert.labels, sample_of(alert.onset)) == ("vor/power", {"mode": "2"}, 3700)


def test_a_maintenance_flag_suspends_alerts_and_learning():
    flag = (np.arange(1000) >= 300) & (np.arange(1000) < 700)
    power = np.where(flag, 0, noise(1000))
    power[400:500] = np.nan
    engine = engine_with(
        QUICK | {"match": "vor/*", "maintenance_from": "vor/flag"}, {"match": "*/power", "limits": {"low": 80}}
    )
    assert run_table(engine, {"vor/power": power, "vor/flag": flag}) == []
    assert snapshot(engine).describe(0)["baseline"] == pytest.approx(100, abs=0.3)
