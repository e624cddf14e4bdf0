"""The routes that change objects: put, delete and multipart uploads.

A put, or one part of an upload, writes one segment. Its bytes go from the client to the nodes, never through here:
1. BEGIN chooses the nodes and records a lease. The client gets the nodes' addresses, and a grant to write to them.
2. The client sends the shards. Each node syncs its shard as a staged shard, and signs a receipt. Meanwhile the client
   calls RENEW, to show that it is alive.
3. COMMIT checks the receipts. One transaction deletes the lease, and records the segment with its version or part.
A put that fails ends with ABANDON instead, which deletes the lease and queues notices to delete the staged shards.
For a large put, BEGIN also opens an upload. Each segment is written in this way, and COMPLETE_UPLOAD publishes them.

Invariants:
- The lease is in the catalog before the grant exists, so no shard is written that the catalog cannot account for.
- The grant signs the lease's targets, so a client cannot have a node forward anywhere else.
- A lease is recorded only if the registry is still the one by which its nodes were chosen.
- A put commits only if its receipts meet the bucket's write quorum, in which the nodes of one machine count as one.
  Copies without a receipt are left to repair.
- Commit and abandon both delete the lease, so only one of them can happen.

Each step here is one transaction (catalog/leases.py), and a put depends on nothing that is kept in memory. So after a
coordinator's crash, the client carries on at any coordinator. After a client's crash, garbage collection abandons the
lease once it has gone unrenewed for `lease_seconds`, and for as long as the client would have waited for an outage.
"""

import asyncio
import itertools
import random
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from msgspec import structs

from ...protocol import features, limits
from ...protocol.errors import BadRequest, DiskFull, NotFound, PreconditionFailed, Unavailable
from ...protocol.formats.frames import Geometry
from ...protocol.formats.records import Segment
from ...protocol.formats.registry import Bucket, Group
from ...protocol.ids import NodeId, NodeName, new_id
from ...protocol.messages import client_api as api
from ...protocol.messages.node_api import Target
from ...protocol.messages.route import Empty
from ...protocol.security.forwarding import MAX_FORWARDING_NODES
from ...protocol.security.tokens import GRANT_SECONDS
from ...protocol.write_quorum import durable_enough
from ...runtime.http_server import peer_address
from ...runtime.text import address, format_size, join_names
from ..admin.demand import DemandCounter
from ..admin.placement_errors import placement_errors
from ..catalog import coordinators, leases, objects, segmented_puts, uploads
from ..catalog.transaction import Transaction
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.layout import VACANT, ShardLocation
from ..nodes.outbox_sender import OutboxSender
from ..planning.lease_expiry import hold_seconds
from ..planning.placer import Placer
from ..planning.put_targets import RoomForecast, choose_targets
from ..planning.segment_sizes import segment_bytes
from ..planning.steps import writable_nodes
from .auth import Router
from .repeats import write_once

_RENEWALS_PER_LEASE = 4  # so that a few may be lost or late
_EXTRA_TOMBSTONE_NODES = 2  # nodes that are up and get a delete's tombstone too, in case all the holders are away


class WriteRoutes:
    def __init__(self, context: Context, outbox_sender: OutboxSender, demand: DemandCounter) -> None:
        self._context = context
        self._catalog = context.catalog
        self._outbox_sender = outbox_sender
        self._demand = demand
        # By bucket id, a counter that each put advances, so that puts go round the bucket's groups. It starts at
        # random, so that the first groups are not favoured by every coordinator and after every restart.
        self._put_counters: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(random.getrandbits(16)))
        self._forecast = RoomForecast(context.settings.lease_seconds)

    def add_to(self, router: Router) -> None:
        router.add(api.BEGIN, "write", self._begin)
        router.add(api.RENEW, "write", self._renew)
        router.add(api.COMMIT, "write", self._commit)
        router.add(api.ABANDON, "write", self._abandon)
        router.add(api.DELETE, "write", self._delete)
        router.add(api.CREATE_UPLOAD, "write", self._create_upload)
        router.add(api.COMPLETE_UPLOAD, "write", self._complete_upload)
        router.add(api.ABORT_UPLOAD, "write", self._abort_upload)
        router.add(api.LIST_PARTS, "read", self._list_parts)
        router.add(api.LIST_UPLOADS, "read", self._list_uploads)

    async def _begin(self, request: api.Begin) -> api.Lease:
        limits.check_key(request.key)
        if bool(request.upload) != bool(request.part):
            raise BadRequest(f"A part needs both an upload and a number from 1 to {limits.PARTS:,}.")
        if request.bucket not in self._catalog.registry.buckets_by_name or self._catalog.cluster_row.halted:
            # Another coordinator may just have created the bucket or ended the halt. Any read brings that in.
            await self._catalog.read_batched(lambda snapshot: snapshot.require_current())
        while True:
            if lease := await self._try_begin(request):
                return lease

    async def _may_cut(self) -> bool:
        """A put may end at any coordinator, and one of release 0.1.0 would publish it without its hash and metadata."""
        if not self._catalog.shared:
            return True
        registrations = await self._catalog.read_batched(coordinators.registrations)
        return all(features.SEGMENTED_PUTS.name in each.release.features for each in registrations.values())

    async def _try_begin(self, request: api.Begin) -> api.Lease | None:
        """Returns None if the registry changed between choosing the nodes and recording the lease."""
        context = self._context
        settings = context.settings
        is_large = not 0 < request.size_hint <= settings.segment_bytes
        opens_upload = request.may_cut and not request.upload and is_large and await self._may_cut()
        registry = self._catalog.registry
        bucket = registry.bucket(request.bucket)
        view = context.cluster_view()
        placer = context.placer()
        places = context.places()
        part = 1 if opens_upload else request.part
        most_bytes = 0
        size_hint = request.size_hint
        if request.may_cut and part:
            most_bytes = segment_bytes(settings.segment_bytes, part, request.size_hint, bucket.code.stripe_bytes)
            size_hint = min(size_hint, most_bytes)
        if opens_upload:
            _require_room(request, bucket, view)
        one_segment = structs.replace(request, size_hint=size_hint)
        group_number, group = await self._choose_nodes(one_segment, bucket, view, placer)
        segment = Segment(
            cluster=settings.cluster,
            bucket=bucket.id,
            key=request.key,
            version=request.upload or new_id(),
            id=new_id(),
            part=part,
            code=bucket.code,
            size=0,  # known only at the commit
        )
        held_seconds = min(hold_seconds(request.retry_seconds, settings.lease_seconds), settings.upload_seconds)
        locations = _locations(bucket, group, view, placer)
        label = bucket.label_for(bucket.scheme)
        intent = leases.Intent(segment, group_number, locations, min(held_seconds, GRANT_SECONDS), label)
        self._forecast.begin(segment, group, size_hint, time.monotonic(), view)

        def record_lease(txn: Transaction) -> int | None:
            if txn.registry.stamp != registry.stamp:
                return None
            if opens_upload:
                segmented_puts.create(txn, bucket, request, segment, held_seconds)
            elif request.resumable and part:
                segmented_puts.keep_for_resuming(txn, bucket, segment)
            return leases.begin(txn, bucket, intent)

        lease_stamp = await self._catalog.write(record_lease)
        if not lease_stamp:
            self._forecast.end(segment.id, time.monotonic())
            return None
        if part <= 1 or not request.may_cut:
            self._demand.count(bucket, request.at or places.measured(request.near), writes=1)
        place = places.of_client(request.at, request.near, peer_address.get())
        targets = _targets(bucket, group, place, view, placer)
        return api.Lease(
            segment=segment,
            targets=targets,
            margin=bucket.margin,
            grant=context.node_client.write_grant(segment.id, lease_stamp, targets),
            renew_seconds=settings.lease_seconds / _RENEWALS_PER_LEASE,
            segment_bytes=most_bytes,
        )

    async def _choose_nodes(
        self, request: api.Begin, bucket: Bucket, view: ClusterView, placer: Placer
    ) -> tuple[int, Group]:
        """The number of the put's placement group, and the node for each of its shards."""
        put_number = next(self._put_counters[bucket.id])

        # A node can take a shard if it is up, is not draining, has room, and has not just failed this client.
        shard_bytes = Geometry(bucket.code, max(0, request.size_hint)).shard_bytes
        writable = writable_nodes(view, placer, shard_bytes).difference(request.avoid)
        outlook = self._forecast.outlook(bucket, request.size_hint, time.monotonic(), view)
        if request.avoid:  # A client tries only a few times, so it is spared the nodes that have just filled up too.
            needed_bytes = {name: shard_bytes + self._forecast.unreported_bytes(name) for name in writable}
            writable = frozenset(name for name in writable if view.by_name[name].has_room(needed_bytes[name]))
        free_bytes = {name: view.by_name[name].free_bytes for name in writable}

        # The put gets the next group whose nodes all can. If no group is like that, other nodes stand in.
        choose = partial(choose_targets, bucket, placer, free_bytes, shard_bytes, outlook, put_number)
        with placement_errors():
            placer.distances(bucket.placement, request.at)  # only to refuse a place that the topology lacks
            if bucket.placement != "spread":  # finding stand-ins may run a solver, or price every node
                group_number, group = await asyncio.to_thread(choose)
            else:
                group_number, group = choose()

        # There may be too few stand-ins. Then the put goes ahead with fewer shards, if those could still commit.
        if not durable_enough(group, bucket.code.k, bucket.margin):
            raise _too_few_nodes_error(request, bucket, view, writable)
        return group_number, group

    async def _renew(self, request: api.LeaseRef) -> Empty:
        await self._catalog.write(lambda txn: leases.renew(txn, request.bucket, request.segment))
        self._forecast.renew(request.segment, time.monotonic())
        return Empty()

    async def _commit(self, request: api.Commit) -> api.ObjectInfo:
        limits.check_metadata(request.headers, request.metadata)
        info = await self._catalog.write(lambda txn: leases.commit(txn, request, self._context.signer))
        self._forecast.end(request.segment.id, time.monotonic(), request.segment.size)
        return info

    async def _abandon(self, request: api.LeaseRef) -> Empty:
        def abandon(txn: Transaction) -> None:
            bucket = txn.registry.bucket(request.bucket)
            leases.abandon(txn, [request.segment], bucket.id)

        await self._catalog.write(abandon)
        self._forecast.end(request.segment, time.monotonic())
        return Empty()

    async def _delete(self, request: api.Delete) -> Empty:
        """Waits a few seconds at most for the nodes to have the tombstone, which a rebuild needs as evidence."""
        limits.check_key(request.key)
        extra_nodes = sorted(self._context.cluster_view().sound)[:_EXTRA_TOMBSTONE_NODES]
        try:
            notified_nodes = await self._catalog.write(lambda txn: objects.remove(txn, request, extra_nodes))
            await self._outbox_sender.flush(notified_nodes)
        except (NotFound, PreconditionFailed):
            # If the client has asked twice, the other copy of the request may still be on its way. The refusal is
            # recorded so that it binds that copy too, unless that copy has deleted the object in the meantime.
            refused = await self._catalog.write(lambda txn: objects.refuse_removal(txn, request))
            if refused:
                raise
        return Empty()

    async def _create_upload(self, request: api.Upload) -> api.Upload:
        limits.check_key(request.key)
        limits.check_metadata(request.headers, request.metadata)
        # The upload's id becomes its version's, and read grants are scoped to that. So the caller never chooses it.
        upload = api.Upload(
            bucket=request.bucket, key=request.key, id=new_id(), headers=request.headers, metadata=request.metadata
        )
        return await self._catalog.write(lambda txn: uploads.create(txn, upload))

    async def _complete_upload(self, request: api.Complete) -> api.ObjectInfo:
        """Waits a few seconds at most for the nodes to have the commit record, which alone says which parts count."""
        notified_nodes: set[NodeId] = set()
        view = self._context.cluster_view()

        def complete(txn: Transaction) -> api.ObjectInfo:
            info, holders = uploads.complete(txn, request, view.state)
            leases.end_of_put(txn, request.upload)
            notified_nodes.update(holders)
            return info

        # A copy that was carried out has closed the upload, so the repeat can only look up its result.
        info = await write_once(self._catalog, request.request_id, complete) or await self._catalog.write(complete)
        if not request.blake3:  # A put that was cut has left out no part, and is acknowledged as any other put is.
            await self._outbox_sender.flush(notified_nodes)
        return info

    async def _abort_upload(self, request: api.UploadRef) -> Empty:
        def abort(txn: Transaction) -> None:
            uploads.abort(txn, request)
            leases.end_of_put(txn, request.upload)

        await self._catalog.write(abort)
        return Empty()

    async def _list_parts(self, request: api.ListParts) -> api.Parts:
        return await self._catalog.read(lambda snapshot: uploads.list_parts(snapshot, request))

    async def _list_uploads(self, request: api.ListUploads) -> list[api.Upload]:
        return await self._catalog.read(lambda snapshot: uploads.list_uploads(snapshot, request))


def _locations(bucket: Bucket, group: Group, view: ClusterView, placer: Placer) -> tuple[ShardLocation, ...]:
    """The group as the lease records it: by the nodes' identities, not their names."""
    locations = [(index, view.by_name[name].identity) for index, name in group]
    if bucket.placement == "cost" and not placer.complete(bucket, group):
        # Full copies all have index 0, so without a vacancy nothing would show repair that one is missing.
        locations.append((0, VACANT))
    return tuple(locations)


def _targets(bucket: Bucket, group: Group, place: str | None, view: ClusterView, placer: Placer) -> tuple[Target, ...]:
    """Where the client sends the shards.

    In a cost bucket it sends only to the nearest copy's node, and the nodes forward along a spanning tree. In any other
    it sends each shard straight to its node, as it does if there are more copies than a grant can sign a tree for.
    """

    def target(index: int, name: NodeName, forward: tuple[Target, ...] = ()) -> Target:
        node = view.by_name[name]
        return Target(index=index, node=name, identity=node.identity, url=node.url, forward=forward)

    if bucket.placement != "cost" or len(group) > MAX_FORWARDING_NODES:
        return tuple(target(index, name) for index, name in group)
    tree = placer.write_tree(place, [name for _, name in group])

    def subtree(name: NodeName) -> Target:
        return target(0, name, tuple(subtree(NodeName(child)) for child in tree.forwards[name]))

    return (subtree(NodeName(tree.first)),)


def _require_room(request: api.Begin, bucket: Bucket, view: ClusterView) -> None:
    """Refuse at once a put that would fill the cluster before its end, even with the fewest shards that can commit."""
    needed_bytes = Geometry(bucket.code, max(0, request.size_hint)).shard_bytes * (bucket.code.k + bucket.margin)
    nodes = [node for node in view.by_name.values() if not node.draining]
    free_bytes = sum(node.free_bytes for node in nodes)
    if needed_bytes > free_bytes and all(node.state == "up" for node in nodes):
        raise DiskFull(
            f"{address(bucket.name, request.key)} cannot be stored safely: it needs at least "
            f"{format_size(needed_bytes)} on the nodes, which have {format_size(free_bytes)} free.\n"
            "Free space or add nodes."
        )


def _too_few_nodes_error(
    request: api.Begin, bucket: Bucket, view: ClusterView, writable: frozenset[NodeName]
) -> Unavailable:
    """It is `DiskFull` if no node's return could help, so that a client does not wait for that."""
    unwell = {name for name, node in view.by_name.items() if node.state != "up" or node.problem}
    failing = unwell | (view.by_name.keys() & request.avoid)
    full = {name for name, node in view.by_name.items() if not node.draining} - writable - failing
    wanted = f"{bucket.code} and the loss of one more" if bucket.margin else str(bucket.code)
    advice = []
    if failing:
        advice.append(f"Down or failing: {join_names(failing)}.")
    if full:
        advice.append(f"Without room: {join_names(full)}.")
    advice.append("Bring nodes back, free space or add nodes.")
    lacks_room = full and len(writable | failing) < bucket.code.k + bucket.margin
    return (DiskFull if lacks_room or not failing else Unavailable)(
        f"{address(bucket.name, request.key)} cannot be stored safely: {len(writable)} nodes can take it, too few for "
        f"{wanted}.\n{' '.join(advice)}"
    )
