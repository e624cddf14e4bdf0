"""Conversions in the catalog: a bucket's change of scheme, and a live extent's change of encoding.

An extent's encodings are segments with the same bytes, whose ids share their `extent_key`. The catalog has one of them.
Any other that nodes hold is a spare. coordinator/conversion/ has the protocol, and its invariants.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from msgspec import structs
from sqlalchemy import func, literal_column, select

from ...protocol.errors import BadRequest, Unavailable
from ...protocol.formats.records import Segment, SegmentsAbandoned, ShardsCommitted, Version, VersionCommitted
from ...protocol.formats.registry import Bucket, FormerPlan, Group, Scheme
from ...protocol.ids import NodeId, extent_key
from ..model.layout import SegmentRecord
from . import endings, layouts, leases, objects, outbox, schema, segments
from .segments import LayoutUsage
from .transaction import ObjectKey, Snapshot, Transaction

MOST_SCHEMES = 100  # that one bucket has had

_segment = schema.segments.c
_OPEN_PARTS = (
    select(_segment.layout, func.count().label("segments"), func.sum(_segment.size).label("size"))
    .where(_segment.part > literal_column("0"), ~_segment.live)  # as a parameter, the 0 would not match the index
    .group_by(_segment.layout)
)


class Backlog(NamedTuple):
    """What has another scheme than its bucket."""

    objects: list[LayoutUsage]  # it counts only the segments of objects
    parts: list[LayoutUsage]  # and this those of open uploads, which are converted once they are completed


class Recoding(NamedTuple):
    old: SegmentRecord
    new: SegmentRecord


def with_scheme(bucket: Bucket, scheme: Scheme, groups: tuple[Group, ...]) -> Bucket:
    """The bucket from the start of a conversion on."""
    former = {plan.scheme: plan for plan in (*bucket.former, FormerPlan(bucket.scheme, bucket.groups))}
    if len(former.keys() | {scheme}) > MOST_SCHEMES:
        raise BadRequest(
            f"The bucket {bucket.name} has had {MOST_SCHEMES} codes and placements, which is the limit. "
            "Choose one that it has had, or copy its objects to a new bucket."
        )
    return structs.replace(
        bucket, code=scheme.code, placement=scheme.placement, groups=groups, former=tuple(former.values())
    )


def backlog(snapshot: Snapshot, usages: Iterable[LayoutUsage] | None = None) -> Backlog:
    """`usages` are the layouts in use in this snapshot, if the caller has read them."""
    buckets = snapshot.registry.buckets

    def is_due(usage: LayoutUsage) -> bool:
        bucket = buckets[usage.layout.bucket]
        return bucket.scheme_for(usage.layout.label) != bucket.scheme

    return without_open_parts(
        snapshot, list(filter(is_due, segments.layouts_in_use(snapshot) if usages is None else usages))
    )


def without_open_parts(snapshot: Snapshot, due: Sequence[LayoutUsage]) -> Backlog:
    rows = snapshot.rows(_OPEN_PARTS.where(segments.has_layout_in(usage.layout for usage in due))) if due else []
    parts = {row.layout: LayoutUsage(layouts.get(snapshot, row.layout), row.segments, int(row.size)) for row in rows}
    of_objects = []
    for usage in due:
        of_parts = parts.get(layouts.id_of(usage.layout), LayoutUsage(usage.layout, 0, 0))
        if usage.segments > of_parts.segments:
            of_objects.append(LayoutUsage(usage.layout, usage.segments - of_parts.segments, usage.size - of_parts.size))
    return Backlog(of_objects, list(parts.values()))


def puts_in_former_schemes(snapshot: Snapshot, bucket: Bucket) -> int:
    intents = leases.begun_before(snapshot, snapshot.cluster_row.stamp + 1)
    return sum(each.segment.bucket == bucket.id and bucket.scheme_for(each.label) != bucket.scheme for each in intents)


def send_commit_records(txn: Transaction, recodings: Sequence[Recoding]) -> None:
    """Give the new holders the records that the old ones have, so that a rebuild needs none of the old ones."""
    lacking: dict[ObjectKey, set[NodeId]] = {}
    for old, new in _still_live(txn, recodings):
        lacking.setdefault(_key_of(old.segment), set()).update(new.layout.holders() - old.layout.holders())
    for key, version in objects.find_many(txn, lacking).items():
        outbox.enqueue(txn, lacking[key], VersionCommitted(version))


def commit(txn: Transaction, recodings: Sequence[Recoding]) -> list[Recoding]:
    """End the new segments' leases, put them in place of the old ones, and have those deleted.

    Returns those that were committed. The others have been deleted or have lost their lease, and are left as they are.
    """
    if not all(txn.registry.belongs(node) for _, new in recodings for node in new.layout.holders()):
        raise Unavailable("a node was forgotten or wiped meanwhile")
    leased = leases.open_among(txn, (new.segment.id for _, new in recodings))
    committed = [each for each in _still_live(txn, recodings) if each.new.segment.id in leased]
    leases.delete_all(txn, (new.segment.id for _, new in committed))
    by_key: dict[ObjectKey, list[Recoding]] = {}
    for recoding in committed:
        by_key.setdefault(_key_of(recoding.old.segment), []).append(recoding)
    for key, version in objects.find_many(txn, by_key).items():
        old_ids = [old.segment.id for old, _ in by_key[key]]
        old_holders = segments.remove(txn, old_ids).nodes
        new_holders = set()
        for _, new in by_key[key]:
            segments.add(txn, new)
            new_holders |= new.layout.holders()
            for index, node in new.layout.locations():
                outbox.enqueue(txn, [node], ShardsCommitted((new.shard_metadata(index).name,)))
        converted = version.with_encodings(new.segment.id for _, new in by_key[key])
        objects.rewrite(txn, converted, new_holders - old_holders)
        delete_spares(txn, converted, old_ids, old_holders)
    return committed


def switch(txn: Transaction, old: SegmentRecord, new: SegmentRecord) -> None:
    """Take another encoding of a live extent, and have nothing deleted."""
    if version := objects.find(txn, *_key_of(old.segment)):
        segments.forget(txn, [old.segment.id])
        endings.drop(txn, [new.segment.id])
        segments.add(txn, new)
        objects.rewrite(txn, version.with_encodings([new.segment.id]), new.layout.holders())


def kept_encoding(snapshot: Snapshot, spare: Segment) -> SegmentRecord | None:
    """The catalog's encoding of the same extent, if that is live."""
    records = segments.with_extent_key(snapshot, extent_key(spare.id))
    return next((record for record in records if record.live and is_same_extent(record.segment, spare)), None)


def is_same_extent(one: Segment, other: Segment) -> bool:
    """The catalog may have only a guess at a part's number, so that is not compared."""
    same_bytes = structs.replace(one, id=other.id, part=other.part, code=other.code) == other
    return same_bytes and extent_key(one.id) == extent_key(other.id)


def delete_spares(txn: Transaction, version: Version, segment_ids: Collection[str], nodes: Collection[NodeId]) -> None:
    """The commit record goes first, since a node deletes no segment that its own copy of that lists."""
    endings.record(txn, segment_ids, committed=True)
    outbox.enqueue(txn, nodes, VersionCommitted(version))
    outbox.enqueue(txn, nodes, SegmentsAbandoned(tuple(segment_ids)))


def _still_live(snapshot: Snapshot, recodings: Sequence[Recoding]) -> list[Recoding]:
    """Repair may have changed an old segment's layout meanwhile, which does not matter to the new one."""
    current = segments.find(snapshot, [old.segment.id for old, _ in recodings])
    return [Recoding(current[old.segment.id], new) for old, new in recodings if old.segment.id in current]


def _key_of(segment: Segment) -> ObjectKey:
    return segment.bucket, segment.key
