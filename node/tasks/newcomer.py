"""A newcomer's role in a round: put each helper's stream back in order, and store mixes of the helpers' packets.

round_channel.py gives the format of the streams.

States:
    coding     A thread takes stripes from the streams, mixes them and writes them, until one stream runs out.
    waiting    The event loop waits for that helper's next chunk, and then refills the streams.
    finishing  Every segment is committed or has failed. The newcomer publishes its last acknowledgements.

In every state, chunks that arrive go into their helper's reorder buffer, and acknowledgements are sent when due.

Invariants:
    1. The thread and the event loop never use the streams at the same time. Only the loop uses the reorder buffers.
    2. A stripe is written only if every helper sent it, with the same digest. If the task gives the coefficients of
       the helpers' packets, the stripe must also decode to that digest.
    3. One bad stripe fails its whole segment, whose staged shards are discarded. The rest of its records are still
       consumed, so the streams stay in step and the other segments are still regenerated.
    4. Memory is bounded: a chunk is acknowledged only once it has moved to its stream, and a stream is filled only a
       few chunks ahead. A slow newcomer therefore slows the helpers.
    5. An acknowledgement does not mean that anything is durable. Only the task's report says so.

A crash during the round leaves staged files, which the store deletes at the next start, and the shards of the batches
that were already committed. The coordinator puts shards in a layout only after their audit, so it releases those.
"""

import asyncio
from collections.abc import Generator

from ...codec.coding import decoder, mixer
from ...protocol.formats.frames import DIGEST_BYTES, Buffer, Geometry, seal, stripe_digest
from ...protocol.formats.records import ShardMetadata
from ...protocol.messages.node_api import NewcomerTask
from ...protocol.transport import mqtt
from ...protocol.transport.broadcast import CHUNK_BYTES, STEP_CHUNKS, ReorderBuffer, Transmission, encode_acks
from ...protocol.transport.buffers import ReceiveBuffer
from ..threads import Cleanup
from .round_channel import STRIPE_GOOD, Channel
from .task import Task

AwaitedHelper = int  # the position of the helper whose stream has run out

_FINISHED: AwaitedHelper = -1
_READ_AHEAD_BYTES = STEP_CHUNKS * CHUNK_BYTES


async def regenerate(task: Task, spec: NewcomerTask) -> None:
    cluster = task.context.settings.cluster
    round_id = spec.broadcast.round
    channel = Channel(task, spec.broadcast, mqtt.data_topic(cluster, round_id), qos=0)
    receiver = _Receiver(task, spec, channel, mqtt.control_topic(cluster, round_id))
    await channel.run(receiver.on_transmission, lambda: receiver.feed(_Regenerator(task, spec)))


class _Regenerator:
    """The coding and the disk work, as a generator that pauses whenever a helper's stream runs out."""

    def __init__(self, task: Task, spec: NewcomerTask) -> None:
        # One stream for each helper. The receiver adds to them while the generator is paused.
        self.streams = [ReceiveBuffer() for _ in spec.broadcast.betas]
        self._task = task
        self._spec = spec

    def run(self) -> Generator[AwaitedHelper, None, None]:
        for position, shards in enumerate(self._spec.shards):
            yield from self._regenerate_segment(position, shards)
        self._task.commit_staged()

    def _regenerate_segment(self, position: int, shards: list[ShardMetadata]) -> Generator[AwaitedHelper, None, None]:
        segment = shards[0].segment
        failed = self._task.report.failed
        geometry = Geometry(segment.code, segment.size)
        mixes = [mixer(matrix, sum(self._spec.broadcast.betas)) for matrix in self._spec.mixes]
        writers = [self._task.context.store.stage() for _ in shards]
        try:
            for stripe in range(geometry.stripes):
                packet_bytes = geometry.packet_bytes(stripe)
                digests, packets = yield from self._take_stripe(packet_bytes)
                if position in failed:
                    continue
                if error := self._stripe_error(segment.id, geometry, stripe, digests, packets):
                    failed[position] = error
                    continue
                for writer, shard, mix in zip(writers, shards, mixes, strict=True):
                    block = mix.apply(packets, packet_bytes)
                    writer.append(seal(shard.name, stripe, geometry.length(stripe), digests[0], block))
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

    def _take_stripe(self, packet_bytes: int) -> Generator[AwaitedHelper, None, tuple[list[bytes], list[Buffer]]]:
        """Take one record from every stream, and return the digests and the packets of those that are good."""
        digests = []
        packets = []
        for helper, beta in enumerate(self._spec.broadcast.betas):
            flag = yield from self._take(helper, len(STRIPE_GOOD))
            if flag == STRIPE_GOOD:
                digest = yield from self._take(helper, DIGEST_BYTES)
                digests.append(bytes(digest))
                helper_packets = yield from self._take(helper, beta * packet_bytes)
                packets.append(helper_packets)
        return digests, packets

    def _stripe_error(
        self, segment: str, geometry: Geometry, stripe: int, digests: list[bytes], packets: list[Buffer]
    ) -> str | None:
        if len(packets) < len(self.streams):
            return "a helper's shard is damaged"
        if len(set(digests)) > 1:
            return f"the helpers disagree on stripe {stripe}"
        if self._spec.helper_coefficients:
            pieces = decoder(geometry.code, self._spec.helper_coefficients).decode(packets, geometry.length(stripe))
            if stripe_digest(segment, stripe, pieces) != digests[0]:
                return f"the helpers' shards do not decode to stripe {stripe}"
        return None

    def _take(self, helper: int, length: int) -> Generator[AwaitedHelper, None, Buffer]:
        while len(self.streams[helper]) < length:
            yield helper
        return self.streams[helper].take(length)


class _Receiver:
    """Does the I/O and the waiting for one `ReorderBuffer` for each helper."""

    def __init__(self, task: Task, spec: NewcomerTask, channel: Channel, control_topic: str) -> None:
        self._task = task
        self._channel = channel
        self._control_topic = control_topic
        self._buffers = [ReorderBuffer(helper, spec.position) for helper in range(len(spec.broadcast.betas))]
        self._arrived = asyncio.Event()  # `on_transmission` sets this, and `_next_chunk` clears it.
        # Publishes acknowledgements while any is due, so that receiving and coding never wait for the broker.
        self._ack_sender: asyncio.Task[None] | None = None
        self._ended = False  # `feed` sets this; messages still arrive, but nothing would wait for another sender.

    async def on_transmission(self, message: bytes) -> None:
        self._task.report.moved_bytes += len(message)
        transmission = Transmission.decode(message)
        if transmission and transmission.helper < len(self._buffers):
            self._task.progress.heard[transmission.helper] += 1
            if self._buffers[transmission.helper].receive(transmission):
                self._task.progress.step()
            self._acknowledge_if_due()
            self._arrived.set()

    async def feed(self, regenerator: _Regenerator) -> None:
        """Run the regenerator in a thread, and refill its streams whenever it pauses."""
        steps = regenerator.run()
        cleanup = Cleanup(steps.close, self._task.context.disk.writes.defer)
        try:
            while True:
                helper = await self._task.write_disk(lambda: cleanup.use(lambda: next(steps, _FINISHED)))
                if helper == _FINISHED:
                    break
                regenerator.streams[helper].add(await self._next_chunk(helper))
                self._read_ahead(regenerator.streams)
                self._acknowledge_if_due()
            if self._ack_sender:
                await self._ack_sender
            await self._publish_acks()
        finally:
            self._ended = True
            cleanup.request()
            if self._ack_sender:
                self._ack_sender.cancel()
                await asyncio.gather(self._ack_sender, return_exceptions=True)

    async def _next_chunk(self, helper: int) -> Buffer:
        while (chunk := self._buffers[helper].take()) is None:
            self._arrived.clear()
            await self._arrived.wait()
        return chunk

    def _read_ahead(self, streams: list[ReceiveBuffer]) -> None:
        for buffer, stream in zip(self._buffers, streams, strict=True):
            while len(stream) < _READ_AHEAD_BYTES:
                chunk = buffer.take()
                if not chunk:
                    break
                stream.add(chunk)

    def _acknowledge_if_due(self) -> None:
        if self._ended or not self._ack_due():
            return
        if self._ack_sender:
            if not self._ack_sender.done():
                return
            self._ack_sender.result()  # raises if its publishing failed
        self._ack_sender = asyncio.create_task(self._publish_acks_while_due())

    def _ack_due(self) -> bool:
        return any(buffer.ack_due for buffer in self._buffers)

    async def _publish_acks_while_due(self) -> None:
        while self._ack_due():
            await self._publish_acks()

    async def _publish_acks(self) -> None:
        acks = [buffer.ack() for buffer in self._buffers]
        await self._channel.publish(self._control_topic, encode_acks(acks), qos=1)
