"""Made-up equipment that switches, sampled every five minutes."""

import numpy as np

from streamd.engine.showing.states import states_of
from streamd.simulate.trials import feed
from tests.series import DAY, EVERY, START, engine_with, noise

HOUR, WEEK = DAY // 24, 7 * DAY
MONDAY = -round((START - 4 * 86400) / EVERY) % WEEK  # the first sample of a week


def turns(days, mean, seed=0):
    """Zero and one in turn, each for half to one and a half of `mean` samples."""
    lengths = np.random.default_rng(seed).uniform(0.5, 1.5, 2 * days * DAY // mean + 2) * mean
    return np.searchsorted(np.cumsum(lengths), np.arange(days * DAY)) % 2


def after(values, day):
    return np.arange(len(values)) >= day * DAY


def on_and_off(days, mean=4 * HOUR, seed=0):
    return turns(days, mean, seed) * noise(days * DAY, seed)


def watched(values, rule=None):
    """The engine, its one channel, and the alerts."""
    engine = engine_with(rule or {})
    alerts = feed(engine, "a", values, EVERY)
    return engine, engine.table.by_name["a"], alerts


def fired(alerts, since=0):
    return [alert for alert in alerts if alert.firing and alert.time >= START + since * 86400]


def samples_late(alert, day):
    return (alert.time - START) / EVERY - day * DAY


def levels_of(engine, channel):
    return [round(state["level"]) for state in states_of(engine.table, channel)["states"]]
