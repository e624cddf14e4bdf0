"""Signatures and aws-chunked bodies. The known answers are from Amazon's API reference."""

import asyncio
import random
import zlib
from base64 import b64encode
from datetime import UTC, datetime
from hashlib import md5

import pytest
from hypothesis import given
from hypothesis import strategies as st
from planaria.client.source_cursor import SourceCursor
from planaria.gateway.payload import Payload
from planaria.gateway.request_head import parse_head
from planaria.gateway.signature import VerifiedSignature, parse_signature

from .checks import quick, raises_s3_error

MIB = 1 << 20
SECRET = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
SIGNED_AT = datetime(2013, 5, 24, tzinfo=UTC).timestamp()
DATA = b"a" * 66_560


def signed_example(headers, seed, signatures, trailer=b""):
    headers = {
        "content-encoding": "aws-chunked",
        "host": "s3.amazonaws.com",
        "x-amz-date": "20130524T000000Z",
        "x-amz-decoded-content-length": "66560",
        "x-amz-storage-class": "REDUCED_REDUNDANCY",
        **headers,
    }
    headers["authorization"] = (
        "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"
        f"SignedHeaders={';'.join(sorted(headers))},Signature={seed}"
    )
    chunks = zip([DATA[:65_536], DATA[65_536:], b""], signatures, strict=True)
    body = b"\r\n".join(b"%x;chunk-signature=%s\r\n%s" % (len(data), signature, data) for data, signature in chunks)
    return parse_head("PUT", "/examplebucket/chunkObject.txt", headers.items(), []), body + trailer + b"\r\n"


SIGNED = signed_example(
    {"content-length": "66824", "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"},
    "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    [
        b"ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        b"0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        b"b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ],
)
WITH_TRAILER = signed_example(
    {"x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER", "x-amz-trailer": "x-amz-checksum-crc32c"},
    "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    [
        b"b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        b"1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        b"2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    ],
    b"x-amz-checksum-crc32c:sOO8/Q==\r\n"
    b"x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n",
)


def payload_of(head, body, piece_bytes, signature=None):
    async def pieces():
        for offset in range(0, len(body), piece_bytes):
            yield body[offset : offset + piece_bytes]

    return Payload(head, signature or parse_signature(head, SIGNED_AT).verify(SECRET), pieces())


def read_all(payload, stripe_bytes=MIB):
    async def drain():
        stripes = [await payload.read(stripe_bytes)]
        while len(stripes[-1]) == stripe_bytes:
            stripes.append(await payload.read(stripe_bytes))
        return b"".join(stripes)

    return asyncio.run(drain())


@pytest.mark.parametrize("sample", [SIGNED, WITH_TRAILER], ids=["signed", "trailer"])
@pytest.mark.parametrize(("piece_bytes", "stripe_bytes"), [(7, MIB), (87, 1000), (MIB, 65_536), (MIB, 66_560)])
def test_amazons_chunked_examples_verify_however_they_are_cut(sample, piece_bytes, stripe_bytes):
    payload = payload_of(*sample, piece_bytes)
    assert read_all(payload, stripe_bytes) == DATA
    assert payload.etag() == md5(DATA).hexdigest()


@pytest.mark.parametrize("sample", [SIGNED, WITH_TRAILER], ids=["signed", "trailer"])
def test_no_byte_of_a_signed_body_can_be_changed_or_cut_off(sample):
    head, body = sample
    codes = "SignatureDoesNotMatch", "IncompleteBody", "MalformedTrailerError"
    end = len(body.rstrip())
    for offset in [*range(100), *range(65_600, 65_730), *range(66_700, end)]:
        with raises_s3_error(*codes):
            read_all(payload_of(head, body[:offset] + bytes([body[offset] ^ 1]) + body[offset + 1 :], MIB))
        with raises_s3_error(*codes):
            read_all(payload_of(head, body[:offset], MIB))


@quick
@given(st.lists(st.sampled_from([b"0\r\n", b"\r\n", b"5\r\nhello", b"x", b"\n" * 300]), max_size=8), st.integers(1, 99))
def test_data_that_looks_like_framing_stays_data(chunks, piece_bytes):
    data = b"".join(chunks)
    body = b"".join(b"%X\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    body += b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % b64encode(zlib.crc32(data).to_bytes(4))
    head = parse_head("PUT", "/b/k", [("X-Amz-Trailer", "x-amz-checksum-crc32")], [])
    payload = payload_of(head, body, piece_bytes, VerifiedSignature("STREAMING-UNSIGNED-PAYLOAD-TRAILER"))
    assert read_all(payload, 64) == data


@pytest.mark.parametrize("size", [0, 10, MIB, 2 * MIB + 1])
def test_a_body_that_is_read_again_for_other_nodes_is_hashed_once(size):
    data = random.Random(size).randbytes(size)
    payload = payload_of(parse_head("PUT", "/b/k", [], []), data, 100_000, VerifiedSignature("UNSIGNED-PAYLOAD"))

    async def read_twice():
        cursor = SourceCursor(payload)
        cursor.mark()
        await cursor.read(MIB)
        await cursor.go_to(0)
        return b"".join([await cursor.read(MIB) for _ in range(size // MIB + 1)])

    assert asyncio.run(read_twice()) == data
    assert payload.etag() == md5(data).hexdigest()


def test_a_signature_holds_for_fifteen_minutes_and_one_secret():
    head, _ = SIGNED
    for skew_seconds in (-899, 899):
        assert parse_signature(head, SIGNED_AT + skew_seconds).verify(SECRET).signing
    for skew_seconds in (-901, 901):
        with raises_s3_error("RequestTimeTooSkewed"):
            parse_signature(head, SIGNED_AT + skew_seconds)
    with raises_s3_error("SignatureDoesNotMatch"):
        parse_signature(head, SIGNED_AT).verify(SECRET.lower())
