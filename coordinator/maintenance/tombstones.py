"""Keeps each tombstone on its keepers for `tombstone_seconds`, and then lets it expire.

    queued -- the holders and the keepers confirm --> kept -- its checkpoint expires --> dropped everywhere

While a tombstone is kept, the catalog hands it over to any keeper that is new or was restored from a backup. So a
deleted version stays deleted through a rebuild or a salvage as long as one of those nodes is current, however many of
them have been replaced since the delete. After that, retention.py's record tells which nodes are too old to be trusted.

Invariants:
- Nodes and the catalog drop tombstones only up to the horizon, which is in the registry before any is dropped.
- The horizon stands still while any node is unmerged or unreconciled, or has not had the checkpoint.
- It stays below the tombstone of a retained version, whose nodes still have its commit record.

A crash loses at most one tick of the retention clock, which keeps tombstones longer. The next leader repeats an
unfinished handover or sweep from its start, which is safe.
"""

import time
from functools import partial

from ...protocol import limits
from ...protocol.formats.records import Tombstone
from ...protocol.formats.retention import RETENTION_KEY, Checkpoint
from ...runtime.daemon import run_all, run_periodically
from ..catalog import handover, outbox, retained_versions, state_records, tombstones, unmerged
from ..catalog.handover import Handover
from ..catalog.transaction import Transaction
from ..context import Context
from ..planning.tombstone_expiry import TombstoneExpiry

_CLOCK_STATE = "retention clock"
_HANDOVER_TICK_SECONDS = 1


class TombstoneWorker:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._catalog = context.catalog
        self._expiry = TombstoneExpiry(context.settings.tombstone_seconds)
        self._swept_horizon = 0  # up to which this leader has dropped the catalog's tombstones; `_expire` raises it

    async def run(self) -> None:
        await run_all(
            run_periodically("expiring tombstones", self._expire, self._expiry.tick_seconds),
            run_periodically("handing tombstones over", self._hand_over, _HANDOVER_TICK_SECONDS),
        )

    async def _expire(self) -> None:
        elapsed_seconds = self._expiry.elapsed_seconds(time.monotonic())
        if self._catalog.cluster_row.halted or not elapsed_seconds:
            return
        tick = partial(self._tick, elapsed_seconds=elapsed_seconds, lowest_registry_stamp=self._lowest_registry_stamp())
        horizon = await self._catalog.write_as_leader(tick)
        if horizon != self._swept_horizon:
            after = None
            while after := await self._catalog.write_as_leader(partial(_sweep_page, after=after)):
                pass
            self._swept_horizon = horizon

    def _lowest_registry_stamp(self) -> int:
        now = time.monotonic()
        heartbeats = [self._context.presence.of(node, now).heartbeat for node in self._catalog.registry.members]
        return min((heartbeat.registry_stamp if heartbeat else 0 for heartbeat in heartbeats), default=0)

    def _tick(self, txn: Transaction, elapsed_seconds: float, lowest_registry_stamp: int) -> int:
        """Returns the horizon."""
        retention = txn.registry.retention
        clock_seconds = max(state_records.load(txn, _CLOCK_STATE, float), retention.clock_seconds) + elapsed_seconds
        state_records.save(txn, _CLOCK_STATE, clock_seconds)
        confirmed_stamp = 0 if unmerged.nodes(txn) else outbox.confirmed_by_all(txn)
        for retirement in retained_versions.retirements(txn).values():
            confirmed_stamp = min(confirmed_stamp, retirement.tombstone.stamp - 1)
        now = Checkpoint(clock_seconds, confirmed_stamp, txn.cluster_row.stamp)
        advanced = self._expiry.advance(retention, now, lowest_registry_stamp)
        if advanced != retention:
            txn.put_registry_entry(*RETENTION_KEY, advanced)
        return advanced.horizon

    async def _hand_over(self) -> None:
        if self._catalog.cluster_row.halted:
            return
        pending = await self._catalog.read_batched(handover.pending)
        if pending.is_due:
            after = None
            while after := await self._catalog.write_as_leader(partial(_hand_over_page, pending=pending, after=after)):
                pass


def _sweep_page(txn: Transaction, after: Tombstone | None) -> Tombstone | None:
    """Returns the tombstone after which to go on, or None at the end."""
    page = tombstones.page(txn, after, limits.PAGE)
    horizon = txn.registry.retention.horizon
    tombstones.drop(txn, [tombstone for tombstone in page if tombstone.stamp <= horizon])
    return page[-1] if page else None


def _hand_over_page(txn: Transaction, pending: Handover, after: Tombstone | None) -> Tombstone | None:
    """As `_sweep_page`. If the nodes have changed meanwhile it ends too, and the next tick starts again."""
    if handover.pending(txn) != pending:
        return None
    page = tombstones.page(txn, after, limits.PAGE)
    if not page:
        handover.complete(txn, pending)
        return None
    handover.send(txn, pending, page)
    return page[-1]
