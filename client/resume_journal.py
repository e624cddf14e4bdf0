"""The journal of a get that may be resumed: which bytes of which version its partial file holds.

    head     the version's id (16 bytes), and the offset in the object of the file's first byte (8)
    entries  for each run of bytes, in order: its length (4), and its XXH3-128 (16)

A checksum is seeded with the head and the run's position, so it holds for no other version and no other place.

Invariant: a resumed get keeps only the runs that it has read back and found to match, up to the first that does not.
So neither file is synced while it grows, and whatever a crash or another program does to them costs only progress.
"""

import asyncio
import struct
from dataclasses import dataclass
from typing import IO

import xxhash

from ..protocol.formats.frames import Buffer

_HEAD = struct.Struct("<16sQ")
_ENTRY = struct.Struct("<I16s")
_LONGEST_RUN_BYTES = 4 << 20
_RUNS_IN_ONE_STEP = 32


@dataclass(frozen=True)
class Kept:
    """What a partial file holds for certain."""

    version: str
    start: int  # the offset in the object of its first byte
    size: int = 0
    runs: int = 0


class JournaledOutput:
    """Appends to a partial file and to its journal, after cutting both back to `kept`."""

    def __init__(self, data: IO[bytes], journal: IO[bytes], kept: Kept) -> None:
        self._data = data
        self._journal = journal
        self._head = _HEAD.pack(bytes.fromhex(kept.version), kept.start)
        self._position = kept.size
        data.truncate(kept.size)
        data.seek(kept.size)
        journal.seek(0)
        journal.write(self._head)
        journal.seek(_HEAD.size + kept.runs * _ENTRY.size)
        journal.truncate()

    def write(self, data: memoryview, /) -> int:
        run = data[:_LONGEST_RUN_BYTES]
        self._data.write(run)
        self._data.flush()
        self._journal.write(_ENTRY.pack(len(run), _checksum(self._head, self._position, run)))
        self._journal.flush()
        self._position += len(run)
        return len(run)


async def read_back(data: IO[bytes], journal: IO[bytes]) -> Kept | None:
    """Both files stand at their beginning. None if the journal has no head."""
    head = journal.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    size = 0
    runs = 0

    def check_some() -> bool:
        nonlocal size, runs
        for _ in range(_RUNS_IN_ONE_STEP):
            entry = journal.read(_ENTRY.size)
            if len(entry) < _ENTRY.size:
                return False
            length, checksum = _ENTRY.unpack(entry)
            run = data.read(min(length, _LONGEST_RUN_BYTES))
            if len(run) != length or _checksum(head, size, run) != checksum:
                return False
            size += length
            runs += 1
        return True

    while await asyncio.to_thread(check_some):
        pass
    version, start = _HEAD.unpack(head)
    return Kept(version.hex(), start, size, runs)


def _checksum(head: bytes, position: int, run: Buffer) -> bytes:
    return xxhash.xxh3_128_digest(run, seed=xxhash.xxh3_64_intdigest(head + position.to_bytes(8, "little")))
