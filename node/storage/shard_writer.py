"""Writes a staged shard, which no reader can see until the store commits it.

States of a writer:
    in memory  `frame` holds the shard so far, which is nothing or one small frame. Nothing is on disk.
    in a file  A large or a second frame has moved the shard to `path`, under drafts/, and `frame` is None.
    finished   `finish` has set `metadata`. If there is a file, it has its footer, and is synced and closed.

Invariants:
    1. Only a finished writer is given to `Store.commit`, so the file that the store renames is whole and durable.
    2. `discard` is safe in every state, and any number of times. After a commit it finds no file at `path`. It does
       not block, and a thread that is still writing keeps its descriptor until it returns.
    3. The writer checks no frame. Its caller has either checked or just sealed each one.
    4. A failed write or sync discards the writer. A second sync would succeed without writing what the first lost.

A crash leaves at most one file in drafts/, whole or not, and the store deletes it at the next start.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ...protocol.formats.footer import make_footer
from ...protocol.formats.frames import SMALL_BYTES, Buffer, Frame
from ...protocol.formats.records import ShardMetadata
from ...protocol.ids import new_id
from ...runtime.durable import sync
from ..threads import Cleanup, Defer, at_once
from .activity import current_activity
from .disk_errors import translate_write_errors

_PIECES_AT_ONCE = 1024  # IOV_MAX


class ShardWriter:
    """For one thread at a time. `require_room` is given the size that the file is about to reach, and may raise.

    `on_undeleted` is given the file of a discarded writer if the disk does not let it be deleted.
    """

    metadata: ShardMetadata

    def __init__(
        self,
        staging_dir: Path,
        require_room: Callable[[int], None],
        defer: Defer = at_once,
        on_undeleted: Callable[[Path], None] = lambda _: None,
    ) -> None:
        self.frame: bytes | None = b""
        self.path = staging_dir / new_id()
        self.size_bytes = 0  # what has been written so far, including a file's footer
        self._require_room = require_room
        self._descriptor: int | None = None  # open from the move to a file until `finish` or `discard`
        self._defer = defer
        self._on_undeleted = on_undeleted
        self._cleanup = Cleanup(self._drop_file, at_once)

    def append(self, *frames: Frame) -> None:
        self._cleanup.use(self._append, frames)

    def finish(self, metadata: ShardMetadata) -> "ShardWriter":
        """Set the shard's metadata. If the shard is a file, write its footer and sync it."""
        self._cleanup.use(self._finish, metadata)
        return self

    def discard(self) -> None:
        """Have the staged file deleted, unless the store has committed it."""
        self._cleanup.request()

    def _append(self, frames: Sequence[Frame]) -> None:
        pieces = [piece for frame in frames for piece in (frame.head, frame.block)]
        length = sum(map(len, pieces))
        if self.frame == b"" and len(frames) == 1 and length <= SMALL_BYTES:
            self.frame = b"".join(pieces)
            self.size_bytes = length
            return
        with self._writing():
            self._require_room(self.size_bytes + length)
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                first_frame = self.frame or b""
                self.frame = None
                self.size_bytes = 0
                self._write(self._descriptor, first_frame)
            for start in range(0, len(pieces), _PIECES_AT_ONCE):
                self._write(self._descriptor, *pieces[start : start + _PIECES_AT_ONCE])

    def _finish(self, metadata: ShardMetadata) -> None:
        self.metadata = metadata
        if self._descriptor is not None:
            with self._writing():
                self._write(self._descriptor, make_footer(metadata))
                with current_activity().syncing(self.size_bytes):
                    sync(self._descriptor)
                self._close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with translate_write_errors():
                yield
        except BaseException:
            self.discard()
            raise

    def _drop_file(self) -> None:
        if self.frame is None:
            self._defer(self._delete_file)

    def _delete_file(self) -> None:
        with suppress(OSError):
            self._close()
        try:
            self.path.unlink(missing_ok=True)
        except OSError:
            self._on_undeleted(self.path)

    def _write(self, descriptor: int, *pieces: Buffer) -> None:
        length = sum(map(len, pieces))
        written = os.writev(descriptor, pieces)
        while written < length:
            written += os.write(descriptor, b"".join(pieces)[written:])
        self.size_bytes += length

    def _close(self) -> None:
        descriptor = self._descriptor
        self._descriptor = None
        if descriptor is not None:
            os.close(descriptor)
