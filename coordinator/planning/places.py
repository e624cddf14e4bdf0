"""Where a client stands, for one that does not say. No I/O.

The evidence, with the strongest first:

1. the place that the client states with `at`;
2. the place that it has measured itself to be nearest to, by probing landmarks (client/locator.py);
3. the address from which it calls, if that is a node's address or lies in the subnet of one place's nodes.

Only a stated place can be refused. The others decide no more than which shards are read first and which copy a put goes
to first, so a wrong one costs traffic and nothing else.
"""

import ipaddress
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from urllib.parse import urlsplit

from ...protocol.ids import NodeName
from ...protocol.messages.client_api import MOST_LANDMARKS, Landmark, common_places
from ...protocol.security.tls import is_loopback
from .placer import Placer

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Subnet = ipaddress.IPv4Network | ipaddress.IPv6Network

_SUBNET_BITS = {4: 24, 6: 64}  # The real masks are unknown here. These are the usual ones, by IP version.
_LANDMARKS_PER_PLACE = 2  # so that one lost packet does not hide a place


class Places:
    """It never changes. One is made for each state of the registry."""

    def __init__(self, placer: Placer, urls: Mapping[NodeName, str]) -> None:
        topology = placer.topology
        self.stamp = placer.stamp
        self._urls = urls
        self._site_by_node = {name: placer.site_of(name) for name in urls}
        self.has_sites = len(set(self._site_by_node.values()) - {""}) > 1
        linked = {end for link in topology.links for end in (link.start, link.end)}
        self._known = {*topology.nodes, *topology.domains}
        # The places around each node, outermost first. A node with links of its own is a place too.
        self._around: dict[NodeName, tuple[str, ...]] = {}
        self._sites_in: dict[str, set[str]] = defaultdict(set)
        self._nodes_by_host: dict[str, list[NodeName]] = defaultdict(list)
        self._nodes_by_address: dict[Address, list[NodeName]] = defaultdict(list)
        self._nodes_by_subnet: dict[Subnet, list[NodeName]] = defaultdict(list)
        for name, url in sorted(urls.items()):
            domain = topology.nodes[name].domain
            domains = tuple("/".join(domain[:depth]) for depth in range(1, len(domain) + 1))
            self._around[name] = (*domains, name) if name in linked else domains
            host = _host_of(url)
            if host and not is_loopback(host):  # Loopback is a local cluster or a tunnel, and shows no place.
                self._nodes_by_host[host].append(name)
            if address := _address_of(host):
                self._nodes_by_address[address].append(name)
                self._nodes_by_subnet[_subnet_of(address)].append(name)
        for node_name, node in topology.nodes.items():
            for place in (node_name, *("/".join(node.domain[: depth + 1]) for depth in range(len(node.domain)))):
                self._sites_in[place].add(placer.site_of(NodeName(node_name)))
        # Whether a client could tell some places from others by the nodes' addresses.
        self.are_distinct = len({self._shared_by(names) for names in self._nodes_by_host.values()} - {()}) > 1

    def of_client(self, at: str | None, near: str | None, address: str) -> str | None:
        """The place to serve a client for, by the module's rules."""
        if at is not None:
            return at
        by_address = self.of_address(address)
        if near not in self._known:
            return by_address
        is_narrower = by_address is not None and near in self._around.get(NodeName(by_address), ())
        return by_address if is_narrower else near

    def of_address(self, text: str) -> str | None:
        address = _address_of(text)
        if not address or not self.are_distinct:
            return None
        at_address = self._nodes_by_address.get(address, [])
        if len(at_address) == 1 and self._around[at_address[0]]:
            return at_address[0]
        shared = self._shared_by(at_address or self._nodes_by_subnet.get(_subnet_of(address), []))
        return shared[-1] if shared else None

    def measured(self, near: str | None) -> str | None:
        """The place that a client has measured, if the topology still has it."""
        return near if near in self._known else None

    def landmarks(self, up: Collection[NodeName]) -> list[Landmark]:
        """A few nodes of each place, on different hosts. If there are too many, every place's first one comes first."""
        if not self.are_distinct:
            return []
        ranked = []
        counts: dict[tuple[str, ...], int] = defaultdict(int)
        for names in self._nodes_by_host.values():
            places = self._shared_by(names)
            name = next((name for name in names if name in up), None)
            if places and name and counts[places] < _LANDMARKS_PER_PLACE:
                ranked.append((counts[places], Landmark(name, self._urls[name], places)))
                counts[places] += 1
        ranked.sort(key=lambda entry: entry[0])
        return [landmark for _, landmark in ranked[:MOST_LANDMARKS]]

    def remote_sites(self, place: str | None, names: Iterable[NodeName]) -> dict[NodeName, str]:
        """The site of each of these nodes that is not on the site of `place`. Empty if there is no place."""
        if place is None or not self.has_sites:
            return {}
        local_sites = self._sites_in.get(place, set())
        sites = {name: self._site_by_node.get(name, "") for name in names}
        return {name: site for name, site in sites.items() if site not in local_sites}

    def _shared_by(self, names: Iterable[NodeName]) -> tuple[str, ...]:
        return common_places(self._around[name] for name in names)


def _host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _address_of(text: str) -> Address | None:
    """None for a host name, and for loopback."""
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    if isinstance(address, ipaddress.IPv6Address):
        address = address.ipv4_mapped or address
    return None if address.is_loopback else address


def _subnet_of(address: Address) -> Subnet:
    return ipaddress.ip_network((address, _SUBNET_BITS[address.version]), strict=False)
