"""Which embedded brokers could not be started or reached, and by whom each was reached. No I/O; time is an argument.

Invariants:
- A fault keeps rounds from a broker for ten minutes, so a firewall delays a round only that often.
- Several faults on one site keep rounds from all its embedded brokers, since one firewall is the likely cause.
- A fault is reported until the broker has worked, or until no node offers it.

It is kept in memory, by URL.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import urlsplit

from ...protocol.ids import NodeId, NodeName
from ...runtime.text import format_duration, join_names
from ..model.cluster_view import NodeView

RETRY_SECONDS = 600

_FAULTS_OF_A_SITE = 3
_TRUST_SECONDS = 3600  # for which a node that has reached a broker is not asked again


@dataclass(frozen=True)
class BrokerFault:
    host: NodeName
    site: str
    cause: str  # a clause
    at: float
    blocked: frozenset[NodeName] = frozenset()  # those that cannot reach it; none if it could not start


class BrokerFaults:
    def __init__(self) -> None:
        self._faults: dict[str, BrokerFault] = {}
        self._reached_at: dict[str, dict[NodeId, float]] = {}

    def record_fault(self, url: str, fault: BrokerFault) -> None:
        self._faults[url] = fault
        self._reached_at.pop(url, None)

    def record_success(self, url: str, reached_by: Iterable[NodeId], now: float) -> None:
        self._faults.pop(url, None)
        self._reached_at.setdefault(url, {}).update(dict.fromkeys(reached_by, now))

    def was_reached(self, url: str, client: NodeId, *, since: float, now: float) -> bool:
        reached_at = self._reached_at.get(url, {}).get(client)
        return reached_at is not None and reached_at > max(since, now - _TRUST_SECONDS)

    def keep_only(self, nodes: Iterable[NodeView]) -> None:
        """Forget the brokers that none of these nodes offers."""
        offered = {node.broker_url for node in nodes}
        self._faults = {url: fault for url, fault in self._faults.items() if url in offered}
        self._reached_at = {url: times for url, times in self._reached_at.items() if url in offered}

    def failed_at(self, url: str, now: float) -> float | None:
        """When the broker failed, if that still keeps rounds from it."""
        fault = self._faults.get(url)
        return fault.at if fault and now < fault.at + RETRY_SECONDS else None

    def failing_sites(self, now: float) -> set[str]:
        sites = [fault.site for fault in self._faults.values() if now < fault.at + RETRY_SECONDS]
        return {site for site in sites if sites.count(site) >= _FAULTS_OF_A_SITE}

    def notes(self) -> list[str]:
        """For `status`. The brokers that are blocked at one port share a note."""
        retry = f"Rounds use another broker if there is one, and try again after {format_duration(RETRY_SECONDS)}."
        notes = []
        blocked_by_port: dict[int | None, list[BrokerFault]] = defaultdict(list)
        for url, fault in sorted(self._faults.items()):
            if fault.blocked:
                blocked_by_port[urlsplit(url).port].append(fault)
            else:
                notes.append(
                    f"{fault.host} could not start its broker at {url}: {fault.cause}. "
                    f"If the port is taken, set broker_port in that node's settings. {retry}"
                )
        for port, faults in blocked_by_port.items():
            hosts = join_names([fault.host for fault in faults])
            clients = join_names(sorted({name for fault in faults for name in fault.blocked}))
            notes.append(
                f"The broker on {hosts} could not be reached from {clients}: {faults[0].cause}. "
                f"Open TCP port {port} there to the other nodes. {retry}"
            )
        return notes
