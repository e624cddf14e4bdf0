"""Writing an object, or a range of it, to a path or to an open file.

Invariants:
    1. A regular file at the path is replaced in one step, and only by all the bytes of one version's range.
    2. A get that fails removes its partial file (partial_file.py), unless it may be resumed.
    3. A resumed get goes on only from bytes of the same version, which its journal vouches for (resume_journal.py).
"""

import asyncio
import os
from collections.abc import Callable, Collection
from contextlib import AbstractAsyncContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from ..protocol.errors import BadRequest
from ..protocol.messages import client_api as api
from ..runtime.durable import sync
from ..runtime.text import printable
from .file_attributes import FileAttributes
from .file_output import Output, copy_to_file
from .files import copy_owner_and_mode, is_written_in_place, printable_path, set_attributes, writing_to
from .partial_file import PartialFile
from .ranges import RangeSelector, inclusive_range
from .reader import ObjectReader, open_reader, restart_if_replaced
from .resume_journal import JournaledOutput, Kept, read_back
from .session import Session
from .sync_rules import attributes_for_get

ProgressCallback = Callable[[int], None]

_LEAST_RESUMED_BYTES = 1 << 20  # Up to this much comes in one stripe, so a get of it has no progress to keep.


@dataclass(frozen=True)
class Download:
    """What is to be read."""

    session: Session
    bucket: str
    key: str
    first: int | None = None
    last: int | None = None
    nodes: Collection[str] | None = None

    def requested_range(self) -> RangeSelector:
        return inclusive_range(self.first, self.last)

    def open(self, kept: Kept | None = None) -> AbstractAsyncContextManager[ObjectReader]:
        """If `kept` is of the version and the range that are found, the reader begins after it."""
        requested_range = self.requested_range()

        def remaining_range(info: api.ObjectInfo) -> tuple[int, int]:
            start, end = requested_range(info)
            if kept and (kept.version, kept.start) == (info.version, start):
                return min(end, start + kept.size), end
            return start, end

        offset_hint = kept.start + kept.size if kept and kept.size else self.first or 0
        return open_reader(self.session, self.bucket, self.key, remaining_range, offset_hint, self.nodes)


async def get_to_file(
    download: Download, file: str | os.PathLike[str] | IO[bytes], progress: ProgressCallback | None, *, resume: bool
) -> api.ObjectInfo:
    if isinstance(file, str) and os.path.basename(file) in ("", "."):
        raise BadRequest(f"{printable(file)!r} is not a file's name. Give one.")

    async def write_to(output: IO[bytes]) -> api.ObjectInfo:
        async with download.open() as reader:
            await copy_to_file(reader, output, progress)
            return reader.info

    if not isinstance(file, str | os.PathLike):
        if resume:
            raise BadRequest("A get into an open file cannot be resumed. Give a file's path.")
        return await write_to(file)
    path = Path(file)
    if not is_written_in_place(path):
        return await get_to_path(download, path, progress, resume=resume)
    if path.is_dir():
        raise BadRequest(f"{printable_path(path)} is a directory. Give a file's name.")
    if resume:
        raise BadRequest(f"{printable_path(path)} is not a regular file, so a get into it cannot be resumed. Name one.")
    with (
        writing_to(path),
        path.open("wb") as output,
    ):  # first, so that whoever reads a pipe sees its end after a failure
        return await write_to(output)


async def get_to_path(
    download: Download, path: Path, progress: ProgressCallback | None, *, resume: bool, mirror: bool = False
) -> api.ObjectInfo:
    """As with cp, a file that is replaced keeps its mode and owner, and a new one gets the object's less the umask.

    With `mirror`, as with rsync, the object's time and mode are set exactly, and a link is replaced and not followed.
    """

    async def attempt() -> api.ObjectInfo:
        with writing_to(path):
            get = _FileGet(download, path if mirror else Path(os.path.realpath(path)), resume=resume, mirror=mirror)
            try:
                return await get.run(progress or (lambda _: None))
            finally:
                get.close()

    return await restart_if_replaced(attempt)


class _FileGet:
    """One attempt, on one version."""

    def __init__(self, download: Download, destination: Path, *, resume: bool, mirror: bool) -> None:
        self._download = download
        self._destination = destination
        self._resume = resume
        self._mirror = mirror
        self._partial: PartialFile | None = None
        self._is_resumable = False  # Whether the partial file stays after a failure.

    async def run(self, progress: ProgressCallback) -> api.ObjectInfo:
        kept = await self._take_over() if self._resume else None
        async with self._download.open(kept) as reader:
            info = reader.info
            start, end = self._download.requested_range()(info)
            replaced = self._replaced_file()
            mode = _initial_mode(info, replaced)
            if not self._partial or not kept or reader.start == start:
                self._is_resumable = False
                self.close()
                self._partial = PartialFile.create(self._destination, mode)
                self._is_resumable = self._resume and end - start > _LEAST_RESUMED_BYTES
                kept = Kept(info.version, start)
            await self._write(reader, self._partial, replace(kept, size=reader.start - start), progress)
            self._partial.narrow_mode(mode)
            if replaced:
                copy_owner_and_mode(replaced, self._partial.path)
            if self._mirror:
                set_attributes(self._partial.path, attributes_for_get(info.metadata, info.time_ns))
            self._partial.rename(self._destination)
            self._partial.close()
            self._partial = None
            return info

    def close(self) -> None:
        if self._partial:
            if not self._is_resumable:
                self._partial.remove()
            self._partial.close()
            self._partial = None

    async def _take_over(self) -> Kept | None:
        self._partial = PartialFile.take_over(self._destination)
        if not self._partial:
            return None
        self._is_resumable = True
        with self._partial.open_data() as data, self._partial.open_journal() as journal:
            return await read_back(data, journal)

    def _replaced_file(self) -> os.stat_result | None:
        destination = self._destination
        return destination.stat() if destination.exists() and not destination.is_symlink() else None

    async def _write(self, reader: ObjectReader, partial: PartialFile, kept: Kept, progress: ProgressCallback) -> None:
        with ExitStack() as stack:
            data = stack.enter_context(partial.open_data())
            output: Output = data
            if self._is_resumable:
                output = JournaledOutput(data, stack.enter_context(partial.open_journal()), kept)
            if kept.size:
                progress(kept.size)
            await copy_to_file(reader, output, lambda done_bytes: progress(kept.size + done_bytes))
            # A resumed recursive get has only the size and the time to tell that such a file is finished.
            if self._resume and self._mirror and not reader.info.blake3:
                data.flush()
                await asyncio.to_thread(sync, data.fileno())


def _initial_mode(info: api.ObjectInfo, replaced: os.stat_result | None) -> int:
    if replaced:
        return 0o600  # until it gets the other's
    mode = FileAttributes.of_metadata(info.metadata).mode
    return 0o666 if mode is None else mode
