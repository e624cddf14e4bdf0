"""A put can go back in its source, so that a segment can be tried on other nodes."""

import asyncio
import io
import random

import pytest
from planaria.client import source_cursor
from planaria.client.source_cursor import SourceCursor
from planaria.client.sources import FileSource, MemorySource, StreamSource

KEPT_BYTES = 40


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def stream_of(data):
    async def pieces():
        for start in range(0, len(data), 7):
            yield b""
            yield data[start : start + 7]

    return StreamSource(pieces())


def file_of(data):
    file = io.BytesIO(b"skipped" + data)
    file.seek(len(b"skipped"))
    return FileSource(file)


@pytest.mark.parametrize("source_of", [MemorySource, file_of, stream_of, lambda data: FileSource(Pipe(data))])
@pytest.mark.parametrize("seed", range(10))
def test_it_gives_the_bytes_at_its_offset_whatever_came_before(monkeypatch, source_of, seed):
    monkeypatch.setattr(source_cursor, "_KEPT_BYTES", KEPT_BYTES)
    monkeypatch.setattr(source_cursor, "_LOOK_AHEAD_BYTES", 16)
    rng = random.Random(seed)
    data = rng.randbytes(rng.choice([0, 15, 16, 500]))

    async def play():
        cursor = SourceCursor(source_of(data))
        assert await cursor.size_if_short(60) == (len(data) if len(data) < 16 else None)
        cursor.mark()
        offset = marked = 0
        is_kept = True
        for _ in range(200):
            count = rng.randint(1, 20)
            step = rng.choice(["read", "read", "look", "mark", "back"])
            if step == "read":
                assert await cursor.read(count) == data[offset : offset + count]
                offset = min(len(data), offset + count)
                is_kept &= offset - marked <= KEPT_BYTES
            elif step == "look":
                assert await cursor.has_more(count) == (offset < len(data))
            elif step == "mark":
                cursor.mark()
                marked = offset
                is_kept = True
            else:
                assert cursor.can_go_to(marked) == (is_kept or cursor.can_seek)
                if cursor.can_go_to(marked):
                    await cursor.go_to(marked)
                    offset = marked
            assert cursor.offset == offset

    asyncio.run(play())


def test_a_slow_stream_is_not_waited_for_and_loses_nothing():
    async def play():
        has_more = asyncio.Event()

        async def pieces():
            yield b"ab"
            await has_more.wait()
            yield b"cd"

        cursor = SourceCursor(StreamSource(pieces()))
        assert await cursor.size_if_short(0.01) is None
        has_more.set()
        assert await cursor.read(9) == b"abcd"

    asyncio.run(play())
