"""The routes by which an operator watches and steers the cluster: status, repair, scrub and rebalance."""

from msgspec import structs

from ...protocol.messages import operator_api as api
from ...protocol.messages.route import Empty
from ..admin.demand import DemandCounter
from ..admin.rebalance import rebalance
from ..admin.secrets import secrets_notes
from ..admin.status import cluster_status
from ..admin.upgrades import with_releases
from ..catalog.transaction import Transaction
from ..context import Context
from ..leader.election import LeaderElection
from ..leader.workers import LeaderWorkers
from ..nodes.monitor import NodeMonitor
from ..nodes.outbox_sender import OutboxSender
from .auth import Router
from .leader_only import add_leader_route
from .repeats import attempt_once, write_once

_PLAN_LOST = "The rebalance has begun, but the response with its moves was lost, so they are not listed."


class AdminRoutes:
    def __init__(
        self,
        context: Context,
        monitor: NodeMonitor,
        outbox_sender: OutboxSender,
        election: LeaderElection,
        demand: DemandCounter,
    ) -> None:
        self._context = context
        self._catalog = context.catalog
        self._monitor = monitor
        self._outbox_sender = outbox_sender
        self._election = election
        self._demand = demand

    def add_to(self, router: Router) -> None:
        router.add(api.SET_CONTROLS, "operate", self._set_controls)
        router.add(api.REBALANCE, "operate", self._rebalance)
        router.add(api.STATUS, "operate", self._status)
        add_leader_route(router, self._election, api.POLL_REPAIR, self._poll_repair)
        add_leader_route(router, self._election, api.SCRUB, self._poll_scrub)

    async def _set_controls(self, request: api.SetControls) -> Empty:
        await write_once(self._catalog, request.request_id, lambda txn: _change_controls(txn, request))
        return Empty()

    async def _rebalance(self, request: api.Rebalance) -> api.RebalancePlan:
        request_id = None if request.dry_run else request.request_id
        plan = await attempt_once(self._catalog, request_id, self._plan_and_begin(request))
        return plan or api.RebalancePlan(moves=[], notes=[_PLAN_LOST])

    async def _plan_and_begin(self, request: api.Rebalance) -> api.RebalancePlan:
        # The plan should rest on the latest demand, and on each node's present state and free space.
        await self._demand.save()
        await self._monitor.probe_all()
        if request.forget:  # forgetting drops the node's outbox, so this is its last chance to hear what to delete
            await self._outbox_sender.flush([self._catalog.registry.node(request.forget).identity])
        return await rebalance(self._context, request)

    async def _status(self, request: Empty) -> api.Status:
        if workers := self._election.workers:
            status = await cluster_status(self._context, self._monitor, workers.repair, workers.conversion)
            return structs.replace(status, notes=[*status.notes, *await secrets_notes(self._context, workers.rotation)])
        status = await self._election.forward_to_leader(api.STATUS, request)
        if status.daemons:
            return status
        view = self._context.cluster_view()
        return await self._catalog.read_batched(lambda snapshot: with_releases(status, snapshot, view))

    async def _poll_repair(self, workers: LeaderWorkers, request: api.PollRepair) -> api.RepairProgress:
        return await workers.poll_repair(request)

    async def _poll_scrub(self, workers: LeaderWorkers, request: api.Scrub) -> api.ScrubStatus:
        return await workers.scrub.poll(request.request)


def _change_controls(txn: Transaction, request: api.SetControls) -> None:
    controls = txn.registry.controls
    if request.paused is not None:
        controls = structs.replace(controls, paused=request.paused)
    if request.limit_bytes_per_second is not None:
        controls = structs.replace(controls, limit_bytes_per_second=request.limit_bytes_per_second or None)
    if request.stop_moving:
        controls = structs.replace(controls, moving_since=None)
    txn.put_registry_entry("controls", "", controls)
