"""The levels that a channel keeps returning to: finding them, judging within them, and taking them away."""

from contextlib import closing

import numpy as np
import pytest
from scipy.signal import lfilter

from streamd.config.errors import UserError
from streamd.config.rules import Rule
from streamd.engine.changing import actions
from streamd.engine.changing.teaching import teach
from streamd.engine.records import Batch
from streamd.engine.showing.states import states_of
from streamd.simulate.trials import feed
from tests.detect.switching import HOUR, WEEK, after, fired, levels_of, on_and_off, samples_late, turns, watched
from tests.series import DAY, EVERY, START, engine_with, noise, run_table, table_batch, weather
from tests.store.test_durable import Saved


def fan(days):
    return np.array([0, 40, 80])[np.cumsum(np.diff(turns(days, 3 * HOUR), prepend=0) != 0) % 3]


SWITCHING = {
    "on and off": (on_and_off(70), [0, 100]),
    "two transmitters": (noise(70 * DAY) + 20 * turns(70, WEEK), [100, 120]),
    "three speeds": (fan(70) + noise(70 * DAY, level=0, size=0.5), [0, 40, 80]),
    "slow to warm up": (noise(70 * DAY, level=20) + lfilter([10], [1, -0.75], turns(70, 8 * HOUR)), [20, 60]),
    "a contact": (turns(70, 3 * HOUR).astype(float), [0, 1]),
}


@pytest.mark.parametrize("name", SWITCHING)
def test_its_states_are_found_and_moving_between_them_is_no_news(name):
    values, levels = SWITCHING[name]
    engine, channel, alerts = watched(values)
    assert levels_of(engine, channel) == pytest.approx(levels, abs=1)
    assert len(fired(alerts)) <= 3 and fired(alerts, 30) == [] and not engine.episodes.open


@pytest.mark.parametrize(
    "values",
    [
        noise(60 * DAY),
        weather(60),
        weather(60).round(),
        100 * (np.arange(60 * DAY) % (9 * DAY) > HOUR) + noise(60 * DAY),
    ],
    ids=["white", "weather", "coarse", "rare outages"],
)
def test_what_does_not_switch_has_no_states_and_takes_one_row(values):
    engine, channel, _ = watched(values)
    assert (levels_of(engine, channel), len(engine.table)) == ([], 1)


def test_two_long_outages_do_not_make_off_a_state():
    values = noise(60 * DAY)
    for day in (20, 35, 55):
        values[day * DAY : (day + 4) * DAY] = 0
    engine, channel, alerts = watched(values[: 55 * DAY], {"disable": "stuck"})
    assert (levels_of(engine, channel), len(fired(alerts))) == ([], 2)


@pytest.mark.parametrize("change", [-7, 3, 7])
@pytest.mark.parametrize("mean", [2 * HOUR, DAY])
def test_a_shift_within_one_state_is_one_alert(mean, change):
    values = on_and_off(45, mean)
    shifted = (values > 0) & after(values, 40)
    (alert,) = fired(watched(values + change * shifted)[2], 10)
    assert alert.time <= START + EVERY * np.flatnonzero(shifted)[30]
    assert (alert.alert, alert.labels["mode"][0]) == ("shift", "~")
    assert alert.details["after"] - alert.details["before"] == pytest.approx(change, abs=1.5)


def test_growing_noise_within_one_state_is_found():
    values = on_and_off(45)
    (alert,) = fired(watched(values + (values > 0) * after(values, 40) * noise(45 * DAY, 1, 0, 3))[2], 10)
    assert alert.alert == "variance" and samples_late(alert, 40) < DAY / 2


def test_wear_within_one_state_is_forecast():
    values = noise(60 * DAY) + 30 * turns(60, 4 * HOUR)
    values += (values > 115) * np.maximum(np.arange(60 * DAY) / DAY - 40, 0)
    alerts = fired(watched(values, {"limits": {"high": 148}, "lead_time": "3d"})[2], 10)
    (due,) = (alert for alert in alerts if alert.alert == "maintenance_due")
    assert 48 < (due.time - START) / 86400 < 55


def test_a_level_between_the_states_alerts_and_takes_the_place_of_the_one_that_it_replaced():
    values = on_and_off(70)
    engine, channel, alerts = watched(np.where(after(values, 40), 0.4, 1) * values)
    (alert,) = fired(alerts, 10)
    assert "; it is usually at 0 or 100" in alert.summary and alert.details["finding"] == "no_state"
    assert (alerts[-1].details["reason"], levels_of(engine, channel)) == ("adopted", [0, 40])


def test_a_state_that_has_long_been_left_is_news_again():
    values = np.concatenate([on_and_off(20), noise(80 * DAY), np.zeros(HOUR)])
    engine, channel, alerts = watched(values, {"adopt_after": "7d"})
    assert samples_late(fired(alerts)[-1], 100) <= 3 and "fell from 100 to 0" in fired(alerts)[-1].summary
    assert (levels_of(engine, channel), len(engine.table)) == ([], 1)


def test_a_level_out_of_tolerance_never_becomes_a_state():
    engine, channel, _ = watched(on_and_off(40), {"limits": {"low": 80}})
    assert levels_of(engine, channel) == []


def test_nor_does_one_that_was_confirmed_once():
    engine, channel, _ = watched(noise(10 * DAY))
    for day in range(10, 50, 2):
        alerts = feed(engine, "a", noise(DAY // 2, day, 60), EVERY, day * DAY)
        assert [alert.alert for alert in fired(alerts)] == ["shift"]
        if day == 10:
            actions.confirm(engine, channel)
        feed(engine, "a", noise(3 * DAY // 2, day), EVERY, day * DAY + DAY // 2)
    assert levels_of(engine, channel) == []


def two_transmitters(days):
    return noise(days * DAY, size=0.5) + 20 * turns(days, 4 * HOUR)


def test_nor_does_a_fault_that_was_mended_before_it_was_adopted():
    values = two_transmitters(55)
    engine, channel, alerts = watched(values - 5 * (after(values, 30) & ~after(values, 40) | after(values, 50)))
    assert levels_of(engine, channel) == [100, 120] and fired(alerts, 50)


def test_outages_in_the_first_days_do_not_hide_a_later_one():
    values = noise(51 * DAY, size=0.5)
    for start in (7, 14, 21, 28):
        values[start * HOUR : (start + 1) * HOUR] = 0
    (alert,) = fired(watched(values * ~after(values, 50))[2], 3)
    assert samples_late(alert, 50) <= 4


@pytest.mark.parametrize("accepted", [False, True])
def test_a_fall_to_a_new_level_for_good_is_one_alert(accepted):
    values = two_transmitters(100)
    values[30 * DAY :] = noise(70 * DAY, level=40, size=0.5)
    engine, channel, alerts = watched(values[: 30 * DAY + 7 * HOUR])
    if accepted:
        actions.accept(engine, channel)
    alerts += feed(engine, "a", values[30 * DAY + 7 * HOUR :], EVERY, 30 * DAY + 7 * HOUR)
    assert (len(fired(alerts, 10)), levels_of(engine, channel), engine.episodes.open) == (1, [], {})


def test_a_level_between_the_states_can_be_accepted_at_once():
    values = np.append(on_and_off(20), 0.5 * on_and_off(10, seed=1)[np.flatnonzero(on_and_off(10, seed=1))[0] :])
    engine, channel, _ = watched(values[: 20 * DAY + HOUR])
    actions.accept(engine, channel)
    assert levels_of(engine, channel) == [0, 50, 100]
    assert fired(feed(engine, "a", values[20 * DAY + HOUR :], EVERY, 20 * DAY + HOUR)) == []


def test_min_shift_holds_between_the_states_too():
    values = two_transmitters(32)
    values[30 * DAY : 30 * DAY + 3 * HOUR] = 108
    assert [len(fired(watched(values, {"min_shift": size})[2], 10)) for size in (5, 9)] == [1, 0]


def test_the_states_of_an_angle_are_shown_and_struck_as_its_readings_are():
    engine, channel, _ = watched(noise(10 * DAY, 0, 350, 0.3) - 340 * turns(10, HOUR), {"wraps_at": 360})
    assert sorted(levels_of(engine, channel)) == [10, 350]
    actions.strike(engine, channel, 10)
    assert states_of(engine.table, channel)["struck_levels"] == [pytest.approx(10, abs=0.5)]


def test_a_rule_turns_them_off_and_their_rows_go():
    engine, channel, _ = watched(on_and_off(10))
    assert len(engine.table) == 3
    engine.reconfigure([Rule.model_validate({"find_states": False})], START + 10 * 86400)
    feed(engine, "a", on_and_off(20), EVERY, 10 * DAY)
    assert (levels_of(engine, channel), len(engine.table)) == ([], 1)


def test_mode_from_wins():
    engine, values = engine_with({"match": "power", "mode_from": "on"}), on_and_off(20)
    run_table(engine, {"on": values > 0, "power": values}, interval=EVERY)
    assert set(engine.table.mode_rows["power"]) == {"0", "1"}


def test_with_no_room_for_their_rows_the_channel_is_watched_as_a_whole():
    engine, values = engine_with({}, capacity=2), on_and_off(30)
    (alert,) = fired(feed(engine, "a", values + 300 * after(values, 29), EVERY), 20)
    assert (len(engine.table), samples_late(alert, 29) <= 4) == (1, True)


@pytest.mark.parametrize(
    ("name", "level"), [("on and off", 0), ("three speeds", 0), ("three speeds", 40), ("three speeds", 80)]
)
def test_a_state_that_is_struck_out_alerts_and_is_not_learnt_again(name, level):
    values, levels = SWITCHING[name]
    engine, channel, _ = watched(values[: 20 * DAY])
    actions.strike(engine, channel, level + 1)
    alerts = feed(engine, "a", values[20 * DAY :], EVERY, 20 * DAY)
    assert fired(alerts)[0].details["after"] == pytest.approx(level, abs=2) and samples_late(alerts[0], 20) < DAY
    assert levels_of(engine, channel) == ([each for each in levels if each != level] if len(levels) > 2 else [])
    assert "adopted" not in {alert.details.get("reason") for alert in alerts}
    assert states_of(engine.table, channel)["struck_levels"] == [pytest.approx(level, abs=1)]
    actions.learn_again(engine, channel)
    feed(engine, "a", values[: 20 * DAY], EVERY, 70 * DAY)
    assert levels_of(engine, channel) == levels


def test_only_a_state_can_be_struck_out():
    with pytest.raises(UserError, match="has no states"):
        actions.strike(*watched(noise(DAY))[:2], 100)
    with pytest.raises(UserError, match=r"no state at 50; its states are at 0, (99|100)"):
        actions.strike(*watched(on_and_off(10))[:2], 50)


def test_a_shift_is_accepted_while_the_channel_is_in_another_state():
    values = on_and_off(42)
    values = values[: np.flatnonzero(values == 0)[-1]]
    engine, channel, _ = watched(values - 7 * (values > 0) * after(values, 40))
    assert [alert.details["reason"] for alert in actions.accept(engine, channel)] == ["accepted"]
    assert fired(feed(engine, "a", 0.93 * on_and_off(5, seed=1), EVERY, len(values))) == []


def with_faults(days):
    """It is on for a day, and later runs at a level that is no state."""
    values = on_and_off(days, HOUR)
    values[12 * DAY : 13 * DAY] = noise(DAY)
    return np.where(after(values, 15), 0.5, 1) * values


@pytest.mark.parametrize("every", [101, 997])
def test_crashes_change_nothing(tmp_path, every):
    values, records = with_faults(24)[: 70 * every], []
    for start in range(0, len(values), every):
        with closing(Saved(tmp_path, [{}])) as saved:
            batch = table_batch(saved.engine, {"a": values[start : start + every]}, start, EVERY)
            saved.store.process(batch, batch.times[-1])
            saved.store.commit()
            records = saved.queued()
    assert records == [alert.record() for alert in watched(values)[2]]
    assert {record["details"].get("finding") for record in records} >= {"long_stay", "no_state"}


def test_cores_and_neighbours_change_nothing():
    engine, values = engine_with({}), with_faults(24)
    batch = table_batch(engine, {f"{number}/a": values for number in range(40)}, interval=EVERY)
    alerts = engine.process(batch, batch.times[-1], on_all_cores=True)
    alone = [(alert.time, alert.summary) for alert in watched(values)[2]]
    for number in range(40):
        assert [(alert.time, alert.summary) for alert in alerts if alert.channel == f"{number}/a"] == alone


def test_they_are_taught():
    recorded, channel, _ = watched(on_and_off(20, HOUR))
    live, now = engine_with({}, live=True), START + 30 * 86400
    live.channel("another")
    teach(live, recorded, "a", now)
    assert states_of(live.table, live.table.by_name["a"]) == states_of(recorded.table, channel)
    values, alerts = np.append(on_and_off(1, HOUR), noise(8 * HOUR)), []
    for number, value in enumerate(values):
        alerts += live.process(Batch.of([live.channel("a")], [time := now + EVERY * number], [value]), time)
    assert [alert.details["finding"] for alert in alerts] == ["long_stay"]
