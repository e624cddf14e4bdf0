"""Copies whole shards from another node. A shard that is damaged or missing there is reported as failed."""

import asyncio
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

from ...protocol.errors import Damaged, NotFound
from ...protocol.formats.frames import Geometry
from ...protocol.messages.node_api import CopyTask
from ...protocol.transport.shard_download import CutOff
from ...runtime.daemon import run_all
from ..storage.shard_writer import ShardWriter
from .sources import Sources, SourceStream
from .task import Task

_SMALL_AT_ONCE = 64


async def copy_shards(task: Task, spec: CopyTask) -> None:
    task.ready.set()
    task.grants = spec.grants
    sources = Sources(task)
    geometries = [Geometry(shard.segment.code, shard.segment.size) for shard in spec.shards]
    staging_lock = asyncio.Lock()  # `Task.add_staged` is for one thread at a time

    async def copy(position: int) -> None:
        shard = spec.shards[position]
        geometry = geometries[position]
        writer = task.context.store.stage()
        stream = SourceStream(sources, spec.source, position, shard.name, geometry)
        try:
            if error := await _download(task, stream, geometry, writer):
                task.report.failed[position] = error
                writer.discard()
                return
            async with staging_lock:
                await task.write_disk(lambda: task.add_staged(position, [task.finish_shard(writer, shard)]))
        except BaseException:
            writer.discard()
            raise
        finally:
            stream.close()

    try:
        for positions in _concurrent_groups(geometries):
            await run_all(*map(copy, positions))
        await task.write_disk(task.commit_staged)
    finally:
        sources.close()


def _concurrent_groups(geometries: Sequence[Geometry]) -> Iterator[list[int]]:
    """The positions to copy at the same time. Adjacent small shards share a request, and a large one goes alone."""
    for small, adjacent in groupby(range(len(geometries)), key=lambda position: geometries[position].small):
        positions = list(adjacent)
        at_once = _SMALL_AT_ONCE if small else 1
        for start in range(0, len(positions), at_once):
            yield positions[start : start + at_once]


async def _download(task: Task, stream: SourceStream, geometry: Geometry, writer: ShardWriter) -> str | None:
    """Returns what is wrong with the source's shard, if anything. A failure of this node's own disk is raised."""
    for stripe in range(geometry.stripes):
        await task.throttle(geometry.block_bytes(stripe))
        try:
            frame = await stream.read(stripe)
        except (Damaged, NotFound, CutOff) as error:
            return str(error)
        task.report.moved_bytes += len(frame.head) + len(frame.block)
        if geometry.small:
            writer.append(frame)  # it stays in memory, so this does not block
        else:
            await task.write_disk(partial(writer.append, frame))
    return None
