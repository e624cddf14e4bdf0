"""A node's part of a conversion: decode segments, encode them with another code, and upload the new shards.

The node reads as a rescue does and writes as a client does, also to itself, so it uses no disk of its own.

Invariants:
    1. Only bytes that match their old stripe's digest are encoded.
    2. It reads k shards, the best first, and a further one only in place of one that is damaged.
    3. A segment that cannot be decoded is reported as failed, and the others go on. A target that fails ends the task.
    4. An outage of a source or a target is reported and waited out, and the segment goes on from its last stripe.
    5. Memory holds a few stripes, and the frames that targets have not acknowledged.

What it has uploaded is under the coordinator's leases, and is deleted unless the coordinator commits it.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterator, Sequence
from contextlib import aclosing
from functools import partial

from msgspec import structs

from ...protocol.errors import Conflict, Damaged, NotFound, PlanariaError, Unreachable
from ...protocol.formats.frames import Frame, Geometry
from ...protocol.formats.records import Segment, ShardName
from ...protocol.formats.stripes import first_frames, recover
from ...protocol.ids import FIRST_ROUND
from ...protocol.messages.node_api import (
    WRITE_SMALL,
    Receipt,
    RecodeSegment,
    RecodeSource,
    RecodeTask,
    Target,
    WriteSmall,
)
from ...protocol.security.tokens import newest
from ...protocol.transport.batch import Batcher
from ...protocol.transport.fanout import Fanout
from ...protocol.transport.shard_download import CutOff
from ...protocol.transport.shard_upload import PULSE_SECONDS
from ...protocol.transport.stalls import StallHistory
from ...runtime.daemon import run_all
from .sources import Sources, SourceStream
from .task import Task

_SEGMENTS_AT_ONCE = 64
_BYTES_AT_ONCE = 2 << 20
_SMALL_WRITE_ATTEMPTS = 3  # on a node that answers


class _Undecodable(Exception):
    """Too few of a stripe's blocks are intact."""


async def recode(task: Task, spec: RecodeTask) -> None:
    task.ready.set()
    task.grants = spec.grants
    recoder = _Recoder(task, spec)
    try:
        for positions in _concurrent_groups(spec.segments):
            await run_all(*map(recoder.recode, positions))
    finally:
        recoder.close()


def _concurrent_groups(segments: Sequence[RecodeSegment]) -> Iterator[list[int]]:
    """Small segments go together, so that they share round trips and syncs."""
    group: list[int] = []
    group_bytes = 0
    for position, segment in enumerate(segments):
        if group and (len(group) == _SEGMENTS_AT_ONCE or group_bytes + segment.old.size > _BYTES_AT_ONCE):
            yield group
            group = []
            group_bytes = 0
        group.append(position)
        group_bytes += segment.old.size
    yield group


class _Recoder:
    def __init__(self, task: Task, spec: RecodeTask) -> None:
        self._task = task
        self._spec = spec
        self._sources = Sources(task)
        self._stalls = StallHistory()
        self._small_writes = {target.url: Batcher(partial(self._write_batch, target.url)) for target in spec.targets}
        self._remote_targets = sum(target.url != spec.own_url for target in spec.targets)

    def close(self) -> None:
        self._sources.close()
        for batcher in self._small_writes.values():
            batcher.close()

    async def recode(self, position: int) -> None:
        item = self._spec.segments[position]
        new = structs.replace(item.old, id=item.new_id, code=self._spec.code)
        write = self._write_small if Geometry(new.code, new.size).small else self._upload
        try:
            async with aclosing(self._encode(position, new)) as stripes:
                await write(position, new, stripes)
        except _Undecodable as error:
            self._task.report.failed[position] = str(error)

    async def _encode(self, position: int, new: Segment) -> AsyncGenerator[list[Frame], None]:
        """The frames of each new stripe. The two codes may have stripes of different lengths."""
        geometry = Geometry(new.code, new.size)
        reader = _StripeReader(self._sources, self._spec, position)
        decoded = bytearray()
        try:
            for number in range(geometry.stripes):
                length = geometry.length(number)
                while len(decoded) < length:
                    for piece in await reader.next_stripe():
                        decoded += piece
                stripe = bytes(memoryview(decoded)[:length])
                del decoded[:length]
                await self._task.throttle(self._remote_targets * geometry.block_bytes(number))
                yield await asyncio.to_thread(first_frames, new.id, new.code, number, stripe)
                self._task.report.moved_bytes += length
                self._task.progress.step()
        finally:
            reader.close()

    def _write_grant(self, position: int) -> str:
        return self._task.grants[2 * position + 1]

    async def _upload(self, position: int, new: Segment, stripes: AsyncIterator[list[Frame]]) -> None:
        targets = self._spec.targets
        fanout = Fanout(
            self._task.context.http,
            structs.replace(new, size=0),
            targets,
            self._write_grant(position),
            enough=lambda remaining: len(remaining) == len(targets),
            history=self._stalls,
            hold_seconds=self._spec.draft_seconds,
        )
        watch = asyncio.create_task(self._watch(position, fanout))
        try:
            async for frames in stripes:
                await fanout.send([frames])
                self._raise_if_failed(fanout)
            await fanout.finish()
            self._raise_if_failed(fanout)
        finally:
            watch.cancel()
            await fanout.close()

    def _raise_if_failed(self, fanout: Fanout) -> None:
        fanout.raise_if_short()
        for name, error in fanout.partial_result().failures.items():
            raise self._target_failed(next(each for each in self._spec.targets if each.node == name), error.message)

    def _target_failed(self, target: Target, cause: str) -> Unreachable:
        self._task.progress.failed_source = target.url
        return Unreachable(f"it did not take its shard: {cause}")

    async def _watch(self, position: int, fanout: Fanout) -> None:
        """Report the targets' outages, and keep the grant fresh with which they are reconnected."""
        progress = self._task.progress
        reported: set[str] = set()
        try:
            while True:
                await asyncio.sleep(PULSE_SECONDS)
                fanout.renew_grant(self._write_grant(position))
                outage = fanout.outage()
                urls = {target.url for target in self._spec.targets if outage and target.node in outage.nodes}
                for url in reported - urls:
                    progress.end_outage(url)
                for url in urls:
                    progress.begin_outage(url, time.monotonic() - (outage.seconds if outage else 0))
                reported = urls
        finally:
            for url in reported:
                progress.end_outage(url)

    async def _write_small(self, position: int, new: Segment, stripes: AsyncIterator[list[Frame]]) -> None:
        shards = [frame.head + frame.block async for frames in stripes for frame in frames]

        async def write(target: Target) -> None:
            shard = shards[target.index] if shards else b""
            request = WriteSmall(self._write_grant(position), new, target.index, target.identity, shard)
            try:
                await self._small_writes[target.url].submit(request)
            except Conflict:  # it has the shard from an attempt whose response was lost, or else the audit will tell
                pass
            except PlanariaError as error:
                raise self._target_failed(target, str(error)) from None

        await run_all(*map(write, self._spec.targets))

    async def _write_batch(self, url: str, requests: list[WriteSmall]) -> list[Receipt | PlanariaError]:
        grant = newest(request.grant for request in requests)
        asked_at = time.monotonic()
        failures = 0
        try:
            while True:
                try:
                    return await self._task.context.http.call_many(url, grant, WRITE_SMALL, requests)
                except Unreachable:
                    if not await self._sources.wait_out_outage(url, asked_at):
                        failures += 1
                    if failures == _SMALL_WRITE_ATTEMPTS:
                        raise
        finally:
            self._task.progress.end_outage(url)


class _StripeReader:
    """Reads and verifies the stripes of one old segment, in order."""

    def __init__(self, sources: Sources, spec: RecodeTask, position: int) -> None:
        item = spec.segments[position]
        self._task = sources.task
        self._segment = item.old
        self._geometry = Geometry(item.old.code, item.old.size)
        self._own_url = spec.own_url
        self._number = 0
        self._streams = {}  # by source, the best first. One that fails goes to the end.
        for source in spec.sources:
            name = ShardName(item.old.id, source.index, item.rounds.get(source.index, FIRST_ROUND))
            self._streams[source] = SourceStream(sources, source.url, 2 * position, name, self._geometry)

    async def next_stripe(self) -> list[memoryview]:
        number = self._number
        self._number += 1
        frames: dict[RecodeSource, Frame] = {}
        untried = list(self._streams)
        while asked := _next_best(untried, frames, self._segment.code.k):
            untried = [source for source in untried if source not in asked]
            remote = sum(source.url != self._own_url for source in asked)
            await self._task.throttle(remote * self._geometry.block_bytes(number))
            await run_all(*(self._read(source, number, frames) for source in asked))
            if len({source.index for source in frames}) < self._segment.code.k:
                continue
            offers = [(source.coefficients, frames[source]) for source in self._streams if source in frames]
            pieces = await asyncio.to_thread(recover, self._segment.id, self._geometry, number, offers)
            if pieces is not None:
                return pieces
        raise _Undecodable(f"stripe {number} is intact in too few shards")

    async def _read(self, source: RecodeSource, number: int, frames: dict[RecodeSource, Frame]) -> None:
        try:
            frames[source] = await self._streams[source].read(number)
        except (Damaged, NotFound, CutOff):
            self._streams[source] = self._streams.pop(source)
            self._streams[source].close()

    def close(self) -> None:
        for stream in self._streams.values():
            stream.close()


def _next_best(untried: Sequence[RecodeSource], received: Collection[RecodeSource], k: int) -> list[RecodeSource]:
    """Those that make up k distinct shards. If k have come and do not decode, one of them is wrong, so all the rest."""
    indices = {source.index for source in received}
    if len(indices) >= k:
        return list(untried)
    chosen = []
    for source in untried:
        if len(indices) < k and source.index not in indices:
            indices.add(source.index)
            chosen.append(source)
    return chosen
