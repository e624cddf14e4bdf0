"""Runs a route's tasks until its newcomers have stored their shards, and names the party at fault if they cannot.

Invariants:
- Every listener has subscribed before any helper publishes.
- The route has succeeded once every newcomer has stored its shards, whatever becomes of the senders afterwards.
- A route that fails or stalls blames the party at fault, and none that only waited for it.
- An outage of a node or of a broker only holds it up, for as long as the job's patience lasts. A broker that refuses
  connections is given just the time to restart, if there is another to try. A sender that the round can do
  without is given `stall_seconds`.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Sequence

from ...codec.network import HelperStream
from ...protocol.ids import NodeId
from ...runtime.daemon import run_all
from ...runtime.text import format_duration, join_names
from ..context import Context
from ..nodes.remote_task import NodeFailed, PartyFailed, Rate, RemoteTask, blame, blame_node
from ..planning.brokers import BrokerSelector, SiteBroker
from ..planning.patience import Patience
from ..planning.stalls import RoundStall, RoundWatch
from .route import RoundRoute

_SENDER_REPORT_SECONDS = 2
_WATCH_SECONDS = 0.25


class BrokerFailed(PartyFailed):
    """A broker of the round is at fault, so its segments are not."""

    no_round_can_run = False  # it stalled, and had been chosen only because every other broker is blamed too


def blame_for_stall(context: Context, broker: SiteBroker, stall: RoundStall) -> PartyFailed:
    """If there is no other broker to try, other newcomers are tried instead of those that received nothing."""
    by_name = context.cluster_view().by_name
    if stall.nodes:
        nodes = [by_name[name] for name in sorted(stall.nodes & by_name.keys())]
        for node in nodes:
            blame_node(context, node, stall.cause, stalled=True)
        return PartyFailed(stall.cause, blamed=[node.identity for node in nodes])
    blame(context, broker.broker.url, "a broker", stall.cause, stalled=True)
    for name in stall.suspects & by_name.keys():
        context.report_failure(by_name[name].identity)
    suspects = stall.suspects | stall.cut_off if broker.is_last_resort else stall.suspects
    failure = BrokerFailed(stall.cause, blamed=[broker.broker.url], suspects=suspects)
    failure.no_round_can_run = broker.is_last_resort and not stall.suspects
    return failure


class RouteWatch:
    def __init__(
        self,
        context: Context,
        route: RoundRoute,
        newcomers: Sequence[RemoteTask],
        brokers: BrokerSelector,
        *,
        rate: Rate,
        patience: Patience,
        can_do_without: Callable[[Collection[NodeId]], Awaitable[bool]],
    ) -> None:
        self._context = context
        self._route = route
        self._newcomers = newcomers
        self._brokers = brokers
        self._rate = rate
        self._patience = patience
        self._can_do_without = can_do_without
        self._needed: set[NodeId] = set()  # the silent senders that were last found to be worth waiting for

    async def run(self, stamp: int, *, start_newcomers: bool) -> None:
        helpers: list[RemoteTask] = []
        relays: list[RemoteTask] = []
        for number, position, stream in self._route.network.numbered():
            task = self._route.senders[number, position]
            (helpers if isinstance(stream, HelperStream) else relays).append(task)

        async def run_helper(task: RemoteTask) -> None:
            await task.start(stamp)
            await self._finish(task)

        listeners = [*self._newcomers, *relays] if start_newcomers else relays
        await run_all(*(task.start(stamp) for task in listeners))
        await self._watch(
            senders=run_all(*map(run_helper, helpers), *map(self._finish, relays)),
            newcomers=run_all(*map(self._finish, self._newcomers)),
        )

    async def _finish(self, task: RemoteTask) -> None:
        try:
            await task.finish()
        except NodeFailed as failure:
            if failure.peer_at_fault:  # in a round, a node's only peers are brokers
                raise self._lost_connection(self._route.broker_of(task), failure) from None
            raise

    async def _watch(self, senders: Awaitable[object], newcomers: Awaitable[object]) -> None:
        sending = asyncio.ensure_future(senders)
        storing = asyncio.ensure_future(newcomers)
        watch = RoundWatch(self._context.settings.stall_seconds, time.monotonic())
        try:
            while not storing.done():
                if sending.done():
                    sending.result()
                self._check_for_refusal()
                self._check_for_stall(watch)
                await self._check_for_silent_senders()
                running = [work for work in (sending, storing) if not work.done()]
                await asyncio.wait(running, timeout=_WATCH_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            storing.result()
            await asyncio.wait([sending], timeout=_SENDER_REPORT_SECONDS)  # only for their counts of bytes
        finally:
            sending.cancel()
            storing.cancel()
            await asyncio.gather(sending, storing, return_exceptions=True)

    def _check_for_refusal(self) -> None:
        for task in (*self._route.senders.values(), *self._newcomers):
            for outage in task.outages():
                broker = self._route.broker_at(outage.url)
                if broker and self._has_refused_for_too_long(broker, outage.refused_seconds):
                    duration = format_duration(outage.refused_seconds)
                    cause = f"{task.node.name}: the broker at {outage.url} has refused connections for {duration}"
                    raise self._lost_connection(broker, NodeFailed(task.node, cause, peer_at_fault=True))

    def _has_refused_for_too_long(self, broker: SiteBroker, seconds: float) -> bool:
        if seconds < self._patience.restart_seconds:
            return False
        nodes = self._context.cluster_view().by_identity.values()
        has_other = self._brokers.has_other(self._context.placer(), nodes, broker, time.monotonic())
        return has_other or seconds >= self._patience.limit_seconds()

    def _check_for_stall(self, watch: RoundWatch) -> None:
        stall = watch.check(self._route.samples(), self._rate(), time.monotonic(), self._patience.limit_seconds())
        if stall:
            raise blame_for_stall(self._context, self._route.brokers[stall.hop], stall)

    async def _check_for_silent_senders(self) -> None:
        awaited = self._patience.awaited(time.monotonic())
        if any(task.node.name in awaited for task in self._newcomers):
            return
        stall_seconds = self._context.settings.stall_seconds
        nodes = [node for node in self._route.sources if awaited.get(node.name, 0) >= stall_seconds]
        silent = {node.identity for node in nodes}
        if not silent or silent == self._needed:
            return
        if not await self._can_do_without(silent):
            self._needed = silent
            return
        cause = f"{join_names(node.name for node in nodes)} did not answer for {format_duration(stall_seconds)}"
        for node in nodes:
            blame_node(self._context, node, cause, stalled=False)
        raise PartyFailed(cause, blamed=silent)

    def _lost_connection(self, broker: SiteBroker, failure: NodeFailed) -> BrokerFailed:
        """If there is no other broker, and this one serves the coordinator, another node is what is left to try."""
        url = broker.broker.url
        blame(self._context, url, "a broker", str(failure), stalled=False)
        may_be_its_link = broker.is_last_resort and url not in self._brokers.unreachable
        return BrokerFailed(str(failure), blamed=[url], suspects=[failure.node.name] if may_be_its_link else [])
