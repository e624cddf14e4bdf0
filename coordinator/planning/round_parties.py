"""Who may take part in a round: a holder for each shard, and a relay and a broker for each site. No I/O."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from ...codec.network import Helper, HelperStream, Newcomer, RepairSites, Site, Stream
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import RELAY
from ..model.cluster_view import NodeView
from .brokers import SiteBroker
from .placer import Placer


@dataclass(frozen=True)
class RoundParties:
    sites: RepairSites
    holders: Mapping[int, NodeView]  # by shard
    newcomers: Sequence[NodeView]  # by their numbers in `sites`
    relays: Mapping[Site, NodeView]
    brokers: Mapping[Site, SiteBroker]  # for each site with a newcomer or a relay

    def sender_of(self, stream: Stream) -> NodeView:
        return self.holders[stream.shard] if isinstance(stream, HelperStream) else self.relays[stream.site]


def shards_by_newcomer(placer: Placer, wanted: Sequence[tuple[int, NodeView]]) -> dict[NodeView, list[int]]:
    """A shard that is wanted on several sites is made only on the one that wants the most shards."""
    located = dict.fromkeys((shard, placer.site_of(node.name)) for shard, node in wanted)
    shards_by_site = Counter(site for _, site in located)
    site_by_shard: dict[int, Site] = {}
    for shard, site in sorted(located, key=lambda entry: (-shards_by_site[entry[1]], entry[1])):
        site_by_shard.setdefault(shard, site)
    targets: dict[NodeView, list[int]] = {}
    for shard, node in wanted:
        if placer.site_of(node.name) == site_by_shard[shard]:
            targets.setdefault(node, []).append(shard)
    return targets


def round_parties(
    placer: Placer,
    holders: Mapping[int, NodeView],
    targets: Mapping[NodeView, Sequence[int]],
    avoided: Collection[NodeId],
    broker_for: Callable[[Sequence[NodeView]], SiteBroker],
) -> RoundParties:
    """`targets` has each newcomer's shards. `broker_for` gives the best broker for some listeners."""
    newcomers = list(targets)
    helpers = _nearest_first(placer, holders, newcomers[0])
    relays: dict[Site, NodeView] = {}
    # The repair cannot do without a newcomer anyway. Of a site's helpers, the first is the last that a plan leaves out.
    trusted = [node for node in (*newcomers, *(holders[shard] for shard, _ in helpers)) if node.identity not in avoided]
    for node in (*trusted, *newcomers):
        if RELAY in node.features:
            relays.setdefault(placer.site_of(node.name), node)
    listeners = {site: [relay] for site, relay in relays.items()}
    for site in {placer.site_of(newcomer.name) for newcomer in newcomers}:
        listeners[site] = [newcomer for newcomer in newcomers if placer.site_of(newcomer.name) == site]
    brokers = {site: broker_for(nodes) for site, nodes in sorted(listeners.items())}
    sites = RepairSites(
        helpers=tuple(helpers),
        newcomers=tuple(
            Newcomer(number, placer.site_of(node.name), tuple(targets[node])) for number, node in enumerate(newcomers)
        ),
        relay_sites=frozenset(relays),
        distant_brokers=tuple((site, broker.site) for site, broker in brokers.items() if broker.site != site),
    )
    return RoundParties(sites, holders, newcomers, relays, brokers)


def _nearest_first(placer: Placer, holders: Mapping[int, NodeView], newcomer: NodeView) -> list[Helper]:
    """Site by site, and within a site by index."""
    helpers = [Helper(shard, placer.site_of(holders[shard].name)) for shard in sorted(holders)]
    delays = placer.distances("latency", newcomer.name)
    ranks: dict[Site, tuple[float, int]] = {placer.site_of(newcomer.name): (-math.inf, 0)}
    for shard, site in helpers:
        rank = delays.get(holders[shard].name, math.inf), shard
        ranks[site] = min(rank, ranks.get(site, rank))
    return sorted(helpers, key=lambda helper: ranks[helper.site])
