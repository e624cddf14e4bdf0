"""The coordinator's side of a round: helpers broadcast mixes of their shards, and newcomers regenerate from them.

    planned -> newcomers listen -> helpers publish -> newcomers have stored -> helpers have reported

The nodes' sides are in `node/tasks/helper.py` and `newcomer.py`, and the stream between them is in
`protocol/transport/broadcast.py`.

Invariants:
- The coefficients are drawn and proved before any data moves, so a round that ends keeps every k shards decodable.
- The draw depends only on the coefficients, the lost shards and the helpers. So the batches of one layout end with one
  layout, as long as the same nodes take part.
- Every newcomer has subscribed before any helper publishes.
- The round has succeeded once every newcomer has stored its shards, whatever becomes of the helpers afterwards.
- A round that fails or stalls blames the party at fault, and none that only waited for it.
- An outage of a node or of the broker only holds the round up, for as long as the job's patience lasts. A broker that
  refuses connections is given just the time to restart, if there is another to try.

A round that fails, or whose coordinator crashes, commits nothing. The nodes end their tasks once nobody polls them, and
the next round has a new id, so it shares no topic or shard name with this one.
"""

import asyncio
import random
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache

from ...codec.algebra import TOWER
from ...codec.code import Code
from ...codec.errors import CodecError
from ...codec.repair import RoundPlan, plan_round
from ...protocol.errors import Damaged
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import Broadcast, HelperTask, NewcomerTask
from ...runtime.daemon import run_all
from ...runtime.text import format_duration, format_size, pluralize
from ..catalog.segments import ShardOnNode
from ..context import Context
from ..model.cluster_view import ClusterView, NodeView
from ..model.layout import Layout, SegmentRecord, ShardLocation
from ..nodes.broker_start import start_broker
from ..nodes.remote_task import NodeFailed, PartyFailed, Rate, RemoteTask, blame, blame_node
from ..planning.brokers import BrokerSelector, SiteBroker
from ..planning.patience import Patience
from ..planning.stalls import RoundStall, RoundWatch
from .traffic import TrafficTotals, reed_solomon_bytes
from .transfer import Transfer, TransferProgress

_HELPER_REPORT_SECONDS = 2
_WATCH_SECONDS = 0.25
_LONGEST_CONNECT_SECONDS = 15
_COEFFICIENT_BYTES = 2  # an element of GF(2^16)


class BrokerFailed(PartyFailed):
    """The round's broker is at fault, so its segments are not."""

    no_round_can_run = False  # it stalled, and had been chosen only because every other broker is blamed too


@lru_cache(maxsize=1024)
def _draw_plan(
    code: Code, coefficients: tuple[bytes, ...], lost: tuple[int, ...], helpers: tuple[int, ...]
) -> RoundPlan:
    rng = random.Random(b"".join(coefficients) + bytes(lost) + bytes(helpers))
    return plan_round(code, dict(enumerate(coefficients)), lost, helpers, rng)


class RoundTransfer(Transfer):
    kind = "round"

    # `prepare` sets these two, and then `sources`, which has each helper's node in the order of the plan.
    _broker: SiteBroker
    _plan: RoundPlan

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
        self._broker_was_blamed = False  # when it was chosen
        self._has_other_broker = False  # that was not blamed then
        self._newcomers = [view.by_identity[identity] for identity in dict.fromkeys(node for _, node in targets)]

    async def prepare(self) -> None:
        placer = self._context.placer()
        lost = tuple(sorted({index for index, _ in self._targets}))
        holders = self._possible_helpers(lost)
        own_site = placer.site_of(self._newcomers[0].name)
        local_first = tuple(sorted(holders, key=lambda index: placer.site_of(holders[index].name) != own_site))
        coefficients = tuple(slot.coefficients for slot in self._layout.slots)
        try:
            self._plan = await asyncio.to_thread(_draw_plan, self._code, coefficients, lost, local_first)
        except CodecError as error:
            raise Damaged(str(error)) from None
        sources = [holders[index] for index in self._plan.helpers]
        while True:
            nodes = self._context.cluster_view().by_identity.values()
            self._broker = self._brokers.choose(placer, nodes, self._newcomers, time.monotonic())
            if await start_broker(self._context, self._broker, [*sources, *self._newcomers]):
                break
        self._broker_was_blamed = self._broker.is_last_resort
        self._has_other_broker = self._brokers.has_other(placer, nodes, self._broker, time.monotonic())
        self.sources = sources

    def new_coefficients(self) -> Mapping[int, bytes]:
        return self._plan.coefficients

    async def run(
        self, old: Sequence[SegmentRecord], new: Sequence[SegmentRecord], stamp: int, patience: Patience
    ) -> None:
        connect_seconds = min(self._context.settings.stall_seconds, _LONGEST_CONNECT_SECONDS)
        broadcast = Broadcast(self._round_id, self._broker.broker, self._betas(), len(self._newcomers), connect_seconds)
        self._receivers = self._newcomer_tasks(broadcast, new, patience)
        self._senders = self._helper_tasks(broadcast, old, patience)
        try:
            await self._broadcast(stamp, patience)
        except NodeFailed as failure:
            if failure.peer_at_fault:  # in a round, a node's only peer is the broker
                raise self._lost_connection(failure) from None
            raise

    def agreement_suffices(self, agreeing: Sequence[ShardOnNode]) -> bool:
        """Any k shards are consistent, and a shard regenerated from a corrupt helper is consistent with that helper.

        So it takes k + 1 older shards to expose one, unless the newcomers have checked the stripes' digests.
        """
        older_indices = {shard.index for _, shard in agreeing if shard.round != self._round_id}
        if len(older_indices) > self._code.k:
            return True
        return self._newcomers_decode() and older_indices >= self._plan.helpers.keys()

    def progress(self, batch: Sequence[SegmentRecord]) -> TransferProgress:
        data_bytes = sum(record.segment.size for record in batch)
        rs_bytes = reed_solomon_bytes(self._code, data_bytes, len(self._targets))
        if not self.sources:  # it is still being planned
            return TransferProgress(total_bytes=self._written_bytes(batch), done_bytes=0, rs_bytes=rs_bytes)
        return TransferProgress(
            total_bytes=data_bytes * self._plan.packets_sent // self._code.packets,
            done_bytes=self._published_bytes(),
            delivered_bytes=self._received_bytes(),
            rs_bytes=rs_bytes,
            broker=self._broker.broker.url,
        )

    def traffic(self, committed: Sequence[SegmentRecord]) -> TrafficTotals:
        totals = TrafficTotals(published_bytes=self._published_bytes(), delivered_bytes=self._received_bytes())
        site_of = self._context.placer().site_of
        for helper in self._senders:
            totals.add_between_sites(site_of(helper.node.name), self._broker.site, helper.report.moved_bytes)
        for newcomer in self._receivers:
            totals.add_between_sites(self._broker.site, site_of(newcomer.node.name), newcomer.report.moved_bytes)
        if committed:
            data_bytes = sum(record.segment.size for record in committed)
            totals.rs_bytes = reed_solomon_bytes(self._code, data_bytes, len(self._targets))
            totals.rounds = 1
            totals.escalations = int(self._plan.escalated)
        return totals

    def summary(self, what: str, target_names: str, traffic: TrafficTotals) -> str:
        text = (
            f"regenerated {what} on {target_names}: {pluralize(len(self.sources), 'helper')} published "
            f"{format_size(traffic.published_bytes)}, where Reed-Solomon would send {format_size(traffic.rs_bytes)}"
        )
        if traffic.escalations:
            text += "; the round had to escalate"
        return text

    def _possible_helpers(self, lost: Sequence[int]) -> dict[int, NodeView]:
        """By index. Avoided nodes are among them only as far as it takes to make up k."""
        holders = {}
        for index in range(self._code.n):
            holder = self._nearest_holder(index, self._newcomers[0])
            if holder and index not in lost:
                holders[index] = holder
        trusted = sum(holder.identity not in self._avoided for holder in holders.values())
        best_first = sorted(holders, key=lambda index: self._suspicion(holders[index]))
        return {index: holders[index] for index in sorted(best_first[: max(trusted, self._code.k)])}

    def _published_bytes(self) -> int:
        return sum(task.report.moved_bytes for task in self._senders)

    def _betas(self) -> tuple[int, ...]:
        """How many packets of each stripe each helper sends."""
        return tuple(len(mix) // (_COEFFICIENT_BYTES * self._code.alpha) for mix in self._plan.helpers.values())

    def _newcomers_decode(self) -> bool:
        """If every helper sends a whole shard's worth, newcomers can decode each stripe and check its digest."""
        return set(self._betas()) == {self._code.alpha}

    def _newcomer_tasks(
        self, broadcast: Broadcast, new: Sequence[SegmentRecord], patience: Patience
    ) -> list[RemoteTask]:
        helper_coefficients = None
        if self._newcomers_decode():
            helper_coefficients = tuple(
                TOWER.product(mix, self._layout.slots[index].coefficients, self._code.packets)
                for index, mix in self._plan.helpers.items()
            )
        tasks = []
        for position, newcomer in enumerate(self._newcomers):
            indices = [index for index, identity in self._targets if identity == newcomer.identity]
            spec = NewcomerTask(
                broadcast=broadcast,
                position=position,
                shards=[[record.shard_metadata(index) for index in indices] for record in new],
                mixes=[self._plan.newcomers[index] for index in indices],
                helper_coefficients=helper_coefficients,
            )
            tasks.append(RemoteTask(self._context, newcomer, spec, self._rate, patience=patience))
        return tasks

    def _helper_tasks(self, broadcast: Broadcast, old: Sequence[SegmentRecord], patience: Patience) -> list[RemoteTask]:
        tasks = []
        for position, (index, mix) in enumerate(self._plan.helpers.items()):
            spec = HelperTask(broadcast, position, [record.shard_metadata(index) for record in old], mix)
            rate = self._share_of_rate(broadcast.betas[position] / sum(broadcast.betas))
            tasks.append(RemoteTask(self._context, self.sources[position], spec, rate, patience=patience))
        return tasks

    async def _broadcast(self, stamp: int, patience: Patience) -> None:
        async def run_helper(task: RemoteTask) -> None:
            await task.start(stamp)
            await task.finish()

        await run_all(*(task.start(stamp) for task in self._receivers))
        helpers = asyncio.ensure_future(run_all(*map(run_helper, self._senders)))
        newcomers = asyncio.ensure_future(run_all(*(task.finish() for task in self._receivers)))
        watch = RoundWatch(self._broker.broker.url, self._context.settings.stall_seconds, time.monotonic())
        try:
            while not newcomers.done():
                if helpers.done():
                    helpers.result()
                self._check_for_refusal(patience)
                self._check_for_stall(watch, patience)
                running = [work for work in (helpers, newcomers) if not work.done()]
                await asyncio.wait(running, timeout=_WATCH_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            newcomers.result()
            await asyncio.wait([helpers], timeout=_HELPER_REPORT_SECONDS)  # only for their counts of bytes
        finally:
            helpers.cancel()
            newcomers.cancel()
            await asyncio.gather(helpers, newcomers, return_exceptions=True)

    def _check_for_refusal(self, patience: Patience) -> None:
        limit_seconds = patience.restart_seconds if self._has_other_broker else patience.limit_seconds()
        for task in (*self._senders, *self._receivers):
            for outage in task.outages():
                if outage.refused_seconds >= limit_seconds:
                    duration = format_duration(outage.refused_seconds)
                    cause = f"{task.node.name}: the broker at {outage.url} has refused connections for {duration}"
                    raise NodeFailed(task.node, cause, peer_at_fault=True)

    def _check_for_stall(self, watch: RoundWatch, patience: Patience) -> None:
        helpers = [task.sample() for task in self._senders]
        newcomers = [task.sample() for task in self._receivers]
        if stall := watch.check(helpers, newcomers, self._rate(), time.monotonic(), patience.limit_seconds()):
            raise self._blame_nodes(stall) if stall.nodes else self._blame_broker(stall)

    def _blame_nodes(self, stall: RoundStall) -> PartyFailed:
        nodes = [self._view.by_name[name] for name in sorted(stall.nodes)]
        for node in nodes:
            blame_node(self._context, node, stall.cause, stalled=True)
        return PartyFailed(stall.cause, blamed=[node.identity for node in nodes])

    def _blame_broker(self, stall: RoundStall) -> BrokerFailed:
        """If there is no other broker to try, other newcomers are tried instead of those that received nothing."""
        url = self._broker.broker.url
        blame(self._context, url, "a broker", stall.cause, stalled=True)
        for name in stall.suspects:
            self._context.report_failure(self._view.by_name[name].identity)
        suspects = stall.suspects | stall.cut_off if self._broker_was_blamed else stall.suspects
        failure = BrokerFailed(stall.cause, blamed=[url], suspects=suspects)
        failure.no_round_can_run = self._broker_was_blamed and not stall.suspects
        return failure

    def _lost_connection(self, failure: NodeFailed) -> BrokerFailed:
        """If there is no other broker, and this one serves the coordinator, another node is what is left to try."""
        url = self._broker.broker.url
        blame(self._context, url, "a broker", str(failure), stalled=False)
        may_be_its_link = self._broker_was_blamed and url not in self._brokers.unreachable
        return BrokerFailed(str(failure), blamed=[url], suspects=[failure.node.name] if may_be_its_link else [])
