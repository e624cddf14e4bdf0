"""Plans the next batch of one layout, or says why there can be none. No I/O."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...placement.errors import PlacementError
from ...protocol.errors import Unavailable
from ...protocol.formats.frames import Geometry
from ...protocol.formats.registry import Bucket, Group
from ...protocol.ids import NodeName
from ...protocol.messages.node_api import RECODE
from ...runtime.text import address, format_size, join_names
from ..model.cluster_view import ClusterView
from ..model.layout import SegmentRecord
from ..planning.placer import Placer, as_group
from . import plan
from .plan import Converter


class Blocked(Unavailable):
    """No segment of the layout can be converted until something changes. The message is for the operator."""


class TooLarge(Blocked):
    """The first segment fits nowhere, though a smaller one would."""


class Batch(NamedTuple):
    bucket: Bucket
    records: Sequence[SegmentRecord]
    group_number: int
    group: Group
    converters: Sequence[Converter]  # none if the shards are only moved


def plan_batch(
    bucket: Bucket,
    page: Sequence[SegmentRecord],
    view: ClusterView,
    placer: Placer,
    *,
    turn: int,
    avoided: Collection[NodeName] = (),
) -> Batch:
    """It has as many of the page's first segments as there is room for. The `avoided` nodes are the last resort."""
    try:
        return _plan_batch(bucket, page, view, placer, turn, frozenset(avoided))
    except PlacementError as error:
        raise Blocked(f"Its shards cannot be placed: {error}") from None


def _plan_batch(
    bucket: Bucket,
    page: Sequence[SegmentRecord],
    view: ClusterView,
    placer: Placer,
    turn: int,
    avoided: frozenset[NodeName],
) -> Batch:
    layout = page[0].layout
    old_code = page[0].segment.code
    readable = as_group(view.shards_by_node(layout, "up"))
    if len({index for index, _ in readable}) < old_code.k:
        raise Blocked("Some objects cannot be read until nodes return.")
    held = view.shards_by_node(layout, "up", "down")

    def group_for(records: Sequence[SegmentRecord]) -> tuple[int, Group] | None:
        shard_bytes = sum(Geometry(bucket.code, record.segment.size).shard_bytes for record in records)
        return plan.choose_group(
            bucket, old_code, held, view, placer, shard_bytes=shard_bytes, turn=turn, avoided=avoided
        )

    records = page
    while not (chosen := group_for(records)):
        if len(records) == 1:
            raise _too_large(bucket, records[0]) if group_for([]) else _too_few_nodes(bucket, view)
        records = records[: len(records) // 2]
    number, group = chosen
    if old_code == bucket.code and view.whole(layout):
        in_place = plan.with_shards_in_place(group, held) if bucket.placement == "spread" else group
        return Batch(bucket, records, number, in_place, converters=())

    group = plan.unlike(group, as_group(view.shards_by_node(layout, "up", "down", "lost")), bucket.code)
    able = able_nodes(view)
    if not able:
        older = join_names(view.by_identity[identity].name for identity in view.up)
        raise Blocked(f"The nodes that are up are too old to convert. Upgrade any of {older}.")
    trusted = tuple(location for location in readable if location[1] not in avoided)
    sources = trusted if len({index for index, _ in trusted}) >= old_code.k else readable
    converters = plan.choose_converters(old_code, sources, bucket.code, group, able - avoided or able, placer, turn)
    last_resort = tuple(location for location in readable if location not in sources)
    converters = [each._replace(sources=each.sources + last_resort) for each in converters]
    return Batch(bucket, records, number, group, converters)


def able_nodes(view: ClusterView) -> frozenset[NodeName]:
    return frozenset(name for name, node in view.by_name.items() if node.state == "up" and RECODE in node.features)


def _too_large(bucket: Bucket, record: SegmentRecord) -> TooLarge:
    size = format_size(Geometry(bucket.code, record.segment.size).shard_bytes)
    return TooLarge(
        f"Too few nodes have room for the new shards of {address(bucket.name, record.segment.key)}, of {size} each. "
        "Free some space, or add nodes."
    )


def _too_few_nodes(bucket: Bucket, view: ClusterView) -> Blocked:
    planned = {name for group in bucket.groups for _, name in group}
    unable = [name for name in planned if name not in view.by_name or not view.by_name[name].accepts(0)]
    which = f" Down, failing, full or leaving: {join_names(unable)}." if unable else ""
    return Blocked(
        f"Too few nodes can take new shards safely.{which} Bring nodes back, or add some and run `planaria rebalance`."
    )
