"""A repair job: one step for a batch of segments that share a layout.

    prepare -> record the intent -> transfer -> audit -> commit

The intent enters each shard that the job may write as unreferenced, and gives the job its stamp. The transfer is a
round (`round.py`) or a set of copies (`transfer.py`).

Invariants:
- No node is asked to write a shard before the intent for it is durable.
- A new shard is committed only after it has passed an audit together with shards that were committed before.
- A readable copy is released only once every copy that should exist does, at the earliest in the same commit. A copy
  on a node that takes no writes may also go in the commit that adds its own replacement.
- A segment that changed after it was read, for instance by a delete, is left out. The others still commit.
- Both transactions are fenced, so a deposed leader commits nothing.
- The transfer and the audit wait out an outage, as `planning/patience.py` allows. They do not while another job needs
  one of the segments, or once a further holder has been lost.

A crash before the commit leaves every layout as it was, and perhaps some staged shards, which garbage collection
releases. A crash after it leaves the nodes' notices in the outbox.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec import structs

from ...protocol.errors import Unavailable
from ...protocol.formats.records import ShardsCommitted, VersionCommitted
from ...protocol.ids import NodeId, new_id
from ...protocol.messages.operator_api import JobStatus
from ...runtime.text import pluralize
from ..catalog import objects, outbox, segments, unreferenced
from ..catalog.segments import ShardOnNode
from ..catalog.transaction import Transaction
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.layout import Layout, Origin, SegmentRecord
from ..nodes.audit import AuditResult, audit, audit_and_record, verify_by_decoding
from ..nodes.outages import reach_of
from ..nodes.remote_task import Rate
from ..planning.brokers import BrokerSelector
from ..planning.patience import Patience
from ..planning.steps import Step
from .round import RoundTransfer
from .transfer import CopyTransfer, Transfer


class _Change(NamedTuple):
    """A segment's record before the step and after it."""

    old: SegmentRecord
    new: SegmentRecord


class RepairJob:
    def __init__(
        self,
        context: Context,
        view: ClusterView,
        batch: Sequence[SegmentRecord],
        step: Step,
        rate: Rate,
        brokers: BrokerSelector,
        avoided: frozenset[NodeId],
        relabel: Callable[[Layout], Layout] = lambda layout: layout,
    ) -> None:
        """The job reads from the `avoided` nodes only if there is no other way.

        `relabel` lets a conversion pass the segments to another plan, in the commit that moves them.
        """
        self.id = new_id()  # also the id of its round, which is part of each regenerated shard's name
        self._context = context
        self._view = view  # as of the job's start
        self._batch = list(batch)  # recording the intent drops the segments that have changed
        self._step = step
        self._avoided = avoided
        self._relabel = relabel
        self._bucket = context.catalog.registry.bucket_of(batch[0].layout)
        self._auditing = False
        self._patience: Patience | None = None  # from the transfer on
        self.new_layout: Layout | None = None  # of the segments that it has committed
        layout = batch[0].layout
        self._transfer: Transfer
        if step.regenerate:
            self._transfer = RoundTransfer(
                context,
                view,
                layout,
                step.added,
                rate,
                avoided,
                round_id=self.id,
                code=self._bucket.code,
                brokers=brokers,
            )
        else:
            self._transfer = CopyTransfer(context, view, layout, step.added, rate, avoided)

    def status(self) -> JobStatus:
        progress = self._transfer.progress(self._batch)
        return JobStatus(
            id=self.id,
            kind=self._transfer.kind,
            bucket=self._bucket.name,
            sources=[node.name for node in self._transfer.sources],
            targets=[self._view.by_identity[identity].name for _, identity in self._step.added],
            segments=len(self._batch),
            total_bytes=progress.total_bytes,
            rs_bytes=progress.rs_bytes,
            done_bytes=progress.done_bytes,
            broker=progress.broker,
            auditing=self._auditing,
            delivered_bytes=progress.delivered_bytes,
            waiting_for=sorted(self._patience.awaited(time.monotonic())) if self._patience else [],
            edges=list(progress.edges),
            cross_site_bytes=progress.cross_site_bytes,
            rs_cross_site_bytes=progress.rs_cross_site_bytes,
        )

    def stands_aside(self) -> bool:
        return self._patience is not None and self._patience.stands_aside(time.monotonic())

    async def run(self) -> int:
        """Returns how many segments were committed."""
        catalog = self._context.catalog
        await self._transfer.prepare()
        self._step = self._step.adding_only(self._transfer.targets)
        stamp, changes = await catalog.write_as_leader(self._record_intent)
        self._batch = [change.old for change in changes]
        if not changes:
            return 0
        try:
            with self._context.patient_job(f"A {self._transfer.kind}", self._is_in_the_way) as self._patience:
                await self._transfer.run(self._batch, [change.new for change in changes], stamp, self._patience)
                self._auditing = True
                passed, suspect_ids = await self._audit(changes)
            await self._transfer.cancel()  # a helper may still be waiting for its last acknowledgement
            committed = await catalog.write_as_leader(lambda txn: self._commit(txn, passed))
        except asyncio.CancelledError:
            await self._transfer.cancel()
            raise
        except Exception:
            await self._transfer.cancel()
            await catalog.write_as_leader(self._transfer.traffic(committed=[]).add_to_catalog)
            raise
        self.new_layout = committed[0].layout if committed else None
        self._record_event(committed)
        if suspect_ids:
            suspects = await catalog.read(lambda snapshot: segments.find(snapshot, suspect_ids))
            await audit_and_record(self._context, list(suspects.values()), without=self._nodes_left_out_of_audit())
        return len(committed)

    def _is_in_the_way(self) -> bool:
        view = self._context.cluster_view()
        holders = self._batch[0].layout.holders()
        if any(view.state(holder) == "lost" and self._view.state(holder) != "lost" for holder in holders):
            return True
        return self._context.segment_locks.any_wanted(record.segment.id for record in self._batch)

    def _after_step(self, old: SegmentRecord) -> SegmentRecord:
        regenerated = self._transfer.new_coefficients()
        origins = old.origins | {index: Origin(self.id, old.origin(index).generation + 1) for index in regenerated}
        layout = old.layout.changed(self._step.added, self._step.release, regenerated)
        return structs.replace(old, layout=self._relabel(layout), origins=origins)

    def _added_shards(self, new: SegmentRecord) -> list[ShardOnNode]:
        return [(node, new.shard_metadata(index)) for index, node in self._step.added]

    def _record_intent(self, txn: Transaction) -> tuple[int, list[_Change]]:
        """Record what may come to exist, so that neither a crash nor a delete at any later point leaks a shard."""
        current = segments.find(txn, [old.segment.id for old in self._batch])
        changes = [_Change(old, self._after_step(old)) for old in self._batch if current.get(old.segment.id) == old]
        unreferenced.add(txn, [shard for change in changes for shard in self._added_shards(change.new)], "draft")
        return txn.next_stamp(), changes

    async def _audit(self, changes: Sequence[_Change]) -> tuple[list[_Change], list[str]]:
        """Returns the changes that may be committed, and the ids of the segments that may have a damaged shard."""
        skipped = self._nodes_left_out_of_audit()
        silent = {node for node in self._view.up if reach_of(self._context, node) == "silent"}
        up = (self._context.cluster_view().up | silent) - skipped
        failed = self._transfer.failed_positions()
        arrived = [change for position, change in enumerate(changes) if position not in failed]
        moved_indices = {index for index, node in self._step.copy + self._step.release if node in up}
        shards = [self._shards_to_audit(change.new, moved_indices, up) for change in arrived]

        def suffices(responded: set[NodeId]) -> bool:
            """The segments share their layout, so the first stands for all."""
            folded = [(node, shard) for node, shard in shards[0] if node in responded]
            required = self._required_shards(arrived[0].new, moved_indices, skipped)
            return required <= set(folded) and self._transfer.agreement_suffices(folded)

        results = await audit(self._context, shards, patience=self._patience, suffices=suffices)
        passed = []
        suspect_ids = [changes[position].old.segment.id for position in failed]
        for change, result in zip(arrived, results, strict=True):
            sound = await self._passes_audit(change.new, result, moved_indices, skipped)
            if sound:
                passed.append(change)
            if result.broken or not sound:
                suspect_ids.append(change.old.segment.id)
        return passed, suspect_ids

    def _nodes_left_out_of_audit(self) -> frozenset[NodeId]:
        """The avoided nodes that took no part. But before a readable copy is released, all its twins are checked."""
        if not self._step.regenerate and any(node in self._view.up for _, node in self._step.release):
            return frozenset()
        taking_part = {node.identity for node in self._transfer.sources} | {node for _, node in self._step.added}
        return (self._avoided | self._context.blamed_nodes()) - taking_part

    def _shards_to_audit(self, new: SegmentRecord, moved_indices: set[int], up: frozenset[NodeId]) -> list[ShardOnNode]:
        """A copy is compared with its source. A regenerated shard has no twin, and is compared with all the others."""
        if self._step.regenerate:
            return new.shards_on(up)
        locations = (*new.layout.locations(), *self._step.release)
        return [(node, new.shard_metadata(index)) for index, node in locations if index in moved_indices and node in up]

    def _required_shards(
        self, new: SegmentRecord, moved_indices: set[int], skipped: frozenset[NodeId]
    ) -> set[ShardOnNode]:
        remaining_copies = {
            (node, shard) for node, shard in new.shards_on(self._view.up - skipped) if shard.index in moved_indices
        }
        return remaining_copies.union(self._added_shards(new))

    async def _passes_audit(
        self, new: SegmentRecord, result: AuditResult, moved_indices: set[int], skipped: frozenset[NodeId]
    ) -> bool:
        if not result.agree or not self._required_shards(new, moved_indices, skipped) <= set(result.folded):
            return False
        if self._transfer.agreement_suffices(result.folded):
            return True
        if not result.broken and self._transfer.is_cheaper_to_repeat():
            raise Unavailable("too few holders are left to audit the new shards")
        return await verify_by_decoding(self._context, result.folded, patience=self._patience) == {}

    def _commit(self, txn: Transaction, passed: Sequence[_Change]) -> list[SegmentRecord]:
        if passed and not all(map(txn.registry.belongs, self._relied_on(passed[0].new.layout))):
            raise Unavailable("a node was forgotten or wiped meanwhile")
        current = segments.find(txn, [change.old.segment.id for change in passed])
        changes = [change for change in passed if current.get(change.old.segment.id) == change.old]
        committed = [change.new for change in changes]
        added = [(node, shard.name) for new in committed for node, shard in self._added_shards(new)]
        unreferenced.remove(txn, added)
        segments.change(txn, changes)
        targets = {node for node, _ in added}
        for target in targets:
            outbox.enqueue(txn, [target], ShardsCommitted(tuple(name for node, name in added if node == target)))
        if targets:  # each node keeps the commit record of every version that it has a shard of
            for bucket_id, key in {(new.segment.bucket, new.segment.key) for new in committed if new.live}:
                if version := objects.find(txn, bucket_id, key):
                    outbox.enqueue(txn, targets, VersionCommitted(version))
        self._transfer.traffic(committed).add_to_catalog(txn)
        return committed

    def _relied_on(self, new: Layout) -> set[NodeId]:
        """A step that only replaces lost shards is a gain whatever has become of the other holders."""
        regenerated = {index for index, _ in self._step.regenerate}
        if regenerated and all(
            index in regenerated and node not in self._view.up for index, node in self._step.release
        ):
            return {node for _, node in self._step.regenerate}
        return new.holders() & self._view.up

    def _record_event(self, committed: Sequence[SegmentRecord]) -> None:
        if not committed or not self._step.added:
            return
        status = self.status()
        shards = pluralize(len(status.targets), "shard")
        what = f"{shards} of {pluralize(len(committed), 'segment')} in {self._bucket.name}"
        text = self._transfer.summary(what, ", ".join(status.targets), self._transfer.traffic(committed))
        self._context.events.record(text, ended=status, job=self.id)
