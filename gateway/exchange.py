"""One HTTP request and its response: the body coming in, and documents, errors and streams going out.

Until a streamed response has started, an error is sent as an S3 error document with its own status. After that the
status has gone out, so an error either ends the document of `slow_xml_response` or breaks the connection.
"""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Mapping

from aiohttp import web
from aiohttp.http import HttpProcessingError, HttpVersion11

from ..protocol.errors import PlanariaError, describe
from ..protocol.transport.buffers import enlarge_reads
from .errors import STALE_HEADERS, S3Error
from .xml_documents import PROLOG, Field, render, replace_illegal_characters

log = logging.getLogger(__name__)

_BODY_TIMEOUT_SECONDS = 60
_KEEPALIVE_SECONDS = 5
_XML_HEADERS = {"Content-Type": "application/xml"}


class Exchange:
    def __init__(self, http: web.Request) -> None:
        self.http = http
        self.request_id = os.urandom(8).hex().upper()
        # The S3 operation's name, for the log. The daemon sets it once the request has been routed.
        self.operation: str | None = None
        # The response whose status has been sent, if any. `start_stream` sets it.
        self.stream: web.StreamResponse | None = None
        self._is_stale = False  # `mark_stale` sets it.
        # Whether the client is holding its body back until it gets 100 Continue. `read_body` clears it.
        expects_continue = http.headers.get("Expect", "").lower() == "100-continue"
        self._awaits_continue = expects_continue and http.version == HttpVersion11

    def mark_stale(self, _: str) -> None:
        """The response rests on an offline read."""
        self._is_stale = True

    def has_hung_up(self) -> bool:
        """Whether the client has closed its connection."""
        return self.http.transport is None or self.http.transport.is_closing()

    async def read_body(self) -> AsyncIterator[bytes]:
        """The raw body. 100 Continue is sent only when this is first read, so an early refusal costs no upload."""
        if self._awaits_continue and self.http.transport:
            self.http.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._awaits_continue = False
        enlarge_reads(self.http.transport)
        try:
            while not self.http.content.at_eof():
                async with asyncio.timeout(_BODY_TIMEOUT_SECONDS):
                    piece = await self.http.content.readany()
                yield piece
        except TimeoutError:
            message = f"Nothing of the body arrived for {_BODY_TIMEOUT_SECONDS} s. Send the request again."
            raise S3Error("RequestTimeout", message) from None
        except (OSError, web.RequestPayloadError, HttpProcessingError) as error:
            raise S3Error("IncompleteBody", f"The body did not arrive whole: {describe(error)}.") from None

    def response(
        self, status: int = 200, headers: Mapping[str, str] | None = None, body: bytes | None = None
    ) -> web.Response:
        response = web.Response(status=status, headers=headers, body=body)
        self._add_common_headers(response)
        return response

    def xml_response(
        self, document: bytes, headers: Mapping[str, str] | None = None, status: int = 200
    ) -> web.Response:
        return self.response(status, {**_XML_HEADERS, **(headers or {})}, PROLOG + document)

    async def start_stream(self, status: int, headers: Mapping[str, str]) -> web.StreamResponse:
        self.stream = web.StreamResponse(status=status, headers=headers)
        self._add_common_headers(self.stream)
        await self.stream.prepare(self.http)
        return self.stream

    async def slow_xml_response(self, document: Awaitable[bytes]) -> web.StreamResponse:
        """Respond with a document that may take long to produce.

        If it does, this keeps the client from timing out as S3 does: it sends the status 200 and then spaces, and the
        document that follows may be an error.
        """
        task = asyncio.ensure_future(document)
        try:
            if await _finishes_within(task, _KEEPALIVE_SECONDS):
                return self.xml_response(task.result())
            stream = await self.start_stream(200, _XML_HEADERS)
            await stream.write(PROLOG)
            while not await _finishes_within(task, _KEEPALIVE_SECONDS):
                await stream.write(b" ")
            if error := task.exception():
                await stream.write(self._error_document(self._log_and_convert(error)))
            else:
                await stream.write(task.result())
            return stream
        finally:
            task.cancel()

    def error_response(self, error: Exception) -> web.StreamResponse:
        if self.stream:
            # The status has gone out, so only a broken connection can tell the client that the body is incomplete.
            if not isinstance(error, ConnectionError | TimeoutError):  # These mean that the client left or stalled.
                self._log_and_convert(error)
            if self.http.transport:
                self.http.transport.abort()
            return self.stream
        s3_error = self._log_and_convert(error)
        if s3_error.status == 304:
            return self.response(304, s3_error.headers)
        return self.xml_response(self._error_document(s3_error), s3_error.headers, s3_error.status)

    def _log_and_convert(self, error: BaseException) -> S3Error:
        log_fields = {
            "request": self.request_id,
            "operation": self.operation or self.http.method,
            "path": self.http.rel_url.raw_path,
        }
        if not isinstance(error, S3Error | PlanariaError):
            log.error("a request failed", extra=log_fields, exc_info=error)
            return S3Error("InternalError", f"The gateway failed with {type(error).__name__}. Its log has the details.")
        s3_error = S3Error.of(error)
        level = logging.WARNING if s3_error.status >= 500 or self.stream else logging.DEBUG
        log.log(level, "a request was refused", extra={**log_fields, "code": s3_error.code, "cause": str(s3_error)})
        return s3_error

    def _error_document(self, error: S3Error) -> bytes:
        fields: list[Field] = [
            ("Code", error.code),
            ("Message", replace_illegal_characters(str(error))),
            ("Resource", replace_illegal_characters(self.http.rel_url.raw_path)),
            ("RequestId", self.request_id),
        ]
        return render("Error", fields)

    def _add_common_headers(self, response: web.StreamResponse) -> None:
        response.headers["x-amz-request-id"] = self.request_id
        response.headers["Server"] = "Planaria"
        if self._is_stale:
            response.headers.update(STALE_HEADERS)
        # If the body has not all arrived, what comes next on the connection could be the body or a new request.
        if self._awaits_continue or not self.http.content.is_eof():
            response.force_close()


async def _finishes_within(task: asyncio.Future[bytes], seconds: float) -> bool:
    done, _ = await asyncio.wait([task], timeout=seconds)
    return bool(done)
