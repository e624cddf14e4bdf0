"""Chooses which of the shards that were found for a segment to commit. No I/O.

Nodes may hold several generations of a shard, staged shards of aborted rounds, and copies that a move left behind. Each
is a linear combination of the data, but only a set in which every k have full rank may be committed.
"""

import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ...codec.algebra import TOWER
from ...codec.code import Code
from ...codec.coding import start_coefficients
from ...codec.repair import DRAWS_BEFORE_ESCALATING, proved
from ...protocol.formats.records import Segment, ShardMetadata
from ...protocol.formats.registry import Bucket, Group, NodeRecord, Scheme
from ...protocol.ids import FIRST_ROUND, NodeId, NodeName, new_id
from ..model.layout import VACANT, Layout, Origin, SegmentRecord, Slot

_Matrices = frozenset[tuple[int, bytes]]  # shards' indices with their coefficients, in a form that a cache takes
_NamedLocations = frozenset[
    tuple[int, NodeName]
]  # shards' indices with their nodes' names, as a placement group has them


@dataclass(frozen=True, slots=True)
class Candidate:
    node: NodeId
    shard: ShardMetadata
    trusted: bool = False  # the catalog has it as committed, and its node is merged
    reachable: bool = True  # its node responds
    committed_stamp: int = 0  # when its node was told that it is committed, or 0

    @property
    def shard_on_node(self) -> tuple[NodeId, ShardMetadata]:
        return self.node, self.shard

    @property
    def is_witness(self) -> bool:
        """Whether its agreement with other shards is evidence.

        That of a regenerated shard that was never audited is not, since it agrees with a corrupt helper.
        """
        return self.trusted or bool(self.committed_stamp) or self.shard.round == FIRST_ROUND


def fits(shard: ShardMetadata, segment: Segment) -> bool:
    """Whether the metadata is that of a well-formed shard of this segment."""
    code = segment.code
    matrix_bytes = 2 * code.alpha * code.packets
    return shard.segment == segment and shard.index < code.n and len(shard.coefficients) == matrix_bytes


def scheme_of(bucket: Bucket, code: Code, candidates: Sequence[Candidate]) -> Scheme:
    """Shards record their code, but not their placement. If the bucket has had two with that code, the shape tells."""
    if code.point == "copies":
        return Scheme(code, "cost")
    known = {scheme for scheme in (bucket.scheme, *(plan.scheme for plan in bucket.former)) if scheme.code == code}
    if len(known) == 1:
        return known.pop()
    is_spread = len(candidates) == len({each.node for each in candidates}) == count_indices(candidates)
    return Scheme(code, "spread" if is_spread or not known else "latency")


def count_indices(candidates: Iterable[Candidate]) -> int:
    """How many different shards these are. Copies of one shard have the same index."""
    return len({candidate.shard.index for candidate in candidates})


def folds_suffice(code: Code, folded: Sequence[Candidate]) -> bool:
    """Any k shards agree, so agreement is evidence only with one more witness, or with a second full copy."""
    witnesses = [candidate for candidate in folded if candidate.is_witness]
    return count_indices(witnesses) > code.k or (code.n == 1 and len(witnesses) > 1)


def choose(bucket: Bucket, candidates: Iterable[Candidate]) -> list[Candidate]:
    """Under `spread` only one shard of each node is chosen, unless that leaves fewer than k."""
    ranked = sorted(candidates, key=_preference, reverse=True)
    if bucket.placement == "spread":
        chosen = _pick_with_full_rank(bucket, ranked, one_per_node=True)
        if count_indices(chosen) >= bucket.code.k:
            return chosen
    return _pick_with_full_rank(bucket, ranked, one_per_node=False)


def _preference(candidate: Candidate) -> tuple[object, ...]:
    """Higher is better. The round and the node only break ties, so that the choice is the same each time."""
    shard = candidate.shard
    return (
        candidate.trusted,
        candidate.reachable,
        candidate.committed_stamp,
        shard.generation,
        shard.round,
        candidate.node,
    )


def _pick_with_full_rank(bucket: Bucket, ranked: Sequence[Candidate], *, one_per_node: bool) -> list[Candidate]:
    """The best candidates usually have full rank together, so that is tried before a proof at every step."""
    chosen = _pick(bucket, ranked, one_per_node=one_per_node, prove_each=False)
    if _has_full_rank(bucket.code, chosen):
        return chosen
    return _pick(bucket, ranked, one_per_node=one_per_node, prove_each=True)


def _pick(bucket: Bucket, ranked: Sequence[Candidate], *, one_per_node: bool, prove_each: bool) -> list[Candidate]:
    """Take each candidate that goes with those taken before it. A trusted one is always taken."""
    chosen: list[Candidate] = []
    round_by_index: dict[int, str] = {}
    used_nodes: set[NodeId] = set()
    for candidate in ranked:
        shard = candidate.shard
        if not candidate.trusted:
            index_taken = shard.index in round_by_index
            if one_per_node and candidate.node in used_nodes:
                continue
            if index_taken and (bucket.placement == "spread" or round_by_index[shard.index] != shard.round):
                continue  # only the other placements keep copies of a shard, and those must be identical
            if bucket.placement == "cost" and ranked[0].trusted and len(chosen) >= len(bucket.groups[0]):
                continue  # repair has replaced this copy already
            if prove_each and not index_taken and not _has_full_rank(bucket.code, [*chosen, candidate]):
                continue
        chosen.append(candidate)
        round_by_index[shard.index] = shard.round
        used_nodes.add(candidate.node)
    return chosen


def _has_full_rank(code: Code, candidates: Iterable[Candidate]) -> bool:
    return _proved(code, frozenset((candidate.shard.index, candidate.shard.coefficients) for candidate in candidates))


@lru_cache(maxsize=4096)
def _proved(code: Code, matrices: _Matrices) -> bool:
    return proved(code, dict(matrices))


@lru_cache(maxsize=4096)
def _with_vacancies_filled(code: Code, found: _Matrices) -> tuple[bytes, ...]:
    """Coefficients for every index. A vacancy's are proved too, since a rescue writes a shard that has them."""
    matrices = dict(enumerate(start_coefficients(code))) | dict(found)
    rng = random.Random(0)
    for _ in range(DRAWS_BEFORE_ESCALATING):
        if _proved(code, frozenset(matrices.items())):
            break
        drawn = {index: TOWER.draw(rng, code.alpha * code.packets) for index in range(code.n)}
        matrices = drawn | dict(found)
    return tuple(matrices.values())


class LayoutBuilder:
    """Turns chosen shards into what the catalog records."""

    def __init__(self, nodes: Mapping[NodeId, NodeRecord]) -> None:
        self._nodes = nodes
        self._closest_groups: dict[tuple[str, Scheme, _NamedLocations], int] = {}  # a cache, by bucket id first

    def segment_record(
        self, bucket: Bucket, segment: Segment, chosen: Sequence[Candidate], old: SegmentRecord | None
    ) -> SegmentRecord:
        """`bucket` is as under the segment's scheme."""
        shards = {candidate.shard.index: candidate.shard for candidate in chosen}
        origins = {
            index: Origin(shard.round, shard.generation)
            for index, shard in shards.items()
            if shard.round != FIRST_ROUND
        }
        found_matrices = frozenset((index, shard.coefficients) for index, shard in shards.items())
        start_matrices = start_coefficients(segment.code)
        slots = []
        for index, matrix in enumerate(_with_vacancies_filled(segment.code, found_matrices)):
            holders = sorted({candidate.node for candidate in chosen if candidate.shard.index == index})
            if not holders and matrix != start_matrices[index]:  # a shard's name must tell its coefficients apart
                origins[index] = Origin(new_id(), generation=1)
            if not holders or (bucket.placement == "cost" and len(holders) < len(bucket.groups[0])):
                holders.insert(0, VACANT)
            slots.append(Slot(matrix, tuple(holders)))
        group = old.layout.group if old and old.layout.holders() else self._closest_group(bucket, chosen)
        layout = Layout(bucket.id, group, tuple(slots), bucket.label_for(bucket.scheme))
        return SegmentRecord(segment, layout, origins, live=old.live if old else True)

    def _closest_group(self, bucket: Bucket, chosen: Sequence[Candidate]) -> int:
        """Shards do not record their group. The one that they match best leaves a rebalance the least to move."""
        locations = frozenset((candidate.shard.index, self._nodes[candidate.node].name) for candidate in chosen)
        key = (bucket.id, bucket.scheme, locations)
        if key not in self._closest_groups:
            names = {name for _, name in locations}

            def overlap(group: Group) -> tuple[int, int]:
                shared_nodes = sum(name in names for _, name in group)
                return shared_nodes, len(locations.intersection(group))

            overlaps = [overlap(group) for group in bucket.groups]
            self._closest_groups[key] = overlaps.index(max(overlaps))
        return self._closest_groups[key]


def vacant_record(segment: Segment, label: Scheme | None = None) -> SegmentRecord:
    """The record of a segment of which no shard has been found yet."""
    return SegmentRecord(segment, _vacant_layout(segment.bucket, segment.code, label), origins={}, live=True)


@lru_cache(maxsize=256)
def _vacant_layout(bucket_id: str, code: Code, label: Scheme | None) -> Layout:
    slots = tuple(Slot(matrix, (VACANT,)) for matrix in start_coefficients(code))
    return Layout(bucket_id, group=0, slots=slots, label=label)
