"""The range of an object's bytes that a read asks for. No I/O."""

from collections.abc import Callable

from ..protocol.errors import BadRequest
from ..protocol.messages import client_api as api
from ..runtime.text import address

# Given the version that was found, this returns the offset of the first byte to read, and the offset after the last.
RangeSelector = Callable[[api.ObjectInfo], tuple[int, int]]


def inclusive_range(first: int | None, last: int | None) -> RangeSelector:
    """Both ends are inclusive. A negative `first` counts from the object's end, and `last` may lie beyond it."""
    requested_start = first or 0
    if last is not None and not 0 <= requested_start <= last:
        raise BadRequest(f"The range {requested_start}-{last} is empty. Its first byte must not follow its last.")

    def select_range(info: api.ObjectInfo) -> tuple[int, int]:
        start = max(0, info.size + requested_start) if requested_start < 0 else requested_start
        if start >= info.size and (first, last) != (None, None):
            raise BadRequest(
                f"{address(info.bucket, info.key)} has {info.size:,} bytes, so the range begins beyond its end. "
                "Bytes are counted from 0."
            )
        end = info.size if last is None else min(info.size, last + 1)
        return start, end

    return select_range


def slice_pieces(pieces: list[memoryview], skip_bytes: int, max_bytes: int) -> list[memoryview]:
    """At most `max_bytes` of the pieces, after the first `skip_bytes`. Nothing is copied."""
    kept_pieces = []
    for piece in pieces:
        kept = piece[skip_bytes : skip_bytes + max_bytes]
        if kept:
            kept_pieces.append(kept)
        skip_bytes = max(0, skip_bytes - len(piece))
        max_bytes -= len(kept)
    return kept_pieces
