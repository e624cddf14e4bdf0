"""Reading a range of one version of an object, a stripe at a time, in constant memory.

A reader is in one of these states:

    located   It knows where some of the segments are, and has none open. It starts here.
    reading   A `SegmentReader` is open on a segment, and at most one verified stripe waits to be given out. Near the
              segment's end, the first stripe of the next one is being fetched too.
    waiting   A stripe cannot be read until some nodes return. It tries them at intervals, as outages.py allows.
    ended     Every byte of the range has been fetched.

When a stripe cannot be read, it asks the coordinator again, since repair or a rebalance may have moved the shards, or a
conversion replaced them. It tries again at once only if there is a reason to expect another result, and a bounded
number of times.

Invariants:

- Bytes are given out in order, once each, and only after their whole stripe has been verified.
- All bytes are of the version in `info`. If the coordinator names another version, the reader raises `Replaced`.
- `open_reader` fetches the first stripe before it returns, and the lease of a long read too (read_lease.py). Until
  then, it can start again on a new version.
- It waits only for nodes whose return would make the stripe readable; see unreadable.py.

What a failure leaves: the caller has a correct prefix of the range, and gets an error for the rest. On closing, it
reports the nodes that failed it, and the segments in which it saw damage (read_report.py).
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, TypeVar

from ..protocol.errors import NotFound, Unavailable, Unreachable
from ..protocol.messages import client_api as api
from ..protocol.transport.futures import ignore_error
from ..runtime.text import address
from .buffer_budget import BufferShare
from .outages import COORDINATORS, Retry
from .ranges import RangeSelector, slice_pieces
from .read_lease import ReadLease, seconds_until_lease
from .read_report import ReadReport
from .segment_reader import SegmentReader, StripeUnreadable
from .session import Session
from .unreadable import explain, grant_expired, may_pass_at_once, nodes_to_wait_for

T = TypeVar("T")

_MAX_ATTEMPTS = 5
_MAX_RESTARTS = 2
_OPEN_NEXT_STRIPES = 2  # The next segment is opened when so many stripes of this one are left.


class Replaced(Unavailable):
    """The object was overwritten while it was being read. Reading it again gives the new version."""


class _NextSegment(NamedTuple):
    reader: SegmentReader
    first_stripe: asyncio.Task[list[memoryview]]


class ObjectReader:
    """Reads one version of an object, or a range of it. `AsyncClient.open` creates it and closes it.

    `async for piece in reader` gives the bytes in order, as memoryviews, each verified before it is given out.
    One task at a time may read from it, and it cannot go back. If the object is overwritten or deleted meanwhile, it
    goes on with its own version. Should that be gone, it raises `Unavailable` or `NotFound`; it never mixes two.

    Attributes:
        info: The version that is being read.
        start: The offset of the range's first byte.
        end: The offset after the range's last byte.
    """

    info: api.ObjectInfo
    start: int
    end: int

    def __init__(
        self,
        session: Session,
        located: api.Located,
        select_range: RangeSelector,
        nodes: Collection[str] | None,
        share: BufferShare | None = None,
    ) -> None:
        self.info = located.info
        self.start, self.end = select_range(located.info)
        self._session = session
        self._allowed_nodes = nodes  # None allows every node.
        self._address = address(self.info.bucket, self.info.key)
        # Some of the version's segments, and the grant to read them. `_locate` replaces it.
        self._located = located
        # The offset of the first byte that has not been fetched. Only `_fetch` advances it.
        self._offset = self.start
        # The verified pieces that end at `_offset`. `prefetch` fills it, and `next_stripe` empties it.
        self._prefetched: list[memoryview] = []
        self._segment_reader: SegmentReader | None = None
        self._next: _NextSegment | None = None  # `_open_next` sets it, and the read of its first stripe clears it.
        self._lease: ReadLease | None = None  # `_begin` sets it, if the read is long enough.
        self._retry = Retry(session.outages)
        self._share = share  # None if the reader's buffers count towards no budget.
        self._report = ReadReport(self.info.bucket)  # `_close_segment` adds to it, and `close` sends it.
        if share:
            share.drop_buffers = self._drop_buffers
        self._record_listed_nodes()

    async def __aiter__(self) -> AsyncIterator[memoryview]:
        """The bytes of the range that have not been given out yet, in pieces."""
        while pieces := await self.next_stripe():
            for piece in pieces:
                yield piece

    async def next_stripe(self) -> list[memoryview]:
        """The next stripe of about 1 MiB, in pieces and cut to the range. The list is empty at the range's end."""
        await self.prefetch()
        pieces = self._prefetched
        self._prefetched = []
        return pieces

    async def prefetch(self) -> None:
        """Fetch the next stripe, unless one is waiting. Programs need not call this, since reading does."""
        attempts = 0
        while not self._prefetched and self._offset < self.end:
            segment_reader = await self._open_segment()
            asked_at = time.monotonic()
            try:
                await self._fetch(segment_reader)
            except StripeUnreadable as failure:
                has_moved = await self._locate_again(segment_reader, failure, asked_at)
                attempts += 1
                if attempts >= _MAX_ATTEMPTS or not (has_moved or may_pass_at_once(failure)):
                    await self._wait_for_nodes(segment_reader.segment, failure, asked_at)
                    attempts = 0
        if self._lease and self._offset == self.end:
            self._lease.end()

    async def close(self) -> None:
        """Drop the streams from the nodes, and report any damage. Programs need not call this, since `open` does."""
        if self._lease:
            self._lease.end()
        self._drop_buffers()
        self._close_segment()
        if self._share:
            self._share.close()
        if self._lease:
            await self._lease.close()
        await self._report.send(self._session)

    async def _begin(self) -> None:
        """Fetch the first stripe, and take the lease meanwhile."""
        delay_seconds = seconds_until_lease(self._located, self.start, self.end)
        if delay_seconds is not None:
            self._lease = ReadLease(self._session, self._located, delay_seconds)
        await self.prefetch()
        if self._lease and self._offset < self.end and await self._lease.came_too_late():
            raise self._replaced()

    async def _fetch(self, segment_reader: SegmentReader) -> None:
        """Put the stripe that holds `_offset` in `_prefetched`."""
        segment = segment_reader.segment
        stripe_bytes = self._located.code.stripe_bytes
        number, skip_bytes = divmod(self._offset - segment.offset, stripe_bytes)
        if self._share:
            stripes_left = -(-(skip_bytes + self.end - self._offset) // stripe_bytes)
            has_more_segments = self.end > segment.offset + segment.size
            await self._share.reserve(
                min(stripe_bytes, self.info.size), stripes_left, has_more_segments=has_more_segments
            )
        ahead_stripes = self._share.ahead_stripes if self._share else None
        if self._next and self._next.reader is segment_reader:
            reading: Awaitable[list[memoryview]] = self._next.first_stripe
            self._next = None
        else:
            reading = segment_reader.read_stripe(number, ahead_stripes)
        self._prefetched = slice_pieces(await reading, skip_bytes, self.end - self._offset)
        self._offset += sum(map(len, self._prefetched))
        self._retry.record_progress(segment_reader.served_by)
        segment_end = segment.offset + segment.size
        if ahead_stripes != 0 and not self._next and segment_end - self._offset <= _OPEN_NEXT_STRIPES * stripe_bytes:
            self._open_next(segment_end, ahead_stripes)

    def _open_next(self, offset: int, ahead_stripes: int | None) -> None:
        if offset < self.end and (segment := self._segment_at(offset)):
            reader = self._reader_of(segment)
            self._next = _NextSegment(reader, asyncio.create_task(reader.read_stripe(0, ahead_stripes)))
            ignore_error(self._next.first_stripe)  # Its failure matters only if the read comes that far.

    async def _open_segment(self) -> SegmentReader:
        """The reader of the segment that holds `_offset`, which may be the one that is open already."""
        current = self._segment_reader
        if current and self._offset < current.segment.offset + current.segment.size:
            return current
        self._close_segment()
        if self._next:
            self._segment_reader = self._next.reader
            return self._segment_reader
        while (segment := self._segment_at(self._offset)) is None:
            if self._share and self._share.is_wanted:
                self._share.empty()
            await self._locate(wait=True)
        self._segment_reader = self._reader_of(segment)
        return self._segment_reader

    def _reader_of(self, segment: api.LocatedSegment) -> SegmentReader:
        code = self._located.code
        end_in_segment = min(segment.size, self.end - segment.offset)
        return SegmentReader(
            self._session.connections.downloads,
            code,
            segment,
            self._allowed_copies(segment),
            grant=self._located.grant,
            end_stripe=-(-end_in_segment // code.stripe_bytes),
            remote_sites=self._located.remote_sites,
            remote_hedges=self._session.connections.remote_hedges,
        )

    def _allowed_copies(self, segment: api.LocatedSegment) -> list[api.Copy]:
        allowed = self._allowed_nodes
        return [copy for copy in segment.copies if allowed is None or copy.node in allowed]

    def _segment_at(self, offset: int) -> api.LocatedSegment | None:
        for segment in self._located.segments:
            if segment.offset <= offset < segment.offset + segment.size:
                return segment
        return None

    def _close_segment(self) -> None:
        if segment_reader := self._segment_reader:
            segment_reader.close()
            self._report.add(segment_reader)
        self._segment_reader = None

    def _drop_buffers(self) -> None:
        """Drop all that was fetched beyond `_offset`."""
        if self._segment_reader:
            self._segment_reader.close()
        if self._next:
            reader, first_stripe = self._next
            self._next = None
            first_stripe.cancel()
            first_stripe.add_done_callback(lambda _: reader.close())

    async def _locate(self, *, wait: bool) -> None:
        """Ask where the segments from `_offset` on are.

        If the version is gone, that explains its missing shards, so they are not reported as damage.
        """
        lease_id = self._lease.id if self._lease else None
        request = api.Locate(self.info.bucket, self.info.key, self._offset, self._session.at, lease=lease_id)
        call = self._session.call if wait else self._session.call_without_waiting
        try:
            located = await call(api.LOCATE, request)
        except NotFound:
            self._forget_damage()
            raise NotFound(f"{self._address} was deleted while it was being read.") from None
        if located.info.version != self.info.version:
            self._forget_damage()
            raise self._replaced()
        self._located = located
        self._record_listed_nodes()

    async def _locate_again(self, segment_reader: SegmentReader, failure: StripeUnreadable, asked_at: float) -> bool:
        """Returns whether there are shards that were not tried. The coordinator now lists stale ones too.

        Unless the grant has expired, the read can go on without a coordinator once its nodes are back.
        """
        if self._share and self._share.is_wanted:
            self._share.empty()
        needs_grant = grant_expired(failure)
        try:
            await self._locate(wait=needs_grant)
        except Unreachable:
            if needs_grant or not self._session.outages.retry_seconds:
                raise
            self._session.outages.record_failing([COORDINATORS], asked_at)
            return False
        if self._located.segments[0].id != segment_reader.segment.id:  # It was converted, and its old shards are gone.
            self._drop_buffers()
            self._forget_damage()
            return True
        segment_reader.segment = self._located.segments[0]
        return segment_reader.read_from(self._allowed_copies(segment_reader.segment), self._located.grant)

    async def _wait_for_nodes(self, segment: api.LocatedSegment, failure: StripeUnreadable, asked_at: float) -> None:
        """Pause before the next attempt, or raise the error for the user if there is to be none."""
        k = self._located.code.k
        error = explain(failure, self._address, k, segment, self._allowed_nodes)
        awaited = nodes_to_wait_for(failure, k, self._session.outages.was_down_from_the_start)
        if not awaited:
            raise error from None
        await self._retry.pause(awaited, error, time.monotonic() - asked_at)

    def _record_listed_nodes(self) -> None:
        for segment in self._located.segments:
            for copy in segment.copies:
                self._session.outages.record_listed(copy.node, is_up=copy.state not in ("down", "lost"))

    def _forget_damage(self) -> None:
        self._close_segment()
        self._report.forget_damage()

    def _replaced(self) -> Replaced:
        return Replaced(f"{self._address} was overwritten while it was being read. Read it again.")


@asynccontextmanager
async def open_reader(
    session: Session,
    bucket: str,
    key: str,
    select_range: RangeSelector,
    offset_hint: int = 0,
    nodes: Collection[str] | None = None,
    share: BufferShare | None = None,
) -> AsyncIterator[ObjectReader]:
    """A reader that has its first stripe already, so that most failures come before the caller has passed anything on.

    `offset_hint` is where the range is expected to start. A wrong one costs another call to the coordinator.
    """
    for attempt in range(1, _MAX_ATTEMPTS + 1):
        located = await session.locate_for_read(bucket, key, offset_hint)
        reader = ObjectReader(session, located, select_range, nodes, share)
        try:
            try:
                await reader._begin()
            except Replaced:
                if attempt < _MAX_ATTEMPTS:
                    continue
                raise
            yield reader
            return
        finally:
            await reader.close()


async def restart_if_replaced(read: Callable[[], Awaitable[T]]) -> T:
    """Run a read that can start over, and run it again if the object is overwritten halfway."""
    for _ in range(_MAX_RESTARTS):
        with suppress(Replaced):
            return await read()
    return await read()
