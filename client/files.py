"""The local file at either end of a transfer: opening it, hashing it, and setting its time and mode."""

import asyncio
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from blake3 import blake3

from ..protocol.errors import BadRequest, NotFound, PlanariaError, describe
from ..runtime.text import printable
from .file_attributes import FileAttributes

_OPEN_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")
_INLINE_HASH_BYTES = 64 << 10  # Reading this much takes less time than handing it to a thread would.
_HASH_STEP_BYTES = 4 << 20


def printable_path(path: Path) -> str:
    """A recursive get makes its paths from keys, and a key may hold control characters."""
    return printable(str(path))


def open_input(path: Path) -> IO[bytes]:
    try:
        return path.open("rb", buffering=0)
    except FileNotFoundError:
        raise NotFound(f"The file {printable_path(path)} does not exist. Check its name.") from None
    except IsADirectoryError:
        raise BadRequest(f"{printable_path(path)} is a directory. Store it with `planaria put -r`.") from None
    except OSError as error:
        raise PlanariaError(f"{printable_path(path)} cannot be read: {describe(error)}.") from None


async def has_hash(path: Path, digest: str | None) -> bool:
    """Whether the file has this BLAKE3. One that cannot be read does not."""
    hasher = blake3()
    try:
        with path.open("rb", buffering=0) as file:

            def hash_next(count: int) -> bool:
                data = file.read(count)
                hasher.update(data)
                return bool(data)

            has_more = hash_next(_INLINE_HASH_BYTES) and hash_next(1)
            while has_more:
                has_more = await asyncio.to_thread(hash_next, _HASH_STEP_BYTES)
    except OSError:
        return False
    return hasher.hexdigest() == digest


def is_written_in_place(path: Path) -> bool:
    """A device, a pipe or a file that the caller has open cannot be replaced, and keeps what it has been sent."""
    return bool(_OPEN_DESCRIPTOR.fullmatch(str(path))) or (os.path.exists(path) and not os.path.isfile(path))


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's errors into ones that name the destination."""
    try:
        yield
    except FileNotFoundError:
        raise BadRequest(
            f"{printable_path(path)} cannot be written: its directory does not exist. Create that first."
        ) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise PlanariaError(f"{printable_path(path)} cannot be written: {describe(error)}.") from None


def set_attributes(path: Path, attributes: FileAttributes) -> None:
    """Set what the file system can hold. FAT and some network file systems refuse modes or times."""
    if attributes.mode is not None:
        with suppress(OSError):
            path.chmod(attributes.mode)
    if attributes.mtime_ns is not None:
        with suppress(OSError):
            os.utime(path, ns=(path.stat().st_atime_ns, attributes.mtime_ns))


def copy_owner_and_mode(replaced: os.stat_result, path: Path) -> None:
    with suppress(OSError):
        os.chown(path, -1, replaced.st_gid)
    with suppress(OSError):  # Only root may give a file away.
        os.chown(path, replaced.st_uid, -1)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(replaced.st_mode) & ~(stat.S_ISUID | stat.S_ISGID))
