"""Listing and deleting what puts have stored before they were published."""

from collections.abc import AsyncIterator
from contextlib import suppress

from msgspec import Struct, structs

from ..protocol.errors import NoSuchUpload, NotFound
from ..protocol.messages import client_api as api
from ..runtime.text import address
from .session import Session


class Unfinished(Struct, frozen=True):
    """A large put that is under way, or was interrupted.

    Attributes:
        key: The key that it would be stored under.
        size: The bytes that it has stored so far.
        time_ns: When it began, in nanoseconds since 1970.
    """

    key: str
    size: int
    time_ns: int


async def unfinished_uploads(session: Session, bucket: str, prefix: str) -> AsyncIterator[api.Upload]:
    """In the order of their keys. A released coordinator lists multipart uploads instead, which are left out."""
    request = api.ListUploads(bucket, prefix, puts=True)
    while page := await session.call(api.LIST_UPLOADS, request):
        for upload in page:
            if upload.put:
                yield upload
        if len(page) < request.limit:
            return
        request = structs.replace(request, after_key=page[-1].key, after_upload=page[-1].id)


async def uploads_of_key(session: Session, bucket: str, key: str) -> list[api.Upload]:
    uploads = []
    async for upload in unfinished_uploads(session, bucket, key):
        if upload.key != key:
            break
        uploads.append(upload)
    return uploads


async def list_unfinished(session: Session, bucket: str, prefix: str) -> list[Unfinished]:
    found = []
    async for upload in unfinished_uploads(session, bucket, prefix):
        with suppress(NoSuchUpload):
            listing = await session.call(api.LIST_PARTS, api.ListParts(bucket, upload.key, upload.id))
            found.append(Unfinished(upload.key, sum(part.size for part in listing.parts), upload.time_ns))
    return found


async def delete_unfinished(session: Session, bucket: str, key: str) -> None:
    uploads = await uploads_of_key(session, bucket, key)
    if not uploads:
        raise NotFound(
            f"{address(bucket, key)} has no unfinished put. `planaria ls --unfinished` lists those there are."
        )
    for upload in uploads:
        with suppress(NoSuchUpload):
            await session.call(api.ABORT_UPLOAD, api.UploadRef(bucket, key, upload.id))
