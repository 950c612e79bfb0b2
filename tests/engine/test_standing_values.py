"""Channels whose silence is normal: their last value stands, and nothing about them waits for another sample."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.rules import Rule
from streamd.detect.checks.stale import GATEWAY_OFFLINE
from streamd.engine.changing.retuning import await_from_now
from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START, feed
from tests.series import QUICK, engine_with, episode, noise, run_table, stepped, story

ON_CHANGE = {"stale_after": "never", "limits": {"high": 10}, "disable": "maintenance_due"}
YEAR = 365 * 86_400


def say(engine, second, name="a", **traits):
    def value(reading):
        return engine.process(Batch.of([engine.channel(name, {}, traits)], [START + second], [reading]), START + second)

    return value


@pytest.mark.parametrize("live", [True, False])
def test_delays_run_on_the_clock_and_end_at_the_same_time_with_or_without_it(live):
    engine, alerts = engine_with(ON_CHANGE | {"on_delay": "1m", "off_delay": "5m"}, live=live), []
    for second, reading, ticks in (
        (0, 5, ()),
        (100, 20, (130,)),
        (140, 5, ()),
        (200, 20, (261, 900)),
        (1000, 5, (1301,)),
    ):
        alerts += say(engine, second)(reading)
        alerts += [alert for tick in ticks if live for alert in engine.tick(START + tick)]
    alerts += say(engine, 5000)(6)
    assert story(alerts) == episode("out_of_tolerance")
    assert [alert.time - START for alert in alerts] + [alerts[0].onset - START] == [260, 1300, 200]


@pytest.mark.parametrize(
    ("rule", "traits"),
    [(ON_CHANGE, {}), (ON_CHANGE | {"on_delay": 5}, {}), ({"limits": {"high": 10}}, {"on_change": True})],
)
def test_a_lone_value_that_stands_outside_alerts_and_one_inside_ends_that(rule, traits):
    engine = engine_with(rule, live=True)
    assert say(engine, 0, **traits)(20) == []
    assert story(engine.tick(START + 30)) == [("out_of_tolerance", "firing")]
    assert story(say(engine, 60)(9.9) + engine.tick(START + 1000)) == [("out_of_tolerance", "resolved")]


def test_a_regular_channel_is_still_judged_on_its_samples():
    assert feed(engine_with(ON_CHANGE), "a", np.array([5.0] * 20 + [20, 20] + [5] * 20), 60) == []


def test_a_new_limit_is_held_against_the_value_that_stands():
    engine = engine_with(ON_CHANGE, live=True)
    say(engine, 0)(8)
    for second, high, state in ((100, 7, "firing"), (200, 9, "resolved")):
        engine.reconfigure([Rule.model_validate(ON_CHANGE | {"limits": {"high": high}})], START + second)
        assert story(engine.tick(START + second + 60)) == [("out_of_tolerance", state)]


def test_expiry_takes_only_channels_whose_silence_is_not_normal():
    rules = [{"match": "held"} | ON_CHANGE, {"match": "power", "mode_from": "mode", "maintenance_from": "flag"}]
    engine = engine_with(*rules, live=True)
    for name in ("mode", "flag", "power", "held", "plain"):
        say(engine, 0, name)(name != "flag")
    for name in ("sparkplug", "dead"):
        say(engine, 0, name, on_change=True)(1)
    engine.declare_dead({"dead": GATEWAY_OFFLINE}, START + 1)
    assert {channel.name for channel in engine.expired(START + YEAR)} == {"power", "plain", "dead"}


@pytest.mark.parametrize("how", ["forget", "reload"])
def test_a_silent_channel_leaves_maintenance_with_its_flag(how):
    plain = {"match": "power", "stale_after": "10m"}
    engine = engine_with(plain | {"maintenance_from": "flag"})
    run_table(engine, {"power": noise(20), "flag": np.arange(20) > 10})
    power, now = engine.table.by_name["power"], START + 86_400
    assert (engine.tick(now), snapshot(engine, [power]).states()) == ([], ["maintenance"])
    if how == "forget":
        engine.forget([engine.table.by_name["flag"]], now)
    else:
        engine.reconfigure([Rule.model_validate(plain)], now)
    assert (engine.tick(now + 500, power), snapshot(engine, [power]).states()) == ([], ["warming_up"])
    assert ("power", "stale") in [(alert.channel, alert.alert) for alert in engine.tick(now + 700)]


def test_a_modes_alerts_end_when_the_mode_channel_goes():
    engine = engine_with(QUICK | {"match": "power", "mode_from": "mode"})
    (firing,) = run_table(engine, {"mode": np.ones(350), "power": stepped()[:350]})
    assert [(a.id, a.state) for a in engine.forget([engine.table.by_name["mode"]], START)] == [(firing.id, "resolved")]


def test_a_channel_that_becomes_a_mode_has_its_alerts_ended():
    engine = engine_with(QUICK)
    run_table(engine, {"mode": stepped()[:350], "power": noise(350)})
    rules = [Rule.model_validate(rule) for rule in (QUICK, {"match": "power", "mode_from": "mode"})]
    assert story(engine.reconfigure(rules, START)) == [("shift", "resolved")]


EXTREMES = [0, 5e-324, -5e-324, 1e-300, 1e-20, 1, 100, 1e30, -1e30]


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(EXTREMES), st.sampled_from(EXTREMES), st.sampled_from([3, 40, 600])),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from([1e-3, 60, 3600, 86_400]),
    st.sampled_from([{}, {"limits": {"low": -1, "high": 50}}, {"wraps_at": 360}, {"nominal": 0, "noise": 1e-300}]),
)
def test_no_run_of_extreme_values_upsets_a_channel(stretches, interval, rule):
    random, engine = np.random.default_rng(0), engine_with(rule)
    feed(
        engine, "a", np.concatenate([random.choice(pair, count) for *pair, count in stretches]).astype(float), interval
    )
    assert snapshot(engine).describe(0)["state"] != "set_aside"


def test_denormal_readings_and_then_a_hundred_are_a_shift():
    values = np.concatenate([np.random.default_rng(0).choice([0, 5e-324], 600), noise(50)])
    assert story(feed(engine_with({}), "a", values, 3600)) == [("shift", "firing")]


def test_a_fault_that_starts_in_maintenance_alerts_once_the_flag_is_down():
    engine = engine_with(ON_CHANGE | {"match": "a", "on_delay": "1m", "maintenance_from": "flag"}, live=True)
    for second, name, reading in ((0, "a", 5), (10, "flag", 1), (70, "a", 50), (300, "flag", 0)):
        assert say(engine, second, name)(reading) == []
    assert engine.tick(START + 350) == []
    assert [(alert.alert, alert.time - START) for alert in engine.tick(START + 361)] == [("out_of_tolerance", 360)]


@pytest.mark.parametrize("returns", [False, True])
def test_a_death_in_maintenance_is_stale_afterwards(returns):
    engine = engine_with({"match": "a", "maintenance_from": "flag"}, live=True)
    say(engine, 0, on_change=True)(5)
    say(engine, 10, "flag")(1)
    assert engine.declare_dead({"a": GATEWAY_OFFLINE}, START + 20) == []
    if returns:
        say(engine, 30)(5)
    say(engine, 300, "flag")(0)
    assert story(engine.tick(START + 400)) == [("stale", "firing")] * (not returns)


def test_a_standing_input_counts_for_a_derived_channel():
    rule = {"match": "eff", "derive": {"ratio": ["out", "fwd"]}, "limits": {"low": 0.8}, "on_delay": "1m"}
    engine = engine_with(rule, live=True)
    for second, name, reading in ((0, "out", 95), (0, "fwd", 100), (9000, "out", 10)):
        say(engine, second, name, on_change=True)(reading)
    assert [(alert.channel, alert.time - START) for alert in engine.tick(START + 9100)] == [("eff", 9060)]


@pytest.mark.parametrize("suffixes", ["a", "ab"])
def test_a_rule_does_not_derive_from_its_own_result(suffixes):
    engine = engine_with(*({"match": f"t/*_{each}", "derive": {"sum": ["t/*", "ref"]}} for each in suffixes))
    engine.channel("t/x")
    engine.relink()
    assert set(engine.table.by_name) <= {"t/x", "t/x_a", "t/x_b", "t/x_a_b", "t/x_b_a"} and len(engine.table) > 1


@pytest.mark.parametrize(("back", "alerts"), [(2, 1), (60, 0)])
def test_a_change_just_after_the_clock_was_put_back_counts(back, alerts):
    engine = engine_with(ON_CHANGE, live=True)
    say(engine, 100)(5)
    say(engine, 100 - back)(50)
    assert len(engine.tick(START + 1000)) == alerts


def test_replay_judges_what_stands_at_the_end_of_a_sparse_file(replay, tmp_path):
    rows = [(0, "a", 5), (1, "b", 5), (70, "a", 50), (7200, "b", 6), (14400, "b", 5)]
    (path := tmp_path / "r.csv").write_text(
        "time,channel,value\n" + "".join(f"{START + t},{n},{v}\n" for t, n, v in rows)
    )
    assert [alert["channel"] for alert in replay(path, channels=[ON_CHANGE | {"on_delay": "1m"}])] == ["a"]


def test_a_value_that_an_earlier_release_left_unjudged_is_judged():
    engine = engine_with(ON_CHANGE, live=True)
    say(engine, 0)(50)
    engine.table.row(0).tolerance.held = False
    await_from_now(engine, engine.table.row(0), START + 100)
    assert story(engine.tick(START + 200)) == [("out_of_tolerance", "firing")]
