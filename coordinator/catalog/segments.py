"""Committed segments, each with the layout that says where its shards are."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, bindparam, delete, func, insert, select, update

from ...protocol.formats.envelope import pack, unpack
from ...protocol.formats.records import Segment, ShardMetadata
from ...protocol.ids import NodeId
from ..model.layout import Layout, Origin, SegmentRecord
from . import endings, layouts, schema, unreferenced
from .byte_order import in_byte_order
from .schema import segments
from .transaction import ObjectKey, Snapshot, Transaction
from .unreferenced import UnreferencedKind

ShardOnNode = tuple[NodeId, ShardMetadata]  # a shard on the node with this identity

_SCANNED_PER_RESULT = 4

_ORDERED_ID = in_byte_order(segments.c.id)
_BY_IDS = select(segments).where(segments.c.id.in_(bindparam("ids", expanding=True)))
_BY_ID = select(segments).where(segments.c.id == bindparam("id"))
_INSERT = insert(segments)
_UPDATE = update(segments).where(segments.c.id == bindparam("of"))
_DELETE = delete(segments).where(segments.c.id == bindparam("of"))


@dataclass(frozen=True)
class LayoutUsage:
    """A layout, and how many segments and bytes have it."""

    layout: Layout
    segments: int
    size: int


def layouts_in_use(snapshot: Snapshot) -> list[LayoutUsage]:
    columns = schema.layouts.c
    rows = snapshot.rows(select(columns.id, columns.segments, columns.size))
    return [LayoutUsage(layouts.get(snapshot, row.id), row.segments, row.size) for row in rows]


def count(snapshot: Snapshot) -> int:
    return int(snapshot.row(select(func.coalesce(func.sum(schema.layouts.c.segments), 0)))[0])


def has_layout_in(wanted: Iterable[Layout]) -> ColumnElement[bool]:
    """The condition that a segment has any of these layouts, which may be more than a database takes as parameters."""
    ids = [layouts.id_of(layout) for layout in wanted]
    return segments.c.layout.in_(bindparam(None, ids, segments.c.layout.type, expanding=True, literal_execute=True))


def _from_row(snapshot: Snapshot, row: Any) -> SegmentRecord:
    layout = layouts.get(snapshot, row.layout)
    segment = Segment(
        cluster=snapshot.cluster_row.id,
        bucket=layout.bucket,
        key=row.key.decode(),
        version=row.version,
        id=row.id,
        part=row.part,
        code=snapshot.registry.bucket_of(layout).code,
        size=row.size,
    )
    origins = unpack(row.origins, dict[int, Origin]) if row.origins else {}
    return SegmentRecord(segment, layout, origins, row.live)


def find(snapshot: Snapshot, ids: Collection[str]) -> dict[str, SegmentRecord]:
    """Those that the catalog has, by id."""
    # A statement with a list is rendered anew for each call, which the usual case of one segment avoids.
    rows = snapshot.rows(_BY_ID, id=next(iter(ids))) if len(ids) == 1 else snapshot.rows(_BY_IDS, ids=list(ids))
    return {row.id: _from_row(snapshot, row) for row in rows}


def with_extent_key(snapshot: Snapshot, key: str) -> list[SegmentRecord]:
    """Those whose ids begin so."""
    statement = select(segments).where(key < _ORDERED_ID, key + "g" > _ORDERED_ID)  # no id has a higher digit than f
    return [_from_row(snapshot, row) for row in snapshot.rows(statement)]


def page(
    snapshot: Snapshot,
    after: str,
    count: int,
    max_bytes: int | None = None,
    layout: Layout | None = None,
    *,
    only_live: bool = False,
) -> list[SegmentRecord]:
    """The next segments by id: at most `count`, and no more after they have reached `max_bytes`."""
    statement = select(segments).where(after < _ORDERED_ID).order_by(_ORDERED_ID).limit(count)
    if layout:
        statement = statement.where(segments.c.layout == layouts.id_of(layout))
    if only_live:
        statement = statement.where(segments.c.live)
    records = []
    total_bytes = 0
    for row in snapshot.rows(statement):
        if max_bytes is not None and total_bytes >= max_bytes:
            break
        records.append(_from_row(snapshot, row))
        total_bytes += row.size
    return records


def page_held_by(snapshot: Snapshot, node: NodeId, after: str, count: int) -> tuple[list[SegmentRecord], str | None]:
    """At most `count` of the next segments with a shard on the node, and the id to go on after, or None at the end.

    It goes by id and not by layout, so that a segment is not missed if its layout changes between two pages.
    """
    statement = select(segments.c.id, segments.c.layout).where(after < _ORDERED_ID).order_by(_ORDERED_ID)
    is_held: dict[str, bool] = {}  # by layout
    held_ids = []
    last_id = None
    for segment_id, layout_id in snapshot.rows(statement.limit(_SCANNED_PER_RESULT * count)):
        last_id = segment_id
        if layout_id not in is_held:
            is_held[layout_id] = node in layouts.get(snapshot, layout_id).holders()
        if is_held[layout_id]:
            held_ids.append(segment_id)
        if len(held_ids) == count:
            break
    return list(find(snapshot, held_ids).values()) if held_ids else [], last_id


def ids_with_rescue_sources(snapshot: Snapshot, layout: Layout, after: str, count: int) -> list[str]:
    """The next segments with this layout that have a stale or damaged shard."""
    wanted = (has_layout_in([layout]), after < _ORDERED_ID, unreferenced.has_rescue_source(segments.c.id))
    return [row.id for row in snapshot.rows(select(segments.c.id).where(*wanted).order_by(_ORDERED_ID).limit(count))]


def some_live_keys(snapshot: Snapshot, of_layouts: Iterable[Layout], count: int) -> list[ObjectKey]:
    """The bucket's id and the key for up to `count` segments of objects that have any of these layouts."""
    statement = select(segments.c.layout, segments.c.key).where(has_layout_in(of_layouts), segments.c.live).limit(count)
    return [(layouts.get(snapshot, row.layout).bucket, row.key.decode()) for row in snapshot.rows(statement)]


def _mutable_columns(record: SegmentRecord) -> dict[str, object]:
    return {
        "layout": layouts.id_of(record.layout),
        "origins": pack(record.origins) if record.origins else None,
        "live": record.live,
    }


def add(txn: Transaction, record: SegmentRecord) -> None:
    segment = record.segment
    layouts.count(txn, record.layout, segments=1, size=segment.size)
    row = {
        "id": segment.id,
        "version": segment.version,
        "key": segment.key.encode(),
        "part": segment.part,
        "size": segment.size,
        **_mutable_columns(record),
    }
    txn.write(_INSERT, row)


def change(
    txn: Transaction,
    changes: Sequence[tuple[SegmentRecord, SegmentRecord]],
    unreferenced_as: UnreferencedKind = "stale",
) -> None:
    """Replace each old record by the new one. The shards that only the old one has are recorded as unreferenced."""
    dropped: list[ShardOnNode] = []
    for old, new in changes:
        layouts.count(txn, old.layout, segments=-1, size=-old.segment.size)
        layouts.count(txn, new.layout, segments=1, size=new.segment.size)
        kept = {(index, node) for index, node in new.layout.locations() if old.origin(index) == new.origin(index)}
        for index, node in old.layout.locations():
            if (index, node) not in kept:
                dropped.append((node, old.shard_metadata(index)))
    txn.write_each(_UPDATE, ({"of": new.segment.id, **_mutable_columns(new)} for _, new in changes))
    unreferenced.add(txn, dropped, unreferenced_as)


def set_part_numbers(txn: Transaction, renumbered: Iterable[Segment]) -> None:
    txn.write_each(_UPDATE, ({"of": segment.id, "part": segment.part} for segment in renumbered))


class Removed(NamedTuple):
    records: dict[str, SegmentRecord]  # by id
    nodes: set[NodeId]  # every one that may have a shard of them


def remove(txn: Transaction, ids: Collection[str]) -> Removed:
    """Take segments out of the catalog, and record their endings."""
    nodes = unreferenced.remove_of_segments(txn, ids)
    records = find(txn, ids)
    for record in records.values():
        layouts.count(txn, record.layout, segments=-1, size=-record.segment.size)
        nodes |= record.layout.holders()
    txn.write_each(_DELETE, ({"of": segment_id} for segment_id in ids))
    endings.record(txn, ids, committed=True)
    return Removed(records, nodes)


def forget(txn: Transaction, ids: Collection[str]) -> None:
    """Take segments out of the catalog and leave no ending, so that a shard of them that turns up later is kept."""
    remove(txn, ids)
    endings.drop(txn, ids)
