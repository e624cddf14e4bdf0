"""What every operation is given: a request whose signature has been verified."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from aiohttp import web

from ..client.buffer_budget import BufferBudget
from ..client.session import Session
from . import xml_documents
from .errors import S3Error
from .exchange import Exchange
from .payload import Payload
from .request_head import RequestHead
from .signature import VerifiedSignature
from .xml_documents import MAX_DOCUMENT_BYTES, Field


@dataclass(frozen=True)
class AuthenticatedRequest:
    """The gateway checks no rights itself. `session` has the sender's credential, so the coordinator checks them."""

    exchange: Exchange
    head: RequestHead
    signature: VerifiedSignature
    session: Session
    region: str
    download_budget: BufferBudget

    def payload(self, required_algorithm: str | None = None) -> Payload:
        """The body, as the content of an object or a part."""
        if not self.head.sent_headers.keys() & {"content-length", "transfer-encoding"}:
            raise S3Error("MissingContentLength", "A put needs a Content-Length, even if it is 0.")
        return Payload(self.head, self.signature, self.exchange.read_body(), required_algorithm)

    async def read_xml(self, root: str, *, checksum_covers_body: bool = True) -> Element:
        """The body, as a document with this root element. An empty body gives an empty root."""
        body = self.exchange.read_body()
        payload = Payload(self.head, self.signature, body, checksum_covers_body=checksum_covers_body)
        if payload.size_hint > MAX_DOCUMENT_BYTES:
            raise _document_too_long()
        data = bytes(await payload.read(MAX_DOCUMENT_BYTES + 1))
        if len(data) > MAX_DOCUMENT_BYTES:
            raise _document_too_long()
        if not data:
            return Element(root)
        return await asyncio.to_thread(xml_documents.parse, data, root)

    def xml_response(self, root: str, fields: Iterable[Field], headers: dict[str, str] | None = None) -> web.Response:
        return self.exchange.xml_response(xml_documents.render(root, fields), headers)


def _document_too_long() -> S3Error:
    return S3Error("MaxMessageLengthExceeded", f"A request's XML may take {MAX_DOCUMENT_BYTES >> 20} MiB at most.")
