"""Runs functions on the catalog, off the event loop. Clients' writes that arrive together share one commit.

    method              transaction             while halted   in a term that has ended
    read                its own, read-only      runs           runs
    read_batched        shared, read-only       runs           runs
    read_uncompared     shared, read-only       runs           runs
    write               shared                  refused        runs
    write_as_leader     its own                 refused        refused
    write_in_term       its own                 as asked       refused
    write_while_halted  its own                 runs           runs

The catalog is either serving or halted. It is halted from when a node shows that it is out of date until a rebuild
ends. A read that must not see an outdated catalog calls `require_current` itself.

On PostgreSQL, the database may go back to an older state under a running coordinator. After any sign of that, which
continuity.py defines, the coordinator resumes: one transaction skips stamps, and halts the catalog if it lacks a stamp
that this coordinator has seen. Then the catalog is compared with the nodes. Only `read_uncompared` and
`write_while_halted` run before that has ended.

Invariants:
- No function runs on a server on which this coordinator has not skipped stamps. So no write counts past a lost stamp,
  whichever coordinator comes first.
- Every writing transaction first locks the cluster row, so the writes of all coordinators are in one order.
- Every transaction reads the schema's revision with the cluster row, and raises `SchemaChanged` unless it is this
  release's. A writer holds the lock on both, so no write commits after a migration.
- A read sees one moment of the catalog.
- A write returns only once its transaction is durable.
- A change that raises leaves no row behind, and does not fail the rest of its batch. If it had written already, the
  batch is rolled back and each change runs again alone. So a function given to `write` may run twice.

A crash leaves each transaction either whole or absent. A caller that gets `Unreachable`, or is cancelled, cannot tell
which, so its change must be safe to repeat.
"""

import asyncio
import logging
import os
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, TypeVar

from sqlalchemy import Connection, exc

from ...protocol.errors import NewerFormat, PlanariaError, Unreachable
from ...protocol.transport.batch import Batcher
from ..model.registry import Registry
from . import pulse, schema, stamps
from .continuity import Continuity
from .engine import DatabaseFailed, begin, lock_sqlite, migrate, open_engine, parse_url, read_revision
from .transaction import ClusterRow, SchemaChanged, Snapshot, Transaction

log = logging.getLogger(__name__)

T = TypeVar("T")

_READER_THREADS = 4
_TIMED_ROUND_TRIPS = 5
_WATCH_SECONDS = 0.25
_MAX_ATTEMPTS = 4  # of one function, with a resumption before each but the first


class Deposed(Unreachable):
    """This coordinator no longer leads."""


class _BatchAborted(Exception):
    """A change failed after it had written, or failed unexpectedly, so its batch cannot commit as a whole."""


class _Interrupted(Exception):
    """The transaction's function was not run, since the coordinator has to resume on its database first."""


async def _no_nodes() -> None:
    """Stands in for the comparison with the nodes where a catalog is used without them."""


class Catalog:
    def __init__(self, catalog_url: str, cluster: str) -> None:
        url = parse_url(catalog_url)
        self.shared = url.get_backend_name() != "sqlite"  # other coordinators may use it at the same time
        self.term: int | None = None  # in which this coordinator leads, or None; LeaderElection sets it
        self._engine = open_engine(url)
        self._lock_descriptor = None if self.shared else lock_sqlite(url, "Several coordinators need PostgreSQL.")
        try:
            migrate(self._engine, cluster)
        except BaseException:
            self._close_database()
            raise
        self.answered_at = time.monotonic()  # when the last transaction ended well; any thread sets it
        self._transaction_failed = False  # any thread's failed transaction sets it, and `watch_schema` clears it
        self._writer = ThreadPoolExecutor(1, "catalog-writer")
        self._readers = ThreadPoolExecutor(_READER_THREADS, "catalog-reader")
        self._write_batcher: Batcher[Callable[[Transaction], Any], Any] = Batcher(self._write_batch)
        self._read_batcher: Batcher[Callable[[Snapshot], Any], Any] = Batcher(self._read_batch)
        self._uncompared_batcher: Batcher[Callable[[Snapshot], Any], Any] = Batcher(
            partial(self._read_batch, compared=False)
        )
        with begin(self._engine, writing=False) as connection:
            snapshot = Snapshot(connection, Registry())
        # These two are as this coordinator last saw them. Its reads and writes replace them, from their threads.
        self.registry = snapshot.registry
        self.cluster_row = snapshot.cluster_row
        self.continuity = Continuity(snapshot.server, snapshot.cluster_row.stamp)
        self.compare_with_nodes: Callable[[], Awaitable[None]] = _no_nodes  # HistoryCheck sets it
        self._compared_resumptions = 0  # the resumption after which that last ran; `_await_comparison` sets it
        self._comparing = asyncio.Lock()
        self._pool_watch = pulse.PoolWatch()
        self._refreshed_digest: str | None = None  # from just before the last refresh by `poll`

    def close(self) -> None:
        for pool in (self._writer, self._readers):
            pool.shutdown(cancel_futures=True)
        self._close_database()

    def _close_database(self) -> None:
        self._engine.dispose()
        if self._lock_descriptor is not None:
            os.close(self._lock_descriptor)

    async def read(self, query: Callable[[Snapshot], T]) -> T:
        return await self._run(self._readers, partial(self._read, query), compared=True)

    async def read_batched(self, query: Callable[[Snapshot], T]) -> T:
        """A read of a few rows, which may share its snapshot with others."""
        result: T = await self._read_batcher.submit(query)
        return result

    async def read_uncompared(self, query: Callable[[Snapshot], T]) -> T:
        """As `read_batched`, for the comparison with the nodes, which the other reads wait for."""
        result: T = await self._uncompared_batcher.submit(query)
        return result

    async def refresh(self) -> None:
        """Bring `registry` and `cluster_row` up to date with what other coordinators have written."""
        await self.read_batched(lambda _: None)

    async def poll(self) -> ClusterRow:
        """As `refresh`, for a follower, which asks all the time and may be on another site than the database."""
        if not self.shared:
            await self.refresh()
            return self.cluster_row
        refreshed_digest, self._refreshed_digest = self._refreshed_digest, None  # so a failure forces a refresh
        beat, digest = await asyncio.get_running_loop().run_in_executor(self._readers, self._read_pulse)
        if digest != refreshed_digest or self.continuity.is_interrupted:
            await self.refresh()
        self._refreshed_digest = digest
        return replace(self.cluster_row, beat=beat)

    async def round_trip_seconds(self) -> float:
        """The shortest of a few, each of one statement."""

        def time_one() -> float:
            began_at = time.perf_counter()
            self._read_pulse()
            return time.perf_counter() - began_at

        loop = asyncio.get_running_loop()
        return min([await loop.run_in_executor(self._readers, time_one) for _ in range(_TIMED_ROUND_TRIPS)])

    def _read_pulse(self) -> pulse.Pulse:
        self._pool_watch.close_spare_connections(self._engine)
        with self._begin(writing=False, one_statement=True) as connection:
            return pulse.read(connection)

    async def write(self, change: Callable[[Transaction], T]) -> T:
        """Make a change durable. It is refused while the catalog is halted."""
        result: T = await self._write_batcher.submit(change)
        return result

    async def write_as_leader(self, change: Callable[[Transaction], T]) -> T:
        """As `write`, in a transaction of its own, and only if this coordinator still leads."""
        return await self.write_in_term(self.term, change)

    async def write_in_term(
        self, term: int | None, change: Callable[[Transaction], T], *, even_if_halted: bool = False
    ) -> T:
        """The leader's fence: raises `Deposed`, and changes nothing, unless `term` is still the catalog's.

        Work that spans many transactions passes the term in which it began, so that it cannot go on in a later one.
        """

        def fenced(txn: Transaction) -> T:
            if txn.cluster_row.term != term:
                raise Deposed("this coordinator no longer leads")
            if not even_if_halted:
                txn.require_current()
            return change(txn)

        return await self._run(self._writer, partial(self._write, fenced), compared=True)

    async def write_while_halted(self, change: Callable[[Transaction], T]) -> T:
        """Make a change durable in a transaction of its own, even if the catalog is halted."""
        return await self._run(self._writer, partial(self._write, change), compared=False)

    async def watch_schema(self) -> NoReturn:
        """Raise `NewerFormat` once the schema has changed, so that the coordinator stops.

        The background work reads the catalog all the time, so the revision is read alone only after a failure. That
        need not be `SchemaChanged`, since a migration may have broken the very statement that reads the revision.
        """
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            if not self._transaction_failed:
                continue
            self._transaction_failed = False
            revision = await asyncio.get_running_loop().run_in_executor(self._readers, read_revision, self._engine)
            if revision and revision != schema.REVISION:
                raise NewerFormat(str(SchemaChanged(revision)))

    async def _run(self, pool: ThreadPoolExecutor, transact: Callable[[bool], T], *, compared: bool) -> T:
        """With `compared`, the transaction runs only on a catalog that has been compared with the nodes."""
        loop = asyncio.get_running_loop()
        for _ in range(_MAX_ATTEMPTS):
            try:
                return await loop.run_in_executor(pool, transact, compared)
            except _Interrupted:
                await loop.run_in_executor(self._writer, self._resume)
            if compared:
                await self._await_comparison()
        raise Unreachable(
            "the catalog does not serve: its transactions keep reaching different servers; "
            "send all of them, reads too, to the primary"
        )

    async def _await_comparison(self) -> None:
        async with self._comparing:
            resumptions = self.continuity.resumptions
            if self._compared_resumptions != resumptions:
                await self.compare_with_nodes()
                self._compared_resumptions = resumptions

    def _require_continuity(self, snapshot: Snapshot, seen_before: int, *, compared: bool) -> None:
        if not self.shared:  # a file lock keeps everyone else from a SQLite catalog
            return
        if not self.continuity.accept(snapshot.server, snapshot.cluster_row.stamp, seen_before):
            raise _Interrupted
        if compared and self._compared_resumptions != self.continuity.resumptions:
            raise _Interrupted

    def _resume(self) -> None:
        """Does nothing if an earlier call has resumed, or if only a read went to another server."""
        continuity = self.continuity
        seen = continuity.seen_stamp
        with self._begin(writing=True) as connection:
            txn = Transaction(connection, Registry())  # the cached registry may have entries that were lost
            if continuity.accept(txn.server, txn.cluster_row.stamp, seen):
                return
            seen = continuity.seen_stamp  # a read on the old server may have raised it since
            lost = stamps.is_from_lost_history(txn, seen)
            if lost and not txn.cluster_row.halted:
                stamps.halt(txn, witness="a coordinator")
            if lost or txn.server != continuity.server:
                self._end_own_term(txn)
            stamps.skip_stamps(txn, past=seen)
            txn.finish()
        self.registry = txn.registry
        self.cluster_row = txn.cluster_row
        continuity.resume(txn.server, txn.cluster_row.stamp)
        if lost:
            log.warning("the database has lost commits, so the catalog is out of date, and has stopped serving")
        else:
            log.info("resumed on the catalog's database")

    def _end_own_term(self, txn: Transaction) -> None:
        """The leader's workers may be ahead of the progress that the database has, so they must start from that."""
        if self.term is not None and txn.cluster_row.term <= self.term:
            txn.cluster_row.term = self.term + 1
            txn.cluster_row.leader = None

    @contextmanager
    def _begin(self, *, writing: bool, one_statement: bool = False) -> Iterator[Connection]:
        if not one_statement:
            self._pool_watch.record_transaction()
        try:
            with begin(self._engine, writing=writing, one_statement=one_statement) as connection:
                yield connection
            self.answered_at = time.monotonic()
        except Unreachable as error:
            self._transaction_failed = True
            if isinstance(error, DatabaseFailed):
                self.continuity.interrupt()
            raise
        except exc.ProgrammingError:
            self._transaction_failed = True
            revision = read_revision(self._engine)
            if revision and revision != schema.REVISION:  # the statement was written for the schema as it was
                raise SchemaChanged(revision) from None
            raise

    def _read(self, query: Callable[[Snapshot], T], compared: bool) -> T:
        seen_before = self.continuity.seen_stamp
        registry = self.registry
        cluster_row = self.cluster_row
        with self._begin(writing=False) as connection:
            snapshot = Snapshot(connection, registry)
            self._require_continuity(snapshot, seen_before, compared=compared)
            # If either was replaced meanwhile, the transaction that did so may be newer than this snapshot.
            if self.registry is registry and self.cluster_row is cluster_row:
                self.registry = snapshot.registry
                self.cluster_row = snapshot.cluster_row
            return query(snapshot)

    def _write(self, change: Callable[[Transaction], T], compared: bool) -> T:
        seen_before = self.continuity.seen_stamp
        with self._begin(writing=True) as connection:
            txn = Transaction(connection, self.registry)
            self._require_continuity(txn, seen_before, compared=compared)
            result = change(txn)
            if self.shared and txn.cluster_row.term == self.term:  # so that a busy leader is not taken for a dead one
                txn.cluster_row.beat += 1
            txn.finish()
        self.registry = txn.registry
        self.cluster_row = txn.cluster_row
        self.continuity.record_commit(txn.cluster_row.stamp)
        return result

    async def _read_batch(self, queries: list[Callable[[Snapshot], Any]], *, compared: bool = True) -> Sequence[Any]:
        def result_or_error(snapshot: Snapshot, query: Callable[[Snapshot], Any]) -> Any:
            try:
                return query(snapshot)
            except PlanariaError as error:
                return error

        def read_all(snapshot: Snapshot) -> list[Any]:
            return [result_or_error(snapshot, query) for query in queries]

        return await self._run(self._readers, partial(self._read, read_all), compared=compared)

    async def _write_batch(self, changes: list[Callable[[Transaction], Any]]) -> Sequence[Any]:
        def result_or_error(txn: Transaction, change: Callable[[Transaction], Any]) -> Any:
            writes_before = txn.write_count
            try:
                txn.require_current()
                return change(txn)
            except Exception as error:
                if txn.write_count == writes_before and isinstance(error, PlanariaError):
                    return error
                if len(changes) == 1:
                    raise
                raise _BatchAborted from error

        def write_all(txn: Transaction) -> list[Any]:
            return [result_or_error(txn, change) for change in changes]

        try:
            return await self._run(self._writer, partial(self._write, write_all), compared=True)
        except _BatchAborted:
            retries = [self._write_batch([change]) for change in changes]
            outcomes = await asyncio.gather(*retries, return_exceptions=True)
            return [outcome if isinstance(outcome, BaseException) else outcome[0] for outcome in outcomes]
