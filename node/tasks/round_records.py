"""The records in a round's streams, and how a listener reads them. No I/O.

A stream has one record for each stripe of each segment, in the order of the task's list, from the broadcast's `start`:
    STRIPE_GOOD, the stripe's digest, and the sender's `beta` packets; or
    STRIPE_BAD alone, if the sender has no sound packets for it.

Invariants:
    1. A stripe is given out only if every stream has it, with the same digest. If the coefficients of the streams'
       packets are known, the stripe must also decode to that digest.
    2. A bad stripe still takes one record from every stream, so the streams stay in step.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from ...codec.coding import decoder
from ...protocol.formats.frames import DIGEST_BYTES, Buffer, Geometry, stripe_digest
from ...protocol.messages.node_api import Broadcast, StripePosition
from ...protocol.transport.buffers import ReceiveBuffer

STRIPE_GOOD = b"\1"
STRIPE_BAD = b"\0"

AwaitedSender = int  # the position of the sender whose stream has run out


class SegmentShape(NamedTuple):
    id: str
    geometry: Geometry


class HeardStripe(NamedTuple):
    digest: bytes
    packets: list[Buffer]  # a buffer from each stream


class BadStripe(NamedTuple):
    cause: str


class StreamsAbandoned(Exception):
    """The rest of the stripes will come from another broadcast."""


def stripe_positions(segments: Sequence[SegmentShape], start: StripePosition) -> Iterator[StripePosition]:
    first_segment, first_stripe = start
    for position in range(first_segment, len(segments)):
        first = first_stripe if position == first_segment else 0
        for stripe in range(first, segments[position].geometry.stripes):
            yield position, stripe


class RecordReader:
    """Its generators pause whenever a stream runs out. Only then may the streams be filled, or abandoned."""

    def __init__(
        self, broadcast: Broadcast, segments: Sequence[SegmentShape], coefficients: tuple[bytes, ...] | None
    ) -> None:
        self.streams = [ReceiveBuffer() for _ in broadcast.betas]
        self.is_abandoned = False
        self._betas = broadcast.betas
        self._segments = segments
        self._coefficients = coefficients
        self._unread = stripe_positions(segments, broadcast.start)

    def read(self, wanted: StripePosition) -> Generator[AwaitedSender, None, HeardStripe | BadStripe]:
        """The records of earlier stripes are dropped. Raises StreamsAbandoned."""
        for position, stripe in self._unread:
            segment = self._segments[position]
            digests, packets = yield from self._take_records(segment.geometry.packet_bytes(stripe))
            if (position, stripe) == wanted:
                return self._checked(segment, stripe, digests, packets)
        raise ValueError(f"the streams do not have stripe {wanted}")

    def _take_records(self, packet_bytes: int) -> Generator[AwaitedSender, None, tuple[list[bytes], list[Buffer]]]:
        """Take one from every stream, and return the digests and the packets of those that are good."""
        digests = []
        packets = []
        for sender, beta in enumerate(self._betas):
            flag = yield from self._take(sender, len(STRIPE_GOOD))
            if flag == STRIPE_GOOD:
                digest = yield from self._take(sender, DIGEST_BYTES)
                digests.append(bytes(digest))
                sender_packets = yield from self._take(sender, beta * packet_bytes)
                packets.append(sender_packets)
        return digests, packets

    def _checked(
        self, segment: SegmentShape, stripe: int, digests: list[bytes], packets: list[Buffer]
    ) -> HeardStripe | BadStripe:
        if len(packets) < len(self.streams):
            return BadStripe("a helper's shard is damaged")
        if len(set(digests)) > 1:
            return BadStripe(f"the helpers disagree on stripe {stripe}")
        if self._coefficients:
            geometry = segment.geometry
            pieces = decoder(geometry.code, self._coefficients).decode(packets, geometry.length(stripe))
            if stripe_digest(segment.id, stripe, pieces) != digests[0]:
                return BadStripe(f"the helpers' shards do not decode to stripe {stripe}")
        return HeardStripe(digests[0], packets)

    def _take(self, sender: int, length: int) -> Generator[AwaitedSender, None, Buffer]:
        while len(self.streams[sender]) < length:
            yield sender
            if self.is_abandoned:
                raise StreamsAbandoned
        return self.streams[sender].take(length)
