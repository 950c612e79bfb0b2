"""`explained_by`: a channel is judged by what its references leave unexplained."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from streamd.config.errors import UserError
from streamd.config.loading import load_settings
from streamd.config.rules import Rule
from streamd.engine.changing import actions
from streamd.engine.engine import Engine
from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START
from tests.series import DAY, EVERY, shared, weather

RULE = {"match": "t/amp", "explained_by": "./air", "unit": "°C"}


def site(days=24, seed=0):
    """An amplifier that follows the air with a lag of an hour."""
    random, air = np.random.default_rng(seed), weather(days, seed)
    kept = np.exp(-EVERY / 3600)
    amp = 10 + 1.5 * lfilter([1 - kept], [1, -kept], air, zi=[kept * air[0]])[0] + 0.2 * random.normal(size=len(air))
    return np.arange(len(air)) / DAY, amp, air


def batch_of(engine, columns, times=None, first=0):
    table = np.column_stack(list(columns.values()))
    rows = np.arange(first, first + len(table))
    times, read = START + EVERY * rows if times is None else times, np.isfinite(table).ravel()
    channels = np.tile([engine.channel(f"t/{name}") for name in columns], len(table))
    width = len(columns)
    return Batch.of(channels[read], np.repeat(times, width)[read], table.ravel()[read], np.repeat(rows, width)[read])


def run(columns, *rules, times=None):
    engine = Engine([Rule.model_validate(rule) for rule in rules or [RULE]])
    alerts = engine.process(batch_of(engine, columns, times), 2e9)
    return engine, [alert for alert in alerts if alert.channel == "t/amp"]


def day_of(alert):
    return (alert.time - START) / 86_400


def described(engine):
    return snapshot(engine, [engine.table.by_name["t/amp"]]).describe(0)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_step_under_the_weather_is_found_and_told_in_the_unit(seed):
    days, amp, air = site(seed=seed)
    columns = {"amp": amp + 1.5 * ((days >= 20) & (days < 22)), "air": air}
    assert run(columns, {"match": "x"})[1] == []
    began, ended = run(columns)[1]
    assert (began.alert, 20 <= day_of(began) < 20.1, 22 <= day_of(ended) < 22.3) == ("shift", True, True)
    assert began.summary.startswith("amp is 1.") and " °C above what air explains" in began.summary
    assert began.details["explained_by"] == ["t/air"]
    assert began.details["after"] - began.details["before"] == pytest.approx(1.5, abs=0.4)
    assert ended.summary == "amp is back in line with what air explains"


def test_growing_noise_is_found():
    days, amp, air = site()
    (alert,) = run({"amp": amp + 0.6 * np.random.default_rng(9).normal(size=len(amp)) * (days >= 20), "air": air})[1]
    assert (alert.alert, 20 <= day_of(alert) < 20.3) == ("variance", True) and "what air explains" in alert.summary


def test_a_creep_is_not_learnt_away():
    days, amp, air = site(90)
    engine, _ = run({"amp": amp + 0.02 * np.maximum(days - 10, 0), "air": air}, RULE | {"disable": ["shift"]})
    assert described(engine)["last_value"] - described(engine)["expected"] == pytest.approx(1.6, abs=0.6)


def test_the_time_to_the_limit_allows_for_the_warmest_weather():
    days, amp, air = site(50)
    room, worn = 10, amp + 0.5 * np.maximum(days - 25, 0)
    alerts = run({"amp": worn, "air": air}, RULE | {"limits": {"high": amp.max() + room}, "lead_time": "2d"})[1]
    due = next(alert for alert in alerts if alert.alert == "maintenance_due")
    assert 25 + room / 0.5 - 5 < day_of(due) < min(25 + room / 0.5 + 6, days[np.argmax(worn > amp.max() + room)] or 99)
    assert "With air at the worst of late" in due.summary


TROUBLES = {
    "absent": lambda air, during: np.where(during, np.nan, air),
    "frozen": lambda air, during: np.where(during, air[during][0], air),
    "cut off": lambda air, during: np.where(during, -273.0, air),
    "wild rows": lambda air, during: np.where(np.arange(len(air)) % 97 == 0, -273.0, air),
    "frozen, with a flicker": lambda air, during: np.where(during, air[during][0] + np.arange(len(air)) % 2 / 100, air),
    "noisy": lambda air, during: air + 2 * during * np.random.default_rng(3).normal(size=len(air)),
    "offset": lambda air, during: air + 8 * during,
}


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("coarse", [False, True])
def test_a_faulty_reference_causes_no_alert_here(trouble, coarse):
    for seed in range(3):
        days, amp, air = site(seed=seed)
        amp, air = (amp.round(), air.round()) if coarse else (amp, air)
        assert run({"amp": amp, "air": TROUBLES[trouble](air, (days > 18) & (days < 21))})[1] == []


def test_without_its_reference_it_is_judged_alone_and_shows_that():
    days, amp, air = site()
    engine, alerts = run({"amp": amp + 60 * (days > 22), "air": np.where(days > 20, np.nan, air)})
    assert [(alert.alert, "explained_by" in alert.details) for alert in alerts] == [("shift", False)]
    shown = described(engine)["explained_by"]
    assert (shown["state"], shown["reason"], described(engine)["expected"]) == ("alone", "air is overdue", None)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("outage", [0.2, 3])
def test_a_fault_that_begins_while_the_reference_is_away_is_reported_when_it_returns(seed, outage):
    days, amp, air = site(27, seed)
    away = (days > 21) & (days < 21 + outage)
    last = run({"amp": amp + 3 * (days > 21 + outage / 2), "air": np.where(away, np.nan, air)})[1][-1]
    assert last.firing and last.details["after"] > last.details["before"] and day_of(last) < 22.5 + outage


def test_a_frozen_channel_is_stuck_and_no_more():
    days, amp, air = site()
    alerts = run({"amp": np.where(days > 21, amp[days > 21][0], amp), "air": air})[1]
    assert [alert.alert for alert in alerts] == ["stuck"]


def test_weather_beyond_all_that_was_seen_is_doubted_and_then_learnt():
    days, _, air = site(60)
    air += 25 * np.clip((days - 20) / 30, 0, 1)
    amp = air + 0.001 * air**2 + 0.2 * np.random.default_rng(1).normal(size=len(air))
    engine, alerts = run({"amp": amp, "air": air})
    assert sum(alert.firing for alert in alerts) <= 1 and described(engine)["explained_by"]["state"] == "explained"


def test_several_references_at_other_cadences():
    days, amp, air = site()
    load = np.repeat(np.random.default_rng(2).integers(0, 3, len(days) // 36), 36).astype(float)
    columns = {
        "amp": amp + 4 * load + 2.5 * (days >= 20),
        "air": np.where(np.arange(len(air)) % 3, np.nan, air),
        "load": load,
    }
    quiet = {"match": "t/load", "disable": ["shift", "variance", "stuck"]}
    (alert,) = run(columns, RULE | {"explained_by": ["./air", "t/load"]}, quiet)[1]
    assert 20 <= day_of(alert) < 20.2 and "what air and load explain" in alert.summary


def test_each_mode_has_its_own_relation():
    days, amp, air = site(40)
    mode = days.astype(int) % 2
    columns = {"amp": np.where(mode, 2 * amp, amp) + 3 * (days >= 37.5), "air": air, "mode": mode.astype(float)}
    first = run(columns, RULE | {"mode_from": "./mode"})[1][0]
    assert (37.5 <= day_of(first) < 37.7, first.labels) == (True, {"mode": "1"})


def test_neither_the_order_of_the_fields_nor_the_batches_matter():
    days, amp, air = site(14)
    columns = {
        "amp": amp + 2 * (days > 11),
        "air": air + 9 * ((days > 9) & (days < 10)),
        "fin": 2 * amp + air[::-1] / 100,
    }
    rules, stories = [RULE, {"match": "t/fin", "explained_by": "./amp"}], set()
    for names, size in zip(itertools.permutations(columns), [1, 7, 100, 1000, 3000, 10_000], strict=True):
        engine, alerts = Engine([Rule.model_validate(rule) for rule in rules]), []
        for first in range(0, len(days), size):
            alerts += engine.process(
                batch_of(engine, {n: columns[n][first : first + size] for n in names}, first=first), 2e9
            )
        stories.add(tuple(sorted((a.time, a.channel, a.state, a.id, a.summary) for a in alerts)))
    assert len(stories) == 1 and {channel for _, channel, *_ in stories.pop()} >= {"t/amp", "t/air"}


def test_actions_and_reloads():
    days, amp, air = site()
    columns = {"amp": amp + 3 * (days > 23), "air": air}
    engine, _ = run(columns)
    assert engine.reconfigure([Rule.model_validate(RULE | {"stale_after": "1h"})], 2e9) == []
    assert described(engine)["explained_by"]["state"] == "explained"
    assert [alert.details["reason"] for alert in actions.accept(engine, engine.table.by_name["t/amp"])] == ["accepted"]
    engine, _ = run(columns)
    assert [alert.details["reason"] for alert in engine.reconfigure([], 2e9)] == ["reconfigured"]
    assert described(engine)["explained_by"] is None and not engine.table.residual_table.slots


@pytest.mark.parametrize(
    ("rules", "cycle"),
    [
        (
            "[{match: a, explained_by: b}, {match: b, explained_by: [x, c]}, {match: c, explained_by: a}]",
            "a -> b -> c -> a",
        ),
        (
            "[{match: 't/*/amp', explained_by: ./air}, {match: '**/air', explained_by: ./amp}]",
            "t/*/amp -> t/*/air -> t/*/amp",
        ),
        ("[{match: 't/*/a', explained_by: ./b}, {match: '*/r/b', explained_by: ./a}]", "t/r/a -> t/r/b -> t/r/a"),
        ("[{match: t/amp, explained_by: ./amp}]", "t/amp -> t/amp"),
    ],
)
def test_a_cycle_is_refused_with_its_names(tmp_path, rules, cycle):
    (path := tmp_path / "settings.yaml").write_text(f"channels: {rules}")
    with pytest.raises(UserError) as refusal:
        load_settings(path, {})
    assert cycle in str(refusal.value)


def test_a_pattern_may_match_its_own_reference():
    days, amp, air = site()
    engine, alerts = run({"amp": amp + 2 * (days > 20), "air": air}, {"match": "t/*", "explained_by": "./air"})
    assert len(alerts) == 1 and list(engine.table.residual_table.slots) == [engine.table.by_name["t/amp"].index]


def test_a_rise_of_three_degrees_in_the_radars_amplifier():
    table = np.genfromtxt(shared("data/hf_radar.csv"), delimiter=",", names=True)
    times, amp, air = table["time"], table["tx_amp_temp_c"], table["rx_chassis_temp_c"]
    assert sum(alert.firing for alert in run({"amp": amp, "air": air}, times=times)[1]) <= 2
    found = 0
    for onset in np.random.default_rng(15).uniform(times[0] + 7 * 86_400, times[-1] - 86_400, 20):
        alerts = run({"amp": amp + 3 * (times >= onset), "air": air}, times=times)[1]
        found += any(alert.firing and 0 <= alert.time - onset <= 6 * 3600 for alert in alerts)
    assert found >= 18
