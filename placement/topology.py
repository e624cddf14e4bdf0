"""The nodes, their failure domains and the links between them: the one input of every planner.

These structs round-trip through msgspec's JSON. That is their stored form; users write the YAML of `formats`.
"""

from urllib.parse import urlsplit

import msgspec

_BETWEEN_SITES_MICROSECONDS = 1000  # No link within a building takes so long.


class Need(msgspec.Struct, frozen=True):
    """So many distinct shards within a one-way delay, from holder to reader."""

    shards: int
    within_microseconds: int


class Node(msgspec.Struct, frozen=True, omit_defaults=True):
    """A machine that stores, reads or routes. `None` means no limit."""

    domain: tuple[str, ...] = ()
    disk_bytes: int | None = None
    slots: int | None = None
    min_shards: int = 0
    max_shards: int | None = None
    needs: tuple[Need, ...] = ()
    storage_cost: float = 1.0
    reads: float = 0.0
    writes: float = 0.0

    @property
    def stores(self) -> bool:
        """False for a router, a pure reader, or a node that offers no disk."""
        return self.max_shards != 0 and self.disk_bytes != 0

    @property
    def enclosing(self) -> list[tuple[str, ...]]:
        """The path of each domain that the node is in, outermost first."""
        return [self.domain[: depth + 1] for depth in range(len(self.domain))]


class Link(msgspec.Struct, frozen=True, omit_defaults=True):
    """A two-way link. Each end is a node's name, or a domain such as `eu/paris`.

    The delay runs from `start` to `end` and counts as 0 when it is not given. The delay back defaults to it.
    """

    start: str
    end: str
    delay_microseconds: int | None = None
    delay_back_microseconds: int | None = None
    cost: float = 1.0


class Topology(msgspec.Struct, frozen=True, omit_defaults=True):
    """Nodes by name, links, and the URL of the MQTT broker that serves a domain, if it has its own."""

    nodes: dict[str, Node] = {}
    links: tuple[Link, ...] = ()
    brokers: dict[str, str] = {}

    @property
    def storing(self) -> list[str]:
        """The names of the nodes that may hold shards, in the file's order."""
        return [name for name, node in self.nodes.items() if node.stores]

    @property
    def domains(self) -> list[str]:
        """Every domain that has a node in it, such as `eu` and `eu/paris`, each before those inside it."""
        paths = dict.fromkeys(node.domain for node in self.nodes.values())
        return list(dict.fromkeys("/".join(path[: depth + 1]) for path in paths for depth in range(len(path))))

    def nodes_in(self, domain: str) -> list[str]:
        """The names of the nodes in a domain, at any depth."""
        path = tuple(domain.split("/"))
        return [name for name, node in self.nodes.items() if node.domain[: len(path)] == path]


def sites_by_node(topology: Topology) -> dict[str, str]:
    """For each node that has a domain, the domain within which traffic is taken to be cheap.

    That is the innermost one that has a broker of its own, or else the innermost at an end of a slow link, or else the
    outermost that does not hold every node.
    """
    paths = {name: node.domain for name, node in topology.nodes.items() if node.domain}
    slow_links = (link for link in topology.links if (link.delay_microseconds or 0) >= _BETWEEN_SITES_MICROSECONDS)
    linked = {end for link in slow_links for end in (link.start, link.end)}
    levels = enumerate(zip(*paths.values(), strict=False))
    shared_levels = next((depth for depth, names in levels if len(set(names)) > 1), 0)

    def site_of(name: str) -> str:
        domains = ["/".join(path) for path in topology.nodes[name].enclosing]
        for named in (topology.brokers, linked):
            if inner := [domain for domain in domains if domain in named]:
                return inner[-1]
        return domains[shared_levels]

    return {name: site_of(name) for name in paths}


def is_broker_url(text: str) -> bool:
    """Whether this names an MQTT broker's host, and a usable port if it has one."""
    try:
        url = urlsplit(text)
        return url.scheme in ("mqtt", "mqtts") and bool(url.hostname) and url.port != 0
    except ValueError:
        return False
