"""The routes by which clients and other nodes write and read shards.

A small shard travels in one batched call. A larger one is streamed into a draft (drafts.py). The response is streamed
too, with a pulse at intervals, which says whether the upload makes progress, and then the result.

Forwarding is the only way in which these routes contact another host. The client supplies the targets, so they must be
those that its grant signs or, if the grant is of version 1 and signs none, nodes of the registry.
"""

import asyncio
from functools import partial

from aiohttp import web

from ...protocol import limits
from ...protocol.errors import BadRequest, Damaged, NotFound, PlanariaError, Unreachable
from ...protocol.formats.frames import Geometry, check, split
from ...protocol.formats.records import Segment, ShardName
from ...protocol.ids import FIRST_ROUND, NodeId
from ...protocol.messages.node_api import (
    READ_SMALL,
    SHARDS_PATH,
    WRITE_SMALL,
    ReadSmall,
    Receipt,
    WriteSmall,
)
from ...protocol.security.forwarding import require_forwarding
from ...protocol.security.tokens import Grant, Verb
from ...protocol.transport.batch import Batcher
from ...protocol.transport.shard_upload import PULSE_SECONDS
from ...runtime.http_server import add_route, token_in
from ..context import Context
from ..storage.index import StoredShard
from ..storage.shard_reader import FILE_MISSING
from .drafts import Draft, Drafts
from .shard_commit import commit_shard, initial_metadata
from .shard_response import send_shard_file
from .upload_connection import UploadConnection

_SHARD_PATH = SHARDS_PATH + "/{segment:[0-9a-f]{32}}.{index:[0-9]{1,3}}.{round:[0-9a-f]{32}}"


class ShardRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._disk = context.disk
        self._drafts = Drafts(context)
        # Concurrent reads look their shards up together, so that they share one switch to a thread.
        self._lookups: Batcher[ShardName, StoredShard] = Batcher(self._find_all_in_thread)

    def add_to(self, app: web.Application) -> None:
        add_route(app, WRITE_SMALL, partial(self._authenticate, "write"), self._write_small)
        add_route(app, READ_SMALL, partial(self._authenticate, "read"), self._read_small)
        app.router.add_put(SHARDS_PATH, self._upload)
        app.router.add_get(_SHARD_PATH, self._download)
        app.on_shutdown.append(lambda _: self._drafts.close())

    async def _authenticate(self, verb: Verb, token: str) -> Grant:
        """Any valid grant for the verb lets the body be read. Each request in the body has its subject checked."""
        grant = self._context.signer.verify(token)
        self._context.require(grant, verb, grant.subject)
        return grant

    async def _write_small(self, _: Grant, request: WriteSmall) -> Receipt:
        grant = self._context.signer.verify(request.grant)
        segment = request.segment
        self._check_write(grant, segment, request.index, request.identity)
        geometry = Geometry(segment.code, segment.size)
        if not geometry.small or len(request.frame) != geometry.shard_bytes:
            raise BadRequest("A small shard is one frame, of the length that its segment's size implies.")
        staged = self._context.store.stage()
        if request.frame:
            name = ShardName(segment.id, request.index, FIRST_ROUND)
            staged.append(check(name, geometry, 0, split(request.frame)))
        staged.finish(initial_metadata(segment, request.index))
        return await commit_shard(self._context, staged, grant)

    async def _read_small(self, _: Grant, request: ReadSmall) -> bytes:
        grant = self._context.signer.verify(request.grant)
        stored = await self._find_readable(grant, request.shard)
        if stored.frame is None:
            raise Damaged("it has the shard as a file, though a small shard was expected")
        return stored.frame

    async def _download(self, request: web.Request) -> web.StreamResponse:
        grant = self._context.signer.verify(token_in(request))
        parts = request.match_info
        name = ShardName(parts["segment"], int(parts["index"]), parts["round"])
        stored = await self._find_readable(grant, name)
        if stored.frame is not None:
            raise NotFound(FILE_MISSING)
        return await send_shard_file(self._context, request, self._context.store.data_dir.shard_file(name))

    async def _find_readable(self, grant: Grant, name: ShardName) -> StoredShard:
        """Look the shard up. A read grant names a version, so its subject can be checked only afterwards."""
        self._context.require(grant, "read", grant.subject)
        stored = await self._lookups.submit(name)
        self._context.require(grant, "read", stored.version)
        return stored

    async def _find_all_in_thread(self, names: list[ShardName]) -> list[StoredShard | PlanariaError]:
        return await self._disk.reads.run(self._find_all, names)

    def _find_all(self, names: list[ShardName]) -> list[StoredShard | PlanariaError]:
        found: list[StoredShard | PlanariaError] = []
        for name in names:
            try:
                found.append(self._context.store.find(name))
            except PlanariaError as error:
                found.append(error)
        return found

    async def _upload(self, request: web.Request) -> web.StreamResponse:
        grant = await self._authenticate("write", token_in(request))
        connection = UploadConnection(request)
        head = await connection.read_head()
        self._check_write(grant, head.segment, head.target.index, head.target.identity)
        if grant.forwarding_signatures is not None:
            require_forwarding(self._context.signer, grant, head.target)
        if ended := self._drafts.result_of(head):
            await connection.respond(ended.stripes)
            await connection.send_result(ended.result)
        else:
            await _pulse_until_done(connection, self._drafts.attach(head, grant, token_in(request), connection))
        return connection.response

    def _check_write(self, grant: Grant, segment: Segment, index: int, identity: NodeId) -> None:
        """Raise unless the grant allows this write, and the shard is meant for this node."""
        self._context.require(grant, "write", segment.id)
        limits.check_key(segment.key)
        if identity != self._context.identity:
            raise Unreachable("another node answers at its address")
        if segment.cluster != self._context.settings.cluster or index >= segment.code.n:
            raise BadRequest("The shard belongs to another cluster, or its code has no such index.")


async def _pulse_until_done(connection: UploadConnection, draft: Draft) -> None:
    """Show the writer how its draft goes, until that ends or the connection is lost."""
    try:
        await connection.respond(draft.stripes)
        while not connection.is_lost:
            done, _ = await asyncio.wait([draft.task], timeout=PULSE_SECONDS)
            if done and not draft.task.cancelled():
                await connection.send_result(draft.task.result())
                return
            if done:
                break
            await connection.send_pulse(draft.next_pulse())
    except asyncio.CancelledError:
        connection.abort()
        raise
    connection.abort()
