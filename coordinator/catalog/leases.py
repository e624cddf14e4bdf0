"""Leases: the catalog's record of a segment that a client is writing, for a plain put or for a part of an upload.

    state      rows                                             entered by
    open       a lease, which names the nodes to write to       `begin`; `renew` keeps it open
    committed  the segment, and its object or its part          `commit`
    abandoned  an ending, and a notice to each of those nodes   `abandon`

A lease is abandoned by its writer, by garbage collection once it goes unrenewed, or by the removal of its bucket.
A put that is cut into segments may also have a lease as a whole; see segmented_puts.py.
A conversion has one for each segment that it writes; see conversions.py.

Invariants:
- The lease is durable before any node accepts a shard, since the grant to write carries the stamp that `begin` returns.
- Commit and abandon each delete the lease in the transaction that records the result, so only one of them can happen.
- A commit needs signed receipts, from nodes that the lease names, for enough shards to meet the bucket's margin.
  A location without a receipt is recorded as a staged shard, in case the shard arrived after all.
- A repeated commit succeeds and changes no object, even if the object has been replaced or deleted since.

A writer's crash leaves an open lease, which expires. A coordinator's crash leaves the lease open or ended, and the
writer goes on at any coordinator. Only a rebuild of an outdated catalog drops a lease with no result; see outdated.py.
"""

import time
from collections.abc import Iterable

from msgspec import Struct, structs
from sqlalchemy import bindparam, delete, insert, select, update

from ...codec.coding import start_coefficients
from ...protocol.errors import BadRequest, Unavailable
from ...protocol.formats.envelope import pack, unpack
from ...protocol.formats.records import Extent, Segment, SegmentsAbandoned, Version
from ...protocol.formats.registry import Bucket, Scheme
from ...protocol.ids import NodeId
from ...protocol.messages.client_api import Commit, ObjectInfo
from ...protocol.security import tokens
from ...protocol.write_quorum import durable_enough
from ...runtime.text import address
from ..model.layout import VACANT, Layout, SegmentRecord, ShardLocation, Slot
from . import endings, objects, outbox, segments, unreferenced, uploads
from .schema import leases
from .transaction import Snapshot, Transaction

_OF_SEGMENT = leases.c.segment == bindparam("of")
_INSERT = insert(leases)
_FIND = select(leases.c.record).where(_OF_SEGMENT)
_DELETE = delete(leases).where(_OF_SEGMENT)
_RENEW = (
    update(leases).where(_OF_SEGMENT, leases.c.bucket == bindparam("in_bucket")).values(renewals=leases.c.renewals + 1)
)


class Intent(Struct, frozen=True, array_like=True):
    """What a writer was told to do. A stored format."""

    segment: Segment  # its size is 0, since that is known only at the commit
    group: int  # the number of the bucket's placement group
    locations: tuple[ShardLocation, ...]  # vacant where no node could be found
    hold_seconds: float = 0  # how much longer than usual it may go unrenewed, since its writer waits out outages
    label: Scheme | None = None  # as in a layout


def _expired() -> Unavailable:
    return Unavailable("The write was silent for so long that its lease expired. Nothing was stored; write it again.")


def begin(txn: Transaction, bucket: Bucket, intent: Intent) -> int:
    """Returns the lease's stamp."""
    segment = intent.segment
    if segment.part:
        uploads.touch(txn, bucket, segment.key, segment.version)
    return insert_all(txn, [intent])


def insert_all(txn: Transaction, intents: Iterable[Intent]) -> int:
    """Open these leases, with no regard to any upload. Returns their stamp."""
    stamp = txn.next_stamp()
    rows = (
        {"segment": each.segment.id, "bucket": each.segment.bucket, "stamp": stamp, "renewals": 0, "record": pack(each)}
        for each in intents
    )
    txn.write_each(_INSERT, rows)
    return stamp


def delete_all(txn: Transaction, segment_ids: Iterable[str]) -> None:
    """For a caller that commits the segments in this transaction."""
    txn.write_each(_DELETE, ({"of": segment_id} for segment_id in segment_ids))


def find(snapshot: Snapshot, segment_id: str) -> Intent | None:
    row = snapshot.row(_FIND, of=segment_id)
    return unpack(row.record, Intent) if row else None


def open_among(snapshot: Snapshot, segment_ids: Iterable[str]) -> set[str]:
    """Those of these segments that are being written."""
    statement = select(leases.c.segment).where(leases.c.segment.in_(list(segment_ids)))
    return {row.segment for row in snapshot.rows(statement)}


def begun_before(snapshot: Snapshot, stamp: int) -> list[Intent]:
    """Those that let shards be written."""
    rows = snapshot.rows(select(leases.c.record).where(leases.c.stamp < stamp))
    intents = (unpack(row.record, Intent) for row in rows)
    return [intent for intent in intents if intent.locations]


def renewals(snapshot: Snapshot) -> dict[str, int]:
    """How often each open lease has been renewed, by segment id."""
    return {row.segment: row.renewals for row in snapshot.rows(select(leases.c.segment, leases.c.renewals))}


def renew(txn: Transaction, bucket_name: str, segment_id: str) -> None:
    renewed = txn.write(_RENEW, {"of": segment_id, "in_bucket": txn.registry.bucket(bucket_name).id})
    if not renewed:
        raise _expired()


def abandon(txn: Transaction, segment_ids: Iterable[str], bucket_id: str | None = None) -> None:
    """Leases that have ended are skipped. With `bucket_id`, so are those of other buckets."""
    for segment_id in segment_ids:
        intent = find(txn, segment_id)
        if intent and bucket_id in (None, intent.segment.bucket):
            txn.write(_DELETE, {"of": segment_id})
            if segment_id == intent.segment.version:
                uploads.drop_if_open(txn, [segment_id])
                continue
            endings.record(txn, [segment_id], committed=False)
            outbox.enqueue(txn, {node for _, node in intent.locations}, SegmentsAbandoned((segment_id,)))


def end_of_put(txn: Transaction, upload_id: str) -> None:
    """Delete the lease on a whole put, if it has one, and leave its upload as it is."""
    txn.write(_DELETE, {"of": upload_id})


def abandon_in_bucket(txn: Transaction, bucket_id: str) -> None:
    rows = txn.rows(select(leases.c.segment).where(leases.c.bucket == bucket_id))
    abandon(txn, [row.segment for row in rows])


def commit(txn: Transaction, request: Commit, signer: tokens.Signer) -> ObjectInfo:
    bucket = txn.registry.bucket(request.bucket)
    segment = request.segment
    if segment.bucket != bucket.id:
        raise BadRequest(f"The write was begun in another bucket than {bucket.name}. Write it again.")
    version = Version(
        id=segment.version,
        bucket=bucket.id,
        key=segment.key,
        stamp=txn.next_stamp(),
        extents=(Extent(segment.id, segment.size),),
        blake3=request.blake3,
        etag=request.etag,
        time_ns=time.time_ns(),
        headers=request.headers,
        metadata=request.metadata,
    )
    current = None if segment.part else objects.find(txn, bucket.id, segment.key)
    intent = find(txn, segment.id)
    if not intent:
        committed_before = segments.find(txn, [segment.id]) or endings.find(txn, segment.id)
        if not committed_before:
            raise _expired()
        # The response to the first commit was lost.
        return objects.info_of(bucket, current if current and current.id == version.id else version)
    if structs.replace(intent.segment, size=segment.size) != segment:
        raise BadRequest("The commit describes another segment than its lease does. Commit the lease's segment.")
    stored = _receipted_locations(txn, request, signer).intersection(intent.locations)
    if not durable_enough(stored, segment.code.k, bucket.margin):
        raise Unavailable(
            f"{address(bucket.name, segment.key)} was not stored: too few nodes hold it safely. Write it again."
        )
    record = SegmentRecord(segment, layout_of(intent, stored), origins={}, live=not segment.part)
    if segment.part:
        uploads.add_part(txn, bucket, segment, objects.etag_of(version))
    else:
        objects.check_condition(bucket, segment.key, current, request.condition)
        objects.publish(txn, version, replaced=current, holders=record.layout.holders())
    txn.write(_DELETE, {"of": segment.id})
    segments.add(txn, record)
    unconfirmed = [(node, record.shard_metadata(index)) for index, node in set(intent.locations) - stored]
    unreferenced.add(txn, unconfirmed, "draft")
    return objects.info_of(bucket, version)


def _receipted_locations(snapshot: Snapshot, request: Commit, signer: tokens.Signer) -> set[ShardLocation]:
    """Those with a genuine receipt from a node that is still in the cluster."""
    return {
        (receipt.index, receipt.identity)
        for receipt in request.receipts
        if snapshot.registry.belongs(receipt.identity)
        and any(
            tokens.same(receipt.signature, each.receipt(request.segment, receipt.index, receipt.identity))
            for each in signer.accepted
        )
    }


def layout_of(intent: Intent, stored: set[ShardLocation]) -> Layout:
    """What was intended, with a vacancy wherever a shard was not stored."""
    matrices = start_coefficients(intent.segment.code)
    holders_by_index: list[set[NodeId]] = [set() for _ in matrices]
    for index, node in intent.locations:
        holders_by_index[index].add(node if (index, node) in stored else VACANT)
    slots = tuple(
        Slot(matrix, tuple(sorted(holders)) or (VACANT,))
        for matrix, holders in zip(matrices, holders_by_index, strict=True)
    )
    return Layout(intent.segment.bucket, intent.group, slots, intent.label)
