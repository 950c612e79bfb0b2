"""The MQTT subscription, driven from the caller's own thread so that acknowledging cannot race a reconnect."""

import logging
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamd.config.durations import format_duration
from streamd.config.errors import printable
from streamd.config.mqtt_client import (
    Limits,
    explain_failure,
    explain_refusal,
    new_client,
    obey_keepalive,
    refuses_version,
    socket_under,
    wait_for_socket,
    websocket_refusal,
)
from streamd.config.settings import Mqtt
from streamd.ingest.transport import filters
from streamd.ingest.transport.lean_client import LeanClient, Message

log = logging.getLogger(__name__)

IN_FLIGHT = 5000  # unacknowledged messages that an MQTT 5 broker may send
_FIRST_RETRY, _LONGEST_RETRY = 0.25, 5.0
_FIRST_PATIENCE, _LONGEST_PATIENCE = 2.5, 20.0
_PROBE_AFTER, _PROBE_TOPIC = 1.5, "streamd/probe"
_SESSION_TAKEN_OVER = 0x8E
_BRIEF_CONNECTION = 15.0
_FATAL_FOR = 3600.0  # before a filter over which the broker hangs up is tried again
_FIRST_NEW_TRY, _LONGEST_NEW_TRY = 2.0, 30.0  # of a subscription that was refused


class Subscriber:
    """Keeps connecting and subscribing. `problem` says in plain words why it is not ready, or not for every filter."""

    def __init__(
        self, settings: Mqtt, client_id: str, on_message: Callable[[Message], None], *, persistent: bool = True
    ) -> None:
        self._settings, self._client_id, self._persistent = settings, client_id, persistent
        self._on_message = on_message
        self._client: LeanClient | None = None
        self._version5 = settings.protocol != "3.1.1"
        self._wanted: set[str] = set()
        self.held: list[str] = []  # filters that the broker's session may hold, oldest first
        self._granted: set[str] = set()  # on this connection
        self._copies, self._has_ids = filters.Copies([]), False
        self._new_try_at, self._new_try_after = 0.0, _FIRST_NEW_TRY
        self.largest_payload = LeanClient.largest_payload
        self._asked: dict[int, str] = {}
        self._dropping: dict[int, list[str]] = {}
        self.refused: set[str] = set()
        self._suspects: set[str] = set()  # unanswered when the broker last hung up; they are then asked singly
        self._fatal: dict[str, float] = {}  # those over which it hangs up, with the time of their next try
        self._unacknowledged: list[int] = []
        self._retry_at, self._retry_after, self._opened = 0.0, _FIRST_RETRY, 0.0
        self._brief_connections: deque[float] = deque(maxlen=3)
        self._received, self._patience = 0, _FIRST_PATIENCE
        self.connected = self.resumed = False
        self.connections = 0
        # When the broker last proved to be there, on the monotonic clock. No outage is dated before its making.
        self.heard, self._probed = time.monotonic(), 0.0
        self.problem = "not connected yet"

    @property
    def ready(self) -> bool:
        """Once the broker has answered for every filter, and granted any."""
        return self.connected and bool(self._granted) and self.refused.issuperset(self._asked.values())

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    def subscribe(self, wanted: Iterable[str]) -> None:
        """Makes these the only subscriptions."""
        self._wanted, self._new_try_at = set(wanted), 0.0
        self.refused &= self._wanted
        self._fatal.clear()
        if self._client and self.connected:
            self._synchronise(self._client)

    def _synchronise(self, client: paho.Client) -> None:
        now = time.monotonic()
        wanted = self._wanted if self._has_ids else filters.without_overlaps(self._wanted)
        needed = filters.needed(wanted, self.refused)
        due = {each for each in self.refused if now >= max(self._new_try_at, self._fatal.get(each, 0.0))}
        asking = sorted((needed - self._granted - self.refused | needed & due) - set(self._asked.values()))
        for topic in asking[: not self._asked] if self._suspects else asking:
            self._asked[client.subscribe(topic, qos=1, properties=self._properties_of(topic))[1] or 0] = topic
            self.held += [topic] * (topic not in self.held)
        if now >= self._new_try_at and self.refused:
            self._new_try_at = time.monotonic() + self._new_try_after
        # A filter goes only once those that take its place are granted.
        leaving = {topic for topics in self._dropping.values() for topic in topics}
        if not self._asked and (dropped := sorted(set(self.held) - needed - leaving)):
            self._dropping[client.unsubscribe(dropped)[1] or 0] = dropped
            self._granted -= set(dropped)
        self.refused &= needed
        self._copies = filters.Copies([topic for topic in self.held if topic in needed - self.refused])
        if not self.refused:
            self.problem, self._new_try_after = "", _FIRST_NEW_TRY

    def _properties_of(self, topic: str) -> Properties | None:
        if not self._has_ids:
            return None
        properties = _properties(PacketTypes.SUBSCRIBE)
        properties.SubscriptionIdentifier = filters.id_of(topic)
        return properties

    def poll(self, wait: float, enough: Callable[[], bool]) -> int:
        """Hands over messages until none is waiting or `enough` says so. Returns how many."""
        if self._client is None:
            self._connect(wait)
            return 0
        client, before = self._client, self._received
        client.largest_payload = self.largest_payload
        try:
            if not client.has_buffered:
                wait_for_socket(client, wait)
            seen = -1
            while seen != self._received and not enough() and client.socket():
                seen = self._received
                client.loop_read()
            self._check_alive(client, self._received > before)
            if self.refused and self.connected and time.monotonic() >= self._new_try_at:
                self._new_try_after = min(2 * self._new_try_after, _LONGEST_NEW_TRY)
                self._synchronise(client)
            client.loop_write()
            client.loop_misc()
        except Exception as error:  # paho meets a malformed packet with errors of many kinds
            log.debug("the connection failed", exc_info=True)
            self._lose(f"the connection to {self._settings.address} failed: {explain_failure(error)}")
        if self._client and not self.connected and time.monotonic() - self._opened > self._patience:
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
            self._try_other_version()
            self._lose(f"{self._settings.address} does not answer as an MQTT broker")
        return self._received - before

    def _check_alive(self, client: LeanClient, received: bool) -> None:
        """Silence is a channel's fault only if the broker is there, so a quiet one is asked something harmless."""
        now = time.monotonic()
        if received:
            self.heard = now
        elif self.connected and self._probed <= self.heard < now - _PROBE_AFTER:
            self._probed = now
            client.unsubscribe(_PROBE_TOPIC)
        elif (
            self.connected
            and self.heard < self._probed
            and max(self._probed, client.bytes_came) < now - self._settings.keepalive
        ):
            self._lose(f"the broker at {self._settings.address} has stopped answering; reconnecting")

    def keep_alive(self) -> None:
        """For while no message can be taken. The broker may drop the connection, and will send all again."""
        if self._client:
            self._client.loop_write()
            self._client.loop_misc()

    def acknowledge(self) -> list[int]:
        """Acknowledges, in order, every message handed over on this connection. Returns their packet ids."""
        pending, self._unacknowledged = self._unacknowledged, []
        if client := self._client:
            client.acknowledge(pending)
            client.loop_write()
        return pending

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
            properties = _properties(PacketTypes.CONNECT)
            properties.ReceiveMaximum = IN_FLIGHT
            properties.SessionExpiryInterval = self._session_expiry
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
            if stream := socket_under(client):
                stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError as error:
            self._lose(f"cannot connect to the broker at {address}: {explain_failure(error)}")
            return
        self._client, self._opened = client, time.monotonic()

    @property
    def _session_expiry(self) -> int:
        return min(int(self._settings.session_expiry), 2**32 - 1) * self._persistent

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
        self._granted.clear()
        self._dropping.clear()
        self._retry_at = time.monotonic() + self._retry_after
        self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)
        self._report(problem)

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem

    def _connected(
        self, client: paho.Client, _: Any, flags: paho.ConnectFlags, reason: ReasonCode, properties: Any
    ) -> None:
        if not reason.is_failure:
            self.connected, self.resumed, self.problem = True, flags.session_present, ""
            self.connections += 1
            self.heard = time.monotonic()
            self.refused, self.problem = set(self._fatal), self._fatal_problem()
            self.held = self.held if flags.session_present else []
            version = "5" if self._version5 else "3.1.1"
            log.info("connected to %s with MQTT %s as %s", self._settings.address, version, printable(self._client_id))
            self._heed(Limits.stated_in(properties))
            obey_keepalive(client, properties)
            self._synchronise(client)
        elif refuses_version(reason) and self._version5 and self._settings.protocol == "auto":
            self.problem = f"{self._settings.address} does not speak MQTT 5; trying 3.1.1"
            log.info("%s", self.problem)
            self._lose(self.problem)
            self._version5, self._retry_at = False, 0.0
        else:
            self._lose(explain_refusal(self._settings, reason))

    def _heed(self, limits: Limits) -> None:
        self._has_ids = self._version5 and limits.has_subscription_ids
        if limits.session_expiry is not None and limits.session_expiry < self._session_expiry:
            log.warning(
                "the broker has shortened the session expiry from %s to %s; a longer stop loses the backlog",
                format_duration(self._session_expiry),
                format_duration(limits.session_expiry),
            )

    def _disconnected(
        self, client: paho.Client, _: Any, flags: paho.DisconnectFlags, reason: ReasonCode, *__: Any
    ) -> None:
        address, now = self._settings.address, time.monotonic()
        if not self.connected:
            self._try_other_version()
        if refusal := websocket_refusal(client):
            self._brief_connections.clear()
            self._lose(f"{address} closed the WebSocket: {refusal}; reconnecting")
            return
        if not self.connected:
            hint = "it may want a client certificate" if address.encrypted else "it may want TLS (mqtts://)"
            self._lose(f"{address} closed the connection before the login; {hint}")
            return
        unanswered, earlier = set(self._asked.values()), self._suspects
        self._suspects = unanswered
        if len(unanswered) == 1 and unanswered <= earlier and reason.value != _SESSION_TAKEN_OVER:
            self._fatal |= dict.fromkeys(unanswered, now + _FATAL_FOR)
            self._brief_connections.clear()
            self._lose(self._fatal_problem())
            return
        if now - self._opened < _BRIEF_CONNECTION:
            self._brief_connections.append(now)
        else:
            self._brief_connections.clear()
            self._retry_after = _FIRST_RETRY
        if flags.is_disconnect_packet_from_server and reason.is_failure and reason.value != _SESSION_TAKEN_OVER:
            self._brief_connections.clear()
            self._lose(f"the broker at {address} closed the connection: {reason}; reconnecting")
        elif reason.value == _SESSION_TAKEN_OVER or len(self._brief_connections) >= 2:
            sure = "" if reason.value == _SESSION_TAKEN_OVER else "probably "
            self._lose(
                f"{address} keeps closing the connection: another client is {sure}using the client id "
                f"{printable(self._client_id)}; give each instance its own mqtt.client_id"
            )
        else:
            self._retry_after = _FIRST_RETRY
            self._lose(f"lost the broker at {address}; reconnecting")

    def _fatal_problem(self) -> str:
        names = printable(", ".join(sorted(self._fatal)))
        return names and f"the broker hangs up on the subscription to {names}; check its access list"

    def _subscribed(self, client: paho.Client, _: Any, packet_id: int, reasons: list[ReasonCode], *__: Any) -> None:
        topic, reason = self._asked.pop(packet_id, ""), reasons[0]
        if reason.is_failure and topic not in self.refused:
            self.refused.add(topic)
            self._new_try_at = time.monotonic() + self._new_try_after
            self._report(f"the broker refused the subscription to {printable(topic)} ({reason}); check its access list")
        elif not reason.is_failure:
            if topic in self.refused:
                log.info("the broker has now granted the subscription to %s", printable(topic))
                self.held = [*(each for each in self.held if each != topic), topic]
            self.refused.discard(topic)
            self._fatal.pop(topic, None)
            self._granted.add(topic)
            if reason.value == 0:
                log.warning("the broker grants only QoS 0 on %s, so samples can be lost", printable(topic))
        if not self._asked:
            self._synchronise(client)

    def _unsubscribed(self, _: paho.Client, __: Any, packet_id: int, *___: Any) -> None:
        self.heard = time.monotonic()
        gone = set(self._dropping.pop(packet_id, ())) - self._granted - set(self._asked.values())
        self.held = [topic for topic in self.held if topic not in gone]

    def _message(self, message: Message) -> None:
        self._received += 1
        if message.packet_id:
            self._unacknowledged.append(message.packet_id)
        self._on_message(message._replace(surplus=True) if self._copies.is_surplus(message) else message)


def _properties(packet_type: int) -> Properties:
    untyped: Callable[[int], Properties] = Properties
    return untyped(packet_type)
