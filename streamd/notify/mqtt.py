"""Publishes alerts on MQTT, over a connection of its own so that it never holds up intake."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any

import orjson
import paho.mqtt.client as paho
from paho.mqtt.reasoncodes import ReasonCode

from streamd.config.mqtt_client import explain_failure, explain_refusal, new_client
from streamd.engine.records import Alert
from streamd.notify.sender import Identity, Sender, Unavailable

_KEEPALIVE = 60  # nothing tends the connection between alerts; after a longer pause it is made anew


class MqttSender(Sender):
    batch_size = 20

    def __init__(self, name: str, topic: str, timeout: float, identity: Identity) -> None:
        self._client_id, self._topic, self._timeout = f"{identity.client_id}-{name}", topic, timeout
        self._settings = identity.mqtt
        self._version5 = self._settings.protocol != "3.1.1"
        self._client: paho.Client | None = None
        self._answers: list[ReasonCode] = []
        self._used, self._closed = 0.0, False

    async def send(self, alerts: Sequence[Alert]) -> None:
        await self.publish([orjson.dumps(alert.record()) for alert in alerts])

    async def publish(self, payloads: list[bytes]) -> None:
        await asyncio.to_thread(self._publish, payloads)

    def _publish(self, payloads: list[bytes]) -> None:
        try:
            idle, self._used = time.monotonic() - self._used, time.monotonic()
            if self._client and (idle > _KEEPALIVE or self._client.loop(0) != paho.MQTT_ERR_SUCCESS):
                self._drop()
            client = self._client or self._connect()
            self._answers.clear()
            for payload in payloads:
                client.publish(self._topic, payload, qos=1)
            self._await(client, lambda: len(self._answers) == len(payloads))
            if refusal := next((answer for answer in self._answers if answer.is_failure), None):
                raise Unavailable(f"the broker refused publishing on {self._topic} ({refusal}); check its access list")
        except (OSError, Unavailable) as error:
            self._drop()  # paho would send its own queue again, and the outbox will too
            if isinstance(error, Unavailable):
                raise
            raise Unavailable(
                f"cannot reach the broker at {self._settings.address}: {explain_failure(error)}"
            ) from None

    def _connect(self, *, last_try: bool = False) -> paho.Client:
        address = self._settings.address
        self._client = client = new_client(paho.Client, self._settings, self._client_id, version5=self._version5)
        self._answers.clear()
        client.on_connect = client.on_publish = self._note_answer
        client.connect_timeout = min(self._timeout, 5.0)
        client.connect(address.host, address.port, _KEEPALIVE)
        try:
            self._await(client, lambda: bool(self._answers))
            if self._answers[0].is_failure:
                raise Unavailable(explain_refusal(self._settings, self._answers[0]))
        except Unavailable:
            if last_try or self._settings.protocol != "auto" or self._closed:
                raise
            self._drop()
            self._version5 = not self._version5
            return self._connect(last_try=True)
        return client

    def _note_answer(self, _: paho.Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
        self._answers.append(reason)

    def _await(self, client: paho.Client, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + self._timeout
        while not done():
            broken = client.loop(0.1) != paho.MQTT_ERR_SUCCESS
            if not done() and (broken or self._closed or time.monotonic() > deadline):
                raise Unavailable(f"the broker at {self._settings.address} did not acknowledge")

    def _drop(self) -> None:
        client, self._client = self._client, None
        if client and (stream := client.socket()):
            client.disconnect()
            stream.close()

    async def close(self) -> None:
        self._closed = True
        self._drop()
