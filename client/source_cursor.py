"""A writer's position in its source. It can look ahead, and go back so that a segment can be sent again."""

import asyncio

from ..protocol.formats.frames import Buffer
from ..protocol.transport.buffers import ReceiveBuffer
from ..protocol.transport.futures import discard
from .sources import PutSource, Seekable

_KEPT_BYTES = 8 << 20  # of a source that cannot seek. Nodes that refuse a segment have done so by then.
_LOOK_AHEAD_BYTES = 1 << 20


class SourceCursor:
    """The source itself is read once and in order, unless it can seek."""

    def __init__(self, source: PutSource) -> None:
        self.offset = 0  # of the next byte that `read` returns
        self._source = source
        self._seekable = source if isinstance(source, Seekable) and source.seekable else None
        self._ahead = ReceiveBuffer()  # what the source has given from `offset` on
        self._has_ended = False  # whether the source has, after `_ahead`
        self._looking_ahead: asyncio.Task[None] | None = None
        self._kept_from: int | None = None  # None if nothing is kept
        self._kept: list[Buffer] = []  # the bytes from there to `offset`

    @property
    def can_seek(self) -> bool:
        return self._seekable is not None

    async def size_if_short(self, wait_seconds: float) -> int | None:
        """The size of a source that has not been read yet, if its end comes soon. Otherwise None."""
        self._looking_ahead = asyncio.create_task(self._fill(_LOOK_AHEAD_BYTES))
        await asyncio.wait([self._looking_ahead], timeout=wait_seconds)
        return len(self._ahead) if self._has_ended else None

    async def read(self, count: int) -> Buffer:
        """Exactly `count` bytes. Fewer mean that the source has ended."""
        await self._have(count)
        data = self._ahead.take(count)
        self.offset += len(data)
        if self._kept_from is not None:
            self._kept.append(data)
            if self.offset - self._kept_from > _KEPT_BYTES and len(self._kept) > 1:
                self._kept_from = None
                self._kept = []
        return data

    async def has_more(self, count: int) -> bool:
        """`count` is how much the next read will ask for."""
        await self._have(count)
        return len(self._ahead) > 0

    def mark(self) -> None:
        """Make it possible to come back here, for a while even if the source cannot seek."""
        if not self._seekable:
            self._kept_from = self.offset
            self._kept = []

    def can_go_to(self, offset: int) -> bool:
        return self.can_seek or offset in (self.offset, self._kept_from)

    async def go_to(self, offset: int) -> None:
        if offset == self.offset:
            return
        await self._have(0)
        unread = self._ahead.take(len(self._ahead))
        if self._seekable:
            self._seekable.seek(offset)
            self._has_ended = False
        else:
            for piece in (*self._kept, unread):
                self._ahead.add(piece)
            self._kept = []
        self.offset = offset

    def close(self) -> None:
        if self._looking_ahead:
            discard(self._looking_ahead)

    async def _have(self, count: int) -> None:
        if self._looking_ahead:
            await self._looking_ahead
            self._looking_ahead = None
        await self._fill(count)

    async def _fill(self, count: int) -> None:
        lacking = count - len(self._ahead)
        if lacking > 0 and not self._has_ended:
            data = await self._source.read(lacking)
            self._has_ended = len(data) < lacking
            self._ahead.add(data)
