"""Streaming one shard to a node. Clients do it, and so do nodes that pass a shard on.

The request is a length, an `UploadHead`, the frames and `END`. While it lasts, the node responds with a byte at
intervals, a `Pulse`, so that a slow link or disk can be told from a stalled one. Then come `RESULT` and an
`UploadResult`. Pulses report progress only if both the request and the response carry PROGRESS_HEADER.

An upload may take several connections, which the request numbers in CONNECTION_HEADER. A node that understands that
acknowledges each frame, and says in STRIPES_HEADER how many its draft has. A later connection sends its head, waits for
that number, and goes on from there. node/api/drafts.py has the node's side.

States of an upload:

    connecting   No node has responded on the present connection, or there is none.
    connected    The node has responded, and takes frames.
    succeeded    Its result has receipts: the node has synced the shard. Nodes further on may still have failed.
    failed       Its result has no receipt: the node refused, or was given up.

Invariants:

- An upload that has ended has a result, which never changes. Frames sent to it are dropped.
- A frame is kept until the node has acknowledged it, or is known not to do that. The sender waits while a window of
  them is kept, so memory is bounded.
- A node has stalled while it is silent, or makes no progress though the sender waits for it. It is given up once the
  put could have done without it for a while, and later in any case (upload_watch.py). So it cannot block for ever.
- A connection that is left is reset, so that what it has queued does not cross the link too.

A node that does not receive `END` discards its draft, at once or after `hold_seconds`. One that does may keep the shard
even though its receipt is lost. That shard is not part of any object unless the catalog commits the segment.
"""

import asyncio
import errno
import socket
import struct
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from typing import Protocol

import aiohttp
import msgspec

from ..errors import PlanariaError, Unavailable, Unreachable
from ..formats.frames import END, Buffer, Frame
from ..messages.node_api import SHARDS_PATH, UploadHead, UploadResult
from ..messages.route import WireError
from .futures import ignore_error
from .http_client import Http, LocalShortage, bearer, error_of_response, reaching
from .stalls import Pulse, StallHistory
from .upload_watch import UploadWatch, Verdict
from .upload_window import UploadWindow

PROGRESS_HEADER = "Planaria-Progress"
CONNECTION_HEADER = "Planaria-Connection"
STRIPES_HEADER = "Planaria-Stripes"
PULSE_SECONDS = 0.5
RESULT = b"="


class OtherUploads(Protocol):
    """What an upload asks about those of the same segment."""

    def viable(self) -> bool:
        """Whether the uploads that have not failed are enough."""

    def can_spare_stalled(self) -> bool:
        """Whether those that are connected and have not stalled are enough."""


class Upload:
    def __init__(
        self, http: Http, head: UploadHead, grant: str, window_bytes: int, history: StallHistory, others: OtherUploads
    ) -> None:
        self.target = head.target
        self.result: UploadResult | None = None  # None while it runs; `_run` sets it
        self.shortage: LocalShortage | None = None  # if it failed for that
        self.window = UploadWindow(window_bytes)
        self.watch = UploadWatch(hold_seconds=head.hold_seconds)
        self._http = http
        self._head = head
        self.grant = grant  # for the next connection; the sender may replace it with a later one
        self._history = history
        self._others = others
        self._connections = 0  # how many have been opened
        self._is_given_up = False
        self._has_room = asyncio.Event()  # wakes the sender
        self._has_frames = asyncio.Event()  # wakes the request's body
        self.task = asyncio.create_task(self._run())

    @property
    def failed(self) -> bool:
        return self.result is not None and not self.result.receipts

    async def send(self, frames: Sequence[Frame]) -> None:
        while self.result is None and self.window.is_full:
            self._has_room.clear()
            await self._has_room.wait()
        if self.result is None:
            self.window.add(frames)
            self._has_frames.set()

    def end(self) -> None:
        self.window.ended = True
        self._has_frames.set()

    def give_up(self) -> None:
        """It fails within one pulse, and says how its node has stalled."""
        self._is_given_up = True

    async def _run(self) -> None:
        try:
            while (result := await self._use_connection()) is None:
                await asyncio.sleep(PULSE_SECONDS)
                self._tick()
            self.result = result
            if result.receipts:
                self._history.record_success(self.target.url, time.monotonic())
        except PlanariaError as error:
            self.result = UploadResult(failures={self.target.node: WireError.of(error)})
            self.shortage = error if isinstance(error, LocalShortage) else None
        finally:
            self.result = self.result or UploadResult()
            self.window.clear()
            self._has_room.set()

    async def _use_connection(self) -> UploadResult | None:
        """None if the upload is to go on over another."""
        self._connections += 1
        self.watch.begin_connection()
        exchange = asyncio.create_task(self._exchange())
        try:
            while True:
                done, _ = await asyncio.wait([exchange], timeout=PULSE_SECONDS)
                if done:
                    return self._result_of(exchange)
                if self._tick() is Verdict.RECONNECT:
                    return None
        finally:
            exchange.cancel()

    def _result_of(self, exchange: asyncio.Task[UploadResult]) -> UploadResult | None:
        try:
            return exchange.result()
        except Unreachable as error:
            if isinstance(error, LocalShortage) or not self.watch.can_resume:
                raise
            self.watch.record_error(str(error), refused=_is_refusal(error))
            return None

    def _tick(self) -> Verdict:
        """Raises if the node is to be given up."""
        url = self.target.url
        now = time.monotonic()
        self.watch.tick(PULSE_SECONDS, writer_waits=self.window.waits_for_node)
        spare_after_seconds = self._history.spare_after_seconds(url, now) if self._others.can_spare_stalled() else None
        verdict = self.watch.judge(PULSE_SECONDS, spare_after_seconds)
        is_in_vain = self.watch.has_stalled and not self._others.viable()
        if verdict is Verdict.GIVE_UP or self._is_given_up or is_in_vain:
            self._history.record_stall(url, now)
            raise (Unavailable if self.watch.waits_for_disk else Unreachable)(self.watch.describe(url))
        return verdict

    async def _exchange(self) -> UploadResult:
        url = self.target.url
        headers = {**bearer(self.grant), PROGRESS_HEADER: "1", CONNECTION_HEADER: str(self._connections)}
        may_send = asyncio.Event()
        if self._connections == 1:
            may_send.set()
        with reaching(url):
            async with self._http.session.put(
                url + SHARDS_PATH, data=self._body(may_send), headers=headers
            ) as response:
                if response.status != 200:
                    raise await error_of_response(response)
                self._note_response(response)
                may_send.set()
                try:
                    received = await self._read_response(response)
                except asyncio.CancelledError:
                    _reset(response)
                    raise
        try:
            return msgspec.msgpack.decode(received, type=UploadResult)
        except msgspec.DecodeError:
            raise Unreachable(f"{url} gave no receipt") from None

    def _note_response(self, response: aiohttp.ClientResponse) -> None:
        stripes = response.headers.get(STRIPES_HEADER, "")
        acknowledges = stripes.isdecimal()
        self.watch.record_response(reports_progress=PROGRESS_HEADER in response.headers, keeps_drafts=acknowledges)
        if self._connections > 1 and not self.window.go_on_from(int(stripes) if acknowledges else 0):
            raise PlanariaError(f"{self.target.url} has another part of the shard than was sent to it")
        if not acknowledges:
            self.window.expect_no_acknowledgements()
        self._has_room.set()

    async def _read_response(self, response: aiohttp.ClientResponse) -> bytes:
        """What follows RESULT."""
        async for piece in response.content.iter_any():
            pulses, has_result, rest = piece.partition(RESULT)
            self.watch.record_pulses(pulses)
            if stored := pulses.count(Pulse.STORED.value):
                self.window.acknowledge(stored)
                self._has_room.set()
            if has_result:
                return rest + await response.content.read()
        return b""

    async def _body(self, may_send: asyncio.Event) -> AsyncIterator[Buffer]:
        _ignore_error_of_current_task()
        connection = self._connections
        encoded = msgspec.msgpack.encode(msgspec.structs.replace(self._head, first_stripe=self.window.acknowledged))
        yield len(encoded).to_bytes(4, "little") + encoded
        await may_send.wait()
        while connection == self._connections:
            if frames := self.window.take_unsent():
                self._has_room.set()
                yield b"".join(part for frame in frames for part in (frame.head, frame.block))
            elif self.window.ended:
                yield END
                return
            else:
                self._has_frames.clear()
                await self._has_frames.wait()


def _is_refusal(error: Unreachable) -> bool:
    """Whether the node's host answers, and the node does not serve. No outage of a link looks like that."""
    cause = error.__context__
    return cause is None or (isinstance(cause, OSError) and cause.errno == errno.ECONNREFUSED)


def _reset(response: aiohttp.ClientResponse) -> None:
    if response.connection and (transport := response.connection.transport):
        with suppress(OSError, AttributeError):  # it has closed already
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        transport.abort()


def _ignore_error_of_current_task() -> None:
    """aiohttp writes a body in a task that nobody awaits, and which fails if the connection breaks at the body's end.

    The response reports the broken connection too, so asyncio need not log it as an exception that was never retrieved.
    """
    if task := asyncio.current_task():
        ignore_error(task)
