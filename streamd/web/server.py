"""The HTTP server: routes, tokens and headers."""

import asyncio
import base64
import codecs
import contextlib
import hmac
import logging
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import orjson
from aiohttp import web
from pydantic import ValidationError

from streamd.config.connections import listen_address
from streamd.config.errors import UserError, first_problem
from streamd.engine.showing.near_misses import NoSuchChannel
from streamd.engine.showing.views import snapshot
from streamd.web import api, equipment, maintenance, metrics, planning, recorded
from streamd.web.action import Action
from streamd.web.backend import Backend, site_facts
from streamd.web.connections import Connections
from streamd.web.files import STATIC
from streamd.web.query import Query
from streamd.web.service.forms import report_as_csv
from streamd.web.service.report import report

log = logging.getLogger(__name__)

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_OPEN_ROUTES = ("/-/healthy", "/-/ready")
_LARGEST_REQUEST = 128 << 10
_ACTION_PATIENCE = _DOWNLOAD_PATIENCE = 60.0
_LONGEST_ACTION = 900.0  # one on very many channels takes minutes
_MOST_EXPORTS, _MOST_REPORTS = 2, 4
_WAITING_CONNECTIONS = 1024  # in the kernel, where they take no descriptor
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def _json(body: Any, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(body), status=status, content_type="application/json")


def _csv(body: bytes, name: str) -> web.Response:
    saved_as = {"Content-Disposition": f'attachment; filename="{name}"'}
    return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=saved_as)


def _error(status: int, message: str) -> web.Response:
    return _json({"error": message}, status)


def _same(offered: str, expected: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), expected.encode())


def _is_from_another_site(request: web.Request) -> bool:
    return request.headers.get("Sec-Fetch-Site", "same-origin") not in ("same-origin", "none")


async def _on(thread: Executor, work: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.wrap_future(thread.submit(work, *arguments))


class Server:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._listener: asyncio.Server | None = None
        # A thread each, so that readers cannot crowd out intake or the sinks. Always the same one, because
        # the C allocator keeps for every thread the most memory that it has ever needed.
        self._scraper, self._reader = ThreadPoolExecutor(1, "metrics"), ThreadPoolExecutor(1, "api")
        self._charter, self._exporter = ThreadPoolExecutor(1, "charts"), ThreadPoolExecutor(1, "export")
        self._trier, self._reporter = ThreadPoolExecutor(1, "trial"), ThreadPoolExecutor(1, "report")
        self._reports = 0
        self._trial: Future[Any] | None = None
        self._exports = 0
        application = web.Application(middlewares=[self._guard], client_max_size=_LARGEST_REQUEST)
        answers = {
            "channels": api.channels,
            "channel": api.channel,
            "alerts": api.alerts,
            "actions": api.actions,
            "logbook": api.logbook,
            "maintenance": maintenance.windows,
            "forecasts": api.forecasts,
            "overview": api.overview,
        }
        slow_answers = {
            "chart": recorded.chart,
            "equipment": equipment.equipment,
            "samples": recorded.samples,
            "after_work": maintenance.after_work,
        }
        application.add_routes(
            [
                web.get("/", self._page),
                web.static("/static", STATIC),
                web.get("/metrics", self._metrics),
                web.get("/-/healthy", self._healthy),
                web.get("/-/ready", self._ready),
                web.get("/api/v1/forecasts.csv", self._forecasts_as_csv),
                web.post("/api/v1/actions", self._act),
                web.get("/api/v1/samples.csv", self._samples_as_csv),
                web.get("/api/v1/report", self._report),
                web.get("/api/v1/report.csv", self._report),
                web.get("/api/v1/trial", self._try),
                *(web.get(f"/api/v1/{name}", self._answering(each, self._reader)) for name, each in answers.items()),
                *(
                    web.get(f"/api/v1/{name}", self._answering(each, self._charter))
                    for name, each in slow_answers.items()
                ),
            ]
        )
        quiet = logging.getLogger("streamd.web.protocol")
        quiet.setLevel(logging.CRITICAL)  # malformed requests are the client's business
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=1, logger=quiet)

    async def start(self, listen: str) -> str:
        """Returns the address that it listens on."""
        await self._runner.setup()
        assert self._runner.server
        self._connections = Connections(
            self._runner.server, lambda: tls.context if (tls := self._backend.settings.http.tls) else None
        )
        try:
            # asyncio accepts a whole backlog at once, before any of it can be turned away.
            self._listener = await asyncio.get_running_loop().create_server(
                self._connections.new_protocol, *listen_address(listen), backlog=self._connections.most // 4 + 1
            )
        except OSError as error:
            raise UserError(f"cannot listen on {listen}: {error.strerror}; choose another http.listen") from None
        for listening in self._listener.sockets:
            with listening.dup() as same:
                same.listen(_WAITING_CONNECTIONS)
        host, port = self._listener.sockets[0].getsockname()[:2]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    async def stop(self) -> None:
        if self._listener:
            self._listener.close()
        await self._runner.cleanup()
        for thread in (self._scraper, self._reader, self._charter, self._exporter, self._trier, self._reporter):
            thread.shutdown(wait=False, cancel_futures=True)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        with self._connections.serving(request.transport):
            response = await self._respond(request, handler)
        response.headers.update(_HEADERS)
        return response

    async def _respond(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in _OPEN_ROUTES and not self._may_read(request):
            refusal = _error(401, "a token is needed: send it as a bearer token, or as the password")
            refusal.headers["WWW-Authenticate"] = 'Basic realm="streamd"'
            return refusal
        try:
            return await handler(request)
        except web.HTTPException as error:
            return _error(error.status, error.reason)
        except UserError as error:
            return _error(400, str(error))
        except KeyError as error:
            return _error(404, "there is no such channel" + (error.hint if isinstance(error, NoSuchChannel) else ""))
        except OSError:
            return _error(503, "the state cannot be read or written just now")
        except Exception as error:
            log.error("%s failed: %r", request.match_info.route.resource, error)
            return _error(500, "internal error")

    def _may_read(self, request: web.Request) -> bool:
        token = self._backend.settings.http.token
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            with contextlib.suppress(ValueError):
                offered = base64.b64decode(offered).decode().partition(":")[2]
        return not token or _same(offered, token.get_secret_value()) or self._holder_of(offered) is not None

    def _holder_of(self, offered: str) -> str | None:
        """The name of an action token, which is empty for the shared one."""
        named = {name: token.get_secret_value() for name, token in self._backend.settings.http.action_tokens.items()}
        fitting = [name for name, token in (named | {"": self._backend.action_token}).items() if _same(offered, token)]
        return fitting[0] if fitting else None

    async def _page(self, _: web.Request) -> web.StreamResponse:
        return web.FileResponse(STATIC / "index.html")

    async def _healthy(self, _: web.Request) -> web.Response:
        alive = self._backend.is_alive()
        return web.Response(text="healthy\n" if alive else "the main loop has stalled\n", status=200 if alive else 503)

    async def _ready(self, _: web.Request) -> web.Response:
        ready = self._backend.is_watching()
        return web.Response(text="ready\n" if ready else "not ready; see the log\n", status=200 if ready else 503)

    async def _metrics(self, request: web.Request) -> web.StreamResponse:
        """Sent a family at a time, so that a large network's text is never held whole."""

        def families() -> Iterator[bytes]:
            with self._backend.reading() as engine:
                taken = snapshot(engine)
            yield from metrics.exposition(taken, self._backend.health(), self._backend.settings.metrics.per_channel)

        remaining, response = families(), web.StreamResponse(headers=_HEADERS | {"Content-Type": metrics.CONTENT_TYPE})
        if request.method == "HEAD":
            return web.Response(headers=response.headers)
        with contextlib.suppress(ConnectionError):
            while family := await _on(self._scraper, next, remaining, b""):
                await response.prepare(request)
                await response.write(family)
        return response

    async def _forecasts_as_csv(self, _: web.Request) -> web.Response:
        return _csv(await _on(self._reader, planning.forecasts_as_csv, self._backend), "forecasts.csv")

    async def _report(self, request: web.Request) -> web.Response:
        if self._reports >= _MOST_REPORTS:
            return _error(429, "other reports are being made; try again when they are done")
        self._reports += 1
        try:
            made = await _on(self._reporter, report, self._backend, dict(request.query))
        finally:
            self._reports -= 1
        if request.path.endswith(".csv"):
            return _csv(report_as_csv(made), "report.csv")
        return _json(made | site_facts(self._backend))

    async def _samples_as_csv(self, request: web.Request) -> web.StreamResponse:
        if self._exports >= _MOST_EXPORTS:
            return _error(429, "other downloads are under way; try again when they have ended")
        self._exports += 1
        try:
            pieces = await _on(self._exporter, recorded.samples_as_csv, self._backend, dict(request.query))
            saved_as = {"Content-Disposition": 'attachment; filename="samples.csv"'}
            response = web.StreamResponse(headers=_HEADERS | saved_as | {"Content-Type": "text/csv; charset=utf-8"})
            await response.prepare(request)
            try:
                piece = codecs.BOM_UTF8  # without it, a spreadsheet takes the text for the local code page
                while piece and request.method != "HEAD":
                    await asyncio.wait_for(response.write(piece), _DOWNLOAD_PATIENCE)
                    piece = await _on(self._exporter, next, pieces, b"")
            except OSError:
                if request.transport:  # so that part of a file does not pass for all of it
                    request.transport.abort()
            return response
        finally:
            self._exports -= 1

    async def _try(self, request: web.Request) -> web.Response:
        if _is_from_another_site(request):
            return _error(403, "a trial cannot come from another site")
        if self._trial and not self._trial.done():
            return _error(429, "another trial is under way; try again in a few seconds")
        self._trial = self._trier.submit(recorded.trial, self._backend, dict(request.query))
        return _json(await asyncio.wrap_future(self._trial))

    def _answering(self, answer: Callable[[Backend, Query], Any], thread: Executor) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            return _json(await _on(thread, answer, self._backend, dict(request.query)))

        return handle

    async def _act(self, request: web.Request) -> web.Response:
        # A browser adds a password to another site's request by itself, but never a bearer token.
        if _is_from_another_site(request):
            return _error(403, "actions cannot come from another site")
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if scheme != "Bearer" or (holder := self._holder_of(offered)) is None:
            return _error(401, "this needs the action token")
        try:
            action = Action.model_validate_json(await request.read())
        except ValidationError as error:
            return _error(400, first_problem(error))
        asked = self._backend.request(action.model_copy(update={"by": holder or action.by}), request.remote or "")
        done = asyncio.wrap_future(asked)
        self._connections.allow(request.transport, _LONGEST_ACTION)
        await asyncio.wait([done], timeout=_ACTION_PATIENCE)
        if asked.cancel():  # which it cannot be once it is under way
            return _error(503, "streamd is too busy; nothing was done")
        return _json(await done)
