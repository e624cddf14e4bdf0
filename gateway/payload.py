"""A body on its way to the writer: it is decoded, hashed as it passes, and verified before its end is reported.

The writer takes a short read for the end of its source. A source here is in one of these states:

    streaming   Reads return all that was asked for. These bytes have not been verified, and may still be being hashed.
    verifying   The body has ended. The read that found this waits for the hashes and checks the request's claims.
    verified    That read has returned. The ETag, `checksum` and `stored_headers` are final.

Invariants:

- No short read returns before every check has passed: the length, the chunks' signatures, the trailer, the SHA-256, the
  Content-MD5 and the checksum, as far as the request has them.
- Each byte is hashed once and in order, since the source cannot seek.
- At most one read's bytes are being hashed in threads at a time, which bounds the memory and keeps the order.

What a failure leaves: a failed check raises from `read`. The writer then abandons its lease and does not commit, so
the key keeps its old version, and the nodes delete the unverified bytes that they were sent. If the gateway crashes
before the commit, the lease expires with the same result.
"""

import asyncio
import re
from collections.abc import AsyncIterable, AsyncIterator, Callable

from ..client.sources import StreamSource
from ..protocol import limits
from ..protocol.formats.frames import Buffer
from . import checksums
from .aws_chunked import TRAILER_SIGNATURE, ChunkDecoder, ChunkVerifier
from .checksums import HASHES, Checksum
from .errors import S3Error, quoted, unsupported
from .headers import has_aws_chunked_encoding
from .request_head import RequestHead, whole_number
from .signature import UNSIGNED_PAYLOAD, VerifiedSignature

_INLINE_HASH_BYTES = 64 * 1024  # Hashing this much takes less time than handing it to threads would.
_DECODED_LENGTH_HEADER = "x-amz-decoded-content-length"

# The values of x-amz-content-sha256 that announce an aws-chunked body.
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_SIGNED_CHUNKS = ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")


class HashingSource:
    """A `PutSource` that knows, once it has ended, its ETag and its checksum by `algorithm`."""

    def __init__(self, pieces: AsyncIterable[Buffer], size_hint: int, algorithm: str | None) -> None:
        self.size_hint = size_hint
        # The last read sets this, if there is an algorithm.
        self.checksum: Checksum | None = None
        # The headers to commit. The caller adds the content headers, and the last read adds the checksum.
        self.stored_headers: dict[str, str] = {}
        self._algorithm = algorithm
        self._source = StreamSource(pieces, size_hint)
        self._hashes = {name: HASHES[name]() for name in {"md5", algorithm or "md5"}}
        # Every function that must be given each byte once. `Payload` adds its own before the first read.
        self._hash_updates: list[Callable[[Buffer], None]] = [hasher.update for hasher in self._hashes.values()]
        # The latest work that `_start_hashing` gave to threads.
        self._hashing: asyncio.Future[list[BaseException | None]] | None = None
        self._verified = False

    def etag(self) -> str:
        return self._hashes["md5"].digest().hex()

    async def read(self, count: int) -> Buffer:
        data = await self._source.read(count)
        if len(data):
            await self._start_hashing(memoryview(data))
        if len(data) < count and not self._verified:
            await self._wait_for_hashing()
            if self._algorithm:
                self.checksum = Checksum.from_digest(self._algorithm, self._hashes[self._algorithm].digest())
                self.stored_headers |= self.checksum.header
            self._verify()
            self._verified = True
        return data

    def _verify(self) -> None:
        """Raise unless the bytes are those that the sender meant. The reader of a copy has verified them already."""

    async def _start_hashing(self, data: memoryview) -> None:
        """This waits only for the previous bytes, so that these are hashed while the writer codes and sends them."""
        await self._wait_for_hashing()
        if len(data) > _INLINE_HASH_BYTES:
            loop = asyncio.get_running_loop()
            jobs = [loop.run_in_executor(None, update, data) for update in self._hash_updates]
            self._hashing = asyncio.gather(*jobs, return_exceptions=True)
        else:
            for update in self._hash_updates:
                update(data)

    async def _wait_for_hashing(self) -> None:
        if not self._hashing:
            return
        for error in await self._hashing:
            if error:
                raise error


class Payload(HashingSource):
    """A request's body, and what its headers claim about it.

    `required_algorithm` is the checksum algorithm of the upload that a part belongs to. Without `checksum_covers_body`,
    a checksum in the headers describes something else, and is ignored.
    """

    def __init__(
        self,
        head: RequestHead,
        signature: VerifiedSignature,
        raw_body: AsyncIterable[bytes],
        required_algorithm: str | None = None,
        *,
        checksum_covers_body: bool = True,
    ) -> None:
        content_sha256 = signature.content_sha256
        self._claimed_sha256 = content_sha256.lower() if _is_sha256(content_sha256) else None
        self._chunk_verifier = None
        if content_sha256 in _SIGNED_CHUNKS and signature.signing:
            self._chunk_verifier = ChunkVerifier(signature.signing)
        is_chunked = _is_chunked(head, signature)
        self._chunk_decoder = ChunkDecoder(self._chunk_verifier) if is_chunked else None
        self._claimed_size = _claimed_size(head, is_chunked)
        self._claimed_md5 = _claimed_md5(head)
        self._claimed_checksum = checksums.from_request_headers(head.headers) if checksum_covers_body else None
        # The name of the trailer that will hold the checksum, or "" if none is announced.
        self._trailer_name = head.headers.get("x-amz-trailer", "").lower()
        # `_decode` sets these when the body ends.
        self._trailers: dict[str, str] = {}
        super().__init__(self._decode(raw_body), self._claimed_size or 0, self._choose_algorithm(required_algorithm))
        if self._claimed_sha256 and "sha256" not in self._hashes:
            self._hashes["sha256"] = HASHES["sha256"]()
            self._hash_updates.append(self._hashes["sha256"].update)
        if self._chunk_verifier:
            self._hash_updates.append(self._chunk_verifier.update)

    def _choose_algorithm(self, required: str | None) -> str | None:
        given = None
        if claimed := self._claimed_checksum:
            given = claimed.algorithm
            if not checksums.decode_digest(claimed.value, given):
                raise S3Error(
                    "InvalidRequest", f"{checksums.HEADER_PREFIX}{given} must be a {given.upper()} digest in base 64."
                )
        if self._trailer_name:
            if given or not self._chunk_decoder:
                raise S3Error("InvalidRequest", "A trailer needs an aws-chunked body, and no checksum in the headers.")
            given = checksums.parse_algorithm(self._trailer_name.removeprefix(checksums.HEADER_PREFIX))
        if given and required and given != required:
            raise S3Error("InvalidRequest", f"The upload uses {required.upper()}, and this part has {given.upper()}.")
        return given or required

    async def _decode(self, raw_body: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
        """The body without any framing. Raises if it is longer or shorter than its headers claim."""
        claimed_size = self._claimed_size
        size = 0
        async for piece in raw_body:
            data = self._chunk_decoder.feed(piece) if self._chunk_decoder else piece
            size += len(data)
            if claimed_size is not None and size > claimed_size:
                raise S3Error("IncompleteBody", f"The body is longer than its stated {claimed_size:,} bytes.")
            yield data
        if self._chunk_decoder:
            self._trailers = self._chunk_decoder.finish()
        if claimed_size is not None and size != claimed_size:
            raise S3Error("IncompleteBody", f"The body ended after {size:,} of its {claimed_size:,} bytes.")

    def _verify(self) -> None:
        if self._chunk_verifier:
            self._chunk_verifier.finish(self._trailers)
        announced_trailers = {self._trailer_name} if self._trailer_name else set()
        if self._trailers.keys() - {TRAILER_SIGNATURE} != announced_trailers:
            raise S3Error("MalformedTrailerError", "The body's trailer is not the one that x-amz-trailer names.")
        if self._claimed_sha256 and self._claimed_sha256 != self._hashes["sha256"].digest().hex():
            raise _digest_mismatch("XAmzContentSHA256Mismatch", "x-amz-content-sha256")
        if self._claimed_md5 and self._claimed_md5.hex() != self.etag():
            raise _digest_mismatch("BadDigest", "Content-MD5")
        if self._claimed_checksum:
            claimed_value: str | None = self._claimed_checksum.value
        else:
            claimed_value = self._trailers.get(self._trailer_name)
        if self.checksum and claimed_value not in (None, self.checksum.value):
            raise _digest_mismatch("BadDigest", f"{self.checksum.algorithm.upper()} checksum")


def _is_sha256(text: str) -> bool:
    return re.fullmatch("[0-9a-fA-F]{64}", text) is not None


def _is_chunked(head: RequestHead, signature: VerifiedSignature) -> bool:
    """Wherever the headers leave doubt, the request is refused, so that framing is never stored as data."""
    content_sha256 = signature.content_sha256
    if content_sha256 == _UNSIGNED_CHUNKS or (content_sha256 in _SIGNED_CHUNKS and signature.signing):
        return True
    if content_sha256.startswith("STREAMING-"):
        raise unsupported(f"{quoted(content_sha256)} with this kind of signature")
    has_hash = _is_sha256(content_sha256)
    if not has_hash and content_sha256 != UNSIGNED_PAYLOAD:
        raise S3Error(
            "InvalidArgument", f"x-amz-content-sha256 must be a SHA-256, {UNSIGNED_PAYLOAD} or a STREAMING- value."
        )
    has_encoding = has_aws_chunked_encoding(head.headers)
    if (has_encoding and has_hash) or (not has_encoding and _DECODED_LENGTH_HEADER in head.headers):
        raise S3Error("InvalidRequest", "An aws-chunked body needs a STREAMING- value in x-amz-content-sha256.")
    return has_encoding


def _claimed_size(head: RequestHead, is_chunked: bool) -> int | None:
    header = _DECODED_LENGTH_HEADER if is_chunked else "content-length"
    if header not in head.headers:
        return None
    size = whole_number(head.headers[header], header)
    if size > limits.SEGMENT_BYTES:
        raise S3Error(
            "EntityTooLarge", f"One put holds at most {limits.SEGMENT_BYTES >> 40} TiB. Use a multipart upload."
        )
    return size


def _claimed_md5(head: RequestHead) -> bytes | None:
    if "content-md5" not in head.headers:
        return None
    digest = checksums.decode_digest(head.headers["content-md5"], "md5")
    if not digest:
        raise S3Error("InvalidDigest", "Content-MD5 must be 16 bytes in base 64.")
    return digest


def _digest_mismatch(code: str, what: str) -> S3Error:
    return S3Error(code, f"The body does not match its {what}, so nothing was stored. Send it again.")
