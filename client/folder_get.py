"""A recursive get, and its sync.

Invariants:
    1. Where one key needs a path as a file and others need it as a directory, the directory wins.
    2. Files are deleted only after the whole listing has been read, and every object written or found unchanged.
       An object whose path is taken by something that is to be deleted waits in a temporary directory until then.
    3. A prefix without any object that is a file deletes nothing.

A crash leaves each file whole, old or new, and perhaps partial files. The same sync again does the rest, and so does
the same get if it is resumed. A partial file belongs to no key: it is not written over, and not counted as deleted.
"""

import os
import shutil
import stat
import tempfile
import time
from collections.abc import AsyncIterator, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..protocol.errors import BadRequest, PlanariaError, describe
from ..protocol.messages import client_api as api
from ..runtime.text import printable
from .address import with_trailing_slash
from .file_attributes import FileAttributes
from .file_get import Download, get_to_path
from .file_names import is_path
from .files import has_hash, printable_path, set_attributes
from .folder_options import FolderOptions
from .listing import Entry, details_of, has_objects, list_entries, with_name_clashes
from .output_directory import InTheWay, OutputDirectory
from .partial_file import PartialFile, is_partial_name, remove_left_over
from .session import Session
from .sync_rules import Comparison, compare_for_get
from .transfer_pool import Outcome, TotalsCallback, TransferPool, Transferred, transfers_at_once
from .writer import BytesCallback


class FolderGet:
    def __init__(
        self,
        session: Session,
        root: Path,
        bucket: str,
        prefix: str,
        options: FolderOptions,
        nodes: Collection[str] | None,
        progress: TotalsCallback | None,
    ) -> None:
        self._session = session
        self._bucket = bucket
        self._prefix = prefix  # `run` adds a slash if it names a directory.
        self._options = options
        self._skips_unchanged = options.sync or options.resume
        self._nodes = nodes
        self._pool = TransferPool(progress)
        self._result = self._pool.result
        self._directory = OutputDirectory(root, follows_links=not options.sync, dry_run=options.dry_run)
        self._has_files = False  # Whether the listing has had a key that does not end in a slash.
        self._waiting_directory: Path | None = None  # It is made for the first object that has to wait.
        # The objects whose paths are free only after the deletes, each with its file if it has one.
        self._waiting: list[tuple[api.ListedObject, Path | None]] = []

    async def run(self) -> Transferred:
        folder_prefix = with_trailing_slash(self._prefix)
        # With only the beginning of a name, the directory holds other things by right, so nothing could be deleted.
        if self._options.delete or await has_objects(self._session, self._bucket, folder_prefix):
            self._prefix = folder_prefix
        bucket = await self._session.call(api.GET_BUCKET, api.BucketRef(self._bucket))
        entries = list_entries(self._session, self._bucket, self._prefix, details=self._skips_unchanged)
        try:
            items = with_name_clashes(entries, lambda listed: is_path(self._relative_key(listed)))
            await self._pool.for_each(items, self._run_get, transfers_at_once(bucket.code.n))
            if self._options.delete and self._has_files and not self._result.failed:
                await self._pool.for_each(self._extraneous(), self._run_delete, at_once=1)
            for listed, file in self._waiting:
                await self._pool.run_transfer(listed.key, 0, partial(self._put_in_place, listed, file))
        finally:
            if self._waiting_directory:
                shutil.rmtree(self._waiting_directory, ignore_errors=True)
        return self._result

    async def _run_get(self, item: tuple[Entry, bool]) -> None:
        entry, has_clash = item
        transfer = partial(self._leave_out if has_clash else self._get, entry)
        await self._pool.run_transfer(entry.listed.key, entry.listed.size, transfer)

    async def _leave_out(self, entry: Entry, _: BytesCallback) -> Outcome:
        address = self._address(entry.listed)
        if entry.listed.size:
            raise BadRequest(
                f"{printable(address)} was not written: other keys need its name for a directory. Get it by itself."
            )
        self._result.skipped[address] = "it is empty, and other keys need its name for a directory"
        return Outcome.UNCOUNTED

    async def _get(self, entry: Entry, report: BytesCallback) -> Outcome:
        listed = entry.listed
        is_directory = listed.key.endswith("/")
        if is_directory and listed.size:
            address = printable(self._address(listed))
            raise BadRequest(f"{address} was not written: its key ends in a slash. Get it by itself.")
        if not self._relative_key(listed):  # This empty object stands for the directory itself.
            return Outcome.UNCHANGED if self._options.sync else Outcome.TRANSFERRED
        if is_partial_name(listed.key.rpartition("/")[2]):
            self._result.skipped[self._address(listed)] = "it has the name of a get's partial file"
            return Outcome.UNCOUNTED
        self._has_files |= not is_directory
        existed = is_directory and self._has_directory(listed)
        try:
            path = self._prepare(listed)
        except InTheWay:
            if not self._options.delete:
                raise
            await self._set_aside(listed, report)
            return Outcome.UNCOUNTED
        if self._skips_unchanged and (existed if is_directory else await self._is_unchanged(path, entry)):
            if not (is_directory or self._options.dry_run or self._options.delete):  # The deletes find those too.
                remove_left_over(path)
            return Outcome.UNCHANGED
        if self._options.dry_run:
            self._result.to_transfer.append(self._address(listed))
            report(listed.size)
        elif not is_directory:
            await self._download(listed, path, report, resume=self._options.resume)
        return Outcome.TRANSFERRED

    async def _is_unchanged(self, path: Path, entry: Entry) -> bool:
        """If so, the file is also given the object's time and mode."""
        try:
            status = path.lstat()
        except OSError:
            return False
        if not stat.S_ISREG(status.st_mode) or status.st_size != entry.listed.size:
            return False
        details = await details_of(self._session, self._bucket, entry)
        if details is None:
            return False
        file = FileAttributes.of_file(status, time.time_ns())
        comparison = compare_for_get(file, details, entry.listed.time_ns)
        if comparison is Comparison.DIFFERENT:
            return False
        if comparison is Comparison.BY_HASH and not await has_hash(path, details.blake3):
            return False
        stored = FileAttributes.of_metadata(details.metadata)
        if not stored.agree_with(file) and not self._options.dry_run:
            set_attributes(path, stored)
        return True

    async def _download(self, listed: api.ListedObject, path: Path, report: BytesCallback, *, resume: bool) -> None:
        download = Download(self._session, self._bucket, listed.key, nodes=self._nodes)
        await get_to_path(download, path, report, resume=resume, mirror=True)

    async def _set_aside(self, listed: api.ListedObject, report: BytesCallback) -> None:
        file = None
        if not self._options.dry_run and not listed.key.endswith("/"):
            try:
                if not self._waiting_directory:
                    self._waiting_directory = Path(tempfile.mkdtemp(prefix=".planaria-", dir=self._directory.root))
                file = Path(tempfile.mkdtemp(dir=self._waiting_directory), "file")
            except OSError as error:
                raise self._not_written(listed, error) from None
            await self._download(listed, file, report, resume=False)
        self._waiting.append((listed, file))

    async def _put_in_place(self, listed: api.ListedObject, file: Path | None, report: BytesCallback) -> Outcome:
        if self._options.dry_run:
            self._result.to_transfer.append(self._address(listed))
        else:
            path = self._prepare(listed)
            if file:
                try:
                    shutil.move(file, path)
                except OSError as error:
                    raise self._not_written(listed, error) from None
        report(listed.size)
        return Outcome.TRANSFERRED

    async def _extraneous(self) -> AsyncIterator[tuple[Path, bool]]:
        def note_failure(error: OSError) -> None:
            self._result.failed[error.filename] = _not_deleted(Path(error.filename), error)

        for item in self._directory.extraneous(self._waiting_directory, note_failure):
            yield item

    async def _run_delete(self, item: tuple[Path, bool]) -> None:
        path, is_directory = item
        if not is_directory and is_partial_name(path.name):
            if not self._options.dry_run and not PartialFile.remove_unless_in_use(path):
                with suppress(OSError):  # It is a journal without its partial file.
                    path.unlink()
        elif not is_directory:
            await self._pool.run_transfer(str(path), 0, lambda _: self._delete(path))
        elif not self._options.dry_run:
            with suppress(OSError):  # Whatever has stayed in it is reported already.
                path.rmdir()

    async def _delete(self, path: Path) -> Outcome:
        if self._options.dry_run:
            self._result.to_delete.append(str(path))
            return Outcome.DELETED
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise _not_deleted(path, error) from None
        return Outcome.DELETED

    def _has_directory(self, listed: api.ListedObject) -> bool:
        return os.path.isdir(self._directory.root / self._relative_key(listed))

    def _prepare(self, listed: api.ListedObject) -> Path:
        return self._directory.prepare(printable(self._address(listed)), self._relative_key(listed))

    def _relative_key(self, listed: api.ListedObject) -> str:
        return listed.key[self._prefix.rfind("/") + 1 :]

    def _address(self, listed: api.ListedObject) -> str:
        return f"{self._bucket}/{listed.key}"

    def _not_written(self, listed: api.ListedObject, error: OSError) -> PlanariaError:
        return PlanariaError(f"{printable(self._address(listed))} was not written: {describe(error)}.")


def _not_deleted(path: Path, error: OSError) -> PlanariaError:
    return PlanariaError(f"{printable_path(path)} was not deleted: {describe(error)}.")
