"""Sends the body of a download, within the budget that all downloads share (client/buffer_budget.py).

If the budget is tight and an S3 client is slow to take a stripe, the rest of that stripe moves to a temporary file, and
the download empties its share. So a slow client keeps no other waiting, and the nodes do not send the stripe again.

Invariants:
- Outside its share, a download has at most one chunk in memory, which is the one that its connection is sending.
- A download has at most one temporary file, of at most one stripe. It has no name, so a crash leaves nothing.
- If no temporary file can be written, the stripe stays in memory and the download keeps its share.
"""

import asyncio
import gc
import logging
import sys
import tempfile
from collections import deque
from collections.abc import Iterable
from io import BufferedRandom
from typing import cast

from aiohttp import web
from aiohttp.http import StreamWriter

from ..client.buffer_budget import BufferBudget, BufferShare
from ..client.reader import ObjectReader
from ..protocol.errors import describe
from ..protocol.formats.frames import Buffer
from ..protocol.transport.buffers import return_freed_memory

log = logging.getLogger(__name__)

_STRIPE_TIMEOUT_SECONDS = 300  # A client that takes longer to accept one stripe loses its connection.
_CHUNK_BYTES = 64 << 10
_CHUNK_BYTES_AHEAD = 256 << 10  # for a download that reads ahead
_PATIENCE_SECONDS = 0.05  # for which a client may hold up a share that others want
_PATIENCE_SECONDS_AHEAD = 0.5  # It is longer, since what was read ahead has to be fetched again.
_HIGH_WATER_BYTES = 16 << 10
_RETURN_MEMORY_AFTER_SECONDS = 2
# A later transport keeps a view of what it could not send, and with that the whole buffer that the view is of.
_TRANSPORT_COPIES = sys.version_info < (3, 12)


def download_budget(total_bytes: int) -> BufferBudget:
    """A budget that gives the freed memory back to the system soon after it has been tight."""
    timer: asyncio.TimerHandle | None = None

    def return_memory() -> None:
        nonlocal timer
        timer = None
        if not budget.is_tight:
            gc.collect()  # The error that ended a download refers to its buffers, and is part of a cycle.
            return_freed_memory()

    def on_relief() -> None:
        nonlocal timer
        timer = timer or asyncio.get_running_loop().call_later(_RETURN_MEMORY_AFTER_SECONDS, return_memory)

    budget = BufferBudget(total_bytes, on_relief)
    return budget


class _Backlog:
    """What is left to send of one stripe, in memory or in a temporary file."""

    def __init__(self, pieces: Iterable[memoryview]) -> None:
        self._pieces = deque(pieces)
        self._file: BufferedRandom | None = None
        self._moving = asyncio.Lock()  # held while the pieces move to the file

    async def take(self, most_bytes: int) -> Buffer:
        """The next bytes, or none at the end."""
        async with self._moving:
            if self._file:
                chunk = bytearray(most_bytes)  # Memory that a thread allocates would not return to the system.
                return memoryview(chunk)[: await asyncio.to_thread(self._file.readinto, chunk)]
            return self.take_from_memory(most_bytes)

    def take_from_memory(self, most_bytes: int) -> Buffer:
        if not self._pieces:
            return b""
        piece = self._pieces.popleft()
        if len(piece) > most_bytes:
            self._pieces.appendleft(piece[most_bytes:])
        return piece[:most_bytes] if _TRANSPORT_COPIES else bytes(piece[:most_bytes])

    async def move_to_file(self) -> None:
        async with self._moving:
            if self._pieces:
                self._file = await asyncio.to_thread(_file_with, list(self._pieces))
                self._pieces.clear()

    def close(self) -> None:
        self._pieces.clear()
        if self._file:
            self._file.close()


def _file_with(pieces: list[memoryview]) -> BufferedRandom:
    file = tempfile.TemporaryFile(prefix="planaria-")  # noqa: SIM115
    try:
        file.writelines(pieces)
        file.seek(0)
    except OSError:
        file.close()
        raise
    return file


async def send_body(reader: ObjectReader, share: BufferShare, http: web.Request) -> None:
    """The response's head must have been sent."""
    writer = cast(StreamWriter, http.writer)

    def chunk_bytes() -> int:
        return _CHUNK_BYTES_AHEAD if share.ahead_stripes else _CHUNK_BYTES

    async def send_at_once(backlog: _Backlog) -> bool:
        """Returns whether the socket has taken it all without a wait, as that of a fast client mostly does."""
        while http.transport and not http.transport.get_write_buffer_size():
            chunk = backlog.take_from_memory(chunk_bytes())
            if not chunk:
                return True
            await writer.write(chunk, drain=False)
        return False

    async def send(backlog: _Backlog) -> None:
        async with asyncio.timeout(_STRIPE_TIMEOUT_SECONDS):
            await writer.drain()
            while chunk := await backlog.take(chunk_bytes()):
                await writer.write(chunk, drain=False)
                del chunk  # The transport has its own copy of what it could not send.
                await writer.drain()

    if http.transport:
        http.transport.set_write_buffer_limits(_HIGH_WATER_BYTES)
    while pieces := await reader.next_stripe():
        backlog = _Backlog(pieces)
        del pieces
        if not http.secure and await send_at_once(backlog):  # TLS hides the buffer of the transport below it.
            continue
        sending = asyncio.create_task(send(backlog))
        try:
            await _yield_share_if_slow(sending, backlog, share)
            await sending
        finally:
            sending.cancel()
            backlog.close()


async def _yield_share_if_slow(sending: asyncio.Task[None], backlog: _Backlog, share: BufferShare) -> None:
    """Returns once the stripe is sent, or has left the memory, or cannot leave it."""
    patience_seconds = _PATIENCE_SECONDS_AHEAD if share.ahead_stripes else _PATIENCE_SECONDS
    while True:
        done, _ = await asyncio.wait([sending], timeout=patience_seconds)
        if done:
            return
        if share.is_wanted:
            break
    try:
        await backlog.move_to_file()
    except OSError as error:
        log.warning("a slow download stays in memory; check TMPDIR", extra={"cause": describe(error)})
    else:
        share.empty()
