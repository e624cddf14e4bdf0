"""Listing the objects under a prefix, a page at a time, and what a sync has to know about them."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine
from typing import NamedTuple

from ..protocol.errors import NotFound, PlanariaError
from ..protocol.ids import new_id
from ..protocol.messages import client_api as api
from ..protocol.transport.futures import discard
from .file_attributes import METADATA_NAMES
from .session import Session


class Entry(NamedTuple):
    listed: api.ListedObject
    details: api.ObjectDetails | None  # None if they were not asked for, or if the coordinator did not give them


async def list_entries(session: Session, bucket: str, prefix: str, *, details: bool = False) -> AsyncIterator[Entry]:
    """With `details`, each page is fetched while the caller compares the one before with its files."""

    def fetch(after: str) -> Coroutine[None, None, api.Page]:
        return session.call(
            api.LIST, api.List(bucket, prefix, after=after, details=METADATA_NAMES if details else None)
        )

    page = await fetch("")
    last_key = b""
    while True:
        ahead = asyncio.create_task(fetch(page.next)) if details and page.next is not None else None
        try:
            for listed, detail in zip(page.objects, page.details or [None] * len(page.objects), strict=True):
                if listed.key.encode() <= last_key:  # A sync would take the keys that follow for absent.
                    raise PlanariaError(f"The coordinator lists {bucket} out of order. Check its log.")
                last_key = listed.key.encode()
                yield Entry(listed, detail)
            if page.next is None:
                return
            page = await (ahead or fetch(page.next))
        finally:
            if ahead:
                discard(ahead)


def delete_request(bucket: str, version: api.ListedObject | api.ObjectInfo) -> api.Delete:
    """It deletes the object only if that is still this version."""
    return api.Delete(bucket, version.key, new_id(), api.Precondition(etag=version.etag, time_ns=version.time_ns))


async def details_of(session: Session, bucket: str, entry: Entry) -> api.ObjectDetails | None:
    """None if the object has been deleted since it was listed."""
    if entry.details:
        return entry.details
    try:
        located = await session.call(api.LOCATE, api.Locate(bucket, entry.listed.key, offset=None))
    except NotFound:
        return None
    return api.ObjectDetails(located.info.blake3, located.info.metadata)


async def has_objects(session: Session, bucket: str, prefix: str) -> bool:
    page = await session.call(api.LIST, api.List(bucket, prefix, limit=1))
    while not page.objects and page.next is not None:  # An offline page may end early.
        page = await session.call(api.LIST, api.List(bucket, prefix, after=page.next, limit=1))
    return bool(page.objects)


async def with_name_clashes(
    entries: AsyncIterable[Entry], is_written: Callable[[api.ListedObject], bool]
) -> AsyncIterator[tuple[Entry, bool]]:
    """Each entry, and whether other keys need its name for a directory, as `pics/0` needs `pics`.

    In byte order, keys such as `pics-1` lie between those two, so an entry is held back until that is known.
    """
    held: list[Entry] = []  # Each one's key is a prefix of the next one's.
    async for entry in entries:
        if not is_written(entry.listed):
            yield entry, False
            continue
        key = entry.listed.key
        while held and key >= (directory := held[-1].listed.key + "/"):
            earlier = held.pop()
            yield earlier, key.startswith(directory) and not earlier.listed.key.endswith("/")
        held.append(entry)
    for entry in held:
        yield entry, False
