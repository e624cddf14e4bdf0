"""Sends a shard's file, or a range of it, reading on the node's disk threads.

aiohttp's `FileResponse` would open the file in the default executor, and call sendfile on the event loop, where one
hung read stops the whole node. Without TLS, sendfile is called here too, but on a disk thread. The socket does not
block, so the event loop waits for a slow reader, and a thread waits only for the disk.
"""

import asyncio
import socket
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
_DIRECT_PIECE_BYTES = 4 << 20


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

    def send(start: int, length: int) -> int:
        return file_cleanup.use(file.send, connection.fileno(), start, length)

    try:
        while offset < wanted.stop:
            length = min(_DIRECT_PIECE_BYTES, wanted.stop - offset)
            try:
                sent_bytes = await reads.run(cleanup.use, send, offset, length)
            except BlockingIOError:
                await _until_writable(connection)
                continue
            except OSError:
                break
            if not sent_bytes:
                break
            offset += sent_bytes
            if sent_bytes < length:
                await _until_writable(connection)
    except BaseException:
        with suppress(OSError):  # A hung thread keeps the descriptor open, but the reader is to see the end at once.
            connection.shutdown(socket.SHUT_RDWR)
        raise
    finally:
        cleanup.request()
    return offset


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
