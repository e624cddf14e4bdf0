"""Rebalancing: plans every bucket again, after a change to the topology, the nodes or the demand.

A rebalance has three steps:
1. Read the registry and the layouts in use from one snapshot, and apply the requested change to a copy of the registry.
2. Plan each bucket on that copy, and forecast the moves. This runs in a thread, since a solver may take seconds.
3. Commit the change and the new plans in one transaction, which also sets `moving_since`. A dry run skips this.

No shard moves here. The repair worker moves shards towards the plans for as long as `Controls.moving_since` is set.

The commit is refused if the nodes' names or places, the topology or any bucket changed after step 1, so a plan never
overwrites a newer one. A crash before the commit changes nothing. After it, whichever coordinator leads carries on with
the moves.
"""

import asyncio
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import msgspec
from msgspec import structs

from ...placement.errors import PlacementError
from ...placement.topology import Topology
from ...protocol.errors import BadRequest, Conflict, Unavailable
from ...protocol.formats.envelope import pack
from ...protocol.formats.registry import Bucket, Entry, FormerPlan, Group, Scheme
from ...protocol.ids import NodeName
from ...protocol.messages.operator_api import Rebalance, RebalancePlan
from ...runtime.text import join_names
from ..catalog import buckets, membership, rebalancing, requests, segments, unmerged
from ..catalog.segments import LayoutUsage
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.machines import Machine, machines_of
from ..model.registry import Registry
from ..planning import brokers
from ..planning.placer import Placer, as_group
from ..planning.steps import plannable_nodes
from ..rebuild import in_doubt
from .move_forecast import forecast_moves
from .placement_errors import placement_errors
from .placement_notes import place_notes

Demand = Mapping[str, tuple[float, float]]  # reads and writes per object, by place


class _Inputs(NamedTuple):
    """What a rebalance plans from. All of it comes from one snapshot."""

    registry: Registry
    layouts: list[LayoutUsage]
    measured_demand: Mapping[str, Demand]  # by bucket id; empty unless the request asks for it


async def rebalance(context: Context, request: Rebalance) -> RebalancePlan:
    inputs = await context.catalog.read(lambda snapshot: _read_inputs(snapshot, request))
    proposed = inputs.registry.after(_requested_entries(request, inputs.registry))
    if request.forget and not request.force:
        _require_dispensable(request.forget, inputs, context.cluster_view())
    if request.topology is not None:
        brokers.check_topology(context.settings, proposed.topology)

    view = ClusterView.of(proposed, context.presence, time.monotonic())
    placer = Placer(proposed)
    # A new topology or a drain is refused if a bucket would not fit. Any other rebalance does what it can.
    all_must_fit = request.topology is not None or request.drain is not None
    planned, notes = await asyncio.to_thread(_replan, inputs, view, placer, all_must_fit=all_must_fit)
    with_plans = proposed.after(Entry("bucket", each.id, proposed.stamp, pack(each)) for each in planned.values())
    moves = await asyncio.to_thread(forecast_moves, with_plans, inputs.layouts, view, placer)
    if request.topology is not None:
        notes += _topology_notes(proposed, placer)

    if not request.dry_run:
        commit = partial(_commit, request=request, inputs=inputs, topology=proposed.topology, planned=planned)
        await context.catalog.write(lambda txn: requests.carry_out(txn, request.request_id, commit))
    return RebalancePlan(moves, notes)


def _read_inputs(snapshot: Snapshot, request: Rebalance) -> _Inputs:
    snapshot.require_current()
    if request.forget and not request.force:
        _require_shards_known(request.forget, snapshot)
    return _Inputs(
        registry=snapshot.registry,
        layouts=segments.layouts_in_use(snapshot),
        measured_demand=_measured_demand(snapshot) if request.measured else {},
    )


def _measured_demand(snapshot: Snapshot) -> dict[str, Demand]:
    """The counted requests of each cost bucket that has any. The cost model wants them per object."""
    by_bucket: dict[str, Demand] = {}
    for bucket in snapshot.registry.buckets.values():
        if bucket.placement != "cost":
            continue
        if counts := buckets.demand(snapshot, bucket.id):
            objects = max(1, buckets.infos(snapshot, bucket)[0].objects)
            by_bucket[bucket.id] = {
                place: (reads / objects, writes / objects) for place, (reads, writes) in counts.items()
            }
    return by_bucket


def _requested_entries(request: Rebalance, registry: Registry) -> list[Entry]:
    """The request's changes, as registry entries."""
    entries = []
    if request.topology is not None:
        try:
            topology = msgspec.json.decode(request.topology, type=Topology)
        except msgspec.DecodeError as error:
            raise BadRequest(f"The topology is malformed: {error}.") from None
        entries.append(Entry("topology", "", registry.stamp, pack(topology)))
    for name, state in ((request.drain, "draining"), (request.resume, "active"), (request.forget, "forgotten")):
        if name is not None:
            node = structs.replace(registry.node(name), state=state)
            entries.append(Entry("member", node.identity, registry.stamp, pack(node)))
    return entries


def _require_shards_known(name: NodeName, snapshot: Snapshot) -> None:
    """Refuse to forget a node that may hold shards which are in no layout, as can happen after a rebuild."""
    identity = snapshot.registry.node(name).identity
    if identity in unmerged.nodes(snapshot):
        raise Conflict(
            f"The catalog was rebuilt without {name}, so nobody knows what it holds. Start it again, or add --force "
            "to give up whatever that is."
        )
    in_doubt.require_complete_list(snapshot)
    if in_doubt.any_held_by(snapshot, identity):
        raise Conflict(f"{name} holds shards of versions in doubt. See `planaria catalog doubts`, or add --force.")


def _require_dispensable(name: NodeName, inputs: _Inputs, view: ClusterView) -> None:
    """Refuse to forget a node that could be drained instead, or whose shards an unreadable object may need."""
    identity = inputs.registry.node(name).identity
    for usage in inputs.layouts:
        layout = usage.layout
        if identity not in layout.holders():
            continue
        if identity in view.up:
            raise Conflict(f"{name} is up and holds shards. Run `planaria node drain {name}` first, or add --force.")
        if len(view.readable_indices(layout)) < inputs.registry.bucket_of(layout).code.k:
            raise Conflict(
                f"Some objects cannot be read now, and {name} holds shards that they may need. Bring nodes back "
                "first, or add --force to give those shards up."
            )


def _replan(
    inputs: _Inputs, view: ClusterView, placer: Placer, *, all_must_fit: bool
) -> tuple[dict[str, Bucket], list[str]]:
    """Every bucket with its new groups, by id, and a note for each one that has to keep its old groups."""
    planned = dict(inputs.registry.buckets)
    notes = []
    nodes = plannable_nodes(view, placer)
    for bucket in inputs.registry.buckets.values():
        previous = _actual_groups(bucket, inputs.layouts, view)
        demand = inputs.measured_demand.get(bucket.id)
        try:
            with placement_errors(f"The bucket {bucket.name} cannot be placed: "):
                groups = placer.plan(bucket.code, bucket.placement, nodes, previous, demand)
        except BadRequest as error:
            if all_must_fit:
                raise
            notes.append(f"{error} It keeps its old plan.")
        else:
            former = tuple(_replan_former(plan, bucket, inputs, view, placer) for plan in bucket.former)
            planned[bucket.id] = structs.replace(bucket, groups=groups, former=former)
    return planned, notes


def _replan_former(plan: FormerPlan, bucket: Bucket, inputs: _Inputs, view: ClusterView, placer: Placer) -> FormerPlan:
    """Segments that are yet to be converted must be able to leave a node too. A plan that no longer fits is kept."""
    if plan.scheme == bucket.scheme or not _usages_under(plan.scheme, bucket, inputs.layouts):
        return plan
    previous = _actual_groups(inputs.registry.bucket_under(bucket, plan.scheme), inputs.layouts, view)
    try:
        groups = placer.plan(plan.scheme.code, plan.scheme.placement, plannable_nodes(view, placer), previous)
    except PlacementError:
        return plan
    return FormerPlan(plan.scheme, groups)


def _usages_under(scheme: Scheme, bucket: Bucket, layouts: Sequence[LayoutUsage]) -> list[LayoutUsage]:
    in_bucket = (usage for usage in layouts if usage.layout.bucket == bucket.id)
    return [usage for usage in in_bucket if bucket.scheme_for(usage.layout.label) == scheme]


def _actual_groups(bucket: Bucket, layouts: Sequence[LayoutUsage], view: ClusterView) -> list[Group]:
    """For each group, where most of its data really is. Repair may have moved that away from the plan."""
    groups = list(bucket.groups)
    in_bucket = _usages_under(bucket.scheme, bucket, layouts)
    # The largest layout of a group comes last, and so overwrites the others.
    for usage in sorted(in_bucket, key=lambda usage: (usage.size, usage.segments)):
        groups[usage.layout.group % len(groups)] = as_group(view.shards_by_node(usage.layout, "up", "down"))
    return groups


def _topology_notes(registry: Registry, placer: Placer) -> Iterator[str]:
    if not_joined := set(registry.topology.storing) - registry.nodes_by_name.keys():
        yield f"Not in the cluster yet, and so left out of the plans: {join_names(not_joined)}."
    not_described = registry.nodes_by_name.keys() - registry.topology.nodes.keys()
    if placed := {name for name in not_described if placer.topology.nodes[name].domain}:
        yield f"Not in the topology, and so in the domain of their join or their machine: {join_names(placed)}."
    if not_described - placed:
        yield f"Not in the topology, and so still in use but in no domain: {join_names(not_described - placed)}."
    yield from place_notes(placer.failures, placer.storing)


def _commit(
    txn: Transaction, request: Rebalance, inputs: _Inputs, topology: Topology, planned: Mapping[str, Bucket]
) -> None:
    _require_unchanged(txn.registry, inputs.registry)
    if request.forget:
        membership.forget(txn, txn.registry.node(request.forget))
    if request.drain:
        _set_node_state(txn, request.drain, "draining")
    if request.resume:
        _set_node_state(txn, request.resume, "active")
    if request.topology is not None:
        txn.put_registry_entry("topology", "", topology)
    for bucket in planned.values():
        if bucket != inputs.registry.buckets[bucket.id]:
            txn.put_registry_entry("bucket", bucket.id, bucket)
    for bucket_id in inputs.measured_demand:
        buckets.clear_demand(txn, bucket_id)
    rebalancing.begin(txn)


def _require_unchanged(current: Registry, planned_from: Registry) -> None:
    if (
        _places(current) != _places(planned_from)
        or current.topology != planned_from.topology
        or current.buckets != planned_from.buckets
    ):
        raise Unavailable("The cluster changed while it was being planned. Run the command again.")


def _places(registry: Registry) -> dict[NodeName, tuple[Machine, tuple[str, ...]]]:
    machines = machines_of(registry.nodes_by_name.values(), guess=True)
    return {name: (machines[name], record.domain) for name, record in registry.nodes_by_name.items()}


def _set_node_state(txn: Transaction, name: NodeName, state: Literal["active", "draining"]) -> None:
    node = txn.registry.node(name)
    txn.put_registry_entry("member", node.identity, structs.replace(node, state=state))
