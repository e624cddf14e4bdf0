"""The format of a coordinator's backup. No I/O.

It is text, so that a password manager or a mail can hold it: a first line with the format's version, the contents as
MessagePack in Base64, and a last line with the SHA-256 of the version and the contents. White space has no meaning.
"""

import base64
import binascii
import hashlib
import re
from contextlib import suppress
from typing import Any

import msgspec

from ...protocol.errors import BadRequest, Damaged, NewerFormat
from ...protocol.ids import CheckedNodeId, NodeName
from ...runtime.settings import decode_text

FORMAT = 1
MAX_BYTES = 16 << 20

_FIRST_LINE = re.compile(r"-----BEGINPLANARIABACKUP,FORMAT([0-9]{1,9})-----")
_REST = re.compile(r"([A-Za-z0-9+/=]*)-----ENDPLANARIABACKUP,SHA-256([0-9a-f]{64})-----")


class BackedUpNode(msgspec.Struct, frozen=True):
    name: NodeName
    identity: CheckedNodeId
    url: str


class Backup(msgspec.Struct, frozen=True, kw_only=True):
    """A stored format. A field may be added, with a default; none may change or go."""

    time: float  # of the backup, since 1970
    settings: dict[str, Any]  # the coordinator's, apart from those that name files or directories
    files: dict[str, bytes]  # the contents of the file that each other setting names, by that setting
    keyring: bytes | None = None  # the secrets, if any has been changed since the cluster was made
    nodes: tuple[BackedUpNode, ...] = ()  # by which a restored coordinator finds the cluster
    other_coordinators: tuple[str, ...] = ()  # their URLs
    broker_port: int | None = None  # of the Mosquitto that was set up in the coordinator's home

    def __repr__(self) -> str:
        return f"Backup({self.settings.get('cluster')})"


def encode_backup(backup: Backup) -> bytes:
    body = msgspec.msgpack.encode(backup)
    first_line = f"-----BEGIN PLANARIA BACKUP, FORMAT {FORMAT}-----\n"
    last_line = f"-----END PLANARIA BACKUP, SHA-256 {_checksum(FORMAT, body)}-----\n"
    return first_line.encode() + base64.encodebytes(body) + last_line.encode()


def decode_backup(data: bytes, source: str) -> Backup:
    """`source` names the file in errors. Text around the backup is ignored, as are the quoting marks of a mail."""
    try:
        text = decode_text(data)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    text = re.sub(r"[\s>]", "", text) if len(data) <= MAX_BYTES else ""
    first_lines = list(_FIRST_LINE.finditer(text))
    if not first_lines:
        what = "is not a backup of a coordinator, or has lost its first line" if data.strip() else "is empty"
        raise BadRequest(f"{source} {what}. Give a file that `planaria coordinator backup` wrote.")
    if len(first_lines) > 1:
        raise BadRequest(f"{source} holds {len(first_lines)} backups. Put the latest in a file of its own.")
    version = int(first_lines[0][1])
    rest = _REST.match(text, first_lines[0].end())
    body = None
    with suppress(binascii.Error):
        body = base64.b64decode(rest[1], validate=True) if rest else None
    # The checksum comes first, so that a damaged version is not mistaken for a later format.
    if not rest or body is None or _checksum(version, body) != rest[2]:
        what = "fails its checksum" if re.search(r"END.{80,}-----", text) else "is cut short"
        raise Damaged(f"The backup in {source} {what}. Use another copy of it.")
    if version > FORMAT:
        raise NewerFormat(f"The backup in {source} has format {version}, from a later release. Upgrade Planaria.")
    try:
        return msgspec.msgpack.decode(body, type=Backup)
    except ValueError as error:
        raise Damaged(f"The backup in {source} is malformed: {error}. Use another backup.") from None


def _checksum(version: int, body: bytes) -> str:
    return hashlib.sha256(f"{version}\n".encode() + body).hexdigest()
