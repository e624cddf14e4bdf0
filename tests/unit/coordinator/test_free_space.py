"""The room for more shards, against a maximum flow."""

import random
from types import SimpleNamespace

import networkx
import pytest
from planaria.codec.code import Code
from planaria.coordinator.model.cluster_view import HEADROOM_BYTES, ClusterView, NodeView
from planaria.coordinator.planning.free_space import ShardLimits, free_sizes, largest_shard_size, own_room
from planaria.placement.topology import Node, Topology
from planaria.protocol.formats.registry import Bucket

GIB = 1 << 30


def fits(limits, room, size):
    graph = networkx.DiGraph()
    for path, room_bytes in room.items():
        graph.add_edge(path, "disks", capacity=room_bytes)
        graph.add_edge(path[:-1], path, capacity=limits.node * size)
        graph.add_edge(path[:-2], path[:-1], capacity=limits.machine * size)
        for depth in range(1, len(path) - 1):
            graph.add_edge(path[: depth - 1], path[:depth], capacity=limits.domains.get(depth, limits.width) * size)
    return networkx.maximum_flow_value(graph, (), "disks") >= limits.width * size


def test_the_size_is_the_largest_that_fits():
    rng = random.Random(1)
    sizes = []
    for _ in range(200):
        room = {}
        for number in range(rng.randint(1, 12)):
            domain = (rng.choice("abc"), rng.choice("xy"))[: rng.randrange(3)]
            room[(*domain, f"machine-{rng.randrange(4)}", f"node-{number}")] = rng.choice([0, 10, 1000, 10**12])
        domains = {depth: rng.randint(1, 4) for depth in rng.sample([1, 2], rng.randrange(3))}
        limits = ShardLimits(rng.randint(1, 6), node=rng.randint(1, 2), machine=rng.randint(1, 3), domains=domains)
        size = largest_shard_size(limits, room)
        assert fits(limits, room, size)
        assert not fits(limits, room, size + 1)
        sizes.append(size)
    assert sum(size > 0 for size in sizes) > 100


def node(name, free_bytes, **fields):
    return NodeView(name, name, "", "up", 0, False, 0, free_bytes, **fields)


def test_a_file_system_is_counted_once():
    nodes = [
        node("alone", 8 * GIB, file_system="a"),
        *(node(f"older-{number}", 8 * GIB) for number in (1, 2)),
        *(node(f"sharing-{number}", 8 * GIB, file_system="b") for number in (1, 2)),
        *(node(f"offering-{number}", GIB, file_system="c", file_system_free_bytes=8 * GIB) for number in (1, 2)),
        *(node(f"promising-{number}", 6 * GIB, file_system="d", file_system_free_bytes=8 * GIB) for number in (1, 2)),
    ]
    gibibytes = [(room_bytes + HEADROOM_BYTES) / GIB for room_bytes in own_room(nodes).values()]
    assert gibibytes == [8, 8, 8, 4, 4, 1, 1, 4, 4]


@pytest.mark.parametrize(("up", "gibibytes"), [("abc", 8), ("ab", 8), ("a", 0)])
def test_there_is_room_only_while_a_put_can_meet_its_margin(up, gibibytes):
    """Each node holds two shards, of which a reader needs two."""
    group = tuple(enumerate("aabbcc"))
    bucket = Bucket("b" * 32, "near", Code.at(2, 4), "latency", 1, 0, (group,))
    placer = SimpleNamespace(
        storing=set("abc"),
        topology=Topology({name: Node() for name in "abc"}),
        failures=SimpleNamespace(machine_of=lambda name: (name,)),
    )
    view = ClusterView(node(name, 8 * GIB) for name in up)
    assert free_sizes([bucket], view, placer)["near"] == pytest.approx(gibibytes * GIB, rel=0.001)
