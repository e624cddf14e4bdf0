"""The coordinator's side of a round: helpers send mixes of their shards, and newcomers regenerate from them.

    planned -> newcomers and relays listen -> helpers publish -> newcomers have stored -> senders have reported

`route_planner.py` plans the edges, `route.py` makes tasks of them, and `route_watch.py` runs those. The nodes'
sides are in `node/tasks/helper.py`, `relay.py` and `newcomer.py`.

Invariants:
- The coefficients are drawn and proved before any data moves, so a round that ends keeps every k shards decodable.
- A round may regenerate only one site's shards. The others are left as they were, for the next round. A shard that is
  wanted on several sites is regenerated on one, and copied later.
- If a sender or a broker fails in a round between sites, the newcomers keep what they have, and another route brings
  the remaining stripes. A sender that is only silent is waited for, unless doing without it costs nothing.

A round that fails, or whose coordinator crashes, commits nothing. The nodes end their tasks once nobody polls them, and
the next round has a new id, so it shares no topic or shard name with this one.
"""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from ...codec.code import Code
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import StripePosition
from ...runtime.daemon import run_all
from ...runtime.text import format_size, join_names, pluralize
from ..catalog.segments import ShardOnNode
from ..context import Context
from ..model.cluster_view import ClusterView, NodeView
from ..model.layout import Layout, SegmentRecord, ShardLocation
from ..nodes.remote_task import PartyFailed, Rate, RemoteTask, unlimited
from ..planning.blame import Party
from ..planning.brokers import BrokerSelector
from ..planning.patience import Patience
from ..planning.round_parties import shards_by_newcomer
from .route import RoundRoute
from .route_planner import RoutePlanner, bytes_from
from .route_watch import RouteWatch
from .traffic import TrafficTotals, reed_solomon_share
from .transfer import Transfer, TransferProgress


class RoundTransfer(Transfer):
    kind = "round"

    _first: RoundRoute  # `prepare` sets this and the next, and then `sources`
    _route: RoundRoute

    def __init__(
        self,
        context: Context,
        view: ClusterView,
        layout: Layout,
        targets: Sequence[ShardLocation],
        rate: Rate,
        avoided: frozenset[NodeId],
        *,
        round_id: str,
        code: Code,
        brokers: BrokerSelector,
    ) -> None:
        super().__init__(context, view, layout, targets, rate, avoided)
        self._round_id = round_id
        self._code = code
        self._brokers = brokers
        self._planner = RoutePlanner(context, code, layout, brokers, avoided)
        self._newcomers: dict[NodeView, RemoteTask] = {}  # `run` fills it
        self._failed: set[Party] = set()  # the senders and the brokers that the round has gone on without
        self._earlier_traffic = TrafficTotals()  # of the routes that it has left

    async def prepare(self) -> None:
        placer = self._context.placer()
        targets = shards_by_newcomer(placer, [(index, self._view.by_identity[node]) for index, node in self.targets])
        holders = [self._view.by_identity[node] for node in self._layout.holders() & self._view.up]
        sites = [placer.site_of(node.name) for node in (*targets, *sorted(holders, key=lambda node: node.name))]
        choices = [self._possible_helpers(targets, site) for site in dict.fromkeys(sites)]
        route = await self._planner.first(self._round_id, choices, targets)
        self.targets = [
            (index, node.identity) for node in targets for index in targets[node] if index in route.plan.coefficients
        ]
        self._first = route
        self._route = route
        self.sources = route.sources

    def new_coefficients(self) -> Mapping[int, bytes]:
        return self._first.plan.coefficients

    async def run(
        self, old: Sequence[SegmentRecord], new: Sequence[SegmentRecord], stamp: int, patience: Patience
    ) -> None:
        for node, spec in self._route.newcomer_specs(new):
            self._newcomers[node] = RemoteTask(self._context, node, spec, self._rate, patience=patience)
        self._receivers = list(self._newcomers.values())
        self._create_senders(old, patience)
        while unfinished := [task for task in self._receivers if not task.report.done]:
            watch = RouteWatch(
                self._context,
                self._route,
                unfinished,
                self._brokers,
                rate=self._rate,
                patience=patience,
                can_do_without=partial(self._can_do_without, old),
            )
            try:
                await watch.run(stamp, start_newcomers=self._route is self._first)
            except PartyFailed as failure:
                if not await self._go_on_without(failure, old, new, patience):
                    raise

    def agreement_suffices(self, agreeing: Sequence[ShardOnNode]) -> bool:
        """Any k shards are consistent, and a shard regenerated from a corrupt helper is consistent with that helper.

        So it takes k + 1 older shards to expose one, unless a listener has checked the stripes' digests.
        """
        older_indices = {shard.index for _, shard in agreeing if shard.round != self._round_id}
        if len(older_indices) > self._code.k:
            return True
        route = self._route
        return route is self._first and route.decodes() and older_indices.issuperset(route.network.helpers)

    def is_cheaper_to_repeat(self) -> bool:
        """A round with only k helpers checks what it decodes, and sends no more between sites than Reed-Solomon."""
        sites = self._first.parties.sites
        return sites.spans_sites and len(sites.helpers) > self._code.k

    def progress(self, batch: Sequence[SegmentRecord]) -> TransferProgress:
        data_bytes = sum(record.segment.size for record in batch)
        if not self.sources:  # it is still being planned
            return TransferProgress(total_bytes=self._written_bytes(batch), done_bytes=0)
        route = self._route
        route_bytes = bytes_from(batch, route.start)
        traffic = self.traffic(committed=[])
        rs_bytes, rs_cross_site_bytes = self._reed_solomon_bytes(data_bytes)
        crossing = route.packets_between_sites if self._has_sites() else 0
        earlier = self._earlier_traffic
        crossed_bytes = earlier.cross_site_bytes if self._has_sites() else 0
        return TransferProgress(
            total_bytes=earlier.published_bytes + route_bytes * route.network.packets_sent // self._code.packets,
            done_bytes=traffic.published_bytes,
            delivered_bytes=traffic.delivered_bytes,
            rs_bytes=rs_bytes,
            broker=route.brokers[-1].broker.url,
            edges=route.edges(route_bytes),
            cross_site_bytes=crossed_bytes + route_bytes * crossing // self._code.packets,
            rs_cross_site_bytes=rs_cross_site_bytes,
        )

    def traffic(self, committed: Sequence[SegmentRecord]) -> TrafficTotals:
        totals = TrafficTotals()
        totals.add(self._earlier_traffic)
        self._route.add_traffic(totals)
        if not self._has_sites():
            totals.cross_site_bytes = 0
        if committed:
            data_bytes = sum(record.segment.size for record in committed)
            totals.rs_bytes, totals.rs_cross_site_bytes = self._reed_solomon_bytes(data_bytes)
            totals.rounds = 1
            totals.escalations = int(self._first.plan.escalated)
        return totals

    def summary(self, what: str, target_names: str, traffic: TrafficTotals) -> str:
        helpers = pluralize(len(self._route.network.helpers), "helper")
        if self._has_sites():
            sent = f"sent {format_size(traffic.cross_site_bytes)} between sites"
            rs_bytes = traffic.rs_cross_site_bytes
        else:
            sent = f"published {format_size(traffic.published_bytes)}"
            rs_bytes = traffic.rs_bytes
        text = f"regenerated {what} on {target_names}: {helpers} {sent}, "
        if self._first.network.lost == self._first.parties.sites.lost:
            text += f"where Reed-Solomon would send {format_size(rs_bytes)}"
        else:
            text += "and the shards of other sites follow with their help"
        if traffic.escalations:
            text += "; the round had to escalate"
        return text

    def _has_sites(self) -> bool:
        return self._context.places().has_sites

    def _reed_solomon_bytes(self, data_bytes: int) -> tuple[int, int]:
        """In all, and between sites."""
        share = reed_solomon_share(self._code, self._first.parties.sites, self._first.network.lost)
        return int(data_bytes * share.total), int(data_bytes * share.between_sites)

    def _possible_helpers(self, targets: Mapping[NodeView, Sequence[int]], site: str) -> dict[int, NodeView]:
        """By index, with this site's copies if there is a choice.

        Avoided nodes are among them only as far as it takes to make up k.
        """
        lost = {index for indices in targets.values() for index in indices}
        holders = {}
        for index in range(self._code.n):
            holder = self._nearest_holder(index, next(iter(targets)), site)
            if holder and index not in lost:
                holders[index] = holder
        trusted = sum(holder.identity not in self._avoided for holder in holders.values())
        best_first = sorted(holders, key=lambda index: self._suspicion(holders[index]))
        return {index: holders[index] for index in sorted(best_first[: max(trusted, self._code.k)])}

    def _create_senders(self, old: Sequence[SegmentRecord], patience: Patience) -> None:
        route = self._route
        route.attach(self._newcomers)
        shares = route.rate_shares()
        for key, node, spec in route.sender_specs(old):
            rate = self._share_of_rate(shares[key]) if key in shares else unlimited
            route.senders[key] = RemoteTask(self._context, node, spec, rate, patience=patience)
        self._senders = list(route.senders.values())

    async def _can_do_without(self, old: Sequence[SegmentRecord], silent: Collection[NodeId]) -> bool:
        """Whether other helpers would send the rest with no more traffic between sites."""
        next_stripes = self._next_stripes()
        route = next_stripes and await self._planner.rest(self._first, old, next_stripes, self._failed.union(silent))
        return bool(route and route.packets_between_sites <= self._route.packets_between_sites)

    async def _go_on_without(
        self, failure: PartyFailed, old: Sequence[SegmentRecord], new: Sequence[SegmentRecord], patience: Patience
    ) -> bool:
        """Reroute the newcomers, if senders or a broker have failed for the first time, and it is worth it."""
        names = self._route.replaceable_parties()
        failed = failure.blamed.intersection(names) - self._failed
        are_listening = all(task.report.progress and not task.report.error for task in self._receivers)
        if not self._first.parties.sites.spans_sites or not are_listening or not failed or failed != failure.blamed:
            return False
        self._failed |= failed
        await asyncio.gather(*(task.cancel() for task in self._senders))
        while True:
            await run_all(*(task.poll() for task in self._receivers if not task.report.done))
            if not (next_stripes := self._next_stripes()):
                return True
            route = await self._planner.rest(self._first, old, next_stripes, self._failed)
            if not route:
                return False
            if await self._planner.start_brokers(route) and await self._switch_to(route, old, new, patience):
                without = join_names(names[party] for party in failed)
                self._context.events.record(f"a round goes on without {without}, and keeps what it has regenerated")
                return True

    def _next_stripes(self) -> dict[NodeView, StripePosition]:
        """Of the newcomers that have not finished."""
        reports = {node: task.report for node, task in self._newcomers.items() if not task.report.done}
        return {node: report.progress.next_stripe if report.progress else (0, 0) for node, report in reports.items()}

    async def _switch_to(
        self, route: RoundRoute, old: Sequence[SegmentRecord], new: Sequence[SegmentRecord], patience: Patience
    ) -> bool:
        """False if a newcomer has ended meanwhile."""
        reroutes = [self._newcomers[node].reroute(spec) for node, spec in route.newcomer_specs(new)]
        if not all(await run_all(*reroutes)):
            return False
        repaired_bytes = bytes_from(old, self._route.start) - bytes_from(old, route.start)
        self._route.add_traffic(self._earlier_traffic, repaired_bytes)
        self._route = route
        self.sources = route.sources
        self._create_senders(old, patience)
        return True
