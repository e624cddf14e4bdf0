"""Where a large put is cut into segments. No I/O."""

from ...protocol import limits

_EVEN_SEGMENTS = 9_000  # the most for a put of known size, which leaves room for a source that is longer than it said
_SEGMENTS_PER_DOUBLING = 1_000


def segment_bytes(usual_bytes: int, number: int, remaining_bytes: int, stripe_bytes: int) -> int:
    """The most that segment `number`, from 1, is to hold, in whole stripes. `remaining_bytes` is 0 if it is unknown.

    A put of known size is cut evenly. The segments of any other grow, so that they reach the limit on an object's size
    before the limit on their number.
    """
    if number >= limits.PARTS:
        return limits.SEGMENT_BYTES
    if remaining_bytes <= 0:
        size = usual_bytes << max(0, number // _SEGMENTS_PER_DOUBLING - 1)
    else:
        count = min(-(-remaining_bytes // usual_bytes), max(1, _EVEN_SEGMENTS + 1 - number))
        size = max(usual_bytes, remaining_bytes) if count == 1 else -(-remaining_bytes // count)
    return -(-size // stripe_bytes) * stripe_bytes
