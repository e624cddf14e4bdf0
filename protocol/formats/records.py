"""What nodes store beside the coded bytes: enough to read them, and to rebuild the catalog.

These are stored formats. A field may be added at the end, with a default; none may change or go.
"""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct, structs

from ...codec.code import Code
from ..ids import Id, extent_key
from ..limits import PARTS, SEGMENT_BYTES

Index = Annotated[int, Meta(ge=0, le=255)]
Size = Annotated[int, Meta(ge=0, le=SEGMENT_BYTES)]
Part = Annotated[int, Meta(ge=0, le=PARTS)]

UPLOAD_KEY = ""  # in the tombstone of an upload; no object has this key


class ShardName(Struct, frozen=True, array_like=True, order=True):
    """Names a shard's content. Every copy of the shard has the same name, and a regenerated shard has a new one."""

    segment: Id
    index: Index  # which of the code's n shards it is
    round: Id  # the round that regenerated it, or FIRST_ROUND if a put wrote it

    def __str__(self) -> str:
        return f"{self.segment}.{self.index}.{self.round}"


class Segment(Struct, frozen=True, array_like=True):
    """A run of an object's bytes that is coded on its own: a put or a piece of one, or a part of a multipart upload."""

    cluster: Id
    bucket: Id
    key: str
    version: Id  # the version of the object that it belongs to
    id: Id
    part: Part  # its number in a multipart upload or in a put that was cut, from 1; or else 0
    code: Code
    size: Size  # in plain bytes


class ShardMetadata(Struct, frozen=True, array_like=True):
    """What is stored with each shard, so that it can be identified and decoded without the catalog."""

    segment: Segment
    index: Index
    generation: int  # how many times the shard at this index has been regenerated
    round: Id
    coefficients: bytes  # the matrix that makes the shard's alpha packets from a stripe's packets, row by row

    @property
    def name(self) -> ShardName:
        return ShardName(self.segment.id, self.index, self.round)


class Extent(Struct, frozen=True, array_like=True):
    """One segment of a version."""

    segment: Id  # in a node's copy, perhaps that of an earlier or a later encoding; see `ids.extent_key`
    size: Size


class Version(Struct, frozen=True, array_like=True):
    """The commit record of one version of an object."""

    id: Id
    bucket: Id
    key: str
    stamp: int  # of the commit; of a key's versions, the one with the highest is live
    extents: tuple[Extent, ...]  # in the order of the object's bytes
    blake3: str | None  # of the whole content; None for a multipart upload
    etag: str | None  # None if the writer gave none
    time_ns: int  # of the commit, since 1970
    headers: dict[str, str]  # HTTP headers to serve it with, such as its content type
    metadata: dict[str, str]  # the user's own

    @property
    def size(self) -> int:
        return sum(extent.size for extent in self.extents)

    def with_encodings(self, segment_ids: Iterable[str]) -> "Version":
        """The same version, in which each of these segments stands for the extent that it is an encoding of."""
        by_key = {extent_key(segment_id): segment_id for segment_id in segment_ids}
        extents = (Extent(by_key.get(extent_key(each.segment), each.segment), each.size) for each in self.extents)
        return structs.replace(self, extents=tuple(extents))


class Tombstone(Struct, frozen=True, array_like=True):
    """Says that every version of the key with a lower stamp is deleted or replaced.

    With an upload's id for its bucket and `UPLOAD_KEY`, it says that the upload is over and its parts are deleted.
    """

    bucket: Id
    key: str
    stamp: int


class VersionCommitted(Struct, frozen=True, array_like=True, tag="committed"):
    """A put or a multipart upload was committed, and so are the shards that it wrote."""

    version: Version


class ShardsCommitted(Struct, frozen=True, array_like=True, tag="counted"):
    """The round or copy that brought these shards was audited and committed."""

    shards: tuple[ShardName, ...]


class VersionRetired(Struct, frozen=True, array_like=True, tag="retired"):
    """A version was deleted or replaced, so the node deletes the shards of its segments."""

    tombstone: Tombstone
    segments: tuple[Id, ...]


class SegmentsAbandoned(Struct, frozen=True, array_like=True, tag="abandoned"):
    """These segments never became part of a version, or were converted, so the node deletes their shards."""

    segments: tuple[Id, ...]


class ShardsReleased(Struct, frozen=True, array_like=True, tag="released"):
    """The catalog does not refer to these shards on this node, so the node deletes them."""

    shards: tuple[ShardName, ...]


# What the catalog tells a node, through the outbox.
Notice = VersionCommitted | ShardsCommitted | VersionRetired | SegmentsAbandoned | ShardsReleased
