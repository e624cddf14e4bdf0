"""The stated limits, and the checks of names and metadata that client and coordinator both apply."""

import re
from collections.abc import Mapping

from .errors import BadRequest

KEY_BYTES = 1024
METADATA_BYTES = 16 * 1024  # an object's headers and metadata together
PARTS = 10_000  # of one multipart upload
SEGMENT_BYTES = 1 << 44
BUCKETS = 10_000
NODES = 2_000
PAGE = 1_000  # entries in one page of a listing
BATCH = 256  # requests in one message
MESSAGE_BYTES = 16 << 20
RETRY_SECONDS = 30 * 86_400  # for which a transfer may be told to wait
CONNECTIONS = 2_048  # that one daemon serves at once

_BUCKET = re.compile(r"[a-z0-9]([a-z0-9.-]{0,61}[a-z0-9])?")


def utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise BadRequest(f"{what} {text!a} is not valid UTF-8. Give it another name.") from None


def check_key(key: str) -> None:
    length = len(utf8(key, "The key"))
    if not length:
        raise BadRequest("The key is empty. An address is BUCKET/KEY, such as default/report.pdf.")
    if length > KEY_BYTES:
        raise BadRequest(f"The key is {length:,} bytes long, and the limit is {KEY_BYTES:,}. Use a shorter one.")


def check_bucket_name(name: str) -> None:
    if not _BUCKET.fullmatch(name):
        raise BadRequest(
            f"{name[:80]!a} is not a bucket's name. Use up to 63 lower-case letters, digits, dots and hyphens, "
            "with a letter or digit at each end."
        )


def check_name(name: str, what: str) -> None:
    """Check the name of a node or of a credential."""
    if not 0 < len(name) <= 128 or not name.isprintable():
        raise BadRequest(f"{name[:80]!a} cannot name {what}. Use 1 to 128 printable characters.")


def check_metadata(*mappings: Mapping[str, str]) -> None:
    length = sum(len(utf8(name + value, "The metadata")) for mapping in mappings for name, value in mapping.items())
    if length > METADATA_BYTES:
        raise BadRequest(f"Headers and metadata take {length:,} bytes, and the limit is {METADATA_BYTES:,}.")
