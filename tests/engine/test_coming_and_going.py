"""A fault that keeps coming back is neither missed nor a flood."""

from contextlib import closing

import numpy as np
import pytest
from scipy.signal import lfilter

from streamd.config.rules import Rule
from streamd.engine.changing import actions
from tests.series import START, engine_with, episode, noise, run_table, sample_of, story, table_batch
from tests.store.test_durable import Saved

DAY = 1440
LOW = {"limits": {"low": 80}}


def firing(alerts, kind=None):
    return [alert for alert in alerts if alert.firing and kind in (None, alert.alert)]


def flickers(count, start, stop, share, seed=0):
    """One or two samples at a time, and never three."""
    numbers = np.arange(count)
    return (
        (start <= numbers) & (numbers < stop) & (np.random.default_rng(seed).random(count) < share) & (numbers % 3 > 0)
    )


def spells(count, start, stop, length=15):
    numbers = np.arange(count)
    return (start <= numbers) & (numbers < stop) & ((numbers - start) // length % 2 == 0)


@pytest.mark.parametrize("share", [0.03, 0.3, 0.75])
def test_brief_dropouts_are_one_alert_that_says_how_often_and_stays_open_while_they_go_on(share):
    out = flickers(6 * DAY, DAY, 3 * DAY, share)
    start, end = alerts = run_table(engine_with(LOW), {"power": np.where(out, 0, noise(6 * DAY))})
    assert story(alerts) == episode("out_of_tolerance")
    assert sample_of(start.time) <= np.flatnonzero(out)[12] and "It comes and goes: 6 times in" in start.summary
    assert 3 * DAY < sample_of(end.time) < 4 * DAY + 20 and end.details["times"] > 30


def test_one_zero_at_each_midnight_raises_nothing():
    assert run_table(engine_with(LOW), {"power": np.where(np.arange(20 * DAY) % DAY == 0, 0, noise(20 * DAY))}) == []


def test_an_on_delay_that_was_set_still_hides_rare_or_longer_excursions_but_not_dense_ones():
    numbers, rule = np.arange(3 * DAY), LOW | {"on_delay": "10m", "disable": ["shift", "variance", "failure_rate"]}
    for out, count in ((numbers % 60 == 59, 0), (numbers % 15 > 9, 0), (numbers % 2 == 1, 1)):
        assert len(firing(run_table(engine_with(rule), {"power": np.where(out, 0, noise(3 * DAY))}))) == count


def test_dropouts_that_turn_into_an_outage_are_told_anew():
    out = flickers(3 * DAY, DAY, 2 * DAY, 0.1) | (np.arange(3 * DAY) >= 2 * DAY)
    alerts = run_table(engine_with(LOW), {"power": np.where(out, 0, noise(3 * DAY))})
    first, second = firing(alerts, "out_of_tolerance")
    assert "comes and goes" in first.summary and "comes and goes" not in second.summary and first.id != second.id
    assert 2 * DAY <= sample_of(firing(alerts, "shift")[0].time) <= 2 * DAY + 5


def test_a_flag_that_bounces_is_one_alert_and_one_that_always_did_is_none():
    start, end = alerts = run_table(engine_with(), {"lock": 1.0 - flickers(9 * DAY, 5 * DAY, 7 * DAY, 0.05)})
    assert story(alerts) == episode("failure_rate") and sample_of(end.time) > 7 * DAY - 100
    assert start.summary.startswith("lock has gone from 1 to 0 and back 6 times in")
    assert firing(run_table(engine_with(), {"lock": 1.0 - flickers(20 * DAY, 0, 20 * DAY, 0.01)})) == []


def flapping(stop=2 * DAY, dies=False):
    down = spells(4 * DAY, DAY, stop) | (dies & (np.arange(4 * DAY) >= stop))
    return {"link": np.where(down, np.nan, noise(4 * DAY)), "steady": np.zeros(4 * DAY)}


def test_a_link_that_flaps_for_a_day_gives_three_alerts_and_the_last_says_so():
    alerts = run_table(engine_with(), flapping())
    assert story(alerts) == 3 * episode("stale")
    assert ["It comes and goes: 3 times in 1h" in alert.summary for alert in firing(alerts)] == [False, False, True]
    assert 2 * DAY < sample_of(alerts[-1].time) < 2 * DAY + 180 and alerts[-1].details["times"] == 48


def test_a_link_that_flaps_and_then_dies_is_told_anew():
    engine = engine_with()
    alerts = run_table(engine, flapping(dies=True)) + engine.tick(START + 60 * (4 * DAY - 1))
    ending, last = alerts[-2:]
    assert "no longer comes and goes" in ending.summary and "has sent nothing for 1h11m" in last.summary


def test_a_reading_that_hovers_at_its_limit_for_ten_days_gives_a_few_alerts():
    wander = lfilter([0.1], [1, -0.98], noise(10 * DAY, level=0))
    alerts = firing(run_table(engine_with({"limits": {"high": 40}}), {"temp": 40 + wander}), "out_of_tolerance")
    assert 1 <= len(alerts) <= 4 and any("comes and goes" in alert.summary for alert in alerts)


def test_while_an_alert_is_held_a_far_graver_or_an_opposite_fault_gets_its_own():
    rule = {"limits": {"low": 80, "high": 120}, "disable": ["shift", "variance", "maintenance_due", "failure_rate"]}
    values = noise(DAY) - 23 * spells(DAY, 300, 700, 30)
    values[720:730], values[760:770] = 5, 125
    alerts = firing(run_table(engine_with(rule), {"power": values}))
    assert [round(alert.details["after"], -1) for alert in alerts] == [80, 80, 80, 0, 120]


@pytest.mark.parametrize(("delay", "back"), [(None, 0), ("20m", 20), (5, 4)])
def test_off_delay_applies_to_stale(delay, back):
    values = noise(600)
    values[300:320] = np.nan
    _, end = run_table(engine_with({"off_delay": delay}), {"link": values})
    assert sample_of(end.time) == 320 + back


def test_a_crash_anywhere_in_it_changes_no_record(tmp_path):
    columns = flapping() | {"power": np.where(flickers(4 * DAY, DAY, 2 * DAY, 0.1), 0, noise(4 * DAY))}
    rules = [{"match": "power"} | LOW]
    for start in range(0, 4 * DAY, 407):
        with closing(Saved(tmp_path, rules)) as saved:
            batch = table_batch(saved.engine, {n: each[start : start + 407] for n, each in columns.items()}, start)
            saved.store.process(batch, batch.times[-1])
            saved.store.tick(batch.times[-1])
            saved.store.commit()
            records = saved.queued()
    unbroken = [alert.record() for alert in run_table(engine_with(*rules), columns)]
    assert sorted(records, key=str) == sorted(unbroken, key=str)


@pytest.mark.parametrize("reason", ["accepted", "relearnt", "reconfigured", "forgotten"])
def test_an_operator_can_end_an_alert_that_is_held_open(reason):
    engine, now = engine_with({"healthy_words": [0]}), START + 60 * 1000
    words = {"status": 1.0 * spells(1000, 500, 990, 10)}
    engine.channel("status", traits={"words": "OK\t0.0\nALARM\t1.0"})
    held, channel = firing(run_table(engine, words))[-1], engine.table.by_name["status"]
    assert engine.episodes.series["status"]["shift", None].is_held
    endings = {
        "accepted": lambda: actions.accept(engine, channel),
        "relearnt": lambda: actions.learn_again(engine, channel),
        "reconfigured": lambda: engine.reconfigure([Rule.model_validate({"disable": "shift"})], now),
        "forgotten": lambda: engine.forget([channel], now),
    }[reason]()
    assert [(each.id, each.details["reason"]) for each in endings] == [(held.id, reason)]
    assert not engine.episodes.open and not engine.episodes.series.get("status")


def test_a_reading_that_hovers_and_then_dies_is_critical_at_once_with_its_true_figure():
    values = 80 + lfilter([0.1], [1, -0.98], noise(3 * DAY, level=0))
    values[2 * DAY :] = 0
    last = firing(run_table(engine_with(LOW), {"power": values}), "out_of_tolerance")[-1]
    assert last.details["after"] == 0 and 2 * DAY <= sample_of(last.time) <= 2 * DAY + 2


def test_a_plain_fault_that_comes_every_day_is_held_from_the_fifth():
    values = np.where(np.arange(60 * 24) % 24 == 12, 0, noise(60 * 24))
    assert len(firing(run_table(engine_with(LOW), {"power": values}, interval=3600))) == 5
