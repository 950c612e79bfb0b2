"""The MQTT subscription, driven from the caller's own thread so that acknowledging cannot race a reconnect."""

import logging
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamd.config.errors import printable
from streamd.config.mqtt_client import explain_failure, explain_refusal, new_client, refuses_version
from streamd.config.settings import Mqtt
from streamd.ingest.lean_client import LeanClient, Message

log = logging.getLogger(__name__)

IN_FLIGHT = 5000  # unacknowledged messages that an MQTT 5 broker may send
_FIRST_RETRY, _LONGEST_RETRY = 0.25, 5.0
_FIRST_PATIENCE, _LONGEST_PATIENCE = 2.5, 20.0
_PROBE_AFTER, _PROBE_TOPIC = 1.5, "streamd/probe"
_SESSION_TAKEN_OVER = 0x8E
_BRIEF_CONNECTION = 15.0


class Subscriber:
    """Keeps connecting and subscribing. `problem` says in plain words why it is not ready."""

    def __init__(
        self, settings: Mqtt, client_id: str, on_message: Callable[[Message], None], *, persistent: bool = True
    ) -> None:
        self._settings, self._client_id, self._persistent = settings, client_id, persistent
        self._on_message = on_message
        self._client: LeanClient | None = None
        self._version5 = settings.protocol != "3.1.1"
        self._wanted: set[str] = set()
        self.held: set[str] = set()  # filters that the broker's session may hold
        self._asked: dict[int, str] = {}
        self._dropping: dict[int, list[str]] = {}
        self._refused: set[str] = set()
        self._unacknowledged: list[int] = []
        self._retry_at, self._retry_after, self._opened = 0.0, _FIRST_RETRY, 0.0
        self._brief_connections: deque[float] = deque(maxlen=3)
        self._received, self._patience = 0, _FIRST_PATIENCE
        self.connected = self.resumed = False
        self.connections = 0
        self.heard = self._probed = 0.0  # when the broker last proved to be there, on the monotonic clock
        self.problem = "not connected yet"

    @property
    def ready(self) -> bool:
        return self.connected and not self._asked and not self._refused

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    def subscribe(self, filters: Iterable[str]) -> None:
        """Makes these the only subscriptions."""
        earlier, self._wanted = self._wanted - self._refused, set(filters)
        self._refused.clear()
        if self._client and self.connected:
            self._synchronise(self._client, self._wanted - earlier)

    def _synchronise(self, client: paho.Client, new: set[str]) -> None:
        if dropped := sorted(self.held - self._wanted):
            self._dropping[client.unsubscribe(dropped)[1] or 0] = dropped
        for topic in sorted(new):
            self._asked[client.subscribe(topic, qos=1)[1] or 0] = topic
        self.held |= new

    def poll(self, wait: float, enough: Callable[[], bool]) -> int:
        """Hands over messages until none is waiting or `enough` says so. Returns how many."""
        if self._client is None:
            self._connect(wait)
            return 0
        client, before = self._client, self._received
        try:
            stream: Any = client.socket()
            if not client.has_buffered:
                select.select([stream], [stream] if client.want_write() else [], [], wait)
            seen = -1
            while seen != self._received and not enough() and client.socket():
                seen = self._received
                client.loop_read()
            self._check_alive(client, self._received > before)
            client.loop_write()
            client.loop_misc()
        except (OSError, ValueError, paho.MQTTException, IndexError, KeyError) as error:  # type: ignore[attr-defined]
            self._lose(f"the connection to {self._settings.address} failed: {explain_failure(error)}")
        if self._client and not self.connected and time.monotonic() - self._opened > self._patience:
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
            self._try_other_version()
            self._lose(f"{self._settings.address} does not answer as an MQTT broker")
        return self._received - before

    def _check_alive(self, client: paho.Client, received: bool) -> None:
        """Silence is a channel's fault only if the broker is there, so a quiet one is asked something harmless."""
        now = time.monotonic()
        if received:
            self.heard = now
        elif self.connected and self._probed <= self.heard < now - _PROBE_AFTER:
            self._probed = now
            client.unsubscribe(_PROBE_TOPIC)
        elif self.connected and self.heard < self._probed < now - self._settings.keepalive:
            self._lose(f"the broker at {self._settings.address} has stopped answering; reconnecting")

    def keep_alive(self) -> None:
        """For while no message can be taken. The broker may drop the connection, and will send all again."""
        if self._client:
            self._client.loop_write()
            self._client.loop_misc()

    def acknowledge(self) -> None:
        """Acknowledges, in order, every message handed over on this connection."""
        if client := self._client:
            pending, self._unacknowledged = self._unacknowledged, []
            client.acknowledge(pending)
            client.loop_write()

    def publish(self, topic: str, payload: bytes) -> None:
        if self._client and self.connected:
            self._client.publish(topic, payload)

    def close(self) -> None:
        client, self._client, self.connected = self._client, None, False
        if client:
            client.on_disconnect = None
            client.disconnect()
            client.loop_write()

    def _connect(self, wait: float) -> None:
        if (early := self._retry_at - time.monotonic()) > 0:
            time.sleep(min(early, wait))
            return
        settings, address = self._settings, self._settings.address
        options: dict[str, Any] = {}
        if self._version5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = IN_FLIGHT
            properties.SessionExpiryInterval = min(int(settings.session_expiry), 2**32 - 1) * self._persistent
            options = {"clean_start": not self._persistent, "properties": properties}
        try:
            client = new_client(
                LeanClient, settings, self._client_id, version5=self._version5, persistent=self._persistent
            )
            client.manual_ack_set(True)
            client.on_connect, client.on_disconnect = self._connected, self._disconnected
            client.on_subscribe, client.on_unsubscribe = self._subscribed, self._unsubscribed
            client.deliver = self._message
            client.connect(address.host, address.port, int(settings.keepalive), **options)
            client.on_socket_register_write = lambda *_: None  # writes wait for `loop_write`
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        except OSError as error:
            self._lose(f"cannot connect to the broker at {address}: {explain_failure(error)}")
            return
        self._client, self._opened = client, time.monotonic()

    def _try_other_version(self) -> None:
        """Some older brokers hang up on MQTT 5, or say nothing, so both versions get their turn."""
        if self._settings.protocol == "auto" and not (self._version5 and self.connections):
            self._version5 = not self._version5

    def _lose(self, problem: str) -> None:
        client, self._client, self.connected = self._client, None, False
        if client:
            client.on_disconnect = None
            if stream := client.socket():
                stream.close()
        # The broker sends these again; their packet ids mean nothing on a new connection.
        self._unacknowledged.clear()
        self._asked.clear()
        self._dropping.clear()
        self._retry_at = time.monotonic() + self._retry_after
        self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)
        self._report(problem)

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem

    def _connected(self, client: paho.Client, _: Any, flags: paho.ConnectFlags, reason: ReasonCode, *__: Any) -> None:
        if not reason.is_failure:
            self.connected, self.resumed, self.problem = True, flags.session_present, ""
            self.connections += 1
            self.heard = time.monotonic()
            self._refused.clear()
            self.held = self.held if flags.session_present else set()
            version = "5" if self._version5 else "3.1.1"
            log.info("connected to %s with MQTT %s as %s", self._settings.address, version, printable(self._client_id))
            self._synchronise(client, self._wanted)
        elif refuses_version(reason) and self._version5 and self._settings.protocol == "auto":
            self.problem = f"{self._settings.address} does not speak MQTT 5; trying 3.1.1"
            log.info("%s", self.problem)
            self._lose(self.problem)
            self._version5, self._retry_at = False, 0.0
        else:
            self._lose(explain_refusal(self._settings, reason))

    def _disconnected(self, _: paho.Client, __: Any, ___: Any, reason: ReasonCode, *____: Any) -> None:
        address, now = self._settings.address, time.monotonic()
        if not self.connected:
            self._try_other_version()
            hint = "it may want a client certificate" if address.encrypted else "it may want TLS (mqtts://)"
            self._lose(f"{address} closed the connection before the login; {hint}")
            return
        if now - self._opened < _BRIEF_CONNECTION:
            self._brief_connections.append(now)
        else:
            self._brief_connections.clear()
            self._retry_after = _FIRST_RETRY
        if reason.value == _SESSION_TAKEN_OVER or len(self._brief_connections) >= 2:
            sure = "" if reason.value == _SESSION_TAKEN_OVER else "probably "
            self._lose(
                f"{address} keeps closing the connection: another client is {sure}using the client id "
                f"{printable(self._client_id)}; give each instance its own mqtt.client_id"
            )
        else:
            self._retry_after = _FIRST_RETRY
            self._lose(f"lost the broker at {address}; reconnecting")

    def _subscribed(self, _: paho.Client, __: Any, packet_id: int, reasons: list[ReasonCode], *___: Any) -> None:
        topic = self._asked.pop(packet_id, "")
        if reasons[0].is_failure:
            self._refused.add(topic)
            self._report(
                f"the broker refused the subscription to {printable(topic)} ({reasons[0]}); check its access list"
            )
        elif reasons[0].value == 0:
            log.warning("the broker grants only QoS 0 on %s, so samples can be lost", printable(topic))

    def _unsubscribed(self, _: paho.Client, __: Any, packet_id: int, *___: Any) -> None:
        self.heard = time.monotonic()
        self.held -= set(self._dropping.pop(packet_id, ())) - self._wanted

    def _message(self, message: Message) -> None:
        self._received += 1
        if message.packet_id:
            self._unacknowledged.append(message.packet_id)
        self._on_message(message)
