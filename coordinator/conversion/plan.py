"""Chooses the nodes that get a batch's new shards, and the converters that make them. No I/O.

A converter needs k old shards, and those that its site lacks must cross to it. Each new shard that it makes for another
site crosses too. So a site converts for itself if fetching the old shards that it lacks costs less than receiving its
new ones, and one converter serves all the others.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...codec.code import Code
from ...protocol.formats.registry import Bucket, Group
from ...protocol.ids import NodeName
from ..model.cluster_view import ClusterView
from ..planning.placer import Placer, ShardsByNode, as_group
from ..planning.put_targets import Outlook, choose_targets, overfilled
from ..planning.steps import writable_nodes


class Converter(NamedTuple):
    node: NodeName
    sources: Group  # every old shard that it may read, the best first
    targets: Group  # the new shards that it makes


class Traffic(NamedTuple):
    """In bytes for each byte that is converted."""

    between_nodes: float
    between_sites: float


def choose_group(
    bucket: Bucket,
    old_code: Code,
    held: ShardsByNode,
    view: ClusterView,
    placer: Placer,
    *,
    shard_bytes: int,
    turn: int,
    avoided: Collection[NodeName] = (),
) -> tuple[int, Group] | None:
    """As for a put, but None unless the group is complete, and as safe as the plan or as the old shards."""
    writable = writable_nodes(view, placer, shard_bytes)
    standards = (placer.planned_survival(bucket), replace(placer.survival(held, old_code.k), distinct_shards=0))
    for nodes in dict.fromkeys([writable.difference(avoided), writable]):
        free_bytes = {name: view.by_name[name].free_bytes for name in nodes}
        number, group = choose_targets(bucket, placer, free_bytes, shard_bytes, Outlook(), turn)
        is_safe = placer.complete(bucket, group) and any(map(placer.survival_of(bucket, group).as_safe_as, standards))
        if is_safe and not overfilled(group, free_bytes, shard_bytes):
            return number, group
    return None


def unlike(group: Group, held: Group, code: Code) -> Group:
    """The group, with its shards renumbered if each would lie where the old one of its number does.

    A reader of release 0.1.0 whose shards have gone tries the new ones only if their numbers or their nodes differ.
    """
    if set(group) != set(held):
        return group
    return tuple(sorted(((index + 1) % code.n, name) for index, name in group))


def with_shards_in_place(group: Group, held: ShardsByNode) -> Group:
    """A spread group, numbered so that as many of its nodes as possible keep a shard that they have."""
    node_by_index: dict[int, NodeName] = {}

    def seat(name: NodeName, tried: set[int]) -> bool:
        """Find an augmenting path, as in Kuhn's algorithm for bipartite matching."""
        for index in sorted(held.get(name, ())):
            if index not in tried:
                tried.add(index)
                if index not in node_by_index or seat(node_by_index[index], tried):
                    node_by_index[index] = name
                    return True
        return False

    newcomers = [name for _, name in group if not seat(name, set())]
    vacant = [index for index, _ in group if index not in node_by_index]
    return tuple(sorted([*node_by_index.items(), *zip(vacant, newcomers, strict=True)]))


def choose_converters(
    old_code: Code, held: Group, code: Code, group: Group, able: Collection[NodeName], placer: Placer, turn: int
) -> list[Converter]:
    """Those that send the least between sites. `able` are the nodes that can convert, and must not be empty."""
    site_of = placer.site_of
    shards_by_site = Counter(site_of(name) for _, name in group)
    able_sites = {site_of(name) for name in able}

    def fetched(site: str) -> float:
        local = len({index for index, name in held if site_of(name) == site})
        return max(0, old_code.k - local) * _share(old_code) if site in able_sites else math.inf

    def received(site: str) -> float:
        return shards_by_site[site] * _share(code)

    def cost_with_main(main: str) -> float:
        return fetched(main) + sum(min(fetched(site), received(site)) for site in shards_by_site if site != main)

    costs = {site: round(cost_with_main(site), 9) for site in sorted(able_sites)}
    cheapest = [site for site, cost in costs.items() if cost == min(costs.values())]
    main = cheapest[turn % len(cheapest)]
    targets_by_site: dict[str, list[tuple[int, NodeName]]] = {}
    for index, name in group:
        site = site_of(name)
        targets_by_site.setdefault(site if fetched(site) < received(site) else main, []).append((index, name))
    converters = []
    for site, targets in targets_by_site.items():
        node = _best_placed([name for name in sorted(able) if site_of(name) == site], [*held, *targets], turn)
        converters.append(Converter(node, _nearest_first(held, node, placer), tuple(targets)))
    return converters


def traffic_of_recoding(old_code: Code, code: Code, converters: Sequence[Converter], placer: Placer) -> Traffic:
    flows = []
    for node, sources, targets in converters:
        first_holders: dict[int, NodeName] = {}
        for index, name in sources:
            first_holders.setdefault(index, name)
        flows += [(name, node, _share(old_code)) for name in list(first_holders.values())[: old_code.k]]
        flows += [(node, name, _share(code)) for _, name in targets]
    return _traffic(flows, placer)


def traffic_of_moving(code: Code, held: ShardsByNode, group: Group, placer: Placer) -> Traffic:
    present = as_group(held)
    flows = []
    for index, target in set(group).difference(present):
        holders = tuple(location for location in present if location[0] == index)
        flows += [(source, target, _share(code)) for _, source in _nearest_first(holders, target, placer)[:1]]
    return _traffic(flows, placer)


def _traffic(flows: Sequence[tuple[NodeName, NodeName, float]], placer: Placer) -> Traffic:
    return Traffic(
        between_nodes=sum(share for source, target, share in flows if source != target),
        between_sites=sum(share for source, target, share in flows if placer.site_of(source) != placer.site_of(target)),
    )


def _share(code: Code) -> float:
    """The size of a shard, for each byte of data."""
    return code.alpha / code.packets


def _best_placed(names: Sequence[NodeName], shards: Sequence[tuple[int, NodeName]], turn: int) -> NodeName:
    """Those with the most shards of their own take turns."""
    counts = Counter(name for _, name in shards)
    most = max(counts[name] for name in names)
    best = [name for name in names if counts[name] == most]
    return best[turn % len(best)]


def _nearest_first(held: Group, reader: NodeName, placer: Placer) -> Group:
    """Among equals, the low numbers come first, since they may need no decoding."""
    delays = placer.distances("latency", reader)

    def remoteness(location: tuple[int, NodeName]) -> tuple[bool, bool, float, int]:
        index, name = location
        return name != reader, placer.site_of(name) != placer.site_of(reader), delays.get(name, math.inf), index

    return tuple(sorted(held, key=remoteness))
