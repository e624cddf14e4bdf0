"""Reading a range of one version of an object, a stripe at a time, in constant memory.

A reader is in one of these states:

    located   It knows where some of the segments are, and has none open. It starts here.
    reading   A `SegmentReader` is open on a segment, and at most one verified stripe waits to be given out.
    ended     Every byte of the range has been given out.

It goes back to `located` at the end of a segment, and when a stripe cannot be read. In the second case it asks the
coordinator again, since repair or a rebalance may have moved the shards. It retries only if there is a reason to expect
another result, and a bounded number of times.

Invariants:

- Bytes are given out in order, once each, and only after their whole stripe has been verified.
- All bytes are of the version in `info`. If the coordinator names another version, the reader raises `Replaced`.
- `open_reader` fetches the first stripe before it returns. Until then, it can start again on a new version.

What a failure leaves: the caller has a correct prefix of the range, and gets an error for the rest. A reader holds no
lease or lock, so an overwrite or a delete can take its shards away, and its own crash leaves nothing to clean up. On
closing, it reports the nodes that failed it, and the segments in which it saw damage. If that report is lost, the next
probe or scrub finds the same.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from typing import IO, TypeVar

from ..protocol.errors import BadRequest, Damaged, Denied, NotFound, PlanariaError, Unavailable
from ..protocol.ids import NodeName
from ..protocol.messages import client_api as api
from ..runtime.text import address, join_names
from .segment_reader import SegmentReader, StripeUnreadable
from .session import Session

T = TypeVar("T")

# Given the version that was found, this returns the offset of the first byte to read, and the offset after the last.
RangeSelector = Callable[[api.ObjectInfo], tuple[int, int]]

_MAX_ATTEMPTS = 5
_MAX_RESTARTS = 2
_MAX_NAMES_SHOWN = 32
_INLINE_WRITE_BYTES = 64 * 1024  # Writing this much takes less time than handing it to a thread would.


class Replaced(Unavailable):
    """The object was overwritten while it was being read. Reading it again gives the new version."""


def inclusive_range(first: int | None, last: int | None) -> RangeSelector:
    """Both ends are inclusive. A negative `first` counts from the object's end, and `last` may lie beyond it."""
    requested_start = first or 0
    if last is not None and not 0 <= requested_start <= last:
        raise BadRequest(f"The range {requested_start}-{last} is empty. Its first byte must not follow its last.")

    def select_range(info: api.ObjectInfo) -> tuple[int, int]:
        start = max(0, info.size + requested_start) if requested_start < 0 else requested_start
        if start >= info.size and (first, last) != (None, None):
            raise BadRequest(
                f"{address(info.bucket, info.key)} has {info.size:,} bytes, so the range begins beyond its end. "
                "Bytes are counted from 0."
            )
        end = info.size if last is None else min(info.size, last + 1)
        return start, end

    return select_range


class ObjectReader:
    """Reads one version of an object, or a range of it. `AsyncClient.open` creates it and closes it.

    `async for piece in reader` gives the bytes in order, as memoryviews, each verified before it is given out.
    One task at a time may read from it, and it cannot go back. If an overwrite or a delete removes the version's
    shards meanwhile, reading raises `Unavailable` or `NotFound`; it never mixes two versions.

    Attributes:
        info: The version that is being read.
        start: The offset of the range's first byte.
        end: The offset after the range's last byte.
    """

    info: api.ObjectInfo
    start: int
    end: int

    def __init__(
        self, session: Session, located: api.Located, select_range: RangeSelector, nodes: Collection[str] | None
    ) -> None:
        self.info = located.info
        self.start, self.end = select_range(located.info)
        self._session = session
        self._allowed_nodes = nodes  # None allows every node.
        self._address = address(self.info.bucket, self.info.key)
        # Some of the version's segments, and the grant to read them. `_locate` replaces it.
        self._located = located
        # The offset of the first byte that has not been fetched. Only `prefetch` advances it.
        self._offset = self.start
        # The verified pieces that end at `_offset`. `prefetch` fills it, and `next_stripe` empties it.
        self._prefetched: list[memoryview] = []
        self._segment_reader: SegmentReader | None = None
        # The ids of the segments in which damage was seen. `_close_segment` adds them, and `close` reports them.
        self._suspect_segments: set[str] = set()
        self._failed_nodes: set[NodeName] = set()  # Likewise.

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
            offset_in_segment = self._offset - segment_reader.segment.offset
            stripe_number, skip_bytes = divmod(offset_in_segment, self._located.code.stripe_bytes)
            try:
                stripe = await segment_reader.read_stripe(stripe_number)
            except StripeUnreadable as failure:
                # The shards may have moved. The coordinator now also lists stale shards, which may make up the k.
                self._close_segment()
                await self._locate()
                attempts += 1
                relocated = self._located.segments[0]
                if attempts == _MAX_ATTEMPTS or not _is_worth_retrying(failure, segment_reader.segment, relocated):
                    raise self._explain(failure, relocated) from None
            else:
                self._prefetched = _slice_pieces(stripe, skip_bytes, self.end - self._offset)
                self._offset += sum(map(len, self._prefetched))

    async def close(self) -> None:
        """Drop the streams from the nodes, and report any damage. Programs need not call this, since `open` does."""
        self._close_segment()
        await self._session.report_failures(self._failed_nodes)
        while self._suspect_segments:
            request = api.Suspect(self.info.bucket, self._suspect_segments.pop())
            with suppress(PlanariaError):
                await self._session.call_without_waiting(api.SUSPECT, request)

    async def _open_segment(self) -> SegmentReader:
        """The reader of the segment that holds `_offset`, which may be the one that is open already."""
        current = self._segment_reader
        if current and self._offset < current.segment.offset + current.segment.size:
            return current
        self._close_segment()
        while (segment := self._segment_at_offset()) is None:
            await self._locate()
        code = self._located.code
        allowed = self._allowed_nodes
        copies = [copy for copy in segment.copies if allowed is None or copy.node in allowed]
        end_in_segment = min(segment.size, self.end - segment.offset)
        end_stripe = -(-end_in_segment // code.stripe_bytes)
        self._segment_reader = SegmentReader(
            self._session.connections.downloads, code, segment, copies, grant=self._located.grant, end_stripe=end_stripe
        )
        return self._segment_reader

    def _segment_at_offset(self) -> api.LocatedSegment | None:
        for segment in self._located.segments:
            if segment.offset <= self._offset < segment.offset + segment.size:
                return segment
        return None

    def _close_segment(self) -> None:
        if segment_reader := self._segment_reader:
            segment_reader.close()
            self._failed_nodes |= segment_reader.failed_nodes
            if segment_reader.saw_damage:
                self._suspect_segments.add(segment_reader.segment.id)
        self._segment_reader = None

    async def _locate(self) -> None:
        """Ask where the segments from `_offset` on are.

        If the version is gone, that explains its missing shards, so they are not reported as damage.
        """
        request = api.Locate(self.info.bucket, self.info.key, self._offset, self._session.at)
        try:
            located = await self._session.call(api.LOCATE, request)
        except NotFound:
            self._suspect_segments.clear()
            raise NotFound(f"{self._address} was deleted while it was being read.") from None
        if located.info.version != self.info.version:
            self._suspect_segments.clear()
            raise Replaced(f"{self._address} was overwritten while it was being read. Read it again.")
        self._located = located

    def _explain(self, failure: StripeUnreadable, segment: api.LocatedSegment) -> PlanariaError:
        """The error for the user, once no retry is left."""
        k = self._located.code.k
        reachable = failure.reachable_shards
        errors = failure.errors_by_node
        unreadable = f"{self._address} cannot be read"
        if reachable >= k and not errors:
            return Damaged(
                f"{unreadable}: its shards do not decode to the data that was written. Run `planaria scrub`."
            )
        if reachable >= k:
            lines = [f"{unreadable}: some of the {reachable} reachable shards are corrupt."]
        else:
            lines = [f"{unreadable}: {reachable} of the {k} shards it needs are reachable."]
        down = sorted(node for node, error in errors.items() if isinstance(error, Unavailable))
        lines += [f"On {node}, {error}." for node, error in sorted(errors.items()) if node not in down]
        if down:
            lines.append(
                f"Down: {join_names(down, _MAX_NAMES_SHOWN)}. "
                f"Start one again; on a local cluster, `planaria cluster start {down[0]}`."
            )
        if self._allowed_nodes is not None:
            allowed = join_names(self._allowed_nodes, _MAX_NAMES_SHOWN)
            holders = join_names({copy.node for copy in segment.copies if copy.state == "ok"}, _MAX_NAMES_SHOWN)
            lines.append(f"Only {allowed} may be asked. The shards are on {holders}.")
        elif not down:
            lines.append("Run `planaria status` to see what is wrong.")
        return Unavailable("\n".join(lines))


@asynccontextmanager
async def open_reader(
    session: Session,
    bucket: str,
    key: str,
    select_range: RangeSelector,
    offset_hint: int = 0,
    nodes: Collection[str] | None = None,
) -> AsyncIterator[ObjectReader]:
    """A reader that has its first stripe already, so that most failures come before the caller has passed anything on.

    `offset_hint` is where the range is expected to start. A wrong one costs another call to the coordinator.
    """
    for attempt in range(1, _MAX_ATTEMPTS + 1):
        located = await session.call(api.LOCATE, api.Locate(bucket, key, offset_hint, session.at, reading=True))
        reader = ObjectReader(session, located, select_range, nodes)
        try:
            try:
                await reader.prefetch()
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


async def copy_to_file(reader: ObjectReader, output: IO[bytes], progress: Callable[[int], None] | None) -> None:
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


def _is_worth_retrying(failure: StripeUnreadable, tried: api.LocatedSegment, relocated: api.LocatedSegment) -> bool:
    shards_moved = _shard_sources(relocated) != _shard_sources(tried)
    grant_expired = any(isinstance(error, Denied) for error in failure.errors_by_node.values())
    return shards_moved or grant_expired or failure.interrupted


def _shard_sources(segment: api.LocatedSegment) -> set[tuple[int, str, str]]:
    return {(copy.index, copy.round, copy.url) for copy in segment.copies}


def _slice_pieces(pieces: list[memoryview], skip_bytes: int, max_bytes: int) -> list[memoryview]:
    """At most `max_bytes` of the pieces, after the first `skip_bytes`. Nothing is copied."""
    kept_pieces = []
    for piece in pieces:
        kept = piece[skip_bytes : skip_bytes + max_bytes]
        if kept:
            kept_pieces.append(kept)
        skip_bytes = max(0, skip_bytes - len(piece))
        max_bytes -= len(kept)
    return kept_pieces
