"""The budget's feedback, what `confirm` undoes, and the figures that show how well a channel is watched."""

import numpy as np
import pytest

from streamd.config.errors import UserError
from streamd.engine.changing import actions
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import alerts_on, feed, firing_samples
from tests.series import DAY, EVERY, days_of, engine_with, episode, noise, run_table, story, weather

MONTHLY = {"false_alarm_every": "30d"}


def described(engine):
    return snapshot(engine).describe(0)


def with_events(values, shape, every, seed=0):
    """An event at random times, of a size that varies a hundredfold."""
    random = np.random.default_rng(seed)
    for start in random.integers(4 * DAY, len(values) - len(shape), int(len(values) / DAY / every)):
        values[start : start + len(shape)] += shape * random.choice([-1, 1]) * 10 ** random.uniform(0, 2)
    return values


UNRULY = {
    "outages": lambda: with_events(noise(390 * DAY), np.full(20, 5.0), 2),
    "fades": lambda: with_events(weather(390), 5 * np.hanning(60), 2),
    "bursts": lambda: with_events(noise(390 * DAY), noise(60, level=0, size=3), 2),
    "a busy status": lambda: np.sign(with_events(np.zeros(390 * DAY), np.ones(30), 5)),
    "Cauchy walk": lambda: np.cumsum(np.random.default_rng(0).standard_cauchy(390 * DAY)),
    "counter": lambda: np.cumsum(np.random.default_rng(0).poisson(3, 390 * DAY)).astype(float),
    "growth": lambda: np.exp(np.arange(390 * DAY) / (30 * DAY)) * noise(390 * DAY),
    "sawtooth": lambda: np.arange(390 * DAY) % (11 * DAY) + noise(390 * DAY),
}


@pytest.mark.parametrize("name", UNRULY)
def test_data_of_any_kind_comes_within_twice_the_budget(name):
    assert sum(day > 30 for day in days_of(alerts_on(UNRULY[name](), MONTHLY, EVERY))) <= 2 * 12


def outages(days, *starts):
    values = noise(days * DAY)
    for start in starts:
        values[start * DAY : start * DAY + 30] -= 12
    return values


def test_thresholds_rise_while_alerts_outrun_the_budget_and_sink_with_quiet_time():
    engine, values = engine_with(MONTHLY), outages(260)
    for order, day in enumerate(range(20, 32, 2)):  # no two are alike, so none suppresses another
        values[day * DAY : day * DAY + 30] += 12 * (-2) ** order
    feed(engine, "a", values[: 19 * DAY], EVERY)
    keen = described(engine)
    assert len(firing_samples(feed(engine, "a", values[19 * DAY : 41 * DAY], EVERY, 19 * DAY))) >= 6
    dull = described(engine)
    assert dull["budget"]["threshold_factor"] > 1.3 and dull["budget"]["alerts_raised"] > 3
    assert keen["smallest_sudden_change"] < dull["smallest_sudden_change"] < 8  # no debt hides a plain jump
    feed(engine, "a", values[41 * DAY :], EVERY, 41 * DAY)
    assert described(engine)["budget"]["threshold_factor"] < 1.15
    assert story(feed(engine, "a", outages(2, 1), EVERY, 260 * DAY)) == episode("shift")


@pytest.mark.parametrize("after", [15, 200], ids=["while open", "once over"])
@pytest.mark.parametrize("shape", [np.full(30, -12.0), 3 * np.hanning(60)], ids=["abrupt", "slow"])
def test_a_confirmed_fault_teaches_nothing_and_spends_nothing(shape, after):
    engine, found = engine_with({}), 0
    feed(engine, "a", noise(20 * DAY), EVERY)
    for week in range(10):
        values, start, cut = noise(7 * DAY, week + 1), (20 + 7 * week) * DAY, after + 2 * len(shape) // 5
        values[: len(shape)] += shape
        found += len(firing_samples(feed(engine, "a", values[:cut], EVERY, start)))
        actions.confirm(engine, engine.table.by_name["a"])
        feed(engine, "a", values[cut:], EVERY, start + cut)
    budget = described(engine)["budget"]
    assert (found, budget["alerts_raised"], budget["threshold_factor"]) == (10, 0, 1)


def test_confirming_undoes_a_lesson_on_a_wandering_channel():
    values = weather(90)
    for day in (40, 70):
        values[day * DAY : (day + 2) * DAY] += 24 * np.hanning(2 * DAY)
    engine = engine_with({})
    assert story(feed(engine, "a", values[: 45 * DAY], EVERY)) == episode("shift")
    actions.confirm(engine, engine.table.by_name["a"])
    assert story(feed(engine, "a", values[45 * DAY :], EVERY, 45 * DAY)) == episode("shift")


def test_a_confirmed_fault_is_not_adopted_and_its_ending_says_so():
    engine, values = engine_with({}), noise(40 * DAY)
    values[10 * DAY : 30 * DAY] += 8
    with pytest.raises(UserError, match="nothing to confirm"):
        actions.confirm(engine, engine.table[engine.channel("a")])
    feed(engine, "a", values[: 11 * DAY], EVERY)
    assert described(engine)["confirmable"]
    actions.confirm(engine, engine.table.by_name["a"])
    assert not described(engine)["confirmable"]
    (ended,) = feed(engine, "a", values[11 * DAY :], EVERY, 11 * DAY)
    assert (ended.details["reason"], ended.details["confirmed"]) == ("returned", True)


def test_confirming_finds_the_mode_in_which_it_happened():
    engine, mode = engine_with({"match": "power", "mode_from": "mode", "warmup": 300}), np.arange(3000) // 1000 % 2
    assert story(
        run_table(engine, {"mode": mode, "power": noise(3000) + 9 * (np.arange(3000) // 50 == 35)})
    ) == episode("shift")
    power = engine.table.by_name["power"]
    assert snapshot(engine, [power]).describe(0)["confirmable"]
    actions.confirm(engine, power)
    assert snapshot(engine, [power]).describe(0)["budget"]["alerts_raised"] == 0


@pytest.mark.parametrize("rule", [{}, {"on_delay": "5d"}], ids=["alerted", "held back"])
def test_nothing_is_learnt_out_of_tolerance(rule):
    values = weather(110)
    for day in (40, 60, 80, 100):
        values[day * DAY : (day + 2) * DAY] += 24 * np.hanning(2 * DAY)
    alerts = alerts_on(values, rule | {"limits": {"high": 36}, "disable": "maintenance_due"}, EVERY)
    assert len(firing_samples(alerts, "shift")) == 4


def test_a_level_out_of_tolerance_is_never_adopted():
    values = noise(40 * DAY) + 30 * (np.arange(40 * DAY) > 10 * DAY)
    assert all(alert.firing for alert in alerts_on(values, {"limits": {"high": 120}}, EVERY))


@pytest.mark.parametrize(
    "healthy", [noise(70 * DAY), weather(70), weather(70).round()], ids=["white", "weather", "coarse"]
)
def test_the_smallest_changes_are_those_that_are_noticed(healthy):
    def delay(change):
        engine = engine_with({})
        feed(engine, "a", healthy[: 60 * DAY], EVERY)
        size = described(engine)
        fired = firing_samples(feed(engine, "a", healthy[60 * DAY :] + change(size), EVERY, 60 * DAY), None, EVERY)
        return fired[0] - 60 * DAY if fired else np.inf

    climb = np.minimum(np.arange(10 * DAY) / DAY, 1)
    for sign in (1, -1):
        assert delay(lambda size, sign=sign: sign * 1.4 * size["smallest_sudden_change"]) <= 6
        assert delay(lambda size, sign=sign: sign * 0.5 * size["smallest_sudden_change"]) > 6
        assert delay(lambda size, sign=sign: sign * 1.4 * size["smallest_slow_change"] * climb) < np.inf
        assert delay(lambda size, sign=sign: sign * 0.4 * size["smallest_slow_change"] * climb) == np.inf


def test_the_budget_is_counted_in_time_watched():
    engine = engine_with(MONTHLY)
    feed(engine, "a", outages(15, 10), EVERY)
    feed(engine, "a", noise(15 * DAY, 2), EVERY, 100 * DAY)
    assert described(engine)["budget"] == {
        "false_alarm_seconds": 30 * 86400,
        "watched_seconds": pytest.approx(30 * 86400, rel=1e-3),
        "alerts_raised": 1,
        "alerts_allowed": pytest.approx(1, rel=1e-3),
        "threshold_factor": 1,
    }
