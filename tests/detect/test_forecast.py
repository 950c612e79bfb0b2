import numpy as np
import pytest

from benchmarks import warning
from streamd.detect.trend.regression import value_at
from streamd.detect.trend.window import WINDOW
from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.reliability.heteroskedasticity import heteroskedasticity_index
from streamd.reliability.segments import fit_curve
from streamd.simulate.noise import NOISES
from streamd.simulate.trials import START, alerts_on, feed, firing_samples
from tests.series import engine_with, episode, noise, sample_of, story

HOUR = 3600.0
RULE = {"warmup": 100, "lead_time": "20h", "limits": {"low": 40, "high": 160}}


def due(alerts):
    return [alert for alert in alerts if alert.alert == "maintenance_due"]


def ramp(count, onset=200, speed=0.25, size=1.0):
    return noise(count, size=size) + speed * np.maximum(np.arange(count) - onset, 0)


@pytest.mark.parametrize("law", warning.LAWS)
def test_warnings_come_in_time_with_an_honest_interval(law):
    result = warning.streamd_warnings(150, law=law)
    assert result.in_time >= 0.96  # 98%, less what chance does to so few lives
    assert np.median(result.leads) <= 50
    assert 0.84 <= result.covered <= 0.98
    assert result.episodes <= 1.03


@pytest.mark.parametrize("name", ["white", "AR(1) 0.9", "thermostat", "daily cycle of 2σ", "daily cycle of 20σ"])
@pytest.mark.parametrize("lead_time", ["1h", "4h", "20h"])
def test_healthy_noise_and_cycles_are_no_trend(name, lead_time):
    assert warning.false_warnings(NOISES[name], lead_time, 10) <= 0.3


@pytest.mark.parametrize("size", [0.01, 1, 5])
@pytest.mark.parametrize("onset", [60, 300, 303])
def test_a_single_step_is_no_trend(size, onset):
    assert due(alerts_on(noise(900, size=size) + 42 * (np.arange(900) >= onset), RULE, HOUR)) == []


def test_the_alert_and_the_api_give_the_forecast():
    engine = engine_with(RULE)
    (alert,) = due(feed(engine, "a", ramp(425), HOUR))
    left = (440 - sample_of(alert.time, HOUR)) * HOUR
    assert 20 * HOUR <= left < 33 * HOUR
    assert (
        alert.details["seconds_to_limit_low"]
        < alert.details["seconds_to_limit"]
        < alert.details["seconds_to_limit_high"]
    )
    assert alert.details["seconds_to_limit"] == pytest.approx(left, abs=2 * HOUR)
    assert alert.details["slope_per_hour"] == pytest.approx(0.25, rel=0.03)
    assert alert.details["threshold"] == pytest.approx(160 - 0.25 * 20, abs=0.2)
    described = snapshot(engine).describe(0)
    assert described["seconds_to_limit"] == pytest.approx(16 * HOUR, abs=2 * HOUR)
    assert described["threshold"] == pytest.approx(155, abs=0.2)


def test_a_parabola_is_fitted_as_one():
    hours = np.arange(380)
    (alert,) = due(alerts_on(noise(380, size=0.3) + 60 * (np.maximum(hours - 200, 0) / 180) ** 2, RULE, HOUR))
    # Wear that speeds up may be at a knee, so the forecast leans early.
    assert 375 < sample_of(alert.time, HOUR) + alert.details["seconds_to_limit"] / HOUR < 382
    assert 100 + 60 * (155 / 180) ** 2 < alert.details["threshold"] < 100 + 60 * (161 / 180) ** 2


def test_it_resolves_after_the_repair_and_warns_of_the_next_drift():
    alerts = due(alerts_on(np.concatenate([ramp(432, size=4), ramp(432, size=4)]), RULE, HOUR))
    assert story(alerts) == [*episode("maintenance_due"), ("maintenance_due", "firing")]
    assert 432 <= sample_of(alerts[1].time, HOUR) < 447


def test_spikes_do_not_upset_it():
    values = ramp(430)
    values[[350, 390, 410]] = [-9999, 1e6, 0]
    (alert,) = due(alerts_on(values, RULE, HOUR))
    assert 412 <= sample_of(alert.time, HOUR) <= 420


def test_it_needs_only_a_handful_of_points():
    (alert,) = due(
        alerts_on(np.arange(9) + noise(9, level=0, size=0.02), {"limits": {"high": 10}, "lead_time": "2d"}, 86_400)
    )
    assert 4 <= sample_of(alert.time, 86_400) <= 8


def test_a_fast_channel_with_a_lead_time_of_days():
    days = np.arange(9 * 86_400) / 86_400
    rule = {"limits": {"high": 110}, "lead_time": "2d"}
    (alert,) = due(alerts_on(noise(len(days)) + 2 * np.maximum(days - 4, 0), rule, 1.0))
    assert 6.6 < (alert.time - START) / 86_400 <= 7


def test_irregular_samples():
    hours = np.cumsum(np.random.default_rng(3).exponential(1, 440))
    engine = engine_with(RULE)
    batch = Batch.of([engine.channel("a")] * 440, START + HOUR * hours, noise(440) + 0.3 * np.maximum(hours - 200, 0))
    (alert,) = due(engine.process(batch, START + 1e7))
    assert 367 < (alert.time - START) / HOUR <= 381


@pytest.mark.parametrize(
    ("strategy", "speed", "level"),
    [("fixed", 0.25, 140), ("adaptive", 0.25, 140), ("three_level", 0.25, 140), ("three_level", 1.5, 130)],
)
def test_fixed_thresholds(strategy, speed, level):
    """With the threshold at 140 the three levels are 120, 130 and 140. A fast drift is acted on at the second."""
    rule = RULE | {"strategy": strategy, "threshold": {"high": 140}, "limits": {"high": 160}}
    rule["lead_time"] = "20h" if strategy != "adaptive" else "2h"
    (alert,) = due(alerts_on(ramp(int(200 + 50 / speed), speed=speed), rule, HOUR))
    assert alert.details["after"] == pytest.approx(level, abs=2)
    assert alert.details["threshold"] == 140


def test_the_three_levels_are_shown_as_they_are_passed():
    engine, values = engine_with(RULE | {"strategy": "three_level", "threshold": {"high": 140}}), ramp(400)
    stages = []
    for first, stop in ((0, 260), (260, 300), (300, 340), (340, 380)):
        feed(engine, "a", values[first:stop], HOUR, first)
        stages.append(snapshot(engine).describe(0)["stage"])
    assert stages == ["normal", "watch", "plan", "act"]


def growing(exponent, seed, count=12_000):
    level = np.linspace(100, 250, count)
    return level + 2 * (level / 100) ** (exponent / 2) * noise(count, seed, 0)


def running_index(values):
    engine = engine_with({"lead_time": "24h"})
    feed(engine, "a", values)
    described = snapshot(engine).describe(0)
    return (described["heteroskedasticity"], described["heteroskedasticity_error"], engine.table.row(0).trend.curve)


@pytest.mark.parametrize("exponent", [-2, 0, 1, 4])
def test_the_running_index_finds_a_known_exponent_within_its_error(exponent):
    found = [running_index(growing(exponent, seed))[:2] for seed in range(20)]
    scores = [(index - exponent) / error for index, error in found if index is not None]
    assert len(scores) >= 19
    assert abs(np.mean(scores)) < 0.7
    assert 0.5 < np.std(scores) < 1.5


def test_the_running_index_agrees_with_the_batch_one_on_the_same_window():
    values = growing(3, 0)
    index, error, curve = running_index(values)
    minutes = np.arange(len(values), dtype=float)
    window = START + 60 * minutes >= curve.start - 3 * HOUR  # from the start of its first bucket
    batch = heteroskedasticity_index(
        minutes[window], values[window], fit_curve(minutes[window], values[window], "line")
    )
    assert index == pytest.approx(batch.value, abs=0.02)
    assert error == pytest.approx(batch.standard_error, rel=0.3)


@pytest.mark.parametrize(
    "values", [noise(5000), growing(0, 0) - 200, np.full(500, 3.0)], ids=["flat", "crossing zero", "constant"]
)
def test_the_index_is_absent_where_it_means_nothing(values):
    assert running_index(values)[:2] == (None, None)


def test_after_ten_million_samples_the_sums_agree_with_a_fresh_fit():
    engine, chunk = engine_with({"lead_time": "1h"}), 1_000_000
    for first in range(0, 10 * chunk, chunk):
        times = np.arange(first, first + chunk)
        values = noise(chunk, first, 1.09e9, 100) + 0.05 * times
        feed(engine, "a", values, 1.0, first)
    trend = engine.table.row(0).trend
    stop = chunk - trend.gathering.count
    buckets = np.roll(engine.table.rows["trend"]["coarse"]["buckets"][0], -(trend.coarse.total % WINDOW))
    start = stop - int(buckets["count"].sum())
    for bucket in buckets:
        end = start + int(bucket["count"])
        assert bucket["value"] == pytest.approx(values[start:end].mean(), abs=1e-4)
        assert bucket["value_squares"] == pytest.approx(values[start:end].var() * (end - start), rel=1e-5)
        start = end
    window = slice(stop - int(buckets["count"].sum()), stop)
    slope, level = np.polyfit(times[window] - times[-1], values[window], 1)
    assert trend.curve.slope == pytest.approx(slope, rel=2e-3)
    assert value_at(trend.curve, START + times[-1]) == pytest.approx(level, abs=1)


def test_disabling_it():
    assert firing_samples(alerts_on(ramp(430), RULE | {"disable": "maintenance_due"}, HOUR), "maintenance_due") == []
