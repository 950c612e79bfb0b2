"""Publishes the simulated site to a broker."""

import secrets
import socket
import threading
from typing import Any

import orjson
import paho.mqtt.client as paho

from streamd.config.errors import UserError
from streamd.config.moments import rfc3339
from streamd.config.mqtt_client import explain_failure, explain_refusal, new_client
from streamd.config.settings import Mqtt
from streamd.simulate.site import Message

_PATIENCE = 10.0


class Publisher:
    def __init__(self, settings: Mqtt) -> None:
        self._settings = settings
        self._client = new_client(paho.Client, settings, f"streamd-simulate-{secrets.token_hex(3)}", version5=False)
        answers: list[Any] = []
        answered = threading.Event()

        def on_connect(*arguments: object) -> None:
            answers.append(arguments[3])
            answered.set()

        self._client.on_connect = on_connect
        try:
            self._client.connect(settings.address.host, settings.address.port)
        except OSError as error:
            raise UserError(f"cannot connect to the broker at {settings.address}: {explain_failure(error)}") from None
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        self._client.loop_start()
        if not answered.wait(_PATIENCE):
            raise UserError(f"{settings.address} does not answer as an MQTT broker")
        if answers[0].is_failure:
            raise UserError(explain_refusal(settings, answers[0]))

    def publish(self, message: Message) -> None:
        sent = self._client.publish(
            message.topic, orjson.dumps({"time": rfc3339(message.time)} | message.fields), qos=1
        )
        if sent.rc == paho.MQTT_ERR_SUCCESS:
            sent.wait_for_publish(_PATIENCE)
        if sent.rc != paho.MQTT_ERR_SUCCESS or not sent.is_published():
            raise ConnectionError(f"lost the broker at {self._settings.address}")

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()
