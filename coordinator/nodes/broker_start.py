"""Has a node start its embedded broker for a round, and checks that the round's nodes can reach it.

Invariants:
- Only a port that stays closed while its node's own port is open counts as blocked. An outage is left to the round.
- A failure is recorded before it is reported, so `BrokerSelector.choose` then gives another broker if there is one.
- A broker that fails although it was the last resort raises. So a loop of choosing and starting ends.
"""

import asyncio
import time
from collections.abc import Iterable

from ...protocol.errors import PlanariaError
from ...protocol.messages.node_api import CHECK_PORT, EMBEDDED_BROKER, START_BROKER, CheckPort, PortVerdict
from ...protocol.messages.route import Empty
from ...protocol.transport.port_check import check_port
from ..context import Context
from ..model.cluster_view import NodeView
from ..planning.broker_faults import BrokerFault
from ..planning.brokers import SiteBroker
from .remote_task import PartyFailed, blame


async def start_broker(context: Context, chosen: SiteBroker, clients: Iterable[NodeView]) -> bool:
    """Whether the broker is ready for `clients`, the nodes that will publish or listen on it. If not, choose again.

    Raises PartyFailed if there is no other to choose. A broker that is not embedded is taken to be ready.
    """
    if chosen.host is None:
        return True
    context.broker_faults.keep_only(context.cluster_view().by_identity.values())
    cause = await _start_and_check(context, chosen, chosen.host, clients)
    if cause and chosen.is_last_resort:
        raise PartyFailed(cause, blamed=[chosen.broker.url])
    return cause is None


async def _start_and_check(
    context: Context, chosen: SiteBroker, host: NodeView, clients: Iterable[NodeView]
) -> str | None:
    """What went wrong, as a clause."""
    url = chosen.broker.url
    faults = context.broker_faults
    try:
        started = await context.call_while_up(host, START_BROKER, Empty())
        if started.url != url:
            raise PlanariaError("its broker has another address now")
    except PlanariaError as error:
        cause = f"{host.name} did not start its broker at {url}: {error}"
        context.report_failure(host.identity)
        blame(context, url, "a broker", cause, stalled=False)
        return cause
    if started.failure:
        faults.record_fault(url, BrokerFault(host.name, chosen.site or "", started.failure, time.monotonic()))
        cause = f"{host.name} could not start its broker at {url}: {started.failure}"
        context.events.warn(cause, node=host.name)
        return cause

    now = time.monotonic()
    blamed_at = context.blames.last_failed_at(url)
    unchecked = {
        client.identity: client
        for client in clients
        if client.identity != host.identity and not faults.was_reached(url, client.identity, since=blamed_at, now=now)
    }
    request = CheckPort(url, open_url=host.url)
    answers = await asyncio.gather(*(_check_from(context, client, request) for client in unchecked.values()))
    verdicts = dict(zip(unchecked.values(), answers, strict=True))
    now = time.monotonic()
    blocked = {client.name: verdict.cause for client, verdict in verdicts.items() if verdict.is_open is False}
    if not blocked:
        faults.record_success(url, [client.identity for client, verdict in verdicts.items() if verdict.is_open], now)
        return None
    name, clause = min(blocked.items())
    faults.record_fault(url, BrokerFault(host.name, chosen.site or "", clause, now, frozenset(blocked)))
    cause = f"{name} cannot reach the broker of {host.name} at {url}: {clause}"
    context.events.warn(cause, node=host.name)
    return cause


async def _check_from(context: Context, client: NodeView, request: CheckPort) -> PortVerdict:
    """A node of an older release cannot check, so the coordinator's own view stands in for it."""
    if EMBEDDED_BROKER not in client.features:
        return await check_port(request.url, request.open_url)
    try:
        return await context.call_while_up(client, CHECK_PORT, request)
    except PlanariaError:
        return PortVerdict(is_open=None)
