"""Finding what an interrupted put has stored of the same bytes. No state is kept on the writer's machine.

The ETag of each segment of an unfinished put is the BLAKE3 of all bytes up to the segment's end. The source is read and
hashed again, and a segment is taken over only if its ETag matches. So no name, size or time is trusted, and old bytes
are never joined to new.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ..protocol.errors import NoSuchUpload
from ..protocol.messages import client_api as api
from .put_position import PutPosition
from .session import Session
from .source_cursor import SourceCursor
from .unfinished import uploads_of_key

_READ_BYTES = 4 << 20


class StoredPrefix(NamedTuple):
    upload: str
    parts: list[tuple[int, str]]  # the number and the ETag of each segment
    end: PutPosition


async def find_stored_prefix(
    session: Session, begin: api.Begin, cursor: SourceCursor, progress: Callable[[int], None]
) -> StoredPrefix | None:
    """The longest that any unfinished put of the key has. Those that were kept for resuming and differ are aborted.

    A put that was not meant to be resumed may still be running, so it is considered only if it has the same size.
    """
    best: StoredPrefix | None = None
    resumable_ids = set()
    for upload in await uploads_of_key(session, begin.bucket, begin.key):
        if upload.put and upload.put.resumable:
            resumable_ids.add(upload.id)
        elif not upload.put or upload.put.size != begin.size_hint:
            continue
        with suppress(NoSuchUpload):
            listing = await session.call(api.LIST_PARTS, api.ListParts(begin.bucket, begin.key, upload.id))
            prefix = await _matching_prefix(listing, cursor, progress)
            if prefix.end.offset > (best.end.offset if best else 0):
                best = prefix
    for upload_id in resumable_ids - {best.upload if best else None}:
        with suppress(NoSuchUpload):
            await session.call(api.ABORT_UPLOAD, api.UploadRef(begin.bucket, begin.key, upload_id))
    return best


async def _matching_prefix(listing: api.Parts, cursor: SourceCursor, progress: Callable[[int], None]) -> StoredPrefix:
    await cursor.go_to(0)
    parts = []
    position = PutPosition()
    for part in listing.parts:
        if part.number != position.segments + 1:
            break
        hasher = position.hasher.copy()
        end = position.offset + part.size
        while data := await cursor.read(min(_READ_BYTES, end - cursor.offset)):
            await asyncio.to_thread(hasher.update, data)
            progress(cursor.offset)
        if hasher.hexdigest() != part.etag:
            break
        parts.append((part.number, part.etag))
        position = PutPosition(part.number, end, hasher)
    return StoredPrefix(listing.upload.id, parts, position)
