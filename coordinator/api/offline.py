"""The routes of a coordinator that is cut off from the catalog. offline/ has the rules. They need no `Context`."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from aiohttp import web
from msgspec import structs

from ...protocol.errors import Unreachable
from ...protocol.formats.registry import Bucket, Credential, NodeRecord
from ...protocol.messages import client_api, operator_api
from ...protocol.messages import offline_api as api
from ...protocol.messages.route import Empty, Request, Response, Route
from ...protocol.security import tokens
from ...runtime.daemon import run_all, run_periodically
from ...runtime.http_server import add_route
from ...runtime.text import printable
from ..catalog import buckets
from ..catalog.usage import BucketUsage
from ..held_secrets import HeldSecrets
from ..node_client import NodeClient
from ..offline.catalog_link import CatalogLink
from ..offline.lookup import Lookup
from ..offline.reachable import NodeFailed, ReachableNodes
from ..offline.registry_copy import RegistryCopy
from ..settings import CoordinatorSettings
from .auth import Permission, authorize, check_secret, may_use_bucket, require_bucket_access

log = logging.getLogger(__name__)

T = TypeVar("T")

_TICK_SECONDS = 1
_LOOKUPS_AT_ONCE = 8

Authenticate = Callable[[str, Permission], Awaitable[Credential]]


class _Caller(NamedTuple):
    credential: Credential
    nodes: list[NodeRecord] | None  # those within reach, or None if this coordinator is not cut off


class OfflineRoutes:
    def __init__(
        self,
        settings: CoordinatorSettings,
        secrets: HeldSecrets,
        node_client: NodeClient,
        copy: RegistryCopy,
        link: CatalogLink,
        authenticate_by_catalog: Authenticate | None = None,
    ) -> None:
        self._settings = settings
        self._secrets = secrets
        self._node_client = node_client
        self._copy = copy
        self._link = link
        self._authenticate_by_catalog = authenticate_by_catalog
        self._reachable = ReachableNodes(node_client, copy)
        self._lookups = asyncio.Semaphore(_LOOKUPS_AT_ONCE)
        self._was_cut_off = False  # at the last tick

    def add_to(self, app: web.Application) -> None:
        def add(
            route: Route[Request, Response],
            permission: Permission,
            handle: Callable[[_Caller, Request], Awaitable[Response]],
        ) -> None:
            add_route(app, route, lambda token: self._authenticate(token, permission), handle)

        add_route(app, api.IS_CUT_OFF, self._authenticate_reader_or_gateway, self._is_cut_off)
        add(api.LOCATE, "read", self._locate)
        add(api.LIST, "read", self._list)
        add(api.GET_BUCKET, "read", self._get_bucket)
        add(api.LIST_BUCKETS, "read", self._list_buckets)
        add(api.GET_CREDENTIAL, "sign", self._get_credential)

    async def run(self) -> None:
        is_standby = bool(self._settings.standby_of)
        try:
            await run_all(
                run_periodically("copying the registry", self._link.follow, _TICK_SECONDS),
                run_periodically("saving the registry", lambda: self._copy.save(always=is_standby), _TICK_SECONDS),
                run_periodically("looking for nodes", self._tick, _TICK_SECONDS),
            )
        finally:
            self._reachable.reset()

    async def _tick(self) -> None:
        """The survey at the start of a cut finds the silent nodes, so that the first client need not wait for them."""
        has_changed = self._link.was_cut_off != self._was_cut_off
        self._was_cut_off = self._link.was_cut_off
        if not self._was_cut_off:
            self._reachable.reset()
        self._reachable.probe_silent()
        if has_changed and self._copy.allows_offline_reads:
            if self._was_cut_off:
                log.warning("cut off from the catalog, and serving offline reads")
                await self._reachable.survey()
            else:
                log.info("no longer cut off from the catalog")

    async def _authenticate_reader_or_gateway(self, token: str) -> _Caller:
        return await self._authenticate(token, "sign" if token.startswith(f"{tokens.GATEWAY}.") else "read")

    async def _authenticate(self, token: str, permission: Permission) -> _Caller:
        check_secret(self._secrets, token)  # first, so that strangers cause no work
        if not await self._link.is_cut_off():
            if self._authenticate_by_catalog:
                return _Caller(await self._authenticate_by_catalog(token, permission), None)
            return _Caller(authorize(self._secrets, self._copy.registry, token, permission), None)
        nodes = await self._survey()
        if not self._copy.allows_offline_reads:
            raise Unreachable("No bucket allows offline reads.")
        return _Caller(authorize(self._secrets, self._copy.registry, token, permission), nodes)

    async def _survey(self) -> list[NodeRecord]:
        with suppress(NodeFailed):
            return await self._reachable.survey()
        return await self._reachable.survey()

    async def _is_cut_off(self, caller: _Caller, _: Empty) -> bool:
        return caller.nodes is not None

    async def _locate(self, caller: _Caller, request: client_api.Locate) -> client_api.Located:
        located = await self._look_up(caller, request.bucket, lambda lookup: lookup.locate(request))
        return structs.replace(located, grant=self._node_client.grant("read", located.info.version))

    async def _list(self, caller: _Caller, request: client_api.List) -> client_api.Page:
        return await self._look_up(caller, request.bucket, lambda lookup: lookup.list_page(request))

    async def _get_bucket(self, caller: _Caller, request: client_api.BucketRef) -> client_api.BucketInfo:
        return _without_usage(self._bucket(caller, request.bucket))

    async def _list_buckets(self, caller: _Caller, _: Empty) -> list[client_api.BucketInfo]:
        self._require_cut_off(caller)
        return [
            _without_usage(bucket)
            for name, bucket in sorted(self._copy.registry.buckets_by_name.items())
            if bucket.offline_reads and may_use_bucket(caller.credential, name)
        ]

    async def _get_credential(
        self, caller: _Caller, request: operator_api.CredentialRef
    ) -> operator_api.IssuedCredential:
        self._require_cut_off(caller)
        credential = self._copy.registry.credential(request.name)
        return operator_api.IssuedCredential(credential, self._secrets.secret_of(credential))

    async def _look_up(self, caller: _Caller, name: str, ask: Callable[[Lookup], Awaitable[T]]) -> T:
        bucket = self._bucket(caller, name)
        async with self._lookups:
            with suppress(NodeFailed):
                return await ask(Lookup(self._reachable, caller.nodes or [], bucket))
            return await ask(Lookup(self._reachable, await self._survey(), bucket))

    def _bucket(self, caller: _Caller, name: str) -> Bucket:
        require_bucket_access(caller.credential, name)
        self._require_cut_off(caller)
        bucket = self._copy.registry.buckets_by_name.get(name)
        if not bucket or not bucket.offline_reads:
            raise Unreachable(f"The bucket {printable(name[:80])} does not allow offline reads.")
        return bucket

    def _require_cut_off(self, caller: _Caller) -> None:
        if caller.nodes is None:
            raise Unreachable("The catalog is within reach again.")


def _without_usage(bucket: Bucket) -> client_api.BucketInfo:
    return buckets.info_of(bucket, BucketUsage())
