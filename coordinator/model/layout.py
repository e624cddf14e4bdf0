"""Layouts: which nodes hold a segment's committed shards, and which coefficients those have. No I/O.

A placement group is the planned assignment of shards to nodes. A layout is the actual one, as nodes acknowledged it.
Segments with one history share one layout, so health, repair plans and moves are worked out once for all of them.
These are stored formats.
"""

from collections.abc import Collection, Container, Iterator, Mapping

from msgspec import Struct

from ...protocol.formats.frames import Geometry
from ...protocol.formats.records import Segment, ShardMetadata, ShardName
from ...protocol.formats.registry import Scheme
from ...protocol.ids import FIRST_ROUND, NodeId

VACANT = NodeId("")  # stands for a holder that never got its copy, or whose copy went bad

ShardLocation = tuple[int, NodeId]  # a shard's index, and a node's identity


class Slot(Struct, frozen=True, array_like=True):
    """One shard, and the nodes that have a copy of it."""

    coefficients: bytes
    holders: tuple[NodeId, ...]  # never empty


class Layout(Struct, frozen=True, array_like=True, cache_hash=True):
    bucket: str  # its id
    group: int  # the number of the bucket's placement group that these segments belong to
    slots: tuple[Slot, ...]  # by index
    label: Scheme | None = None  # `Bucket.scheme_for` gives the segments' scheme from it

    def locations(self) -> Iterator[ShardLocation]:
        """Every copy's location, vacant ones too."""
        return ((index, holder) for index, slot in enumerate(self.slots) for holder in slot.holders)

    def holders(self) -> set[NodeId]:
        return {holder for _, holder in self.locations()} - {VACANT}

    def changed(
        self,
        added: Collection[ShardLocation],
        released: Collection[ShardLocation],
        regenerated: Mapping[int, bytes] | None = None,
    ) -> "Layout":
        """A regenerated shard has new coefficients, so all its old holders go."""
        regenerated = regenerated or {}
        slots = []
        for index, slot in enumerate(self.slots):
            kept = () if index in regenerated else slot.holders
            holders = {holder for holder in kept if (index, holder) not in released}
            holders |= {holder for added_index, holder in added if added_index == index}
            coefficients = regenerated.get(index, slot.coefficients)
            slots.append(Slot(coefficients, tuple(sorted(holders)) or (VACANT,)))
        return Layout(self.bucket, self.group, tuple(slots), self.label)

    def vacated(self, locations: Collection[ShardLocation]) -> "Layout":
        return self.changed([(index, VACANT) for index, _ in locations], locations)


class Origin(Struct, frozen=True, array_like=True):
    """The round that made a shard. Each segment has its own, since one round carries only so many."""

    round: str = FIRST_ROUND
    generation: int = 0  # how often the shard has been regenerated


class SegmentRecord(Struct, frozen=True):
    """A segment, as the catalog has it."""

    segment: Segment
    layout: Layout
    origins: dict[int, Origin]  # of the shards that were regenerated
    live: bool  # false for a part of an unfinished upload

    @property
    def shard_bytes(self) -> int:
        return Geometry(self.segment.code, self.segment.size).shard_bytes

    def shards_on(self, nodes: Container[NodeId]) -> list[tuple[NodeId, ShardMetadata]]:
        """The committed copies that lie on any of these nodes."""
        return [(node, self.shard_metadata(index)) for index, node in self.layout.locations() if node in nodes]

    def origin(self, index: int) -> Origin:
        return self.origins.get(index) or Origin()

    def is_committed(self, node: NodeId, name: ShardName) -> bool:
        held = name.index < len(self.layout.slots) and node in self.layout.slots[name.index].holders
        return held and name.round == self.origin(name.index).round

    def shard_metadata(self, index: int) -> ShardMetadata:
        origin = self.origin(index)
        return ShardMetadata(
            self.segment, index, origin.generation, origin.round, self.layout.slots[index].coefficients
        )
