"""Copying and moving objects within the cluster. The bytes pass through this process, and are coded anew.

Invariants:
    1. A copy has the bytes, the headers and the metadata of one version of its source.
    2. A move deletes its source only after the copy is durable, and only if that is still the copied version.
    3. A recursive copy or move writes nothing under the prefix that it reads.

A crash during a move leaves the source, and perhaps the copy too.
"""

from contextlib import AsyncExitStack
from typing import NamedTuple

from ..protocol import limits
from ..protocol.errors import BadRequest, NotFound, PreconditionFailed
from ..protocol.formats.frames import Buffer
from ..protocol.messages import client_api as api
from ..runtime.text import address
from .listing import Entry, delete_request, list_entries
from .reader import Replaced, open_reader, restart_if_replaced
from .session import Session
from .sources import Seekable, StreamSource
from .transfer_pool import Outcome, TotalsCallback, TransferPool, Transferred, transfers_at_once
from .writer import BytesCallback, PutOptions, write

_CHECKSUM_HEADER_PREFIX = "x-amz-checksum-"


class Location(NamedTuple):
    bucket: str
    key: str  # or a prefix, which is empty or ends in a slash

    def __str__(self) -> str:
        return address(self.bucket, self.key)


class _ObjectSource(Seekable):
    """One version of an object, as the source of a put. After a seek, it is opened again."""

    def __init__(self, session: Session, location: Location) -> None:
        self.size_hint = 0
        self._session = session
        self._location = location
        self._version: str | None = None
        self._offset = 0  # at which it is opened
        self._stream: StreamSource | None = None
        self._readers = AsyncExitStack()

    async def open(self) -> api.ObjectInfo:
        await self.close()
        opening = open_reader(self._session, *self._location, self._remaining_range, self._offset)
        reader = await self._readers.enter_async_context(opening)
        if self._version not in (None, reader.info.version):
            raise Replaced(f"{self._location} was overwritten while it was being copied. Copy it again.")
        self._version = reader.info.version
        self._stream = StreamSource(reader)
        self.size_hint = reader.info.size
        return reader.info

    async def read(self, count: int) -> Buffer:
        while self._stream is None:
            await self.open()
        return await self._stream.read(count)

    def seek(self, offset: int) -> None:
        self._offset = offset
        self._stream = None

    def _remaining_range(self, info: api.ObjectInfo) -> tuple[int, int]:
        return min(self._offset, info.size), info.size

    async def close(self) -> None:
        await self._readers.aclose()


async def copy_object(
    session: Session, source: Location, destination: Location, *, move: bool, progress: BytesCallback | None
) -> api.ObjectInfo:
    if source == destination:
        raise BadRequest(f"{source} is both the source and the destination. Name another.")
    limits.check_key(destination.key)

    async def attempt() -> tuple[api.ObjectInfo, api.ObjectInfo]:
        content = _ObjectSource(session, source)
        try:
            original = await content.open()
            return original, await write(session, api.Begin(*destination), content, _options_for(original), progress)
        finally:
            await content.close()

    original, copy = await restart_if_replaced(attempt)
    if move:
        await _delete_source(session, original, destination)
    return copy


async def copy_folder(
    session: Session, source: Location, destination: Location, *, move: bool, progress: TotalsCallback | None
) -> Transferred:
    def is_in_source(location: Location) -> bool:
        return location.bucket == source.bucket and location.key.startswith(source.key)

    if is_in_source(destination):
        raise BadRequest(f"{destination} lies within {source}. Name a destination outside it.")
    buckets = [await session.call(api.GET_BUCKET, api.BucketRef(each.bucket)) for each in (source, destination)]
    pool = TransferPool(progress)

    async def copy_one(entry: Entry) -> None:
        original = Location(source.bucket, entry.listed.key)
        target = Location(destination.bucket, destination.key + original.key.removeprefix(source.key))

        async def transfer(report: BytesCallback) -> Outcome:
            if is_in_source(target):
                raise BadRequest(
                    f"{original} was left: it would become {target}, within the source. Name it by itself."
                )
            if not target.key and not entry.listed.size:
                pool.result.skipped[str(original)] = "it stands for the folder, and a bucket needs no such object"
                return Outcome.UNCOUNTED
            await copy_object(session, original, target, move=move, progress=report)
            return Outcome.TRANSFERRED

        await pool.run_transfer(original.key, entry.listed.size, transfer)

    at_once = transfers_at_once(sum(bucket.code.n for bucket in buckets))
    await pool.for_each(list_entries(session, *source), copy_one, at_once)
    return pool.result


def _options_for(original: api.ObjectInfo) -> PutOptions:
    if original.blake3:
        return PutOptions(original.headers, original.metadata, etag=lambda: original.etag)
    # The ETag and the S3 checksum of a multipart upload depend on its parts, and the copy has none.
    headers = {name: value for name, value in original.headers.items() if not name.startswith(_CHECKSUM_HEADER_PREFIX)}
    return PutOptions(headers, original.metadata)


async def _delete_source(session: Session, original: api.ObjectInfo, destination: Location) -> None:
    try:
        await session.call(api.DELETE, delete_request(original.bucket, original))
    except PreconditionFailed:
        source = address(original.bucket, original.key)
        raise PreconditionFailed(
            f"{source} was overwritten while it was being moved, so it is kept. {destination} has its older content."
        ) from None
    except NotFound:  # Somebody else has deleted it.
        pass
