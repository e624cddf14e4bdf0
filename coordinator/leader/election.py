"""Leader election. All the coordinators on one catalog serve requests, and one of them runs the background workers.

    follower -- the lease is free or has expired, and its transaction wins --> leader
    leader ---- it sees a later term, or cannot reach the catalog -----------> follower

The lease is a counter, the beat, that the leader raises with each of its transactions and at least twice a second. A
follower takes over once it has watched the beat stand still, by its own monotonic clock, so no two clocks are ever
compared. On SQLite a file lock admits only one coordinator, which leads at once.

Invariants:
- A takeover raises the term in one transaction, and only if term and beat are still the ones that were watched. So each
  term has one leader.
- Two coordinators may both believe that they lead. That is safe, because `Catalog.write_as_leader` commits nothing in
  an old term.
- A coordinator's workers have ended before it contends again.

A leader that crashes leaves its lease to expire. One that stops cleanly resigns, so that another takes over at once.

Leading takes many transactions, even on an idle cluster. So a leader that is far from the catalog resigns, between two
jobs, once a much nearer coordinator has registered in its term.
"""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from ...protocol.errors import Unreachable
from ...protocol.messages.release_api import ANNOUNCE_SECONDS
from ...protocol.messages.route import Request, Response, Route
from ...protocol.security import tokens
from ...runtime.daemon import run_all, run_periodically
from ...runtime.release import own_release
from ..catalog import coordinators
from ..catalog.transaction import Transaction
from ..context import Context
from ..nodes.monitor import NodeMonitor
from ..planning.leader_lease import LeaderLease, is_much_nearer
from ..rotation.follower import KeyringFollower
from .workers import LeaderWorkers

_BEAT_SECONDS = 0.5
_POLL_SECONDS = 1  # of a follower, which thereby also keeps its registry current
_REGISTER_RETRY_SECONDS = 5
_RESIGN_SECONDS = 1


class LeaderElection:
    def __init__(self, context: Context, monitor: NodeMonitor, keyring_follower: KeyringFollower) -> None:
        # These two and `catalog.term` are set while this coordinator leads, by `_contend`. `_step_down` clears them.
        self.workers: LeaderWorkers | None = None
        self._workers_task: asyncio.Task[None] | None = None
        self._context = context
        self._catalog = context.catalog
        self._monitor = monitor
        self._keyring_follower = keyring_follower
        self._lease = LeaderLease()
        self._at_takeover: dict[str, coordinators.Registration] = {}  # by URL, as this term found them
        self._nearer_url: str | None = None  # `register` sets it, and `_step_down` clears it

    async def run(self) -> None:
        try:
            await run_all(
                run_periodically("registering this coordinator", self._register_and_rest, _REGISTER_RETRY_SECONDS),
                run_periodically("holding the leader's lease", self._tick_and_rest, _BEAT_SECONDS),
            )
        finally:
            await self._step_down()
            if self._lease.last_own_term is not None and self._catalog.shared:
                with suppress(Unreachable, TimeoutError):  # the lease then expires by itself
                    await asyncio.wait_for(self._catalog.write_while_halted(self._resign), _RESIGN_SECONDS)

    async def _tick_and_rest(self) -> None:
        await self.tick()
        if self._catalog.term is None:
            await asyncio.sleep(_POLL_SECONDS - _BEAT_SECONDS)

    async def tick(self) -> None:
        if self._catalog.shared and self._context.secrets.is_outdated:  # every node would refuse it
            await self._step_down()
            await self._catalog.poll()
        elif self._catalog.term is None:
            await self._contend()
        elif self._catalog.shared:
            await self._renew()

    async def forward_to_leader(self, route: Route[Request, Response], request: Request) -> Response:
        """Forward a request to the leader. One that has gone silent is waited for only until another has taken over."""
        self._context.secrets.require_current()
        at_start = self._catalog.cluster_row
        if not at_start.leader or at_start.leader == self._context.url:
            raise Unreachable(f"{self._context.url} knows no leading coordinator just now")
        token = self._context.secrets.token_of(tokens.ADMIN)
        call = asyncio.create_task(self._context.http.call(at_start.leader, token, route, request))
        try:
            while True:
                await asyncio.wait([call], timeout=_BEAT_SECONDS / 2)
                if call.done():
                    return call.result()
                if self._catalog.cluster_row.term != at_start.term:
                    raise Unreachable(f"{at_start.leader} no longer leads")
        finally:
            call.cancel()

    async def _register_and_rest(self) -> None:
        await self.register()
        await asyncio.sleep(ANNOUNCE_SECONDS - _REGISTER_RETRY_SECONDS)

    async def register(self) -> None:
        alone = not self._catalog.shared
        own_seconds = None if alone else await self._catalog.round_trip_seconds()
        own = coordinators.Registration(time.time(), own_release("coordinator"), round_trip_seconds=own_seconds)
        await self._catalog.write_while_halted(
            lambda txn: coordinators.register(txn, self._context.url, own, alone=alone)
        )
        if own_seconds is not None and self._catalog.term is not None:
            self._nearer_url = self._nearer_than(own_seconds, await self._catalog.read(coordinators.registrations))

    def _nearer_than(self, own_seconds: float, by_url: Mapping[str, coordinators.Registration]) -> str | None:
        """One that has not registered in this term may be the leader that died."""
        for url, other in by_url.items():
            is_running = other != self._at_takeover.get(url)
            seconds = other.round_trip_seconds
            if is_running and seconds is not None and is_much_nearer(seconds, own_seconds):
                return url
        return None

    async def _contend(self) -> None:
        own_url = self._context.url
        row = await self._catalog.poll()
        now = time.monotonic()
        self._lease.observe(row.term, row.beat, now)
        if self._catalog.shared and not self._lease.may_take_over(row.leader, own_url, row.term, now):
            return

        def take_over(txn: Transaction) -> int | None:
            if not self._lease.is_unchanged(txn.cluster_row.term, txn.cluster_row.beat):
                return None
            self._at_takeover = coordinators.registrations(txn)
            txn.cluster_row.term += 1
            txn.cluster_row.leader = own_url
            return txn.cluster_row.term

        term = await self._catalog.write_while_halted(take_over)
        if term is None:
            return
        self._catalog.term = term
        self._lease.last_own_term = term
        self.workers = LeaderWorkers(self._context, self._monitor, self._keyring_follower)
        self._workers_task = asyncio.create_task(self.workers.run())
        if self._catalog.shared:
            self._context.events.record(f"the coordinator at {own_url} leads", term=term)

    async def _renew(self) -> None:
        """Any transaction of the leader's raises the beat, so an empty one renews the lease."""
        try:
            term = await self._catalog.write_while_halted(lambda txn: txn.cluster_row.term)
        except Unreachable:
            await self._step_down()
            raise
        if term != self._catalog.term:
            await self._step_down()
            self._context.events.record(f"the coordinator at {self._context.url} no longer leads")
        elif self._nearer_url and self.workers and not self.workers.is_busy():
            self._context.events.record(f"the lead passes to {self._nearer_url}, which is nearer to the catalog")
            await self._step_down()
            await self._catalog.write_while_halted(self._resign)
            self._lease.abstain(time.monotonic())

    async def _step_down(self) -> None:
        self._nearer_url = None
        self._catalog.term = None
        self.workers = None
        task = self._workers_task
        self._workers_task = None
        if task:
            task.cancel()
            await asyncio.wait([task])

    def _resign(self, txn: Transaction) -> None:
        if txn.cluster_row.term == self._lease.last_own_term:
            txn.cluster_row.leader = None
