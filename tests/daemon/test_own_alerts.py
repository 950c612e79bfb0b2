from streamd.config.settings import Mqtt
from streamd.daemon.own_alerts import Outage, Sight
from tests.series import START, episode, story


def run(is_listening, seconds, unheard=(), **mqtt):
    outage, alerts = Outage(START, None, {}), []
    for now in range(int(START), int(START) + seconds, 10):
        outage.update(is_listening(now - START), now, now)
        alerts += outage.alerts(now, Mqtt(**mqtt), Sight("north", "warning", "no route", list(unheard)))
    return alerts


def test_a_broker_that_comes_and_goes_is_held_open_like_any_alert():
    alerts = run(lambda second: second % 600 < 300 or second > 40_000, 50_000)
    assert story(alerts) == 3 * episode("stale") and "It comes and goes" in alerts[4].summary
    assert alerts[5].time > START + 40_000


def test_filters_that_bring_nothing_are_named_after_some_minutes_unless_a_time_is_set():
    for mqtt, after in (({}, 300), ({"alert_after": "30s"}, 30), ({"alert_after": "1h"}, 3600)):
        (alert,) = run(lambda _: True, 5000, ["a/#", "b/+"], **mqtt)
        assert (alert.time - START, alert.details["filters"]) == (after, ["a/#", "b/+"]) and "a/#, b/+" in alert.summary
