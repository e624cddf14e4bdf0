"""Forecasts how many shards and bytes a rebalance will move between each pair of nodes. No I/O."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from ...codec.code import shard_data_bytes
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeName
from ...protocol.messages.operator_api import Move
from ..catalog.segments import LayoutUsage
from ..model.cluster_view import ClusterView
from ..model.registry import Registry
from ..planning.placer import Placer, as_group
from ..planning.repair_queue import writable_nodes_for
from ..planning.steps import after_rebalance, after_repair
from .placement_errors import placement_errors


def forecast_moves(planned: Registry, layouts: Sequence[LayoutUsage], view: ClusterView, placer: Placer) -> list[Move]:
    """One total for each bucket, source and target. `planned` has the buckets with their new groups."""
    totals: dict[tuple[str, NodeName | None, NodeName | None], Move] = {}
    for usage in layouts:
        bucket = planned.bucket_of(usage.layout)
        for source, target in _sources_and_targets(usage, bucket, view, placer):
            move = totals.setdefault((bucket.name, source, target), Move(bucket.name, source, target))
            move.shards += usage.segments
            move.bytes += shard_data_bytes(bucket.code, usage.size)
    return list(totals.values())


def _sources_and_targets(
    usage: LayoutUsage, bucket: Bucket, view: ClusterView, placer: Placer
) -> Iterator[tuple[NodeName | None, NodeName | None]]:
    """A pair of nodes for each shard of the layout that moves. An added copy has no source, a dropped one no target."""
    layout = usage.layout
    writable = writable_nodes_for(usage, bucket, view, placer)
    with placement_errors():
        if all(holder in view.up for _, holder in layout.locations()):
            wanted = after_rebalance(bucket, layout, view, placer, writable)
        else:
            wanted = after_repair(bucket, layout, view, placer, writable)
    if not wanted:
        return
    present = set(as_group(view.shards_by_node(layout, "up", "down")))
    leaving = present.difference(wanted)
    arriving = set(wanted) - present
    for shard_index in range(bucket.code.n):
        sources = sorted(name for index, name in leaving if index == shard_index)
        targets = sorted(name for index, name in arriving if index == shard_index)
        yield from zip_longest(sources, targets)
