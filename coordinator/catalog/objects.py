"""The live version under each key: finding, publishing, deleting and listing."""

from collections.abc import Iterable

from sqlalchemy import bindparam, delete, select

from ...protocol.errors import NotFound, PreconditionFailed
from ...protocol.formats.envelope import pack, unpack
from ...protocol.formats.records import UPLOAD_KEY, Tombstone, Version, VersionCommitted
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeId
from ...protocol.messages.client_api import Delete, List, ListedObject, ObjectInfo, Page, Precondition
from ...runtime.text import address
from . import endings, outbox, read_leases, retained_versions, segments, unmerged, usage
from .schema import objects
from .transaction import ObjectKey, Snapshot, Transaction

PAST_PREFIX = b"\xff"  # occurs in no UTF-8, so a prefix with this added follows every key that begins with it
_ROWS_BETWEEN_SKIPS = 64

_UNDER_KEY = (objects.c.bucket == bindparam("of_bucket"), objects.c.key == bindparam("of_key"))
_FIND = select(objects.c.record).where(*_UNDER_KEY)
_UNDER_KEYS = select(objects.c.record).where(
    objects.c.bucket == bindparam("bucket"), objects.c.key.in_(bindparam("keys", expanding=True))
)
_DELETE = delete(objects).where(*_UNDER_KEY)
_RANGE = (
    select(objects.c.key, objects.c.size, objects.c.etag, objects.c.time_ns)
    .where(
        objects.c.bucket == bindparam("bucket"), objects.c.key >= bindparam("low"), objects.c.key < bindparam("high")
    )
    .order_by(objects.c.key)
    .limit(bindparam("count"))
)


def etag_of(version: Version) -> str:
    """The writer's, or else one that ends in a count of parts, so that S3 clients do not take it for an MD5."""
    if version.etag:
        return version.etag
    digest = version.blake3 or version.id
    return f"{digest[:32]}-{len(_part_sizes(version))}"


def _part_sizes(version: Version) -> tuple[int, ...]:
    """A put is one part, however many segments it was cut into. Only a put has a hash."""
    return (version.size,) if version.blake3 else tuple(extent.size for extent in version.extents)


def info_of(bucket: Bucket, version: Version) -> ObjectInfo:
    return ObjectInfo(
        bucket=bucket.name,
        key=version.key,
        version=version.id,
        size=version.size,
        blake3=version.blake3,
        etag=etag_of(version),
        time_ns=version.time_ns,
        headers=version.headers,
        metadata=version.metadata,
        part_sizes=_part_sizes(version),
    )


def find(snapshot: Snapshot, bucket_id: str, key: str) -> Version | None:
    row = snapshot.row(_FIND, of_bucket=bucket_id, of_key=key.encode())
    return unpack(row.record, Version) if row else None


def find_many(snapshot: Snapshot, keys: Iterable[ObjectKey]) -> dict[ObjectKey, Version]:
    versions = (unpack(row.record, Version) for _, row in snapshot.rows_under_keys(_UNDER_KEYS, keys))
    return {(version.bucket, version.key): version for version in versions}


def page(snapshot: Snapshot, bucket_id: str, after_key: str, count: int) -> list[Version]:
    """The next live versions of a bucket, in the byte order of their keys."""
    later = select(objects.c.record).where(objects.c.bucket == bucket_id, objects.c.key > after_key.encode())
    return [unpack(row.record, Version) for row in snapshot.rows(later.order_by(objects.c.key).limit(count))]


def any_in_bucket(snapshot: Snapshot, bucket_id: str) -> bool:
    return bool(snapshot.row(select(objects.c.size).where(objects.c.bucket == bucket_id).limit(1)))


def _not_found(bucket: Bucket, key: str) -> NotFound:
    return NotFound(f"{address(bucket.name, key)} does not exist. `planaria ls {bucket.name}` lists what does.")


def require(snapshot: Snapshot, bucket: Bucket, key: str) -> Version:
    snapshot.require_current()
    version = find(snapshot, bucket.id, key)
    if not version:
        if unmerged.nodes(snapshot):
            raise NotFound(
                f"{address(bucket.name, key)} is not in the catalog, which was rebuilt while nodes were away. "
                "If only they hold it, it returns with them; `planaria status` names them."
            )
        raise _not_found(bucket, key)
    return version


def check_condition(bucket: Bucket, key: str, current: Version | None, condition: Precondition) -> None:
    if condition.absent and current:
        raise PreconditionFailed(f"{address(bucket.name, key)} exists already, and the write was only for a new key.")
    if condition.etag is not None:
        if not current:
            raise _not_found(bucket, key)
        if condition.etag not in ("*", etag_of(current)):
            raise PreconditionFailed(f"{address(bucket.name, key)} has changed since it had that ETag.")
        if condition.time_ns not in (None, current.time_ns):
            raise PreconditionFailed(f"{address(bucket.name, key)} has been overwritten.")


def publish(txn: Transaction, version: Version, replaced: Version | None, holders: Iterable[NodeId]) -> None:
    """Make a version the live one, and send its commit record to its holders. The caller adds its segments."""
    rewrite(txn, version, holders)
    usage.count(txn, version.bucket, objects=1, size=version.size)
    if replaced:
        _retire(txn, replaced, version.stamp, extra_nodes=())


def rewrite(txn: Transaction, version: Version, holders: Iterable[NodeId]) -> None:
    """Write the key's row, and send the commit record. Alone, it serves for a new record of the live version."""
    row = {
        "bucket": version.bucket,
        "key": version.key.encode(),
        "size": version.size,
        "etag": etag_of(version),
        "time_ns": version.time_ns,
        "record": pack(version),
    }
    txn.upsert(objects, [row], replacing=("size", "etag", "time_ns", "record"))
    outbox.enqueue(txn, holders, VersionCommitted(version))


def remove(txn: Transaction, request: Delete, extra_nodes: Iterable[NodeId]) -> set[NodeId]:
    """Delete an object. Returns the nodes that should have its tombstone before the delete is acknowledged.

    Those are its holders and `extra_nodes`, which keep the tombstone for a rebuild in case all the holders are away.
    """
    bucket = txn.registry.bucket(request.bucket)
    earlier_outcome = endings.find(txn, request.request)
    if earlier_outcome:  # the request was carried out, and its response was lost
        return set()
    version = require(txn, bucket, request.key)
    check_condition(bucket, request.key, version, request.condition)
    if earlier_outcome is not None:  # this is a late copy of a request that was refused before this version was put
        raise _not_found(bucket, request.key)
    _delete_row(txn, version)
    endings.record(txn, [request.request], committed=True)
    return _retire(txn, version, txn.next_stamp(), extra_nodes)


def refuse_removal(txn: Transaction, request: Delete) -> bool:
    """Make sure that no copy of this request deletes anything later. Returns False if one has done so already."""
    endings.record(txn, [request.request], committed=False)
    return not endings.find(txn, request.request)


def remove_version(txn: Transaction, version: Version, deleted_at: int) -> None:
    """Delete a live version that a tombstone with this stamp covers, and tell its holders."""
    _delete_row(txn, version)
    _retire(txn, version, deleted_at, extra_nodes=())


def forget_version(txn: Transaction, version: Version) -> None:
    """Take a live version out of the catalog without evidence of a delete, so no node is told to delete anything."""
    _delete_row(txn, version)
    usage.count(txn, version.bucket, objects=-1, size=-version.size)
    segments.forget(txn, [extent.segment for extent in version.extents])


def _delete_row(txn: Transaction, version: Version) -> None:
    txn.write(_DELETE, {"of_bucket": version.bucket, "of_key": version.key.encode()})


def _retire(txn: Transaction, version: Version, stamp: int, extra_nodes: Iterable[NodeId]) -> set[NodeId]:
    """Remove a version's segments, and send a tombstone with this stamp. Returns its holders and `extra_nodes`.

    If the version has a read lease, the tombstone goes alone, and the shards stay.
    """
    segment_ids = tuple(extent.segment for extent in version.extents)
    tombstone = Tombstone(version.bucket, version.key, stamp)
    records, holders = segments.remove(txn, segment_ids)
    is_being_read = read_leases.any_on(txn, version)
    nodes = holders.union(extra_nodes)
    if is_being_read:
        retained_versions.retain(txn, version, records, tombstone, holders)
    outbox.send_tombstone(txn, tombstone, nodes, () if is_being_read else segment_ids)
    was_upload = version.blake3 is None or any(record.segment.part for record in records.values())
    if was_upload:  # which a backup may have as open
        outbox.send_tombstone(txn, Tombstone(version.id, UPLOAD_KEY, stamp))
    usage.count(txn, version.bucket, objects=-1, size=-version.size)
    return nodes


def list_page(snapshot: Snapshot, request: List) -> Page:
    """Keys in byte order. Those with the delimiter after the prefix roll up into one entry, and are skipped over."""
    snapshot.require_current()
    bucket = snapshot.registry.bucket(request.bucket)
    prefix = request.prefix.encode()
    delimiter = request.delimiter.encode()
    after = request.after.encode()
    low = max(prefix, after + b"\0")  # the lowest key that can still add an entry
    # With a delimiter, many rows may roll up into one entry, so few are read before the next query skips ahead.
    count = _ROWS_BETWEEN_SKIPS if delimiter else request.limit + 1
    listed: list[ListedObject] = []
    prefixes: list[str] = []
    last_entry = request.after
    while rows := snapshot.rows(_RANGE, bucket=bucket.id, low=low, high=prefix + PAST_PREFIX, count=count):
        for row in rows:
            if row.key < low:
                continue
            delimiter_at = row.key.find(delimiter, len(prefix)) if delimiter else -1
            rolls_up = delimiter_at >= 0
            if rolls_up:
                entry = row.key[: delimiter_at + len(delimiter)]
                low = entry + PAST_PREFIX
            else:
                entry = row.key
                low = entry + b"\0"
            if entry <= after:
                continue
            if len(listed) + len(prefixes) == request.limit:
                return Page(listed, prefixes, last_entry)
            last_entry = entry.decode()
            if rolls_up:
                prefixes.append(last_entry)
            else:
                listed.append(ListedObject(last_entry, row.size, row.etag, row.time_ns))
    return Page(listed, prefixes, None)
