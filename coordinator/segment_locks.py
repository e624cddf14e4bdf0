"""Locks on segments whose shards a job is writing or auditing.

Repair, rescue and rebuild each audit shards that are not committed yet, and then commit them.
While one of them holds a segment:

- no other of the three starts on it, so two jobs never write the same shard;
- garbage collection releases none of its unreferenced shards, since the holder may be about to commit them;
- reconciliation does not record its uncommitted shards as stale.

A conversion holds the segments that it is writing, and garbage collection does not let their leases expire meanwhile.

A holder that only waits for an outage to end gives way if another job has asked for one of its segments.

The locks live in the leader's memory, and a crash frees them all. That is safe because every job of the old leader is
fenced by its term and can commit nothing. Locks are taken and released on the event loop; `is_locked` may also be
called from the catalog's threads.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SegmentLocks:
    def __init__(self) -> None:
        self._locked: set[str] = set()  # segment ids; only `try_lock` changes it
        self._wanted: set[str] = set()  # those of them that another job has tried to lock

    def is_locked(self, segment_id: str) -> bool:
        return segment_id in self._locked

    def any_wanted(self, segment_ids: Iterable[str]) -> bool:
        return bool(self._wanted) and not self._wanted.isdisjoint(segment_ids)

    @contextmanager
    def try_lock(self, segment_ids: Iterable[str]) -> Iterator[frozenset[str]]:
        """Lock those of these segments that are free, without waiting, and give their ids."""
        asked = frozenset(segment_ids)
        acquired = asked - self._locked
        self._wanted.update(asked - acquired)
        self._locked.update(acquired)
        try:
            yield acquired
        finally:
            self._locked.difference_update(acquired)
            self._wanted.difference_update(acquired)
