"""Rescue: saves segments with fewer than k committed shards, where stale and damaged shards still hold the rest.

A round needs k whole shards. Decoding needs only k sound blocks of each stripe, which may lie in different shards from
stripe to stripe, and in shards of an older generation. A segment's rescue has the phases of a repair job:

    lock -> record the intent -> each target node decodes and writes -> audit -> commit

Invariants:
- A rescued shard has the name and coefficients that the catalog records for its index, so no rank changes.
- It is committed only after its audit, and only if the segment has not changed since it was read.
- A blamed node is left out, as a source and as a target, unless the segment cannot be rescued without it.
- Rescue goes on while repair is paused, since the data cannot be read without it.
- A rescue waits out an outage, as `planning/patience.py` allows. Segments are rescued one at a time, but one that has
  waited for long is set aside, and goes on beside the next.
- A segment's lock is asked for only if it can be rescued, since that makes a waiting job give way.

A crash before the commit leaves the layout as it was. What was written is on record as unreferenced, and the next
leader tries again.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from cachetools import LRUCache
from msgspec import structs

from ...protocol.errors import PlanariaError, Unavailable
from ...protocol.formats.records import ShardMetadata, ShardsCommitted, VersionCommitted
from ...protocol.formats.registry import Placement
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import RescueTask
from ...runtime.backoff import Backoff
from ...runtime.daemon import run_periodically
from ...runtime.text import join_names, pluralize
from ..catalog import damage, objects, outbox, segments, unreferenced
from ..catalog.segments import LayoutUsage, ShardOnNode
from ..catalog.transaction import Snapshot, Transaction
from ..catalog.unreferenced import UnreferencedShard
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.layout import VACANT, Layout, SegmentRecord
from ..nodes.audit import audit, verify_by_decoding
from ..nodes.remote_task import RemoteTask
from ..planning.patience import Patience
from .traffic import TrafficTotals

_TICK_SECONDS = 1
_PAGE_SEGMENTS = 256
_MOST_SET_ASIDE = 16
_FAILED_SOURCES_REMEMBERED = 100_000


class RescueWorker:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._catalog = context.catalog
        self._running = asyncio.Lock()  # held throughout `rescue_due_segments`, which alone changes the fields below
        # The count of presence changes and the unreadable layouts at the last attempt.
        self._last_attempted: tuple[int, list[LayoutUsage]] | None = None
        self._backoff = Backoff(first_seconds=2, longest_seconds=300)
        self.last_error: str | None = None  # of the last attempt, for the operator
        self._retry_at = math.inf  # when to try the same again; never, unless the last attempt failed
        # Hashes of the sets of shards that did not decode, so that none is read twice in vain.
        self._failed_sources: LRUCache[int, None] = LRUCache(_FAILED_SOURCES_REMEMBERED)
        self._set_aside: dict[str, asyncio.Task[None]] = {}  # by segment id, until the first attempt after its end
        self._patiences: dict[str, Patience] = {}  # by segment id; each rescue adds and removes its own

    async def run(self) -> None:
        try:
            await run_periodically("rescuing segments", self.rescue_due_segments, _TICK_SECONDS)
        finally:
            for rescue in self._set_aside.values():
                rescue.cancel()
            await asyncio.gather(*self._set_aside.values(), return_exceptions=True)

    def is_running(self) -> bool:
        return self._running.locked() or bool(self._set_aside)

    async def pending(self) -> bool:
        """Whether a rescue is under way, or about to be tried for the first time."""
        view = self._context.cluster_view()
        unreadable = await self._catalog.read(lambda snapshot: _unreadable_layouts(snapshot, view))
        if not unreadable or self._catalog.cluster_row.halted:
            return False
        if self.is_running():
            return True
        return (self._context.presence.changes, unreadable) != self._last_attempted

    async def rescue_due_segments(self) -> None:
        """Try when nodes or layouts have changed since the last attempt, or when its back-off has passed."""
        async with self._running:
            if self._catalog.cluster_row.halted:
                return
            self._collect_set_aside()
            presence_changes = self._context.presence.changes
            view = self._context.cluster_view()
            unreadable = await self._catalog.read(lambda snapshot: _unreadable_layouts(snapshot, view))
            if (presence_changes, unreadable) != self._last_attempted:
                self._last_attempted = (presence_changes, unreadable)
                self._backoff.reset()
            elif time.monotonic() < self._retry_at:
                return
            self._retry_at = time.monotonic() + self._backoff.next_delay()
            first_error = None
            for usage in unreadable:
                error = await self._rescue_layout(usage.layout, view)
                first_error = first_error or error
            self.last_error = f"A rescue failed, and will be tried again: {first_error}." if first_error else None
            if first_error:
                raise first_error
            self._retry_at = math.inf

    def _collect_set_aside(self) -> None:
        """After one of them has ended, well or not, whatever is still unreadable is tried again."""
        for segment_id in [segment_id for segment_id, rescue in self._set_aside.items() if rescue.done()]:
            self._last_attempted = None
            with suppress(PlanariaError):
                self._set_aside.pop(segment_id).result()

    async def _rescue_layout(self, layout: Layout, view: ClusterView) -> PlanariaError | None:
        """Goes on past a segment that fails, and returns the last error."""
        last_error: PlanariaError | None = None
        after = ""
        while page := await self._catalog.read(partial(_next_segments, layout=layout, after=after)):
            for record, spares in page:
                try:
                    if record.segment.id not in self._set_aside:
                        await self._rescue_or_set_aside(record, spares, view)
                except PlanariaError as error:
                    last_error = error
                after = record.segment.id
        return last_error

    async def _rescue_or_set_aside(
        self, record: SegmentRecord, spares: Sequence[UnreferencedShard], view: ClusterView
    ) -> None:
        segment_id = record.segment.id
        rescue = asyncio.create_task(self._rescue_segment(record, spares, view))
        try:
            while not rescue.done():
                patience = self._patiences.get(segment_id)
                if patience and patience.stands_aside(time.monotonic()) and len(self._set_aside) < _MOST_SET_ASIDE:
                    self._set_aside[segment_id] = rescue
                    return
                await asyncio.wait([rescue], timeout=_TICK_SECONDS)
        except asyncio.CancelledError:
            rescue.cancel()
            await asyncio.gather(rescue, return_exceptions=True)
            raise
        rescue.result()

    async def _rescue_segment(
        self, record: SegmentRecord, spares: Sequence[UnreferencedShard], view: ClusterView
    ) -> None:
        """`spares` are its stale and damaged shards. It is tried again at once whenever a further node is blamed."""
        blamed = self._context.blamed_nodes()
        while True:
            try:
                if not await self._rescue_from(record, spares, view, without=blamed) and blamed:
                    await self._rescue_from(record, spares, view, without=frozenset())
                return
            except PlanariaError:
                if self._context.blamed_nodes() <= blamed:
                    raise
                blamed |= self._context.blamed_nodes()

    async def _rescue_from(
        self, record: SegmentRecord, spares: Sequence[UnreferencedShard], view: ClusterView, without: frozenset[NodeId]
    ) -> bool:
        """Returns False if the nodes that are up, less those in `without`, cannot rescue the segment."""
        segment = record.segment
        nodes = view.up - without
        spares = [spare for spare in spares if spare.node in nodes]
        committed = record.shards_on(nodes)
        sources = committed + [(spare.node, _metadata_of(spare, record)) for spare in spares]
        placement = self._catalog.registry.bucket_of(record.layout).placement
        blamed = self._context.blamed_nodes()
        sound = [spare for spare in spares if spare.node not in blamed and not view.by_identity[spare.node].problem]
        targets = _choose_targets(record, sound, placement, view) or _choose_targets(record, spares, placement, view)
        distinct_sources = len({shard.coefficients for _, shard in sources})
        sources_hash = hash(frozenset(sources))
        if not targets or distinct_sources < segment.code.k or sources_hash in self._failed_sources:
            return False

        with (
            self._context.segment_locks.try_lock([segment.id]) as locked,
            self._context.patient_job("A rescue", is_in_the_way=lambda: False) as patience,
        ):
            if not locked:
                raise Unavailable("a job is still at work on a segment that it cannot repair")
            self._patiences[segment.id] = patience
            try:
                decoded = await self._write_and_commit(record, committed, sources, targets, view, patience)
            finally:
                del self._patiences[segment.id]
        if not decoded:
            self._failed_sources[sources_hash] = None
        return decoded

    async def _write_and_commit(
        self,
        record: SegmentRecord,
        committed: list[ShardOnNode],
        sources: list[ShardOnNode],
        targets: list[ShardOnNode],
        view: ClusterView,
        patience: Patience,
    ) -> bool:
        """Returns False if the sources do not decode."""

        def grants() -> list[str]:
            return [self._context.node_client.grant("read", record.segment.version)]

        stamp = await self._catalog.write_as_leader(lambda txn: _record_intent(txn, record, targets))
        sources_by_url = [(view.by_identity[identity].url, shard) for identity, shard in sources]
        target_nodes = {view.by_identity[identity] for identity, _ in targets}
        source_nodes = {view.by_identity[identity] for identity, _ in sources}
        moved_bytes = 0
        for node in target_nodes:
            shards = [shard for identity, shard in targets if identity == node.identity]
            spec = RescueTask(shards, sources_by_url, *grants())
            task = RemoteTask(
                self._context, node, spec, self._rate, patience=patience, sources=source_nodes, new_grants=grants
            )
            await task.start(stamp)
            report = await task.finish()
            moved_bytes += report.moved_bytes
            if report.failed:
                return False

        if not await self._passes_audit(committed, targets, patience):
            raise Unavailable("rescued shards did not pass their audit")
        if await self._catalog.write_as_leader(lambda txn: _commit(txn, record, targets, view, moved_bytes)):
            names = join_names(node.name for node in target_nodes)
            self._context.events.record(f"rescued {pluralize(len(targets), 'shard')} stripe by stripe, on {names}")
        return True

    def _rate(self) -> float | None:
        return self._catalog.registry.controls.limit_bytes_per_second

    async def _passes_audit(self, committed: list[ShardOnNode], rescued: list[ShardOnNode], patience: Patience) -> bool:
        targets = {node for node, _ in rescued}
        (result,) = await audit(self._context, [committed + rescued], patience=patience, suffices=targets.issubset)
        if not set(rescued) <= set(result.folded):
            return False
        if result.agree:
            return True
        wrong = await verify_by_decoding(self._context, result.folded, patience=patience)
        return wrong is not None and wrong.keys().isdisjoint(rescued)


def _metadata_of(spare: UnreferencedShard, record: SegmentRecord) -> ShardMetadata:
    return ShardMetadata(
        segment=record.segment,
        index=spare.name.index,
        generation=spare.generation,
        round=spare.name.round,
        coefficients=spare.coefficients,
    )


def _choose_targets(
    record: SegmentRecord, spares: Sequence[UnreferencedShard], placement: Placement, view: ClusterView
) -> list[ShardOnNode]:
    """Each missing shard goes back to the node that has its damaged or stale copy, unless that has a shard already."""
    taken = {(index, node) for index, node in record.layout.locations() if node in view.up}
    targets = []
    damaged_first = sorted(spares, key=lambda spare: spare.kind != "damaged")
    for spare in damaged_first:
        index = spare.name.index
        shard = record.shard_metadata(index)
        if placement == "cost":  # every full copy has the same index
            has_copy = (index, spare.node) in taken
        else:
            has_copy = any(taken_index == index for taken_index, _ in taken)
        node_has_shard = any(node == spare.node for _, node in taken)
        may_share_node = placement == "latency" and spare.name == shard.name  # it goes back where the plan put it
        if not has_copy and (may_share_node or not node_has_shard):
            taken.add((index, spare.node))
            targets.append((spare.node, shard))
    return targets


def _unreadable_layouts(snapshot: Snapshot, view: ClusterView) -> list[LayoutUsage]:
    """Those with fewer than k shards on nodes that are up. None, if there is nothing to rescue them from."""
    if not unreferenced.any_rescue_source(snapshot):
        return []
    return [
        usage
        for usage in segments.layouts_in_use(snapshot)
        if len(view.readable_indices(usage.layout)) < snapshot.registry.bucket_of(usage.layout).code.k
    ]


def _next_segments(
    snapshot: Snapshot, layout: Layout, after: str
) -> list[tuple[SegmentRecord, list[UnreferencedShard]]]:
    """A page of the layout's segments that have stale or damaged shards, each with those shards."""
    segment_ids = segments.ids_with_rescue_sources(snapshot, layout, after, _PAGE_SEGMENTS)
    if not segment_ids:
        return []
    records = segments.find(snapshot, segment_ids)
    spares: dict[str, list[UnreferencedShard]] = {segment_id: [] for segment_id in segment_ids}
    for shard in unreferenced.of_segments(snapshot, segment_ids):
        if not shard.staged:
            spares[shard.name.segment].append(shard)
    return [(records[segment_id], spares[segment_id]) for segment_id in segment_ids]


def _is_unchanged(txn: Transaction, record: SegmentRecord) -> bool:
    return segments.find(txn, [record.segment.id]).get(record.segment.id) == record


def _record_intent(txn: Transaction, record: SegmentRecord, targets: list[ShardOnNode]) -> int:
    """Returns the stamp that the nodes' writes carry."""
    if not _is_unchanged(txn, record):
        raise Unavailable("a segment changed before it could be rescued")
    unreferenced.add(txn, targets, "draft")
    return txn.next_stamp()


def _commit(
    txn: Transaction, record: SegmentRecord, targets: list[ShardOnNode], view: ClusterView, moved_bytes: int
) -> bool:
    segment = record.segment
    nodes = {node for node, _ in targets}
    if not _is_unchanged(txn, record) or not all(map(txn.registry.belongs, nodes)):
        return False
    added = [(shard.index, node) for node, shard in targets]
    indices = {index for index, _ in added}
    replaced = [(index, node) for index, node in record.layout.locations() if index in indices and node not in view.up]
    if txn.registry.bucket_of(record.layout).placement == "cost":
        added.append((0, VACANT))  # there may still be too few full copies, and a vacancy makes repair count them
    unreferenced.remove(txn, [(node, shard.name) for node, shard in targets])
    segments.change(txn, [(record, structs.replace(record, layout=record.layout.changed(added, replaced)))])
    for node, shard in targets:
        outbox.enqueue(txn, [node], ShardsCommitted((shard.name,)))
    if record.live and (version := objects.find(txn, segment.bucket, segment.key)):
        outbox.enqueue(txn, nodes, VersionCommitted(version))
    damage.suspect(txn, [segment.id])  # the shards that were committed all along had too few others to be compared with
    TrafficTotals(copied_bytes=moved_bytes).add_to_catalog(txn)
    return True
