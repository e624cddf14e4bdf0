"""A sender's side of a broadcast: the I/O and the waiting for a `Window`, which decides what to send.

States:
    sending   The window has room. The sender publishes the next chunk, as fast as its rate limit allows.
    waiting   The window is full. The sender waits for acknowledgements, and sends probes at growing intervals.
    draining  The stream has ended. The sender waits in the same way until every listener has taken every chunk.

In every state, an acknowledgement that shows a lost chunk makes the sender publish that chunk again.
"""

import asyncio
import time
from collections.abc import Callable

from ...protocol.formats.frames import Buffer
from ...protocol.messages.node_api import Broadcast
from ...protocol.transport.broadcast import LONGEST_PROBE_SECONDS, ChunkSizer, Transmission, Window, decode_acks
from ...runtime.backoff import Backoff
from .round_channel import Channel
from .task import Task

_FIRST_PROBE_SECONDS = 0.25


class Sender:
    def __init__(self, task: Task, broadcast: Broadcast, position: int) -> None:
        self.channel = Channel(task, broadcast, self._on_acks, listens=False)
        self._task = task
        self._window = Window(position, broadcast.newcomers)
        self._sizer = ChunkSizer()
        self._acknowledged = asyncio.Event()  # `_on_acks` sets this, and `_wait_until` clears it.

    async def send(self, chunk: Buffer) -> None:
        """It is at most `CHUNK_BYTES` long. On a slow link it goes in smaller pieces."""
        rest = memoryview(chunk)
        while rest:
            await self._wait_until(lambda: self._window.has_room)
            piece = rest[: self._sizer.chunk_bytes]
            rest = rest[len(piece) :]
            await self._task.throttle(len(piece))
            transmission = self._window.push(piece)
            self._sizer.pushed(time.monotonic())
            self._task.progress.chunk_bytes = self._window.largest_chunk_bytes
            await self._publish(transmission)

    async def probe(self) -> None:
        await self._publish(self._window.probe())

    async def drain(self) -> None:
        await self._wait_until(lambda: self._window.drained)

    async def _on_acks(self, message: bytes) -> None:
        for ack in decode_acks(message):
            for retransmission in self._window.acknowledge(ack):
                await self._publish(retransmission)
            self._sizer.taken(self._window.taken_by_all, time.monotonic())
            self._acknowledged.set()

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        """Wait for acknowledgements to make the condition true, and probe the listeners while they do not."""
        backoff = Backoff(_FIRST_PROBE_SECONDS, LONGEST_PROBE_SECONDS)
        while not condition():
            try:
                # One timeout spans many acknowledgements, so that those meant for other senders cannot delay a probe.
                async with asyncio.timeout(backoff.next_delay()):
                    while not condition():
                        self._acknowledged.clear()
                        await self._acknowledged.wait()
            except TimeoutError:
                await self.probe()

    async def _publish(self, transmission: Transmission) -> None:
        message = transmission.encode()
        self._task.report.moved_bytes += len(message)
        await self.channel.publish(message)
