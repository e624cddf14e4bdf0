"""Writing what a reader gives to an open file, without holding up the event loop."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from .reader import ObjectReader

_INLINE_WRITE_BYTES = 64 * 1024  # Writing this much takes less time than handing it to a thread would.


class Output(Protocol):
    def write(self, data: memoryview, /) -> int | None: ...


async def copy_to_file(reader: ObjectReader, output: Output, progress: Callable[[int], None] | None) -> None:
    def write_all(pieces: list[memoryview]) -> None:
        for piece in pieces:
            while piece:  # An unbuffered file may take less than it is given.
                written_bytes = output.write(piece)
                if written_bytes is None:  # Some file-like objects take everything and return nothing.
                    break
                piece = piece[written_bytes:]

    done_bytes = 0
    while pieces := await reader.next_stripe():
        stripe_bytes = sum(map(len, pieces))
        if stripe_bytes > _INLINE_WRITE_BYTES:
            await asyncio.to_thread(write_all, pieces)
        else:
            write_all(pieces)
        done_bytes += stripe_bytes
        if progress:
            progress(done_bytes)
