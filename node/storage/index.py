"""A node's SQLite index: its queries and its transactions.

All SQL of a running node is here, in index_transaction.py (what a transaction can do), in index_connections.py and in
index_schema.py. Every method blocks, and any thread may call it. Transactions run one at a time on one connection.
Queries run on another, so they do not wait for a transaction, and see only what is committed.

SQLite has no checksums, and one corrupt byte can change a value's type. So each value is cast or checked, and a corrupt
row never fails a query that has other rows to return.

Invariants:
    1. A transaction begins only if the open file is still the one in the data directory. Nothing is acknowledged into
       an index that was unmounted, moved or deleted.
    2. The first transaction after opening follows a checkpoint. An earlier process may have left in the log a commit
       whose sync failed, which is visible but not on the disk. A power cut would take all later commits with it.
"""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from ...protocol.errors import Damaged, DiskFull, PlanariaError
from ...protocol.formats.records import ShardName
from . import uncached
from .activity import current_activity
from .disk_errors import READ_ONLY, DiskFailed, translate_read_errors, translate_write_errors
from .index_connections import LOG_LIMIT_BYTES, Connections, file_id_of, log_file_of, open_connections
from .index_schema import BY_NAME, FENCED, HAS_LEFTOVERS, SQLITE_MAGIC, key_of, name_if_valid
from .index_transaction import IndexTransaction, StoreCounters
from .space import require_quota

_ROWS_AT_ONCE = 50
_QUERY_WAIT_SECONDS = 1
_EVICT_BYTES = 64 << 10
_LAST_STAMP = (1 << 63) - 1

_METADATA = "CAST(coalesce(description, '') AS BLOB)"
_STORED_SHARD = f"CAST(version AS TEXT), {_METADATA}, CAST(frame AS BLOB)"
_INVENTORY_VALUES = f"{_METADATA}, counted, versions.stamp, written, frame IS NULL"
_INVENTORY_SOURCE = "shards LEFT JOIN versions ON versions.id = version"


@dataclass(frozen=True, slots=True)
class StoredShard:
    version: str
    packed_metadata: bytes
    frame: bytes | None  # None if the shard is a file


class InventoryRow(NamedTuple):
    name: ShardName
    packed_metadata: bytes
    committed_stamp: int  # 0 until the catalog has committed the shard
    version_stamp: int  # 0 if the node has no commit record of the shard's version
    written_stamp: int
    is_file: bool


class Index:
    """It is closed until `open` is called."""

    def __init__(self, path: Path) -> None:
        # The committed values. `transaction` replaces the object and never changes it, so reading needs no lock.
        self.counters = StoreCounters(0, 0, 0, 0)
        self._path = path
        self._log_path = log_file_of(self._path)
        self._write_lock = threading.RLock()
        self._read_lock = threading.RLock()
        self._connections: Connections | None = None  # changed only under both locks
        self._checkpointed = False  # since it was opened

    def open(self, *, writable: bool) -> None:
        """Open the index, or close it and open it anew. If that fails, it stays closed."""
        with self._write_lock, self._read_lock, translate_read_errors():
            self.close()
            self._connections = open_connections(self._path, writable=writable)
            self._checkpointed = False
            try:
                self.counters = self._load_counters()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            if self._connections:
                self._connections.close()
            self._connections = None

    @property
    def writable(self) -> bool:
        connections = self._connections
        return bool(connections and connections.writer)

    @property
    def shares_connection(self) -> bool:
        """Whether queries wait for transactions, since the disk was full when the index was opened."""
        connections = self._connections
        return bool(connections and connections.reader is connections.writer)

    def is_in_place(self) -> bool:
        """Whether the file that is open is the one in the data directory. Raises if there is none."""
        connections = self._connections
        if connections is None:
            with self._read_lock:  # it may be being opened anew
                connections = self._connections
        with translate_read_errors():
            try:
                file_id = file_id_of(self._path.stat())
            except FileNotFoundError:
                raise DiskFailed(f"its {self._path.name} is gone") from None
        return connections is not None and connections.file_id == file_id

    def require_in_place(self) -> None:
        try:
            in_place = self.is_in_place()
        except Damaged as error:
            raise DiskFailed(str(error)) from None
        if not in_place:
            raise DiskFailed("its index has to be opened again")

    def test_reading(self) -> None:
        """Read from the file past the page cache, and through SQLite."""
        with self._reading() as connections:
            header = uncached.read_descriptor(connections.descriptor, 0, len(SQLITE_MAGIC), evict_bytes=_EVICT_BYTES)
        if header != SQLITE_MAGIC:
            raise Damaged("its header is overwritten")
        self._query("SELECT used FROM state", ())

    def test_writing(self) -> None:
        """Commit a page that is as it was."""
        with self.transaction() as transaction:
            transaction.rewrite_first_page()

    def checkpoint(self) -> None:
        """Merge the write-ahead log into the database, which syncs both.

        A query that began before the last commit would make SQLite merge only a part of the log, without a sync. If
        the sync of the next merge failed, that part would be lost, and never written again. SQLite's own checkpoints
        would also hide that error. So this one lets such a query end first, or else is left for the next commit.
        """
        with self._writing():
            if not self._read_lock.acquire(timeout=_QUERY_WAIT_SECONDS if self._checkpointed else -1):
                return
            self._read_lock.release()
            mode = "PASSIVE" if self._checkpointed else "RESTART"  # after which the next commit begins a new log
            with current_activity().syncing(LOG_LIMIT_BYTES):
                self._writer().execute(f"PRAGMA wal_checkpoint({mode})").fetchall()
            self._checkpointed = True

    @contextmanager
    def transaction(self) -> Iterator[IndexTransaction]:
        """Commit durably when the block ends, together with the counters. Roll back if it raises."""
        with self._writing():
            writer = self._writer()
            self.require_in_place()
            if not self._checkpointed:
                with suppress(DiskFull):  # a full disk must still delete
                    self.checkpoint()
            writer.rollback()  # in case the disk failed the last one
            transaction = IndexTransaction(writer, replace(self.counters))
            writer.execute("BEGIN IMMEDIATE")
            try:
                yield transaction
                if transaction.counters != self.counters:
                    transaction.save_counters()
                writer.execute("COMMIT")
            except BaseException:
                writer.rollback()
                raise
            self.counters = transaction.counters
            current_activity().note_write()
            with suppress(PlanariaError, OSError):  # the commit is durable in the log, whatever becomes of this
                if self._log_path.stat().st_size > LOG_LIMIT_BYTES:
                    self.checkpoint()

    def find_shard(self, name: ShardName) -> StoredShard | None:
        rows = self._query(f"SELECT {_STORED_SHARD} FROM shards WHERE {BY_NAME}", key_of(name))
        if not rows:
            return None
        stored = StoredShard(*rows[0])
        if not stored.version:
            raise Damaged("the shard's row in its index is damaged")
        return stored

    def shard_is_file(self, name: ShardName) -> bool | None:
        """Whether the shard's bytes are in a file rather than in its row, or None if it has no row."""
        rows = self._query(f"SELECT frame IS NULL FROM shards WHERE {BY_NAME}", key_of(name))
        return bool(rows[0][0]) if rows else None

    def is_fenced(self, segment: str, stamp: int) -> bool:
        """Whether shards of the segment were deleted after a write with this stamp began."""
        return bool(self._query(FENCED, (segment, stamp)))

    def names_without_rows(self, names: Sequence[ShardName]) -> list[ShardName]:
        """This reads only the table's key, which is far smaller than its rows."""
        sql = f"SELECT 1 FROM shards WHERE {BY_NAME}"
        return [name for name in names if not self._query(sql, key_of(name))]

    def leftovers(self, most: int) -> list[ShardName]:
        """A random choice of the deleted shards whose files could not be removed."""
        if not self._query(HAS_LEFTOVERS, ()):
            return []
        rows = self._query("SELECT segment, idx, round FROM leftovers ORDER BY random() LIMIT ?", (most,))
        return [name for row in rows if (name := name_if_valid(row))]

    def inventory_rows(self, after: ShardName | None, limit: int) -> list[InventoryRow]:
        """A row whose key is corrupt names no shard, and is left out."""
        batches = self._rows_after(
            _INVENTORY_VALUES,
            _INVENTORY_SOURCE,
            key_columns=("segment", "idx", "round"),
            after=key_of(after) if after else ("", 0, ""),
            at_once=limit,
        )
        rows: list[InventoryRow] = []
        for batch in batches:
            rows += _valid_inventory_rows(batch)
            if len(rows) >= limit:
                break
        return rows[:limit]

    def inventory_rows_under(self, prefix: str) -> list[InventoryRow]:
        """Of the segments whose ids begin with this."""
        sql = f"SELECT {_INVENTORY_VALUES}, segment, idx, round FROM {_INVENTORY_SOURCE} WHERE segment BETWEEN ? AND ?"
        return list(_valid_inventory_rows(self._query(sql, (prefix, f"{prefix}~"))))

    def commit_records(self, versions: Sequence[str]) -> list[bytes]:
        sql = "SELECT CAST(coalesce(record, '') AS BLOB) FROM versions WHERE id = ?"
        return [row[0] for version in versions for row in self._query(sql, (version,))]

    def tombstone_stamps(self, bucket: str, keys: Sequence[str]) -> dict[str, int]:
        """A tombstone whose stamp is corrupt covers every version."""
        sql = "SELECT stamp FROM marks WHERE bucket = ? AND key = ?"
        found = ((key, row[0]) for key in keys for row in self._query(sql, (bucket, key.encode())))
        return {key: _number_or_zero(stamp) or _LAST_STAMP for key, stamp in found}

    def registry_entries_after(self, kind: str, entry_id: str) -> Iterator[list[bytes]]:
        return self._records_after("registry", ("kind", "id"), (kind, entry_id))

    def tombstones_after(self, bucket: str, key: str) -> Iterator[list[bytes]]:
        return self._records_after("marks", ("bucket", "key"), (bucket, key.encode()))

    def commit_records_after(self, version: str) -> Iterator[list[bytes]]:
        return self._records_after("versions", ("id",), (version,))

    def _records_after(self, table: str, key_columns: Sequence[str], after: Sequence[object]) -> Iterator[list[bytes]]:
        """Yield a table's packed records in the order of its key, a few at a time."""
        for batch in self._rows_after("CAST(coalesce(record, '') AS BLOB)", table, key_columns, after, _ROWS_AT_ONCE):
            yield [row[0] for row in batch]

    def _rows_after(
        self, values: str, source: str, key_columns: Sequence[str], after: Sequence[object], at_once: int
    ) -> Iterator[list[Any]]:
        """Yield rows of the values and then the key, in the key's order. No lock is held between batches."""
        key = ", ".join(key_columns)
        parameters = ", ".join("?" for _ in key_columns)
        sql = f"SELECT {values}, {key} FROM {source} WHERE ({key}) > ({parameters}) ORDER BY {key} LIMIT ? OFFSET ?"
        skipped = 0  # rows since `after` whose keys are too corrupt to go on from
        while rows := self._query(sql, (*after, at_once, skipped)):
            yield rows
            last_key = rows[-1][-len(key_columns) :]
            if None in last_key:
                skipped += len(rows)
            else:
                after = last_key
                skipped = 0

    def _load_counters(self) -> StoreCounters:
        """A corrupt stamp counts as 0, after which the coordinator sends again what the node seems to lack."""
        rows = self._query("SELECT highest, applied, registry, used FROM state", ())
        if not rows:
            raise Damaged("its index has lost its totals")
        *stamps, used_bytes = rows[0]
        if used_bytes != _number_or_zero(used_bytes):
            used_bytes = self._query("SELECT CAST(total(bytes) AS INTEGER) FROM shards", ())[0][0]
        highest, applied, registry = map(_number_or_zero, stamps)
        return StoreCounters(max(highest, applied, registry), applied, registry, used_bytes)

    def _writer(self) -> sqlite3.Connection:
        if not self._connections or not self._connections.writer:
            raise DiskFailed(READ_ONLY)
        return self._connections.writer

    def _query(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        with self._reading() as connections:
            return connections.reader.execute(sql, parameters).fetchall()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._write_lock, translate_write_errors():
            try:
                yield
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_IOERR_WRITE:  # SQLite calls only ENOSPC a full disk
                    require_quota(self._path.parent)
                raise

    @contextmanager
    def _reading(self) -> Iterator[Connections]:
        with translate_read_errors():
            with self._read_lock:
                connections = self._connections
                if connections and connections.reader is not connections.writer:
                    yield connections
                    return
            with self._write_lock:  # the one connection must not show a transaction's changes before its commit
                if not self._connections:
                    raise DiskFailed("its index is not open")
                yield self._connections


def _valid_inventory_rows(rows: Sequence[Any]) -> Iterator[InventoryRow]:
    for packed_metadata, *stamps, is_file, segment, index, round_id in rows:
        if name := name_if_valid((segment, index, round_id)):
            committed, version, written = map(_number_or_zero, stamps)
            yield InventoryRow(name, packed_metadata, committed, version, written, is_file)


def _number_or_zero(value: object) -> int:
    return value if isinstance(value, int) and value >= 0 else 0
