"""Reads shards from disk, and checks all that it reads. A `source` is a shard's file, or a small shard's bytes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ...protocol.errors import Damaged, NotFound
from ...protocol.formats.footer import is_intact_footer, read_footer
from ...protocol.formats.frames import HEAD_BYTES, Frame, Geometry, check, split
from ...protocol.formats.records import ShardMetadata
from .activity import current_activity
from .bad_files import FileRange
from .disk_errors import translate_read_errors

FILE_MISSING = "the shard's file is missing"

_FOOTER_LIMIT_BYTES = 2 << 20  # more than any footer has, so that a file which is too long shows


class ShardFile:
    """A shard's file, read as it is for a reader who checks the frames. For one thread at a time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None

    def open(self) -> int:
        """Open the file, and return its size in bytes."""
        with translate_read_errors(FileRange(self._path)):
            self._descriptor = _open(self._path)
            return os.fstat(self._descriptor).st_size

    def read(self, offset: int, length: int) -> bytes:
        """At least one byte, and at most `length`."""
        if self._descriptor is None:
            raise ValueError("the file is not open")
        data = _read(self._path, self._descriptor, length, offset)
        if not data:
            raise Damaged("the shard's file has become shorter")
        return data

    def send(self, connection: int, offset: int, length: int) -> int:
        """Send as much as a non-blocking socket takes, with no copy. Returns the number of bytes.

        An `OSError` may be the socket's or the disk's, so it is not recorded. A `read` of the same bytes tells which.
        """
        if self._descriptor is None:
            raise ValueError("the file is not open")
        sent_bytes = os.sendfile(connection, self._descriptor, offset, length)
        current_activity().note_read()
        return sent_bytes

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)


def file_size(path: Path) -> int | None:
    """The size of a shard's file in bytes, or None if it is missing."""
    with translate_read_errors(FileRange(path)):
        try:
            return path.stat().st_size
        except (FileNotFoundError, NotADirectoryError):
            return None


def read_metadata(path: Path) -> ShardMetadata:
    """The metadata in a shard file's footer."""
    with _opened(path) as descriptor:
        return read_footer(partial(_read, path, descriptor), os.fstat(descriptor).st_size)


def read_frame(source: Path | bytes, metadata: ShardMetadata, stripe: int) -> Frame:
    """The checked frame of one stripe."""
    geometry = _geometry_of(metadata)
    if isinstance(source, Path):
        with _opened(source) as descriptor:
            data = _read(source, descriptor, HEAD_BYTES + geometry.block_bytes(stripe), geometry.offset(stripe))
    else:
        data = source
    return check(metadata.name, geometry, stripe, split(data))


def read_frames(source: Path | bytes, metadata: ShardMetadata, first_stripe: int = 0) -> Iterator[Frame]:
    """The checked frames of all stripes from this one on, in order."""
    name = metadata.name
    geometry = _geometry_of(metadata)
    if not isinstance(source, Path):
        for stripe in range(first_stripe, geometry.stripes):
            yield read_frame(source, metadata, stripe)
        return
    with _opened(source) as descriptor:
        offset = geometry.offset(first_stripe)
        for stripe in range(first_stripe, geometry.stripes):
            data = _read(source, descriptor, HEAD_BYTES + geometry.block_bytes(stripe), offset)
            offset += len(data)
            yield check(name, geometry, stripe, split(data))


def check_footer(path: Path, metadata: ShardMetadata) -> None:
    """Require a footer with this metadata and no wrong byte, so that it is repaired while its parity can correct it."""
    offset = _geometry_of(metadata).shard_bytes
    with _opened(path) as descriptor:
        footer_bytes = max(0, os.fstat(descriptor).st_size - offset)
        footer = _read(path, descriptor, min(footer_bytes, _FOOTER_LIMIT_BYTES), offset)
    if not is_intact_footer(footer, metadata):
        raise Damaged("its footer is damaged")


def _geometry_of(metadata: ShardMetadata) -> Geometry:
    return Geometry(metadata.segment.code, metadata.segment.size)


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        current_activity().require_readable()  # on a disk that is not mounted, every file is missing
        raise NotFound(FILE_MISSING) from None


def _read(path: Path, descriptor: int, length: int, offset: int) -> bytes:
    with translate_read_errors(FileRange(path, offset, length)):
        data = os.pread(descriptor, length, offset)
    current_activity().note_read()
    return data


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    with translate_read_errors(FileRange(path)):
        descriptor = _open(path)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
