"""Garbage collection: reclaims expired leases, idle uploads, unreferenced shards and old records of endings.

Invariants:
- Nothing is collected on absence of evidence. A lease must have been watched going unrenewed, and an unreferenced
  shard must be recorded as such.
- A read lease also ends once it has retained a version for `upload_seconds`, however often it is renewed.
- An unreferenced shard is kept while a job has locked its segment. A stale or damaged one is also kept while its
  segment lacks any copy, since it may still rescue a read.
- The collector deletes no shard itself. The transaction that forgets a shard also queues the notice to its node.

Each step is one transaction, so a crash leaves nothing half done. The next leader starts the lease timers again.
"""

import time
from collections import defaultdict
from collections.abc import Mapping

from ...protocol.formats.records import ShardName, ShardsReleased
from ...protocol.ids import NodeId
from ...runtime.daemon import run_all, run_periodically
from ..catalog import endings, leases, outbox, read_leases, retained_versions, segments, unreferenced, uploads
from ..catalog.transaction import Snapshot, Transaction
from ..catalog.unreferenced import UnreferencedShard
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.layout import SegmentRecord
from ..planning.lease_expiry import LeaseExpiry

_TICK_SECONDS = 1
_PAGE_SHARDS = 512  # of one node
_BATCH_SHARDS = 8 * _PAGE_SHARDS
_BATCH_UPLOADS = 100
_ENDINGS_KEPT_SECONDS = 30 * 86_400
_EXPIRE_EVERY_SECONDS = 600


class GarbageCollector:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._catalog = context.catalog
        self._lease_expiry = LeaseExpiry(context.settings.lease_seconds)
        self._read_lease_expiry = LeaseExpiry(context.settings.lease_seconds)
        self._cursors: dict[NodeId, str] = {}  # by node, the segment after which its next page begins

    async def run(self) -> None:
        expire_every_seconds = min(_EXPIRE_EVERY_SECONDS, self._context.settings.upload_seconds / 2)
        await run_all(
            run_periodically("ending expired leases", self._abandon_expired_leases, _TICK_SECONDS),
            run_periodically("ending expired read leases", self._release_expired_read_leases, _TICK_SECONDS),
            run_periodically("releasing unreferenced shards", self._release_unreferenced, _TICK_SECONDS),
            run_periodically("expiring idle uploads", self._expire, expire_every_seconds),
        )

    async def _abandon_expired_leases(self) -> None:
        renewals = await self._catalog.read(leases.renewals)
        now = time.monotonic()
        is_locked = self._context.segment_locks.is_locked  # as the segments are that a conversion is writing
        overdue = [lease_id for lease_id in self._lease_expiry.observe(renewals, now) if not is_locked(lease_id)]
        if not overdue:
            return
        intents = await self._catalog.read(lambda snapshot: [leases.find(snapshot, lease_id) for lease_id in overdue])
        expired = [
            intent.segment.id
            for intent in intents
            if intent and self._lease_expiry.overdue_seconds(intent.segment.id, now) > intent.hold_seconds
        ]
        if expired:
            await self._catalog.write_as_leader(lambda txn: leases.abandon(txn, expired))

    async def _release_expired_read_leases(self) -> None:
        if self._catalog.cluster_row.halted:
            return
        held = await self._catalog.read(read_leases.by_id)
        now = time.monotonic()
        expiry = self._read_lease_expiry
        overdue = expiry.observe({lease_id: lease.renewals for lease_id, lease in held.items()}, now)
        expired = {
            lease_id for lease_id in overdue if expiry.overdue_seconds(lease_id, now) > held[lease_id].hold_seconds
        }
        if held:
            retirements = await self._catalog.read(retained_versions.retirements)
            oldest_ns = time.time_ns() - int(self._context.settings.upload_seconds * 1e9)
            too_old = {version for version, retirement in retirements.items() if retirement.time_ns < oldest_ns}
            expired |= {lease_id for lease_id, lease in held.items() if lease.version in too_old}
        if expired:
            await self._catalog.write_as_leader(lambda txn: read_leases.release(txn, expired))

    async def _expire(self) -> None:
        def expire(txn: Transaction) -> None:
            now_ns = time.time_ns()
            uploads.drop_idle(txn, now_ns - int(self._context.settings.upload_seconds * 1e9), _BATCH_UPLOADS)
            endings.drop_older(txn, now_ns - _ENDINGS_KEPT_SECONDS * 10**9)

        await self._catalog.write_as_leader(expire)

    async def _release_unreferenced(self) -> bool:
        """Returns whether there may be more to release."""
        if self._catalog.cluster_row.halted:
            return False
        view = self._context.cluster_view()
        segment_ids = await self._catalog.read(lambda snapshot: self._next_segments(snapshot, view))
        if not segment_ids:
            return False
        await self._catalog.write_as_leader(lambda txn: self._release(txn, segment_ids))
        return True

    def _next_segments(self, snapshot: Snapshot, view: ClusterView) -> set[str]:
        """The segments that have something to release, in the next page of each node's unreferenced shards."""
        shards: list[UnreferencedShard] = []
        for node in view.up & unreferenced.holders(snapshot):
            page = unreferenced.page_on_node(snapshot, node, self._cursors.get(node, ""), _PAGE_SHARDS)
            self._cursors[node] = page[-1].name.segment if len(page) == _PAGE_SHARDS else ""
            shards += page
            if len(shards) >= _BATCH_SHARDS:
                break
        if not shards:
            return set()
        records = segments.find(snapshot, {shard.name.segment for shard in shards})
        return {shard.name.segment for shard in shards if self._may_release(shard, records, view)}

    def _release(self, txn: Transaction, segment_ids: set[str]) -> None:
        """Judges each shard again, since a job may have started or a node gone down after the read."""
        view = self._context.cluster_view()
        records = segments.find(txn, segment_ids)
        released: dict[NodeId, list[ShardName]] = defaultdict(list)
        for shard in unreferenced.of_segments(txn, segment_ids):
            if self._may_release(shard, records, view):
                released[shard.node].append(shard.name)
        unreferenced.remove(txn, [(node, name) for node, names in released.items() for name in names])
        for node, names in released.items():
            outbox.enqueue(txn, [node], ShardsReleased(tuple(names)))

    def _may_release(self, shard: UnreferencedShard, records: Mapping[str, SegmentRecord], view: ClusterView) -> bool:
        record = records.get(shard.name.segment)
        if not record or shard.node not in view.up:
            return False
        if self._context.segment_locks.is_locked(record.segment.id) or record.is_committed(shard.node, shard.name):
            return False
        return shard.staged or view.whole(record.layout)
