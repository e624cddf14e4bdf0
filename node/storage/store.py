"""The shards on one disk. Every method blocks, and any thread may call it.

A small shard is a row of the index. A larger one is a file under shards/, and a row that refers to it.

States of a shard:
    staged     A `ShardWriter` holds it in memory or in drafts/. No reader can see it.
    stored     `Store.commit` has made it durable and given it a row. It is served, and listed in the inventory.
    deleted    A notice has removed it and fenced its segment (see notices.py).

Storing a shard does not put it in a layout. It is a committed shard only once the catalog has done that, which a
notice reports. The shard's `committed_stamp` is 0 until that notice arrives.

Invariants:
    1. A file is synced before it is renamed into shards/, and that directory is synced before the row is committed.
       `commit` returns only after that, so a receipt or a task's report always speaks of a durable shard.
    2. A put never overwrites a shard. Only a task does, and only with a shard of the same name.
    3. A write is refused if a fence on its segment has a later stamp, so a slow writer cannot undo a delete.
       A fence is kept for two days.
    4. `used_bytes` is the sum of the sizes in the rows, and changes in the same transaction as they do.
    5. Only a notice deletes a stored shard. A file under shards/ that cannot be understood is left alone.
    6. Nothing that a failed sync covered is acknowledged. A staged file is discarded, a transaction is rolled back and
       written again, and a directory is changed before it is synced again.
    7. One bad file fails only the work on that shard, and a disk that fails as a whole blames no shard.

What a crash leaves, and what the next start does about it:
    before the rename           At most a file in drafts/. The start empties that directory.
    before the row's commit     A file with no row, unless the rename was lost. A scan indexes it from its footer,
                                with stamp 0. If it replaced a file, the old row describes it. A small shard is gone.
    before the writer is told   A stored shard that nobody has a receipt for. It stays until a notice deletes it.

A killed process, unlike a power cut, can also leave writes that are visible but not durable. The start therefore syncs
the data directory, shards/ and the index before the node writes anything. The scan runs while the node serves (see
upkeep.py). Until it ends, a file without a row is neither overwritten nor reported as missing.
"""

import logging
import os
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...protocol.errors import Conflict, Damaged, DiskFull, NotFound, PlanariaError, Unavailable, describe
from ...protocol.formats.envelope import unpack
from ...protocol.formats.records import ShardMetadata, ShardName
from ...protocol.ids import extent_key, new_id
from ...protocol.limits import PAGE
from ...protocol.messages.node_api import InventoryEntry
from ...runtime.durable import make_directory, sync_directory
from ..threads import Defer, at_once
from .activity import current_activity
from .data_dir import DataDir, DataDirLock
from .directories import rewrite_directory
from .disk_errors import DISK_FULL, DiskFailed, blame_file, translate_read_errors, translate_write_errors
from .file_removal import FileRemoval
from .index import Index, InventoryRow, StoredShard
from .index_transaction import IndexTransaction, StoreCounters
from .shard_reader import file_size
from .shard_writer import ShardWriter
from .space import Space

log = logging.getLogger(__name__)

WRITE_CANCELLED = "the write was cancelled before it ended"
STILL_INDEXING = "it is still indexing its shard files"

_RESERVE_FILE_BYTES = 4 << 20
_LEFTOVERS_AT_ONCE = 16
_ROUNDED_BITS = 6
_UNDELETED_DRAFTS_LIMIT = 4_096


@dataclass(frozen=True, slots=True)
class PendingShard:
    """A finished staged shard that waits to be committed."""

    staged: ShardWriter
    stamp: int  # of the put or the job that wrote it
    replaces: bool = False  # A task's verified shard may replace a damaged one of the same name.


@dataclass(slots=True)
class _Renames:
    """What one commit has done under shards/ so far."""

    new_files: list[Path] = field(default_factory=list)  # Files that replaced a shard are not among these.
    directories: set[Path] = field(default_factory=set)


class Store:
    def __init__(
        self,
        data_dir: DataDir,
        reserve_bytes: int = 0,
        defer: Defer = at_once,
        *,
        writable: bool = True,
        lock: DataDirLock | None = None,
    ) -> None:
        self.data_dir = data_dir
        self._undeleted_drafts = deque[Path](maxlen=_UNDELETED_DRAFTS_LIMIT)  # any others go at the next start
        self.index = Index(data_dir.index_file)
        # The most that the topology lets this node store, or None for no limit. Registrations and deliveries set it.
        self.offered_bytes: int | None = None
        self.space = Space(0, 0)  # as `measure_space` last found it
        # New whenever the store is opened, since it may then hold other shards. Coordinators compare its inventory.
        self.boot = new_id()
        self.scanned_boot: str | None = None  # Whoever has scanned the files for this boot sets it.
        self._reserve_bytes = reserve_bytes  # Shards leave this much of the file system free.
        self._defer = defer  # runs the clean-ups of discarded writers
        self._lock = lock  # if the caller took one
        # This lock outlasts the transaction, so that cleaning up a failed commit cannot delete the next one's file.
        self._commit_lock = threading.Lock()
        self._commit_failed = False  # If so, a directory that it made may be visible but not durable.
        self._closed = False
        self._open(writable=writable)

    def reopen(self, *, writable: bool) -> None:
        """Open the store anew, on a disk that has become writable or was mounted again. Failing that, read-only."""
        with self._commit_lock:
            if self._closed:
                raise DiskFailed("it is stopping")
            moved = not self.index.is_in_place()
            if moved and self._lock:
                with translate_read_errors():
                    self._lock.renew()
            try:
                self._open(writable=writable)
            except PlanariaError:
                self._open(writable=False)
                raise
            finally:
                if moved or self.index.writable:
                    self.boot = new_id()

    def close(self) -> None:
        with self._commit_lock:
            self._closed = True
            self.index.close()

    @property
    def counters(self) -> StoreCounters:
        return self.index.counters

    @property
    def scan_pending(self) -> bool:
        """Whether files may lack their rows. A read-only store could not add any. This does not block."""
        return self.scanned_boot != self.boot and self.index.writable

    def measure_space(self) -> Space:
        with translate_read_errors():
            space = Space.of(self.data_dir.path)
        self.space = space
        return space

    def free_bytes(self) -> int:
        """How much more the node can store, within both its reserve and its offer. This does not block."""
        free_bytes = self.space.free_bytes - self._reserve_bytes
        if self.offered_bytes is not None:
            free_bytes = min(free_bytes, self.offered_bytes - self.counters.used_bytes)
        return max(0, free_bytes)

    def free_bytes_beyond_offer(self) -> int:
        """The file system's room for shards, rounded down so that it seldom changes. 0 unless the offer is less."""
        free_bytes = self.space.free_bytes - self._reserve_bytes
        if free_bytes <= self.free_bytes():
            return 0
        dropped_bits = max(0, free_bytes.bit_length() - _ROUNDED_BITS)
        return free_bytes >> dropped_bits << dropped_bits

    def stage(self) -> ShardWriter:
        return ShardWriter(self.data_dir.staging, self._require_room, self._defer, self._undeleted_drafts.append)

    def commit(self, shards: Sequence[PendingShard]) -> list[PlanariaError | None]:
        """Commit staged shards durably, in one transaction. Return for each one why it was refused, or None."""
        renames = _Renames()
        with self._commit_lock:
            try:
                with self.index.transaction() as transaction:
                    if self._commit_failed:
                        rewrite_directory(self.data_dir.shards)
                    refusals = [self._commit_one(transaction, shard, renames) for shard in shards]
                    for directory in renames.directories:
                        sync_directory(directory)
                        current_activity().note_write()
            except PlanariaError:
                self._commit_failed = True
                for path in renames.new_files:  # they have no row, so no notice could delete them
                    with suppress(OSError):
                        path.unlink()
                raise
            self._commit_failed = False
        return refusals

    def adopt(self, shards: Sequence[ShardMetadata]) -> int:
        """Give rows to files that a scan found without, unless they have been stored or deleted since. Count them."""
        adopted: list[Path] = []
        with self._commit_lock, self.index.transaction() as transaction:
            for metadata in shards:
                name = metadata.name
                if transaction.shard_size_bytes(name) is not None or transaction.is_leftover(name):
                    continue
                path = self.data_dir.shard_file(name)
                if size_bytes := self._size_if_readable(path):
                    transaction.put_shard(metadata, written_stamp=0, size_bytes=size_bytes, frame=None)
                    transaction.counters.used_bytes += size_bytes
                    adopted.append(path)
            for directory in {path.parent for path in adopted}:
                rewrite_directory(directory)
        return len(adopted)

    def retry_leftovers(self) -> None:
        """Try again to remove some of the files that were set aside, and the drafts that a sick disk kept."""
        self._retry_drafts()
        for name in self.index.leftovers(_LEFTOVERS_AT_ONCE):
            with self.index.transaction() as transaction:  # one each, since a bad file may take seconds to fail
                removal = FileRemoval(self.data_dir, transaction)
                removal.retry(name)
                removal.sync()

    def _retry_drafts(self) -> None:
        """It stops at the first that fails, which then goes to the back."""
        for _ in range(len(self._undeleted_drafts)):
            path = self._undeleted_drafts.popleft()
            try:
                path.unlink(missing_ok=True)
            except OSError:
                self._undeleted_drafts.append(path)
                return

    def find(self, name: ShardName) -> StoredShard:
        stored = self.index.find_shard(name)
        if stored is not None:
            return stored
        if self._awaits_row(name):
            raise Unavailable(STILL_INDEXING)
        raise NotFound("it does not have the shard")

    def lacks(self, names: Sequence[ShardName]) -> list[ShardName]:
        """Those of the shards that have no row, or whose file is missing or bad."""
        lacking = [name for name in names if not self._has(name)]
        self.index.require_in_place()  # on a disk that is not mounted, every file is missing
        return lacking

    def inventory(self, after: ShardName | None) -> list[InventoryEntry]:
        """One page of the shards that have a row, in the order of their names."""
        page = [self._inventory_entry(row) for row in self.index.inventory_rows(after, PAGE)]
        self.index.require_in_place()
        return page

    def inventory_of(self, segments: Iterable[str]) -> list[InventoryEntry]:
        """The shards of these segments, and of every other encoding of their extents."""
        rows = (row for segment in segments for row in self.index.inventory_rows_under(extent_key(segment)))
        return [self._inventory_entry(row) for row in rows]

    def file_rows(self, after: ShardName | None, limit: int) -> tuple[list[ShardName], ShardName | None]:
        """The shards among the next rows that are files, and the name to go on from, or None at the end."""
        rows = self.index.inventory_rows(after, limit)
        return [row.name for row in rows if row.is_file], rows[-1].name if len(rows) == limit else None

    def without_files(self, names: Iterable[ShardName]) -> set[ShardName]:
        """Those of the shards whose row refers to a file that does not exist. A bad file is another matter."""
        missing = set()
        for name in names:
            with suppress(Damaged):
                if file_size(self.data_dir.shard_file(name)) is None and self.index.shard_is_file(name):
                    missing.add(name)
        self.index.require_in_place()
        return missing

    def make_room_for_deletes(self) -> None:
        """On a full disk, even a delete needs room to write to the index. A merged log is written over in place."""
        self._release_reserve_file()
        with suppress(DiskFull):
            self.index.checkpoint()

    def create_reserve_file(self) -> None:
        """Set space aside for deletes, if the disk has plenty."""
        path = self.data_dir.reserve_file
        with suppress(OSError):
            if not path.exists() and Space.of(self.data_dir.path).free_bytes > 4 * _RESERVE_FILE_BYTES:
                try:
                    path.write_bytes(os.urandom(_RESERVE_FILE_BYTES))  # random, so that no file system compresses it
                except OSError:  # as under a quota; a short file would pass for the reserve from now on
                    path.unlink()

    def _release_reserve_file(self) -> None:
        with suppress(OSError):
            self.data_dir.reserve_file.unlink()

    def _has(self, name: ShardName) -> bool:
        is_file = self.index.shard_is_file(name)
        if is_file is None:
            return False
        return not is_file or self._size_if_readable(self.data_dir.shard_file(name)) is not None

    def _awaits_row(self, name: ShardName) -> bool:
        """For a shard that has no row, whether the scan may yet give it one."""
        return self.scan_pending and self._size_if_readable(self.data_dir.shard_file(name)) is not None

    def _size_if_readable(self, path: Path) -> int | None:
        with suppress(Damaged):
            return file_size(path)
        return None

    def _inventory_entry(self, row: InventoryRow) -> InventoryEntry:
        """A shard without metadata is audited."""
        path = self.data_dir.shard_file(row.name)
        metadata = None
        if not row.is_file or (path not in current_activity().bad_files and self._size_if_readable(path) is not None):
            with suppress(Damaged):
                metadata = unpack(row.packed_metadata, ShardMetadata)
        return InventoryEntry(row.name, metadata, row.committed_stamp, row.version_stamp, row.written_stamp)

    def _require_room(self, staged_bytes: int) -> None:
        self.space = Space.of(self.data_dir.path)
        beyond_offer = self.offered_bytes is not None and self.counters.used_bytes + staged_bytes > self.offered_bytes
        if beyond_offer or not self.free_bytes():
            raise DiskFull(DISK_FULL)

    def _commit_one(
        self, transaction: IndexTransaction, shard: PendingShard, renames: _Renames
    ) -> PlanariaError | None:
        staged = shard.staged
        name = staged.metadata.name
        old_bytes = transaction.shard_size_bytes(name)
        exists = old_bytes is not None or (staged.frame is None and self._awaits_row(name))
        if refusal := self._refusal(transaction, shard, exists=exists):
            return refusal
        if staged.frame is None:
            path = self.data_dir.shard_file(name)
            if refusal := _rename(staged.path, path):
                return refusal
            if not exists:
                renames.new_files.append(path)
            renames.directories.add(path.parent)
        transaction.put_shard(
            staged.metadata, written_stamp=shard.stamp, size_bytes=staged.size_bytes, frame=staged.frame
        )
        counters = transaction.counters
        counters.used_bytes += staged.size_bytes - (old_bytes or 0)
        counters.highest_stamp = max(counters.highest_stamp, shard.stamp)
        return None

    def _refusal(self, transaction: IndexTransaction, shard: PendingShard, *, exists: bool) -> PlanariaError | None:
        if transaction.is_fenced(shard.staged.metadata.segment.id, shard.stamp):
            return Conflict(WRITE_CANCELLED)
        if exists and not shard.replaces:
            return Conflict("it has the shard already, and never overwrites one")
        added_bytes = transaction.counters.used_bytes - self.counters.used_bytes  # by earlier shards of this commit
        try:
            self._require_room(added_bytes + shard.staged.size_bytes)
        except DiskFull as error:
            return error
        return None

    def _open(self, *, writable: bool) -> None:
        if self.measure_space().free_bytes < _RESERVE_FILE_BYTES and writable:
            self._release_reserve_file()
        self.index.open(writable=writable)
        if not writable:
            return
        try:
            with translate_write_errors():
                self._prepare_directories()
            with suppress(DiskFull):  # a node on a full disk must still start, so that it can serve reads and deletes
                self.index.checkpoint()
        except PlanariaError:
            self.index.close()
            raise
        self.create_reserve_file()

    def _prepare_directories(self) -> None:
        """Create the directories, drop the staged shards of an earlier run, and sync what that run left visible."""
        data_dir = self.data_dir
        make_directory(data_dir.shards)
        make_directory(data_dir.staging)
        for path in data_dir.staging.iterdir():
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                blame_file(error)
                log.warning("a staged file cannot be removed", extra={"path": str(path), "cause": describe(error)})
        rewrite_directory(data_dir.path)
        rewrite_directory(data_dir.shards)


def _rename(staged: Path, path: Path) -> PlanariaError | None:
    """Move a staged file into place. Return what concerns this shard alone, so that it fails no others."""
    make_directory(path.parent)
    try:
        staged.replace(path)
    except FileNotFoundError:  # its writer has discarded it
        return Conflict(WRITE_CANCELLED)
    except OSError as error:
        blame_file(error)
        return DiskFailed(f"the shard's file cannot be put in place: {describe(error)}")
    current_activity().bad_files.forget(path)
    return None
