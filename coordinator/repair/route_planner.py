"""Plans the routes of one round from the cluster as it is now, and has their brokers started.

Invariants:
- The first route's draw depends only on the coefficients and on where the parties stand. So the batches of one layout
  end with one layout, as long as the same nodes take part.
- A later route makes the remaining stripes of the very same shards, so it needs no new proof and no new intent.
- A later route leaves more than k helpers, since it takes that many for the audit to vouch for the earlier stripes.
"""

import asyncio
import random
import time
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, partial

from ...codec.code import Code
from ...codec.errors import CodecError
from ...codec.network import RepairSites
from ...codec.network_choice import planned_packets
from ...codec.network_repair import NetworkPlan, plan_network, plan_rest
from ...codec.site_costs import reed_solomon_between_sites
from ...protocol.errors import Damaged
from ...protocol.ids import NodeId, new_id
from ...protocol.messages.node_api import RELAY, StripePosition
from ...runtime.daemon import run_all
from ..context import Context
from ..model.cluster_view import NodeView
from ..model.layout import Layout, SegmentRecord
from ..nodes.broker_start import start_broker
from ..planning.blame import Party
from ..planning.brokers import BrokerSelector
from ..planning.round_parties import RoundParties, round_parties
from .route import RoundRoute

_LONGEST_CONNECT_SECONDS = 15


def bytes_from(batch: Sequence[SegmentRecord], start: StripePosition) -> int:
    """The data of the batch from this stripe on."""
    position, stripe = start
    rest = batch[position:]
    return sum(record.segment.size for record in rest) - stripe * rest[0].segment.code.stripe_bytes if rest else 0


@lru_cache(maxsize=1024)
def _draw_plan(code: Code, coefficients: tuple[bytes, ...], sites: RepairSites) -> NetworkPlan:
    helpers = bytes(helper.shard for helper in sites.helpers)
    rng = random.Random(b"".join(coefficients) + bytes(sites.lost) + helpers)
    try:
        return plan_network(code, dict(enumerate(coefficients)), sites, rng)
    except CodecError as error:
        raise Damaged(str(error)) from None


class RoutePlanner:
    def __init__(
        self, context: Context, code: Code, layout: Layout, brokers: BrokerSelector, avoided: frozenset[NodeId]
    ) -> None:
        self._context = context
        self._code = code
        self._layout = layout
        self._coefficients = tuple(slot.coefficients for slot in layout.slots)
        self._brokers = brokers
        self._avoided = avoided

    async def first(
        self, round_id: str, choices: Sequence[Mapping[int, NodeView]], targets: Mapping[NodeView, Sequence[int]]
    ) -> RoundRoute:
        """With the cheapest of these choices of holders. Its brokers are ready."""
        distinct = [holders for position, holders in enumerate(choices) if holders not in choices[:position]]
        while True:
            parties = await asyncio.to_thread(self._cheapest, [self._parties(holders, targets) for holders in distinct])
            plan = await asyncio.to_thread(_draw_plan, self._code, self._coefficients, parties.sites)
            route = self._route(parties, plan, round_id, start=(0, 0))
            if await self.start_brokers(route):
                return route

    async def rest(
        self,
        first: RoundRoute,
        batch: Sequence[SegmentRecord],
        next_stripes: Mapping[NodeView, StripePosition],
        without: Collection[Party],
    ) -> RoundRoute | None:
        """For the newcomers that have not finished. None if there is no such route, or a new round would send less."""
        if not first.parties.sites.spans_sites:
            return None
        usable = self._context.cluster_view().up.difference(self._avoided, self._context.blamed_nodes(), without)
        holders = {index: holder for index, holder in first.parties.holders.items() if holder.identity in usable}
        can_go_on = all(RELAY in node.features for node in (*holders.values(), *next_stripes))
        if len(holders) <= self._code.k or not can_go_on:
            return None
        shards = {first.parties.newcomers[node]: indices for node, _, indices in first.parties.sites.newcomers}
        parties = self._parties(holders, {node: shards[node] for node in next_stripes})
        kept = dict(enumerate(self._coefficients))
        plan = await asyncio.to_thread(plan_rest, self._code, kept, first.plan.coefficients, parties.sites)
        if not plan:
            return None
        route = self._route(parties, plan, new_id(), start=min(next_stripes.values()))
        packets_anew = await asyncio.to_thread(planned_packets, self._code, parties.sites)
        cost_of_rest = route.packets_between_sites * bytes_from(batch, route.start)
        cost_anew = packets_anew * bytes_from(batch, (0, 0))
        return route if cost_of_rest <= cost_anew else None

    async def start_brokers(self, route: RoundRoute) -> bool:
        """If one cannot serve, the next choice of brokers avoids it."""
        starts = [start_broker(self._context, broker, clients) for broker, clients in route.clients_by_broker().items()]
        return all(await run_all(*starts))

    def _cheapest(self, candidates: Sequence[RoundParties]) -> RoundParties:
        """Among equals, the one on which Reed-Solomon would do best, since reports compare with that."""
        if len(candidates) == 1 or len(candidates[0].holders) < self._code.k:
            return candidates[0]

        def cost(parties: RoundParties) -> tuple[int, Fraction]:
            return planned_packets(self._code, parties.sites), reed_solomon_between_sites(self._code.k, parties.sites)

        return min(candidates, key=cost)

    def _parties(self, holders: Mapping[int, NodeView], targets: Mapping[NodeView, Sequence[int]]) -> RoundParties:
        placer = self._context.placer()
        nodes = self._context.cluster_view().by_identity.values()
        broker_for = partial(self._brokers.choose, placer, nodes, now=time.monotonic())
        return round_parties(placer, holders, targets, self._avoided, broker_for)

    def _route(self, parties: RoundParties, plan: NetworkPlan, round_id: str, start: StripePosition) -> RoundRoute:
        seconds = min(self._context.settings.stall_seconds, _LONGEST_CONNECT_SECONDS)
        return RoundRoute(
            self._code, self._layout, parties, plan, round_id=round_id, connect_seconds=seconds, start=start
        )
