"""Making writes durable. Every sync in the product goes through here, or through a database."""

import errno
import fcntl
import os
import sys
from contextlib import suppress
from pathlib import Path

from ..protocol.errors import Conflict


def sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # there, fsync stops at the drive's cache
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)


def sync_all() -> None:
    """Flush every file system, which is cheaper than syncing a great many new files one by one."""
    os.sync()


def sync_directory(directory: Path) -> None:
    """Make durable the creation, renaming or removal of the directory's entries."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def make_directory(directory: Path) -> None:
    """Durably create a directory and its missing parents, accessible to their owner alone."""
    if directory.is_dir():
        return
    make_directory(directory.parent)
    directory.mkdir(mode=0o700, exist_ok=True)
    try:
        sync_directory(directory.parent)
    except OSError:
        with suppress(OSError):  # if it stayed, the next caller would assume that it is durable
            directory.rmdir()
        raise


def write_file(path: Path, data: bytes) -> None:
    """Replace a small file, readable by its owner alone, so that a crash leaves the old one or the new."""
    make_directory(path.parent)
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        sync(file.fileno())
    temporary.replace(path)
    sync_directory(path.parent)


def lock_file(path: Path, busy_message: str, *, flags: int = os.O_RDWR | os.O_CREAT) -> int:
    """Take a lock that lasts until the returned descriptor is closed, or the process ends.

    If another holds the lock, this raises Conflict with `busy_message`.
    """
    descriptor = os.open(path, flags, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise Conflict(busy_message) from None
        raise
    return descriptor
