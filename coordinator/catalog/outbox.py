"""The outbox: the notices that the catalog has yet to deliver to each node. nodes/outbox_sender.py delivers them.

A notice is buffered until its transaction ends. Then it is queued, in one row with that transaction's other notices for
the same node: a notice batch. The row is deleted once the node has confirmed it.

Invariants:
- A notice is committed in the same transaction as the change that it reports, so neither exists without the other.
- A batch's serial is a stamp, and a node gets its batches in the order of their serials.
- A batch is deleted unconfirmed only if its node is forgotten, or if a rebuild withdraws an outdated catalog's.
- No delivery is made from a halted catalog.
- The confirmed stamp, up to which nodes drop their tombstones, stays below every batch that is still queued, and does
  not pass the horizon of their expiry.

A crash between a delivery and its confirmation leaves the batch queued, so it is delivered again. The node skips the
serials that it has applied already.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

import msgspec
from sqlalchemy import bindparam, delete, func, insert, select

from ...protocol.formats.envelope import pack, unpack
from ...protocol.formats.records import Notice, Tombstone, VersionRetired
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import Delivery, NoticeBatch
from ..model.keepers import keepers_of
from . import restores, tombstones, unmerged
from .schema import inventories, outbox, registry
from .transaction import Snapshot, Transaction

_BATCH_BYTES = 2 << 20
_DELIVERY_BATCHES = 256
_DELIVERY_BYTES = 4 << 20  # the batch that passes this is the delivery's last
_DELIVERY_REGISTRY_ENTRIES = 100
_BATCHES_AT_ONCE = 16

_FIRST_QUEUED_STAMP = select(outbox.c.stamp).where(outbox.c.node == registry.c.id).order_by(outbox.c.serial).limit(1)
_INVENTORY = select(inventories.c.node).where(inventories.c.node == registry.c.id)
_BACKLOG_BY_NODE = select(
    registry.c.id,
    _FIRST_QUEUED_STAMP.scalar_subquery().label("first_stamp"),
    _INVENTORY.exists().label("reconciled"),
).where(registry.c.kind == "member")

_OF_NODE = outbox.c.node == bindparam("node")
_UP_TO = outbox.c.serial <= bindparam("last")
_NEXT_SIZES = (
    select(outbox.c.serial, func.length(outbox.c.notices).label("size"))
    .where(_OF_NODE)
    .order_by(outbox.c.serial)
    .limit(_DELIVERY_BATCHES + 1)  # one more than is sent, to tell whether more are queued
)
_BATCHES_UP_TO = select(outbox).where(_OF_NODE, _UP_TO).order_by(outbox.c.serial)
_ANY_UP_TO = select(outbox.c.serial).where(_OF_NODE, _UP_TO).limit(1)
_INSERT = insert(outbox)
_DELETE_UP_TO = delete(outbox).where(_OF_NODE, _UP_TO)
_DELETE_ONE = delete(outbox).where(_OF_NODE, outbox.c.serial == bindparam("serial"))


class _NoticeBuffer:
    """The notices of one transaction."""

    def __init__(self) -> None:
        self.by_node: dict[NodeId, list[Notice]] = defaultdict(list)

    def flush(self, txn: Transaction) -> None:
        rows = (
            {"node": node, "serial": txn.next_stamp(), "stamp": txn.first_stamp, "notices": pack(batch)}
            for node, notices in self.by_node.items()
            for batch in _split(notices)
        )
        txn.write_each(_INSERT, rows)


def _split(notices: list[Notice]) -> list[list[Notice]]:
    """Halve the list until each batch is small enough, or is a single notice."""
    if len(notices) == 1 or len(msgspec.msgpack.encode(notices)) <= _BATCH_BYTES:
        return [notices]
    middle = len(notices) // 2
    return _split(notices[:middle]) + _split(notices[middle:])


def enqueue(txn: Transaction, nodes: Iterable[NodeId], notice: Notice) -> None:
    """Queue a notice, which reaches each node after the transaction has committed. Forgotten nodes get none."""
    buffer = txn.buffer(_NoticeBuffer)
    for node in filter(txn.registry.belongs, nodes):
        buffer.by_node[node].append(notice)


def send_tombstone(
    txn: Transaction, tombstone: Tombstone, holders: Collection[NodeId] = (), segment_ids: tuple[str, ...] = ()
) -> None:
    """Keep a new tombstone, and queue it for its keepers and for the holders of the segments that it ends."""
    tombstones.keep_at_end(txn, tombstone)
    enqueue(txn, holders, VersionRetired(tombstone, segment_ids))
    enqueue(txn, keepers_of(tombstone, txn.registry.members).difference(holders), VersionRetired(tombstone, ()))


def backlog(snapshot: Snapshot) -> tuple[set[NodeId], int]:
    """The nodes that have notices queued, and the stamp up to which nodes may drop their tombstones."""
    with_notices, confirmed_stamp = _backlog(snapshot)
    return with_notices, min(confirmed_stamp, snapshot.registry.retention.horizon)


def confirmed_by_all(snapshot: Snapshot) -> int:
    return _backlog(snapshot)[1]


def _backlog(snapshot: Snapshot) -> tuple[set[NodeId], int]:
    """The nodes that have notices queued, and the stamp up to which every node has had them all.

    A node whose inventory was never reconciled may hold versions that the catalog knows nothing of, and that only a
    tombstone covers. So while there is such a node, the confirmed stamp is 0.
    """
    rows = [row for row in snapshot.rows(_BACKLOG_BY_NODE) if snapshot.registry.belongs(row.id)]
    first_stamps = {row.id: row.first_stamp for row in rows if row.first_stamp is not None}
    if not all(row.reconciled for row in rows):
        confirmed_stamp = 0
    elif first_stamps:
        confirmed_stamp = min(first_stamps.values()) - 1
    else:
        confirmed_stamp = snapshot.cluster_row.stamp
    return set(first_stamps), confirmed_stamp


def next_delivery(
    snapshot: Snapshot, node: NodeId, registry_stamp: int, confirmed_stamp: int, through_stamp: int
) -> tuple[Delivery, bool]:
    """What to send next, and whether more is waiting that was queued by `through_stamp`.

    `registry_stamp` is that of the node's copy of the registry.
    """
    snapshot.require_current()
    queued = snapshot.rows(_NEXT_SIZES, node=node)
    last_serial = 0
    total_bytes = 0
    for row in queued[:_DELIVERY_BATCHES]:
        if total_bytes >= _DELIVERY_BYTES:
            break
        last_serial = row.serial
        total_bytes += row.size
    rows = snapshot.rows(_BATCHES_UP_TO, node=node, last=last_serial) if last_serial else []
    batches = [NoticeBatch(row.serial, row.stamp, unpack(row.notices, list[Notice])) for row in rows]
    # An unmerged node's copy of the registry must not be overwritten before a rebuild has read it.
    needs_entries = registry_stamp < snapshot.registry.stamp and node not in unmerged.nodes(snapshot)
    entries = snapshot.registry_entries(registry_stamp, _DELIVERY_REGISTRY_ENTRIES) if needs_entries else []
    offered_bytes = snapshot.registry.offered_bytes(snapshot.registry.nodes[node].name)
    more_entries = len(entries) == _DELIVERY_REGISTRY_ENTRIES
    more_batches = any(last_serial < row.serial <= through_stamp for row in queued)
    previous_serial = restores.confirmed_serial(snapshot, node)
    return Delivery(batches, entries, confirmed_stamp, offered_bytes, previous_serial), more_entries or more_batches


def batches_after(snapshot: Snapshot, node: NodeId, serial: int) -> list[NoticeBatch]:
    """The next few that are queued for the node."""
    later = select(outbox).where(_OF_NODE, outbox.c.serial > serial).order_by(outbox.c.serial).limit(_BATCHES_AT_ONCE)
    rows = snapshot.rows(later, node=node)
    return [NoticeBatch(row.serial, row.stamp, unpack(row.notices, list[Notice])) for row in rows]


def unconfirmed_nodes(snapshot: Snapshot, nodes: Iterable[NodeId], through_stamp: int) -> list[NodeId]:
    """Those of these nodes that have not confirmed all that was queued for them by this stamp."""
    return [node for node in nodes if snapshot.row(_ANY_UP_TO, node=node, last=through_stamp)]


def confirm(txn: Transaction, node: NodeId, serial: int) -> None:
    """The node has made every batch up to this serial durable."""
    if txn.write(_DELETE_UP_TO, {"node": node, "last": serial}):  # otherwise another coordinator has come further
        restores.save_confirmed_serial(txn, node, serial)


def withdraw_some(txn: Transaction) -> bool:
    """Delete a few batches unsent, but keep their tombstones in the catalog. Returns whether there were any."""
    rows = txn.rows(select(outbox).limit(_BATCHES_AT_ONCE))
    notices = (notice for row in rows for notice in unpack(row.notices, list[Notice]))
    tombstones.keep(txn, [notice.tombstone for notice in notices if isinstance(notice, VersionRetired)])
    txn.write_each(_DELETE_ONE, ({"node": row.node, "serial": row.serial} for row in rows))
    return bool(rows)
