import numpy as np
import pytest

from streamd.config.errors import UserError
from streamd.config.loading import load_settings
from streamd.config.rules import Rule
from streamd.engine.records import Batch
from streamd.engine.showing.views import outlook, snapshot
from tests.series import ROOT, START, engine_with, episode, noise, run_table, sample_of, story

MODED = {"match": "power", "mode_from": "on_air", "disable": ["shift", "variance", "stuck"]}
ON_AIR = {"match": "power", "in_mode": 1, "limits": {"low": 80}}
MODES = np.arange(1000) // 200 % 2


def test_a_standby_transmitter_raises_nothing_and_one_on_air_does():
    power = MODES * noise(1000)
    assert run_table(engine_with(MODED, ON_AIR), {"on_air": MODES, "power": power}) == []
    power[700:] = 0
    start, end = alerts = run_table(engine_with(MODED, ON_AIR), {"on_air": MODES, "power": power})
    assert (story(alerts), sample_of(start.time), start.details["limit"]) == (episode("out_of_tolerance"), 702, 80)
    assert (sample_of(end.time), end.details["reason"]) == (800, "mode")


@pytest.mark.parametrize(
    ("rules", "limits"),
    [
        ([ON_AIR], [(None, None), (80, None)]),
        ([{"limits": {"high": 120}}, ON_AIR], [(None, 120), (80, 120)]),
        ([{"limits": {"low": 80}}, {"match": "power", "in_mode": ["on", 2]}], [(None, None), (80, None)]),
        ([ON_AIR, {"match": "power", "in_mode": 0, "limits": {"high": 5}}], [(None, 5), (80, None)]),
        ([ON_AIR, {"match": "power", "in_mode": []}], [(80, None), (80, None)]),
    ],
)
def test_the_page_shows_the_limits_of_the_present_mode(rules, limits):
    engine = engine_with(MODED, *rules)
    for mode, expected in enumerate(limits):
        run_table(engine, {"on_air": [mode], "power": [100 * mode]}, mode)
        power = engine.table.by_name["power"]
        lines, described = outlook(engine, power)["lines"], snapshot(engine, [power]).describe(0)
        assert (lines["low"], lines["high"]) == tuple(described["limits"].values()) == expected


def test_a_value_that_stands_is_judged_when_its_mode_changes():
    engine = engine_with(MODED | {"stale_after": "never"}, ON_AIR)

    def send(name, second, value):
        return engine.process(Batch.of([engine.channel(name)], [START + second], [value]), START + second)

    assert send("on_air", 0, 0) + send("power", 1, 0) + engine.tick(START + 5000) == []
    assert story(send("on_air", 6000, 1) + engine.tick(START + 7000)) == [("out_of_tolerance", "firing")]
    (end,) = send("on_air", 8000, 0) + engine.tick(START + 8001)
    assert (end.time, end.details["reason"]) == (START + 8000, "mode")


def test_an_edit_of_the_modes_takes_effect_at_once():
    engine = engine_with(MODED, ON_AIR)
    assert run_table(engine, {"on_air": np.zeros(20), "power": np.zeros(20)}) == []
    engine.reconfigure([Rule.model_validate(each) for each in (MODED, ON_AIR | {"in_mode": [0, 1]})], START + 1200)
    assert story(run_table(engine, {"on_air": np.zeros(5), "power": np.zeros(5)}, 20)) == [
        ("out_of_tolerance", "firing")
    ]


def test_a_mode_that_is_never_heard_is_named():
    engine = engine_with(MODED, ON_AIR)
    run_table(engine, {"power": np.zeros(5)})
    run_table(engine, {"on_air": [2], "power": [0]}, 5)
    assert engine.links.idle_limits() == ["on_air has not been 1 so far, so its limits have not held"]
    run_table(engine, {"on_air": [1], "power": [0]}, 6)
    assert engine.links.idle_limits() == []


def test_in_mode_without_a_mode_is_refused(tmp_path):
    (path := tmp_path / "streamd.yaml").write_text("channels:\n  - {match: power, in_mode: 1, limits: {low: 80}}")
    with pytest.raises(UserError, match="in_mode needs mode_from"):
        load_settings(path, {})


@pytest.mark.parametrize(
    ("example", "place", "mode", "reading", "level"),
    [
        ("vor", "vor1", "active_transmitter", "tx{}/forward_power", 100),
        ("dme", "dme1", "active_transponder", "transponder{}/peak_power", 1000),
        ("ils", "ils1/loc", "active_transmitter", "tx{}/power", 100),
    ],
)
def test_the_example_rules_page_only_for_the_unit_that_is_on_air(example, place, mode, reading, level):
    rules = [
        rule.model_dump(exclude_unset=True) for rule in load_settings(ROOT / f"config/{example}.yaml", {}).channels
    ]
    columns = {mode: 1 + MODES} | {reading.format(unit + 1): level * (unit == MODES) * 1.0 for unit in range(2)}
    columns[reading.format(1)][900:] = 0
    alerts = run_table(engine_with(*rules), {f"telemetry/north/{place}/{name}": x for name, x in columns.items()})
    critical = [(a.channel.endswith(reading.format(1)), sample_of(a.time)) for a in alerts if a.severity == "critical"]
    assert critical == [(True, 902)]
