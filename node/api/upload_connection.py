"""The node's end of one connection of an upload. protocol/transport/shard_upload.py describes what passes over it."""

import asyncio

import msgspec
from aiohttp import web

from ...protocol.errors import BadRequest
from ...protocol.messages.node_api import UploadHead, UploadResult
from ...protocol.transport.buffers import enlarge_reads
from ...protocol.transport.shard_upload import CONNECTION_HEADER, PROGRESS_HEADER, RESULT, STRIPES_HEADER
from ...protocol.transport.stalls import Pulse

_HEAD_LIMIT_BYTES = 1 << 20
_HEAD_TIMEOUT_SECONDS = 30
_ENDED_EARLY = "The upload ended early."
_LONGEST_NUMBER = 9


class UploadConnection:
    def __init__(self, request: web.Request) -> None:
        number = request.headers.get(CONNECTION_HEADER, "")
        self.number = int(number) if number.isdecimal() and len(number) <= _LONGEST_NUMBER else 0  # 0 if it has none
        self.is_lost = False  # it broke, or was replaced; nothing more is taken from it
        self.response = web.StreamResponse(headers={PROGRESS_HEADER: "1"})
        self.response.force_close()  # after a refusal, the rest of the body is never read
        self._request = request
        self._has_responded = asyncio.Event()

    async def read_head(self) -> UploadHead:
        content = self._request.content
        try:
            async with asyncio.timeout(_HEAD_TIMEOUT_SECONDS):
                length = int.from_bytes(await content.readexactly(4), "little")
                if length > _HEAD_LIMIT_BYTES:
                    raise BadRequest(f"An upload's head is at most {_HEAD_LIMIT_BYTES:,} bytes long.")
                return msgspec.msgpack.decode(await content.readexactly(length), type=UploadHead)
        except (ValueError, OverflowError, RecursionError, TimeoutError) as error:
            raise BadRequest(f"The upload's head is malformed or late: {error}") from None
        except (asyncio.IncompleteReadError, OSError, web.RequestPayloadError):
            raise BadRequest(_ENDED_EARLY) from None

    async def respond(self, stripes: int) -> None:
        """Send the headers, which tell the writer from which stripe to go on."""
        if self.number:
            self.response.headers[STRIPES_HEADER] = str(stripes)
        enlarge_reads(self._request.transport)
        try:
            await self.response.prepare(self._request)
        except ConnectionError:
            self.is_lost = True
        finally:
            self._has_responded.set()

    async def read(self) -> bytes:
        """All that has arrived, or nothing if the connection is lost. Raises if the body ends, as it does after END."""
        await self._has_responded.wait()
        try:
            piece = await self._request.content.readany()
        except (OSError, web.RequestPayloadError):
            self.is_lost = True
            return b""
        if not piece:
            raise BadRequest(_ENDED_EARLY)
        return piece

    async def acknowledge(self, frames: int) -> None:
        if frames and self.number:
            await self._write(Pulse.STORED.value * frames)

    async def send_pulse(self, pulse: Pulse) -> None:
        """A writer gets only the kinds that it knows."""
        if PROGRESS_HEADER not in self._request.headers:
            pulse = Pulse.ALIVE
        await self._write(pulse.value)

    async def send_result(self, result: UploadResult) -> None:
        await self._write(RESULT + msgspec.msgpack.encode(result))

    def abort(self) -> None:
        """Close it, and wake its reader."""
        self.is_lost = True
        self._request.content.set_exception(ConnectionResetError())
        if self._request.transport:
            self._request.transport.abort()

    async def _write(self, data: bytes) -> None:
        try:
            await self.response.write(data)
        except ConnectionError:
            self.abort()
