"""The operations that read an object, or what is known about it."""

from aiohttp import web

from ..client.buffer_budget import BufferShare
from ..client.reader import open_reader
from ..protocol import limits
from ..protocol.messages import client_api as api
from . import checksums, conditions, headers
from .authenticated_request import AuthenticatedRequest
from .conditions import Range
from .download_body import send_body
from .errors import S3Error, quoted
from .request_head import RequestHead, whole_number
from .xml_documents import Field

_MAX_BUFFERED_BYTES = 64 * 1024  # A body up to this size is sent with its headers, and a larger one is streamed.
_CACHING_HEADERS = ("cache-control", "expires")


class _ReadOptions:
    """The range, part and conditions that GetObject or HeadObject asks for."""

    def __init__(self, head: RequestHead) -> None:
        self._head = head
        self.range = Range.parse(head.headers.get("range", ""))
        self._part_number = head.part_number() if "partNumber" in head.query else None
        if self.range and self._part_number:
            raise S3Error("InvalidRequest", "Ask for a Range or a partNumber, not both.")

    def select_range(self, info: api.ObjectInfo) -> tuple[int, int]:
        """The start and the end of the bytes to send. Raises if this version does not meet the conditions."""
        result = conditions.evaluate_read(self._head.headers, info)
        if result == "changed":
            raise conditions.precondition_failed(info)
        if result == "unchanged":
            content_headers = headers.stored_content_headers(info)
            caching_headers = {name: value for name, value in content_headers.items() if name in _CACHING_HEADERS}
            raise S3Error("NotModified", "The object has not changed.", conditions.validators(info) | caching_headers)
        return self._partial_range(info) or (0, info.size)

    def status_and_headers(self, info: api.ObjectInfo) -> tuple[int, dict[str, str]]:
        start, end = self.select_range(info)
        is_partial = self._partial_range(info) is not None
        response_headers = conditions.validators(info) | headers.to_send(info, self._head.query)
        response_headers["Accept-Ranges"] = "bytes"
        response_headers["Content-Length"] = str(end - start)
        if is_partial:
            response_headers["Content-Range"] = f"bytes {start}-{end - 1}/{info.size}"
        if self._part_number and _is_multipart(info):
            response_headers["x-amz-mp-parts-count"] = str(len(info.part_sizes))
        wants_checksum = self._head.headers.get(checksums.MODE_HEADER, "").upper() == "ENABLED"
        if wants_checksum and end - start == info.size:  # The checksum is of the whole object.
            checksum = checksums.from_stored_headers(info.headers)
            if checksum:
                response_headers |= checksum.headers_with_type
        status = 206 if is_partial else 200
        return status, response_headers

    def _partial_range(self, info: api.ObjectInfo) -> tuple[int, int] | None:
        """The start and the end of the requested part or range, or None if the response is the whole object."""
        if self._part_number:
            return _range_of_part(info, self._part_number)
        if self.range and conditions.if_range_matches(self._head.headers, info):
            return self.range.within(info.size)
        return None


def _range_of_part(info: api.ObjectInfo, number: int) -> tuple[int, int] | None:
    if number > len(info.part_sizes):
        raise S3Error("InvalidPartNumber", f"The object's last part is number {len(info.part_sizes)}.")
    start = sum(info.part_sizes[: number - 1])
    size = info.part_sizes[number - 1]
    if size:
        return start, start + size
    if info.size:
        raise S3Error("InvalidRange", f"Part {number} is empty.", {"Content-Range": f"bytes */{info.size}"})
    return None  # Content-Range cannot describe an empty range, so an empty object is sent whole.


def _is_multipart(info: api.ObjectInfo) -> bool:
    """No single writer sees all of a multipart object, so it has no hash."""
    return info.blake3 is None


async def fetch_object_info(request: AuthenticatedRequest) -> api.ObjectInfo:
    located = await request.session.call(api.LOCATE, api.Locate(request.head.bucket, request.head.key, offset=None))
    return located.info


async def head_object(request: AuthenticatedRequest) -> web.Response:
    options = _ReadOptions(request.head)
    status, response_headers = options.status_and_headers(await fetch_object_info(request))
    return request.exchange.response(status, response_headers)


async def get_object(request: AuthenticatedRequest) -> web.StreamResponse:
    head = request.head
    options = _ReadOptions(head)
    offset_hint = options.range.offset if options.range else 0
    share = BufferShare(request.download_budget)
    opening = open_reader(request.session, head.bucket, head.key, options.select_range, offset_hint, share=share)
    async with opening as reader:
        status, response_headers = options.status_and_headers(reader.info)
        if reader.end - reader.start <= _MAX_BUFFERED_BYTES:
            body = b"".join([piece async for piece in reader])
            return request.exchange.response(status, response_headers, body)
        stream = await request.exchange.start_stream(status, response_headers)
        await send_body(reader, share, request.exchange.http)
        return stream


async def get_object_tagging(request: AuthenticatedRequest) -> web.Response:
    """No object has tags, since none can be set. This exists because the AWS CLI asks for them before it copies."""
    await fetch_object_info(request)
    return request.xml_response("Tagging", [("TagSet", [])])


async def get_object_attributes(request: AuthenticatedRequest) -> web.Response:
    info = await fetch_object_info(request)
    part_fields = _object_part_fields(request.head, info)
    checksum_fields = checksums.xml_fields_with_type(checksums.from_stored_headers(info.headers))
    attributes: list[Field] = [
        ("ETag", info.etag),
        ("Checksum", checksum_fields or None),
        ("ObjectParts", part_fields if _is_multipart(info) else None),
        ("StorageClass", "STANDARD"),
        ("ObjectSize", info.size),
    ]
    requested = {name.strip() for name in request.head.headers.get("x-amz-object-attributes", "").split(",")}
    if unknown := requested - dict(attributes).keys():
        raise S3Error("InvalidArgument", f"{quoted(min(unknown))} in x-amz-object-attributes is not an attribute.")
    fields = [(name, content) for name, content in attributes if name in requested]
    response_headers = {"Last-Modified": conditions.validators(info)["Last-Modified"]}
    return request.xml_response("GetObjectAttributesResponse", fields, response_headers)


def _object_part_fields(head: RequestHead, info: api.ObjectInfo) -> list[Field]:
    """The page of the object's parts that GetObjectAttributes asks for."""
    marker = whole_number(head.headers.get("x-amz-part-number-marker", "0"), "x-amz-part-number-marker")
    max_parts = whole_number(head.headers.get("x-amz-max-parts", str(limits.PAGE)), "x-amz-max-parts")
    max_parts = min(max_parts, limits.PAGE)
    sizes = info.part_sizes[marker : marker + max_parts]
    next_marker = marker + len(sizes)
    fields: list[Field] = [
        ("PartsCount", len(info.part_sizes)),
        ("PartNumberMarker", marker),
        ("NextPartNumberMarker", next_marker),
        ("MaxParts", max_parts),
        ("IsTruncated", next_marker < len(info.part_sizes)),
    ]
    for number, size in enumerate(sizes, marker + 1):
        fields.append(("Part", [("PartNumber", number), ("Size", size)]))
    return fields
