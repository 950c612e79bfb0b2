import signal

import numpy as np
import pytest
from pytest import approx

from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START
from tests.series import engine_with, episode, story

HOUR = 3600.0


def gaps(*stretches, seed=0):
    """Hours between failures, from (count, mean) stretches."""
    return np.concatenate(
        [np.random.default_rng([seed, n]).exponential(mean, count) for n, (count, mean) in enumerate(stretches)]
    )


def as_samples(kind, hours):
    """The same failures as each kind of channel reports them."""
    times = START + HOUR * np.cumsum(hours)
    if kind == "hours_between":
        return times, hours
    if kind == "events":
        return np.append(START, times), np.ones(len(times) + 1)
    if kind == "counter":
        return np.append(START, times), np.append(0, np.arange(len(times)) % 50 + 1)  # it resets after 50
    downs = times + HOUR * np.arange(len(times))  # each repair takes an hour
    return np.append(START, np.column_stack([downs, downs + HOUR])), np.append(1, np.tile([0, 1], len(times)))


def run(kind, hours, mtbf=None, **rule):
    engine = engine_with({"failures": {"kind": kind, "mtbf": mtbf}} | rule)
    times, values = as_samples(kind, hours)
    return engine, engine.process(Batch.of([engine.channel("x")] * len(times), times, values), times[-1])


@pytest.mark.parametrize("mtbf", ["100h", None], ids=["given", "learnt"])
@pytest.mark.parametrize("kind", ["events", "counter", "status", "hours_between"])
def test_a_rise_is_one_episode_with_its_onset_and_new_rate(kind, mtbf):
    hours = gaps((60, 100), (30, 8), (30, 100))
    _, alerts = run(kind, hours, mtbf, adopt_after="never", false_alarm_every="30y")
    assert story(alerts) == episode("failure_rate")
    downtime = 60 * (kind == "status")
    assert (alerts[0].onset - START) / HOUR == approx(hours[:60].sum() + downtime, abs=150)
    assert alerts[0].details["before"] == approx(100, rel=0.3) and alerts[0].details["rate_ratio"] > 4


@pytest.mark.parametrize("mtbf", ["10h", None], ids=["given", "learnt"])
def test_healthy_failures_keep_to_the_budget(mtbf):
    ten_years = 8760
    fired = [
        sum(alert.firing for alert in run("events", gaps((ten_years, 10), seed=seed), mtbf)[1]) for seed in range(30)
    ]
    assert np.mean(fired) <= 10


@pytest.mark.parametrize("kind", ["events", "counter", "hours_between"])
def test_two_failures_at_one_instant_both_count_and_raise_nothing(kind):
    hours = np.array([100.0, 90, 0, 120, 100])
    engine, alerts = run(kind, hours, "100h")
    assert (alerts, snapshot(engine).figures["failures"][0]) == ([], 5)


def test_a_status_gives_mtbf_mttr_and_availability():
    engine, _ = run("status", np.array([99.0] * 10))
    described = snapshot(engine).describe(0)
    assert [described[key] for key in ("mtbf_hours", "mttr_hours", "availability")] == approx([99, 1, 0.99])


def test_over_mqtt_across_a_crash_and_in_replay(broker, daemon_with, replay, tmp_path):
    settings = {"channels": [{"match": "t/trips", "failures": {"kind": "events"}}]}
    times = as_samples("events", gaps((40, 100), (15, 5)))[0].round().tolist()
    sent = [("t/trips", {"time": time, "reason": "overheat"}) for time in times]
    daemon, client = daemon_with(**settings).start(), broker.client()
    client.publish(sent[:42])
    daemon.wait_for_samples("t/trips", 42)
    daemon.stop(signal.SIGKILL)
    client.publish(sent[42:])
    daemon.start().wait_for_samples("t/trips", len(sent))
    (record,) = daemon.records()
    assert (record["alert"], "now fails about every" in record["summary"]) == ("failure_rate", True)
    assert daemon.metric('streamd_channel_mtbf_seconds{channel="t/trips"}') == approx((times[-1] - times[0]) / 55)
    (log := tmp_path / "trips.csv").write_text("\n".join(["time,t/trips", *(f"{time},1" for time in times)]))
    assert replay(log, **settings) == [record]
    (log := tmp_path / "worded.csv").write_text("\n".join(["time,t/trips", *(f"{time},overheat" for time in times)]))
    assert replay(log, **settings) == [record]
