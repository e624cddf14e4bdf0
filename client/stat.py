"""Describing an object and where its shards are."""

from msgspec import Struct, structs

from ..protocol.messages import client_api as api
from ..runtime.text import address
from .reader import Replaced
from .session import Session


class ShardInfo(Struct, frozen=True):
    """One stored copy of a shard.

    Attributes:
        index: Which of the code's `n` shards it is, from 0.
        node: The name of the node that holds it.
        generation: 0 for a shard as it was first written, and more for one that repair has regenerated.
        state: Only an `ok` shard makes the object safer. `down` and `lost` are the state of its node. A `stale` shard
            is no longer part of the object's layout, and a `damaged` one has failed a check.
        part: The position of its segment in the object, from 0. A large or multipart object has several.
    """

    index: int
    node: str
    generation: int
    state: api.ShardState
    part: int


class Stat(api.ObjectInfo, frozen=True):
    """An `ObjectInfo`, and where the object's shards are.

    Attributes:
        k: How many distinct shards of a segment a read needs.
        n: How many distinct shards a segment has when none is missing.
        shards: Every known copy, ordered by part, then by index, and then with the latest generation first.
    """

    k: int
    n: int
    shards: list[ShardInfo]


async def stat(session: Session, bucket: str, key: str) -> Stat:
    """Raises `Replaced` if the object has so many segments that it takes several calls, and changes between them."""
    located = await session.call(api.LOCATE, api.Locate(bucket, key))
    info = located.info
    segments = list(located.segments)
    while (offset := segments[-1].offset + segments[-1].size) < info.size:
        following = await session.call(api.LOCATE, api.Locate(bucket, key, offset))
        if following.info.version != info.version:
            raise Replaced(f"{address(bucket, key)} was overwritten while its shards were being listed. Try again.")
        segments += following.segments
    shards = [
        ShardInfo(index=copy.index, node=copy.node, generation=copy.generation, state=copy.state, part=part)
        for part, segment in enumerate(segments)
        for copy in sorted(segment.copies, key=lambda copy: (copy.index, -copy.generation))
    ]
    return Stat(**structs.asdict(info), k=located.code.k, n=located.code.n, shards=shards)
