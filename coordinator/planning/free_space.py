"""How much more a bucket can take, before coding. No I/O.

The nodes' free bytes do not simply add up. Every stripe needs a number of shards, and a node, a machine or a domain may
hold only so many of them, so a large disk beside small ones cannot be filled. The limits are those that the bucket's
plan keeps to. `size` bytes for each shard fit if the nodes can take `width * size` when each node, machine and domain
takes at most its limit times `size`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ...codec.code import shard_data_bytes
from ...protocol.formats.registry import Bucket, Group
from ...protocol.ids import NodeName
from ..model.cluster_view import HEADROOM_BYTES, ClusterView, NodeView
from .placer import Placer

Path = tuple[str, ...]  # a node's domains from the outermost, then its machine, and then its name


class ShardLimits(NamedTuple):
    """The most shards of one stripe in one place."""

    width: int  # in all
    node: int
    machine: int
    domains: Mapping[int, int]  # by the domain's depth, from 1; there is no limit at other depths


def free_sizes(buckets: Iterable[Bucket], view: ClusterView, placer: Placer) -> dict[str, int]:
    """By bucket name. The buckets share the disks, so what one takes, the others lack."""
    paths = {
        name: (*placer.topology.nodes[name].domain, placer.failures.machine_of(name)[0], name)
        for name in placer.storing
    }
    writable = [
        node
        for name, node in view.by_name.items()
        if name in paths and node.identity in view.sound and not node.draining
    ]
    room = {paths[name]: room_bytes for name, room_bytes in own_room(writable).items()}
    by_plan: dict[tuple[Group, ...], tuple[ShardLimits, int]] = {}  # many buckets share a plan
    sizes = {}
    for bucket in buckets:
        if bucket.groups not in by_plan:
            limits = _within_reach(_limits_of(bucket.groups, paths), list(room))
            by_plan[bucket.groups] = (limits, largest_shard_size(limits, room))
        limits, shard_size = by_plan[bucket.groups]
        code = bucket.code
        fitting = shard_size * code.stripe_bytes // shard_data_bytes(code, code.stripe_bytes)
        meets_margin = limits.width - bucket.margin * limits.node >= code.k
        sizes[bucket.name] = fitting if meets_margin else 0
    return sizes


def own_room(nodes: Iterable[NodeView]) -> dict[NodeName, int]:
    """Nodes that share a file system each report its free space. Here they divide it among them."""
    sharing: dict[str, list[NodeView]] = defaultdict(list)
    for node in nodes:
        sharing[node.file_system or node.identity].append(node)
    room = {}
    for together in sharing.values():
        claimed_bytes = sum(node.free_bytes for node in together)
        shared_bytes = max(max(node.free_bytes, node.file_system_free_bytes) for node in together)
        for node in together:
            share_bytes = node.free_bytes * shared_bytes // claimed_bytes if claimed_bytes else 0
            room[node.name] = max(0, min(node.free_bytes, share_bytes) - HEADROOM_BYTES)
    return room


def largest_shard_size(limits: ShardLimits, room: Mapping[Path, int]) -> int:
    """What the nodes take is concave in the size, so the sizes that fit are those up to some largest."""
    if not limits.width:
        return 0
    fits = 0
    too_large = sum(room.values()) // limits.width + 1
    while too_large - fits > 1:
        size = (fits + too_large) // 2
        if _taken(limits, room, size) >= limits.width * size:
            fits = size
        else:
            too_large = size
    return fits


def _taken(limits: ShardLimits, room: Mapping[Path, int], size: int) -> int:
    """The most that the nodes can take of shards of this size."""
    by_machine = Counter[Path]()
    for path, room_bytes in room.items():
        by_machine[path[:-1]] += min(room_bytes, limits.node * size)
    by_depth: dict[int, Counter[Path]] = defaultdict(Counter)
    for machine, taken in by_machine.items():
        domain = machine[:-1]
        by_depth[len(domain)][domain] += min(taken, limits.machine * size)
    for depth in range(max(by_depth, default=0), 0, -1):
        for domain, taken in by_depth[depth].items():
            by_depth[depth - 1][domain[:-1]] += min(taken, limits.domains.get(depth, limits.width) * size)
    return by_depth[0][()]


def _limits_of(groups: Sequence[Group], paths: Mapping[NodeName, Path]) -> ShardLimits:
    most_on_node = most_on_machine = 1
    most_in_domain: dict[int, int] = defaultdict(int)
    for group in groups:
        held = [paths[name] for _, name in group if name in paths]
        most_on_node = max([most_on_node, *Counter(held).values()])
        most_on_machine = max([most_on_machine, *Counter(path[:-1] for path in held).values()])
        in_domains = Counter(path[:depth] for path in held for depth in range(1, len(path) - 1))
        for domain, count in in_domains.items():
            most_in_domain[len(domain)] = max(most_in_domain[len(domain)], count)
    return ShardLimits(max(map(len, groups), default=0), most_on_node, most_on_machine, dict(most_in_domain))


def _within_reach(planned: ShardLimits, writable: Sequence[Path]) -> ShardLimits:
    """While nodes are away, puts crowd the other machines and domains, and then go ahead with fewer shards."""
    limits = planned._replace(width=min(planned.width, planned.node * len(writable)))
    unlimited_room = dict.fromkeys(writable, limits.width)
    while _taken(limits, unlimited_room, 1) < limits.width:
        domains = {depth: most + 1 for depth, most in limits.domains.items()}
        limits = limits._replace(machine=limits.machine + 1, domains=domains)
    return limits
