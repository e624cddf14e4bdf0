"""Locates and lists a bucket's objects from what the reachable nodes hold.

Memory is bounded by a page of commit records and a page of shards from each node, whatever the size of the bucket.
"""

import time
from collections.abc import Iterator, Sequence
from itertools import groupby

from msgspec import structs

from ...codec.code import Code
from ...protocol import limits
from ...protocol.errors import NotFound, Unavailable
from ...protocol.formats.records import Extent, Version
from ...protocol.formats.registry import Bucket, NodeRecord
from ...protocol.ids import FIRST_ROUND
from ...protocol.messages import client_api as api
from ...protocol.messages.offline_api import HOLDINGS, RECORDS_IN_RANGE, Holdings, KeyRange
from ...runtime.text import address, join_names, pluralize
from ..catalog.objects import PAST_PREFIX, etag_of, info_of
from ..model.extents import extents_from
from .evidence import Encoding, Evidence, is_trusted, latest_versions
from .reachable import ReachableNodes

_KEYS_AT_ONCE = 500
_KEYS_BETWEEN_SKIPS = 32  # with a delimiter, when many keys may roll up into one entry
_SORT_SECONDS = 30
_LIST_SECONDS = 10  # after which a page ends early


class Lookup:
    """For one request."""

    def __init__(self, reachable: ReachableNodes, nodes: Sequence[NodeRecord], bucket: Bucket) -> None:
        self._reachable = reachable
        self._nodes = nodes
        self._bucket = bucket

    async def locate(self, request: api.Locate) -> api.Located:
        """Without a grant. It gives no read lease, and ends its segments where their code changes."""
        limits.check_key(request.key)
        key = request.key.encode()
        versions, _ = await self._latest_versions(key, key + b"\0", limit=1)
        if not versions:
            raise self._not_found(request.key)
        version = versions[0]
        extents = [] if request.offset is None else extents_from(version, request.offset)
        evidence = await self._evidence([version], [extent for _, extent in extents], with_coefficients=True)
        if evidence.is_deleted(version):
            raise self._not_found(request.key)
        code: Code | None = None
        segments: list[api.LocatedSegment] = []
        for offset, extent in extents:
            encoding = evidence.best_encoding(extent)
            if not encoding or not encoding.is_decodable:
                if not segments:
                    raise self._undecodable(request.key, encoding)
                break
            if code not in (None, encoding.code):
                break
            code = encoding.code
            segments.append(api.LocatedSegment(encoding.segment, offset, extent.size, _copies(encoding)))
        info = structs.replace(info_of(self._bucket, version), stale=True)
        return api.Located(info, code or self._bucket.code, segments, grant="")

    async def list_page(self, request: api.List) -> api.Page:
        """As `objects.list_page`, of the objects that can be decoded. If those are few, the page may be short."""
        prefix = request.prefix.encode()
        after = request.after.encode()
        give_up_at = time.monotonic() + _LIST_SECONDS
        page = api.Page([], [], None)
        last_entry = request.after

        def rolled_up(key: bytes) -> bytes | None:
            delimiter_at = key.find(request.delimiter.encode(), len(prefix)) if request.delimiter else -1
            return key[: delimiter_at + len(request.delimiter.encode())] if delimiter_at >= 0 else None

        def next_low(key: bytes) -> bytes:
            common = rolled_up(key)
            return key + b"\0" if common is None else common + PAST_PREFIX

        low = max(prefix, next_low(after) if after.startswith(prefix) else after + b"\0")
        at_once = min(_KEYS_AT_ONCE, max(request.limit + 1, _KEYS_BETWEEN_SKIPS))
        while True:
            versions, through = await self._latest_versions(low, prefix + PAST_PREFIX, at_once)
            for version in await self._readable(versions):
                key = version.key.encode()
                if key < low:
                    continue
                if len(page.objects) + len(page.prefixes) == request.limit:
                    return structs.replace(page, next=last_entry)
                low = next_low(key)
                if common := rolled_up(key):
                    last_entry = common.decode()
                    page.prefixes.append(last_entry)
                else:
                    last_entry = version.key
                    page.objects.append(api.ListedObject(version.key, version.size, etag_of(version), version.time_ns))
            if through is None:
                return page
            is_within_listed_prefix = low > through + b"\0"
            at_once = _KEYS_BETWEEN_SKIPS if is_within_listed_prefix else _KEYS_AT_ONCE
            if time.monotonic() > give_up_at:
                return _cut_short(
                    page, request.limit, last_entry, through, None if low > through else rolled_up(through)
                )
            low = max(low, through + b"\0")

    async def _latest_versions(self, low: bytes, high: bytes, limit: int) -> tuple[list[Version], bytes | None]:
        give_up_at = time.monotonic() + _SORT_SECONDS
        while True:
            pages = await self._reachable.ask(
                self._nodes, RECORDS_IN_RANGE, KeyRange(self._bucket.id, low, high, limit)
            )
            if not pages:
                raise Unavailable("The catalog is out of reach, and so is every node. Check the network.")
            sorting = [node.name for node, page in pages if not page.is_sorted]
            if not sorting:
                return latest_versions(page for _, page in pages)
            if time.monotonic() > give_up_at:
                raise Unavailable(
                    f"The catalog is out of reach, and nodes are still sorting their records: {join_names(sorting)}. "
                    "Try again in a minute."
                )

    async def _readable(self, versions: list[Version]) -> list[Version]:
        """Those that no tombstone covers, and whose every extent can be decoded."""
        unreadable: set[str] = set()
        for batch in _batches([(version, extent) for version in versions for extent in version.extents]):
            of_batch = [next(pairs)[0] for _, pairs in groupby(batch, key=lambda pair: pair[0].id)]
            evidence = await self._evidence(of_batch, [extent for _, extent in batch])
            unreadable.update(version.id for version in of_batch if evidence.is_deleted(version))
            unreadable.update(version.id for version, extent in batch if not evidence.is_decodable(extent))
        return [version for version in versions if version.extents and version.id not in unreadable]

    async def _evidence(
        self, versions: list[Version], extents: list[Extent], *, with_coefficients: bool = False
    ) -> Evidence:
        keys = [version.key for version in versions]
        request = Holdings(self._bucket.id, keys, [extent.segment for extent in extents], with_coefficients)
        return Evidence(await self._reachable.ask(self._nodes, HOLDINGS, request))

    def _not_found(self, key: str) -> NotFound:
        return NotFound(
            f"{address(self._bucket.name, key)} does not exist, as far as the {pluralize(len(self._nodes), 'node')} "
            "within reach can tell. The catalog is out of reach, so that may be stale."
        )

    def _undecodable(self, key: str, encoding: Encoding | None) -> Unavailable:
        shards = f"{encoding.distinct_shards} of the {encoding.code.k} shards it needs" if encoding else "no shards"
        return Unavailable(
            f"{address(self._bucket.name, key)} cannot be read while this site is cut off from the catalog: "
            f"{shards} are reachable. Try again once the link is back."
        )


def _cut_short(page: api.Page, limit: int, last_entry: str, through: bytes, open_prefix: bytes | None) -> api.Page:
    """A page that has looked at the keys up to `through`, which may lie within a prefix that it has not listed.

    The next page would skip the rest of that prefix, so it is listed, although it may turn out to be empty.
    """
    if open_prefix is None:
        return structs.replace(page, next=max(through, last_entry.encode()).decode())
    if len(page.objects) + len(page.prefixes) == limit:
        return structs.replace(page, next=last_entry)
    return api.Page(page.objects, [*page.prefixes, open_prefix.decode()], open_prefix.decode())


def _batches(pairs: list[tuple[Version, Extent]]) -> Iterator[list[tuple[Version, Extent]]]:
    for start in range(0, len(pairs), limits.PAGE):
        yield pairs[start : start + limits.PAGE]


def _copies(encoding: Encoding) -> list[api.Copy]:
    """A shard that a later generation has replaced, or that is not trusted, comes last. It may still rescue a read."""
    latest: dict[int, int] = {}  # the generation, by index
    for _, shard in encoding.shards:
        if is_trusted(shard):
            latest[shard.name.index] = max(shard.generation, latest.get(shard.name.index, 0))
    copies = [
        api.Copy(
            index=shard.name.index,
            round=shard.name.round,
            generation=shard.generation,
            node=node.name,
            url=node.url,
            state="ok" if is_trusted(shard) and shard.generation == latest[shard.name.index] else "stale",
            coefficients=shard.coefficients,
        )
        for node, shard in encoding.shards
    ]
    return sorted(copies, key=lambda copy: (copy.state != "ok", copy.round != FIRST_ROUND, copy.index))
