"""Brings the catalog's segments in line with the shards that nodes hold.

`plan_changes` finds the segments whose records may be wrong, verify.py audits their shards, and `commit_changes`
records the result.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import structs

from ...protocol.formats.records import Segment, ShardName
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import InventoryEntry
from ..catalog import damage, segments, unreferenced
from ..catalog.segments import ShardOnNode
from ..catalog.transaction import Transaction
from ..model.layout import SegmentRecord, ShardLocation
from ..model.registry import Registry
from .select_shards import Candidate, LayoutBuilder, choose, fits, scheme_of
from .verify import ShardVerification

FoundShards = Sequence[tuple[NodeId, InventoryEntry]]  # the inventory entries of one segment, each with its node


@dataclass(frozen=True)
class RebuildScope:
    """Which nodes a pass reads, and how far it trusts the catalog."""

    sources: frozenset[NodeId]
    unmerged_nodes: frozenset[NodeId]  # what the catalog says of these nodes may be out of date
    halted: bool  # if so, no shard can have reached a node since its inventory was read


@dataclass
class SegmentChange:
    """A segment of the catalog whose record may have to change."""

    old: SegmentRecord
    segment: Segment  # the old one, or that with the part number and the code that its shards give
    verification: ShardVerification
    vanished: bool  # a source should hold a shard of it, and no source has any
    found_locations: set[ShardLocation]


class CommittedChanges(NamedTuple):
    adopted_shards: int
    damaged_shards: int
    vanished: list[SegmentRecord]  # for `merge_objects.forget_vanished`


def majority_segment(found: FoundShards) -> Segment | None:
    """The segment as the metadata of most of its shards has it, or None if none has sound metadata."""
    votes = Counter(
        entry.metadata.segment for _, entry in found if entry.metadata and entry.metadata.name == entry.name
    )
    return votes.most_common(1)[0][0] if votes else None


def candidates_among(found: FoundShards, segment: Segment) -> list[Candidate]:
    """The shards whose metadata is readable, and matches their names and this segment."""
    candidates = []
    for node, entry in found:
        shard = entry.metadata
        if shard and shard.name == entry.name and fits(shard, segment):
            candidates.append(Candidate(node, shard, committed_stamp=entry.committed_stamp))
    return candidates


def plan_changes(
    registry: Registry, records: Sequence[SegmentRecord], found: Mapping[str, FoundShards], scope: RebuildScope
) -> list[SegmentChange]:
    """`found` is by segment id. Segments whose bucket has been removed since they were read are left out."""
    changes = []
    for old in records:
        if old.segment.bucket not in registry.buckets:
            continue
        shards = _worth_considering(registry, old, found.get(old.segment.id, ()), scope)
        if change := _plan_change(registry, old, shards, scope):
            changes.append(change)
    return changes


def _worth_considering(registry: Registry, old: SegmentRecord, found: FoundShards, scope: RebuildScope) -> FoundShards:
    """The catalog knows why a merged node's shard is not committed, so that is a candidate only if data is at stake."""
    committed_indices = {index for index, node in old.layout.locations() if registry.belongs(node)}
    if len(committed_indices) < old.segment.code.k:
        return found
    return [
        (node, entry) for node, entry in found if node in scope.unmerged_nodes or old.is_committed(node, entry.name)
    ]


def _plan_change(
    registry: Registry, old: SegmentRecord, found: FoundShards, scope: RebuildScope
) -> SegmentChange | None:
    segment = _as_shards_have_it(old, found)
    candidates = {candidate.shard_on_node: candidate for candidate in candidates_among(found, segment)}
    bucket = registry.bucket_of(old.layout)
    if candidates and not old.layout.holders():
        bucket = bucket_for(registry, segment, list(candidates.values()))
    found_locations = {(shard.index, node) for node, shard in candidates}
    committed = [(node, old.shard_metadata(index)) for index, node in old.layout.locations() if registry.belongs(node)]
    unmerged_sources = scope.sources & scope.unmerged_nodes
    any_missing = any(node in unmerged_sources and (node, shard) not in candidates for node, shard in committed)
    vanished = any_missing and not found and scope.unmerged_nodes.issuperset(node for node, _ in committed)

    for node, shard in committed:
        reachable = node in scope.sources
        if node not in scope.unmerged_nodes:
            candidates[node, shard] = Candidate(node, shard, trusted=True, reachable=reachable)
        elif (node, shard) not in candidates:
            # While the cluster serves, the shard may have arrived after the inventory was read, so the audit decides.
            known_missing = scope.halted and (reachable or vanished)
            if not known_missing:
                candidates[node, shard] = Candidate(node, shard, reachable=reachable)

    chosen = {candidate.shard_on_node for candidate in choose(bucket, candidates.values())}
    if chosen == set(committed) and not any_missing:
        return None
    return SegmentChange(
        old=old,
        segment=segment,
        verification=ShardVerification(bucket, list(candidates.values())),
        vanished=vanished,
        found_locations=found_locations,
    )


def bucket_for(registry: Registry, segment: Segment, candidates: Sequence[Candidate]) -> Bucket:
    """The segment's bucket, under the scheme that its shards show."""
    bucket = registry.buckets[segment.bucket]
    return registry.bucket_under(bucket, scheme_of(bucket, segment.code, candidates))


def _as_shards_have_it(old: SegmentRecord, found: FoundShards) -> Segment:
    """A segment that was adopted from a commit record has no holders yet, and only a guess at its part and code."""
    if old.layout.holders():
        return old.segment
    on_nodes = majority_segment(found)
    if on_nodes and structs.replace(on_nodes, part=old.segment.part, code=old.segment.code) == old.segment:
        return on_nodes
    return old.segment


def commit_changes(txn: Transaction, verified: Sequence[SegmentChange]) -> CommittedChanges:
    """A segment whose record has changed since the plan is left as it is."""
    current = segments.find(txn, [change.segment.id for change in verified])
    builder = LayoutBuilder(txn.registry.nodes)
    updates: list[tuple[SegmentRecord, SegmentRecord]] = []
    adopted: list[tuple[NodeId, ShardName]] = []
    damaged: dict[ShardOnNode, str] = {}
    vanished: list[SegmentRecord] = []
    for change in verified:
        old = change.old
        verification = change.verification
        if current.get(old.segment.id) != old:
            continue
        chosen = [candidate for candidate in verification.chosen if txn.registry.belongs(candidate.node)]
        if change.vanished and not any(candidate.reachable for candidate in chosen):
            chosen = []
            vanished.append(old)
        updates.append((old, builder.segment_record(verification.bucket, change.segment, chosen, old)))
        for candidate in chosen:
            if not old.is_committed(candidate.node, candidate.shard.name):
                adopted.append((candidate.node, candidate.shard.name))
        for (node, shard), error in verification.rejected.items():
            if (shard.index, node) in change.found_locations:  # a shard that no inventory had is missing, not damaged
                damaged[node, shard] = error

    unreferenced.add(txn, damaged.keys(), "damaged")  # first, since `segments.change` would record them as stale
    segments.change(txn, updates)
    unreferenced.remove(txn, adopted)
    segments.set_part_numbers(txn, [new.segment for old, new in updates if old.segment != new.segment])
    damage.add_findings(
        txn, {(shard.segment.id, (shard.index, node)): error for (node, shard), error in damaged.items()}
    )
    damage.suspect(txn, [change.segment.id for change in verified if change.verification.undecodable])
    return CommittedChanges(adopted_shards=len(adopted), damaged_shards=len(damaged), vanished=vanished)
