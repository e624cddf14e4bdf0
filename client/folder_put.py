"""A recursive put, and its sync: the directory and the listing are walked side by side, both in byte order.

Invariants:
    1. Objects are deleted only after every directory has been read and every file stored or found unchanged.
    2. An object is deleted only if it is still the version that was listed.
    3. No object is deleted at or below a path that was skipped, nor one whose key could be no file's.
    4. A directory without any file deletes nothing, since that is how a disk looks that is not mounted.

A crash leaves some files stored and some objects deleted, each wholly. The same sync again does the rest.
"""

import os
import time
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

from ..protocol import limits
from ..protocol.errors import BadRequest, NotFound, PreconditionFailed
from ..protocol.messages import client_api as api
from .file_attributes import FileAttributes
from .file_names import is_path, key_bytes, name_of_key
from .files import has_hash, open_input, printable_path
from .folder_options import FolderOptions
from .listing import Entry, delete_request, details_of, list_entries
from .session import Session
from .source_directory import LocalFile, SourceDirectory
from .sources import FileSource
from .sync_rules import Comparison, compare_for_put
from .transfer_pool import Outcome, TotalsCallback, TransferPool, Transferred, transfers_at_once
from .writer import BytesCallback, PutOptions, write


class FolderPut:
    def __init__(
        self,
        session: Session,
        root: Path,
        bucket: str,
        prefix: str,
        options: FolderOptions,
        progress: TotalsCallback | None,
    ) -> None:
        self._session = session
        self._bucket = bucket
        self._prefix = prefix  # It is empty, or ends in a slash.
        self._options = options
        self._pool = TransferPool(progress)
        self._result = self._pool.result
        self._directory = SourceDirectory(root, self._result)
        self._without_files: list[api.ListedObject] = []  # `_pairs` gathers them, if any may be deleted.

    async def run(self) -> Transferred:
        root = self._directory.root
        if not root.is_dir():
            error_type = BadRequest if root.exists() else NotFound
            raise error_type(f"{root} is not a directory. Check its name.")
        # A missing bucket is an error even if the directory is empty.
        bucket = await self._session.call(api.GET_BUCKET, api.BucketRef(self._bucket))
        await self._pool.for_each(self._pairs(), self._run_put, transfers_at_once(bucket.code.n))
        if self._without_files and not self._result.failed:
            if not self._result.objects and not self._result.unchanged:
                raise BadRequest(
                    f"{printable_path(root)} has no files in it, so nothing was deleted. Check that its disk is "
                    "mounted. To delete all the objects, use `planaria rm -r`."
                )
            await self._pool.for_each(self._extraneous(), self._run_delete, limits.BATCH)
        return self._result

    async def _pairs(self) -> AsyncIterator[tuple[LocalFile, Entry | None]]:
        """Each file, and for a sync or a resumed put the object that has its key."""
        listing = list_entries(self._session, self._bucket, self._prefix, details=True)
        entry = await anext(listing, None) if self._options.sync or self._options.resume else None
        for file in self._directory.files():
            key = key_bytes(self._prefix + file.relative_key)
            while entry and entry.listed.key.encode() < key:
                if self._options.delete:
                    self._without_files.append(entry.listed)
                entry = await anext(listing, None)
            if entry and entry.listed.key.encode() == key:
                yield file, entry
                entry = await anext(listing, None)
            else:
                yield file, None
        while entry and self._options.delete:
            self._without_files.append(entry.listed)
            entry = await anext(listing, None)

    async def _run_put(self, pair: tuple[LocalFile, Entry | None]) -> None:
        file, entry = pair
        await self._pool.run_transfer(str(file.path), file.status.st_size, partial(self._put, file, entry))

    async def _put(self, file: LocalFile, entry: Entry | None, report: BytesCallback) -> Outcome:
        key = self._prefix + file.relative_key
        limits.check_key(key)
        if entry and await self._is_unchanged(file, entry):
            return Outcome.UNCHANGED
        with open_input(file.path) as opened:
            if self._options.dry_run:
                self._result.to_transfer.append(f"{self._bucket}/{key}")
                report(file.status.st_size)
                return Outcome.TRANSFERRED
            # The source fails the put if the file changes from here on, so the attributes belong to its bytes.
            source = FileSource(opened, str(file.path))
            attributes = FileAttributes.of_file(os.fstat(opened.fileno()), time.time_ns())
            options = PutOptions(metadata=attributes.to_metadata(), resume=self._options.resume)
            await write(self._session, api.Begin(self._bucket, key), source, options, report)
        return Outcome.TRANSFERRED

    async def _is_unchanged(self, file: LocalFile, entry: Entry) -> bool:
        if file.status.st_size != entry.listed.size:
            return False
        details = await details_of(self._session, self._bucket, entry)
        if details is None:
            return False
        comparison = compare_for_put(FileAttributes.of_file(file.status, time.time_ns()), details)
        if comparison is Comparison.BY_HASH:
            return await has_hash(file.path, details.blake3)
        return comparison is Comparison.SAME

    async def _extraneous(self) -> AsyncIterator[api.ListedObject]:
        for listed in self._without_files:
            relative_key = listed.key.removeprefix(self._prefix)
            if not relative_key or self._directory.was_skipped(relative_key):
                continue
            name = name_of_key(relative_key) if is_path(relative_key) else None
            if name is None:
                self._result.skipped[f"{self._bucket}/{listed.key}"] = "no file can have its name, so it is kept"
                continue
            stands_for_a_directory = not listed.size and os.path.isdir(self._directory.root / name)
            if not (stands_for_a_directory and name.endswith("/")):
                yield listed

    async def _run_delete(self, listed: api.ListedObject) -> None:
        await self._pool.run_transfer(listed.key, 0, lambda _: self._delete(listed))

    async def _delete(self, listed: api.ListedObject) -> Outcome:
        address = f"{self._bucket}/{listed.key}"
        if self._options.dry_run:
            self._result.to_delete.append(address)
            return Outcome.DELETED
        try:
            await self._session.call(api.DELETE, delete_request(self._bucket, listed))
        except NotFound:
            return Outcome.UNCOUNTED
        except PreconditionFailed:
            self._result.skipped[address] = "it was overwritten during the sync, so it is kept"
            return Outcome.UNCOUNTED
        return Outcome.DELETED
