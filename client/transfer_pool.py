"""Running the many transfers of a recursive command side by side, and counting their results."""

import asyncio
import time
from collections.abc import AsyncIterable, Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeVar

from ..protocol.errors import Denied, NoSuchBucket, PlanariaError, Unavailable, Unreachable
from ..protocol.transport.http_client import LocalShortage
from ..runtime.daemon import run_all
from ..runtime.open_files import spare_descriptors

Item = TypeVar("Item")

_MOST_AT_ONCE = 32
_LARGE_BYTES = 1 << 20
_LARGE_AT_ONCE = 3  # Each large transfer holds a few stripes in memory.
# After so many transfers in a row have waited for nodes in vain, the rest would each take as long to fail.
_MOST_TIMEOUTS = 3 * _MOST_AT_ONCE
_TIMEOUT_SECONDS = 5  # A transfer that fails sooner was refused, which costs little.


@dataclass
class Transferred:
    """The result of a method that handles many objects. Check `failed`, since one failure stops nothing.

    In a dry run, the counts say what would be done.

    Attributes:
        objects: How many objects were stored, written, copied, moved or deleted.
        size: Their size in bytes. In a report of progress, it includes what unfinished transfers have done so far.
        failed: The error of each object that failed, by its key, or by its local path for a put.
        skipped: The reason for each local path or key that was left out, which is no failure.
        unchanged: How many objects a sync had no need to transfer.
        deleted: How many objects or files a sync deleted.
        to_transfer: In a dry run, the addresses of the objects that would be stored or read.
        to_delete: In a dry run, the addresses or local paths that would be deleted.
    """

    objects: int = 0
    size: int = 0
    failed: dict[str, PlanariaError] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    unchanged: int = 0
    deleted: int = 0
    to_transfer: list[str] = field(default_factory=list)
    to_delete: list[str] = field(default_factory=list)


class Outcome(Enum):
    TRANSFERRED = auto()
    UNCHANGED = auto()
    DELETED = auto()
    UNCOUNTED = auto()  # It was skipped, or is counted later.


TotalsCallback = Callable[[Transferred], None]
Transfer = Callable[[Callable[[int], None]], Awaitable[Outcome]]  # It calls its argument with the bytes done so far.


def transfers_at_once(connections_each: int) -> int:
    """As many as the limit on open files allows. Idle connections to other nodes may take as much again."""
    affordable = spare_descriptors() // (2 * (connections_each + 1))
    return max(1, min(_MOST_AT_ONCE, affordable))


class TransferPool:
    """Runs many small transfers at once, but only a few large ones."""

    def __init__(self, progress: TotalsCallback | None) -> None:
        self.result = Transferred()
        self._progress = progress or (lambda _: None)
        self._large_slots = asyncio.Semaphore(_LARGE_AT_ONCE)
        self._timeouts = 0  # since the last transfer that succeeded

    async def for_each(self, items: AsyncIterable[Item], work: Callable[[Item], Awaitable[None]], at_once: int) -> None:
        """Do `work` for every item, `at_once` at a time. An item is fetched only when a worker is free for it."""
        remaining = aiter(items)
        fetch_lock = asyncio.Lock()  # An asynchronous generator allows one caller at a time.

        async def worker() -> None:
            while True:
                async with fetch_lock:
                    item = await anext(remaining, None)
                if item is None:
                    return
                await work(item)
                await asyncio.sleep(0)  # Work that never waits must not keep a cancellation out.

        await run_all(*(worker() for _ in range(at_once)))

    async def run_transfer(self, name: str, size: int, transfer: Transfer) -> None:
        """Run one transfer, and add it to `result`."""
        counted_bytes = 0

        def report(done_bytes: int) -> None:
            nonlocal counted_bytes
            self.result.size += done_bytes - counted_bytes
            counted_bytes = done_bytes
            self._progress(self.result)

        slot = self._large_slots if size > _LARGE_BYTES else nullcontext()
        outcome = None
        try:
            async with slot:
                began = time.monotonic()
                outcome = await transfer(report)
        except PlanariaError as error:
            if _fails_all_others(error):
                raise
            self.result.failed[name] = error
            self._timeouts += isinstance(error, Unavailable) and time.monotonic() - began >= _TIMEOUT_SECONDS
            if self._timeouts >= _MOST_TIMEOUTS:
                raise Unavailable(
                    f"{self._timeouts} objects in a row have failed for nodes that do not answer, so the rest were not "
                    "tried. Run `planaria status`, and try again once they are back."
                ) from None
        finally:
            if outcome is not Outcome.TRANSFERRED:
                self.result.size -= counted_bytes
        if outcome is Outcome.TRANSFERRED:
            self.result.objects += 1
            self._timeouts = 0
        elif outcome is Outcome.UNCHANGED:
            self.result.unchanged += 1
        elif outcome is Outcome.DELETED:
            self.result.deleted += 1
        self._progress(self.result)


def _fails_all_others(error: PlanariaError) -> bool:
    return isinstance(error, Denied | NoSuchBucket | Unreachable) and not isinstance(error, LocalShortage)
