"""A node's part of a rescue: decode a segment stripe by stripe, and write the node's shards of it anew.

A round needs whole shards. A rescue needs only enough intact blocks of each stripe, from whichever shards have them.
"""

from contextlib import suppress
from functools import partial

from ...protocol.errors import Damaged, NotFound, Unavailable
from ...protocol.formats.frames import Frame, Geometry, seal, stripe_digest
from ...protocol.formats.stripes import Offer, blocks_of, recover
from ...protocol.messages.node_api import RescueTask
from ...protocol.transport.shard_download import CutOff
from ...runtime.daemon import run_all
from .sources import Sources, SourceStream
from .task import Task

_POSITION = 0  # A rescue covers one segment, so it has one grant, and its report has one position.


async def rescue(task: Task, spec: RescueTask) -> None:
    task.ready.set()
    segment = spec.shards[0].segment
    task.grants = [spec.grant]
    sources = Sources(task)
    geometry = Geometry(segment.code, segment.size)
    streams = [SourceStream(sources, url, _POSITION, source.name, geometry) for url, source in spec.sources]
    writers = [task.context.store.stage() for _ in spec.shards]

    async def read_stripe(stripe: int) -> list[Offer]:
        """The intact frames of the stripe, each with the coefficients of its shard."""
        frames: dict[int, Frame] = {}

        async def read(position: int) -> None:
            with suppress(Damaged, NotFound, CutOff):
                frames[position] = await streams[position].read(stripe)

        await run_all(*map(read, range(len(streams))))
        return [(source.coefficients, frames[at]) for at, (_, source) in enumerate(spec.sources) if at in frames]

    def write_stripe(stripe: int, offers: list[Offer]) -> bool:
        """Decode the stripe, and append its block to each new shard. Return False if it cannot be decoded."""
        pieces = recover(segment.id, geometry, stripe, offers)
        if pieces is None:
            return False
        digest = stripe_digest(segment.id, stripe, pieces)
        blocks = blocks_of(geometry, stripe, pieces, [shard.coefficients for shard in spec.shards])
        for writer, shard, block in zip(writers, spec.shards, blocks, strict=True):
            writer.append(seal(shard.name, stripe, geometry.length(stripe), digest, block))
        return True

    def commit() -> None:
        finished = [task.finish_shard(writer, shard) for writer, shard in zip(writers, spec.shards, strict=True)]
        task.add_staged(_POSITION, finished)
        task.commit_staged()

    try:
        for stripe in range(geometry.stripes):
            offers = await read_stripe(stripe)
            read_bytes = len(streams) * geometry.block_bytes(stripe)
            task.report.moved_bytes += read_bytes
            if not await task.write_disk(partial(write_stripe, stripe, offers)):
                task.report.failed[_POSITION] = f"stripe {stripe} is intact in too few shards"
                return
            await task.throttle(read_bytes)
        await task.write_disk(commit)
        if task.report.failed:  # the store refused a shard, which says nothing about the segment's health
            raise Unavailable(task.report.failed[_POSITION])
    finally:
        for writer in writers:
            writer.discard()
        for stream in streams:
            stream.close()
        sources.close()
