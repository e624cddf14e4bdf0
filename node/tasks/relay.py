"""A relay's role in a round: listen to one broadcast, and publish mixes of what it hears in another.

It is how a site sends mixes of all that it holds, how a hub serves other sites, and how newcomers cooperate.

Invariants:
    1. Its stream has a record for every stripe. One that is bad in any stream that it hears is bad in its own.
    2. It holds nothing back for long while it waits, since cooperating newcomers wait for each other's relays.
    3. While it waits it sends probes. So the coordinator can tell a relay that has nothing to send from a silent one.
    4. Memory is bounded: it takes no more chunks until it has published what it made of the last ones.

A relay uses no disk, so a crash leaves nothing behind.
"""

import asyncio
from collections.abc import Generator

from ...codec.coding import mixer
from ...protocol.formats.frames import Geometry
from ...protocol.messages.node_api import RelayTask
from ...protocol.transport.broadcast import CHUNK_BYTES, LONGEST_PROBE_SECONDS
from ...protocol.transport.buffers import ReceiveBuffer
from ...runtime.backoff import Backoff
from .round_channel import run_connected
from .round_receiver import Receiver
from .round_records import (
    STRIPE_BAD,
    STRIPE_GOOD,
    AwaitedSender,
    BadStripe,
    RecordReader,
    SegmentShape,
    stripe_positions,
)
from .round_sender import Sender
from .task import Task

_HOLD_BACK_SECONDS = 0.05  # for the rest of a chunk, so that a busy relay fills its window with whole ones
_FIRST_PROBE_SECONDS = 1


async def relay(task: Task, spec: RelayTask) -> None:
    work = _Relay(task, spec)
    await run_connected(task, [work.receiver.channel, work.sender.channel], work.run)


class _Relay:
    def __init__(self, task: Task, spec: RelayTask) -> None:
        self.receiver = Receiver(task, spec.source, spec.source_position, is_relay=True)
        self.sender = Sender(task, spec.broadcast, spec.position)
        self._task = task
        self._spec = spec
        self._segments = [SegmentShape(extent.segment, Geometry(spec.code, extent.size)) for extent in spec.segments]
        self._reader = RecordReader(spec.source, self._segments, spec.helper_coefficients)
        self._unsent = ReceiveBuffer()  # A thread adds to it and the event loop takes from it, in turns.

    async def run(self) -> None:
        steps = self._mix_stripes()
        try:
            while (awaited := await asyncio.to_thread(lambda: next(steps, None))) is not None:
                await self._send(least_bytes=CHUNK_BYTES)
                await self._await_input(awaited)
            await self.receiver.acknowledge_all()
            await self._send(least_bytes=1)
            await self.sender.drain()
        finally:
            await self.receiver.close()

    def _mix_stripes(self) -> Generator[AwaitedSender, None, None]:
        mix = mixer(self._spec.mix, sum(self._spec.source.betas))
        for position, stripe in stripe_positions(self._segments, self._spec.source.start):
            heard = yield from self._reader.read((position, stripe))
            if isinstance(heard, BadStripe):
                self._task.report.failed.setdefault(position, heard.cause)
                self._unsent.add(STRIPE_BAD)
            else:
                self._unsent.add(STRIPE_GOOD + heard.digest)
                self._unsent.add(mix.apply(heard.packets, self._segments[position].geometry.packet_bytes(stripe)))

    async def _send(self, least_bytes: int) -> None:
        while len(self._unsent) >= least_bytes:
            await self.sender.send(self._unsent.take(CHUNK_BYTES))

    async def _await_input(self, awaited: AwaitedSender) -> None:
        if await self._fill_within(awaited, _HOLD_BACK_SECONDS):
            return
        await self._send(least_bytes=1)
        backoff = Backoff(_FIRST_PROBE_SECONDS, LONGEST_PROBE_SECONDS)
        while not await self._fill_within(awaited, backoff.next_delay()):
            await self.sender.probe()

    async def _fill_within(self, awaited: AwaitedSender, seconds: float) -> bool:
        try:
            async with asyncio.timeout(seconds):
                await self.receiver.fill(self._reader.streams, awaited)
        except TimeoutError:
            return False
        return True
