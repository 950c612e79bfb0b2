"""An MQTT broker inside this process, on a free loopback port, for the demo."""

import logging
import socket
from typing import Any

from streamd.config.errors import UserError


class EmbeddedBroker:
    def __init__(self) -> None:
        try:
            from amqtt.broker import Broker
        except ImportError:
            raise UserError("the demo needs the demo extra: install streamd as 'streamd[demo]'") from None
        self._broker_class = Broker
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)

    async def start(self) -> None:
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listeners = {"default": {"type": "tcp", "bind": self.address}}
        self._broker: Any = self._broker_class({"listeners": listeners, "plugins": plugins})
        await self._broker.start()

    async def stop(self) -> None:
        await self._broker.shutdown()
