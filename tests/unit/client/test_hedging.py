"""Which nodes a reader asks when those on other sites are slow, on simulated links and a simulated clock."""

import asyncio
import math
import selectors
from collections import Counter
from types import SimpleNamespace

import pytest
from planaria.client import segment_reader
from planaria.client.remote_hedges import RemoteHedges
from planaria.codec.code import Code
from planaria.protocol.messages.client_api import Copy, LocatedSegment
from planaria.protocol.transport.stalls import StallHistory

CODE = Code.at(4, 4)
NODES = ["here-1", "here-2", "here-3", "lyon-1", "lyon-2", "lyon-3", "milan-1", "milan-2"]
STEP_SECONDS = 0.05


class Clock(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        self.now += timeout or 0
        return super().select(0)


class Links:
    """Each site's frames come over the link that `link_of` names, whose rate its streams share."""

    def __init__(self, clock, frames_per_second, link_of):
        self.frames = Counter()  # that each site has sent, with fractions of those that were cancelled
        self.sent_at = {}
        self.clock = clock
        self._rates = {"here": 1000, **frames_per_second}
        self._link_of = link_of
        self._streams = Counter()

    async def carry(self, stream):
        site = stream.node.partition("-")[0]
        link = self._link_of.get(site, site)
        self._streams[link] += 1
        try:
            left = 1
            while left > 0:
                await asyncio.sleep(STEP_SECONDS)
                if sent := min(left, self._rates[link] * STEP_SECONDS / self._streams[link]):
                    left -= sent
                    self.frames[site] += sent
                    stream.heard_at = self.sent_at[stream.node] = self.clock.now
        finally:
            self._streams[link] -= 1
        return "frame"


class Stream:
    def __init__(self, links, node):
        self.node = node
        self.heard_at = 0.0
        self._links = links

    @property
    def node_sent_at(self):
        return self._links.sent_at.get(self.node, -math.inf)

    async def read(self, _number):
        return await self._links.carry(self)

    read_alone = read

    def read_nowait(self, _number):
        return None

    def close(self):
        pass


def read(monkeypatch, frames_per_second, link_of, *, readers=1):
    """64 stripes in all. Returns the frames that each site sent, and the seconds that it took."""
    clock = Clock()
    links = Links(clock, frames_per_second, link_of)
    monkeypatch.setattr(segment_reader, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(segment_reader, "ShardStream", lambda _downloads, node, *_: Stream(links, node))
    monkeypatch.setattr(segment_reader, "recover", lambda *_: [])
    downloads = SimpleNamespace(stalls=StallHistory())
    hedges = RemoteHedges()

    async def read_range():
        reader = segment_reader.SegmentReader(
            downloads,
            CODE,
            LocatedSegment("0" * 32, 0, 64 * CODE.stripe_bytes, []),
            [Copy(index, "0" * 32, 0, node, node, "ok", bytes([index])) for index, node in enumerate(NODES)],
            grant="",
            end_stripe=64,
            remote_sites={node: node.partition("-")[0] for node in NODES[3:]},
            remote_hedges=hedges,
        )
        for number in range(64 // readers):
            await reader.read_stripe(number)

    async def read_all():
        await asyncio.gather(*(read_range() for _ in range(readers)))

    loop = asyncio.SelectorEventLoop(clock)
    loop.time = lambda: clock.now
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(read_all())
    return links.frames, clock.now


@pytest.mark.parametrize("readers", [1, 8])
@pytest.mark.parametrize("frames_per_second", [0.1, 0.5, 4])
def test_a_readers_own_thin_link_carries_at_most_one_frame_too_many(monkeypatch, frames_per_second, readers):
    frames, _ = read(monkeypatch, {"own": frames_per_second}, {"lyon": "own", "milan": "own"}, readers=readers)
    assert frames["here"] == 3 * 64
    assert frames["lyon"] + frames["milan"] <= 65.001


@pytest.mark.parametrize("frames_per_second", [0, 0.1])
def test_a_site_that_is_slow_or_silent_is_left_for_a_fast_one(monkeypatch, frames_per_second):
    frames, seconds = read(monkeypatch, {"lyon": frames_per_second, "milan": 20}, {})
    assert frames["milan"] == pytest.approx(64) and seconds < 10
