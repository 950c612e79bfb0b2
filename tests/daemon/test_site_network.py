"""MQTT over WebSockets, and the page over TLS."""

import select
import shutil
import signal
import socket
import ssl
import threading
from contextlib import closing, suppress

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from streamd.config.settings import Mqtt
from streamd.ingest.transport.subscriber import Subscriber
from tests.series import messages
from tests.services import Mosquitto, Receiver, fetch, wait_for


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_samples_and_alerts_cross_a_websocket(daemon_with, running, tmp_path, keys, cli, monkeypatch, scheme):
    broker = running(Mosquitto(tmp_path / "ws")).with_websockets(keys if scheme == "wss" else None).start()
    tls = {"tls": {"ca_file": f"{keys}/ca.pem"}} if scheme == "wss" else {}
    rule = {"limits": {"high": 1}, "stale_after": "1y"}
    daemon = daemon_with(broker=broker, mqtt=tls, channels=[rule], sinks=[{"type": "mqtt"}]).start()
    client, sent = broker.client("streamd/alerts"), messages("t/a", value=[5] * 3000)
    client.publish([*sent[:1500], ("t/big", {"value": 0, "padding": "x" * 70_000})])
    wait_for(lambda: client.records, what=lambda: daemon.log)
    daemon.wait_for_samples("t/big", 1)
    daemon.stop(signal.SIGKILL)
    client.publish(sent[1500:])
    daemon.start().wait_for_samples("t/a", 3000)
    assert daemon.channels()["t/a"]["samples"] == 3000

    for reloads in range(1, 5) if tls else ():  # each reload connects afresh, which is no outage
        daemon.reload()
        wait_for(lambda: daemon.log.count("the settings are reloaded") == reloads and daemon.is_ready())  # noqa: B023
    assert "streamd/broker" not in daemon.log

    client.publish([("t/kept", "1")], retain=True)
    monkeypatch.setenv("SSL_CERT_FILE", f"{keys}/ca.pem")
    assert "t/kept" in cli("inspect", "--broker", broker.url, "--duration", "1s").out


def test_a_websocket_to_a_plain_web_server_is_explained(daemon_with, running):
    daemon = daemon_with(mqtt={"url": running(Receiver()).url.replace("http:", "ws:")}).start(ready=False)
    daemon.wait_for_log("does not speak WebSockets", 120)


def test_the_page_serves_tls_and_a_reload_renews_its_certificate(daemon_with, keys, cli, tmp_path):
    def install(name):
        for ending in ("pem", "key"):
            shutil.copy(keys / f"{name}.{ending}", tmp_path / f"own.{ending}")

    def presented():
        context = ssl.create_default_context(cafile=keys / "ca.pem")
        with context.wrap_socket(socket.create_connection((host, int(port))), server_hostname=host) as connection:
            return connection.getpeercert()["subject"][0][0][1]

    install("server")
    daemon = daemon_with(http={"tls": {"cert_file": f"{tmp_path}/own.pem", "key_file": f"{tmp_path}/own.key"}})
    host, port = daemon.address.split(":")
    daemon.start(ready=False).wait_for_log(f"https://{daemon.address}", 120)
    daemon.wait_for_log("subscribed|connected")
    assert cli("status", "--config", daemon.config).status == 0
    assert (presented(), fetch(f"{daemon.url}/-/healthy")[0]) == ("server", 0)
    assert cli("status", "--url", f"https://{daemon.address}").err.endswith("give --ca-file\n")
    assert cli("status", "--url", f"https://{daemon.address}", "--ca-file", keys / "ca.pem").status == 0

    (tmp_path / "own.pem").write_text("spoilt")
    daemon.reload()
    daemon.wait_for_log("http.tls")
    assert presented() == "server"
    install("renewed")
    daemon.reload()
    wait_for(lambda: presented() == "renewed")


def test_a_strict_server_pings_and_its_refusal_is_named(daemon_with, broker):
    """The `websockets` package stands before the broker, as a strict proxy does."""
    connections = []

    def relay(connection):
        def downstream():
            with suppress(OSError, ConnectionClosed):
                while data := upstream.recv(1 << 16):
                    connection.send([data[:1], data[1:]])  # in fragments

        connections.append(connection)
        with socket.create_connection(("127.0.0.1", broker.port)) as upstream, suppress(OSError, ConnectionClosed):
            threading.Thread(target=downstream, daemon=True).start()
            for data in connection:
                upstream.sendall(data)

    with serve(relay, "127.0.0.1", 0, subprotocols=["mqtt"]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        daemon = daemon_with(mqtt={"url": f"ws://127.0.0.1:{server.socket.getsockname()[1]}"}).start()
        assert all(connections[0].ping(b"x" * size).wait(10) for size in (0, 4, 125))
        broker.client().publish([("t/a", {"value": 1, "padding": "x" * 70_000})])
        daemon.wait_for_samples("t/a", 1)
        assert len(connections) == 1
        connections[0].close(1008, "not this path")
        daemon.wait_for_log("closed the WebSocket: 1008 not this path")
        daemon.stop()


@pytest.mark.parametrize("size", [4200, 8300, 40_000])
def test_mosquitto_does_not_hold_large_messages_back(running, tmp_path, size):
    broker, heard = running(Mosquitto(tmp_path / "ws")).with_websockets().start(), []
    with closing(Subscriber(Mqtt(url=broker.url), "large", heard.append)) as subscriber:
        subscriber.subscribe(["t"])
        wait_for(lambda: subscriber.poll(0.05, bool) or subscriber.ready)
        broker.client().publish([("t", "x" * size)] * 60)
        pauses = 0  # left alone, it makes one after each 4 KB
        while len(heard) < 60 and pauses < 1000:
            pauses += not select.select([subscriber._client.socket()], [], [], 0.08)[0]
            subscriber.poll(0, bool)
    assert (len(heard), pauses < 15) == (60, True)
