"""How much room a file system has."""

import errno
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

_SPARE_INODES = 16  # for the index's own files, and the uploads that are under way
_QUOTA_CHECK_BYTES = 256 << 10


@dataclass(frozen=True, slots=True)
class Space:
    total_bytes: int
    free_bytes: int  # 0 if there are no inodes left, since the bytes are of no use then
    device: int = 0  # its number on this machine

    @classmethod
    def of(cls, path: Path) -> "Space":
        """Blocks."""
        status = os.statvfs(path)
        counts_inodes = status.f_files > 0  # btrfs, for one, has no fixed number
        out_of_inodes = counts_inodes and status.f_favail < _SPARE_INODES
        free_blocks = 0 if out_of_inodes else status.f_bavail
        return cls(status.f_blocks * status.f_frsize, free_blocks * status.f_frsize, os.stat(path).st_dev)


def require_quota(directory: Path) -> None:
    """Raise EDQUOT if that is what a small file meets in the directory. `statvfs` knows nothing of a user's quota."""
    data = os.urandom(_QUOTA_CHECK_BYTES)
    try:
        with tempfile.TemporaryFile(dir=directory) as file:
            written = os.pwrite(file.fileno(), data, 0)
            os.pwrite(file.fileno(), data, written)  # a write that finds some room is only cut short
    except OSError as error:
        if error.errno == errno.EDQUOT:
            raise
