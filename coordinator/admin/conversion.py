"""Beginning a conversion: choosing the bucket's new scheme, planning its groups, and forecasting the cost.

No shard moves here. One transaction changes the bucket's registry entry, and coordinator/conversion/ does the rest.
"""

import asyncio
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from ...codec.code import Code, shard_data_bytes
from ...codec.errors import CodecError
from ...protocol import features
from ...protocol.errors import BadRequest, DiskFull, Unavailable
from ...protocol.formats.registry import Bucket, Scheme
from ...protocol.ids import NodeName
from ...protocol.messages.conversion_api import Conversion, ConvertBucket
from ...runtime.text import format_size, join_names
from ..catalog import conversions, releases, requests, segments
from ..catalog.segments import LayoutUsage
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..conversion import plan
from ..conversion.batches import able_nodes
from ..model.cluster_view import ClusterView
from ..planning.placer import Placer, as_group
from ..planning.steps import plannable_nodes
from .buckets import choose_code, require_enough_nodes
from .placement_errors import placement_errors


class _Inputs(NamedTuple):
    bucket: Bucket
    layouts: list[LayoutUsage]  # the bucket's
    of_objects: list[LayoutUsage]  # the same, less the parts of open uploads
    limit_bytes_per_second: int | None


async def convert_bucket(context: Context, request: ConvertBucket) -> Conversion:
    inputs = await context.catalog.read(partial(_read_inputs, name=request.bucket))
    view = context.cluster_view()
    placer = context.placer()
    old = inputs.bucket
    scheme = choose_scheme(old, request, len(plannable_nodes(view, placer)))
    new = old
    if scheme != old.scheme:
        await context.catalog.read(lambda snapshot: releases.require(snapshot, view, features.CONVERSION))
        new = await asyncio.to_thread(_plan_bucket, old, scheme, view, placer)
        _require_room(new, inputs.layouts, view, placer)
    forecast = await asyncio.to_thread(_forecast, inputs, new, view, placer)

    def commit(txn: Transaction) -> None:
        if txn.registry.buckets.get(old.id) != old:
            raise Unavailable(f"The bucket {old.name} changed while it was being planned. Run the command again.")
        if new != old:
            releases.require(txn, view, features.CONVERSION)
            txn.put_registry_entry("bucket", new.id, new)

    if not request.dry_run:
        await context.catalog.write(lambda txn: requests.carry_out(txn, request.request_id, commit))
    return forecast


def _read_inputs(snapshot: Snapshot, name: str) -> _Inputs:
    snapshot.require_current()
    bucket = snapshot.registry.bucket(name)
    layouts = [usage for usage in segments.layouts_in_use(snapshot) if usage.layout.bucket == bucket.id]
    of_objects = conversions.without_open_parts(snapshot, layouts).objects
    return _Inputs(bucket, layouts, of_objects, snapshot.registry.controls.limit_bytes_per_second)


def choose_scheme(bucket: Bucket, request: ConvertBucket, node_count: int) -> Scheme:
    """What the request leaves out stays. Full copies have no code to keep, so they get a new bucket's."""
    placement = request.placement or bucket.placement
    code = request.code
    if code and (request.shape or request.point):
        raise BadRequest("A whole code has its own shape and point. Give either the code, or those.")
    if placement == "cost" and not request.placement and (code or request.shape or request.point):
        raise BadRequest(f"{bucket.name} keeps full copies. To give it a code, add --placement spread or latency.")
    kept = bucket.code if bucket.placement != "cost" else choose_code(None, "spread", node_count)
    if request.shape or request.point:
        k, m = request.shape or (kept.k, kept.m)
        is_unchanged = (k, m) == (kept.k, kept.m) and request.point in (None, kept.point)
        try:
            point = request.point or ("ms" if kept.point == "custom" else kept.point)
            code = (
                kept
                if is_unchanged
                else Code.at(k, m, point, construction="random" if point == "rs" else kept.construction)
            )
        except CodecError as error:
            raise BadRequest(str(error)) from None
    elif not code and "cost" not in (placement, bucket.placement):
        code = kept
    return Scheme(choose_code(code, placement, node_count), placement)


def _plan_bucket(bucket: Bucket, scheme: Scheme, view: ClusterView, placer: Placer) -> Bucket:
    """A scheme that the bucket has had starts from its old plan, since segments may still follow that."""
    nodes = plannable_nodes(view, placer)
    require_enough_nodes(scheme.code, scheme.placement, len(nodes))
    previous = next((each.groups for each in bucket.former if each.scheme == scheme), ())
    with placement_errors():
        groups = placer.plan(scheme.code, scheme.placement, nodes, previous)
    if scheme.placement == "latency" and scheme.code != bucket.code and not previous:
        groups = (plan.unlike(groups[0], bucket.groups[0], scheme.code),)
    return conversions.with_scheme(bucket, scheme, groups)


def _stored_bytes(bucket: Bucket, layouts: Sequence[LayoutUsage], view: ClusterView) -> Counter[NodeName]:
    stored = Counter[NodeName]()
    for usage in layouts:
        code = bucket.scheme_for(usage.layout.label).code
        for name, indices in view.shards_by_node(usage.layout, "up", "down", "lost").items():
            stored[name] += shard_data_bytes(code, len(indices) * usage.size)
    return stored


def _require_room(bucket: Bucket, layouts: Sequence[LayoutUsage], view: ClusterView, placer: Placer) -> None:
    """Refuse what would not fit in the end. Of a node's room, only as much counts as its shards could take."""
    nodes = [view.by_name[name] for name in plannable_nodes(view, placer)]
    if any(node.state != "up" for node in nodes):  # its room is not known, and the conversion waits if need be
        return
    shard_bytes = shard_data_bytes(bucket.code, sum(usage.size for usage in layouts))
    most_bytes = shard_bytes * max(Counter(name for _, name in bucket.groups[0]).values())
    stored = _stored_bytes(bucket, layouts, view)
    usable_bytes = sum(min(most_bytes, node.free_bytes + stored[node.name]) for node in nodes)
    needed_bytes = shard_bytes * len(bucket.groups[0])
    if usable_bytes < needed_bytes:
        raise DiskFull(
            f"As {bucket.scheme}, {bucket.name} would take {format_size(needed_bytes)}, and the nodes have room for "
            f"{format_size(usable_bytes)} of that. Nothing was changed. Free space, add nodes or choose another code."
        )


def _forecast(inputs: _Inputs, new: Bucket, view: ClusterView, placer: Placer) -> Conversion:
    """It assumes that every batch goes to a planned group."""
    due = [usage for usage in inputs.of_objects if new.scheme_for(usage.layout.label) != new.scheme]
    sent_bytes = 0.0
    cross_site_bytes = 0.0
    for turn, usage in enumerate(due):
        traffic = _traffic_of(usage, new, view, placer, turn)
        sent_bytes += traffic.between_nodes * usage.size
        cross_site_bytes += traffic.between_sites * usage.size
    size = sum(usage.size for usage in due)
    stored_bytes = _stored_bytes(new, inputs.layouts, view).total()
    new_bytes = shard_data_bytes(new.code, size * len(new.groups[0]))
    limit = inputs.limit_bytes_per_second
    return Conversion(
        code=new.code,
        placement=new.placement,
        size=size,
        segments=sum(usage.segments for usage in due),
        stored_bytes_before=stored_bytes,
        stored_bytes_after=stored_bytes - _stored_bytes(new, due, view).total() + new_bytes,
        sent_bytes=round(sent_bytes),
        cross_site_bytes=round(cross_site_bytes),
        survives_before=placer.planned_survival(inputs.bucket).node_losses,
        survives_after=placer.planned_survival(new).node_losses,
        least_seconds=sent_bytes / limit if limit else None,
        notes=_notes(inputs.bucket, new, view, placer),
    )


def _traffic_of(usage: LayoutUsage, bucket: Bucket, view: ClusterView, placer: Placer, turn: int) -> plan.Traffic:
    old_code = bucket.scheme_for(usage.layout.label).code
    held = view.shards_by_node(usage.layout, "up", "down")
    group = bucket.groups[turn % len(bucket.groups)]
    if old_code == bucket.code and view.whole(usage.layout):
        in_place = plan.with_shards_in_place(group, held) if bucket.placement == "spread" else group
        return plan.traffic_of_moving(bucket.code, held, in_place, placer)
    able = able_nodes(view) or view.by_name.keys()
    converters = plan.choose_converters(old_code, as_group(held), bucket.code, group, able, placer, turn)
    return plan.traffic_of_recoding(old_code, bucket.code, converters, placer)


def _notes(old: Bucket, new: Bucket, view: ClusterView, placer: Placer) -> list[str]:
    notes = []
    if fatal := placer.planned_survival(new).fatal_domains - placer.planned_survival(old).fatal_domains:
        which = f"any one of {join_names(fatal)}" if len(fatal) > 1 else join_names(fatal)
        notes.append(f"Warning: as {new.scheme}, {new.name} no longer survives the loss of {which}.")
    older = {view.by_identity[identity].name for identity in view.up} - able_nodes(view)
    if older and new.code != old.code:
        notes.append(f"Too old to convert: {join_names(older)}. They take new shards, but other nodes must make them.")
    return notes
