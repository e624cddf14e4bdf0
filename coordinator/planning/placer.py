"""Applies a bucket's placement policy: its groups, where a put goes, and where lost shards should be. No I/O.

Nodes go by name here, as they do in a topology.
"""

import math
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import xxhash
from cachetools import LRUCache

from ... import placement
from ...codec.code import Code
from ...placement.topology import sites_by_node
from ...protocol.formats.registry import Bucket, Group, Placement
from ...protocol.ids import NodeName
from ...protocol.write_quorum import durable_enough
from ..model.registry import Registry
from .failure_model import FailureModel, Survival, for_placement, from_placement
from .failure_model import ShardsByNode as ShardsByNode
from .policies import cost, latency, spread
from .policies.cost import LEAST_COPIES as LEAST_COPIES

T = TypeVar("T")

_CACHED_RESULTS = 20_000


def as_group(shards_by_node: ShardsByNode) -> Group:
    return tuple(sorted((index, name) for name, indices in shards_by_node.items() for index in indices))


def as_shards_by_node(group: Iterable[tuple[int, NodeName]]) -> dict[NodeName, set[int]]:
    shards_by_node: dict[NodeName, set[int]] = {}
    for index, name in group:
        shards_by_node.setdefault(name, set()).add(index)
    return shards_by_node


class Placer:
    """One is made for each state of the registry, so its results can be cached. Any thread may call it."""

    def __init__(self, registry: Registry) -> None:
        self.stamp = registry.stamp
        self.rebalancing = registry.controls.moving_since is not None
        self.failures = FailureModel(registry)
        self.topology = self.failures.topology
        self.storing = frozenset(name for name in registry.nodes_by_name if self.topology.nodes[name].stores)
        self._staying = frozenset(name for name in self.storing if registry.nodes_by_name[name].state == "active")
        self._cache: LRUCache[Hashable, Any] = LRUCache(_CACHED_RESULTS)
        self._cache_lock = threading.Lock()
        self._solver_lock = threading.Lock()

    def plan(
        self,
        code: Code,
        policy: Placement,
        usable: Collection[NodeName],
        previous: Sequence[Group] = (),
        demand: cost.Demand | None = None,
    ) -> tuple[Group, ...]:
        """A bucket's groups on these nodes. `demand` takes the place of the topology's reads and writes."""
        nodes = self.storing.intersection(usable)
        if policy == "spread":
            groups = spread.plan(self.failures, code, nodes, [_names_in(group) for group in previous])
            return tuple(tuple(enumerate(names)) for names in groups)
        if policy == "latency":
            held = as_shards_by_node(previous[0]) if previous else None
            return (as_group(latency.plan(self.failures, code, nodes, held)),)
        return (_full_copies(cost.plan(self.failures, nodes, _names_in(previous[0]) if previous else (), demand)),)

    def for_put(
        self, bucket: Bucket, writable: frozenset[NodeName], turn: int, roomiest: frozenset[NodeName] = frozenset()
    ) -> tuple[int, Group]:
        """A group's number and its nodes: a planned group that can take the put, or else one with substitutes.

        Planned groups come first because they make no new layouts. Of those, the ones with the most of the `roomiest`
        nodes take turns.
        """

        def find_usable_groups() -> list[int]:
            usable = {
                number: len(roomiest.intersection(_names_in(group)))
                for number, group in enumerate(bucket.groups)
                if writable.issuperset(_names_in(group)) and self.has_machine_margin(bucket, group)
            }
            most = max(usable.values(), default=0)
            return [number for number, count in usable.items() if count == most]

        usable_groups = self._cached(("usable groups", _plan_id(bucket), writable, roomiest), find_usable_groups)
        if usable_groups:
            number = usable_groups[turn % len(usable_groups)]
            return number, bucket.groups[number]
        number = turn % len(bucket.groups)
        key = ("substitutes", _plan_id(bucket), number, writable)
        return number, self._cached(key, lambda: self._with_substitutes(bucket, number, writable))

    def repair_targets(self, bucket: Bucket, number: int, kept: ShardsByNode, writable: frozenset[NodeName]) -> Group:
        """What should exist, given what is still in place and which nodes can take more."""

        def compute() -> Group:
            if bucket.placement == "latency":
                return as_group(latency.completed(self.failures, bucket.code, kept, writable))
            if bucket.placement == "cost":
                return _full_copies(cost.completed(self.failures, _names_in(bucket.groups[0]), kept, writable))
            missing = _missing_indices(bucket.code, kept)
            candidates = self._by_preference(bucket, number, writable - kept.keys())
            newcomers = spread.newcomers(self.failures, bucket.code, kept, candidates, len(missing))
            return tuple(sorted((*as_group(kept), *zip(missing, newcomers, strict=False))))

        key = ("repair targets", _plan_id(bucket), number, as_group(kept), writable)
        if bucket.placement != "latency" or key in self._cache:
            return self._cached(key, compute)
        with self._solver_lock:  # so that a burst of puts runs the solver once, and they all get one layout
            return self._cached(key, compute)

    def safest(self, bucket: Bucket, nodes: frozenset[NodeName]) -> Survival:
        """What the bucket's objects could be made to survive on these nodes, as far as its policy aims at that."""

        def compute() -> Group:
            if bucket.placement == "spread":
                return tuple(enumerate(spread.safest_group(self.failures, bucket.code, nodes)))
            if bucket.placement == "cost":
                return self.with_quick_substitutes(bucket, nodes)
            held = as_shards_by_node((index, name) for index, name in bucket.groups[0] if name in nodes)
            missing = _missing_indices(bucket.code, held)
            held = latency.with_copies_apart(self.failures, bucket.code, held, missing, nodes)
            return as_group(latency.surviving_a_machine(self.failures, bucket.code, held, nodes))

        depends_on = bucket.code if bucket.placement == "spread" else _plan_id(bucket)
        return self.survival_of(bucket, self._cached(("safest", depends_on, nodes), compute))

    def with_quick_substitutes(self, bucket: Bucket, nodes: frozenset[NodeName]) -> Group:
        """A latency or cost bucket's group on these nodes, chosen for safety alone, and so without a solver."""

        def compute() -> Group:
            planned = bucket.groups[0]
            kept = as_shards_by_node((index, name) for index, name in planned if name in nodes)
            if bucket.placement == "cost":
                apart = cost.one_per_machine(self.failures, kept)
                return _full_copies(cost.completed_apart(self.failures, len(planned), apart, nodes))
            displaced = [index for index, name in planned if name not in nodes]
            held = latency.with_copies_apart(self.failures, bucket.code, kept, displaced, nodes)
            return as_group(latency.surviving_a_machine(self.failures, bucket.code, held, nodes))

        return self._cached(("quick substitutes", _plan_id(bucket), nodes), compute)

    def margin_machines(self, bucket: Bucket) -> Mapping[NodeName, NodeName]:
        """The machine, by its first node, of each node that `has_machine_margin` counts together with others.

        It is empty if the cluster has too few machines, since no group could then have that margin. Nodes that only
        share an address are not in it, since they may be separate machines.
        """

        def compute() -> dict[NodeName, NodeName]:
            shared = self.failures.known_shared_machines
            if not shared or self.has_too_few_machines(bucket):
                return {}
            return {name: machine[0] for machine in shared for name in machine}

        return self._cached(("margin machines", _plan_id(bucket)), compute)

    def has_too_few_machines(self, bucket: Bucket) -> bool:
        """Whether the bucket's objects could not survive the loss of a machine even with every node up."""
        return self.safest(bucket, self._staying).machine_losses < 1

    def has_machine_margin(self, bucket: Bucket, group: Group) -> bool:
        """Whether these nodes would meet the bucket's margin even with each machine counted as one node.

        A put prefers such a group, but does not need one: where machines are few, one dead disk would stop all puts.
        """
        return durable_enough(group, bucket.code.k, bucket.margin, self.margin_machines(bucket))

    def complete(self, bucket: Bucket, group: Group) -> bool:
        """Whether these copies are all that the bucket's durability calls for."""
        if bucket.placement == "cost":
            return len(group) >= len(bucket.groups[0])
        if len({index for index, _ in group}) != bucket.code.n:
            return False
        if bucket.placement == "spread":
            return True
        return durable_enough(group, bucket.code.k, 1, self.margin_machines(bucket))

    def survival(self, held: ShardsByNode, k: int) -> Survival:
        return self._cached(("survival", as_group(held), k), lambda: self.failures.survival(held, k))

    def survival_of(self, bucket: Bucket, group: Group) -> Survival:
        return self.survival(as_shards_by_node(group), bucket.code.k)

    def planned_survival(self, bucket: Bucket) -> Survival:
        """What every group of the bucket's plan survives, with all its nodes up."""

        def compute() -> Survival:
            return Survival.worst_of([self.survival_of(bucket, group) for group in bucket.groups])

        return self._cached(("planned survival", bucket.code.k, bucket.groups), compute)  # many buckets share a plan

    def unmet_needs(self, held: ShardsByNode) -> list[str]:
        def compute() -> list[str]:
            return [str(need) for need in placement.unmet_needs(self.topology, for_placement(held))]

        return self._cached(("unmet needs", as_group(held)), compute)

    def write_tree(self, at: str | None, copies: Sequence[NodeName]) -> "placement.WriteTree":
        return self._cached(("write tree", at, tuple(copies)), lambda: placement.write_tree(self.topology, at, copies))

    def distances(self, policy: Placement, at: str | None) -> Mapping[NodeName, float]:
        """From a reader to each node that it has a path to. Raises PlacementError for an unknown place."""
        if at is None:
            return {}
        if policy == "cost":
            return self._cached(("costs", at), lambda: from_placement(self._network.costs_from(at)))
        return self._cached(("delays", at), lambda: from_placement(self._network.delays_to(at)))

    def site_of(self, name: NodeName) -> str:
        """Empty if the node has no domain."""
        return self._sites_by_node.get(name, "")

    @cached_property
    def _sites_by_node(self) -> dict[str, str]:
        return sites_by_node(self.topology)

    @cached_property
    def _network(self) -> "placement.Network":
        return placement.Network(self.topology)

    def _cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The lock is not held while a solver runs, so two threads may compute the same result."""
        with self._cache_lock:
            result: T | None = self._cache.get(key)
        if result is None:
            result = compute()
            with self._cache_lock:
                self._cache[key] = result
        return result

    def _with_substitutes(self, bucket: Bucket, number: int, writable: frozenset[NodeName]) -> Group:
        """The group as repair would complete it, unless that is less safe than the plan and another choice is safer."""
        planned = bucket.groups[number]
        available = as_shards_by_node((index, name) for index, name in planned if name in writable)

        def is_as_safe_as_planned(group: Group) -> bool:
            is_as_safe = self.survival_of(bucket, group).as_safe_as(self.planned_survival(bucket))
            return is_as_safe and self.has_machine_margin(bucket, group)

        group = self.repair_targets(bucket, number, available, writable)
        if is_as_safe_as_planned(group):
            return group
        if bucket.placement == "spread":
            other = self._spread_afresh(bucket, number, writable)
        elif bucket.placement == "cost":
            apart = cost.one_per_machine(self.failures, available)
            other = _full_copies(cost.completed(self.failures, _names_in(planned), apart, writable, safety_first=True))
        else:
            displaced = [index for index, name in planned if name not in writable]
            held = latency.with_copies_apart(self.failures, bucket.code, available, displaced, writable)
            other = self.repair_targets(bucket, number, held, writable)
        return max(group, other, key=lambda each: (is_as_safe_as_planned(each), self.survival_of(bucket, each).rank))

    def _spread_afresh(self, bucket: Bucket, number: int, nodes: frozenset[NodeName]) -> Group:
        """The safest group on these nodes, which keeps a planned node only where no other is safer."""
        candidates = self._by_preference(bucket, number, nodes)
        return tuple(enumerate(spread.newcomers(self.failures, bucket.code, (), candidates, bucket.code.n)))

    def _by_preference(self, bucket: Bucket, number: int, names: Iterable[NodeName]) -> list[NodeName]:
        """The group's own nodes, then the others by rendezvous hashing, weighted by the size of their disks."""
        in_group = {name for _, name in bucket.groups[number % len(bucket.groups)]}

        def rank(name: NodeName) -> float:
            uniform = (xxhash.xxh3_64_intdigest(f"{bucket.id}.{number}.{name}".encode()) + 1) / (2**64 + 1)
            weight = max(1, self.topology.nodes[name].disk_bytes or 1)
            return -math.log(uniform) / weight

        return sorted(names, key=lambda name: (name not in in_group, rank(name)))


def _plan_id(bucket: Bucket) -> Hashable:
    """A bucket that was converted has a plan for each of its schemes."""
    return bucket.id, bucket.code, bucket.placement


def _names_in(group: Iterable[tuple[int, NodeName]]) -> list[NodeName]:
    return [name for _, name in group]


def _missing_indices(code: Code, held: ShardsByNode) -> list[int]:
    return sorted(set(range(code.n)).difference(*held.values()))


def _full_copies(names: Iterable[NodeName]) -> Group:
    """Replication has one shard, with index 0."""
    return tuple((0, name) for name in sorted(names))
