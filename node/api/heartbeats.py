"""The route on which a coordinator receives this node's heartbeats. `heartbeat_stream.py` has the format.

Invariants:
- The node ends a stream in good order when its time is up, or when the node stops.
- A stream that ends in any other way is a loss, after which the node registers again. That includes one whose messages
  go unacknowledged, so a node behind a new firewall rule soon tells the cluster that it still runs.
"""

import asyncio
import socket
import time
from contextlib import suppress

import msgspec
from aiohttp import web

from ...protocol.errors import BadRequest
from ...protocol.messages.node_api import HEARTBEATS_PATH, HeartbeatsQuery
from ...protocol.transport.heartbeat_stream import CHECK_SECONDS, HeartbeatEncoder
from ...runtime.daemon import pause
from ...runtime.http_server import token_in
from ..context import Context

_UNACKNOWLEDGED_INTERVALS = 2  # after which the connection counts as broken


class HeartbeatRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._stopping = asyncio.Event()

    def add_to(self, app: web.Application) -> None:
        app.router.add_get(HEARTBEATS_PATH, self._stream, allow_head=False)
        app.on_shutdown.append(self._stop)

    async def _stop(self, _: web.Application) -> None:
        self._stopping.set()

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        context = self._context
        context.require(context.signer.verify(token_in(request)), "manage", context.identity)
        try:
            query = msgspec.convert(dict(request.query), HeartbeatsQuery, strict=False)
        except ValueError as error:
            raise BadRequest(f"The query of {HEARTBEATS_PATH} is malformed: {error}.") from None
        response = web.StreamResponse(headers={"X-Accel-Buffering": "no"})  # nginx would hold the messages back
        try:
            with context.watchers.stream():
                _limit_unacknowledged(request, _UNACKNOWLEDGED_INTERVALS * query.interval_seconds)
                await response.prepare(request)
                await self._send(request, response, query)
        except OSError:
            context.watchers.record_loss()
        return response

    async def _send(self, request: web.Request, response: web.StreamResponse, query: HeartbeatsQuery) -> None:
        encoder = HeartbeatEncoder(query.interval_seconds)
        ends_at = time.monotonic() + query.seconds
        while time.monotonic() < ends_at and not self._stopping.is_set():
            if not request.transport or request.transport.is_closing():
                raise ConnectionResetError
            if message := encoder.message(self._context.heartbeat(), time.monotonic()):
                await response.write(message)
            await pause(min(CHECK_SECONDS, encoder.due_at - time.monotonic()), self._stopping)


def _limit_unacknowledged(request: web.Request, seconds: float) -> None:
    """Only Linux has the option. Elsewhere, TCP gives up after minutes."""
    if request.transport and (connection := request.transport.get_extra_info("socket")):
        with suppress(AttributeError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * seconds))
