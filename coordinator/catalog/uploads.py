"""Multipart uploads. Each part is a segment from the moment that it is stored, so completing moves no data.

    state      rows                                                   entered by
    open       the upload, its parts, and their segments, not live    `create`; `add_part` keeps it open
    completed  an object whose version has the upload's id            `complete`
    dropped    only the endings of its segments                       `abort`, idleness, or the bucket's removal

Invariants:
- A part is added only to an open upload, and a part number has one segment: the last that was committed.
- Completing makes the listed parts live and publishes the object in one transaction. It is refused if one of them is
  left with too few shards to be read. A put that was cut must meet the write rule with the nodes that are up.
- A segment that was replaced, left out or dropped leaves the catalog in the transaction that queues the notice to its
  nodes.
- An abort leaves a tombstone, so that no restored backup opens the upload again. Idleness leaves none, since a
  restored catalog may take for idle an upload that was completed; what was idle before will be so again.
- A repeated `complete` succeeds as long as its version is the live one.

Each step is one transaction, so a crash leaves the upload in one of the states above. An upload whose client has gone
stays open until garbage collection finds it idle.
"""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from msgspec import structs
from sqlalchemy import delete, insert, select, update

from ...protocol import limits
from ...protocol.errors import BadRequest, Damaged, NoSuchUpload, Unavailable
from ...protocol.formats.envelope import pack, unpack
from ...protocol.formats.records import UPLOAD_KEY, Extent, Segment, SegmentsAbandoned, Tombstone, Version
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeId
from ...protocol.messages.client_api import (
    Complete,
    ListParts,
    ListUploads,
    ObjectInfo,
    Parts,
    Upload,
    UploadedPart,
    UploadRef,
)
from ...protocol.messages.operator_api import NodeState
from ...protocol.write_quorum import durable_enough
from ...runtime.text import address
from ..model.layout import SegmentRecord
from . import objects, outbox, segments
from .byte_order import in_byte_order
from .schema import parts, uploads
from .transaction import Snapshot, Transaction


def create(txn: Transaction, upload: Upload) -> Upload:
    bucket = txn.registry.bucket(upload.bucket)
    upload = structs.replace(upload, time_ns=time.time_ns())
    row = {
        "id": upload.id,
        "bucket": bucket.id,
        "key": upload.key.encode(),
        "touched_ns": upload.time_ns,
        "record": pack(upload),
    }
    txn.write(insert(uploads), row)
    return upload


def rewrite(txn: Transaction, upload: Upload) -> None:
    txn.write(update(uploads).where(uploads.c.id == upload.id).values(record=pack(upload)))


def require_open(snapshot: Snapshot, bucket: Bucket, key: str, upload_id: str) -> Upload:
    wanted = (uploads.c.id == upload_id, uploads.c.bucket == bucket.id, uploads.c.key == key.encode())
    row = snapshot.row(select(uploads.c.record).where(*wanted))
    if not row:
        snapshot.require_current()
        raise NoSuchUpload(
            f"{address(bucket.name, key)} has no such upload. It was completed, aborted or left idle too long."
        )
    return unpack(row.record, Upload)


def open_among(snapshot: Snapshot, upload_ids: Iterable[str]) -> set[str]:
    return {row.id for row in snapshot.rows(select(uploads.c.id).where(uploads.c.id.in_(list(upload_ids))))}


def list_uploads(snapshot: Snapshot, request: ListUploads) -> list[Upload]:
    """In the order of their keys, and under one key in that of their ids."""
    listed: list[Upload] = []
    while len(listed) < request.limit and (page := _page_of_uploads(snapshot, request)):
        listed += [upload for upload in page if bool(upload.put) == request.puts]
        request = structs.replace(request, after_key=page[-1].key, after_upload=page[-1].id)
    return listed[: request.limit]


def _page_of_uploads(snapshot: Snapshot, request: ListUploads) -> list[Upload]:
    bucket = snapshot.registry.bucket(request.bucket)
    prefix = request.prefix.encode()
    after_key = request.after_key.encode()
    under_prefix = (uploads.c.key >= prefix) & (uploads.c.key < prefix + objects.PAST_PREFIX)
    later = uploads.c.key > after_key
    if request.after_upload is not None:
        later |= (uploads.c.key == after_key) & (in_byte_order(uploads.c.id) > request.after_upload)
    rows = snapshot.rows(
        select(uploads.c.record)
        .where(uploads.c.bucket == bucket.id, under_prefix, later)
        .order_by(uploads.c.key, in_byte_order(uploads.c.id))
        .limit(request.limit)
    )
    return [unpack(row.record, Upload) for row in rows]


def list_parts(snapshot: Snapshot, request: ListParts) -> Parts:
    upload = require_open(snapshot, snapshot.registry.bucket(request.bucket), request.key, request.upload)
    later = select(parts).where(parts.c.upload == upload.id, parts.c.number > request.after)
    rows = snapshot.rows(later.order_by(parts.c.number).limit(request.limit))
    return Parts(upload, [UploadedPart(row.number, row.size, row.etag, row.time_ns) for row in rows])


def touch(txn: Transaction, bucket: Bucket, key: str, upload_id: str) -> None:
    """Start the upload's idle time again. Raises unless it is open."""
    require_open(txn, bucket, key, upload_id)
    txn.write(update(uploads).where(uploads.c.id == upload_id).values(touched_ns=time.time_ns()))


def add_part(txn: Transaction, bucket: Bucket, segment: Segment, etag: str) -> None:
    """It replaces any part with the same number. The caller adds the segment itself."""
    upload_id = segment.version
    touch(txn, bucket, segment.key, upload_id)
    replaced = txn.rows(select(parts.c.segment).where(parts.c.upload == upload_id, parts.c.number == segment.part))
    _discard_segments(txn, [row.segment for row in replaced])
    row = {
        "upload": upload_id,
        "number": segment.part,
        "segment": segment.id,
        "size": segment.size,
        "etag": etag,
        "time_ns": time.time_ns(),
    }
    txn.upsert(parts, [row], replacing=("segment", "size", "etag", "time_ns"))


def complete(
    txn: Transaction, request: Complete, state_of: Callable[[NodeId], NodeState] = lambda _: "up"
) -> tuple[ObjectInfo, set[NodeId]]:
    """Returns the object, and the nodes for which its commit record was queued."""
    bucket = txn.registry.bucket(request.bucket)
    current = objects.find(txn, bucket.id, request.key)
    # Two puts that resume the same one share its upload, so the hash tells a repeated request from the other's.
    if current and current.id == request.upload and current.blake3 in (None, request.blake3):
        return objects.info_of(bucket, current), set()
    upload = require_open(txn, bucket, request.key, request.upload)
    objects.check_condition(bucket, request.key, current, request.condition)
    headers = upload.headers if request.headers is None else request.headers
    metadata = upload.metadata if request.metadata is None else request.metadata
    limits.check_metadata(headers, metadata)

    stored_parts = {row.number: row for row in txn.rows(select(parts).where(parts.c.upload == upload.id))}
    extents = _listed_extents(request, stored_parts)
    records = segments.find(txn, [extent.segment for extent in extents])
    for record in records.values():
        _require_readable(txn, record)
    if upload.put:
        _require_safe(txn, bucket, records.values(), state_of)

    _make_live(txn, records.values())
    listed_ids = {extent.segment for extent in extents}
    _discard_segments(txn, [row.segment for row in stored_parts.values() if row.segment not in listed_ids])
    _delete_rows(txn, upload.id)
    version = Version(
        id=upload.id,
        bucket=bucket.id,
        key=upload.key,
        stamp=txn.next_stamp(),
        extents=extents,
        blake3=request.blake3 if upload.put else None,
        etag=request.etag,
        time_ns=time.time_ns(),
        headers=headers,
        metadata=metadata,
    )
    holders = {node for record in records.values() for node in record.layout.holders()}
    objects.publish(txn, version, replaced=current, holders=holders)
    return objects.info_of(bucket, version), holders


def _listed_extents(request: Complete, stored_parts: Mapping[int, Any]) -> tuple[Extent, ...]:
    """`stored_parts` has the upload's rows of `parts`, by number."""
    numbers = [number for number, _ in request.parts]
    if numbers != sorted(set(numbers)):
        raise BadRequest("An upload's parts must be listed once each, in rising order.")
    extents = []
    for number, etag in request.parts:
        row = stored_parts.get(number)
        if row is None or row.etag != etag:
            raise BadRequest(f"Part {number} was not uploaded with that ETag. List the upload's parts.")
        extents.append(Extent(row.segment, row.size))
    return tuple(extents)


def _require_readable(snapshot: Snapshot, record: SegmentRecord) -> None:
    """Otherwise the object under the key would be replaced by one that nobody can read."""
    remaining = [(index, node) for index, node in record.layout.locations() if snapshot.registry.belongs(node)]
    if not durable_enough(remaining, record.segment.code.k, margin=0):
        raise Damaged(f"Part {record.segment.part} has lost too many shards since it was stored. Upload it again.")


def _require_safe(
    snapshot: Snapshot, bucket: Bucket, records: Collection[SegmentRecord], state_of: Callable[[NodeId], NodeState]
) -> None:
    """A put's first segments may have been stored days ago. Each must meet the write rule now, as its last one did."""

    def unsafe_on(*states: NodeState) -> SegmentRecord | None:
        for record in records:
            locations = [(index, node) for index, node in record.layout.locations() if snapshot.registry.belongs(node)]
            remaining = [(index, node) for index, node in locations if state_of(node) in states]
            if not durable_enough(remaining, record.segment.code.k, bucket.margin):
                return record
        return None

    if record := unsafe_on("up", "down"):
        raise Damaged(f"Segment {record.segment.part} has lost too many shards since it was stored. Write it again.")
    if record := unsafe_on("up"):
        raise Unavailable(
            f"{address(bucket.name, record.segment.key)} was not stored: too many of the nodes that hold its segment "
            f"{record.segment.part} are down. Run `planaria status`, bring them back, and then write it again."
        )


def close_as_completed(txn: Transaction, version: Version) -> tuple[Version, set[str]]:
    """Close an upload that became this version in a history that the catalog lost. No notice is queued.

    Returns the version with the catalog's encodings of its parts, and the ids of those.
    """
    version = version.with_encodings(_segment_ids(txn, version.id))
    listed_ids = {extent.segment for extent in version.extents}
    records = segments.find(txn, listed_ids)
    _make_live(txn, records.values())
    left_out = [segment_id for segment_id in _segment_ids(txn, version.id) if segment_id not in listed_ids]
    if left_out:
        segments.remove(txn, left_out)
    _delete_rows(txn, version.id)
    return version, set(records)


def forget_parts(txn: Transaction, segment_ids: Sequence[str]) -> None:
    """Take parts out of their uploads, as `segments.forget` does: no node is told to delete anything."""
    txn.write(delete(parts).where(parts.c.segment.in_(segment_ids)))
    segments.forget(txn, segment_ids)


def abort(txn: Transaction, request: UploadRef) -> None:
    require_open(txn, txn.registry.bucket(request.bucket), request.key, request.upload)
    _drop(txn, request.upload)
    outbox.send_tombstone(txn, Tombstone(request.upload, UPLOAD_KEY, txn.next_stamp()))


def drop_if_open(txn: Transaction, upload_ids: Iterable[str]) -> None:
    """It leaves no tombstone, so it is for uploads that have one already, or whose writer has gone."""
    for upload_id in open_among(txn, upload_ids):
        _drop(txn, upload_id)


def drop_idle(txn: Transaction, touched_before_ns: int, count: int) -> None:
    """Drop at most `count` of the uploads that are idle."""
    for row in txn.rows(select(uploads.c.id).where(uploads.c.touched_ns < touched_before_ns).limit(count)):
        _drop(txn, row.id)


def drop_in_bucket(txn: Transaction, bucket_id: str) -> None:
    for row in txn.rows(select(uploads.c.id).where(uploads.c.bucket == bucket_id)):
        _drop(txn, row.id)


def _drop(txn: Transaction, upload_id: str) -> None:
    _discard_segments(txn, _segment_ids(txn, upload_id))
    _delete_rows(txn, upload_id)


def _segment_ids(snapshot: Snapshot, upload_id: str) -> list[str]:
    return [row.segment for row in snapshot.rows(select(parts.c.segment).where(parts.c.upload == upload_id))]


def _make_live(txn: Transaction, records: Iterable[SegmentRecord]) -> None:
    segments.change(txn, [(record, structs.replace(record, live=True)) for record in records])


def _discard_segments(txn: Transaction, segment_ids: Sequence[str]) -> None:
    if segment_ids:
        holders = segments.remove(txn, segment_ids).nodes
        outbox.enqueue(txn, holders, SegmentsAbandoned(tuple(segment_ids)))


def _delete_rows(txn: Transaction, upload_id: str) -> None:
    txn.write(delete(parts).where(parts.c.upload == upload_id))
    txn.write(delete(uploads).where(uploads.c.id == upload_id))
