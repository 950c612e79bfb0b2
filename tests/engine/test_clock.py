import numpy as np
import pytest

from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from streamd.simulate.trials import START
from tests.series import QUICK, engine_with, episode, noise, stepped, story, table_batch

TIMES = START + 60.0 * np.arange(2000)


def take(engine, times, values, now=TIMES[-1]):
    return engine.process(Batch.of([engine.channel("a")] * len(times), times, values), now)


@pytest.mark.parametrize("first", [0, 700, 1990, 1999])
def test_samples_sent_again_are_not_counted_twice(first):
    engine, values = engine_with(QUICK), noise(2000)
    take(engine, TIMES, values)
    assert take(engine, TIMES[first:], values[first:]) == []
    assert (engine.taken, engine.clock_resets, engine.skipped.total()) == (2000, 0, 2000 - first)


def test_several_samples_in_one_second_all_count():
    engine = engine_with(QUICK)
    assert story(take(engine, START + np.arange(600) // 10, stepped())) == episode("shift")
    assert engine.taken == 600


def test_one_late_sample_is_skipped():
    engine, times = engine_with(QUICK), TIMES[:600].copy()
    times[250] -= 5000
    assert story(take(engine, times, stepped())) == episode("shift")
    assert engine.skipped == {"late": 1}


@pytest.mark.parametrize("place", [0, 1, 250])
def test_a_time_far_in_the_future_does_not_blind_the_channel(place):
    engine, times = engine_with(QUICK), TIMES[:600].copy()
    times[place] = 4e9
    alerts = take(engine, times, stepped())
    assert story(alerts) == episode("shift")
    assert alerts[0].onset == TIMES[300]


@pytest.mark.parametrize("back", [3600, 86_400, 1200 * 60, START])
def test_a_clock_that_resets_does_not_blind_the_channel(back):
    engine, times = engine_with(QUICK), TIMES.copy()
    times[1200:] -= back
    alerts = take(engine, times, stepped(2000, 1700, 1800))
    assert story(alerts) == episode("shift")
    assert (alerts[0].onset, engine.clock_resets) == (times[1700], 1)


def test_a_clock_that_is_put_right_again_raises_nothing():
    engine, times = engine_with(QUICK), TIMES.copy()
    times[500:900] -= START
    assert take(engine, times, noise(2000)) == []
    assert engine.skipped.total() <= 2


def test_late_samples_that_tick_in_real_time_are_a_reset():
    engine = engine_with(QUICK, live=True)
    take(engine, TIMES, noise(2000))
    for number in range(4):
        take(engine, [TIMES[1100] + 1 + 60 * number], [100.0 + number], now=TIMES[-1] + 60 * (number + 1))
    assert (engine.clock_resets, engine.skipped) == (1, {"late": 2})


@pytest.mark.parametrize("away", [20, 300, 1500])
@pytest.mark.parametrize("clock_behind", [0, 200 * 86_400], ids=["stamps of now", "old stamps"])
def test_a_backlog_between_live_samples_is_counted_and_resets_nothing(away, clock_behind):
    engine, values = engine_with(QUICK, live=True), noise(2000)
    take(engine, TIMES[:400], values[:400], TIMES[399] + clock_behind)
    engine.downtime_seconds += 60.0 * away
    alerts, backlog = [], iter(np.array_split(np.arange(400, 400 + away), 4))
    for live in range(400 + away, 2000):
        alerts += take(engine, [TIMES[live]], [values[live]], TIMES[live] + clock_behind)
        old = next(backlog, [])
        alerts += take(engine, TIMES[old], values[old] + 50, TIMES[live] + clock_behind + 5)
    assert (alerts, engine.clock_resets, engine.skipped) == ([], 0, {"late": away})


def take_live(engine, stamps, values, name="a"):
    """Each sample arrives at its right time."""
    samples = zip(stamps, values, TIMES, strict=False)
    return [
        a
        for stamp, value, now in samples
        for a in engine.process(Batch.of([engine.channel(name)], [stamp], [value]), now)
    ]


@pytest.mark.parametrize("error", [-START, -26 * 365 * 86_400, -3600, 10 * 365 * 86_400])
@pytest.mark.parametrize("put_right", [450, 600])
def test_a_live_device_with_a_wrong_clock_gets_alerts_with_todays_date(error, put_right):
    engine, stamps = engine_with(QUICK, live=True), TIMES[:600].copy()
    stamps[250:put_right] += error
    alerts = take_live(engine, stamps, stepped(600, 400, 500))
    assert story(alerts) == episode("shift")
    assert (alerts[0].onset, alerts[0].time) == (TIMES[400], TIMES[402]) and TIMES[500] < alerts[1].time < TIMES[520]
    assert snapshot(engine).figures["last_time"][0] == TIMES[599]


def test_so_does_one_whose_clock_was_in_1970_from_the_first():
    alerts = take_live(engine_with(QUICK, live=True), TIMES[:600] - START, stepped())
    assert (story(alerts), alerts[0].onset) == (episode("shift"), TIMES[300])


@pytest.mark.parametrize("wrong", [5.0, 4e9])
def test_a_change_with_a_wrong_year_is_not_lost_where_the_value_stands(wrong):
    rule = {"stale_after": "never", "limits": {"high": 10}, "on_delay": 1, "off_delay": 1, "deadband": 0}
    engine = engine_with(rule, live=True)
    alerts = take_live(engine, [*TIMES[:2], wrong, TIMES[3]], [5, 6, 50, 5])
    assert [(alert.state, alert.time) for alert in alerts] == [("firing", TIMES[2]), ("resolved", TIMES[3])]


@pytest.mark.parametrize("error", [100.3 * 86_400, 4e9 - START, -START])
def test_a_wrong_row_leaves_the_time_of_day_alone(error):
    engine, times = engine_with({"disable": "stale"}), START + 300.0 * np.arange(4000)
    values = noise(4000, size=0.3) + 10 * np.sin(2 * np.pi * times / 86_400)
    times[3000] += error
    assert take(engine, times, values, START + 365 * 86_400) == []


def test_replay_and_its_report_agree_on_a_file_with_a_wrong_year(replay, tmp_path):
    modes = np.arange(2000) // 300 % 2
    rows = np.column_stack([TIMES + 4e8 * (np.arange(2000) == 700), modes, stepped(2000, 1700, 1750) + 20 * modes])
    np.savetxt(path := tmp_path / "r.csv", rows, "%.12g", ",", header="time,mode,power", comments="")
    rules = [QUICK | {"match": "power", "mode_from": "mode"}]
    records = replay(path, channels=rules)
    assert [(each["alert"], each["labels"]) for each in records] == [("shift", {"mode": "1"})] * 2
    assert replay(path, "--report", tmp_path / "r.html", channels=rules) == records


FLAGGED = [{"match": "x", "maintenance_from": "flag", "limits": {"high": 10}, "on_delay": 1, "stale_after": "5m"}]


def arrive(engine, second, name, value, error=0.0):
    return engine.process(Batch.of([engine.channel(name)], [START + second + error], [value]), START + second)


@pytest.mark.parametrize(("raised", "lowered"), [(3600, 3600), (0, -3600), (0, 7200), (0, -START), (3e9, 0)])
def test_a_flag_that_is_sent_on_change_is_lowered_whatever_its_clock_says(raised, lowered):
    engine = engine_with(*FLAGGED, live=True)
    alerts = arrive(engine, 0, "x", 5) + arrive(engine, 10, "flag", 1, raised) + arrive(engine, 600, "x", 50)
    alerts += arrive(engine, 1200, "flag", 0, lowered) + arrive(engine, 1260, "x", 50)
    assert [(alert.alert, alert.time) for alert in alerts] == [("out_of_tolerance", START + 1260)]


@pytest.mark.parametrize("resent", [0, 1, 2])
def test_an_old_change_that_is_sent_again_is_not_the_present_one(resent):
    engine, history = engine_with(*FLAGGED, live=True), [(0, 1), (9 * 86_400, 0), (10 * 86_400, 1), (50 * 86_400, 0)]
    for second, value in history:
        arrive(engine, second, "flag", value)
    (second, value), now = history[resent], 51 * 86_400
    arrive(engine, now, "flag", value, second - now)
    assert (story(arrive(engine, now + 60, "x", 50)), engine.skipped) == ([("out_of_tolerance", "firing")], {"late": 1})


def test_a_derived_channel_gets_all_of_a_backlog_from_1970():
    engine = engine_with({"match": "sum", "derive": {"sum": ["a", "b"]}, "limits": {"high": 204.5}}, live=True)
    batch = table_batch(engine, {"a": stepped(600, step=30), "b": noise(600, 1)})
    batch.times[:] -= START
    alerts = [alert for alert in engine.process(batch, TIMES[-1]) if alert.alert == "out_of_tolerance"]
    assert (story(alerts), engine.taken) == (episode("out_of_tolerance"), 1800)
    assert alerts[0].time == pytest.approx(TIMES[-1], abs=1)


def test_a_state_whose_clock_is_in_1970_already_gets_todays_date_once_it_is_live():
    engine = engine_with(QUICK)
    take(engine, TIMES[:250] - START, stepped()[:250])
    engine.live = True
    alerts = [a for n in range(250, 600) for a in arrive(engine, 60 * n, "a", stepped()[n], -START)]
    assert (story(alerts), alerts[0].onset) == (episode("shift"), TIMES[300])


@pytest.mark.parametrize("rows", [2, 20])
def test_a_few_rows_with_a_wrong_day_do_not_cost_the_rest_of_a_file(rows):
    engine, times = engine_with(QUICK | {"disable": "stale"}), TIMES.copy()
    times[400 : 400 + rows] += 10 * 86_400
    alerts = take(engine, times, stepped(2000, 1700, 1800), START + 1e7)
    assert (story(alerts), alerts[0].onset, engine.skipped) == (episode("shift"), TIMES[1700], {"late": rows})


def test_a_first_row_from_1970_is_no_part_of_the_cadence():
    engine = engine_with(QUICK)
    assert story(take(engine, np.append(0, TIMES[1:600]), stepped())) == episode("shift")
    assert engine.table.row(0).cadence.interval == pytest.approx(60, rel=0.01)
