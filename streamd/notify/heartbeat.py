"""Tells a dead man's switch that streamd is watching. When the beats stop, that switch pages someone."""

import asyncio
import logging
import time

import orjson

from streamd.config.moments import rfc3339
from streamd.config.sinks import Heartbeat, WebSink
from streamd.notify.http import HttpSender
from streamd.notify.mqtt import MqttSender
from streamd.notify.sender import Identity, Refused, Unavailable
from streamd.notify.worker import Watcher

log = logging.getLogger(__name__)


async def beat(settings: Heartbeat, identity: Identity, watcher: Watcher) -> None:
    web = (
        HttpSender(settings.url, WebSink.model_construct(tls=settings.tls, proxy=settings.proxy))
        if settings.url
        else None
    )
    mqtt = MqttSender("heartbeat", settings.topic, 10.0, identity) if settings.topic else None
    problem = ""
    try:
        while web or mqtt:
            if not watcher.is_watching():
                await asyncio.sleep(min(settings.every, 0.5))
                continue
            body = {"streamd_heartbeat": identity.client_id, "time": rfc3339(time.time())}
            beats = [*([web.post(body)] if web else []), *([mqtt.publish([orjson.dumps(body)])] if mqtt else [])]
            errors = [error for error in await asyncio.gather(*beats, return_exceptions=True) if error]
            earlier, problem = (
                problem,
                "; ".join(
                    str(error) if isinstance(error, Refused | Unavailable) else type(error).__name__ for error in errors
                ),
            )
            if problem and problem != earlier:
                log.warning("heartbeat: %s", problem)
            await asyncio.sleep(settings.every)
    finally:
        for sender in filter(None, (web, mqtt)):
            await sender.close()
