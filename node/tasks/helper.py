"""A helper's role in a round: check each block, mix it, and publish the mixes once for all listeners.

round_records.py gives the format of the stream, and round_sender.py the states.

Invariants:
    1. A block is mixed only after it has passed its checksum, and its shard's metadata has matched the catalog's.
    2. The stream has a record for every stripe. From a shard's first unreadable block on, its records are STRIPE_BAD
       and the shard is reported as failed, so the listeners stay in step and the other segments are still repaired.
    3. Memory is bounded: the helper holds a window of published chunks, and reads only a few chunks ahead.

A helper writes nothing, so a crash leaves nothing behind.
"""

from collections.abc import Iterator
from itertools import islice

from ...codec.coding import mixer
from ...protocol.errors import Damaged, NotFound
from ...protocol.formats.frames import Buffer, Geometry
from ...protocol.messages.node_api import HelperTask
from ...protocol.transport.broadcast import CHUNK_BYTES, STEP_CHUNKS
from ...protocol.transport.buffers import ReceiveBuffer
from ..storage.shard_reader import read_frames
from .round_channel import run_connected
from .round_records import STRIPE_BAD, STRIPE_GOOD
from .round_sender import Sender
from .task import Task


async def broadcast(task: Task, spec: HelperTask) -> None:
    sender = Sender(task, spec.broadcast, spec.position)
    chunks = _cut_into_chunks(_stream(task, spec))

    async def send_all() -> None:
        while next_chunks := await task.read_disk(lambda: list(islice(chunks, STEP_CHUNKS))):
            for chunk in next_chunks:
                await sender.send(chunk)
        await sender.drain()

    await run_connected(task, [sender.channel], send_all)


def _stream(task: Task, spec: HelperTask) -> Iterator[Buffer]:
    """The helper's stream, in pieces of any length. Advancing it reads from the disk."""
    first_segment, first_stripe = spec.broadcast.start
    for position in range(first_segment, len(spec.shards)):
        metadata = spec.shards[position]
        geometry = Geometry(metadata.segment.code, metadata.segment.size)
        alpha = geometry.code.alpha
        mix = mixer(spec.mix, alpha)
        stripe = first_stripe if position == first_segment else 0
        try:
            for frame in read_frames(task.begin_reading(metadata), metadata, stripe):
                task.disk_step()
                yield STRIPE_GOOD + frame.digest
                yield mix.apply([frame.block], len(frame.block) // alpha)
                stripe += 1
        except (Damaged, NotFound) as error:
            task.report.failed[position] = str(error)
            yield STRIPE_BAD * (geometry.stripes - stripe)


def _cut_into_chunks(pieces: Iterator[Buffer]) -> Iterator[Buffer]:
    """The same bytes in chunks of `CHUNK_BYTES`, of which the last may be shorter."""
    held = ReceiveBuffer()
    for piece in pieces:
        held.add(piece)
        while len(held) >= CHUNK_BYTES:
            yield held.take(CHUNK_BYTES)
    if len(held):
        yield held.take(len(held))
