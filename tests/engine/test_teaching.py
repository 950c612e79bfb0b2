"""A channel that was taught and then goes live behaves as one that ran live and was away for the gap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.engine.changing.teaching import teach
from streamd.engine.records import Batch
from streamd.engine.showing.views import snapshot
from tests.engine.kinds import KINDS, NAME, Kind, send
from tests.engine.test_edits import EDITS, rules_of
from tests.series import START, engine_with, noise, story

RECORDED = 400


def taught(recorded, live, now):
    for name in [name for name in recorded.table.by_name if name not in recorded.switches]:
        teach(live, recorded, name, now)
    return live


@settings(max_examples=100)
@given(
    st.sampled_from(list(KINDS)),
    st.lists(EDITS, max_size=2),
    st.sampled_from([0, 30, 5000]),
    st.sampled_from([0, 3, 900]),
    st.sampled_from([0, 40]),
    st.sampled_from([None, 100, RECORDED]),
)
def test_it_alerts_as_one_that_ran_live(kind, edits, gap, fault, fault_after, live_until):
    """`live_until` is for `--overwrite`: the daemon stopped before the export's end, or at it."""
    rules, back = rules_of(kind, edits), RECORDED + gap
    levels = np.repeat([5.0, 5.0 + fault, 5.0], [back + fault_after, 60, 150])
    recorded, unbroken, live = engine_with(*rules), engine_with(*rules, live=True), engine_with(*rules, live=True)
    for engine in (recorded, unbroken):
        send(engine, KINDS[kind], levels, np.arange(RECORDED))
    if live_until:
        send(live, KINDS[kind], levels, np.arange(live_until))
    was_open = {alert.alert for engine in (unbroken, live) for alert in engine.episodes if alert.channel == NAME}
    for engine in (unbroken, live):
        engine.downtime_seconds += 60.0 * gap
    taught(recorded, live, START + 60.0 * (back - 1))
    stories = []
    for engine in (live, unbroken):
        alerts = send(engine, KINDS[kind], levels, np.arange(back, len(levels)))
        alerts += [alert for alert in engine.tick(START + 60.0 * len(levels) + 3600) if alert.channel == NAME]
        # Nobody was told of what was open at the recording's end, so that begins again if it still holds.
        stories.append([(a.alert, a.state, a.time) for a in alerts if not was_open or a.alert == "stale"])
        stories[-1].append({a.alert for a in engine.episodes if a.channel == NAME} & {"out_of_tolerance"})
    assert stories[0] == stories[1]


@pytest.mark.parametrize("kind", ["on change", "derived"])
@pytest.mark.parametrize("retained", [RECORDED - 1, RECORDED - 10], ids=["the last row", "an earlier row"])
def test_a_value_that_stands_outside_alerts_once_its_retained_message_is_heard(kind, retained):
    rules, reference_status = rules_of(kind, [{"on_delay": "1m"}]), Kind(KINDS[kind].rule, {"on_change": True})
    levels, now = np.repeat([5.0, 50.0], [RECORDED - 20, 20]), START + 86_400
    send(recorded := engine_with(*rules), reference_status, levels, np.arange(RECORDED))
    live = taught(recorded, engine_with(*rules, live=True), now)
    assert live.tick(now + 500) + send(live, reference_status, levels, np.array([retained]), now + 600) == []
    assert [(alert.channel, alert.alert, alert.time) for alert in live.tick(now + 700)] == [
        (NAME, "out_of_tolerance", now + 660)
    ]
    assert not snapshot(live, [live.table.by_name[NAME]]).describe(0)["awaited"]


MINUTES = np.arange(0, 12 * 1440, 5)
DAILY = noise(len(MINUTES), size=0.3) + 10 * np.sin(2 * np.pi * MINUTES / 1440)


def take(engine, start, stop, values=DAILY, now=None):
    times = START + 60.0 * MINUTES[start:stop]
    return engine.process(Batch.of([engine.channel("a")] * len(times), times, values[start:stop]), now or times[-1])


@pytest.mark.parametrize("stopped", [0, 2000, 2250, 2400], ids=["never live", "long before", "before", "after"])
@pytest.mark.parametrize("backlog", [False, True])
def test_the_time_of_day_holds_wherever_the_export_ends(stopped, backlog):
    recorded, live, exported, back = engine_with(), engine_with(live=True), 2340, 2500
    take(recorded, 0, exported, DAILY.round(1))
    if stopped:
        take(live, 0, stopped)
    live.downtime_seconds += 300.0 * (back - stopped)
    taught(recorded, live, now := START + 300.0 * back)
    alerts = take(live, stopped or 2200, back, now=now) if backlog else []
    assert (alerts + take(live, back, 3200), live.clock_resets) == ([], 0)
    assert story(take(live, 3200, 3230, DAILY + 1)) == [("shift", "firing")]


def test_a_failure_counter_that_is_further_than_its_export_raises_nothing():
    rules, counts = [{"failures": {"kind": "counter"}}], np.arange(len(MINUTES)) // 10
    recorded, live = engine_with(*rules), engine_with(*rules, live=True)
    take(recorded, 0, 1000, counts)
    take(live, 0, 2000, counts)
    assert take(taught(recorded, live, START + 300.0 * 2000), 2000, 3000, counts) == []
