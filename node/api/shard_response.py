"""Sends a shard's file, or a range of it, reading on the node's disk threads.

aiohttp's `FileResponse` would open the file in the default executor, and call sendfile on the event loop, where one
hung read stops the whole node. Without TLS, sendfile is called here too, but on a disk thread. The socket does not
block, so the event loop waits for a slow reader, and a thread waits for a socket only briefly.
"""

import asyncio
import select
import socket
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path

from aiohttp import hdrs, web

from ...protocol.errors import PlanariaError
from ..context import Context
from ..storage.shard_reader import ShardFile
from ..threads import Cleanup, ThreadPool, at_once

_FIRST_PIECE_BYTES = 128 << 10  # small, so that the first byte leaves early
_PIECE_BYTES = 1 << 20
_TURN_SECONDS = 0.05  # for which a thread stays with one response

_waiting_threads = threading.Semaphore(4)  # those that may wait for a socket, so that most are free for the disk


async def send_shard_file(context: Context, request: web.Request, path: Path) -> web.StreamResponse:
    """A failure after the headers cuts the connection, and the reader then asks for the frame that it needs alone."""
    reads = context.disk.reads
    file = ShardFile(path)
    cleanup = Cleanup(file.close, reads.defer)
    try:
        size_bytes = await reads.run(cleanup.use, file.open)
        wanted = _wanted_range(request, size_bytes)
        response = _response_for(request, wanted, size_bytes)
        with suppress(ConnectionError, PlanariaError):
            await response.prepare(request)
            offset = wanted.stop if request.method == hdrs.METH_HEAD else wanted.start
            offset = await _send_directly(reads, request, file, cleanup, range(offset, wanted.stop))
            piece_bytes = _FIRST_PIECE_BYTES
            while offset < wanted.stop:
                piece = await reads.run(cleanup.use, file.read, offset, min(piece_bytes, wanted.stop - offset))
                await response.write(piece)
                offset += len(piece)
                piece_bytes = _PIECE_BYTES
            return response
        response.force_close()
        return response
    finally:
        cleanup.request()


async def _send_directly(
    reads: ThreadPool, request: web.Request, file: ShardFile, file_cleanup: Cleanup, wanted: range
) -> int:
    """Send from the file to the socket for as long as that works. Returns the offset of the first byte not sent."""
    offset = wanted.start
    transport = request.transport
    if not wanted or not transport or request.secure or transport.get_write_buffer_size():
        return offset
    try:
        # The transport may close its own descriptor while a thread is at work, and the number could then be reused.
        connection: socket.socket = transport.get_extra_info("socket").dup()
    except OSError:
        return offset
    cleanup = Cleanup(connection.close, at_once)

    def send(start: int) -> int | None:
        return file_cleanup.use(_send_for_a_turn, file, connection, range(start, wanted.stop))

    try:
        while (sent_bytes := await reads.run(cleanup.use, send, offset)) is not None:
            offset += sent_bytes
            if offset == wanted.stop:
                break
            await _until_writable(connection)
    except BaseException:
        with suppress(OSError):  # A hung thread keeps the descriptor open, but the reader is to see the end at once.
            connection.shutdown(socket.SHUT_RDWR)
        raise
    finally:
        cleanup.request()
    return offset


def _send_for_a_turn(file: ShardFile, connection: socket.socket, wanted: range) -> int | None:
    """Returns the number of bytes sent, or None if sendfile cannot go on from the first."""
    poller = select.poll()
    poller.register(connection, select.POLLOUT)
    ends_at = time.monotonic() + _TURN_SECONDS
    sent_bytes = 0
    while True:
        try:
            count = file.send(connection.fileno(), wanted.start + sent_bytes, len(wanted) - sent_bytes)
        except BlockingIOError:
            return sent_bytes
        except OSError:
            count = 0
        if not count:
            return sent_bytes or None
        sent_bytes += count
        if sent_bytes == len(wanted) or not _wait_on_thread(poller, ends_at - time.monotonic()):
            return sent_bytes


def _wait_on_thread(poller: "select.poll", seconds: float) -> bool:
    """Whether the socket has room in time. A fast reader makes room sooner than the event loop could take over."""
    if seconds <= 0 or not _waiting_threads.acquire(blocking=False):
        return False
    try:
        return bool(poller.poll(1000 * seconds))
    finally:
        _waiting_threads.release()


async def _until_writable(connection: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    writable = asyncio.Event()
    loop.add_writer(connection, writable.set)
    try:
        await writable.wait()
    finally:
        loop.remove_writer(connection)


def _wanted_range(request: web.Request, size_bytes: int) -> range:
    with suppress(ValueError):
        wanted = range(size_bytes)[request.http_range]
        if wanted or hdrs.RANGE not in request.headers:
            return wanted
    raise web.HTTPRequestRangeNotSatisfiable(headers={hdrs.CONTENT_RANGE: f"bytes */{size_bytes}"})


def _response_for(request: web.Request, wanted: range, size_bytes: int) -> web.StreamResponse:
    response = web.StreamResponse(headers={hdrs.CONTENT_TYPE: "application/octet-stream", hdrs.ACCEPT_RANGES: "bytes"})
    response.content_length = len(wanted)
    if hdrs.RANGE in request.headers:
        response.set_status(HTTPStatus.PARTIAL_CONTENT)
        response.headers[hdrs.CONTENT_RANGE] = f"bytes {wanted.start}-{wanted.stop - 1}/{size_bytes}"
    return response
