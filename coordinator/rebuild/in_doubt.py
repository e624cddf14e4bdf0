"""Versions in doubt: found on nodes, with no evidence that they were committed or that they ended.

A put that was acknowledged just before the catalog was lost looks the same as one that was never finished. So its
shards are kept, and the operator resolves it.

    state      entered by          what becomes of its shards
    in doubt   `classify_unknown`  they stay on their nodes, in no layout
    adopted    `adopt`             they are audited and committed; those of parts that were sent again are deleted
    discarded  `discard`           they are deleted

So is a version that only a backup vouches for, if the backup is older than the tombstones.

Each pass of a rebuild judges every version on the list again, since a node that has returned may bring the missing
evidence. What earlier passes found on nodes that are away now still counts.

Invariants:
- No client sees a version in doubt, and nothing deletes its shards unasked until there is evidence that it ended.
- The operator cannot remove a bucket that has a version on the list, nor any bucket while a pass is making the list.
  No version is resolved during a pass either.
- Adopting needs k intact shards of each part, and `force` if the key has an object or may have been deleted since the
  put began.
- An adopted version gets a new stamp, as a put would. It is committed only if its records here have not changed since
  the audit began.

Adopting and discarding are each one transaction, so a crash leaves the version either resolved or still in doubt.
"""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...codec.coding import spans
from ...protocol import limits
from ...protocol.errors import Conflict, NotFound, Unavailable
from ...protocol.formats.records import Extent, Segment, SegmentsAbandoned, Version
from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeId, extent_key
from ...protocol.messages.operator_api import InDoubtVersion, ResolveInDoubt
from ...runtime.text import join_names
from ..catalog import (
    endings,
    in_doubt_segments,
    inventories,
    leases,
    objects,
    outbox,
    requests,
    segments,
    tombstones,
    unmerged,
    uploads,
)
from ..catalog.in_doubt_segments import InDoubtSegment
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from .merge_shards import FoundShards, bucket_for, candidates_among, majority_segment
from .progress import RebuildProgress, load_progress
from .select_shards import LayoutBuilder, count_indices
from .verify import ShardVerification, verify

_PAGE_VERSIONS = limits.PAGE // 4
_VERIFIED_AT_ONCE = 256


class _Adoption(NamedTuple):
    bucket: Bucket
    records: list[InDoubtSegment]
    summary: InDoubtVersion


def classify_unknown(txn: Transaction, found: Mapping[str, FoundShards], progress: RebuildProgress) -> None:
    """`found` has what the sources hold of segments that the catalog lacks."""
    named = [segment for shards in found.values() if (segment := majority_segment(shards))]
    with_absent = dict(found)
    for record in in_doubt_segments.find(txn, named):
        with_absent[record.segment.id] = [*found[record.segment.id], *_on_absent_nodes(txn, record, progress)]
    _classify(txn, with_absent, progress)


def review_unseen(txn: Transaction, after: str, progress: RebuildProgress) -> str | None:
    """Of the next versions on the list, judge the segments that this pass has not put there.

    Returns the version after which to go on, or None at the end.
    """
    version_ids = in_doubt_segments.version_ids(txn, after, _PAGE_VERSIONS)
    unseen = [each for each in in_doubt_segments.of_versions(txn, version_ids) if each.found_at != progress.began_at]
    in_doubt_segments.drop(txn, unseen)
    for start in range(0, len(unseen), limits.PAGE):
        batch = unseen[start : start + limits.PAGE]
        _classify(txn, {record.segment.id: _on_absent_nodes(txn, record, progress) for record in batch}, progress)
    return version_ids[-1] if version_ids else None


def _on_absent_nodes(snapshot: Snapshot, record: InDoubtSegment, progress: RebuildProgress) -> FoundShards:
    return [
        (node, entry)
        for node, entry in record.entries
        if snapshot.registry.belongs(node) and node not in progress.sources
    ]


def _classify(txn: Transaction, found: Mapping[str, FoundShards], progress: RebuildProgress) -> None:
    """Of segments that the catalog lacks, record an ending for those that are over, and put the rest in doubt."""
    explained = {*segments.find(txn, found.keys()), *endings.ended_among(txn, found), *leases.open_among(txn, found)}
    unknown: list[tuple[Segment, FoundShards]] = []
    for segment_id, shards in found.items():
        if segment_id in explained:
            continue
        if segment := majority_segment(shards):
            unknown.append((segment, shards))

    keys = [(segment.bucket, segment.key) for segment, _ in unknown]
    live_versions = objects.find_many(txn, keys)
    deleted_at = tombstones.find(txn, keys)
    removed_buckets = tombstones.removed_buckets(txn)
    ended_uploads = tombstones.ended_uploads(txn, {segment.version for segment, _ in unknown if segment.part})
    live_extents = {extent_key(each.segment) for live in live_versions.values() for each in live.extents}
    ended_ids = []
    records = []
    for segment, shards in unknown:
        key = (segment.bucket, segment.key)
        live = live_versions.get(key)
        if live and live.id == segment.version and extent_key(segment.id) in live_extents:
            continue  # a spare encoding, which reconciliation has deleted once the catalog's own is whole
        committed_at = max(entry.version_stamp for _, entry in shards)  # 0 if no node has a commit record
        superseded = 0 < committed_at < _last_changed_at(live, deleted_at.get(key, 0))
        left_out = live and live.id == segment.version  # a part that its upload was completed without
        if superseded or left_out or segment.bucket in removed_buckets or segment.version in ended_uploads:
            ended_ids.append(segment.id)
        else:
            records.append(_in_doubt_segment(segment, shards, committed_at, progress.began_at))
    endings.record(txn, ended_ids, committed=True)
    in_doubt_segments.save(txn, records)


def _last_changed_at(live: Version | None, deleted_at: int) -> int:
    """The stamp of a key's latest known put or delete, or 0."""
    return max(live.stamp if live else 0, deleted_at)


def _in_doubt_segment(segment: Segment, shards: FoundShards, committed_at: int, found_at: int) -> InDoubtSegment:
    matrices = [candidate.shard.coefficients for candidate in candidates_among(shards, segment)]
    written_at = min((entry.written_stamp for _, entry in shards if entry.written_stamp), default=0)
    return InDoubtSegment(
        segment=segment,
        whole=spans(segment.code, matrices),
        stamp=committed_at or written_at,
        entries=list(shards),
        found_at=found_at,
    )


def count(snapshot: Snapshot) -> int:
    return in_doubt_segments.count_versions(snapshot)


def require_complete_list(snapshot: Snapshot) -> None:
    """During a pass, the list may lack versions, and have some that are no longer in doubt."""
    if load_progress(snapshot).phase != "done":
        raise Unavailable(
            "The catalog is being rebuilt, so it does not know all that the nodes hold. "
            "`planaria catalog rebuild` waits until that is done."
        )


def any_held_by(snapshot: Snapshot, identity: NodeId) -> bool:
    return any(node == identity for record in in_doubt_segments.scan(snapshot) for node, _ in record.entries)


def require_known_empty(snapshot: Snapshot, name: str) -> None:
    """A bucket that lists nothing may still have objects on unmerged nodes, or in doubt. Its removal would end them."""
    bucket = snapshot.registry.bucket(name)
    if unmerged_nodes := unmerged.nodes(snapshot):
        node_names = join_names(snapshot.registry.nodes[identity].name for identity in unmerged_nodes)
        raise Unavailable(
            f"The bucket {name} may have objects on {node_names}, which the rebuilt catalog has not heard from. "
            "Start those nodes, or forget them."
        )
    require_complete_list(snapshot)
    if any(record.segment.bucket == bucket.id for record in in_doubt_segments.scan(snapshot)):
        raise Conflict(f"The bucket {name} has versions in doubt. `planaria catalog doubts` lists them.")


def page(snapshot: Snapshot, after: str) -> list[InDoubtVersion]:
    """The next versions in doubt, by id."""
    snapshot.require_current()
    version_ids = in_doubt_segments.version_ids(snapshot, after, _PAGE_VERSIONS)
    return [_summarize(snapshot, _require_records(snapshot, version_id)) for version_id in version_ids]


def _require_records(snapshot: Snapshot, version_id: str) -> list[InDoubtSegment]:
    records = in_doubt_segments.of_version(snapshot, version_id)
    if not records:
        raise NotFound(f"No version {version_id} is in doubt. `planaria catalog doubts` lists those that are.")
    return records


def _best_parts(records: Sequence[InDoubtSegment]) -> list[InDoubtSegment]:
    """One for each part number, in order. Of a part that was sent several times, the last that arrived whole."""
    best_last = sorted(records, key=lambda record: (record.segment.part, record.whole, record.stamp))
    return list({record.segment.part: record for record in best_last}.values())


def _summarize(snapshot: Snapshot, records: Sequence[InDoubtSegment]) -> InDoubtVersion:
    parts = _best_parts(records)
    segment = records[0].segment
    bucket = snapshot.registry.buckets.get(segment.bucket)
    key = (segment.bucket, segment.key)
    live = objects.find(snapshot, segment.bucket, segment.key)
    deleted_at = tombstones.find(snapshot, [key]).get(key, 0)
    stamp = max(record.stamp for record in records)
    horizon = snapshot.registry.retention.horizon
    expired = horizon > 0 and stamp <= horizon
    return InDoubtVersion(
        version=segment.version,
        bucket=bucket.name if bucket else segment.bucket,
        key=segment.key,
        size=sum(part.segment.size for part in parts),
        parts=[part.segment.part for part in parts if part.segment.part],
        whole=all(part.whole for part in parts),
        replaces=live is not None,
        overtaken=expired or _last_changed_at(live, deleted_at) > stamp,
        expired=expired,
    )


def discard(txn: Transaction, version_id: str) -> InDoubtVersion:
    require_complete_list(txn)
    records = _require_records(txn, version_id)
    _resolve(txn, version_id, records)
    return _summarize(txn, records)


def _resolve(txn: Transaction, version_id: str, records: Sequence[InDoubtSegment]) -> None:
    """Take a version out of doubt. Its nodes are told to delete the segments that are not committed by now."""
    committed = segments.find(txn, [record.segment.id for record in records])
    for record in records:
        segment_id = record.segment.id
        if segment_id not in committed:
            endings.record(txn, [segment_id], committed=True)
            outbox.enqueue(txn, {node for node, _ in record.entries}, SegmentsAbandoned((segment_id,)))
    for node in {node for record in records for node, _ in record.entries}:
        inventories.drop(txn, node)  # so that its unknown shards are counted again
    in_doubt_segments.drop_version(txn, version_id)


async def adopt(context: Context, request: ResolveInDoubt) -> InDoubtVersion:
    """Audit its shards, and commit it as a put would now. Its headers, metadata and BLAKE3 were lost."""
    bucket, records, summary = await context.catalog.read(lambda snapshot: _require_adoptable(snapshot, request))
    parts = _best_parts(records)
    up = context.cluster_view().up
    registry = context.catalog.registry
    verifications = []
    for part in parts:
        candidates = [candidate for candidate in candidates_among(part.entries, part.segment) if candidate.node in up]
        verifications.append(ShardVerification(bucket_for(registry, part.segment, candidates), candidates))
    for start in range(0, len(verifications), _VERIFIED_AT_ONCE):
        await verify(context, verifications[start : start + _VERIFIED_AT_ONCE])
    for verification in verifications:
        if verification.undecodable or count_indices(verification.chosen) < verification.bucket.code.k:
            raise Unavailable(
                f"{summary.bucket}/{summary.key} cannot be adopted: too few intact shards of it are reachable. "
                "Start the nodes that are away, or discard it."
            )

    def commit(txn: Transaction) -> None:
        if _require_adoptable(txn, request).records != records:
            raise Unavailable(
                f"{summary.bucket}/{summary.key} was not adopted: a rebuild has run meanwhile. Try again."
            )
        builder = LayoutBuilder(txn.registry.nodes)
        for part, verification in zip(parts, verifications, strict=True):
            segments.add(txn, builder.segment_record(verification.bucket, part.segment, verification.chosen, old=None))
        version = Version(
            id=summary.version,
            bucket=bucket.id,
            key=summary.key,
            stamp=txn.next_stamp(),
            extents=tuple(Extent(part.segment.id, part.segment.size) for part in parts),
            blake3=None,
            etag=None,
            time_ns=time.time_ns(),
            headers={},
            metadata={},
        )
        holders = {candidate.node for verification in verifications for candidate in verification.chosen}
        objects.publish(txn, version, replaced=objects.find(txn, bucket.id, summary.key), holders=holders)
        _resolve(txn, summary.version, records)

    await context.catalog.write_as_leader(lambda txn: requests.carry_out(txn, request.request_id, commit))
    return summary


def _require_adoptable(snapshot: Snapshot, request: ResolveInDoubt) -> _Adoption:
    snapshot.require_current()
    require_complete_list(snapshot)
    records = _require_records(snapshot, request.version)
    summary = _summarize(snapshot, records)
    bucket = snapshot.registry.buckets.get(records[0].segment.bucket)
    address = f"{summary.bucket}/{summary.key}"
    if not bucket or not summary.whole:
        reason = "too few of its shards were found" if bucket else "its bucket is unknown"
        raise Unavailable(f"{address} cannot be adopted: {reason}. Start the nodes that are away, and rebuild again.")
    if uploads.open_among(snapshot, [request.version]):
        raise Conflict(f"These are parts of an upload of {address} that is still open. Send them again, or abort it.")
    if (summary.replaces or summary.overtaken) and not request.force:
        reason = "was deleted after this put began"
        if summary.replaces:
            reason = "would replace the object that is there"
        elif summary.expired:
            reason = "is older than the tombstones that are kept, so it may have been deleted"
        raise Conflict(f"{address} {reason}. Add --force to adopt this version all the same.")
    return _Adoption(bucket, records, summary)
