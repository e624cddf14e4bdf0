"""Retained versions: those that were deleted or replaced under a read lease, and whose shards nodes still have.

Invariants:
- A retained version has ended like any other: it has its tombstone and its endings, and no rows of objects or segments.
  So it is not listed, counted, repaired or scrubbed, and a rebuild does not bring it back.
- Only the notice that deletes its shards is held back. Until that is queued, reconciliation spares the shards, and the
  tombstone does not expire.
- Its record needs nothing of its bucket, which may be removed meanwhile.

If the record is lost with the catalog, reconciliation deletes the shards on the evidence of the tombstone.
"""

import time
from collections.abc import Collection, Mapping

from msgspec import Struct, structs

from ...protocol.formats.records import Segment, Tombstone, Version, VersionRetired
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeId
from ..model.layout import Layout, Origin, SegmentRecord
from . import outbox, state_records
from .transaction import Snapshot, Transaction

# A version has a small row for those who scan, and a large one for its readers.
_RETIREMENT = "retained/"
_CONTENT = "retained content/"


class Retirement(Struct, frozen=True):
    """A stored format."""

    tombstone: Tombstone
    nodes: tuple[NodeId, ...]  # those that may have a shard
    time_ns: int  # of the delete or the overwrite, since 1970


class RetainedSegment(Struct, frozen=True, array_like=True):
    """A stored format."""

    part: int
    layout: int  # a position in the version's `layouts`
    origins: dict[int, Origin]


class RetainedVersion(Struct, frozen=True):
    """A stored format."""

    bucket: Bucket  # without its groups
    version: Version
    layouts: list[Layout]
    segments: dict[str, RetainedSegment]  # by id

    def segment_record(self, cluster: str, segment_id: str, size: int) -> SegmentRecord:
        retained = self.segments[segment_id]
        layout = self.layouts[retained.layout]
        segment = Segment(
            cluster=cluster,
            bucket=self.bucket.id,
            key=self.version.key,
            version=self.version.id,
            id=segment_id,
            part=retained.part,
            code=self.bucket.scheme_for(layout.label).code,
            size=size,
        )
        return SegmentRecord(segment, layout, retained.origins, live=False)


def retain(
    txn: Transaction,
    version: Version,
    records: Mapping[str, SegmentRecord],
    tombstone: Tombstone,
    nodes: Collection[NodeId],
) -> None:
    positions: dict[Layout, int] = {}
    segments = {}
    for segment_id, record in records.items():
        position = positions.setdefault(record.layout, len(positions))
        segments[segment_id] = RetainedSegment(record.segment.part, position, record.origins)
    bucket = txn.registry.buckets[version.bucket]
    first_plan = tuple(structs.replace(plan, groups=()) for plan in bucket.former[:1])
    bucket = structs.replace(bucket, groups=(), former=first_plan)
    state_records.save(txn, _CONTENT + version.id, RetainedVersion(bucket, version, list(positions), segments))
    state_records.save(txn, _RETIREMENT + version.id, Retirement(tombstone, tuple(nodes), time.time_ns()))


def let_go(txn: Transaction, version_id: str) -> None:
    """If the version is retained, have its nodes delete its shards."""
    retirement = state_records.find(txn, _RETIREMENT + version_id, Retirement)
    retained = retirement and find(txn, version_id)
    if retirement and retained:
        outbox.enqueue(txn, retirement.nodes, VersionRetired(retirement.tombstone, tuple(retained.segments)))
        state_records.drop(txn, _RETIREMENT + version_id)
        state_records.drop(txn, _CONTENT + version_id)


def find(snapshot: Snapshot, version_id: str) -> RetainedVersion | None:
    return state_records.find(snapshot, _CONTENT + version_id, RetainedVersion)


def retirements(snapshot: Snapshot) -> dict[str, Retirement]:
    """Of every retained version, by its id."""
    return state_records.load_under(snapshot, _RETIREMENT, Retirement)


def drop_all(txn: Transaction) -> None:
    for prefix in (_RETIREMENT, _CONTENT):
        state_records.drop_under(txn, prefix)
