"""The envelope of every stored record: a checksum, a format version, then MessagePack."""

from functools import cache
from typing import Any, TypeVar, cast

import msgspec
import xxhash

from ..errors import Damaged, NewerFormat

FORMAT = 2  # the latest that this release reads
_CHECKSUM_BYTES = 8

T = TypeVar("T")


@cache
def decoder_of(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def pack(record: object) -> bytes:
    """It has format 1, unless an earlier release would misread it. Its `record_format` then says so."""
    body = bytes([getattr(record, "record_format", 1)]) + msgspec.msgpack.encode(record)
    return xxhash.xxh3_64_digest(body) + body


def unpack(data: bytes, kind: type[T]) -> T:
    checksum = data[:_CHECKSUM_BYTES]
    body = data[_CHECKSUM_BYTES:]
    # The checksum comes first, so that a corrupt version byte is not mistaken for a later format.
    if not body or xxhash.xxh3_64_digest(body) != checksum:
        raise Damaged("a stored record fails its checksum")
    if body[0] > FORMAT:
        raise NewerFormat(f"A record has format {body[0]}, and this release knows up to {FORMAT}. Upgrade Planaria.")
    try:
        record: T = decoder_of(cast(Any, kind)).decode(body[1:])
    except (ValueError, OverflowError, RecursionError) as error:
        raise Damaged(f"a stored record is malformed: {error}") from None
    return record
