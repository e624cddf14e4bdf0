"""Sends the catalog's outbox to the nodes, and keeps their copies of the registry current.

A batch of notices goes through these states:

    queued, by the transaction that made the change -> sent -> applied and synced by the node -> deleted from the outbox

Invariants:
- A node gets its batches in the order of their serials, and this coordinator has one call to it at a time.
- A batch is deleted only after the node has responded, which it does after its sync.
- Nothing is sent to a node before its history has been compared with the catalog's, and nothing while the catalog is
  halted. An out-of-date catalog could otherwise have live shards deleted.
- A node that fails its deliveries is tried again for as long as it is up, but no request waits for it.

A crash between the send and the deletion has the batch sent again. The node knows the last serial that it applied, so
it ignores the repeat. For the same reason every coordinator may run a sender, leader or not.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial

from ...protocol.errors import PlanariaError, Unavailable
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import DELIVER, Delivery, Heartbeat
from ...runtime.daemon import run_periodically
from ...runtime.text import printable
from ..catalog import outbox
from ..context import Context, Revision
from ..model.cluster_view import NodeView
from .monitor import NodeMonitor

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_RECHECK_SECONDS = 5  # even if nothing seems to have changed
_FOLLOWER_RECHECK_SECONDS = 300  # the leader delivers too, and is usually nearer to the database
_FLUSH_SECONDS = 3
_ERROR_CHARACTERS = 300


class NoticesNotTaken(Unavailable):
    """These nodes cannot confirm their notices until something about them changes."""

    def __init__(self, nodes: Collection[NodeId]) -> None:
        super().__init__("a node has not confirmed the catalog's notices")
        self.nodes = frozenset(nodes)


def nodes_taking_notices(context: Context) -> frozenset[NodeId]:
    return context.cluster_view().sound.difference(context.deliveries.stuck())


async def wait_until_delivered(context: Context, nodes: Collection[NodeId]) -> None:
    """Wait until these nodes have confirmed all that is queued for them now. Raises if one fails first."""
    catalog = context.catalog
    stamp = await catalog.write_while_halted(lambda txn: txn.cluster_row.stamp)  # after any write that is under way
    deadline = time.monotonic() + DELIVER.timeout_seconds
    while nodes := await catalog.read_batched(partial(outbox.unconfirmed_nodes, nodes=nodes, through_stamp=stamp)):
        if unable := set(nodes) - nodes_taking_notices(context):
            raise NoticesNotTaken(unable)
        if time.monotonic() > deadline:
            raise Unavailable("a node has not confirmed the catalog's notices")
        await asyncio.sleep(_TICK_SECONDS / 4)


class OutboxSender:
    def __init__(self, context: Context, monitor: NodeMonitor) -> None:
        self._context = context
        self._catalog = context.catalog
        self._monitor = monitor
        self._schedule = context.deliveries
        self._locks: dict[NodeId, asyncio.Lock] = defaultdict(asyncio.Lock)  # by node; held throughout a delivery
        self._deliveries: set[asyncio.Task[None]] = set()  # those under way; each removes itself
        self._idle_at: Revision | None = None  # at which the last tick found no notices for a node that is up

    async def run(self) -> None:
        try:
            await run_periodically("delivering to nodes", self._tick, _TICK_SECONDS)
        except asyncio.CancelledError:
            # After a clean stop, the nodes alone should have every put on record. The flush ends within seconds.
            last_flush = asyncio.create_task(self.flush(self._context.cluster_view().up))
            while not last_flush.done():
                with suppress(asyncio.CancelledError):  # a stop cancels more than once
                    await asyncio.wait([last_flush])
            raise
        finally:
            for delivery in self._deliveries:
                delivery.cancel()

    async def flush(self, identities: Iterable[NodeId]) -> None:
        """Wait, for a few seconds at most, until those of these nodes that can sync have synced all that is queued."""
        view = self._context.cluster_view()
        able = nodes_taking_notices(self._context) & view.up & set(identities)
        deliveries = [self._start_delivery(view.by_identity[identity]) for identity in able]
        if deliveries:
            await asyncio.wait(deliveries, timeout=_FLUSH_SECONDS)

    async def _tick(self) -> None:
        cluster_row = self._catalog.cluster_row
        if cluster_row.halted:
            self._schedule.confirmed_stamp = 0
            return
        now = time.monotonic()
        recheck_seconds = _FOLLOWER_RECHECK_SECONDS if self._catalog.term is None else _RECHECK_SECONDS
        revision = Revision.at(cluster_row.stamp, self._context.presence, now, recheck_seconds)
        if revision == self._idle_at:
            return
        with_notices, confirmed_stamp = await self._catalog.read(outbox.backlog)
        self._schedule.confirmed_stamp = confirmed_stamp
        view = self._context.cluster_view()
        self._schedule.keep_only(view.up)
        self._idle_at = None if with_notices & view.up else revision
        stuck = self._schedule.stuck()
        for identity in view.up:
            behind = self._registry_stamp_of(identity) < self._catalog.registry.stamp
            due = self._schedule.is_due(identity, now, has_notices=identity in with_notices, registry_is_behind=behind)
            if identity not in with_notices and not behind and identity in stuck:
                self._note_caught_up(view.by_identity[identity])
            if due and not self._locks[identity].locked():
                self._start_delivery(view.by_identity[identity])

    def _registry_stamp_of(self, identity: NodeId) -> int:
        heartbeat = self._context.presence.of(identity, time.monotonic()).heartbeat
        return heartbeat.registry_stamp if heartbeat else 0

    def _start_delivery(self, node: NodeView) -> asyncio.Task[None]:
        delivery = asyncio.create_task(self._deliver(node, self._catalog.cluster_row.stamp))
        self._deliveries.add(delivery)
        delivery.add_done_callback(self._deliveries.discard)
        return delivery

    async def _deliver(self, node: NodeView, through_stamp: int) -> None:
        async with self._locks[node.identity]:
            try:
                more = True
                while more:
                    more = await self._send_next(node, through_stamp)
            except PlanariaError as error:
                log.debug("a delivery failed", extra={"node": node.name, "cause": str(error)})

    async def _send_next(self, node: NodeView, through_stamp: int) -> bool:
        """Returns whether more is waiting that was queued by `through_stamp`."""
        await self._monitor.history.check_node(node.identity)
        registry_stamp = self._registry_stamp_of(node.identity)
        confirmed_stamp = self._schedule.confirmed_stamp
        delivery, more = await self._catalog.read_batched(
            lambda snapshot: outbox.next_delivery(
                snapshot, node.identity, registry_stamp, confirmed_stamp, through_stamp
            )
        )
        if delivery.batches or delivery.entries or self._schedule.is_news(node.identity, confirmed_stamp):
            heartbeat = await self._call(node, delivery)
            await self._monitor.record_heartbeat(heartbeat)
            if await self._monitor.history.note_if_restored(node, delivery, heartbeat):
                return True
            self._schedule.delivered(node.identity, confirmed_stamp, time.monotonic())
        if delivery.batches:
            last_serial = delivery.batches[-1].serial
            await self._catalog.write(lambda txn: outbox.confirm(txn, node.identity, last_serial))
        return more

    async def _call(self, node: NodeView, delivery: Delivery) -> Heartbeat:
        try:
            heartbeat = await self._context.node_client.call(node, DELIVER, delivery)
        except PlanariaError as error:
            self._context.report_failure(node.identity)
            cause = printable(str(error)[:_ERROR_CHARACTERS])
            # A delivery of nothing but the confirmed stamp leaves nothing waiting.
            is_needed = bool(delivery.batches or delivery.entries)
            if self._schedule.failed(node.identity, cause, time.monotonic(), needed=is_needed):
                self._context.events.warn(f"{node.name} does not take its notices: {cause}", node=node.name)
            raise
        self._note_caught_up(node)
        return heartbeat

    def _note_caught_up(self, node: NodeView) -> None:
        if self._schedule.caught_up(node.identity):
            self._context.events.record(f"{node.name} takes its notices again", node=node.name)
