"""What the tests of the sinks share."""

from dataclasses import replace
from types import SimpleNamespace

from streamd.config.settings import Mqtt
from streamd.notify.sender import Identity
from tests.series import START, an_alert

WATCHER = SimpleNamespace(has_channel=lambda _: True, is_watching=lambda: True)
IDENTITY = Identity("test", Mqtt(), "http://page")


def whole(alert):
    return [alert, alert.ended(alert.time + 60, "over")]


def webhook(receiver, **more):
    return {"type": "webhook", "url": receiver.url} | more


def seen(receiver):
    return [(each["channel"], each["state"]) for each in receiver.taken]


def silent(count, site="north", since=START, first=0):
    names = (f"{site}/{number}" for number in range(first, first + count))
    return [
        replace(an_alert(name, "stale", since + 60, site=site, stale_after_seconds=60), onset=since) for name in names
    ]
