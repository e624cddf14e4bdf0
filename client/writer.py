"""Writing an object or a part: which attempts are made at which segments, and how they become one version.

A small put, and any part of a multipart upload, is one segment, whose commit publishes it. The coordinator cuts any
other put: its segments are committed one by one as the parts of an upload, and COMPLETE_UPLOAD publishes them all.
segment_writer.py has one attempt at one segment.

Invariants:

- Nothing is published before the source has ended without an error, so a source that raises stores nothing.
- Segments are committed in order. The next is sent while the nodes sync the one before it, and no further.
- After a failed attempt, the put goes on from the end of its last committed segment, if the source can go back there.
  It avoids the nodes whose uploads failed. When no others can take it, it waits as outages.py allows.
- A segment is refused at most _MAX_ATTEMPTS times, and sent in vain at most _MAX_WASTED_ATTEMPTS times.

What a failure leaves:

- Before it is published, the key keeps its old version. The put's segments are deleted, at once or when its lease
  expires. With `resume` they are kept instead, for as long as any idle upload.
- If the request that publishes gets no response, or the caller is cancelled during it, the put may or may not have been
  stored. In either case the key holds a whole version, the old one or the new one.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial

from msgspec import structs

from ..protocol import limits
from ..protocol.errors import (
    BadRequest,
    Damaged,
    DiskFull,
    NoSuchUpload,
    PlanariaError,
    PreconditionFailed,
    Unavailable,
    Unreachable,
)
from ..protocol.ids import NodeName
from ..protocol.messages import client_api as api
from ..protocol.transport.http_client import LocalShortage
from ..runtime.text import address
from .outages import WRITE_TARGETS, Retry
from .put_position import PutPosition
from .put_resume import find_stored_prefix
from .segment_writer import NotStored, SegmentWriter, ask_briefly, keep_renewing
from .session import Session
from .source_cursor import SourceCursor
from .sources import PutSource

BytesCallback = Callable[[int], None]  # It is called with the number of bytes done so far.

_MAX_ATTEMPTS = 3
_MAX_WASTED_ATTEMPTS = 20
_OTHER_NODES_SECONDS = 3  # for a coordinator to say whether there are any
_SHORT_BYTES = 1 << 20  # A put of this size is never cut, and starts again after an outage.
_LOOK_AHEAD_SECONDS = 0.25


@dataclass(frozen=True)
class PutOptions:
    """What is committed beside the bytes.

    The commit reads `headers` and calls `etag` after the source has ended, so both may depend on its content.
    """

    headers: Mapping[str, str] = field(default_factory=dict)
    metadata: Mapping[str, str] = field(default_factory=dict)
    condition: api.Precondition = field(default_factory=api.Precondition)
    etag: Callable[[], str | None] = lambda: None
    resume: bool = False


async def write(
    session: Session, begin: api.Begin, source: PutSource, options: PutOptions, progress: BytesCallback | None = None
) -> api.ObjectInfo:
    """Store an object or a part."""
    limits.check_key(begin.key)
    limits.check_metadata(options.headers, options.metadata)
    if source.size_hint > limits.SEGMENT_BYTES:
        raise BadRequest(f"One put holds at most {limits.SEGMENT_BYTES >> 40} TiB. Split the data.")
    cursor = SourceCursor(source)
    if options.resume and not cursor.can_seek:
        raise BadRequest(
            "Only a file can be resumed, since it is read again. Save the data first, or leave out --resume."
        )
    try:
        size = source.size_hint or await cursor.size_if_short(_LOOK_AHEAD_SECONDS)
        is_long = size is None or size > _SHORT_BYTES
        if is_long:
            await session.find_place()
        begin = structs.replace(
            begin,
            size_hint=size or 0,
            at=begin.at or session.at,
            retry_seconds=session.outages.retry_seconds if is_long else 0,
            may_cut=is_long and not begin.upload,
            resumable=is_long and options.resume,
        )
        return await _Put(session, begin, cursor, options, progress or (lambda _: None)).run()
    finally:
        cursor.close()


class _Put:
    def __init__(
        self, session: Session, begin: api.Begin, cursor: SourceCursor, options: PutOptions, progress: BytesCallback
    ) -> None:
        self._session = session
        self._begin = begin  # of the whole put
        self._cursor = cursor
        self._options = options
        self._progress = progress
        self._address = address(begin.bucket, begin.key)
        self._upload: str | None = None  # its id, once the put is known to be cut
        self._renewal: asyncio.Task[None] | None = None  # of the lease on that
        self._is_first_attempt = True
        # The segments that have been committed. `_commit_segment` adds to these two, and resets the next four.
        self._parts: list[tuple[int, str]] = []
        self._committed = PutPosition()
        self._failures: list[NotStored] = []  # since the last pause
        self._refused_attempts = 0  # that failed for another cause than an outage or a restart
        self._wasted_attempts = 0  # that failed after sending data
        self._retry = Retry(session.outages)

    async def run(self) -> api.ObjectInfo:
        try:
            if self._begin.resumable:
                await self._take_over_stored_prefix()
            return await self._write_in_attempts()
        except BaseException as error:
            if self._upload and not self._begin.resumable and _coordinator_may_answer(error):
                await self._drop_upload(self._upload)
            raise
        finally:
            if self._renewal:
                self._renewal.cancel()

    async def _take_over_stored_prefix(self) -> None:
        if prefix := await find_stored_prefix(self._session, self._begin, self._cursor, self._progress):
            self._upload, self._parts, self._committed = prefix

    async def _write_in_attempts(self) -> api.ObjectInfo:
        has_started_afresh = False
        while True:
            try:
                return await self._write_remaining()
            except NotStored as error:
                await self._note_failure(error)
            except (NoSuchUpload, _SegmentLost) as error:
                if not self._upload:  # It is a part, and the upload is the caller's.
                    raise
                if has_started_afresh or not self._cursor.can_go_to(0):
                    cause = (
                        error if isinstance(error, _SegmentLost) else "its segments were dropped while it was silent"
                    )
                    raise Unavailable(f"{self._address} was not stored: {cause}. Write it again.") from None
                has_started_afresh = True
                await self._start_afresh()

    async def _start_afresh(self) -> None:
        if self._renewal:
            self._renewal.cancel()
        if self._upload:
            await self._drop_upload(self._upload)
        self._upload = None
        self._parts = []
        self._committed = PutPosition()

    async def _drop_upload(self, upload_id: str) -> None:
        """Abandoning a put's lease spares its upload if a put that resumes has taken that over."""
        bucket = self._begin.bucket
        if self._begin.resumable:
            await ask_briefly(self._session, api.ABORT_UPLOAD, api.UploadRef(bucket, self._begin.key, upload_id))
        else:
            await ask_briefly(self._session, api.ABANDON, api.LeaseRef(bucket, upload_id))

    async def _note_failure(self, error: NotStored) -> None:
        """Returns if another attempt is to be made."""
        await self._session.report_failures(error.failed_nodes)
        self._is_first_attempt = False
        self._failures.append(error)
        self._refused_attempts += not error.may_be_outage
        self._wasted_attempts += error.has_sent_data
        has_tried_enough = self._refused_attempts == _MAX_ATTEMPTS or self._wasted_attempts == _MAX_WASTED_ATTEMPTS
        can_go_back = self._cursor.can_go_to(self._committed.offset)
        if error.is_final or has_tried_enough or not can_go_back:
            raise Unavailable(str(error)) from None
        if error.has_sent_data:
            self._retry.record_progress(())
        if len(self._failures) == _MAX_ATTEMPTS:
            await self._wait_after(error)

    async def _wait_after(self, failure: NotStored) -> None:
        """No other nodes are left to try. Returns once those that have failed are worth trying again."""
        if not failure.may_be_outage:
            raise Unavailable(str(failure)) from None
        await self._retry.pause([WRITE_TARGETS], Unavailable(str(failure)))
        self._failures = []

    async def _write_remaining(self) -> api.ObjectInfo:
        """Write from the end of the committed segments, and publish."""
        position = self._committed
        await self._cursor.go_to(position.offset)
        writers: list[SegmentWriter] = []  # that may be open
        committing: asyncio.Task[None] | None = None
        abandon = True

        def on_batch(offset: int) -> None:
            if committing and committing.done():
                committing.result()
            self._progress(offset)

        try:
            while not position.segments or await self._cursor.has_more(self._read_bytes(writers)):
                self._cursor.mark()
                writer = await self._start_segment(position)
                writers = [*writers[-1:], writer]
                await writer.send(self._cursor, on_batch)
                if not self._upload:
                    return await self._publish_segment(writer)
                if committing:
                    await committing
                position = writer.end
                committing = asyncio.create_task(self._commit_segment(writer))
            if committing:
                await committing
            return await self._publish_segments()
        except BaseException as error:
            abandon = _coordinator_may_answer(error)
            if committing and abandon and isinstance(error, Unavailable):
                await committing  # The next attempt need not send that segment again.
            raise
        finally:
            if committing:
                committing.cancel()
                await asyncio.gather(committing, return_exceptions=True)
            for writer in writers:
                await writer.close(abandon=abandon)

    def _read_bytes(self, writers: list[SegmentWriter]) -> int:
        return writers[-1].lease.segment.code.stripe_bytes if writers else 1

    async def _start_segment(self, position: PutPosition) -> SegmentWriter:
        lease = await self._lease_segment(position)
        if lease.segment_bytes and not self._upload:
            self._upload = lease.segment.version
            if not self._begin.resumable:
                whole = api.LeaseRef(self._begin.bucket, self._upload)
                self._renewal = asyncio.create_task(keep_renewing(self._session, whole, lease.renew_seconds))
        return SegmentWriter(
            self._session,
            self._begin,
            lease,
            position,
            waits_less=self._is_first_attempt and not self._upload,
            has_other_nodes=partial(self._has_other_nodes, position),
        )

    async def _lease_segment(self, position: PutPosition) -> api.Lease:
        avoid = self._failed_nodes()
        while True:
            try:
                return await self._session.call(api.BEGIN, self._begin_at(position, avoid))
            except (Unreachable, DiskFull):
                raise
            except Unavailable as error:
                last = self._failures[-1] if avoid and self._failures else None
                avoid = ()
                if last is None:
                    await self._retry.pause([WRITE_TARGETS], error)
                elif not last.waited_less:  # If it did, the put needs those nodes after all, and gives them more time.
                    await self._wait_after(last)

    def _begin_at(self, position: PutPosition, avoid: Collection[NodeName]) -> api.Begin:
        begin = structs.replace(self._begin, avoid=(*self._begin.avoid, *avoid)) if avoid else self._begin
        if not self._upload:
            return begin
        remaining_bytes = max(0, begin.size_hint - position.offset)
        return structs.replace(begin, upload=self._upload, part=position.segments + 1, size_hint=remaining_bytes)

    def _failed_nodes(self) -> tuple[NodeName, ...]:
        return tuple(node for failure in self._failures for node in failure.failed_nodes)

    async def _has_other_nodes(self, position: PutPosition, cut_off: Collection[NodeName]) -> bool:
        """Whether the segment at `position` could be sent again without these nodes."""
        if not self._cursor.can_go_to(position.offset) or self._wasted_attempts + 1 >= _MAX_WASTED_ATTEMPTS:
            return False
        try:
            request = self._begin_at(position, (*self._failed_nodes(), *cut_off))
            async with asyncio.timeout(_OTHER_NODES_SECONDS):
                lease = await self._session.call_without_waiting(api.BEGIN, request)
        except (PlanariaError, TimeoutError):
            return False
        await ask_briefly(self._session, api.ABANDON, api.LeaseRef(self._begin.bucket, lease.segment.id))
        return True

    async def _commit_segment(self, writer: SegmentWriter) -> None:
        request = await writer.sync()
        await writer.commit(structs.replace(request, etag=request.blake3))
        self._committed = writer.end
        self._parts.append((writer.end.segments, request.blake3))
        self._failures = []
        self._refused_attempts = 0
        self._wasted_attempts = 0
        self._retry.record_progress(())
        await writer.close(abandon=False)

    async def _publish_segment(self, writer: SegmentWriter) -> api.ObjectInfo:
        options = self._options
        synced = await writer.sync()
        self._progress(writer.end.offset)
        request = structs.replace(
            synced,
            etag=options.etag(),
            headers=dict(options.headers),
            metadata=dict(options.metadata),
            condition=options.condition,
        )
        return await self._publish(writer.commit(request))

    async def _publish_segments(self) -> api.ObjectInfo:
        options = self._options
        self._progress(self._committed.offset)
        request = api.Complete(
            bucket=self._begin.bucket,
            key=self._begin.key,
            upload=self._upload or "",
            parts=self._parts,
            etag=options.etag(),
            condition=options.condition,
            headers=dict(options.headers),
            metadata=dict(options.metadata),
            blake3=self._committed.hasher.hexdigest(),
        )
        while True:
            try:
                info = await self._publish(self._session.call(api.COMPLETE_UPLOAD, request))
                break
            except Unreachable:
                raise
            except Unavailable as error:  # Nodes with earlier segments are down.
                await self._retry.pause([WRITE_TARGETS], error)
            except Damaged:
                raise _SegmentLost("one of its segments lost too many shards before the put had ended") from None
            except NoSuchUpload:  # The request may have been carried out, and the object replaced before its repeat.
                raise Unavailable(f"{self._address} may or may not have been stored. Write it again.") from None
            except PreconditionFailed:
                raise
            except BadRequest:
                raise _SegmentLost("another put that resumed it has replaced one of its segments") from None
        if info.blake3 is None:
            raise Unavailable(
                f"{self._address} was stored without its hash and metadata, by a coordinator that has gone back to "
                "release 0.1.0 meanwhile. Write it again."
            )
        return info

    async def _publish(self, call: Awaitable[api.ObjectInfo]) -> api.ObjectInfo:
        try:
            return await call
        except Unreachable as error:
            raise Unreachable(f"{self._address} may or may not have been stored. Write it again.\n{error}") from None


class _SegmentLost(Exception):
    """A committed segment cannot be part of the version."""


def _coordinator_may_answer(error: BaseException) -> bool:
    """If none does, asking for a clean-up would only delay the error."""
    return isinstance(error, LocalShortage) or not isinstance(error, Unreachable)
