"""Receiving bulk data. Python's overhead is per piece and not per byte, so the pieces are made large."""

import asyncio
import ctypes
from collections import deque
from functools import cache

from ..formats.frames import Buffer

READ_BYTES = 2 << 20


class ReceiveBuffer:
    """Bytes that arrive in pieces of one size and are taken in another. Only what straddles two pieces is copied."""

    def __init__(self) -> None:
        self._pieces: deque[memoryview] = deque()
        self._size = 0  # the bytes in all the pieces

    def __len__(self) -> int:
        return self._size

    def add(self, piece: Buffer) -> None:
        if len(piece):
            self._pieces.append(memoryview(piece))
            self._size += len(piece)

    def take(self, count: int) -> memoryview:
        """Remove and return `count` bytes, or all of them if there are fewer."""
        taken = []
        while count and self._pieces:
            piece = self._pieces.popleft()
            if len(piece) > count:
                self._pieces.appendleft(piece[count:])
                piece = piece[:count]
            taken.append(piece)
            count -= len(piece)
            self._size -= len(piece)
        return taken[0] if len(taken) == 1 else memoryview(b"".join(taken))


def enlarge_reads(transport: asyncio.BaseTransport | None, read_bytes: int = READ_BYTES) -> None:
    """Read more at each turn of the event loop than asyncio's 256 KiB, which is less than one frame."""
    keep_freed_memory()
    if transport and hasattr(transport, "max_size"):
        transport.max_size = read_bytes


@cache
def keep_freed_memory() -> None:
    """Make glibc keep large buffers that are freed, since faulting them in again costs more than filling them.

    Once glibc has seen a buffer of some size freed, it keeps up to twice that much before it returns memory to the
    system. The buffer that is allocated here is never touched, so it takes no real memory.
    """
    bytes(16 << 20)


def return_freed_memory() -> None:
    """Have glibc give all free pages back to the system. By itself it keeps those that lie below a page in use."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
