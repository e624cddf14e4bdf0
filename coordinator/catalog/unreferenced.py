"""Unreferenced shards: those that may be on a node but are in no layout, being not yet or no longer committed.

Every shard that a job may write is recorded here before the job begins, so that no crash leaks one.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import ColumnElement, bindparam, delete, select

from ...protocol.formats.records import ShardMetadata, ShardName
from ...protocol.ids import NodeId
from ..model.layout import VACANT
from . import schema
from .byte_order import in_byte_order
from .transaction import Snapshot, Transaction

# A "draft" is a staged shard. It was never audited, and is released as soon as its job has ended. The other kinds may
# still rescue a read, and are released once their segment is whole again.
UnreferencedKind = Literal["draft", "stale", "damaged"]

_table = schema.unreferenced_shards
_ORDERED_SEGMENT = in_byte_order(_table.c.segment)
_OF_SEGMENTS = select(_table).where(_table.c.segment.in_(bindparam("ids", expanding=True)))
_OF_SEGMENT = select(_table).where(_table.c.segment == bindparam("id"))
_DELETE_OF_SEGMENT = delete(_table).where(_table.c.segment == bindparam("of"))
_DELETE_ONE = delete(_table).where(*(column == bindparam(f"of_{column.name}") for column in _table.primary_key))
_IS_RESCUE_SOURCE = _table.c.kind != "draft"


@dataclass(frozen=True)
class UnreferencedShard:
    node: NodeId
    name: ShardName
    kind: UnreferencedKind
    generation: int
    coefficients: bytes

    @property
    def staged(self) -> bool:
        return self.kind == "draft"


def _from_row(row: Any) -> UnreferencedShard:
    name = ShardName(row.segment, row.idx, row.round)
    return UnreferencedShard(row.node, name, row.kind, row.generation, row.coefficients)


def of_segments(snapshot: Snapshot, ids: Collection[str]) -> list[UnreferencedShard]:
    # A statement with a list is rendered anew for each call, which the usual case of one segment avoids.
    is_one = len(ids) == 1
    rows = snapshot.rows(_OF_SEGMENT, id=next(iter(ids))) if is_one else snapshot.rows(_OF_SEGMENTS, ids=list(ids))
    return [_from_row(row) for row in rows]


def holders(snapshot: Snapshot) -> set[NodeId]:
    """The nodes that have any."""
    identity = schema.registry.c.id
    has_any = select(_table.c.node).where(_table.c.node == identity).exists()
    return {row.id for row in snapshot.rows(select(identity).where(has_any))}


def page_on_node(snapshot: Snapshot, node: NodeId, after_segment: str, count: int) -> list[UnreferencedShard]:
    """The next ones on a node, in the order of their segments' ids."""
    later = select(_table).where(_table.c.node == node, after_segment < _ORDERED_SEGMENT)
    return [_from_row(row) for row in snapshot.rows(later.order_by(_ORDERED_SEGMENT).limit(count))]


def any_rescue_source(snapshot: Snapshot) -> bool:
    """Whether any is stale or damaged. A staged shard was never audited, so a rescue does not read it."""
    return bool(snapshot.row(select(_table.c.segment).where(_IS_RESCUE_SOURCE).limit(1)))


def has_rescue_source(segment_id: ColumnElement[str]) -> ColumnElement[bool]:
    """The condition that this segment has a stale or damaged shard."""
    return select(_table.c.segment).where(_table.c.segment == segment_id, _IS_RESCUE_SOURCE).exists()


def add(txn: Transaction, shards: Iterable[tuple[NodeId, ShardMetadata]], kind: UnreferencedKind) -> None:
    """A shard that is recorded already keeps its kind."""
    rows = (
        {
            "segment": shard.segment.id,
            "node": node,
            "idx": shard.index,
            "round": shard.round,
            "kind": kind,
            "generation": shard.generation,
            "coefficients": shard.coefficients,
        }
        for node, shard in shards
        if node != VACANT and txn.registry.belongs(node)
    )
    txn.upsert(_table, rows)


def remove(txn: Transaction, shards: Iterable[tuple[NodeId, ShardName]]) -> None:
    rows = (
        {"of_segment": name.segment, "of_node": node, "of_idx": name.index, "of_round": name.round}
        for node, name in shards
    )
    txn.write_each(_DELETE_ONE, rows)


def remove_of_segments(txn: Transaction, ids: Collection[str]) -> set[NodeId]:
    """Returns the nodes that had any."""
    nodes = {shard.node for shard in of_segments(txn, ids)}
    if nodes:
        txn.write_each(_DELETE_OF_SEGMENT, ({"of": segment_id} for segment_id in ids))
    return nodes
