"""Bounds the HTTP server's connections in number and in time, so that its clients cannot use up the descriptors."""

import asyncio
import contextlib
import resource
import ssl
from collections.abc import Callable, Iterator
from typing import cast

MOST_CONNECTIONS = 128
IDLE_SECONDS, REQUEST_SECONDS = 15.0, 60.0  # to send a request's head; and to send its body and read the answer


class Connections:
    def __init__(
        self, new_handler: Callable[[], asyncio.Protocol], tls: Callable[[], ssl.SSLContext | None] = lambda: None
    ) -> None:
        """`tls` is asked for each connection, so that a renewed certificate is used at once."""
        self._new_handler, self._tls = new_handler, tls
        # Each in the order of becoming so, with the timer that will end it.
        self._idle: dict[asyncio.BaseTransport, asyncio.TimerHandle] = {}
        self._busy: dict[asyncio.BaseTransport, asyncio.TimerHandle] = {}
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self.most = MOST_CONNECTIONS if descriptors < 0 else max(min(MOST_CONNECTIONS, descriptors // 4), 1)

    def new_protocol(self) -> asyncio.Protocol:
        return _Counted(self, self._new_handler(), self._tls())

    def admit(self, transport: asyncio.BaseTransport) -> None:
        """At the limit, a newcomer takes the place of the one that has idled longest."""
        if len(self._idle) + len(self._busy) >= self.most:
            self._cut(next(iter(self._idle or self._busy)))
        self._file(transport, self._idle, IDLE_SECONDS)

    def release(self, transport: asyncio.BaseTransport) -> bool:
        if timer := self._idle.pop(transport, None) or self._busy.pop(transport, None):
            timer.cancel()
        return timer is not None

    def allow(self, transport: asyncio.BaseTransport | None, seconds: float) -> None:
        """Gives its request so long from now."""
        if transport and self.release(transport):
            self._file(transport, self._busy, seconds)

    @contextlib.contextmanager
    def serving(self, transport: asyncio.BaseTransport | None) -> Iterator[None]:
        self.allow(transport, REQUEST_SECONDS)
        try:
            yield
        finally:
            if transport and self.release(transport):
                self._file(transport, self._idle, IDLE_SECONDS)

    def _file(
        self, transport: asyncio.BaseTransport, among: dict[asyncio.BaseTransport, asyncio.TimerHandle], seconds: float
    ) -> None:
        among[transport] = asyncio.get_running_loop().call_later(seconds, self._cut, transport)

    def _cut(self, transport: asyncio.BaseTransport) -> None:
        self.release(transport)
        if isinstance(transport, asyncio.WriteTransport):
            transport.abort()


class _Counted(asyncio.Protocol):
    """TLS is begun here and not by the listener, so that a connection counts while it is still in its handshake."""

    def __init__(self, connections: Connections, handler: asyncio.Protocol, tls: ssl.SSLContext | None) -> None:
        self._connections, self._handler, self._tls = connections, handler, tls
        self._early: list[bytes] | None = []  # what comes before the handler has the connection

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        self._connections.admit(transport)
        if self._tls:
            cast(asyncio.Transport, transport).pause_reading()
            self._securing = asyncio.create_task(self._secure(self._tls))
        else:
            self._hand_over()

    async def _secure(self, tls: ssl.SSLContext) -> None:
        plain, secured = cast(asyncio.Transport, self._transport), None
        with contextlib.suppress(OSError, RuntimeError):  # not TLS, or cut off meanwhile
            if not plain.is_closing():
                secured = await asyncio.get_running_loop().start_tls(
                    plain, self, tls, server_side=True, ssl_shutdown_timeout=1.0
                )
        if self._connections.release(plain) and secured and not plain.is_closing():
            self._transport = secured
            self._connections.admit(secured)
            self._hand_over()
        else:
            plain.abort()

    def _hand_over(self) -> None:
        early, self._early = self._early or [], None
        self._handler.connection_made(self._transport)
        for data in early:
            self._handler.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.release(self._transport)
        if self._early is None:
            self._handler.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._early is None:
            self._handler.data_received(data)
        else:
            self._early.append(data)

    def eof_received(self) -> bool | None:
        return self._handler.eof_received() if self._early is None else None

    def pause_writing(self) -> None:
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        self._handler.resume_writing()
