"""Decodes and verifies a segment's stripes, each from whichever shards have it intact."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, cycle

from ...codec.coding import spans
from ...protocol.errors import Damaged, NotFound, Unavailable
from ...protocol.formats.frames import Geometry
from ...protocol.formats.stripes import Offer, recover
from ..storage.shard_reader import read_frame
from .scratch_index import SegmentShards, SourcedShard
from .source import DataDirReader

Encodings = Sequence[SegmentShards]  # of one extent, the best first. A conversion may have left several.


def has_enough_shards(found: SegmentShards) -> bool:
    """Whether the shards would decode if they were intact. This reads none of their blocks."""
    if not found.segment.size:
        return True
    return spans(found.segment.code, [shard.metadata.coefficients for _, shard in found.shards])


def decode_any(encodings: Encodings, readers: Sequence[DataDirReader]) -> Iterator[memoryview]:
    """Yield the extent in pieces. Where one encoding fails, the next goes on. Raise `Unavailable` if none can."""
    offset = 0
    errors: list[Unavailable] = []  # at that offset
    for found in cycle(encodings):
        first_stripe, skipped_bytes = divmod(offset, found.segment.code.stripe_bytes)
        try:
            for piece in chain.from_iterable(decode_stripes(found, readers, first_stripe)):
                if rest := piece[skipped_bytes:]:
                    offset += len(rest)
                    errors.clear()
                    yield rest
                skipped_bytes = max(0, skipped_bytes - len(piece))
            return
        except Unavailable as error:
            errors.append(error)
            if len(errors) == len(encodings):
                raise errors[0] from None


def decode_stripes(
    found: SegmentShards, readers: Sequence[DataDirReader], first: int = 0
) -> Iterator[list[memoryview]]:
    """Yield each stripe in pieces. Raise `Unavailable` at the first one that cannot be recovered."""
    segment = found.segment
    geometry = Geometry(segment.code, segment.size)
    k = segment.code.k
    shards = sorted(found.shards, key=_decoding_order)
    for stripe in range(first, geometry.stripes):
        first_offers = _first_offers(shards, readers, stripe, k)
        pieces = recover(segment.id, geometry, stripe, first_offers)
        if pieces is None:  # a block can pass its checksum and still be wrong, so try the other combinations
            pieces = recover(segment.id, geometry, stripe, _all_offers(shards, readers, stripe))
        if pieces is None:
            where = f"stripe {stripe} of part {segment.part}" if segment.part else f"stripe {stripe}"
            if len(first_offers) < k:
                raise Unavailable(f"{len(first_offers)} of the {k} shards that it needs were found intact, at {where}")
            raise Unavailable(f"its shards do not decode to the data that was written, at {where}")
        yield pieces


def _decoding_order(found: SourcedShard) -> tuple[int, int]:
    return found.shard.metadata.generation, found.shard.metadata.index


def _first_offers(shards: Iterable[SourcedShard], readers: Sequence[DataDirReader], stripe: int, k: int) -> list[Offer]:
    """The stripe's frames from the first `k` shards that have it intact and whose coefficients differ."""
    offers: dict[bytes, Offer] = {}
    for found in shards:
        if len(offers) == k:
            break
        coefficients = found.shard.metadata.coefficients
        if coefficients in offers:
            continue
        if offer := _read_offer(found, readers, stripe):
            offers[coefficients] = offer
    return list(offers.values())


def _all_offers(shards: Iterable[SourcedShard], readers: Sequence[DataDirReader], stripe: int) -> list[Offer]:
    """All of the stripe's intact frames, with identical copies counted once."""
    offers: dict[tuple[bytes, bytes], Offer] = {}
    for found in shards:
        if offer := _read_offer(found, readers, stripe):
            coefficients, frame = offer
            offers[coefficients, bytes(frame.block)] = offer
    return list(offers.values())


def _read_offer(found: SourcedShard, readers: Sequence[DataDirReader], stripe: int) -> Offer | None:
    source, shard = found
    content = readers[source].frame(shard.content) if isinstance(shard.content, int) else shard.content
    try:
        return shard.metadata.coefficients, read_frame(content, shard.metadata, stripe)
    except (Damaged, NotFound):
        return None
