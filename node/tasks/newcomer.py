"""A newcomer's role in a round: put each sender's stream back in order, and store mixes of their packets.

round_records.py gives the format of the streams.

States:
    coding     A thread takes stripes from the streams, mixes them and writes them, until one stream runs out.
    waiting    The event loop waits for that sender's next chunk, and then refills the streams.
    rerouted   While it waited, the coordinator gave it another broadcast, with mixes that make the same shards. It
               drops the old streams, subscribes, and goes on with the stripe that it lacks.
    finishing  Every segment is committed or has failed. The newcomer publishes its last acknowledgements.

Invariants:
    1. The thread and the event loop never use the streams at the same time.
    2. One bad stripe fails its whole segment, whose staged shards are discarded. The rest of its records are still
       consumed, so the streams stay in step and the other segments are still regenerated.
    3. The stripe that it reports as its next never goes back. So a broadcast that starts there has all that it lacks.

A crash during the round leaves staged files, which the store deletes at the next start, and the shards of the batches
that were already committed. The coordinator puts shards in a layout only after their audit, so it releases those.
"""

import asyncio
from collections.abc import Awaitable, Callable, Generator
from functools import partial

from ...codec.coding import mixer
from ...protocol.formats.frames import Geometry, seal
from ...protocol.formats.records import ShardMetadata
from ...protocol.messages.node_api import NewcomerTask, StripePosition
from ..threads import Cleanup
from .round_channel import run_connected
from .round_receiver import Receiver
from .round_records import AwaitedSender, BadStripe, HeardStripe, RecordReader, SegmentShape, StreamsAbandoned
from .task import Task

_Advance = Callable[[], Awaitable[AwaitedSender | None]]  # runs the regenerator until it pauses or ends


async def regenerate(task: Task, spec: NewcomerTask) -> None:
    regenerator = _Regenerator(task, spec)
    steps = regenerator.run()
    cleanup = Cleanup(steps.close, task.context.disk.writes.defer)

    async def advance() -> AwaitedSender | None:
        return await task.write_disk(lambda: cleanup.use(lambda: next(steps, None)))

    try:
        while True:
            receiver = Receiver(task, spec.broadcast, spec.position)
            feed = partial(_feed, task, receiver, regenerator.reader, advance)
            if await run_connected(task, [receiver.channel], feed):
                return
            spec = task.take_new_route()
            regenerator.reroute(spec)
    finally:
        cleanup.request()


async def _feed(task: Task, receiver: Receiver, reader: RecordReader, advance: _Advance) -> bool:
    """Refill the streams whenever the regenerator pauses. Returns False if the task is rerouted before it has ended."""
    rerouted = asyncio.create_task(task.rerouted.wait())
    rerouted.add_done_callback(lambda _: receiver.interrupt())
    try:
        while (awaited := await advance()) is not None:
            if not await receiver.fill(reader.streams, awaited):
                return False
        await receiver.acknowledge_all()
        return True
    finally:
        rerouted.cancel()
        await receiver.close()


class _Regenerator:
    """The coding and the disk work, as a generator that pauses whenever a stream runs out."""

    def __init__(self, task: Task, spec: NewcomerTask) -> None:
        self._task = task
        self._shards = spec.shards
        segments = (shards[0].segment for shards in spec.shards)
        self._segments = [SegmentShape(segment.id, Geometry(segment.code, segment.size)) for segment in segments]
        self._listen_to(spec)

    def reroute(self, spec: NewcomerTask) -> None:
        """Only while the generator is paused."""
        self.reader.is_abandoned = True
        self._listen_to(spec)

    def run(self) -> Generator[AwaitedSender, None, None]:
        for position, shards in enumerate(self._shards):
            yield from self._regenerate_segment(position, shards)
        self._task.commit_staged()

    def _listen_to(self, spec: NewcomerTask) -> None:
        self.reader = RecordReader(spec.broadcast, self._segments, spec.helper_coefficients)
        self._mixes = [mixer(matrix, sum(spec.broadcast.betas)) for matrix in spec.mixes]

    def _regenerate_segment(self, position: int, shards: list[ShardMetadata]) -> Generator[AwaitedSender, None, None]:
        failed = self._task.report.failed
        geometry = self._segments[position].geometry
        writers = [self._task.context.store.stage() for _ in shards]
        try:
            for stripe in range(geometry.stripes):
                heard = yield from self._read((position, stripe))
                if position in failed:
                    continue
                if isinstance(heard, BadStripe):
                    failed[position] = heard.cause
                    continue
                for writer, shard, mix in zip(writers, shards, self._mixes, strict=True):
                    block = mix.apply(heard.packets, geometry.packet_bytes(stripe))
                    writer.append(seal(shard.name, stripe, geometry.length(stripe), heard.digest, block))
                self._task.disk_step()
            if position not in failed:
                finished = [
                    self._task.finish_shard(writer, shard) for writer, shard in zip(writers, shards, strict=True)
                ]
                writers = []  # from here on, the task commits or discards them
                self._task.add_staged(position, finished)
        finally:
            for writer in writers:
                writer.discard()

    def _read(self, wanted: StripePosition) -> Generator[AwaitedSender, None, HeardStripe | BadStripe]:
        self._task.progress.next_stripe = wanted
        while True:
            try:
                return (yield from self.reader.read(wanted))
            except StreamsAbandoned:
                continue
