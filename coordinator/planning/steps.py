"""Compares what is with what should be, and gives the next step for the segments of one layout. No I/O."""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Literal

from ...codec.code import Code
from ...protocol.formats.registry import Bucket, Group, Placement
from ...protocol.ids import NodeName
from ..model.cluster_view import ClusterView
from ..model.layout import Layout, ShardLocation
from .placer import LEAST_COPIES, Placer, ShardsByNode, as_group, as_shards_by_node

Health = Literal["healthy", "degraded", "unreadable"]


@dataclass(frozen=True)
class LayoutHealth:
    health: Health
    survivable_losses: int  # of machines, or -1 if it cannot be read
    lost_shards: int = 0  # with no copy left that may return
    lost_copies: int = 0
    lost_seconds: float = 0  # the longest that a holder has been lost, over its recent absences
    evacuating: bool = False  # a copy is due to leave a node that takes no writes
    survivable_node_losses: int = 0


@dataclass(frozen=True)
class Step:
    """Shards to regenerate or to copy, and copies to release, all in one commit."""

    regenerate: tuple[ShardLocation, ...] = ()
    copy: tuple[ShardLocation, ...] = ()
    release: tuple[ShardLocation, ...] = ()

    @property
    def added(self) -> tuple[ShardLocation, ...]:
        return self.regenerate + self.copy

    def adding_only(self, targets: Container[ShardLocation]) -> "Step":
        """If a round leaves some shards for a later step, so is the release of any copy but those that it replaces."""
        regenerate = tuple(target for target in self.regenerate if target in targets)
        if regenerate == self.regenerate:
            return self
        indices = {index for index, _ in regenerate}
        return Step(regenerate, release=tuple((index, node) for index, node in self.release if index in indices))


def assess(layout: Layout, code: Code, view: ClusterView, placer: Placer) -> LayoutHealth:
    survival = placer.survival(view.shards_by_node(layout, "up"), code.k)
    survivable_losses = survival.machine_losses
    if view.whole(layout):
        return LayoutHealth("healthy", survivable_losses, survivable_node_losses=survival.node_losses)
    is_lost_by_shard = [[view.state(holder) == "lost" for holder in slot.holders] for slot in layout.slots]
    holders = [view.by_identity[holder] for holder in layout.holders() if holder in view.by_identity]
    return LayoutHealth(
        health="degraded" if survivable_losses >= 0 else "unreadable",
        survivable_losses=survivable_losses,
        lost_shards=sum(map(all, is_lost_by_shard)),
        lost_copies=sum(map(sum, is_lost_by_shard)),
        lost_seconds=max((holder.lost_seconds for holder in holders if holder.state == "lost"), default=0),
        evacuating=any(holder.evacuating for holder in holders),
        survivable_node_losses=survival.node_losses,
    )


def remaining_delay(health: LayoutHealth, code: Code, waited_seconds: float, wait_seconds: float) -> float:
    """How much longer repair should wait, so that one round can serve several losses. Copying gains nothing by it."""
    round_has_room = 0 < health.lost_shards < code.r
    if not round_has_room or health.survivable_losses <= 1 or health.evacuating:
        return 0
    return max(0, wait_seconds - max(waited_seconds, health.lost_seconds))


def writable_nodes(view: ClusterView, placer: Placer, shard_bytes: int) -> frozenset[NodeName]:
    """The names of the nodes that can take a shard of this size now."""
    return frozenset(
        name for name in placer.storing if name in view.by_name and view.by_name[name].accepts(shard_bytes)
    )


def plannable_nodes(view: ClusterView, placer: Placer) -> frozenset[NodeName]:
    """The names of the nodes that a new plan may use. That includes those still in their grace period."""
    leaving = {name for name, node in view.by_name.items() if node.state == "lost" or node.draining or node.evacuating}
    return placer.storing.intersection(view.by_name) - leaving


def after_repair(
    bucket: Bucket, layout: Layout, view: ClusterView, placer: Placer, writable: frozenset[NodeName]
) -> Group:
    """What should exist once the lost copies have been replaced. Nodes that are only down keep theirs."""
    return after_replacing(bucket, layout, view.shards_by_node(layout, "up", "down"), placer, writable)


def after_replacing(
    bucket: Bucket, layout: Layout, kept: ShardsByNode, placer: Placer, writable: frozenset[NodeName]
) -> Group:
    """What should exist once all copies but the kept ones have been replaced."""
    needs_met = bucket.placement != "latency" or not placer.unmet_needs(kept)
    if needs_met and placer.complete(bucket, as_group(kept)):
        return as_group(kept)
    return placer.repair_targets(bucket, layout.group, kept, writable)


def after_rebalance(
    bucket: Bucket, layout: Layout, view: ClusterView, placer: Placer, writable: frozenset[NodeName]
) -> Group | None:
    """Where a whole layout's copies belong under the bucket's plan, or None while a node of that plan is down."""
    held = view.shards_by_node(layout, "up")
    planned = bucket.groups[layout.group % len(bucket.groups)]
    if len(planned) < bucket.code.n:  # see `Registry.bucket_under`
        return as_group(held)
    if bucket.placement == "spread":
        planned = _with_fewest_moves(planned, held)
    arriving_at = {name for index, name in planned if index not in held.get(name, ())}
    unwritable = arriving_at - writable
    if not unwritable:
        return planned
    if any(name in view.by_name and view.by_name[name].state == "down" for name in unwritable):
        return None
    # A node of the plan is full or lost, so only the shards that must leave their nodes are moved.
    staying = {name: held[name] for name in held if name in placer.storing and not view.by_name[name].draining}
    if len(staying) == len(held):
        return as_group(held)
    substitute = placer.repair_targets(bucket, layout.group, staying, writable)
    return substitute if placer.complete(bucket, substitute) else as_group(held)


def _with_fewest_moves(planned: Group, held: ShardsByNode) -> Group:
    """Under `spread`, any node of a group may hold any of its shards. So those that are in the group stay put."""
    planned_names = [name for _, name in planned]
    staying = [(index, name) for index, name in as_group(held) if name in planned_names]
    leaving_indices = sorted(index for index, name in as_group(held) if name not in planned_names)
    names_without_shards = [name for name in planned_names if name not in held]
    return (*staying, *zip(leaving_indices, names_without_shards, strict=False))


def step_towards(wanted: Group, layout: Layout, view: ClusterView, *, complete: bool) -> Step | None:
    """Regenerating comes before copying. No readable copy is released before all that is wanted exists and is up.

    A lost copy stays in the layout, as a sign of what is missing, unless `wanted` is `complete` without it.
    """
    wanted_locations = {(index, view.by_name[name].identity) for index, name in wanted}
    present = set(layout.locations())
    missing = sorted(wanted_locations - present)
    may_return = {index for index, holder in present if view.state(holder) != "lost"}
    readable = view.readable_indices(layout)

    regenerate = tuple((index, identity) for index, identity in missing if index not in may_return)
    copy: tuple[ShardLocation, ...] = ()
    if not regenerate:
        copy = tuple((index, identity) for index, identity in missing if index in readable)

    surplus: list[ShardLocation] = []
    if complete and len(regenerate + copy) == len(missing):
        surplus = sorted(present - wanted_locations)
        if not all(identity in view.up for _, identity in wanted_locations):
            surplus = [(index, holder) for index, holder in surplus if view.state(holder) == "lost"]

    if not (regenerate or copy or surplus):
        return None
    return Step(regenerate, copy, release=tuple(surplus))


def nodes_needed(code: Code, placement: Placement) -> int:
    """The fewest nodes on which a bucket can be placed."""
    if placement == "cost":
        return LEAST_COPIES
    if placement == "latency":  # a node may hold up to m shards, so that its loss still leaves k
        return math.ceil(code.n / max(1, code.m))
    return code.n


def nodes_lacking(bucket: Bucket, layout: Layout, view: ClusterView, writable: frozenset[NodeName]) -> int:
    """How many more nodes with room it would take to make this layout whole."""
    if bucket.placement == "latency":
        needed = nodes_needed(bucket.code, bucket.placement)
    else:
        needed = len(as_shards_by_node(bucket.groups[0]))
    holders = view.shards_by_node(layout, "up", "down")
    usable = writable | {name for name in holders if view.by_name[name].identity not in view.unwritable}
    return max(0, needed - len(usable))
