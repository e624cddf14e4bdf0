"""A node's commit records in the order of their keys, for offline reads. The index has them only by version.

The order is a temporary SQLite database, outside the data directory. It is built when it is first needed, so it costs
nothing until then, is no part of any stored format, and works while the node's disk takes no writes.

Invariants:
    1. Once `extend` has returned False, it has a row for every commit record in the index, provided that `add` is
       given each one that is stored after it was created.
    2. It may have rows of records that are gone. Every record is read from the index, so those are never returned.

Every method blocks, and any thread may call it.
"""

import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice

from ...protocol.errors import Damaged, Unavailable
from ...protocol.formats.envelope import unpack
from ...protocol.formats.records import Version
from ...protocol.messages.offline_api import KeyRange, RecordsInRange
from .index import Index

_RECORDS_AT_ONCE = 2_000
_PAGE_BYTES = 256 << 10

_CREATE = "CREATE TABLE keys (bucket TEXT, key BLOB, version TEXT, PRIMARY KEY (bucket, key, version)) WITHOUT ROWID"
_RANGE = (
    "SELECT key, group_concat(version) FROM keys WHERE bucket = ? AND key >= ? AND key < ? "
    "GROUP BY key ORDER BY key LIMIT ?"
)


class KeyOrder:
    def __init__(self, index: Index) -> None:
        self._index = index
        self._unread = chain.from_iterable(index.commit_records_after(""))  # `extend` takes from it
        self._lock = threading.Lock()
        self._db = sqlite3.connect("", check_same_thread=False)  # SQLite makes its file only when its cache is full
        self._db.execute(_CREATE)

    def extend(self) -> bool:
        """Take in some more of the index's records. Returns whether there may be more. One thread at a time may."""
        batch = list(islice(self._unread, _RECORDS_AT_ONCE))
        self.add(_intact(batch))
        return bool(batch)

    def add(self, versions: Iterable[Version]) -> None:
        rows = [(version.bucket, version.key.encode(), version.id) for version in versions]
        with self._using() as db, db:
            db.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?, ?)", rows)

    def records_in(self, wanted: KeyRange) -> RecordsInRange:
        with self._using() as db:
            rows = db.execute(_RANGE, (wanted.bucket, wanted.low, wanted.high, wanted.limit + 1)).fetchall()
        versions: list[Version] = []
        page_bytes = 0
        for count, (key, version_ids) in enumerate(rows, 1):
            packed = self._index.commit_records(version_ids.split(","))
            versions += _intact(packed)
            page_bytes += sum(map(len, packed))
            if count < len(rows) and (count == wanted.limit or page_bytes >= _PAGE_BYTES):
                return RecordsInRange(versions, complete_through=key)
        return RecordsInRange(versions)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock:
                yield self._db
        except sqlite3.Error as error:
            raise Unavailable(f"it cannot sort its records in its temporary directory: {error}") from None


def _intact(packed_records: Iterable[bytes]) -> Iterator[Version]:
    """A damaged record is skipped, since other nodes have copies."""
    for packed in packed_records:
        with suppress(Damaged):
            yield unpack(packed, Version)
