"""One pass over what the nodes hold. The package's docstring has its phases, its invariants and what a crash leaves."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

from msgspec import structs

from ...protocol import limits
from ...protocol.errors import PlanariaError, Unavailable
from ...protocol.formats.records import ShardName, Tombstone, Version
from ...protocol.formats.registry import Entry
from ...protocol.ids import NodeId, epoch_of, last_encoding_id
from ...protocol.messages.node_api import (
    INVENTORY,
    LACKS,
    RECORDS,
    TOMBSTONES,
    InventoryCursor,
    InventoryEntry,
    PageCursor,
)
from ...protocol.messages.route import Request, Response, Route
from ...runtime.text import pluralize
from ..catalog import fork, handover, inventories, outbox, outdated, segments, unmerged
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..model.layout import SegmentRecord
from . import encodings, in_doubt, merge_objects, merge_shards
from .commit_registry import bucket_removals, commit_registry
from .discover import discover
from .encodings import OtherEncoding
from .errors import CatalogOutOfOrder, SourceFailed, SourceOutOfOrder, ascending
from .merge_shards import FoundShards, RebuildScope, SegmentChange
from .progress import Phase, RebuildProgress, save_progress
from .queued_deletes import QueuedDeletes
from .restamp import restamp_objects, restamp_tombstones
from .sorted_merge import END, SortedMerge
from .verify import verify

T = TypeVar("T")

_NODE_TIMEOUT_SECONDS = 3
_POLL_SECONDS = 0.05
_BATCH_SEGMENTS = 512
_BATCH_BYTES = 512 << 20


class RebuildPass:
    def __init__(self, context: Context, progress: RebuildProgress) -> None:
        self.progress = progress  # as last saved; only `_commit` replaces it, once its transaction is durable
        self._context = context
        self._catalog = context.catalog
        self._term = context.catalog.term  # the pass writes in no other, even if this coordinator leads again
        self._queued_deletes: dict[NodeId, QueuedDeletes] = {}  # by node; `_omit_deleted` keeps them current

    async def run(self) -> None:
        """Go on from the saved progress to the end."""
        phases: dict[Phase, Callable[[], Awaitable[None]]] = {
            "nodes": self._merge_registry,
            "marks": self._merge_tombstones,
            "records": self._merge_commit_records,
            "shards": self._merge_shards,
        }
        while self.progress.phase != "done":
            await phases[self.progress.phase]()

    async def drop_sources(self, failed: set[NodeId]) -> None:
        """Go on without these nodes. If no source is left, start again by looking for some."""
        remaining = self.progress.sources - failed
        await self._update_progress(sources=remaining, phase=self.progress.phase if remaining else "nodes")

    async def _merge_registry(self) -> None:
        discovery = await discover(self._context, _NODE_TIMEOUT_SECONDS if self.progress.outdated else 0)
        if not discovery.urls:
            raise Unavailable("No node answers. Start the nodes; the rebuild goes on as soon as one does.")
        if self.progress.outdated:
            while await self._write(outbox.withdraw_some):
                pass
            await self._write(outdated.drop_untrusted_rows)
            await self._write(lambda txn: fork.confirm(txn, discovery.highest_stamps))
        removals = await self._catalog.read(lambda snapshot: bucket_removals(snapshot, discovery, self.progress))
        for removal in removals:
            await self._empty_bucket(removal)
        await self._commit(lambda txn: commit_registry(txn, discovery, self.progress))
        await self._wait_until_sources_are_up()

    async def _empty_bucket(self, removal: Entry) -> None:
        after_key: str | None = ""

        def delete_page(txn: Transaction) -> RebuildProgress:
            nonlocal after_key
            after_key, deleted = merge_objects.apply_bucket_removal(txn, removal, after_key or "")
            return self.progress.plus(removed=deleted)

        while after_key is not None:
            await self._commit(delete_page)

    async def _wait_until_sources_are_up(self) -> None:
        """A node that has only just entered the registry is not up until the NodeMonitor has heard from it."""
        give_up_at = time.monotonic() + _NODE_TIMEOUT_SECONDS
        while not self._context.cluster_view().up.issuperset(self.progress.sources) and time.monotonic() < give_up_at:
            await asyncio.sleep(_POLL_SECONDS)

    async def _restamp(self) -> None:
        since_restore = await self._catalog.read_batched(fork.load)
        if not since_restore.offset:
            return
        for bucket_id in self._catalog.registry.buckets:
            restamp_page = partial(restamp_objects, fork=since_restore, bucket_id=bucket_id)
            after_key: str | None = ""
            while after_key is not None:
                after_key = await self._write(partial(restamp_page, after_key=after_key))
        after = None
        while after := await self._write(partial(restamp_tombstones, fork=since_restore, after=after)):
            pass
        await self._write(fork.clear)

    async def _merge_tombstones(self) -> None:
        def apply(txn: Transaction, page: list[Tombstone]) -> RebuildProgress:
            return self.progress.plus(removed=merge_objects.apply_tombstones(txn, page))

        await self._restamp()
        if not await self._has_unmerged_source():
            await self._update_progress(phase="shards", cursor="")
            return
        # The catalog has the tombstones of the merged nodes.
        unmerged_sources = self.progress.sources & await self._catalog.read_batched(unmerged.nodes)
        remaining_nodes = sorted(node for node in unmerged_sources if node > self.progress.cursor)
        for node in remaining_nodes:
            cursor = PageCursor()
            while page := await self._call(node, TOMBSTONES, cursor):
                keys = [(tombstone.bucket, tombstone.key) for tombstone in page]
                if not ascending([(cursor.first, cursor.second), *keys]):
                    raise SourceOutOfOrder(node)
                await self._commit(partial(apply, page=page))
                cursor = PageCursor(page[-1].bucket, page[-1].key)
            await self._update_progress(cursor=node)
        await self._update_progress(phase="records", cursor="")

    async def _merge_commit_records(self) -> None:
        resume_after = self.progress.cursor

        async def fetch(node: NodeId, last: Version | None) -> list[Version]:
            return await self._call(node, RECORDS, PageCursor(last.id if last else resume_after))

        def adopt(txn: Transaction, batch: list[Version]) -> RebuildProgress:
            retention = txn.registry.retention
            maybe_lost = []
            maybe_deleted = []
            for version in batch:
                untrusted = all(node in retention.untrusted_nodes for node, _ in copies_by_id[version.id])
                if untrusted and version.stamp <= retention.horizon:
                    maybe_deleted.append(version)
                elif version.stamp < self.progress.lost_before:
                    maybe_lost.append(version)
            if self.progress.outlived:
                merge_objects.withdraw(txn, maybe_deleted)
            adopted = merge_objects.adopt(txn, maybe_lost)
            return structs.replace(self.progress.plus(adopted=adopted), cursor=batch[-1].id)

        merge = SortedMerge(
            self.progress.sources, fetch, id_of=lambda version: version.id, weight=_segment_count, after=resume_after
        )
        bound = ""
        while bound != END:
            bound = await merge.fill()
            copies_by_id = merge.take(bound)
            versions = [_latest(copies_by_id[version_id]) for version_id in sorted(copies_by_id)]
            for batch in _batches(versions, _segment_count, _BATCH_SEGMENTS):
                await self._commit(partial(adopt, batch=batch))
        await self._update_progress(phase="shards", cursor="")

    async def _merge_shards(self) -> None:
        resume_after = _last_shard_of(self.progress.cursor) if self.progress.cursor else None

        async def fetch(node: NodeId, last: InventoryEntry | None) -> list[InventoryEntry]:
            return await self._call(node, INVENTORY, InventoryCursor(last.name if last else resume_after))

        def last_of_extent(entry: InventoryEntry) -> str:
            """So that all encodings of an extent come in one turn."""
            return last_encoding_id(entry.name.segment)

        merge = SortedMerge(self.progress.sources, fetch, id_of=last_of_extent, after=self.progress.cursor)
        bound = ""  # each turn deals with the segments whose ids lie between the cursor and this
        while bound != END:
            bound = await merge.fill()
            page = await self._catalog.read(partial(segments.page, after=self.progress.cursor, count=limits.PAGE))
            if not ascending([self.progress.cursor, *(record.segment.id for record in page)]):
                raise CatalogOutOfOrder
            if len(page) == limits.PAGE:
                bound = min(bound, last_encoding_id(page[-1].segment.id))
            found = encodings.by_segment(merge.take(bound).values())
            records = [record for record in page if last_encoding_id(record.segment.id) < bound]
            for batch in _batches(records, _audit_weight, _BATCH_BYTES):
                await self._verify_and_commit(batch, found)
            known_ids = {record.segment.id for record in records}
            unknown = [(segment_id, shards) for segment_id, shards in found.items() if segment_id not in known_ids]
            for start in range(0, len(unknown), _BATCH_SEGMENTS):
                unknown_batch = dict(unknown[start : start + _BATCH_SEGMENTS])
                await self._write(partial(in_doubt.classify_unknown, found=unknown_batch, progress=self.progress))
            await self._update_progress(
                cursor=max([self.progress.cursor, *map(last_encoding_id, [*known_ids, *found])])
            )
        after: str | None = ""
        while after is not None:
            after = await self._write(partial(in_doubt.review_unseen, after=after, progress=self.progress))
        await self._finish()

    async def _verify_and_commit(self, batch: list[SegmentRecord], found: Mapping[str, FoundShards]) -> None:
        def scope_in(snapshot: Snapshot) -> RebuildScope:
            return RebuildScope(
                sources=self.progress.sources,
                unmerged_nodes=frozenset(unmerged.nodes(snapshot)),
                halted=self.progress.outdated,
            )

        def plan(snapshot: Snapshot) -> tuple[list[SegmentChange], list[OtherEncoding]]:
            planned = merge_shards.plan_changes(snapshot.registry, batch, found, scope_in(snapshot))
            return planned, encodings.find_others(snapshot, batch, found, scope_in(snapshot))

        def commit(txn: Transaction, changes: list[SegmentChange]) -> RebuildProgress:
            done = merge_shards.commit_changes(txn, changes)
            shards_of_others = encodings.take_better(txn, others, scope_in(txn))
            removed = merge_objects.forget_vanished(txn, done.vanished, self.progress.lost_before)
            return self.progress.plus(
                shards=done.adopted_shards + shards_of_others, damaged=done.damaged_shards, removed=removed
            )

        planned, others = await self._catalog.read(plan)
        with self._context.segment_locks.try_lock(change.segment.id for change in planned) as locked:
            changes = [change for change in planned if change.segment.id in locked]
            if not changes and not others:
                return
            if not self.progress.outdated:
                await self._omit_deleted(changes, others)
            else:
                await self._confirm_missing([change.old for change in changes], found)
            await verify(
                self._context, [each.verification for each in changes] + [each.verification for each in others]
            )
            await self._commit(partial(commit, changes=changes))

    async def _omit_deleted(self, changes: list[SegmentChange], others: list[OtherEncoding]) -> None:
        """Leave out the candidates whose deletes are queued. The audit rejects those that are gone already.

        The segments are locked, so no further shard of theirs is released.
        """
        uncommitted = [
            (change.verification, candidate)
            for change in changes
            for candidate in change.verification.candidates
            if not change.old.is_committed(candidate.node, candidate.shard.name)
        ]
        uncommitted += [(each.verification, candidate) for each in others for candidate in each.verification.candidates]
        await self._write(lambda _: None)  # so that a release which began before the locks has been committed
        for node in {candidate.node for _, candidate in uncommitted}:
            await self._catalog.read(self._queued_deletes.setdefault(node, QueuedDeletes(node)).catch_up)
        for verification, candidate in uncommitted:
            if candidate.shard.name in self._queued_deletes[candidate.node]:
                verification.candidates.remove(candidate)

    async def _confirm_missing(self, records: list[SegmentRecord], found: Mapping[str, FoundShards]) -> None:
        """Ask by name for the committed shards that no inventory has listed, since those are given up with no audit.

        An inventory that is out of order may list such a shard only later, when its object would be gone already.
        """
        unlisted: dict[NodeId, list[ShardName]] = defaultdict(list)
        for record in records:
            listed = {(node, entry.name) for node, entry in found.get(record.segment.id, ())}
            for node, shard in record.shards_on(self.progress.sources):
                if (node, shard.name) not in listed:
                    unlisted[node].append(shard.name)
        for node, names in unlisted.items():
            lacking = await self._call(node, LACKS, names)
            if set(lacking) != set(names):
                raise SourceOutOfOrder(node)

    async def _finish(self) -> None:
        def finish(txn: Transaction) -> RebuildProgress:
            unmerged.remove(txn, self.progress.sources)
            inventories.drop_all(txn)  # reconciliation then tells each node which shards are committed and which may go
            if merged_a_node:
                handover.start_over(txn)
                fork.clear(txn)
            txn.cluster_row.halted = None
            return structs.replace(self.progress, phase="done", cursor="", outlived=False)

        merged_a_node = await self._has_unmerged_source()
        await self._commit(finish)
        if merged_a_node:
            self._context.events.record(
                f"rebuilt the catalog from {pluralize(len(self.progress.sources), 'node')}",
                epoch=epoch_of(self._catalog.cluster_row.stamp),
                adopted=self.progress.adopted,
            )

    async def _has_unmerged_source(self) -> bool:
        """Whether the pass reads a node that may know more than the catalog."""
        return bool(self.progress.sources & await self._catalog.read_batched(unmerged.nodes))

    async def _call(self, identity: NodeId, route: Route[Request, Response], request: Request) -> Response:
        node = self._context.cluster_view().by_identity.get(identity)
        if not node:
            raise SourceFailed(identity, Unavailable("A node was forgotten while the rebuild was reading it."))
        try:
            return await self._context.call_while_up(node, route, request)
        except PlanariaError as error:
            raise SourceFailed(identity, error) from None

    async def _update_progress(self, **fields: object) -> None:
        await self._commit(lambda _: structs.replace(self.progress, **fields))

    async def _commit(self, step: Callable[[Transaction], RebuildProgress]) -> None:
        """Run a step, and save the progress that it returns in the same transaction."""

        def step_and_save(txn: Transaction) -> RebuildProgress:
            progress = step(txn)
            if progress != self.progress:
                save_progress(txn, progress)
            return progress

        self.progress = await self._write(step_and_save)

    async def _write(self, change: Callable[[Transaction], T]) -> T:
        return await self._catalog.write_in_term(self._term, change, even_if_halted=self.progress.outdated)


def _latest(copies: Sequence[tuple[NodeId, Version]]) -> Version:
    """Of the nodes' commit records for one version. They can differ if it was once adopted from doubt."""
    return max((version for _, version in copies), key=lambda version: version.stamp)


def _last_shard_of(segment_id: str) -> ShardName:
    """A name that no shard of this segment sorts after."""
    return ShardName(segment_id, index=255, round="f" * 32)


def _segment_count(version: Version) -> int:
    return len(version.extents)


def _audit_weight(record: SegmentRecord) -> int:
    """The segment's size, with a floor that keeps a batch of small ones to `_BATCH_SEGMENTS`."""
    return max(record.segment.size, _BATCH_BYTES // _BATCH_SEGMENTS)


def _batches(items: Sequence[T], weight: Callable[[T], int], batch_weight: int) -> Iterator[list[T]]:
    """Each batch ends with the item that brings it to `batch_weight`."""
    batch: list[T] = []
    total = 0
    for item in items:
        batch.append(item)
        total += weight(item)
        if total >= batch_weight:
            yield batch
            batch = []
            total = 0
    if batch:
        yield batch
