"""Reading one shard's frames from a node, each checked on arrival.

A small shard is a single frame, and is fetched in a batch with others. Any other is read with an HTTP range request,
which a `ShardStream` keeps open so that the node can send ahead. States of a stream:

    closed    There is no request. `read` opens one, from the wanted frame to the stream's end.
    open      The response stands at a known frame. Reading that frame advances it; reading another opens a new request.
    spent     The request was for one frame alone, by `read_alone`, or as the second try after the node cut off a longer
              one. The next `read` opens a new request.

Invariants:

- A frame is returned only if it has its full length and its checksum holds for this shard and this position. The
  stripe's digest is checked by whoever decodes.
- `CutOff` is raised only after the frame was also asked for alone, so an unreadable sector later in the file does not
  fail the frames before it.
- One task at a time reads a stream.

Reading changes nothing on the node. A transfer that fails or is cancelled closes the stream, and a frame that fails its
check leaves it open at the next. Either way the stream stays usable, and any frame can be asked for again.
"""

import math
import time
from contextlib import suppress
from http import HTTPStatus

import aiohttp

from ..errors import Damaged, PlanariaError, Unreachable
from ..formats.frames import HEAD_BYTES, Frame, Geometry, check, split
from ..formats.records import ShardName
from ..messages.node_api import READ_SMALL, SHARDS_PATH, ReadSmall
from ..security.tokens import newest
from .batch import Batcher
from .buffers import READ_BYTES, ReceiveBuffer, enlarge_reads
from .http_client import Http, bearer, error_of_response, reaching
from .stalls import StallHistory

SILENCE_SECONDS = 15  # the timeout for connecting, and for each read from the connection

# aiohttp buffers up to half a read and then a whole one, and the stream holds as much again that it has taken over.
_READS_IN_BUFFER = 3
# aiohttp stops reading from the connection beyond twice its low-water mark. One full read must pass that, since it
# would copy two into one.
_LOW_WATER_PARTS = 4  # of a read


class CutOff(Unreachable):
    """A node stopped in mid-shard. It may have crashed, or come to a sector that it cannot read."""


class Downloads:
    """What a reader's streams share: the connection pool, the nodes' stalls, and a batcher of small reads for each."""

    def __init__(self, http: Http) -> None:
        self.http = http
        self.stalls = StallHistory()
        self.received_at: dict[str, float] = {}  # by URL, the monotonic time at which any stream last got bytes
        self._batchers: dict[str, Batcher[ReadSmall, bytes]] = {}  # by URL

    async def read_small(self, url: str, request: ReadSmall) -> bytes:
        async def run(requests: list[ReadSmall]) -> list[bytes | PlanariaError]:
            token = newest(read.grant for read in requests)
            results = await self.http.call_many(url, token, READ_SMALL, requests)
            self.stalls.record_success(url, time.monotonic())
            return results

        if url not in self._batchers:
            self._batchers[url] = Batcher(run)
        return await self._batchers[url].submit(request)

    def close(self) -> None:
        for batcher in self._batchers.values():
            batcher.close()


class ShardStream:
    """Reads frames up to, not including, `end`. It connects when asked, and again after a failure or a seek."""

    def __init__(
        self, downloads: Downloads, url: str, grant: str, name: ShardName, geometry: Geometry, end: int | None = None
    ) -> None:
        self.name = name
        self.grant = grant  # for the next request; the caller may replace it with a later one
        # About the most that the next request buffers beyond the frame that is being read. The caller may lower it.
        self.buffer_bytes = _READS_IN_BUFFER * READ_BYTES
        self.heard_at = 0.0  # monotonic time of the latest read or arrival, by which a reader spots a silent node
        self._downloads = downloads
        self._url = url
        self._geometry = geometry
        self._end = geometry.stripes if end is None else end
        self._response: aiohttp.ClientResponse | None = None  # None while the stream is closed
        self._received = ReceiveBuffer()  # what has arrived of the response and has not been returned yet
        self._next_frame = 0  # the one that the response continues with, or -1 if it is spent

    @property
    def node_sent_at(self) -> float:
        """When bytes of any shard last came from this stream's node."""
        return self._downloads.received_at.get(self._url, -math.inf)

    async def read(self, number: int) -> Frame:
        with suppress(CutOff):  # it may have been a later frame, sent in advance, that broke the connection
            return await self._read(number, alone=False)
        return await self._read(number, alone=True)

    async def read_alone(self, number: int) -> Frame:
        """As `read`, but the node is asked for no later frame."""
        return await self._read(number, alone=True)

    async def _read(self, number: int, *, alone: bool) -> Frame:
        self.heard_at = time.monotonic()
        if self._geometry.small:
            data = await self._downloads.read_small(self._url, ReadSmall(self.grant, self.name))
            return check(self.name, self._geometry, number, split(data))
        try:
            with reaching(self._url):
                response = self._response
                if not response or self._next_frame != number:
                    end = number + 1 if alone else self._end
                    response = await self._open(number, end)
                await self._receive(response, self._frame_bytes(number))
        except BaseException:
            self.close()
            raise
        self._next_frame = -1 if alone else number + 1
        return self._take(number, self._frame_bytes(number))

    def read_nowait(self, number: int) -> Frame | None:
        """The frame, if it has arrived and is intact. Otherwise `read` waits for it, or says what is wrong."""
        if self._response and self._next_frame == number:
            frame_bytes = self._frame_bytes(number)
            with suppress(aiohttp.ClientError, OSError, Damaged):
                if len(self._received) < frame_bytes:
                    self._received.add(self._response.content.read_nowait())
                if len(self._received) >= frame_bytes:
                    self._next_frame += 1
                    return self._take(number, frame_bytes)
        return None

    def close(self) -> None:
        if self._response:
            self._response.close()  # a connection that was read to its end is back in the pool already
            self._response = None
            self._received = ReceiveBuffer()

    async def _open(self, number: int, end: int) -> aiohttp.ClientResponse:
        self.close()
        read_bytes = min(READ_BYTES, self.buffer_bytes // _READS_IN_BUFFER)
        byte_range = f"bytes={self._geometry.offset(number)}-{self._geometry.offset(end) - 1}"
        self._response = await self._downloads.http.session.get(
            f"{self._url}{SHARDS_PATH}/{self.name}",
            headers={**bearer(self.grant), "Range": byte_range},
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS),
            read_bufsize=read_bytes // _LOW_WATER_PARTS,
        )
        if self._response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            raise Damaged(f"block {number} is missing")
        if self._response.status != HTTPStatus.PARTIAL_CONTENT:
            raise await error_of_response(self._response)
        if self._response.connection:
            enlarge_reads(self._response.connection.transport, read_bytes)
        return self._response

    async def _receive(self, response: aiohttp.ClientResponse, wanted_bytes: int) -> None:
        """Wait until so many bytes have been received, or the response has ended."""
        try:
            while len(self._received) < wanted_bytes:
                piece = await response.content.readany()
                if not piece:
                    return
                self.heard_at = time.monotonic()
                self._downloads.received_at[self._url] = self.heard_at
                self._received.add(piece)
        except aiohttp.ClientPayloadError:
            raise CutOff(f"{self._url} stopped in mid-shard") from None

    def _frame_bytes(self, number: int) -> int:
        return HEAD_BYTES + self._geometry.block_bytes(number)

    def _take(self, number: int, frame_bytes: int) -> Frame:
        frame = split(self._received.take(frame_bytes))
        return check(self.name, self._geometry, number, frame)
