import base64
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest

from tests.series import messages
from tests.services import Mosquitto, Receiver, fetch, program, wait_for

PASSWORD = "correct-horse"


def client_tls(keys, **changes):
    files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"} | changes
    return {key: str(keys / name) for key, name in files.items() if name}


@pytest.fixture
def tls_broker(running, tmp_path, keys):
    files = [f"cafile {keys}/ca.pem", f"certfile {keys}/server.pem", f"keyfile {keys}/server.key"]
    broker = running(Mosquitto(tmp_path / "tls", *files, "require_certificate true")).start()
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    return broker


def test_mutual_tls_to_the_broker_and_to_a_sink(tls_broker, daemon_with, running, keys):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=keys / "ca.pem")
    context.load_cert_chain(keys / "server.pem", keys / "server.key")
    context.verify_mode = ssl.CERT_REQUIRED
    hook = running(Receiver(tls=context))
    sinks = [
        {"type": "mqtt"},
        {"type": "webhook", "url": hook.url, "tls": client_tls(keys), "token": {"env": "HOOK_TOKEN"}},
        {"type": "webhook", "url": hook.url, "name": "unverified"},
    ]
    daemon = daemon_with(
        broker=tls_broker, mqtt={"tls": client_tls(keys)}, channels=[{"limits": {"high": 1}}], sinks=sinks
    )
    daemon.start(env={"HOOK_TOKEN": PASSWORD})
    client = tls_broker.client("streamd/alerts", lambda paho: paho.tls_set(*client_tls(keys).values()))
    client.publish(messages("t/a", value=[5] * 500))
    daemon.wait_for_samples("t/a", 500)
    wait_for(lambda: client.records and hook.taken)
    daemon.wait_for_log("sink unverified: .*certificate is not trusted")
    assert [headers["Authorization"] for _, _, headers in hook.attempts] == [f"Bearer {PASSWORD}"]
    assert PASSWORD not in daemon.log + daemon.get("/metrics") + str(daemon.get("/api/v1/overview"))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"ca_file": "stranger.pem"}, "certificate is not trusted"),
        ({"cert_file": "", "key_file": ""}, "client certificate"),
    ],
)
def test_a_failed_handshake_is_named(tls_broker, daemon_with, keys, changes, complaint):
    daemon = daemon_with(broker=tls_broker, mqtt={"tls": client_tls(keys, **changes)}).start(ready=False)
    daemon.wait_for_log(complaint)
    assert not daemon.is_ready()


def test_a_wrong_password_is_named_and_never_shown(daemon_with, running, tmp_path):
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", tmp_path / "passwords", "ops", PASSWORD], check=True)
    broker = running(
        Mosquitto(tmp_path / "locked", "allow_anonymous false", f"password_file {tmp_path}/passwords")
    ).start()
    (secret := tmp_path / "secret").write_text("wrong-battery\n")
    daemon = daemon_with(broker=broker, mqtt={"username": "ops", "password": {"file": str(secret)}}).start(ready=False)
    daemon.wait_for_log("refused the login as ops")
    assert not daemon.is_ready()
    secret.write_text(f"{PASSWORD}\n")
    daemon.reload()
    daemon.wait_until_ready()
    assert "wrong-battery" not in daemon.log and PASSWORD not in daemon.log


def test_a_refused_subscription_is_named(daemon_with, running, tmp_path):
    plugin = next(Path("/usr/lib").rglob("mosquitto_dynamic_security.so"), None) or program(
        "mosquitto_dynamic_security.so"
    )
    (rules := tmp_path / "access.json").write_text('{"defaultACLAccess": {"subscribe": false}}')
    broker = running(Mosquitto(tmp_path / "strict", f"plugin {plugin}", f"plugin_opt_config_file {rules}")).start()
    daemon = daemon_with(broker=broker).start(ready=False)
    daemon.wait_for_log("refused the subscription to t/#")
    assert not daemon.is_ready()


def test_a_client_id_in_use_twice_is_named(daemon_with):
    first = daemon_with("first", mqtt={"client_id": "same"}).start()
    daemon_with("second", mqtt={"client_id": "same"}).start(ready=False)
    assert first.wait_for_log("using the client id same")


def test_http_can_require_a_token(daemon_with):
    daemon = daemon_with(http={"token": PASSWORD}).start()
    basic = base64.b64encode(f"anyone:{PASSWORD}".encode()).decode()
    for path in ("/", "/metrics", "/api/v1/channels", "/api/v1/alerts"):
        logins = ("", "Bearer wrong", "Basic ???", f"Bearer {PASSWORD}", f"Basic {basic}")
        assert [fetch(daemon.url + path, headers={"Authorization": each})[0] for each in logins] == [
            401,
            401,
            401,
            200,
            200,
        ]
    reader = {"Authorization": f"Bearer {PASSWORD}"}
    assert fetch(f"{daemon.url}/api/v1/actions", {"action": "forget", "channel": "a"}, reader)[0] == 401


def test_a_spoilt_certificate_file_does_no_harm_after_a_refused_reload(tls_broker, daemon_with, keys, tmp_path):
    shutil.copy(keys / "ca.pem", authority := tmp_path / "ca.pem")
    daemon = daemon_with(broker=tls_broker, mqtt={"tls": client_tls(keys) | {"ca_file": str(authority)}}).start()
    authority.write_text("spoilt")
    daemon.reload()
    daemon.wait_for_log("the old ones stay in force")
    tls_broker.stop()
    tls_broker.start()
    wait_for(lambda: daemon.metric("streamd_broker_connections_total") == 2 and daemon.is_ready())
