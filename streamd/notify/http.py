"""Posts JSON to a sink, and sorts its answers into delivered, refused and worth a retry."""

import base64
import ssl
import time
from email.utils import parsedate_to_datetime
from typing import Any

import aiohttp
import orjson
from pydantic import SecretStr

from streamd import __version__
from streamd.config.connections import Tls, host_of
from streamd.config.mqtt_client import explain_failure
from streamd.config.sinks import WebSink
from streamd.notify.sender import Refused, Sender, Unavailable

# Other errors, such as a wrong password or path, can be mended, and the alert must then still be there.
_ABOUT_THE_ALERT = (400, 409, 413, 422)
_LONGEST_RETRY_AFTER = 3600.0
_HINTS = {401: "; check the login", 403: "; check the login", 404: "; check the address"}


class HttpSender(Sender):
    def __init__(self, address: SecretStr, settings: WebSink) -> None:
        self._address, self._host, self._timeout = (address.get_secret_value(), host_of(address), settings.timeout)
        self._tls: Tls = settings.tls
        self._session: aiohttp.ClientSession | None = None
        self._headers = {"Content-Type": "application/json", "User-Agent": f"streamd/{__version__}"}
        if settings.token:
            self._headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
        elif settings.username:
            login = f"{settings.username}:{settings.password.get_secret_value() if settings.password else ''}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"

    async def post(self, body: Any) -> None:
        """Messages name only the host: the rest of an address, and a sink's reply, may hold secrets."""
        try:
            if self._session is None:
                connector = aiohttp.TCPConnector(ssl=self._tls.context() if self._address.startswith("https") else True)
                timeout = aiohttp.ClientTimeout(self._timeout)
                self._session = aiohttp.ClientSession(connector=connector, timeout=timeout, headers=self._headers)
            async with self._session.post(self._address, data=orjson.dumps(body), allow_redirects=False) as response:
                await response.content.read(4096)
        except TimeoutError:
            raise Unavailable(f"{self._host} did not answer within {self._timeout:g}s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
            plain = isinstance(cause, OSError | ssl.SSLError) and not isinstance(cause, aiohttp.ClientError)
            raise Unavailable(
                f"cannot reach {self._host}: {explain_failure(cause) if plain else type(error).__name__}"
            ) from None
        if response.status < 300:
            return
        problem = f"{self._host} answered {response.status}{_HINTS.get(response.status, '')}"
        if response.status in _ABOUT_THE_ALERT:
            raise Refused(problem)
        retry_after = _seconds(response.headers.get("Retry-After", ""))
        raise Unavailable(problem, answered=response.status != 429 and not retry_after, retry_after=retry_after)

    async def close(self) -> None:
        if self._session:
            await self._session.close()


def _seconds(retry_after: str) -> float:
    try:
        wait = (
            float(retry_after)
            if retry_after[:1].isdigit()
            else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
    except (ValueError, OverflowError):
        return 0.0
    return min(max(wait, 0.0), _LONGEST_RETRY_AFTER)
