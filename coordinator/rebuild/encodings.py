"""Chooses among the encodings that nodes hold of one extent, as they may around a conversion.

A commit record may name any of them, so the shards decide: the catalog takes the encoding that can be read and lacks
the fewest. The others stay on their nodes until that one is whole, so a wrong choice loses nothing, and a later pass
that reads more nodes chooses again.

An encoding that a conversion has had deleted is taken only if the catalog's cannot be read, as after a restore of the
nodes. Its caller must have left out the shards whose deletes are still queued.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ...protocol.formats.records import Segment
from ...protocol.ids import NodeId, extent_key
from ...protocol.messages.node_api import InventoryEntry
from ..catalog import conversions, endings, leases
from ..catalog.transaction import Snapshot, Transaction
from ..model.layout import SegmentRecord
from ..model.registry import Registry
from .merge_shards import FoundShards, RebuildScope, bucket_for, candidates_among, majority_segment
from .select_shards import LayoutBuilder
from .verify import ShardVerification


class OtherEncoding(NamedTuple):
    """A segment that the catalog lacks, with the same bytes as one that it has."""

    segment: Segment
    verification: ShardVerification


def by_segment(extents: Iterable[FoundShards]) -> dict[str, FoundShards]:
    found: dict[str, list[tuple[NodeId, InventoryEntry]]] = defaultdict(list)
    for shards in extents:
        for node, entry in shards:
            found[entry.name.segment].append((node, entry))
    return dict(found)


def find_others(
    snapshot: Snapshot, records: Sequence[SegmentRecord], found: Mapping[str, FoundShards], scope: RebuildScope
) -> list[OtherEncoding]:
    registry = snapshot.registry
    known = {extent_key(each.segment.id): each for each in records if each.live}
    others = []
    for segment_id, shards in found.items():
        kept = known.get(extent_key(segment_id))
        if not kept or kept.segment.id == segment_id or kept.segment.bucket not in registry.buckets:
            continue
        segment = majority_segment(shards)
        if (
            segment
            and conversions.is_same_extent(kept.segment, segment)
            and _may_replace(snapshot, segment, kept, scope)
        ):
            candidates = candidates_among(shards, segment)
            bucket = bucket_for(registry, segment, candidates)
            others.append(OtherEncoding(segment, ShardVerification(bucket, candidates)))
    return others


def take_better(txn: Transaction, verified: Sequence[OtherEncoding], scope: RebuildScope) -> int:
    """Returns how many shards were adopted."""
    builder = LayoutBuilder(txn.registry.nodes)
    adopted_shards = 0
    for segment, verification in verified:
        kept = conversions.kept_encoding(txn, segment)
        if (
            not kept
            or kept.segment.id == segment.id
            or verification.undecodable
            or not _may_replace(txn, segment, kept, scope)
        ):
            continue
        chosen = [candidate for candidate in verification.chosen if txn.registry.belongs(candidate.node)]
        other = builder.segment_record(verification.bucket, segment, chosen, old=None)
        if _merit(other, txn.registry, scope) > _merit(kept, txn.registry, scope):
            conversions.switch(txn, kept, other)
            adopted_shards += len(chosen)
    return adopted_shards


def _may_replace(snapshot: Snapshot, other: Segment, kept: SegmentRecord, scope: RebuildScope) -> bool:
    if leases.find(snapshot, other.id):  # a conversion is still writing it
        return False
    return endings.find(snapshot, other.id) is None or not _is_readable(kept, scope)


def _is_readable(record: SegmentRecord, scope: RebuildScope) -> bool:
    return len({index for index, node in record.layout.locations() if node in scope.sources}) >= record.segment.code.k


def _merit(record: SegmentRecord, registry: Registry, scope: RebuildScope) -> tuple[bool, bool, bool, int, bool]:
    """Higher is better. What an outdated catalog says of a node that is away does not count."""
    bucket = registry.bucket_of(record.layout)
    unread = scope.unmerged_nodes - scope.sources
    held = [index for index, node in record.layout.locations() if registry.belongs(node) and node not in unread]
    lacking = len(bucket.groups[0]) - len(held) if bucket.placement == "cost" else bucket.code.n - len(set(held))
    is_converted = bucket.scheme == registry.buckets[bucket.id].scheme
    return _is_readable(record, scope), len(set(held)) >= bucket.code.k, bool(held), -max(0, lacking), is_converted
