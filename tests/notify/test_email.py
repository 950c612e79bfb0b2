import asyncio
from dataclasses import replace

import pytest

from tests.control_room import Relay
from tests.notify.alerts import whole
from tests.series import an_alert
from tests.services import wait_for


@pytest.mark.parametrize("scheme", ["smtp", "smtps"])
def test_mail_waits_for_the_relay_and_its_ending_is_threaded(deliver, running, keys, scheme):
    relay = running(Relay(keys, scheme))
    (worker,) = deliver(whole(an_alert()), relay.sink)
    wait_for(lambda: "cannot reach" in worker.problem)
    relay.start()
    (to, start), (_, end) = wait_for(lambda: relay.mail[1:] and relay.mail, what=lambda: worker.problem)
    assert (to, relay.logins, start["Subject"]) == (["crew@example.org"], 2, "WARNING north: t/vor1/power moved")
    assert "What to do: Look at" in start.get_content()
    assert "http://page/#/channel/t%2Fvor1%2Fpower" in start.get_content()
    assert end["Subject"].startswith("RESOLVED")
    assert end["In-Reply-To"] == end["References"] == start["Message-ID"] != end["Message-ID"]


@pytest.mark.parametrize("refusal", ["450 try later", "550 no such user"])
def test_a_refused_recipient_costs_the_others_nothing_and_is_tried_again(deliver, running, refusal):
    relay = running(Relay()).start()
    relay.refusals["bad@example.org"] = refusal
    bad, _ = deliver([an_alert()], relay.sink | {"to": ["bad@example.org", "Crew <crew@example.org>"]})
    wait_for(lambda: relay.mail and refusal in bad.problem)
    relay.refusals.clear()
    wait_for(lambda: not bad.problem)
    assert [to for to, _ in relay.mail] == [["crew@example.org"], ["bad@example.org"]]


@pytest.mark.parametrize(
    ("change", "problem"), [({"password": "wrong-horse"}, "refused the login"), ({"tls": {}}, "is not trusted")]
)
def test_a_wrong_login_or_an_unknown_certificate_is_named(deliver, running, keys, change, problem):
    relay = running(Relay(keys)).start()
    (worker,) = deliver([an_alert()], relay.sink | change)
    wait_for(lambda: problem in worker.problem, what=lambda: worker.problem)
    assert not relay.mail
    assert "horse" not in worker.problem


def test_a_password_goes_unencrypted_only_where_the_settings_say_so(deliver, running):
    relay, login = running(Relay()).start(), {"username": Relay.USERNAME, "password": Relay.PASSWORD}
    (worker,) = deliver([an_alert()], relay.sink | login)
    wait_for(lambda: "does not offer STARTTLS" in worker.problem)
    assert not relay.logins
    deliver([], relay.sink | login | {"starttls": "never"})
    wait_for(lambda: relay.mail)


@pytest.mark.parametrize(
    "name", ["a\r\nBcc: x@example.org", "a\u2028Bcc: x", "=?utf-8?q?a=0D=0ABcc:_x?=", "é" * 500, "a\n.\nQUIT"]
)
def test_no_name_adds_a_header(deliver, running, name):
    relay = running(Relay()).start()
    deliver([an_alert(), replace(an_alert(name, site=name), id="0123")], relay.sink)
    (_, plain), (to, odd) = wait_for(lambda: relay.mail[1:] and relay.mail)
    assert (to, odd.keys()) == (["crew@example.org"], plain.keys())
    assert odd["Subject"].isprintable()
    assert odd.get_content().rstrip().endswith("the certified monitor decides.")


def test_a_slow_relay_gets_each_alert_once_and_the_gravest_first(deliver, running):
    class Slow(Relay):
        async def handle_RCPT(self, *arguments):
            await asyncio.sleep(0.3)
            return await super().handle_RCPT(*arguments)

        async def handle_DATA(self, *arguments):
            answer = await super().handle_DATA(*arguments)
            await asyncio.sleep(0.8)
            return answer

    relay, alerts = running(Slow()).start(), [an_alert("a"), an_alert("b"), an_alert("c", severity="critical")]
    (worker,) = deliver(alerts, relay.sink | {"timeout": "200ms"})
    wait_for(lambda: worker.outcomes["delivered"] == 3)
    assert [message["Subject"][-7] for _, message in relay.mail] == list("cab")


@pytest.mark.parametrize(
    "answer",
    [
        "552 5.2.2 mailbox full",
        "552 Exceeded storage allocation",
        "554 try another day",
        "552 5.2.2 message size exceeds quota",
    ],
)
def test_a_full_mailbox_shows_as_down_and_loses_nothing(deliver, running, answer):
    class Full(Relay):
        async def handle_DATA(self, *arguments):
            return answers.pop() if answers else await super().handle_DATA(*arguments)

    answers, relay = [answer] * 2, running(Full()).start()
    (worker,) = deliver([an_alert("a"), an_alert("b")], relay.sink)
    wait_for(lambda: answer[:3] in worker.problem)
    wait_for(lambda: len(relay.mail) == 2 and not worker.problem)


@pytest.mark.parametrize(
    "name",
    [
        "Duty engineer, radar and navaids, northern region, at nights and on public holidays",
        "Черговий інженер, " * 5 + "північ",
    ],
)
def test_a_long_display_name_stays_one_address(deliver, running, name):
    relay = running(Relay()).start()
    deliver(
        [an_alert()], relay.sink | {"to": f'"{name}" <duty@example.org>', "from": f'"{name}" <streamd@example.org>'}
    )
    ((_, message),) = wait_for(lambda: relay.mail)
    for header, user in (("To", "duty"), ("From", "streamd")):
        (address,) = message[header].addresses
        assert (address.display_name.replace(" ", ""), address.username) == (name.replace(" ", ""), user)
