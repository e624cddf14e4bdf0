"""Applies what the catalog's outbox delivers to a node: notices and registry entries. Only this deletes shards.

What each notice does:
    VersionCommitted   Stores the commit record, if the node has a shard of the version, and stamps the put's shards.
    ShardsCommitted    Stamps the shards that a round or a copy brought.
    VersionRetired     Stores the tombstone, and deletes the version's segments.
    SegmentsAbandoned  Deletes segments that never became part of a version, or that a conversion has replaced.
    ShardsReleased     Deletes single shards that no layout has on this node.

Invariants:
    1. A delivery is one transaction, and `applied_serial` advances in it. A notice batch at or below that serial is
       skipped, so a delivery may be repeated, also by another coordinator.
    2. Every delete fences its segment at the notice's stamp, even if no shard was there yet. The store then refuses
       writes of that segment with an earlier stamp. Fences are dropped after two days, long after any grant expires.
    3. Files are unlinked, and their directories synced, before the transaction commits. The opposite order could leave
       a deleted file without a row, and the next start would index it again. A file that cannot be unlinked
       is set aside (see file_removal.py).
    4. A segment that a stored commit record lists is never abandoned. A shard that was written at or after the stamp
       of its release is not deleted.
    5. A tombstone stays until the catalog lets it go, so the node's clock plays no part. A commit record stays for
       as long as the node has a shard of its version.
    6. A delivery that follows a batch which the node no longer has is not applied.

What a crash leaves:
    before the commit   The old rows, of which some may have lost their files. The coordinator got no response, so it
                        delivers the same batches again, and they finish the delete.
    after the commit    The whole delivery applied. If the response was lost, the repeated batches are skipped.
"""

import logging
import time
from collections.abc import Iterable
from contextlib import suppress

from ...protocol.errors import Damaged, DiskFull, PlanariaError
from ...protocol.formats.envelope import unpack
from ...protocol.formats.records import (
    Notice,
    SegmentsAbandoned,
    ShardName,
    ShardsCommitted,
    ShardsReleased,
    Version,
    VersionCommitted,
    VersionRetired,
)
from ...protocol.messages.node_api import Delivery
from .activity import current_activity
from .file_removal import FileRemoval
from .index_transaction import IndexTransaction, ShardRow
from .store import Store

log = logging.getLogger(__name__)

# A fence has to outlast any write that was under way when its segment was deleted. Grants expire much sooner than this.
_FENCE_SECONDS = 2 * 86_400


def apply(store: Store, delivery: Delivery) -> None:
    """Apply a delivery durably. On a full disk, give up the reserve file and try once more."""
    store.offered_bytes = delivery.offered_bytes
    if store.counters.applied_serial < delivery.previous_serial:
        return
    try:
        _apply_in_transaction(store, delivery)
    except DiskFull:
        store.make_room_for_deletes()
        _apply_in_transaction(store, delivery)
    store.create_reserve_file()
    with suppress(PlanariaError):
        store.measure_space()


def _apply_in_transaction(store: Store, delivery: Delivery) -> None:
    with store.index.transaction() as transaction:
        counters = transaction.counters
        removal = FileRemoval(store.data_dir, transaction)
        applier = _NoticeApplier(transaction, removal)
        for batch in delivery.batches:
            if batch.serial > counters.applied_serial:
                for notice in batch.notices:
                    applier.apply(notice, batch.stamp)
                    current_activity().note_write()
                counters.applied_serial = batch.serial
        for entry in delivery.entries:
            transaction.put_registry_entry(entry)
            counters.registry_stamp = max(counters.registry_stamp, entry.stamp)
        counters.highest_stamp = max(counters.highest_stamp, counters.applied_serial, counters.registry_stamp)
        transaction.delete_tombstones_up_to(delivery.confirmed_stamp)
        transaction.delete_fences_before(int(time.time()) - _FENCE_SECONDS)
        removal.sync()
        transaction.release_free_pages()


def _lists_segment(packed_version: bytes, segment: str) -> bool:
    try:
        version = unpack(packed_version, Version)
    except Damaged:  # what is left of the record may still show that the segment has to be kept
        return segment.encode() in packed_version
    return any(extent.segment == segment for extent in version.extents)


class _NoticeApplier:
    """Applies notices within one transaction."""

    def __init__(self, transaction: IndexTransaction, removal: FileRemoval) -> None:
        self._removal = removal
        self._transaction = transaction

    def apply(self, notice: Notice, stamp: int) -> None:
        match notice:
            case VersionCommitted(version):
                self._record_version(version)
            case ShardsCommitted(names):
                self._transaction.set_committed_stamp(names, stamp)
            case VersionRetired(tombstone, segments):
                self._transaction.put_tombstone(tombstone)
                for segment in segments:
                    self._delete_segment(segment, stamp)
            case SegmentsAbandoned(segments):
                for segment in segments:
                    self._abandon_segment(segment, stamp)
            case ShardsReleased(names):
                for name in names:
                    self._release_shard(name, stamp)

    def _record_version(self, version: Version) -> None:
        if self._transaction.has_shard_of_version(version.id):
            self._transaction.put_commit_record(version)
            self._transaction.set_committed_stamp_of_put(version)

    def _abandon_segment(self, segment: str, stamp: int) -> None:
        # A multipart version may have left some of its parts out, so its record has to list this very segment.
        if any(_lists_segment(record, segment) for record in self._transaction.commit_records_of_segment(segment)):
            log.warning("refused to abandon a committed segment", extra={"segment": segment})
        else:
            self._delete_segment(segment, stamp)

    def _delete_segment(self, segment: str, stamp: int) -> None:
        self._fence(segment, stamp)
        self._delete_shards(self._transaction.shards_of_segment(segment))

    def _release_shard(self, name: ShardName, stamp: int) -> None:
        self._fence(name.segment, stamp)
        # A job that began after the release may have brought the same shard here again.
        self._delete_shards(self._transaction.shards_written_before(name, stamp))

    def _fence(self, segment: str, stamp: int) -> None:
        self._transaction.put_fence(segment, stamp, int(time.time()))

    def _delete_shards(self, shards: Iterable[ShardRow]) -> None:
        for shard in shards:
            if shard.file:
                self._removal.remove(shard.file)
            self._transaction.delete_shard(shard)
            self._transaction.counters.used_bytes -= shard.size_bytes
