"""Planned maintenance."""

import numpy as np
import pytest
from pydantic import ValidationError

from streamd.config.moments import parse_time, rfc3339
from streamd.config.settings import Settings
from streamd.engine.backtest import Backtest
from streamd.engine.engine import Engine
from tests.series import START, noise, table_batch

MINUTES = np.arange(1500)
WORK = ((MINUTES >= 600) & (MINUTES < 700)) | ((MINUTES >= 1000) & (MINUTES < 1020))
SILENT = np.where(WORK, np.nan, 0.0)
COLUMNS = {
    "t/tuned": noise(1500) + 40 * WORK,
    "t/left_wrong": noise(1500, 1) + 40 * (MINUTES >= 650),
    "t/off": noise(1500, 2) + SILENT,
    "t/left_off": np.where(MINUTES >= 610, np.nan, noise(1500, 3)),
    "t/door": np.select([MINUTES == 0, MINUTES == 620, MINUTES == 1200], [100, 200, 100], np.nan),
    "t/late": np.where(MINUTES >= 640, noise(1500, 4) + 40 * WORK, np.nan),
}
RULES = [{"warmup": 200, "limits": {"high": 120}}, {"match": "t/door", "stale_after": "never", "on_delay": "5m"}]


def window(first, last, **more):
    return {
        "match": "t/*",
        "from": rfc3339(START + 60 * first),
        "until": rfc3339(START + 60 * last),
        "reason": "work",
    } | more


def alerts_under(columns, at_once=1500, ticks=False, **settings):
    backtest = Backtest(engine := Engine.under(Settings.model_validate(settings)))

    def batches():
        for first in range(0, 1500, at_once):
            yield table_batch(
                engine, {name: values[first : first + at_once] for name, values in columns.items()}, first
            )
            backtest.add(engine.tick(START + 60 * (first + at_once - 1)) if ticks else [])

    return sorted((a.channel, a.alert, a.time, a.state, a.id) for alerts in backtest.run(batches()) for a in alerts)


@pytest.mark.parametrize(("at_once", "ticks"), [(1500, False), (7, False), (1, True), (150, True)])
def test_a_window_does_what_a_maintenance_flag_does(at_once, ticks):
    flagged = alerts_under(COLUMNS | {"flag": WORK}, channels=[*RULES, {"match": "t/*", "maintenance_from": "flag"}])
    windows = [window(600, 660), window(640, 700), window(1000, 1020)]
    assert alerts_under(COLUMNS, at_once, ticks, channels=RULES, maintenance=windows) == flagged
    raised = {(name, kind): (time - START) / 60 for name, kind, time, state, _ in flagged if state == "firing"}
    assert {name for name, _ in raised} == {"t/left_wrong", "t/left_off", "t/door"}
    assert all(700 <= minute < 720 for (_, kind), minute in raised.items() if kind != "maintenance_due")


def test_it_covers_only_what_it_selects_and_a_flag_outlasts_it():
    rules = [*RULES, {"match": "t/tuned", "labels": {"site": "north"}}, {"match": "t/off", "maintenance_from": "flag"}]
    windows = [window(*span, match=None, labels={"site": "north"}) for span in ((600, 700), (1000, 1020))]
    alerts = alerts_under(
        COLUMNS | {"flag": WORK}, channels=rules, maintenance=[*windows, window(590, 610, match="t/off")]
    )
    assert {name for name, *_ in alerts} == COLUMNS.keys() - {"t/tuned", "t/off"}


def spans(first, last, **plan):
    settings = {"channels": [{"timezone": "Europe/Berlin"}], "maintenance": [{"match": "**", "reason": "x"} | plan]}
    (only,) = Settings.model_validate(settings).windows
    return [" ".join(rfc3339(each)[5:16] for each in span) for span in only.spans(parse_time(first), parse_time(last))]


def test_it_repeats_on_the_clocks_of_the_site():
    weekly = {"from": "2020-03-01T02:00", "until": "2020-03-01T03:00", "every": "7d", "repeat_until": "2026-04-05"}
    assert spans("2026-03-20", "2026-05-01", **weekly) == [
        "03-22T01:00 03-22T02:00",
        "03-29T01:00 03-29T02:00",  # the clocks skip this hour
        "04-05T00:00 04-05T01:00",
    ]
    monthly = {"from": "2026-01-31T22:00", "until": "2026-02-01T02:00", "every": "month"}
    assert spans("2026-02-02", "2026-04-02", **monthly) == ["02-28T21:00 03-01T01:00", "03-31T20:00 04-01T00:00"]


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        ({"until": rfc3339(START)}, "until must lie after from"),
        ({"until": "2027-01-01"}, "at most 90d"),
        ({"from": "Monday"}, "is not a time"),
        ({"every": "36h"}, "whole days"),
        ({"every": "1d", "until": rfc3339(START + 86400)}, "before it repeats"),
        ({"reason": " "}, "needs a reason"),
        ({"labels": {"site": "a"}}, "give one of"),
        ({"every": "7d"}, "give a timezone"),
    ],
)
def test_a_bad_window_is_refused(edit, said):
    zones = [{"timezone": "Europe/Kyiv"}, {"match": "x", "timezone": "UTC"}]
    with pytest.raises(ValidationError, match=said):
        Settings.model_validate({"channels": zones, "maintenance": [window(0, 10) | edit]})


def test_what_a_backlog_has_left_wrong_alerts_once_it_is_in_as_a_replay_does():
    settings = Settings.model_validate({"channels": RULES, "maintenance": [window(600, 700)]})
    columns, now = {"t/door": COLUMNS["t/door"][:650], "t/left_off": COLUMNS["t/left_off"][:650]}, START + 60 * 800
    live, replayed = Engine(settings.channels, live=True), Engine.under(settings)
    live.planned.use(settings.windows)
    assert live.process(table_batch(live, columns), now) == live.tick(now + 1) == []
    alerts = [alert for waited in range(6, 400, 10) for alert in live.tick(now + waited)]
    assert alerts == replayed.process(table_batch(replayed, columns), now) + replayed.tick(now) != []
