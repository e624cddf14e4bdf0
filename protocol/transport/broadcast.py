"""Reliable broadcast of a helper's stream over a broker that may drop, duplicate or reorder messages. No I/O.

A helper cuts its stream into numbered chunks and keeps a sliding `Window` of them. Each newcomer has a `ReorderBuffer`
for each helper. Every transmission, be it a new chunk, a retransmission or a probe, has the next serial number.

States of a chunk:

    at the helper    pushed, and kept in the window -> dropped, once every newcomer has acknowledged taking it
    at a newcomer    not known to exist -> lacking, once a later chunk or a probe shows that it was sent
                     -> held, when it arrives (it need not have been lacking) -> taken, in order

Invariants:

- A newcomer takes each chunk exactly once, and in order. Duplicates and messages that fail their checksum are ignored.
- The helper pushes only while the window has room, so it is never more than WINDOW_CHUNKS ahead of the slowest
  newcomer. A newcomer ignores anything further ahead than that, so neither side holds more than WINDOW_CHUNKS.
- An acknowledgement is cumulative, so a later one makes up for one that was lost, and an old one undoes nothing.
- A chunk is retransmitted only when a newcomer lacks it and has received a transmission that was sent after the
  chunk's latest one. No timer causes a retransmission, so a slow link is never flooded.
- A helper that has to wait sends probes, which newcomers always acknowledge. That exposes a lost last chunk and a lost
  acknowledgement.
- Chunks start small, and grow only while they are acknowledged promptly. So even on a slow link one arrives every few
  seconds, which is how the coordinator tells that link from a stall.

None of this depends on a connection. To either side, an outage is a run of dropped messages, and the stream goes on
with the first probe after it. A crash leaves nothing, since all of this is in memory. The others then stall until
their tasks are cancelled, and the coordinator plans a new round.
"""

import struct
from collections import deque
from dataclasses import dataclass

import msgspec
import xxhash

from ..errors import Damaged, NewerFormat
from ..formats.envelope import pack, unpack

CHUNK_BYTES = 256 * 1024  # the most; `ChunkSizer` chooses less on a slow link
WINDOW_CHUNKS = 8
STEP_CHUNKS = WINDOW_CHUNKS // 2  # a newcomer acknowledges after taking this many chunks from one helper
LONGEST_PROBE_SECONDS = 4  # a helper that waits sends a probe at least this often

_FIRST_CHUNK_BYTES = 16 * 1024
_SMALLEST_CHUNK_BYTES = 8 * 1024
_GROW_BELOW_SECONDS = 2  # from pushing a chunk to its acknowledgement
_SHRINK_ABOVE_SECONDS = 5

_FORMAT = 1
_HEAD = struct.Struct("<BHQQ")  # format, helper, serial, number
_CHECKSUM_BYTES = 8


def _checksum(head: bytes, chunk: bytes | memoryview) -> bytes:
    return xxhash.xxh3_64_digest(chunk, seed=xxhash.xxh3_64_intdigest(head))


@dataclass(frozen=True, slots=True)
class Transmission:
    helper: int  # its position in the round
    serial: int  # counts this helper's transmissions, from 1
    number: int  # the chunk's position in the stream, from 0; in a probe, the count of chunks pushed so far
    chunk: bytes | memoryview  # empty in a probe

    def encode(self) -> bytes:
        head = _HEAD.pack(_FORMAT, self.helper, self.serial, self.number)
        return b"".join((_checksum(head, self.chunk), head, self.chunk))

    @classmethod
    def decode(cls, message: bytes) -> "Transmission | None":
        """None if the message is damaged, or has another format."""
        chunk_start = _CHECKSUM_BYTES + _HEAD.size
        head = message[_CHECKSUM_BYTES:chunk_start]
        chunk = memoryview(message)[chunk_start:]
        if len(head) != _HEAD.size or message[:_CHECKSUM_BYTES] != _checksum(head, chunk) or head[0] != _FORMAT:
            return None
        _, helper, serial, number = _HEAD.unpack(head)
        return cls(helper, serial, number, chunk)


class Ack(msgspec.Struct, frozen=True, array_like=True):
    """How far one newcomer has come with one helper's stream."""

    helper: int  # its position in the round
    newcomer: int  # likewise
    taken: int  # the count of chunks that the newcomer has taken, and will never need again
    serial: int  # the highest that it has received from this helper
    lacking: tuple[int, ...]  # the numbers of the chunks that it knows were sent, and has not received


def encode_acks(acks: list[Ack]) -> bytes:
    """Every helper receives every control message, so one message carries the acknowledgements for them all."""
    return pack(acks)


def decode_acks(message: bytes) -> list[Ack]:
    try:
        return unpack(message, list[Ack])
    except (Damaged, NewerFormat):
        return []


class Window:
    """A helper's side: the chunks that the slowest newcomer has not taken yet."""

    def __init__(self, helper: int, newcomers: int) -> None:
        self._helper = helper
        self._taken = [0] * newcomers  # the highest count that each newcomer has acknowledged
        self._kept: dict[int, Transmission] = {}  # by number, the latest transmission of each chunk in the window
        self._pushed = 0  # chunks so far, and hence the next one's number
        self._serial = 0  # of the latest transmission

    @property
    def has_room(self) -> bool:
        return len(self._kept) < WINDOW_CHUNKS

    @property
    def drained(self) -> bool:
        return not self._kept

    @property
    def taken_by_all(self) -> int:
        return min(self._taken)

    @property
    def largest_chunk_bytes(self) -> int:
        return max((len(sent.chunk) for sent in self._kept.values()), default=0)

    def push(self, chunk: bytes | memoryview) -> Transmission:
        """Add the stream's next chunk, which must not be empty. The caller first waits until there is room."""
        number = self._pushed
        self._pushed += 1
        return self._transmit(number, chunk)

    def probe(self) -> Transmission:
        self._serial += 1
        return Transmission(self._helper, self._serial, self._pushed, b"")

    def acknowledge(self, ack: Ack) -> list[Transmission]:
        """Note a newcomer's progress, and return what must be sent again."""
        if ack.helper != self._helper or not 0 <= ack.newcomer < len(self._taken) or ack.taken > self._pushed:
            return []
        self._taken[ack.newcomer] = max(self._taken[ack.newcomer], ack.taken)
        taken_by_all = self.taken_by_all
        self._kept = {number: sent for number, sent in self._kept.items() if number >= taken_by_all}
        lost = [sent for number, sent in self._kept.items() if number in ack.lacking and sent.serial < ack.serial]
        return [self._transmit(sent.number, sent.chunk) for sent in lost]

    def _transmit(self, number: int, chunk: bytes | memoryview) -> Transmission:
        self._serial += 1
        self._kept[number] = Transmission(self._helper, self._serial, number, chunk)
        return self._kept[number]


class ChunkSizer:
    """A helper's choice of the size of its chunks, such that a window of them takes a few seconds at most."""

    def __init__(self) -> None:
        self.chunk_bytes = _FIRST_CHUNK_BYTES
        self._pushed_at: deque[float] = deque()  # of each chunk in the window
        self._taken = 0  # chunks that have left the window
        self._resized_at = 0  # the number of the first chunk of the present size

    def pushed(self, now: float) -> None:
        self._pushed_at.append(now)

    def taken(self, count: int, now: float) -> None:
        """Every newcomer has taken so many chunks. Only those of the present size say anything about that size."""
        if count <= self._taken:
            return
        pushed_at = [self._pushed_at.popleft() for _ in range(count - self._taken)]
        self._taken = count
        if count <= self._resized_at:
            return
        delay_seconds = now - pushed_at[-1]
        if delay_seconds < _GROW_BELOW_SECONDS:
            self._resize(min(4 * self.chunk_bytes, CHUNK_BYTES))
        elif delay_seconds > _SHRINK_ABOVE_SECONDS:
            self._resize(max(self.chunk_bytes // 2, _SMALLEST_CHUNK_BYTES))

    def _resize(self, chunk_bytes: int) -> None:
        self.chunk_bytes = chunk_bytes
        self._resized_at = self._taken + len(self._pushed_at)


class ReorderBuffer:
    """A newcomer's side: one helper's chunks, put back in order."""

    def __init__(self, helper: int, newcomer: int) -> None:
        self._helper = helper
        self._newcomer = newcomer
        self._held: dict[int, bytes | memoryview] = {}  # by number; `receive` adds, and `take` removes
        self._taken = 0  # chunks that `take` has returned, and hence the next one's number
        self._acknowledged = 0  # the value of `_taken` in the latest acknowledgement
        self._ack_now = False  # set by a probe or a gap, and cleared by `ack`
        self._sent = 0  # chunks that the helper is known to have sent
        self._serial = 0  # the highest received

    @property
    def ack_due(self) -> bool:
        return self._ack_now or self._taken >= self._acknowledged + STEP_CHUNKS

    def receive(self, transmission: Transmission) -> bool:
        """Returns whether it brought a chunk that had not arrived before."""
        held_before = len(self._held)
        is_probe = not transmission.chunk
        sent = transmission.number if is_probe else transmission.number + 1
        if sent > self._taken + WINDOW_CHUNKS:
            return False
        self._sent = max(self._sent, sent)
        self._serial = max(self._serial, transmission.serial)
        if not is_probe and transmission.number >= self._taken:
            self._held.setdefault(transmission.number, transmission.chunk)
        has_gap = len(self._held) < self._sent - self._taken
        if is_probe or has_gap:
            self._ack_now = True
        return len(self._held) > held_before

    def take(self) -> bytes | memoryview | None:
        """The next chunk of the stream, or None if it has not arrived."""
        chunk = self._held.pop(self._taken, None)
        if chunk is not None:
            self._taken += 1
        return chunk

    def ack(self) -> Ack:
        self._acknowledged = self._taken
        self._ack_now = False
        lacking = tuple(number for number in range(self._taken, self._sent) if number not in self._held)
        return Ack(self._helper, self._newcomer, self._taken, self._serial, lacking)
