"""A client's connections, and its calls to the coordinators. Calls that are made at the same time are batched."""

import copy
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from msgspec import Struct, structs

from ..protocol import limits
from ..protocol.errors import Denied, PlanariaError, Unreachable
from ..protocol.ids import NodeName, new_id
from ..protocol.messages import client_api as api
from ..protocol.messages.client_api import BEGIN, COMMIT, DELETE, LOCATE, REPORT_FAILURE, FailedNodes
from ..protocol.messages.node_api import WRITE_SMALL, Receipt, WriteSmall
from ..protocol.messages.route import Empty, Request, Response, Route
from ..protocol.security.tls import client_context, reload_changed_files, require_private_url
from ..protocol.security.tokens import newest
from ..protocol.transport.batch import Batcher
from ..protocol.transport.http_client import Coordinators, Http, LocalShortage
from ..protocol.transport.shard_download import Downloads
from ..protocol.transport.stalls import StallHistory
from .locator import LARGE_BYTES, Locator
from .offline import OfflineReads, StaleCallback, StaleReads
from .outages import COORDINATORS, Outages, Retry, WaitCallback
from .remote_hedges import RemoteHedges
from .settings import ClientSettings, find_settings, own_settings

# The routes whose calls are batched, with the most calls in one batch.
_BATCH_SIZES = {BEGIN.name: 64, COMMIT.name: 64, LOCATE.name: 64, DELETE.name: 256}
_REPORT_AGAIN_SECONDS = 10


class Connections:
    """The HTTP connections, which sessions with different credentials can share. Create it inside the event loop."""

    def __init__(self, settings: ClientSettings, renew_token: Callable[[], Awaitable[str]] | None = None) -> None:
        """`renew_token` gives the token to use from now on, after one was refused."""
        for url in settings.coordinators:
            require_private_url(url, settings.allow_plaintext)
        self.settings = settings
        self.token = settings.token  # The first admin's and a gateway's change when the cluster's key does.
        self.renew_token = renew_token
        if settings.ca_file:
            reload_changed_files(client_context(settings.ca_file))  # The process may have read it before a rotation.
        self.http = Http(settings.ca_file)
        self.downloads = Downloads(self.http)
        self.write_stalls = StallHistory()
        self.locator = Locator()
        self.remote_hedges = RemoteHedges()
        self.offline = OfflineReads(self.http, settings.coordinators)
        self.reported_at: dict[NodeName, float] = {}  # When each node's failure was last reported to a coordinator.
        self._small_write_batchers: dict[str, Batcher[WriteSmall, Receipt]] = {}  # The key is a node's URL.

    def small_write_batcher(self, url: str) -> Batcher[WriteSmall, Receipt]:
        """The batcher that gathers the writes of small shards to one node."""

        async def send_batch(requests: list[WriteSmall]) -> list[Receipt | PlanariaError]:
            grant = newest(request.grant for request in requests)
            results = await self.http.call_many(url, grant, WRITE_SMALL, requests)
            if any(isinstance(result, Receipt) for result in results):
                self.write_stalls.record_success(url, time.monotonic())
            return results

        if url not in self._small_write_batchers:
            self._small_write_batchers[url] = Batcher(send_batch)
        return self._small_write_batchers[url]

    async def close(self) -> None:
        for batcher in self._small_write_batchers.values():
            batcher.close()
        self.locator.close()
        self.offline.close()
        self.downloads.close()
        await self.http.close()


class Session:
    """Calls to the coordinators with one credential: `token`, or else the one in the settings."""

    def __init__(self, connections: Connections, token: str | None = None) -> None:
        settings = connections.settings
        self.connections = connections
        self.at = settings.at
        self.outages = Outages()  # This waits for none. `for_transfer` gives a session that does.
        self._own_token = token
        self._coordinators = Coordinators(connections.http, settings.coordinators, token or (lambda: connections.token))
        self._stale_reads: StaleReads | None = None  # Only a session from `with_offline_reads` has it.
        self._batchers: dict[str, Batcher[Any, Any]] = {}  # The key is a route's name.

    def for_transfer(
        self, on_wait: WaitCallback | None = None, is_abandoned: Callable[[], bool] = lambda: False
    ) -> "Session":
        """The same session for one command or request, which waits for outages to end once it has begun."""
        session = copy.copy(self)
        session.outages = Outages(self.connections.settings.retry_seconds, on_wait, is_abandoned=is_abandoned)
        return session

    def with_offline_reads(self, on_stale: StaleCallback) -> "Session":
        """The same session for one command or request that only reads, and so may be answered offline."""
        session = copy.copy(self)
        session._stale_reads = StaleReads(self.connections.offline, self._own_token or self.connections.token, on_stale)
        return session

    @property
    def is_stale(self) -> bool:
        """Whether it has been given an offline answer."""
        return self._stale_reads is not None and self._stale_reads.is_stale

    async def call(self, route: Route[Request, Response], request: Request) -> Response:
        request = _with_request_id(request)
        retry = Retry(self.outages)
        while True:
            asked_at = time.monotonic()
            try:
                return await self.call_without_waiting(route, request)
            except LocalShortage:
                raise
            except Unreachable as error:
                await retry.pause([COORDINATORS], error, time.monotonic() - asked_at)

    async def call_without_waiting(self, route: Route[Request, Response], request: Request) -> Response:
        """For a call that the transfer can do without. It fails over, but does not wait for an outage to end."""
        try:
            response = await self._send_with_current_token(route, _with_request_id(request))
        except PlanariaError as error:
            if not isinstance(error, Unreachable):
                self.outages.record_served([COORDINATORS])
            raise
        self.outages.record_served([COORDINATORS])
        return response

    async def locate_for_read(self, bucket: str, key: str, offset: int) -> api.Located:
        """An object's shards, with the nearest first. For a large object, it first finds out where the client is."""
        locator = self.connections.locator
        sent_near = locator.near
        located = await self.call(LOCATE, api.Locate(bucket, key, offset, self.at, reading=True))
        if self.at is not None or located.client_address is None:
            return located
        is_large = located.info.size > LARGE_BYTES
        locator.record_address(located.client_address)
        await locator.refresh(self.fetch_landmarks, wait=is_large)
        if not is_large or locator.near == sent_near:
            return located
        # A read from no known place has not been counted in the demand yet.
        return await self.call(LOCATE, api.Locate(bucket, key, offset, reading=sent_near is None))

    async def find_place(self) -> None:
        """Before a large put, find out where the client is, unless that is known."""
        if self.at is None:
            await self.connections.locator.refresh(self.fetch_landmarks, wait=True)

    async def fetch_landmarks(self) -> api.Landmarks:
        return await self._coordinators.call(api.LIST_LANDMARKS, Empty())

    async def _send_with_current_token(self, route: Route[Request, Response], request: Request) -> Response:
        connections = self.connections
        token = connections.token
        try:
            return await self._send(route, request)
        except Denied:
            if self._own_token or not connections.renew_token:
                raise
            with suppress(PlanariaError):
                connections.token = await connections.renew_token()
            if connections.token == token:
                raise
        return await self._send(route, request)

    async def _send(self, route: Route[Request, Response], request: Request) -> Response:
        if self._stale_reads:
            return await self._stale_reads.call(route, request, partial(self._send_as_usual, route, request))
        return await self._send_as_usual(route, request)

    async def _send_as_usual(self, route: Route[Request, Response], request: Request) -> Response:
        locator = self.connections.locator
        if locator.near and isinstance(request, api.Locate | api.Begin):
            request = structs.replace(request, near=locator.near)
            await locator.refresh(self.fetch_landmarks, wait=False)
        if route.name not in _BATCH_SIZES:
            response = await self._coordinators.call(route, request)
        else:
            if route.name not in self._batchers:
                send_batch = partial(self._coordinators.call_many, route)
                self._batchers[route.name] = Batcher(send_batch, _BATCH_SIZES[route.name])
            response = await self._batchers[route.name].submit(request)
        self.connections.offline.record_served()
        return response

    async def report_failures(self, nodes: Iterable[NodeName]) -> None:
        """Ask a coordinator to probe these nodes. It would in time anyway, so a report that fails is not repeated."""
        now = time.monotonic()
        reported_at = self.connections.reported_at
        due = [node for node in nodes if now - reported_at.get(node, -math.inf) > _REPORT_AGAIN_SECONDS]
        if not due:
            return
        reported_at.update(dict.fromkeys(due, now))
        with suppress(PlanariaError):
            await self._coordinators.call_once(REPORT_FAILURE, FailedNodes(tuple(due[: limits.BATCH])))

    def close(self) -> None:
        """Cancel the batched calls that are under way. The connections stay open, since others may share them."""
        for batcher in self._batchers.values():
            batcher.close()


def _with_request_id(request: Request) -> Request:
    if isinstance(request, Struct) and getattr(request, "request_id", "") is None:
        return structs.replace(request, request_id=new_id())
    return request


def token_reader(settings: ClientSettings, read_again: Callable[[], ClientSettings]) -> Callable[[], Awaitable[str]]:
    """A coordinator replaces the first admin's token in its own home, so a client that is refused looks there again."""

    async def read_token() -> str:
        current = read_again()
        is_same_credential = current.token.partition(".")[0] == settings.token.partition(".")[0]
        return current.token if is_same_credential and current.coordinators == settings.coordinators else settings.token

    return read_token


@asynccontextmanager
async def connected(home: Path | None = None, *, local: bool = False) -> AsyncIterator[Session]:
    """A session with the settings of a home. With `local`, the environment cannot point it at another cluster."""
    read_settings = partial(own_settings, home) if home and local else partial(find_settings, home)
    settings = read_settings()
    connections = Connections(settings, token_reader(settings, read_settings))
    session = Session(connections)
    try:
        yield session
    finally:
        session.close()
        await connections.close()
