"""Which brokers there are, and which of them a node or a round uses. No I/O; time is an argument.

Named brokers are those in the settings, which serve everyone, and those in the topology, which each serve one site.
Besides, each node may offer an embedded broker, which it starts on request. A round prefers, in this order:

    1. a named broker on the site with the most listeners;
    2. an embedded one there, and first of all a listener's own, since the round needs that node anyway;
    3. the nearest named broker;
    4. the nearest embedded one.

A broker that has failed lately comes after all that have not. A cluster that is all on one site uses embedded brokers
only if it names none.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from functools import cache
from operator import itemgetter
from typing import NamedTuple
from urllib.parse import urlsplit

from msgspec import structs

from ...placement.topology import Topology, is_broker_url
from ...protocol.errors import BadRequest, Unavailable
from ...protocol.ids import NodeName
from ...protocol.messages.node_api import Broker
from ...protocol.security import tokens
from ...protocol.security.tls import is_loopback, require_privacy
from ...protocol.transport.mqtt import PORTS, embedded_broker
from ..model.cluster_view import ClusterView, NodeView
from ..settings import CoordinatorSettings
from .blame import BlameList
from .broker_faults import BrokerFaults
from .placer import Placer

OPTIONAL = "optional"  # as the query of a URL in the settings


class SiteBroker(NamedTuple):
    broker: Broker
    site: str | None  # where it stands, if that is known
    host: NodeView | None = None  # the node that runs it, if it is embedded; `start_broker` must then be awaited
    is_last_resort: bool = False  # it was chosen although it has failed lately, as all the others have


def check_settings(settings: CoordinatorSettings) -> None:
    for url in settings.brokers:
        if not is_broker_url(url) or urlsplit(url).username:
            raise BadRequest(
                "A broker's URL is mqtt://HOST:PORT or mqtts://HOST:PORT. "
                "Its credentials go in broker_username and broker_password."
            )
    _require_privacy(settings, settings.brokers)


def check_topology(settings: CoordinatorSettings, topology: Topology) -> None:
    _require_privacy(settings, topology.brokers.values())


def _require_privacy(settings: CoordinatorSettings, urls: Iterable[str]) -> None:
    for url in map(urlsplit, urls):
        require_privacy(url.geturl(), url.hostname or "", url.scheme == "mqtts", settings.allow_plaintext)


def _normalized(url: str) -> str:
    """So that one broker, written in two ways, is not taken for two."""
    parts = urlsplit(url)
    port = "" if parts.port else f":{PORTS[parts.scheme]}"
    return f"{parts.scheme}://{parts.netloc.lower().removesuffix(':')}{port}"


def _is_private(settings: CoordinatorSettings, url: str) -> bool:
    """A password goes to no broker without TLS, even if a daemon with other settings accepted that broker."""
    parts = urlsplit(url)
    return settings.allow_plaintext or parts.scheme == "mqtts" or is_loopback(parts.hostname or "")


def _urls_by_site(settings: CoordinatorSettings, topology: Topology) -> dict[str, str]:
    return {site: _normalized(url) for site, url in topology.brokers.items() if _is_private(settings, url)}


def _with_credentials(settings: CoordinatorSettings, urls: Iterable[str]) -> tuple[Broker, ...]:
    distinct = dict.fromkeys(map(_normalized, urls))
    return tuple(Broker(url, settings.broker_username, settings.broker_password) for url in distinct)


def optional(settings: CoordinatorSettings) -> tuple[Broker, ...]:
    """`init` lists a Mosquitto so, which its user may or may not start. An older release ignores the mark."""
    return _with_credentials(settings, [url for url in settings.brokers if urlsplit(url).query == OPTIONAL])


def general_urls(settings: CoordinatorSettings, found: Container[str] = ()) -> list[str]:
    """The settings' brokers, and of the optional ones only those that were `found`."""
    required = [url for url in settings.brokers if urlsplit(url).query != OPTIONAL]
    return [*required, *(broker.url for broker in optional(settings) if broker.url in found)]


def all_brokers(settings: CoordinatorSettings, topology: Topology, found: Container[str] = ()) -> tuple[Broker, ...]:
    """The named brokers."""
    return _with_credentials(settings, [*general_urls(settings, found), *_urls_by_site(settings, topology).values()])


def for_presence(
    settings: CoordinatorSettings, placer: Placer, node_name: NodeName, found: Container[str] = ()
) -> tuple[Broker, ...]:
    """A node's heartbeats go to all of these, so that the loss of one broker does not silence it."""
    urls = general_urls(settings, found)
    if site_url := _urls_by_site(settings, placer.topology).get(placer.site_of(node_name)):
        urls.append(site_url)
    return _with_credentials(settings, urls)


def embedded_hosts(
    settings: CoordinatorSettings, placer: Placer, nodes: Collection[NodeView], found: Container[str] = ()
) -> list[NodeView]:
    """The nodes whose brokers a round may use."""
    has_sites = len({placer.site_of(node.name) for node in nodes} - {""}) > 1
    if not has_sites and all_brokers(settings, placer.topology, found):
        return []
    return [node for node in nodes if node.state == "up" and node.broker_url and _is_private(settings, node.broker_url)]


def for_round(
    settings: CoordinatorSettings,
    placer: Placer,
    nodes: Iterable[NodeView],
    listeners: Sequence[NodeView],
    found: Container[str] = (),
) -> list[SiteBroker]:
    """Every broker, in the order of preference."""
    nodes = list(nodes)
    names_by_site: dict[str | None, list[NodeName]] = defaultdict(list)
    sites_by_host: dict[str | None, set[str]] = defaultdict(set)
    for node in nodes:
        site = placer.site_of(node.name)
        names_by_site[site].append(node.name)
        sites_by_host[urlsplit(node.url).hostname].add(site)
    declared_sites = {url: site for site, url in _urls_by_site(settings, placer.topology).items()}
    listeners_by_site = Counter(placer.site_of(listener.name) for listener in listeners)
    listening = {listener.identity for listener in listeners}
    delays_by_listener = [placer.distances("latency", listener.name) for listener in listeners]

    def site_of(url: str) -> str | None:
        if url in declared_sites:
            return declared_sites[url]
        sites = sites_by_host[urlsplit(url).hostname]  # a broker on a node's host is at that node's site
        return next(iter(sites)) if len(sites) == 1 else None

    @cache
    def total_delay(site: str | None) -> float:
        return sum(
            min((delays.get(name, math.inf) for name in names_by_site[site]), default=math.inf)
            for delays in delays_by_listener
        )

    def rank(candidate: SiteBroker) -> tuple[int, bool, float, tuple[bool, bool, str]]:
        local_listeners = listeners_by_site[candidate.site] if candidate.site else 0
        host = candidate.host
        host_rank = (host.identity not in listening, bool(host.problem), host.name) if host else (False, False, "")
        return -local_listeners, host is not None, total_delay(candidate.site), host_rank

    candidates = [SiteBroker(broker, site_of(broker.url)) for broker in all_brokers(settings, placer.topology, found)]
    node_token = tokens.token_of(settings.cluster_key, tokens.NODE)
    embedded = embedded_broker("", node_token)
    for host in embedded_hosts(settings, placer, nodes, found):
        candidates.append(SiteBroker(structs.replace(embedded, url=host.broker_url), placer.site_of(host.name), host))
    return sorted(candidates, key=rank)


class BrokerSelector:
    """Chooses each broadcast's broker: the nearest to its listeners, unless that has failed lately."""

    def __init__(
        self,
        settings: CoordinatorSettings,
        blames: BlameList,
        unreachable: Container[str] = (),
        *,
        found: Container[str] = (),
        faults: BrokerFaults | None = None,
        login: Callable[[Broker, bool], Broker] = lambda broker, _is_embedded: broker,
    ) -> None:
        """`login` gives a broker its present password, which is not that of the settings once it has changed."""
        self._login = login
        self._settings = settings
        self._blames = blames
        self._faults = faults or BrokerFaults()
        # The NodeMonitor keeps these two current.
        self.unreachable = unreachable  # URLs that this coordinator cannot reach, though the nodes may
        self._found = found  # the optional brokers that have answered

    def choose(
        self, placer: Placer, nodes: Iterable[NodeView], listeners: Sequence[NodeView], now: float
    ) -> SiteBroker:
        """If all have failed, the one that did so longest ago. Raises Unavailable if there is no broker at all."""
        ranked = self._ranked(placer, nodes, listeners, now)
        if not ranked:
            raise Unavailable(
                "there is no broker: the settings and the topology name none, and no node that is up offers one. "
                "Check `embedded_broker` in the nodes' settings, or name a broker under `brokers`"
            )
        return ranked[0]

    def has_other(self, placer: Placer, nodes: Iterable[NodeView], chosen: SiteBroker, now: float) -> bool:
        """Whether a broker that has not failed lately could take this one's place."""
        others = self._ranked(placer, nodes, (), now)
        return any(other.broker.url != chosen.broker.url and not other.is_last_resort for other in others)

    def _ranked(
        self, placer: Placer, nodes: Iterable[NodeView], listeners: Sequence[NodeView], now: float
    ) -> list[SiteBroker]:
        view = ClusterView(nodes)
        blamed_nodes = self._blames.nodes(view, now)
        failing_sites = self._faults.failing_sites(now)
        suspicions = []
        for candidate in for_round(self._settings, placer, view.by_identity.values(), listeners, self._found):
            url = candidate.broker.url
            failed_at = self._faults.failed_at(url, now)
            suspicion = _Suspicion(
                failed_at=-math.inf if failed_at is None else failed_at,
                site_fails=candidate.host is not None and candidate.site in failing_sites,
                blamed_at=self._blames.blamed_at(url, now),
                is_unreachable=url in self.unreachable,
                host_is_blamed=candidate.host is not None and candidate.host.identity in blamed_nodes,
            )
            broker = self._login(candidate.broker, candidate.host is not None)
            suspicions.append((suspicion, candidate._replace(broker=broker, is_last_resort=suspicion.has_failed)))
        return [candidate for _, candidate in sorted(suspicions, key=itemgetter(0))]


class _Suspicion(NamedTuple):
    """What is held against a broker, the gravest first. A time is minus infinity if there is no such failure."""

    failed_at: float  # to start, or to be reached
    site_fails: bool
    blamed_at: float
    is_unreachable: bool
    host_is_blamed: bool

    @property
    def has_failed(self) -> bool:
        return self.site_fails or max(self.failed_at, self.blamed_at) > -math.inf
