"""The files below a directory, for a recursive put, in the order in which a listing gives their keys."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..protocol.errors import PlanariaError, describe
from .file_names import key_bytes, key_of_name
from .partial_file import is_partial_name
from .transfer_pool import Transferred


class LocalFile(NamedTuple):
    path: Path
    relative_key: str
    status: os.stat_result


class _DirectoryEntry(NamedTuple):
    order: bytes
    entry: os.DirEntry[str]
    relative_key: str  # It ends in a slash for a directory.


class SourceDirectory:
    """Links to files are followed, and links to directories are not."""

    def __init__(self, root: Path, result: Transferred) -> None:
        self.root = root
        self._result = result  # What is left out, or cannot be read, is noted here.
        self._skipped_keys: set[str] = set()

    def files(self) -> Iterator[LocalFile]:
        pending = self._entries(str(self.root), "")
        while pending:
            _, entry, relative_key = pending.pop()
            try:
                if relative_key.endswith("/"):
                    pending += self._entries(entry.path, relative_key)
                elif entry.is_file() and not is_partial_name(entry.name):
                    yield LocalFile(Path(entry.path), relative_key, entry.stat())
                else:
                    self._result.skipped[entry.path] = _why_skipped(entry)
                    self._skipped_keys.add(relative_key)
            except OSError as error:
                self._note_unreadable(entry.path, error)

    def was_skipped(self, relative_key: str) -> bool:
        """Whether `files` left out this path, or one above it."""
        names = relative_key.split("/")
        return any("/".join(names[:depth]) in self._skipped_keys for depth in range(1, len(names) + 1))

    def _entries(self, directory: str, prefix: str) -> list[_DirectoryEntry]:
        """The last comes first."""
        found = []
        try:
            with os.scandir(directory) as entries:
                for entry in entries:
                    key = prefix + key_of_name(entry.name) + ("/" if _is_directory(entry) else "")
                    found.append(_DirectoryEntry(key_bytes(key), entry, key))
        except OSError as error:
            self._note_unreadable(directory, error)
        return sorted(found, key=lambda each: each.order, reverse=True)

    def _note_unreadable(self, path: str, error: OSError) -> None:
        self._result.failed[path] = PlanariaError(f"{path} cannot be read: {describe(error)}.")


def _is_directory(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir(follow_symlinks=False)
    except OSError:  # The walk meets the error again, and notes it.
        return False


def _why_skipped(entry: os.DirEntry[str]) -> str:
    if is_partial_name(entry.name):
        return "it belongs to a get that has not finished"
    if not entry.is_symlink():
        return "it is not a regular file"
    return "it links to a directory" if entry.is_dir() else "it links to no file"
