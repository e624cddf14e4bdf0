"""Looks at every layout in use, and lists the steps that are due, the most endangered first. No I/O.

The queue is worked out afresh from the catalog each time, so a restart has none to recover.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from ...codec.code import shard_data_bytes
from ...placement.errors import PlacementError
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeName
from ...runtime.text import address, format_size, pluralize
from ..catalog.segments import LayoutUsage
from ..model.cluster_view import ClusterView
from ..model.layout import Layout, SegmentRecord
from ..model.registry import Registry
from .evacuation import evacuation_step
from .placer import Placer, as_group
from .steps import (
    LayoutHealth,
    Step,
    after_rebalance,
    after_repair,
    assess,
    nodes_lacking,
    remaining_delay,
    step_towards,
    writable_nodes,
)

_PAUSED = "The rebalance waits for lost shards to be repaired, and repair is paused. Run `planaria repair resume`."


class DueStep(NamedTuple):
    usage: LayoutUsage
    step: Step


class Unfit(NamedTuple):
    """What a pass over a layout has found no room for."""

    smallest: SegmentRecord
    usage: LayoutUsage | None  # while the layout's usage is still this, it has no segment that is any smaller


@dataclass
class RepairQueue:
    steps: list[DueStep] = field(default_factory=list)
    lost_since: dict[Layout, float] = field(default_factory=dict)  # when each was first seen to have lost a copy
    blockers: list[str] = field(default_factory=list)  # for the operator: why something cannot be done
    without_room: set[Layout] = field(default_factory=set)  # they have no step, since their segments fit nowhere
    rebalance_unfinished: bool = False  # a rebalance is open, and some step of it is due or blocked
    misplaced_segments: int = 0  # the open rebalance can end, but has to leave these where they are
    quiet: bool = True  # every layout is whole and in place, so time alone will change nothing


@dataclass
class _Attempt:
    """What came of planning one layout."""

    step: Step | None = None
    has_target: bool = False  # it is known where the layout's shards should be
    errors: list[str] = field(default_factory=list)


def writable_nodes_for(usage: LayoutUsage, bucket: Bucket, view: ClusterView, placer: Placer) -> frozenset[NodeName]:
    """The nodes that can take a shard of one of these segments, if it is of average size."""
    return writable_nodes(view, placer, shard_data_bytes(bucket.code, usage.size // usage.segments))


def nodes_lacking_for(usage: LayoutUsage, bucket: Bucket, view: ClusterView, placer: Placer) -> int:
    """How many more nodes with room it would take to make these segments whole."""
    return nodes_lacking(bucket, usage.layout, view, writable_nodes_for(usage, bucket, view, placer))


def too_few_nodes(lacking: int) -> str:
    return (
        f"Too few nodes can take new shards. Add {pluralize(lacking, 'node')}; "
        f"on a local cluster, `planaria cluster add {lacking}`."
    )


def plan_repairs(
    layouts: Sequence[LayoutUsage],
    registry: Registry,
    view: ClusterView,
    placer: Placer,
    *,
    now: float,
    lost_since: Mapping[Layout, float],
    wait_seconds: float,
    immediate: bool,
    avoided_nodes: Mapping[Layout, frozenset[NodeName]],
    blamed_nodes: frozenset[NodeName] = frozenset(),
    unfit: Mapping[Layout, Unfit] = MappingProxyType({}),
    operator_waits: bool = False,
) -> RepairQueue:
    """`lost_since` is that of the previous queue. With `immediate`, nothing waits, and a pause does not hold.

    A layout's `avoided_nodes` and the nodes that flap, and then the `blamed_nodes`, get its shards only if no other
    node can take them. A planned move does not avoid a node for flapping.
    """
    queue = RepairQueue()
    blockers: set[str] = set()
    most_nodes_lacking = 0
    waiting_for_room: list[tuple[LayoutUsage, Unfit]] = []
    ranked: list[tuple[tuple[bool, int, int], DueStep]] = []
    rebalancing = registry.controls.moving_since is not None
    flapping = frozenset(name for name, node in view.by_name.items() if node.flapping)
    for usage in layouts:
        layout = usage.layout
        bucket = registry.bucket_of(layout)
        whole = view.whole(layout)
        if whole and not rebalancing and bucket.placement != "latency":  # under `latency`, it may still miss a need
            continue
        health = assess(layout, bucket.code, view, placer)
        first_seen_at = lost_since.get(layout, now)
        if health.lost_copies:
            queue.lost_since[layout] = first_seen_at
        if immediate and not whole:
            most_nodes_lacking = max(most_nodes_lacking, nodes_lacking_for(usage, bucket, view, placer))

        waiting = remaining_delay(health, bucket.code, now - first_seen_at, wait_seconds) > 0
        paused = registry.controls.paused and not immediate
        if rebalancing:  # the operator has asked for the moves, so a pause holds only the repairs
            due = whole or not paused or (operator_waits and _needs_repair_to_leave(layout, registry, view))
        else:
            due = immediate or not (waiting or paused)
        attempt = _Attempt()
        if due and health.health != "unreadable":
            sizes = _shard_sizes(usage, bucket, unfit.get(layout))
            avoided = avoided_nodes.get(layout, frozenset())
            if not whole:
                avoided |= flapping
            choices = _choices_of_nodes(sizes, view, placer, avoided, blamed_nodes)
            attempt = _plan_step(usage, bucket, view, placer, choices, moving=whole and rebalancing)
            if layout in unfit and not attempt.step:
                queue.without_room.add(layout)
                if not whole or _draining_holders(layout, view):
                    waiting_for_room.append((usage, unfit[layout]))
        blockers.update(attempt.errors)

        if attempt.step:
            # Repairs come before moves, and the most endangered first.
            priority = (whole, health.survivable_losses, health.survivable_node_losses)
            ranked.append((priority, DueStep(usage, attempt.step)))
            queue.rebalance_unfinished |= rebalancing
        elif rebalancing:
            blocker = _rebalance_blocker(
                bucket, layout, view, health, waits_for_nodes=not (whole and attempt.has_target)
            )
            if blocker:
                blockers.add(_PAUSED if not due and (health.lost_copies or health.evacuating) else blocker)
                queue.rebalance_unfinished = True
            elif not whole or _is_off_plan(bucket, layout, view, placer):
                queue.misplaced_segments += usage.segments
        if attempt.step or not whole:
            queue.quiet = False

    ranked.sort(key=lambda entry: entry[0])
    queue.steps = [due_step for _, due_step in ranked]
    queue.blockers = sorted(blockers)
    if waiting_for_room:
        queue.blockers.append(_no_room(waiting_for_room, registry))
    if most_nodes_lacking:
        queue.blockers.append(too_few_nodes(most_nodes_lacking))
    return queue


def _shard_sizes(usage: LayoutUsage, bucket: Bucket, unfit: Unfit | None) -> list[int]:
    """The sizes to look for room for, in turn. A large segment must not hide the room that there is for small ones."""
    if unfit is None:
        return [shard_data_bytes(bucket.code, usage.size // usage.segments), 0]
    if unfit.usage == usage:
        return [unfit.smallest.shard_bytes]
    return [unfit.smallest.shard_bytes, 0]


def _choices_of_nodes(
    sizes: Sequence[int], view: ClusterView, placer: Placer, avoided: frozenset[NodeName], blamed: frozenset[NodeName]
) -> Iterator[frozenset[NodeName]]:
    """The sets of nodes that may take a layout's shards, the best first."""
    seen = set()
    for shard_bytes in sizes:
        writable = writable_nodes(view, placer, shard_bytes)
        for choice in (writable - blamed - avoided, writable - blamed, writable):
            if choice not in seen:
                seen.add(choice)
                yield choice


def _plan_step(
    usage: LayoutUsage,
    bucket: Bucket,
    view: ClusterView,
    placer: Placer,
    choices: Iterable[frozenset[NodeName]],
    *,
    moving: bool,
) -> _Attempt:
    """The step with the first choice of nodes that gives one."""
    attempt = _Attempt()
    for candidates in choices:
        try:
            attempt.step, attempt.has_target = _step_with(candidates, bucket, usage.layout, view, placer, moving=moving)
        except PlacementError as error:
            attempt.errors.append(f"The bucket {bucket.name} cannot be planned: {error}")
        if attempt.step:
            break
    return attempt


def _step_with(
    candidates: frozenset[NodeName], bucket: Bucket, layout: Layout, view: ClusterView, placer: Placer, *, moving: bool
) -> tuple[Step | None, bool]:
    """The step, and whether it is known where the shards should be. Lost shards get the candidates first."""
    target_for = after_rebalance if moving else after_repair
    wanted = target_for(bucket, layout, view, placer, candidates)
    if wanted is None:
        return None, False
    step = step_towards(wanted, layout, view, complete=moving or placer.complete(bucket, wanted))
    return step or evacuation_step(bucket, layout, view, placer, candidates), True


def _no_room(waiting: Sequence[tuple[LayoutUsage, Unfit]], registry: Registry) -> str:
    segments = pluralize(sum(usage.segments for usage, _ in waiting), "segment")
    smallest = min((unfit.smallest for _, unfit in waiting), key=lambda record: record.shard_bytes)
    name = address(registry.buckets[smallest.segment.bucket].name, smallest.segment.key)
    return (
        f"Waiting for room: {segments}. The smallest shard, of {name}, needs {format_size(smallest.shard_bytes)} "
        "on a node that may hold it. Free some space, or add a node."
    )


def _draining_holders(layout: Layout, view: ClusterView) -> list[NodeName]:
    return sorted(name for name in view.shards_by_node(layout, "up", "down", "lost") if view.by_name[name].draining)


def _needs_repair_to_leave(layout: Layout, registry: Registry, view: ClusterView) -> bool:
    """Whether a node that is draining or forgotten is lost or failing, so that only a repair can empty it."""
    for holder in layout.holders():
        record = registry.nodes.get(holder)
        if record and (view.state(holder) == "lost" or holder in view.evacuating):
            came_back_empty = record.state == "forgotten" and record.name in view.by_name
            if record.state in ("draining", "forgotten") and not came_back_empty:
                return True
    return False


def _is_off_plan(bucket: Bucket, layout: Layout, view: ClusterView, placer: Placer) -> bool:
    """Whether a whole layout would move if every node could take shards."""
    planned = bucket.groups[layout.group % len(bucket.groups)]
    wanted = after_rebalance(bucket, layout, view, placer, frozenset(name for _, name in planned))
    return set(wanted or ()) != set(as_group(view.shards_by_node(layout, "up")))


def _rebalance_blocker(
    bucket: Bucket, layout: Layout, view: ClusterView, health: LayoutHealth, *, waits_for_nodes: bool
) -> str | None:
    """Why a layout for which no step is due still keeps the rebalance from ending, if it does."""
    draining = _draining_holders(layout, view)
    if health.health == "unreadable" and not draining:  # it may never be readable again, and must not hold up the rest
        return None
    if unwritable := sorted(view.by_identity[holder].name for holder in layout.holders() & view.unwritable):
        return f"Some shards of {bucket.name} will move only when {unwritable[0]} takes writes again, or is emptied."
    if waits_for_nodes:
        return (
            f"Some shards of {bucket.name} will move only when the nodes that are away have returned or been replaced."
        )
    if draining:
        return f"No other node has room for the shards of {bucket.name} on {draining[0]}. Add a node."
    return None
