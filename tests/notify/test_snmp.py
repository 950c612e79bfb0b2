import asyncio
import re
import signal
import socket
import time
from dataclasses import replace

import pytest

from streamd.config.rules import ALERT_KINDS
from streamd.config.settings import Settings
from streamd.notify.destinations import destinations
from streamd.notify.sender import Unavailable
from streamd.notify.snmp_engine import clock_in
from tests.control_room import Snmptrapd
from tests.notify.alerts import IDENTITY, whole
from tests.series import ROOT, an_alert, messages
from tests.services import wait_for

COMMUNITY, PASSWORD, PRIVACY = "hut-seven", "correct-horse", "battery-staple"
VERSION_3 = {"version": 3, "username": "streamd", "password": PASSWORD, "privacy_password": PRIVACY}
ENGINE = "0x80007ed9050102030405"


def user(engine=None, methods=("SHA", "AES")):
    login = f"streamd {methods[0]} {PASSWORD} {methods[1]} {PRIVACY}"
    return f"createUser {f'-e {engine} ' * bool(engine)}{login}", "authUser log streamd priv"


def names(manager):
    return [each["is"].removeprefix("streamd") for each in manager.notifications]


@pytest.mark.parametrize(
    ("sink", "access"),
    [
        ({"community": COMMUNITY}, [f"authCommunity log {COMMUNITY}"]),
        ({"community": COMMUNITY, "inform": True}, [f"authCommunity log {COMMUNITY}"]),
        (VERSION_3 | {"engine_id": ENGINE}, user(ENGINE)),
        (VERSION_3 | {"inform": True}, user()),
        (
            VERSION_3 | {"engine_id": ENGINE, "authentication": "SHA-256", "privacy": "AES-256"},
            user(ENGINE, ("SHA-256", "AES-256")),
        ),
    ],
)
def test_a_manager_decodes_a_raise_and_its_clear_by_name(deliver, running, tmp_path, sink, access):
    manager, alert = running(Snmptrapd(tmp_path / "manager", *access)).start(), an_alert(severity="critical")
    deliver(whole(alert), {"type": "snmp", "address": manager.address} | sink)
    raised, cleared = wait_for(lambda: manager.notifications[1:] and manager.notifications, what=lambda: manager.log)
    assert raised == {
        "is": "streamdAlertRaised",
        "streamdAlertKey": alert.key,
        "streamdAlertId": alert.id,
        "streamdAlertChannel": "t/vor1/power",
        "streamdAlertKind": "shift",
        "streamdAlertSeverity": "critical(3)",
        "streamdAlertSummary": alert.summary,
        "streamdTime": alert.record()["time"],
        "streamdAlertSite": "north",
        "streamdAlertEquipment": "",
        "streamdInstance": "test",
    }
    assert (cleared["is"], cleared["streamdAlertKey"]) == ("streamdAlertCleared", alert.key)


def test_an_inform_waits_for_a_manager_that_is_down(deliver, running, tmp_path):
    manager = running(Snmptrapd(tmp_path / "manager", *user()))
    sink = {"type": "snmp", "address": manager.address, "inform": True, "timeout": "500ms"} | VERSION_3
    (worker,) = deliver(whole(an_alert()), sink)
    wait_for(lambda: "took no notification" in worker.problem)
    manager.start()
    wait_for(lambda: worker.idle and not worker.problem)
    assert list(dict.fromkeys(names(manager))) == ["AlertRaised", "AlertCleared"]


def test_informs_for_some_alerts_are_not_sent_as_the_traps_of_another_sink(deliver, running, tmp_path):
    sink = {"type": "snmp", "address": running(Snmptrapd(tmp_path / "down")).address, "timeout": "200ms"}
    traps, informs = deliver([an_alert()], sink, sink | {"inform": True})
    wait_for(lambda: traps.outcomes["delivered"] and "check that it runs" in informs.problem)


def test_any_text_stays_one_line_within_the_sizes_of_the_mib(deliver, running, tmp_path):
    manager = running(Snmptrapd(tmp_path / "manager", "authCommunity log public")).start()
    deliver([replace(an_alert("a\nb" + "x" * 500), summary="y" * 2000)], {"type": "snmp", "address": manager.address})
    (raised,) = wait_for(lambda: manager.notifications)
    assert (len(raised["streamdAlertChannel"]), len(raised["streamdAlertSummary"])) == (255, 480)


def test_version_3_is_heard_across_restarts_and_beside_a_test(broker, daemon_with, running, tmp_path, cli):
    manager = running(Snmptrapd(tmp_path / "manager"))
    sink = {"type": "snmp", "address": manager.address, "resend_every": "1s"} | VERSION_3
    daemon = daemon_with(channels=[{"limits": {"high": 1}, "stale_after": "1y"}], sinks=[sink])
    manager.configure(*user(re.search(r"engine id (0x\w+)", cli("test-alert", "--config", daemon.config).out)[1]))
    manager.start()
    daemon.start()
    broker.client().publish(messages("t/a", value=[5] * 4))

    def hears_it_again():
        before = len(manager.notifications)
        wait_for(lambda: "AlertRaised Heartbeat" in " ".join(names(manager)[before:]), what=lambda: manager.log)

    hears_it_again()
    for _ in range(2):
        daemon.stop(signal.SIGKILL)
        daemon.start()
        hears_it_again()
    assert cli("test-alert", "--config", daemon.config).status == 0
    wait_for(lambda: "AlertCleared" in names(manager))
    hears_it_again()
    assert [each for each in manager.notifications if "Heartbeat" in each["is"]][-1]["streamdAlertsFiring"] == "1"
    assert not re.search(f"{PASSWORD}|{PRIVACY}", daemon.log + daemon.get("/metrics"))


def test_the_mib_names_every_kind_of_alert():
    assert set(ALERT_KINDS) <= set(re.findall(r"\w+", (ROOT / "deploy/snmp/STREAMD-MIB.txt").read_text()))


def sender(folder, **sink):
    settings = Settings.model_validate({"sinks": [{"type": "snmp"} | sink], "state_dir": folder})
    return destinations(settings, IDENTITY)[0].sender


def send_in_turn(*steps):
    """Each is a sender, or something to do between two traps."""

    async def run():
        for step in steps:
            await step.send([an_alert()]) if hasattr(step, "send") else step()
        for step in steps:
            await step.close() if hasattr(step, "send") else None

    asyncio.run(run())


def test_traps_are_heard_across_steps_of_the_clock_and_from_both_of_a_pair(running, tmp_path, monkeypatch):
    manager, real = running(Snmptrapd(tmp_path / "manager", *user(ENGINE))).start(), time.time

    def step(seconds):
        return lambda: monkeypatch.setattr(time, "time", lambda: real() + seconds)

    def instance(name):
        clock_in.cache_clear()
        return sender(tmp_path / name, address=manager.address, engine_id=ENGINE, **VERSION_3)

    one = instance("one")
    step(7200)()
    other = instance("other")
    send_in_turn(one, other, one, step(86_400), one, other, step(-1.7e9), one)
    send_in_turn(instance("one"))  # a restart, while the clock is still wrong
    monkeypatch.undo()
    wait_for(lambda: len(manager.notifications) == 7, what=lambda: manager.log)


def test_a_trap_that_cannot_leave_is_not_delivered(tmp_path):
    with pytest.raises(Unavailable, match="cannot send to the manager"):
        send_in_turn(sender(tmp_path, address="127.255.255.255:9"))  # the kernel refuses a broadcast


def test_a_manager_that_has_moved_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("streamd.notify.snmp._RESOLVED_FOR", 0)
    with socket.socket(type=socket.SOCK_DGRAM) as old, socket.socket(type=socket.SOCK_DGRAM) as new:
        old.bind(("127.0.0.1", 0))
        new.bind(("127.0.0.2", port := old.getsockname()[1]))
        hosts, resolve = ["127.0.0.2", "127.0.0.1"], socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", lambda _, *more, **named: resolve(hosts.pop(), *more, **named))
        send_in_turn(*[sender(tmp_path, address=f"manager.invalid:{port}")] * 2)
        assert all(each.recv(2000, socket.MSG_DONTWAIT) for each in (old, new))
