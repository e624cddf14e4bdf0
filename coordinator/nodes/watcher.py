"""Receives one node's heartbeats, over a connection to its address. `heartbeat_stream.py` has the format.

Invariants:
- It hands on only what the node itself has just sent. No broker and no other node stands in between.
- A stream lasts for about ten minutes, and no longer than the node's certificate. So a new connection keeps showing
  that this address leads to this node.
- A stream that breaks or cannot be opened only brings a probe forward.
"""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import aiohttp

from ...protocol.errors import PlanariaError, Unreachable, describe
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import HEARTBEATS_PATH, Heartbeat
from ...protocol.transport.heartbeat_stream import LENGTH_BYTES, HeartbeatDecoder
from ...protocol.transport.http_client import bearer
from ...runtime.backoff import Backoff
from ..context import Context
from .host_lookup import HostLookup
from .prober import KEEP_SECONDS, NodeSession

log = logging.getLogger(__name__)

_LONGEST_RETRY_SECONDS = 60


class Watcher:
    """It runs from its creation until `close`."""

    def __init__(
        self,
        context: Context,
        identity: NodeId,
        url: str,
        boot: str,
        *,
        on_heartbeat: Callable[[Heartbeat], Awaitable[None]],
        on_break: Callable[[], None],
    ) -> None:
        self.url = url
        self.boot = boot  # of the process that it watches
        self.peer_address: str | None = None  # the IP address of the latest stream
        self._context = context
        self._identity = identity
        self._on_heartbeat = on_heartbeat
        self._on_break = on_break
        self._lookup = HostLookup()
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _run(self) -> None:
        backoff = Backoff(first_seconds=0.5, longest_seconds=_LONGEST_RETRY_SECONDS)
        while True:
            began_at = time.monotonic()
            session = NodeSession(self._context.settings.ca_file, self._lookup)
            try:
                await self._receive(session)
            except (PlanariaError, aiohttp.ClientError, OSError, EOFError, ValueError) as error:
                log.debug("a stream of heartbeats broke", extra={"url": self.url, "cause": describe(error)})
                self._on_break()
            finally:
                self._context.presence.record_stream(self._identity, time.monotonic(), is_open=False)
                await session.http.close()
            if time.monotonic() - began_at > self._context.settings.silence_seconds:
                backoff.reset()
            else:
                await asyncio.sleep(backoff.next_delay())

    async def _receive(self, session: NodeSession) -> None:
        """Returns when the node ends the stream in good order."""
        context = self._context
        interval_seconds = context.presence.interval_seconds
        query = {"interval_seconds": interval_seconds, "seconds": round(KEEP_SECONDS * random.uniform(0.9, 1))}
        headers = bearer(context.node_client.grant("manage", self._identity))
        timeout_seconds = context.presence.stream_timeout_seconds
        async with asyncio.timeout(timeout_seconds):
            url = self.url + HEARTBEATS_PATH
            response = await session.http.get(url, params=query, headers=headers, allow_redirects=False)
        async with response:
            if response.status != 200:
                raise Unreachable(f"it answered HTTP {response.status}")
            session.note_peer(response)
            self.peer_address = session.peer_address
            decoder = HeartbeatDecoder()
            while time.time() < session.certificate_expires:
                async with asyncio.timeout(timeout_seconds):
                    body = await _next_message(response.content)
                if body is None:
                    return
                heartbeat = decoder.heartbeat(body)
                if (heartbeat.identity, heartbeat.boot) != (self._identity, self.boot):
                    raise Unreachable("another process answers")
                context.presence.record_stream(self._identity, time.monotonic(), is_open=True)
                with suppress(PlanariaError):  # the catalog is out of reach
                    await self._on_heartbeat(heartbeat)
            raise Unreachable("its certificate has expired")


async def _next_message(stream: aiohttp.StreamReader) -> bytes | None:
    """None at the end of the stream."""
    try:
        length = await stream.readexactly(LENGTH_BYTES)
    except asyncio.IncompleteReadError:
        return None
    return await stream.readexactly(int.from_bytes(length))
