"""Brings the catalog's objects in line with the tombstones and commit records that nodes hold."""

from collections.abc import Sequence

from ...protocol import limits
from ...protocol.formats.records import UPLOAD_KEY, Segment, Tombstone, Version
from ...protocol.formats.registry import Bucket, Entry
from ..catalog import endings, fork, objects, segments, tombstones, uploads
from ..catalog.transaction import Transaction
from ..model.layout import SegmentRecord
from .select_shards import vacant_record

_PAGE_OBJECTS = limits.PAGE // 4


def apply_tombstones(txn: Transaction, page: Sequence[Tombstone]) -> int:
    """Keep them, and delete the objects and uploads that they cover. Returns how many objects that was."""
    tombstones.keep(txn, page)
    uploads.drop_if_open(txn, [tombstone.bucket for tombstone in page if tombstone.key == UPLOAD_KEY])
    deleted_at = {(each.bucket, each.key): each.stamp for each in page if each.key != UPLOAD_KEY}
    deleted = 0
    for key, version in objects.find_many(txn, deleted_at).items():
        if version.stamp < deleted_at[key]:
            objects.remove_version(txn, version, deleted_at[key])
            deleted += 1
    return deleted


def apply_bucket_removal(txn: Transaction, removal: Entry, after_key: str) -> tuple[str | None, int]:
    """Delete a page of the objects that a bucket held before its removal.

    Returns the key after which to go on, or None at the end, and how many objects were deleted.
    """
    page = objects.page(txn, removal.id, after_key, _PAGE_OBJECTS)
    since_restore = fork.load(txn)
    covered = [each for each in page if each.stamp < removal.stamp and not since_restore.includes(each.stamp)]
    for version in covered:
        objects.remove_version(txn, version, removal.stamp)
    last_key = page[-1].key if page else None
    return last_key, len(covered)


def adopt(txn: Transaction, versions: Sequence[Version]) -> int:
    """Make live each version that was neither deleted nor replaced. Returns how many keys gained an object."""
    keys = [(version.bucket, version.key) for version in versions]
    live_versions = objects.find_many(txn, keys)
    deleted_at = tombstones.find(txn, keys)
    ended_segments = endings.ended_among(txn, (version.extents[0].segment for version in versions if version.extents))
    open_uploads = uploads.open_among(txn, (version.id for version in versions))
    new_objects = 0
    for version in sorted(versions, key=lambda version: -version.stamp):
        key = (version.bucket, version.key)
        bucket = txn.registry.buckets.get(version.bucket)
        if not bucket or not version.extents:
            continue
        if version.extents[0].segment in ended_segments or version.stamp < deleted_at.get(key, 0):
            continue
        live = live_versions.get(key)
        if live and (live.stamp >= version.stamp or live.id == version.id):
            continue
        # An old copy of the catalog may still have this version as an open upload.
        adopted, known = uploads.close_as_completed(txn, version) if version.id in open_uploads else (version, set())
        _add_vacant_segments(txn, bucket, adopted, known)
        objects.publish(txn, adopted, replaced=live, holders=())
        live_versions[key] = adopted
        if not live:
            new_objects += 1
    return new_objects


def withdraw(txn: Transaction, versions: Sequence[Version]) -> None:
    """Take those of these versions that are live out of the catalog. Their shards stay, and are found in doubt."""
    version_ids = {version.id for version in versions}
    for live in objects.find_many(txn, [(version.bucket, version.key) for version in versions]).values():
        if live.id in version_ids and live.stamp <= txn.registry.retention.horizon:
            objects.forget_version(txn, live)


def _add_vacant_segments(txn: Transaction, bucket: Bucket, version: Version, known_segments: set[str]) -> None:
    """A commit record has no part numbers and no codes, so these are guesses. The true ones come with the shards."""
    first_part = 1 if len(version.extents) > 1 else 0
    for part, extent in enumerate(version.extents, first_part):
        if extent.segment in known_segments:
            continue
        segment = Segment(
            cluster=txn.cluster_row.id,
            bucket=bucket.id,
            key=version.key,
            version=version.id,
            id=extent.segment,
            part=part,
            code=bucket.code,
            size=extent.size,
        )
        segments.add(txn, vacant_record(segment, bucket.label_for(bucket.scheme)))


def forget_vanished(txn: Transaction, vanished: Sequence[SegmentRecord], lost_before: int) -> int:
    """Forget the objects and parts of which no node holds anything: they were deleted after the catalog was copied.

    Returns how many objects were forgotten.
    """
    part_ids = [record.segment.id for record in vanished if not record.live]
    if part_ids:
        uploads.forget_parts(txn, part_ids)
    keys = [(record.segment.bucket, record.segment.key) for record in vanished if record.live]
    forgotten = 0
    for version in objects.find_many(txn, keys).values():
        records = segments.find(txn, [extent.segment for extent in version.extents])
        has_holders = any(record.layout.holders() for record in records.values())
        if version.stamp < lost_before and not has_holders:
            objects.forget_version(txn, version)
            forgotten += 1
    return forgotten
