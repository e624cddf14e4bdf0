"""The routes that list objects, and locate the shards of one for a get.

A get's bytes go from the nodes to the client, never through here. LOCATE gives the client each segment's shards, the
best to read first, and a grant to read them. A client that meets a damaged shard reports it with SUSPECT,
and a node that fails with REPORT_FAILURE. For a long read it takes a read lease with HOLD_VERSION. One that does
not know where it stands measures its distance to the nodes of LIST_LANDMARKS.
"""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from msgspec import structs

from ...protocol import limits
from ...protocol.formats.records import Version
from ...protocol.formats.registry import Bucket, Credential
from ...protocol.ids import FIRST_ROUND, NodeName
from ...protocol.messages import client_api as api
from ...protocol.messages.route import Empty
from ...protocol.messages.usage_api import SUM_USAGE, SumUsage, UsagePage
from ...runtime.http_server import peer_address
from ..admin.demand import DemandCounter
from ..admin.placement_errors import placement_errors
from ..catalog import damage, folder_usage, objects, read_leases, retained_versions, segments, unreferenced
from ..catalog.transaction import Snapshot, Transaction
from ..catalog.unreferenced import UnreferencedShard
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.extents import extents_from
from ..model.layout import SegmentRecord
from ..planning.lease_expiry import hold_seconds
from .auth import Router

_RENEWALS_PER_LEASE = 4  # so that a few may be lost or late
_VERSIONS_AT_ONCE = 100
_MOST_LISTED_METADATA_LENGTH = 256
_READ_ORDER_BY_STATE = {"ok": 0, "down": 1, "stale": 2, "damaged": 3, "lost": 4}


class _FoundObject(NamedTuple):
    bucket: Bucket
    version: Version
    segments: list[tuple[int, SegmentRecord]]  # each with its offset in the object
    unreferenced_shards: list[UnreferencedShard]


class ReadRoutes:
    def __init__(self, context: Context, demand: DemandCounter) -> None:
        self._context = context
        self._catalog = context.catalog
        self._demand = demand

    def add_to(self, router: Router) -> None:
        router.add(api.LIST, "read", self._list)
        router.add(SUM_USAGE, "read", self._sum_usage)
        router.add_with_caller(api.LOCATE, "read", self._locate)
        router.add_with_caller(api.HOLD_VERSION, "read", self._hold_version)
        router.add_with_caller(api.RELEASE_VERSION, "read", self._release_version)
        router.add(api.LIST_LANDMARKS, "read", self._list_landmarks)
        router.add(api.SUSPECT, "read", self._suspect)
        router.add(api.REPORT_FAILURE, "read", self._report_failure)

    async def _list(self, request: api.List) -> api.Page:
        return await self._catalog.read(lambda snapshot: _list_page(snapshot, request))

    async def _sum_usage(self, request: SumUsage) -> UsagePage:
        return await self._catalog.read(lambda snapshot: folder_usage.sum_page(snapshot, request))

    async def _locate(self, caller: Credential, request: api.Locate) -> api.Located:
        limits.check_key(request.key)
        context = self._context
        view = context.cluster_view()
        found = await self._catalog.read_batched(
            lambda snapshot: _find_retained(snapshot, request, caller) or _find_object(snapshot, request, view)
        )
        found = _in_one_code(found)
        places = context.places()
        place = places.of_client(request.at, request.near, peer_address.get())
        with placement_errors():
            distances = context.placer().distances(found.bucket.placement, place)
        self._demand.count(found.bucket, request.at or places.measured(request.near), reads=int(request.reading))
        remote_sites = places.remote_sites(place, _holders_of(found, view))
        located_segments = [
            api.LocatedSegment(
                id=record.segment.id,
                offset=offset,
                size=record.segment.size,
                copies=_copies_in_read_order(record, found.unreferenced_shards, view, distances, remote_sites),
            )
            for offset, record in found.segments
        ]
        return api.Located(
            info=objects.info_of(found.bucket, found.version),
            code=found.segments[0][1].segment.code if found.segments else found.bucket.code,
            segments=located_segments,
            grant=context.node_client.grant("read", found.version.id),
            renew_seconds=context.settings.lease_seconds / _RENEWALS_PER_LEASE,
            client_address=peer_address.get() if places.are_distinct else None,
            remote_sites=remote_sites,
        )

    async def _list_landmarks(self, _request: Empty) -> api.Landmarks:
        places = self._context.places()
        up = {name for name, node in self._context.cluster_view().by_name.items() if node.state == "up"}
        return api.Landmarks(peer_address.get(), places.of_address(peer_address.get()), places.landmarks(up))

    async def _hold_version(self, caller: Credential, request: api.HoldVersion) -> Empty:
        limits.check_key(request.key)
        settings = self._context.settings
        held_seconds = min(hold_seconds(request.retry_seconds, settings.lease_seconds), settings.upload_seconds)
        wanted = read_leases.ReadLease(request.version, caller.id, held_seconds)

        def hold(txn: Transaction) -> None:
            bucket = txn.registry.buckets_by_name.get(request.bucket)
            live = objects.find(txn, bucket.id, request.key) if bucket else None
            read_leases.hold(txn, request.lease, wanted, live)

        await self._catalog.write(hold)
        return Empty()

    async def _release_version(self, caller: Credential, request: api.ReleaseVersion) -> Empty:
        await self._catalog.write(lambda txn: read_leases.release(txn, [request.lease], caller.id))
        return Empty()

    async def _suspect(self, request: api.Suspect) -> Empty:
        def record_suspicion(txn: Transaction) -> None:
            # The caller's access was checked for this bucket only, so a segment of another is ignored.
            bucket = txn.registry.bucket(request.bucket)
            records = segments.find(txn, [request.segment]).values()
            damage.suspect(txn, [record.segment.id for record in records if record.segment.bucket == bucket.id])

        await self._catalog.write(record_suspicion)
        return Empty()

    async def _report_failure(self, request: api.FailedNodes) -> Empty:
        for name in request.nodes:
            if node := self._catalog.registry.nodes_by_name.get(name):
                self._context.report_failure(node.identity)
        return Empty()


def _list_page(snapshot: Snapshot, request: api.List) -> api.Page:
    page = objects.list_page(snapshot, request)
    if request.details is None:
        return page
    bucket_id = snapshot.registry.bucket(request.bucket).id
    details: list[api.ObjectDetails | None] = []
    for start in range(0, len(page.objects), _VERSIONS_AT_ONCE):
        batch = page.objects[start : start + _VERSIONS_AT_ONCE]
        versions = objects.find_many(snapshot, [(bucket_id, listed.key) for listed in batch])
        details += [_details_of(listed, versions.get((bucket_id, listed.key)), request.details) for listed in batch]
    return structs.replace(page, details=details)


def _details_of(listed: api.ListedObject, version: Version | None, names: Sequence[str]) -> api.ObjectDetails | None:
    """None if the object has changed since it was listed, or if its metadata would swell the page."""
    if version is None or version.time_ns != listed.time_ns:
        return None
    metadata = {name: version.metadata[name] for name in names if name in version.metadata}
    if sum(map(len, metadata.values())) > _MOST_LISTED_METADATA_LENGTH:
        return None
    return api.ObjectDetails(version.blake3, metadata)


def _find_retained(snapshot: Snapshot, request: api.Locate, caller: Credential) -> _FoundObject | None:
    """The version that the request's lease has kept since its delete or overwrite, if there is one."""
    version_id = request.lease and read_leases.version_of(snapshot, request.lease, caller.id)
    retained = retained_versions.find(snapshot, version_id) if version_id else None
    if not retained or (retained.bucket.name, retained.version.key) != (request.bucket, request.key):
        return None
    extents = [] if request.offset is None else extents_from(retained.version, request.offset)
    cluster = snapshot.cluster_row.id
    records = [(offset, retained.segment_record(cluster, extent.segment, extent.size)) for offset, extent in extents]
    return _FoundObject(retained.bucket, retained.version, records, unreferenced_shards=[])


def _find_object(snapshot: Snapshot, request: api.Locate, view: ClusterView) -> _FoundObject:
    if request.bucket not in snapshot.registry.buckets_by_name:
        snapshot.require_current()  # a catalog that is out of date cannot say that the bucket does not exist
    bucket = snapshot.registry.bucket(request.bucket)
    version = objects.require(snapshot, bucket, request.key)
    extents = [] if request.offset is None else extents_from(version, request.offset)
    records = segments.find(snapshot, [extent.segment for _, extent in extents]) if extents else {}
    # Unreferenced shards cost a further query. A get needs them only where a committed shard is out of reach.
    with_unreferenced = [
        segment_id for segment_id, record in records.items() if not request.reading or not view.whole(record.layout)
    ]
    return _FoundObject(
        bucket=bucket,
        version=version,
        segments=[(offset, records[extent.segment]) for offset, extent in extents],
        unreferenced_shards=unreferenced.of_segments(snapshot, with_unreferenced) if with_unreferenced else [],
    )


def _in_one_code(found: _FoundObject) -> _FoundObject:
    """A response has one code, so in a version that is partly converted it ends where the code changes."""
    codes = [record.segment.code for _, record in found.segments]
    count = next((position for position, code in enumerate(codes) if code != codes[0]), None)
    return found if count is None else found._replace(segments=found.segments[:count])


def _holders_of(found: _FoundObject, view: ClusterView) -> Iterator[NodeName]:
    for _, record in found.segments:
        for _, holder in record.layout.locations():
            if node := view.by_identity.get(holder):
                yield node.name


def _copies_in_read_order(
    record: SegmentRecord,
    unreferenced_shards: Sequence[UnreferencedShard],
    view: ClusterView,
    distances: Mapping[NodeName, float],
    remote_nodes: Container[NodeName],
) -> list[api.Copy]:
    """Sorted by state, then by distance, and then with the reader's own site first, since links may state no delay.

    Among equals, original shards come first, since they may need no decoding.
    """

    def read_order(copy: api.Copy) -> tuple[int, float, bool, bool, int]:
        distance = distances.get(copy.node, math.inf)
        regenerated = copy.round != FIRST_ROUND
        return _READ_ORDER_BY_STATE[copy.state], distance, copy.node in remote_nodes, regenerated, copy.index

    copies = [*_committed_copies(record, view), *_unreferenced_copies(record, unreferenced_shards, view)]
    return sorted(copies, key=read_order)


def _committed_copies(record: SegmentRecord, view: ClusterView) -> Iterator[api.Copy]:
    for index, holder in record.layout.locations():
        if node := view.by_identity.get(holder):
            origin = record.origin(index)
            yield api.Copy(
                index=index,
                round=origin.round,
                generation=origin.generation,
                node=node.name,
                url=node.url,
                state="ok" if node.state == "up" else node.state,
                coefficients=record.layout.slots[index].coefficients,
            )


def _unreferenced_copies(
    record: SegmentRecord, shards: Sequence[UnreferencedShard], view: ClusterView
) -> Iterator[api.Copy]:
    """The segment's stale and damaged shards on nodes that are up. They may still rescue a read."""
    for shard in shards:
        if shard.name.segment == record.segment.id and shard.kind != "draft" and shard.node in view.up:
            node = view.by_identity[shard.node]
            yield api.Copy(
                index=shard.name.index,
                round=shard.name.round,
                generation=shard.generation,
                node=node.name,
                url=node.url,
                state=shard.kind,
                coefficients=shard.coefficients,
            )
