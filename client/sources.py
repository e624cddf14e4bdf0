"""Where a put's bytes come from: memory, a file or a stream."""

import asyncio
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import suppress
from typing import IO, Protocol

from ..protocol.errors import BadRequest, PlanariaError, describe
from ..protocol.formats.frames import Buffer
from ..protocol.transport.buffers import ReceiveBuffer

PutData = Buffer | IO[bytes] | AsyncIterable[Buffer]


class PutSource(Protocol):
    """What the writer reads, one stripe at a time."""

    size_hint: int  # The expected size in bytes, or 0 if it is unknown. It is used to find nodes with room.

    async def read(self, count: int) -> Buffer:
        """Exactly `count` bytes. Fewer mean that the source has ended."""


class Seekable(ABC):
    """A source that may be able to give its bytes again, so that any segment can be tried on other nodes."""

    seekable = True

    @abstractmethod
    def seek(self, offset: int) -> None:
        """The offset counts from the first byte that it gave."""


class MemorySource(Seekable):
    def __init__(self, data: Buffer) -> None:
        view = memoryview(data)
        self._data = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        self._offset = 0
        self.size_hint = len(self._data)

    async def read(self, count: int) -> Buffer:
        piece = self._data[self._offset : self._offset + count]
        self._offset += len(piece)
        # A writable buffer is copied, since its owner could change it between the checksum and the send.
        return piece if piece.readonly else bytes(piece)

    def seek(self, offset: int) -> None:
        self._offset = offset


class StreamSource:
    def __init__(self, pieces: AsyncIterable[Buffer], size_hint: int = 0) -> None:
        self.size_hint = size_hint
        self._pieces: AsyncIterator[Buffer] = aiter(pieces)
        self._buffer = ReceiveBuffer()

    async def read(self, count: int) -> Buffer:
        while len(self._buffer) < count:
            piece = await anext(self._pieces, None)
            if piece is None:
                break
            self._buffer.add(piece if isinstance(piece, bytes) else bytes(memoryview(piece)))
        return self._buffer.take(count)


class FileSource(Seekable):
    """An open file, from its current position. If it is given a `name`, a regular file must not change meanwhile."""

    def __init__(self, file: IO[bytes], name: str | None = None) -> None:
        self.size_hint = 0
        self.seekable = False
        self._file = file
        self._name = name
        self._start = 0
        self._size_and_mtime: tuple[int, int] | None = None  # None unless it is a regular file.
        with suppress(OSError, AttributeError):  # An object that has only `read` is allowed too.
            if file.seekable():
                self._start = file.tell()
                self.seekable = True
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode):
                self.size_hint = max(0, status.st_size - self._start)
                self._size_and_mtime = (status.st_size, status.st_mtime_ns)

    async def read(self, count: int) -> Buffer:
        try:
            return await asyncio.to_thread(self._read_blocking, count)
        except OSError as error:
            raise PlanariaError(f"{self._name or 'The input'} cannot be read: {describe(error)}.") from None

    def seek(self, offset: int) -> None:
        self._file.seek(self._start + offset)

    def _read_blocking(self, count: int) -> bytes:
        pieces = []
        while count:
            piece = self._file.read(count)
            if piece == b"":
                self._require_unchanged()
                break
            if piece is None or isinstance(piece, str):
                raise BadRequest("The file cannot be stored as it was opened. Open it in binary, blocking mode.")
            pieces.append(piece)
            count -= len(piece)
        return b"".join(pieces)

    def _require_unchanged(self) -> None:
        if not (self._name and self._size_and_mtime):
            return
        status = os.fstat(self._file.fileno())
        if (status.st_size, status.st_mtime_ns) != self._size_and_mtime:
            raise PlanariaError(
                f"{self._name} changed while it was being read, so nothing was stored. Try again when nothing is "
                "writing to it, or pass it on standard input to store whatever is read."
            )


def source_of(data: PutData) -> PutSource:
    if isinstance(data, AsyncIterable):
        return StreamSource(data)
    if isinstance(data, bytes | bytearray | memoryview):
        return MemorySource(data)
    if hasattr(data, "read"):
        return FileSource(data)
    raise BadRequest(
        f"A {type(data).__name__} cannot be stored. Give bytes, a binary file or an asynchronous stream of bytes; "
        "for a path, use put_file."
    )
