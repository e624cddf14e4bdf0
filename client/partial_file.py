"""The file that a get writes beside its destination, until it takes the destination's name.

    .planaria-HASH.part   the bytes so far; HASH derives from the destination's name
    .planaria-HASH.sums   their checksums, if the get may be resumed (resume_journal.py)

Invariants:
    1. Whoever writes, renames or removes these files holds the lock on the first. So one that is not locked was left by
       a get that has ended, and the next get to that destination goes on from it or removes it.
    2. A get that finds the name in use takes the next of a series, so gets to one destination never share a file.
    3. No link is followed, and only a file of this user's own is gone on from.
"""

import fcntl
import os
import re
import stat
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import IO, Self

from blake3 import blake3

from ..protocol.errors import Conflict
from ..runtime.text import printable

_NAME = re.compile(r"\.planaria-[0-9a-f]{12,24}\.(part|sums)")
_OWNER_BITS = stat.S_IRUSR | stat.S_IWUSR  # which a later get needs, whatever the destination's mode is to be
_SAFELY = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK
_MOST_AT_ONCE = 1_000


def is_partial_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


class PartialFile:
    """It is locked until `close`."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path = path
        self._descriptor = descriptor

    @classmethod
    def create(cls, destination: Path, mode: int) -> Self:
        """An empty one. What earlier gets to the destination have left is removed."""
        remove_left_over(destination)
        for number in range(_MOST_AT_ONCE):
            path = _path_for(destination, number)
            with suppress(FileExistsError):
                partial = cls(path, os.open(path, _SAFELY | os.O_CREAT | os.O_EXCL, mode | _OWNER_BITS))
                if partial._lock(is_new=True):
                    return partial
                partial.close()
        raise _in_use(destination)

    @classmethod
    def take_over(cls, destination: Path) -> Self | None:
        """The one that an earlier get has left, if any. Raises if that get is still running."""
        partial = cls._open(_path_for(destination, 0))
        if not partial:
            return None
        status = os.fstat(partial._descriptor)
        if not stat.S_ISREG(status.st_mode) or status.st_nlink != 1 or status.st_uid != os.geteuid():
            partial.close()
            return None
        if not partial._lock(is_new=False):
            partial.close()
            raise _in_use(destination)
        return partial

    @classmethod
    def remove_unless_in_use(cls, path: Path) -> bool:
        """`path` is either of the two files. Returns whether there was a partial file."""
        partial = cls._open(path.with_suffix(".part"))
        if not partial:
            return False
        if partial._lock(is_new=False):
            partial.remove()
        partial.close()
        return True

    @classmethod
    def _open(cls, path: Path) -> Self | None:
        try:
            return cls(path, os.open(path, _SAFELY))
        except OSError:
            return None

    def open_data(self) -> IO[bytes]:
        """Closing it leaves the lock."""
        return open(os.dup(self._descriptor), "r+b")

    def open_journal(self) -> IO[bytes]:
        return open(os.open(self._journal_path, _SAFELY | os.O_CREAT, _OWNER_BITS), "r+b")

    def narrow_mode(self, mode: int) -> None:
        """Take away the rights that `create` added to this mode."""
        if added := _OWNER_BITS & ~mode:
            with suppress(OSError):
                os.fchmod(self._descriptor, stat.S_IMODE(os.fstat(self._descriptor).st_mode) & ~added)

    def rename(self, destination: Path) -> None:
        if not self._has_its_name():
            raise Conflict(
                f"{printable(str(destination))} was not written: its partial file was removed meanwhile. Get it again."
            )
        self._remove_journal()
        self.path.replace(destination)

    def remove(self) -> None:
        if self._has_its_name():
            self._remove_journal()
            with suppress(OSError):
                self.path.unlink()

    def close(self) -> None:
        os.close(self._descriptor)

    @property
    def _journal_path(self) -> Path:
        return self.path.with_suffix(".sums")

    def _remove_journal(self) -> None:
        """It goes first, so that a crash never leaves it alone."""
        with suppress(OSError):
            self._journal_path.unlink()

    def _lock(self, *, is_new: bool) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # On a file system without locks, a file counts as in use for all but its creator.
            return is_new
        return self._has_its_name()  # The holder before may have renamed or removed it.

    def _has_its_name(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self.path.lstat())
        except OSError:
            return False


def remove_left_over(destination: Path) -> None:
    """Remove the partial files of the gets to this destination that have ended."""
    for number in count():
        # The get that had the first name may have ended well, while one that ran beside it was killed.
        if not PartialFile.remove_unless_in_use(_path_for(destination, number)) and number:
            return


def _path_for(destination: Path, number: int) -> Path:
    digest = blake3(b"%d/%s" % (number, os.fsencode(destination.name))).hexdigest(12)
    return destination.with_name(f".planaria-{digest}.part")


def _in_use(destination: Path) -> Conflict:
    return Conflict(f"{printable(str(destination))} is being written by another get. Wait for that to end, or stop it.")
