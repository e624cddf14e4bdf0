"""A helper's role in a round: check each block, mix it, and publish the mixes once for all newcomers.

round_channel.py gives the format of the stream.

States:
    sending   The window has room. The helper publishes the next chunk, as fast as its rate limit allows.
    waiting   The window is full. The helper waits for acknowledgements, and sends probes at growing intervals.
    draining  The stream has ended. The helper waits in the same way until every newcomer has taken every chunk.

In every state, an acknowledgement that shows a lost chunk makes the helper publish that chunk again.

Invariants:
    1. A block is mixed only after it has passed its checksum, and its shard's metadata has matched the catalog's.
    2. The stream has a record for every stripe. From a shard's first unreadable block on, its records are STRIPE_BAD
       and the shard is reported as failed, so the newcomers stay in step and the other segments are still repaired.
    3. Memory is bounded: the helper holds a window of published chunks, and reads only a few chunks ahead.

A helper writes nothing, so a crash leaves nothing behind.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from itertools import islice

from ...codec.coding import mixer
from ...protocol.errors import Damaged, NotFound
from ...protocol.formats.frames import Buffer, Geometry
from ...protocol.messages.node_api import HelperTask
from ...protocol.transport import mqtt
from ...protocol.transport.broadcast import (
    CHUNK_BYTES,
    LONGEST_PROBE_SECONDS,
    STEP_CHUNKS,
    ChunkSizer,
    Transmission,
    Window,
    decode_acks,
)
from ...runtime.backoff import Backoff
from ..storage.shard_reader import read_frames
from .round_channel import STRIPE_BAD, STRIPE_GOOD, Channel
from .task import Task

_FIRST_PROBE_SECONDS = 0.25


async def broadcast(task: Task, spec: HelperTask) -> None:
    cluster = task.context.settings.cluster
    round_id = spec.broadcast.round
    channel = Channel(task, spec.broadcast, mqtt.control_topic(cluster, round_id), qos=1)
    window = Window(spec.position, spec.broadcast.newcomers)
    sender = _Sender(task, channel, mqtt.data_topic(cluster, round_id), window)
    await channel.run(sender.on_acks, lambda: sender.send(_cut_into_chunks(_stream(task, spec))))


def _stream(task: Task, spec: HelperTask) -> Iterator[Buffer]:
    """The helper's stream, in pieces of any length. Advancing it reads from the disk."""
    for position, metadata in enumerate(spec.shards):
        geometry = Geometry(metadata.segment.code, metadata.segment.size)
        alpha = geometry.code.alpha
        mix = mixer(spec.mix, alpha)
        good_stripes = 0
        try:
            for frame in read_frames(task.begin_reading(metadata), metadata):
                task.disk_step()
                yield STRIPE_GOOD + frame.digest
                yield mix.apply([frame.block], len(frame.block) // alpha)
                good_stripes += 1
        except (Damaged, NotFound) as error:
            task.report.failed[position] = str(error)
            yield STRIPE_BAD * (geometry.stripes - good_stripes)


def _cut_into_chunks(pieces: Iterator[Buffer]) -> Iterator[bytes]:
    """The same bytes in chunks of `CHUNK_BYTES`, of which the last may be shorter."""
    held: list[Buffer] = []
    room_bytes = CHUNK_BYTES
    for piece in pieces:
        rest = memoryview(piece)
        while len(rest) >= room_bytes:
            yield b"".join((*held, rest[:room_bytes]))
            rest = rest[room_bytes:]
            held = []
            room_bytes = CHUNK_BYTES
        held.append(rest)
        room_bytes -= len(rest)
    if room_bytes < CHUNK_BYTES:
        yield b"".join(held)


class _Sender:
    """Does the I/O and the waiting for a `Window`, which decides what to send."""

    def __init__(self, task: Task, channel: Channel, data_topic: str, window: Window) -> None:
        self._task = task
        self._channel = channel
        self._data_topic = data_topic
        self._window = window
        self._sizer = ChunkSizer()
        self._acknowledged = asyncio.Event()  # `on_acks` sets this, and `_wait_until` clears it.

    async def send(self, chunks: Iterator[bytes]) -> None:
        def read_ahead() -> list[bytes]:
            return list(islice(chunks, STEP_CHUNKS))

        while next_chunks := await self._task.read_disk(read_ahead):
            for chunk in next_chunks:
                await self._send_in_pieces(memoryview(chunk))
        await self._wait_until(lambda: self._window.drained)

    async def _send_in_pieces(self, rest: memoryview) -> None:
        """On a fast link, a whole chunk is one piece."""
        while rest:
            await self._wait_until(lambda: self._window.has_room)
            piece = rest[: self._sizer.chunk_bytes]
            rest = rest[len(piece) :]
            await self._task.throttle(len(piece))
            transmission = self._window.push(piece)
            self._sizer.pushed(time.monotonic())
            self._task.progress.chunk_bytes = self._window.largest_chunk_bytes
            await self._publish(transmission)

    async def on_acks(self, message: bytes) -> None:
        for ack in decode_acks(message):
            for retransmission in self._window.acknowledge(ack):
                await self._publish(retransmission)
            self._sizer.taken(self._window.taken_by_all, time.monotonic())
            self._acknowledged.set()

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        """Wait for acknowledgements to make the condition true, and probe the newcomers while they do not."""
        backoff = Backoff(_FIRST_PROBE_SECONDS, LONGEST_PROBE_SECONDS)
        while not condition():
            try:
                # One timeout spans many acknowledgements, so that those meant for other helpers cannot delay a probe.
                async with asyncio.timeout(backoff.next_delay()):
                    while not condition():
                        self._acknowledged.clear()
                        await self._acknowledged.wait()
            except TimeoutError:
                await self._publish(self._window.probe())

    async def _publish(self, transmission: Transmission) -> None:
        message = transmission.encode()
        self._task.report.moved_bytes += len(message)
        await self._channel.publish(self._data_topic, message)
