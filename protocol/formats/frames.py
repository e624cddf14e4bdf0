"""Frames: a shard is stored and sent as one frame for each stripe, which is a head with two checks and then a block.

The checksum binds a block to its shard and position. The digest is of the plain stripe, the same in every shard.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass

import xxhash

from ...codec.code import Code
from ..errors import Damaged
from .records import ShardName

Buffer = bytes | bytearray | memoryview

_FIELDS = struct.Struct("<II16s")  # stripe number, stripe length, digest
DIGEST_BYTES = 16
HEAD_BYTES = _FIELDS.size + 8
END = bytes(HEAD_BYTES)  # closes an upload, so that one cut off between two frames is not mistaken for complete
SMALL_BYTES = 32 * 1024  # a shard up to this size is a row in the node's database, and travels in batches


@dataclass(frozen=True, slots=True)
class Frame:
    head: bytes  # the stripe's number, length and digest, and the checksum
    block: Buffer  # this shard's coded part of the stripe

    @property
    def digest(self) -> bytes:
        return self.head[_FIELDS.size - DIGEST_BYTES : _FIELDS.size]


@dataclass(frozen=True, slots=True)
class Geometry:
    """Where the stripes of a segment of `size` bytes lie in each of its shards."""

    code: Code
    size: int

    @property
    def stripes(self) -> int:
        return -(-self.size // self.code.stripe_bytes)

    @property
    def shard_bytes(self) -> int:
        return self.offset(self.stripes)

    @property
    def small(self) -> bool:
        """Whether each shard is stored as a row in its node's database, and not as a file."""
        return self.stripes <= 1 and self.shard_bytes <= SMALL_BYTES

    def length(self, number: int) -> int:
        """The plain bytes in stripe `number`. Only the last stripe can be short."""
        stripe_bytes = self.code.stripe_bytes
        return min(stripe_bytes, self.size - number * stripe_bytes)

    def block_bytes(self, number: int) -> int:
        return self.code.block_bytes(self.length(number))

    def packet_bytes(self, number: int) -> int:
        return self.block_bytes(number) // self.code.alpha

    def offset(self, number: int) -> int:
        """Where frame `number` begins, or, one past the last, where the frames end."""
        if number == 0:
            return 0
        if number == 1:
            return HEAD_BYTES + self.block_bytes(0)
        return number * HEAD_BYTES + (number - 1) * self.block_bytes(0) + self.block_bytes(number - 1)


def stripe_digest(segment: str, number: int, pieces: Iterable[Buffer]) -> bytes:
    digest = xxhash.xxh3_128(seed=xxhash.xxh3_64_intdigest(f"{segment}.{number}".encode()))
    for piece in pieces:
        digest.update(piece)
    return digest.digest()


def seal(name: ShardName, number: int, length: int, digest: bytes, block: Buffer) -> Frame:
    """Frame the block that shard `name` holds of stripe `number`."""
    fields = _FIELDS.pack(number, length, digest)
    seed = xxhash.xxh3_64_intdigest(str(name).encode() + fields)
    checksum = xxhash.xxh3_64_digest(block, seed=seed)
    return Frame(fields + checksum, block)


def stated_length(head: bytes) -> int:
    """The stripe's length according to a head that has not been checked yet."""
    length: int = _FIELDS.unpack_from(head)[1]
    return length


def check(name: ShardName, geometry: Geometry, number: int, frame: Frame) -> Frame:
    """Return the frame if it is the one that belongs at this position in this shard."""
    if len(frame.head) != HEAD_BYTES or len(frame.block) != geometry.block_bytes(number):
        raise Damaged(f"block {number} is cut short")
    if seal(name, number, geometry.length(number), frame.digest, frame.block).head != frame.head:
        raise Damaged(f"block {number} fails its checksum")
    return frame


def split(data: Buffer) -> Frame:
    """Separate a frame's head from its block, without copying or checking the block."""
    view = memoryview(data)
    return Frame(bytes(view[:HEAD_BYTES]), view[HEAD_BYTES:])
