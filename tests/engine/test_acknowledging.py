import numpy as np
import pytest

from streamd.engine.alerting.lapsing import lapse_acknowledgements
from tests.series import engine_with, noise, run_table

STEADY, RAMP = np.zeros(500), np.linspace(0, 50, 500)


@pytest.mark.parametrize(
    ("rule", "change", "lapses"),
    [
        ({}, STEADY, False),
        ({}, 40 * (np.arange(500) == 499), False),
        ({}, RAMP, True),
        ({"limits": {"low": 90, "high": 103}, "disable": ["shift", "maintenance_due"]}, STEADY - 20, True),
    ],
)
def test_an_acknowledgement_lapses_as_the_fault_grows(rule, change, lapses):
    engine = engine_with({"warmup": 200} | rule)
    run_table(engine, {"a": noise(400) + 7 * (np.arange(400) >= 350)})
    engine.episodes.acknowledge(engine.table.by_name["a"], {"by": "crew"}, None)
    run_table(engine, {"a": noise(500, 1) + 7 + change}, 400)
    lapse_acknowledgements(engine.table, engine.episodes)
    first = next(iter(engine.episodes))
    assert ("acknowledged" in first.details) != lapses
