"""A listener's side of a broadcast: the I/O and the waiting for one `ReorderBuffer` for each sender.

Chunks that arrive go into their sender's reorder buffer at any time, and acknowledgements are sent when due.

Invariants:
    1. Memory is bounded: a chunk is acknowledged only once it has moved to its stream, and a stream is filled only a
       few chunks ahead. A slow listener therefore slows the senders.
    2. An acknowledgement does not mean that anything is durable. Only the task's report says so.
    3. Senders beyond the broadcast's `betas` are ignored. They do not wait for this listener.
"""

import asyncio
from contextlib import suppress

from ...protocol.messages.node_api import Broadcast
from ...protocol.transport.broadcast import CHUNK_BYTES, STEP_CHUNKS, ReorderBuffer, Transmission, encode_acks
from ...protocol.transport.buffers import ReceiveBuffer
from .round_channel import Channel
from .task import Task

_READ_AHEAD_BYTES = STEP_CHUNKS * CHUNK_BYTES
_LAST_ACK_SECONDS = 5


class Receiver:
    def __init__(self, task: Task, broadcast: Broadcast, position: int, *, is_relay: bool = False) -> None:
        """A relay reports as moved only what it publishes."""
        self.channel = Channel(task, broadcast, self.on_transmission, listens=True)
        self._task = task
        self._is_relay = is_relay
        self._buffers = [ReorderBuffer(sender, position) for sender in range(len(broadcast.betas))]
        self._arrived = asyncio.Event()  # `on_transmission` sets this, and `fill` clears it.
        self._interrupted = False
        # Publishes acknowledgements while any is due, so that receiving and coding never wait for the broker.
        self._ack_sender: asyncio.Task[None] | None = None
        self._closed = False  # Messages may still arrive, but nothing would wait for another sender.

    async def on_transmission(self, message: bytes) -> None:
        progress = self._task.progress
        progress.received_bytes += len(message)
        if not self._is_relay:
            self._task.report.moved_bytes += len(message)
        transmission = Transmission.decode(message)
        if transmission and transmission.helper < len(self._buffers):
            progress.heard[transmission.helper] += 1
            if self._buffers[transmission.helper].receive(transmission):
                progress.step()
            self._acknowledge_if_due()
            self._arrived.set()

    async def fill(self, streams: list[ReceiveBuffer], sender: int) -> bool:
        """Wait for this sender's next chunk, and move that and others to their streams. Cancelling loses nothing.

        Returns False if it would have to wait, and the receiver has been interrupted.
        """
        while (awaited := self._buffers[sender].take()) is None:
            if self._interrupted:
                return False
            self._arrived.clear()
            await self._arrived.wait()
        streams[sender].add(awaited)
        for buffer, stream in zip(self._buffers, streams, strict=True):
            while len(stream) < _READ_AHEAD_BYTES and (chunk := buffer.take()):
                stream.add(chunk)
        self._acknowledge_if_due()
        return True

    def interrupt(self) -> None:
        self._interrupted = True
        self._arrived.set()

    async def acknowledge_all(self) -> None:
        """Best effort. The senders have sent every chunk by now, and their tasks end with the round in any case."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_ACK_SECONDS):
                if self._ack_sender:
                    await asyncio.wait([self._ack_sender])
                await self._publish_acks()

    async def close(self) -> None:
        self._closed = True
        if self._ack_sender:
            self._ack_sender.cancel()
            await asyncio.gather(self._ack_sender, return_exceptions=True)

    def _acknowledge_if_due(self) -> None:
        if self._closed or not self._ack_due():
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
        await self.channel.publish(encode_acks([buffer.ack() for buffer in self._buffers]))
