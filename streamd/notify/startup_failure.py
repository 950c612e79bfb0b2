"""Sends one alert from a daemon that cannot start, and so has no queue to put it in."""

import asyncio
import logging
from collections.abc import Sequence

from streamd.engine.records import Alert
from streamd.notify.destinations import Destination
from streamd.notify.sender import Refused, Unavailable

log = logging.getLogger(__name__)


def tell_once(destinations: Sequence[Destination], alert: Alert) -> None:
    async def tell(destination: Destination) -> None:
        try:
            await destination.sender.send([alert])
        except (Refused, Unavailable) as error:
            log.warning("sink %s: %s", destination.name, error)
        finally:
            await destination.sender.close()

    async def tell_all() -> None:
        await asyncio.gather(*(tell(each) for each in destinations if each.accepts(alert)))

    asyncio.run(tell_all())
