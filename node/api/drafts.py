"""A shard that a put is streaming to this node. It outlives the connections that bring it.

States of a draft:
    attached   A connection brings frames. They are checked, acknowledged, forwarded, and staged in runs of 2 MiB.
    detached   The connection was lost. The draft waits for another, for as long as its writer has asked.
    ended      It has a result: receipts, or why it failed. Its staged shard is committed or discarded.

Invariants:
    1. Only the latest connection is read. Attaching one drops the incomplete frame of the one before, so the count of
       stripes that it is told is exactly where it must go on.
    2. An acknowledgement lets the writer forget a frame. Only a receipt says that it is durable.
    3. A draft ends within seconds of its segment being fenced, as when its lease is abandoned.
    4. The number of drafts is bounded: beyond the limit, the oldest that is detached ends.
    5. A result is remembered, for a writer that did not receive it. Only the latest ones are kept.

Drafts exist only in memory. A crash leaves their staged files, which the store deletes at the next start. A writer that
then connects again is told that the draft is lost.
"""

import asyncio
import time
from typing import NamedTuple

from cachetools import LRUCache
from msgspec import structs

from ...protocol import limits
from ...protocol.errors import Conflict, NotFound, Unreachable
from ...protocol.formats.frames import Frame
from ...protocol.formats.records import ShardName
from ...protocol.ids import FIRST_ROUND
from ...protocol.messages.node_api import UploadHead, UploadResult
from ...protocol.security.tokens import GRANT_SECONDS, Grant
from ...protocol.transport.fanout import Fanout
from ...protocol.transport.stalls import Pulse, StallHistory, UploadProgress
from ...runtime.http_server import wire_error_of
from ..context import Context
from ..storage.store import WRITE_CANCELLED
from .registered_targets import Forwarding, registered_targets
from .shard_commit import commit_shard, initial_metadata
from .upload_connection import UploadConnection
from .upload_parser import UploadParser

_WRITE_BYTES = 2 << 20
_FENCE_CHECK_SECONDS = 5
_MOST_DRAFTS = limits.CONNECTIONS
_MOST_RESULTS = 4_096


class EndedDraft(NamedTuple):
    stripes: int
    result: UploadResult


class Draft:
    def __init__(self, context: Context, head: UploadHead, grant: Grant, token: str, history: StallHistory) -> None:
        self.head = head
        self.name = _name_of(head)
        self._context = context
        self._grant = grant
        self._token = token  # the same grant, for the nodes further on
        self._history = history
        self._hold_seconds = min(head.hold_seconds, GRANT_SECONDS)  # no connection is accepted after that
        self._parser = UploadParser(self.name, head.segment.code)
        self._progress = UploadProgress()
        self._fanout: Fanout | None = None
        self._connection: UploadConnection | None = None  # the latest
        self._attached = asyncio.Event()  # `attach` sets it, and `_await_connection` clears it
        self.task = asyncio.create_task(self._run())

    @property
    def stripes(self) -> int:
        return self._parser.stripes

    @property
    def is_detached(self) -> bool:
        return self._connection is not None and self._connection.is_lost and not self._parser.ended

    def attach(self, connection: UploadConnection) -> None:
        if previous := self._connection:
            if connection.number <= previous.number:
                raise Conflict("a later connection has brought the shard already")
            previous.abort()
        self._parser.drop_incomplete_frame()
        self._connection = connection
        self._attached.set()

    def next_pulse(self) -> Pulse:
        pulse = self._progress.next_pulse(time.monotonic())
        return Pulse.FORWARD_WAIT if self._fanout and self._fanout.outage() else pulse

    async def _run(self) -> UploadResult:
        receiving = asyncio.create_task(self._receive())
        is_fenced = self._context.store.index.is_fenced
        try:
            while True:
                done, _ = await asyncio.wait([receiving], timeout=_FENCE_CHECK_SECONDS)
                if done:
                    return receiving.result()
                if await self._context.disk.reads.run(is_fenced, self._grant.subject, self._grant.stamp):
                    raise Conflict(WRITE_CANCELLED)
        except Exception as error:
            return UploadResult(failures={self._context.settings.name: wire_error_of(error)})
        finally:
            receiving.cancel()
            await asyncio.gather(receiving, return_exceptions=True)

    async def _receive(self) -> UploadResult:
        head = self.head
        context = self._context
        progress = self._progress
        allowed = await self._allowed_targets()
        staged = context.store.stage()
        # A node further on may fail without failing this one. The writer judges the receipts, and repair does the rest.
        fanout = self._fanout = Fanout(
            context.http,
            head.segment,
            allowed.targets,
            self._token,
            enough=lambda further: 1 + len(further) >= head.needed_copies,
            history=self._history,
            hold_seconds=self._hold_seconds,
        )
        unwritten: list[Frame] = []
        try:
            while not self._parser.ended:
                progress.wait_for_writer()
                if frames := await self._next_frames():
                    progress.wait_for_forwarding()
                    await fanout.send([{self.name.index: frame} for frame in frames])
                    unwritten += frames
                if unwritten and (self._parser.ended or _is_worth_a_write(unwritten, staged.size_bytes)):
                    progress.wait_for_disk(time.monotonic())
                    await context.disk.writes.run(staged.append, *unwritten)
                    unwritten = []
            fanout.end()
            segment = structs.replace(head.segment, size=self._parser.segment_bytes)
            progress.wait_for_disk(time.monotonic(), unsynced_bytes=staged.size_bytes)
            await context.disk.writes.run(staged.finish, initial_metadata(segment, self.name.index))
            progress.wait_for_disk(time.monotonic())
            receipt = await commit_shard(context, staged, self._grant)
            progress.wait_for_forwarding()
            result = await fanout.finish()
            result.receipts.append(receipt)
            result.failures.update(allowed.failures)
            return result
        finally:
            staged.discard()
            await fanout.close()

    async def _allowed_targets(self) -> Forwarding:
        target = self.head.target
        if target.forward and self._grant.forwarding_signatures is None:
            return await registered_targets(self._context, target)
        return Forwarding(target.forward, failures={})

    async def _next_frames(self) -> list[Frame]:
        """Those that the next bytes complete, from whichever connection brings them."""
        while True:
            connection = self._connection
            if connection is None or connection.is_lost:
                await self._await_connection()
            elif (piece := await connection.read()) and not connection.is_lost:
                frames = self._parser.feed(piece)
                await connection.acknowledge(len(frames))
                return frames

    async def _await_connection(self) -> None:
        self._attached.clear()
        try:
            await asyncio.wait_for(self._attached.wait(), self._hold_seconds)
        except TimeoutError:
            raise NotFound("it has dropped the unfinished shard, since the connection was lost") from None


class Drafts:
    """The drafts to which a writer may connect again, and the results of those that have ended."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._forwarding_stalls = StallHistory()
        self._running: set[Draft] = set()
        self._resumable: dict[ShardName, Draft] = {}  # those of `_running` that are held, the oldest first
        self._results: LRUCache[ShardName, EndedDraft] = LRUCache(_MOST_RESULTS)

    def result_of(self, head: UploadHead) -> EndedDraft | None:
        return self._results.get(_name_of(head)) if head.hold_seconds else None

    def attach(self, head: UploadHead, grant: Grant, token: str, connection: UploadConnection) -> Draft:
        draft = self._resumable.get(_name_of(head)) if head.hold_seconds else None
        if draft and structs.replace(head, first_stripe=0) != draft.head:
            raise Conflict("it is receiving the shard from another upload")
        if not draft and head.first_stripe:
            raise NotFound("it no longer has the unfinished shard, as after a restart")
        draft = draft or self._start(head, grant, token)
        draft.attach(connection)
        return draft

    async def close(self) -> None:
        for draft in self._running:
            draft.task.cancel()
        await asyncio.gather(*(draft.task for draft in self._running), return_exceptions=True)

    def _start(self, head: UploadHead, grant: Grant, token: str) -> Draft:
        if len(self._running) >= _MOST_DRAFTS:
            oldest = next((draft for draft in self._resumable.values() if draft.is_detached), None)
            if not oldest:
                raise Unreachable(f"it is receiving {_MOST_DRAFTS:,} shards already")
            del self._resumable[oldest.name]
            oldest.task.cancel()
        draft = Draft(self._context, head, grant, token, self._forwarding_stalls)
        self._running.add(draft)
        if head.hold_seconds:
            self._resumable[draft.name] = draft
        draft.task.add_done_callback(lambda _: self._note_end(draft))
        return draft

    def _note_end(self, draft: Draft) -> None:
        self._running.discard(draft)
        if self._resumable.get(draft.name) is draft:
            del self._resumable[draft.name]
            if not draft.task.cancelled():
                self._results[draft.name] = EndedDraft(draft.stripes, draft.task.result())


def _is_worth_a_write(frames: list[Frame], written_bytes: int) -> bool:
    """Each write costs a switch to a thread. They grow with the shard, so that a small one holds little memory."""
    return sum(len(frame.block) for frame in frames) >= min(_WRITE_BYTES, written_bytes)


def _name_of(head: UploadHead) -> ShardName:
    return ShardName(head.segment.id, head.target.index, FIRST_ROUND)
