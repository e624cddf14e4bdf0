"""The serving side of HTTP: listening, error responses, and routes whose requests arrive in batches."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler

from ..protocol import limits
from ..protocol.errors import BadRequest, PlanariaError, Unavailable, Unreachable, describe
from ..protocol.formats.envelope import decoder_of
from ..protocol.messages.route import CallResult, Request, Response, Route, WireError
from ..protocol.security.tls import require_privacy, server_context
from .daemon import READY, notify
from .settings import DaemonSettings

log = logging.getLogger(__name__)

Caller = TypeVar("Caller")

# The IP address from which the request came that a route is handling.
peer_address: ContextVar[str] = ContextVar("peer_address", default="")

_BODY_READ_TIMEOUT_SECONDS = 60
_KEEPALIVE_SECONDS = 75


def _worth_logging(record: logging.LogRecord) -> bool:
    """A request that is not valid HTTP gets a 400 but is not logged, since its bytes may include a secret."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError)


_http_log = logging.getLogger(f"{__name__}.http")
_http_log.addFilter(_worth_logging)
_http_log.setLevel(logging.WARNING)


def token_in(request: web.Request) -> str:
    return request.headers.get("Authorization", "").removeprefix("Bearer ")


def wire_error_of(error: Exception) -> WireError:
    """The error as the caller sees it. The details of an unexpected one go to the log alone."""
    if isinstance(error, PlanariaError):
        return WireError.of(error)
    log.error("a request failed", exc_info=error)
    return WireError.of(PlanariaError(f"The daemon failed with {type(error).__name__}. Its log has the details."))


@web.middleware
async def _error_responses(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except PlanariaError as error:
        body = msgspec.json.encode(WireError.of(error))
        return web.Response(status=error.http_status, body=body, content_type="application/json")


def new_app() -> web.Application:
    return web.Application(middlewares=[_error_responses])


async def _read_body(request: web.Request) -> bytes:
    if request.content_length is None or request.content_length > limits.MESSAGE_BYTES:
        raise BadRequest(f"A message must state its length, which is at most {limits.MESSAGE_BYTES:,} bytes.")
    pieces = []
    try:
        while not request.content.at_eof():
            async with asyncio.timeout(_BODY_READ_TIMEOUT_SECONDS):
                pieces.append(await request.content.readany())
    except (OSError, web.RequestPayloadError) as error:
        raise BadRequest(f"The message did not arrive whole: {describe(error)}.") from None
    return b"".join(pieces)


def add_route(
    app: web.Application,
    route: Route[Request, Response],
    authenticate: Callable[[str], Awaitable[Caller]],
    handle: Callable[[Caller, Request], Awaitable[Response]],
) -> None:
    """Serve a route. `authenticate` sees the token before any of the body is read."""

    async def call(caller: Caller, request: Request) -> CallResult[Response]:
        try:
            return CallResult(None, await handle(caller, request))
        except Exception as error:
            return CallResult(wire_error_of(error), None)

    async def handler(http_request: web.Request) -> web.Response:
        caller = await authenticate(token_in(http_request))
        try:
            requests = decoder_of(cast(Any, list)[route.request]).decode(await _read_body(http_request))
        except (ValueError, OverflowError, RecursionError) as error:
            raise BadRequest(f"The request to {route.path} is malformed: {error}.") from None
        if len(requests) > limits.BATCH:
            raise BadRequest(f"A message holds at most {limits.BATCH} requests.")
        peer_address.set(http_request.remote or "")
        results = await asyncio.gather(*(call(caller, request) for request in requests))
        return web.Response(body=msgspec.msgpack.encode(results), content_type="application/msgpack")

    app.router.add_post(route.path, handler)


class _TooManyConnections(asyncio.Protocol):
    """Answers a connection beyond the limit with a 503, without reading its request."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        body = msgspec.json.encode(WireError.of(Unreachable(f"it serves {limits.CONNECTIONS:,} connections already")))
        head = f"HTTP/1.1 503 Too Many Connections\r\nConnection: close\r\nContent-Length: {len(body)}\r\n\r\n"
        cast(asyncio.Transport, transport).write(head.encode() + body)
        transport.close()


def _parse_listen(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise BadRequest(f"listen is {listen!r}. Write HOST:PORT, such as 127.0.0.1:7400.")
    return host.strip("[]"), int(port)


@asynccontextmanager
async def serving(app: web.Application, settings: DaemonSettings) -> AsyncIterator[str]:
    """Listen for as long as the context lasts, and give the URL at which others reach the daemon."""
    host, port = _parse_listen(settings.listen)
    require_privacy(settings.listen, host, encrypted=bool(settings.cert_file), waived=settings.allow_plaintext)
    if host in ("0.0.0.0", "::") and not settings.advertise:
        raise BadRequest(f"listen is {settings.listen}, which others cannot connect to. Set advertise to its URL.")
    tls_context = server_context(settings.cert_file, settings.key_file) if settings.cert_file else None
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        raise Unavailable(f"Cannot listen on {settings.listen}: {describe(error)}. Change `listen`.") from None
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_http_log,
        shutdown_timeout=1,
        keepalive_timeout=_KEEPALIVE_SECONDS,
        read_bufsize=256 * 1024,
        auto_decompress=False,
    )
    await runner.setup()
    web_server = cast(web.Server, runner.server)

    def new_protocol() -> asyncio.Protocol:
        return web_server() if len(web_server.connections) < limits.CONNECTIONS else _TooManyConnections()

    server = await asyncio.get_running_loop().create_server(new_protocol, sock=listener, ssl=tls_context, backlog=1024)
    scheme = "https" if tls_context else "http"
    url_host = settings.listen.rpartition(":")[0]  # an IPv6 address keeps its brackets
    bound_url = f"{scheme}://{url_host}:{listener.getsockname()[1]}"
    notify(READY)
    try:
        yield (settings.advertise or bound_url).rstrip("/")
    finally:
        server.close()
        await runner.cleanup()
