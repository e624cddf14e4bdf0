"""Compares each node's inventory with the catalog.

That is due after a start of its daemon, a restore of its disk, a scrub, and its report that shard files have vanished.

A shard in the inventory is one of these:

    committed, and the node knows that     nothing to do
    committed, but the node does not know  the notices are queued again
    committed, but its metadata differs    the segment is audited
    of a known segment, but not committed  recorded as stale, for garbage collection
    of a version retained for its readers  nothing to do
    of a spare encoding of a live extent   the node is told to delete it, once the catalog's encoding is whole
    of a segment that is known to be over  the node is told to delete it
    of a put that is still under way       nothing to do
    anything else                          kept, and reported as unknown

A committed shard that the inventory lacks is recorded as damage, and repair replaces it.

Invariants:
- A shard is given up only on positive evidence: its segment ended, its segment's layout does not include it, or another
  encoding of its extent is whole.
- An unmerged node is not reconciled, since it may know more than the catalog.
- A node is recorded as reconciled only once it has confirmed every notice that resulted. Tombstones expire only
  while every node has that record. A restore that is noted meanwhile makes the reconciliation start again.

A crash leaves the node unrecorded, so the next leader reconciles it from the start. Every step is safe to repeat.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from msgspec import structs

from ...protocol import limits
from ...protocol.errors import PlanariaError
from ...protocol.formats.records import (
    Segment,
    SegmentsAbandoned,
    ShardName,
    ShardsCommitted,
    Tombstone,
    VersionCommitted,
    VersionRetired,
)
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import INVENTORY, LACKS, Heartbeat, InventoryCursor, InventoryEntry
from ...runtime.backoff import Backoff
from ..catalog import (
    conversions,
    damage,
    endings,
    in_doubt_segments,
    inventories,
    leases,
    objects,
    outbox,
    restores,
    retained_versions,
    segments,
    tombstones,
    unmerged,
    unreferenced,
)
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..model.cluster_view import NodeView
from ..model.layout import SegmentRecord
from ..nodes.outbox_sender import NoticesNotTaken, nodes_taking_notices, wait_until_delivered
from ..segment_locks import SegmentLocks

_MISSING = "the shard is missing"
_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 300


class _Retry(NamedTuple):
    boot: str  # A node that has started again is tried at once.
    at: float
    backoff: Backoff
    error: PlanariaError


class ReconcileWorker:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._catalog = context.catalog
        self._requested: set[NodeId] = set()  # nodes to reconcile though they have not restarted; each leaves when done
        # By node, the boot at which all was done but for its taking the notices. Until it can, a repeat is in vain.
        self._held_up: dict[NodeId, str] = {}
        # By node, the heartbeat's boot and `file_losses` when its last reconciliation under this leader began.
        self._file_losses: dict[NodeId, tuple[str, int]] = {}
        self._retries: dict[NodeId, _Retry] = {}  # of the nodes whose last reconciliation failed
        self._spares_wait_for: dict[NodeId, str] = {}  # by node, a segment that was not whole, so that a spare stayed

    def request_all(self) -> None:
        self._requested = set(self._context.cluster_view().by_identity)
        self._held_up.clear()
        self._retries.clear()

    async def reconcile_due_nodes(self, should_yield: Callable[[], bool]) -> None:
        """Stops before the next node if `should_yield` says so."""
        if self._catalog.cluster_row.halted:
            return
        reconciled_boots, unmerged_nodes, restored_at = await self._catalog.read_batched(_read_state)
        await self._request_for_spares()
        last_error = None
        nodes = self._context.cluster_view().by_identity
        # The latest restore comes first, since until then the shards that it has lost count as healthy.
        for identity in sorted(nodes, key=lambda identity: -restored_at.get(identity, 0)):
            if should_yield():
                break
            heartbeat = self._context.presence.of(identity, time.monotonic()).heartbeat
            if not heartbeat or identity not in self._context.cluster_view().up or identity in unmerged_nodes:
                continue
            self._note_file_losses(heartbeat)
            if reconciled_boots.get(identity) == heartbeat.boot and identity not in self._requested:
                continue
            retry = self._retries.get(identity)
            if retry and retry.boot == heartbeat.boot and time.monotonic() < retry.at:
                last_error = retry.error
                continue
            if self._held_up.get(identity) == heartbeat.boot and identity not in nodes_taking_notices(self._context):
                continue
            self._held_up.pop(identity, None)
            try:
                await self._reconcile(nodes[identity], heartbeat.boot, restored_at.get(identity))
                self._retries.pop(identity, None)
            except NoticesNotTaken:
                self._held_up[identity] = heartbeat.boot
            except PlanariaError as error:  # one node's failure must not keep the others waiting
                last_error = error
                self._put_off(identity, heartbeat.boot, error)
            if await self._catalog.read_batched(restores.noted_at) != restored_at:
                break
        if last_error:
            raise last_error

    async def _request_for_spares(self) -> None:
        awaited = dict(self._spares_wait_for)
        if not awaited:
            return
        records = await self._catalog.read(lambda snapshot: segments.find(snapshot, set(awaited.values())))
        view = self._context.cluster_view()
        for node, segment_id in awaited.items():
            if segment_id not in records or view.whole(records[segment_id].layout):
                del self._spares_wait_for[node]
                self._requested.add(node)

    def _is_whole(self, node: NodeId, record: SegmentRecord, unverified: set[NodeId]) -> bool:
        """If not, the node is reconciled again once it is."""
        is_whole = self._context.cluster_view().whole(record.layout) and unverified.isdisjoint(record.layout.holders())
        if not is_whole:
            self._spares_wait_for[node] = record.segment.id
        return is_whole

    def _note_file_losses(self, heartbeat: Heartbeat) -> None:
        boot, handled = self._file_losses.get(heartbeat.identity, (None, 0))
        if heartbeat.file_losses > (handled if boot == heartbeat.boot else 0):
            self._file_losses[heartbeat.identity] = heartbeat.boot, heartbeat.file_losses
            self._requested.add(heartbeat.identity)
            self._held_up.pop(heartbeat.identity, None)

    def _put_off(self, identity: NodeId, boot: str, error: PlanariaError) -> None:
        """Each try starts from the first shard, so one that keeps failing must not fill a thin link."""
        retry = self._retries.get(identity)
        backoff = (
            retry.backoff if retry and retry.boot == boot else Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        )
        self._retries[identity] = _Retry(boot, time.monotonic() + backoff.next_delay(), backoff, error)

    async def _reconcile(self, node: NodeView, boot: str, restored_at: int | None) -> None:
        await self._record_missing(node)
        versions_in_doubt = await self._catalog.read_batched(in_doubt_segments.count_versions)
        unknown_shards = 0
        found_mismatch = False
        cursor = InventoryCursor()
        while page := await self._context.call_while_up(node, INVENTORY, cursor):
            mismatches = await self._catalog.read(partial(_mismatches, node=node.identity, page=page))
            if mismatches:
                found_mismatch = True
                locks = self._context.segment_locks
                is_whole = partial(self._is_whole, node.identity)
                resolve = partial(
                    resolve_mismatches, node=node.identity, entries=mismatches, locks=locks, is_whole=is_whole
                )
                unknown_shards += await self._catalog.write_as_leader(resolve)
            cursor = InventoryCursor(page[-1].name)
        if found_mismatch:
            await wait_until_delivered(self._context, [node.identity])

        def record(txn: Transaction) -> None:
            if restores.noted_at(txn).get(node.identity) != restored_at:
                return
            if unknown_shards and in_doubt_segments.count_versions(txn) != versions_in_doubt:
                inventories.drop(txn, node.identity)  # some of those that were counted may be resolved by now
                return
            inventories.record(txn, node.identity, boot, unknown_shards)
            if not unknown_shards:
                restores.set_trusted(txn, node.identity, trusted=True)

        await self._catalog.write_as_leader(record)
        self._requested.discard(node.identity)

    async def _record_missing(self, node: NodeView) -> None:
        """A shard is durable before it is committed, so the node is asked after the catalog is read."""
        after: str | None = ""
        while after is not None:
            read_page = partial(segments.page_held_by, node=node.identity, after=after, count=limits.PAGE)
            page, after = await self._catalog.read(read_page)
            held = [(record, _shards_on(node.identity, record)) for record in page]
            names = [name for _, shards in held for name in shards]
            missing = set(await self._context.node_client.call(node, LACKS, names)) if names else set()
            findings = [
                (record, {(name.index, node.identity): _MISSING for name in lost})
                for record, shards in held
                if (lost := missing.intersection(shards))
            ]
            if findings:
                await self._catalog.write_as_leader(partial(damage.record, found=findings))


def _shards_on(node: NodeId, record: SegmentRecord) -> list[ShardName]:
    return [record.shard_metadata(index).name for index, holder in record.layout.locations() if holder == node]


def _read_state(snapshot: Snapshot) -> tuple[dict[NodeId, str], set[NodeId], dict[NodeId, int]]:
    return inventories.reconciled_boots(snapshot), unmerged.nodes(snapshot), restores.noted_at(snapshot)


def _mismatches(snapshot: Snapshot, node: NodeId, page: Sequence[InventoryEntry]) -> list[InventoryEntry]:
    records = segments.find(snapshot, {entry.name.segment for entry in page})
    return [entry for entry in page if not _matches(node, entry, records.get(entry.name.segment))]


def _matches(node: NodeId, entry: InventoryEntry, record: SegmentRecord | None) -> bool:
    """Whether the shard is committed, has the catalog's metadata, and has its commit record beside it."""
    if not record or not record.is_committed(node, entry.name):
        return False
    node_knows = bool(entry.version_stamp and entry.committed_stamp)
    if record.live and not node_knows:
        return False
    return entry.metadata == record.shard_metadata(entry.name.index)


def resolve_mismatches(
    txn: Transaction,
    node: NodeId,
    entries: Sequence[InventoryEntry],
    locks: SegmentLocks,
    is_whole: Callable[[SegmentRecord, set[NodeId]], bool] = lambda *_: False,
) -> int:
    """Act on the shards that the catalog has evidence about. Returns how many are unknown; those are kept."""
    records = segments.find(txn, {entry.name.segment for entry in entries})
    retained = {version for version, each in retained_versions.retirements(txn).items() if node in each.nodes}
    unknown_shards = 0
    lacking_notices: dict[tuple[str, str], list[ShardName]] = defaultdict(list)  # by bucket and key
    spares: dict[tuple[str, str], set[str]] = defaultdict(set)  # likewise, the encodings to delete
    for entry in entries:
        name = entry.name
        shard = entry.metadata
        record = records.get(name.segment)
        if not record:
            is_retained = shard and shard.segment.version in retained
            if is_retained or leases.find(txn, name.segment):
                continue
            if kept := shard and conversions.kept_encoding(txn, shard.segment):
                # Its ending is no evidence, since nodes that were restored may have the only encoding that is left.
                if is_whole(kept, _unverified_nodes(txn) - {node}):
                    spares[kept.segment.bucket, kept.segment.key].add(name.segment)
                else:
                    unknown_shards += 1
            elif not _delete_orphan(txn, node, entry):
                unknown_shards += 1
        elif record.is_committed(node, name):
            if shard != record.shard_metadata(name.index):
                damage.suspect(txn, [name.segment])
            elif record.live:
                lacking_notices[record.segment.bucket, record.segment.key].append(name)
        elif shard and shard.segment != record.segment:
            unknown_shards += 1
        elif locks.is_locked(name.segment):
            continue  # a job may be about to commit it
        elif shard:
            unreferenced.add(txn, [(node, shard)], "stale")
        elif name.index < record.segment.code.n:  # Its file or its metadata is gone, and only its row takes up room.
            remains = structs.replace(record.shard_metadata(name.index), round=name.round)
            unreferenced.add(txn, [(node, remains)], "damaged")
    for (bucket_id, key), names in lacking_notices.items():  # once for each version, whose record lists all its parts
        if version := objects.find(txn, bucket_id, key):
            outbox.enqueue(txn, [node], ShardsCommitted(tuple(names)))
            outbox.enqueue(txn, [node], VersionCommitted(version))
    for (bucket_id, key), segment_ids in spares.items():
        if version := objects.find(txn, bucket_id, key):
            conversions.delete_spares(txn, version, segment_ids, [node])
    return unknown_shards


def _unverified_nodes(snapshot: Snapshot) -> set[NodeId]:
    """Those that may lack shards which the catalog still counts."""
    restored = restores.noted_at(snapshot).keys() - inventories.reconciled_boots(snapshot).keys()
    return restored | unmerged.nodes(snapshot)


def _delete_orphan(txn: Transaction, node: NodeId, entry: InventoryEntry) -> bool:
    """Tell the node to delete a shard of a segment that the catalog lacks, if there is evidence that it ended."""
    segment_ids = (entry.name.segment,)
    ending = endings.find(txn, entry.name.segment)
    if entry.metadata and entry.version_stamp:  # the node has a commit record, which only a tombstone can end
        segment = entry.metadata.segment
        live = objects.find(txn, segment.bucket, segment.key)
        if not live or live.id != segment.version:
            superseded_at = max(tombstones.deleted_at(txn, segment.bucket, segment.key), live.stamp if live else 0)
            if not ending and superseded_at <= entry.version_stamp:
                return False
            stamp = entry.version_stamp + 1
            if live:
                stamp = min(stamp, live.stamp)  # so that the tombstone spares the live version
            tombstone = Tombstone(segment.bucket, segment.key, stamp)
            tombstones.keep_at_end(txn, tombstone)
            outbox.enqueue(txn, [node], VersionRetired(tombstone, segment_ids))
            return True
    if ending is None and not (entry.metadata and _is_ended_part(txn, entry.metadata.segment)):
        return False
    outbox.enqueue(txn, [node], SegmentsAbandoned(segment_ids))
    return True


def _is_ended_part(snapshot: Snapshot, segment: Segment) -> bool:
    return bool(segment.part and tombstones.ended_uploads(snapshot, [segment.version]))
