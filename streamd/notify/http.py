"""Posts JSON to a sink, and sorts its answers into delivered, refused and worth a retry."""

import asyncio
import base64
import contextlib
import math
import ssl
import time
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import urljoin, urlsplit

import aiohttp
import orjson
from pydantic import SecretStr

from streamd import __version__
from streamd.config.connections import host_of
from streamd.config.mqtt_client import explain_failure
from streamd.config.sinks import WebSink
from streamd.notify.pace import Patience
from streamd.notify.proxies import proxy_for
from streamd.notify.sender import Refused, Sender, Unavailable

_LARGEST_LIST = 64 << 20
_FIRST_REST, _LONGEST_RETRY_AFTER = 60.0, 3600.0
_HINTS = {
    **dict.fromkeys((301, 302, 303, 307, 308), "; set the address that it has moved to"),
    401: "; check the login",
    403: "; check the login",
    404: "; check the address",
    410: "; check the address",
    407: "; check the proxy's login",
}
_KEEP_THE_METHOD, _MOST_REDIRECTS = (307, 308), 3


class HttpSender(Sender):
    # Other errors, such as a wrong password or path, can be mended, and the alert must then still be there.
    certain_refusals: tuple[int, ...] = (409, 413)
    when_gone: tuple[int, ...] = ()  # its answers for an address that is no more; it blocks those who keep asking
    _DOUBTFUL_REFUSALS = (400, 422)

    def __init__(self, address: SecretStr, settings: WebSink) -> None:
        self.address, self._host, self._patience = (
            address.get_secret_value(),
            host_of(address),
            Patience(settings.timeout),
        )
        self._tls, self._proxy, self._timeout = settings.tls, settings.proxy, settings.timeout
        self._rest = _FIRST_REST
        self._hints = _HINTS
        with contextlib.suppress(Unavailable):  # each request says so
            if proxy := proxy_for(self.address, settings.proxy):
                self._host += f" through the proxy {host_of(proxy)}"
                self._hints = _HINTS | {401: "; check the login, and the proxy's"}
        self.clock_ahead = 0.0  # of the server, by its last answer
        self._session: aiohttp.ClientSession | None = None
        self._headers = {"Content-Type": "application/json", "User-Agent": f"streamd/{__version__}"}
        if settings.token:
            self._headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
        elif settings.username:
            login = f"{settings.username}:{settings.password.get_secret_value() if settings.password else ''}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"

    async def post(self, body: Any) -> None:
        await self._request("POST", orjson.dumps(body), 4096)

    async def get(self) -> Any:
        """Raises `Refused` where the server is there but will not say."""
        try:
            return orjson.loads(await self._request("GET", None, _LARGEST_LIST))
        except Unavailable as error:
            raise Refused(str(error)) if error.answered else error from None

    async def _request(self, method: str, body: bytes | None, most: int) -> bytes:
        """Messages name only the host: the rest of an address, and a sink's reply, may hold secrets."""
        started, patience = asyncio.get_running_loop().time(), self._patience.seconds
        try:
            async with asyncio.timeout(patience):
                address = self.address
                for _ in range(1 + _MOST_REDIRECTS):
                    response, reply = await self._ask(method, address, body, most)
                    if not (address := _redirected(address, response)):
                        break
        except aiohttp.ClientHttpProxyError as error:
            hint = _HINTS[407] * (error.status in (401, 407))
            raise Unavailable(f"cannot reach {self._host}: the proxy answered {error.status}{hint}") from None
        except aiohttp.ConnectionTimeoutError:
            raise Unavailable(f"cannot reach {self._host}: no connection came about in time") from None
        except TimeoutError:
            self._patience.ran_out()
            raise Unavailable(f"{self._host} did not answer within {patience:g}s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
            plain = isinstance(cause, OSError | ssl.SSLError) and not isinstance(cause, aiohttp.ClientError)
            raise Unavailable(
                f"cannot reach {self._host}: {explain_failure(cause) if plain else type(error).__name__}"
            ) from None
        self._patience.answered_after(asyncio.get_running_loop().time() - started)
        if abs(ahead := _seconds_until(response.headers.get("Date", ""))) < math.inf:
            self.clock_ahead = ahead + 0.5  # the header drops the fraction
        if response.status < 300:
            self._rest = _FIRST_REST
            return reply
        problem = f"{self._host} answered {response.status}{self._hints.get(response.status, '')}"
        if response.status in (*self.certain_refusals, *self._DOUBTFUL_REFUSALS):
            raise Refused(problem, certain=response.status in self.certain_refusals)
        retry_after = _seconds(response.headers.get("Retry-After", ""))
        if response.status in self.when_gone:
            retry_after, self._rest = max(retry_after, self._rest), min(2 * self._rest, _LONGEST_RETRY_AFTER)
        raise Unavailable(problem, answered=response.status != 429 and not retry_after, retry_after=retry_after)

    async def _ask(
        self, method: str, address: str, body: bytes | None, most: int
    ) -> tuple[aiohttp.ClientResponse, bytes]:
        self._session = self._session or aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar())
        proxy, reply = proxy_for(address, self._proxy), bytearray()
        async with self._session.request(
            method,
            address,
            data=body,
            headers=self._headers,  # not the session's, which would also go to a proxy that only tunnels
            allow_redirects=False,
            timeout=aiohttp.ClientTimeout(sock_connect=0.9 * self._timeout),
            proxy=proxy.get_secret_value() if proxy else None,
            ssl=self._tls.context if address.lower().startswith("https") else True,
        ) as response:
            while len(reply) < most and (part := await response.content.read(most - len(reply))):
                reply += part
        return response, bytes(reply)

    async def close(self) -> None:
        if self._session:
            await self._session.close()


def _redirected(address: str, response: aiohttp.ClientResponse) -> str:
    """Where to send it instead, if anywhere. A login goes with it, so never to another host, nor out of TLS."""
    if response.status not in _KEEP_THE_METHOD or "Location" not in response.headers:
        return ""
    before, after = urlsplit(address), urlsplit(urljoin(address, response.headers["Location"]))
    if after.hostname != before.hostname or after.scheme not in (before.scheme, "https"):
        return ""
    login = before.netloc.rpartition("@")[0]
    return after._replace(netloc=f"{login}@" * bool(login) + after.netloc.rpartition("@")[2]).geturl()


def _seconds_until(date: str) -> float:
    try:
        return parsedate_to_datetime(date).timestamp() - time.time()
    except (ValueError, OverflowError):
        return -math.inf


def _seconds(retry_after: str) -> float:
    try:
        wait = float(retry_after) if retry_after[:1].isdigit() else _seconds_until(retry_after)
    except ValueError:
        return 0.0
    return min(max(wait, 0.0), _LONGEST_RETRY_AFTER)
