"""What every kind of task has while it runs: its report and progress, its rate limit, and its staged shards."""

import asyncio
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from ...protocol.errors import Damaged, Unavailable, Unreachable
from ...protocol.formats.records import ShardMetadata, ShardName
from ...protocol.messages.node_api import NewcomerTask, TaskReport
from ..context import Context
from ..storage.shard_writer import ShardWriter
from ..storage.store import PendingShard
from ..threads import ThreadPool
from .hung_reads import HungReads
from .progress import ProgressMeter

T = TypeVar("T")

_HUNG_AFTER_DISK_TIMEOUTS = 3  # By then the self-check has noticed if it is the whole disk that hangs.
_COMMIT_AFTER_SHARDS = 256
_COMMIT_AFTER_BYTES = 8 << 20
_BURST_SECONDS = 0.25  # An idle task saves up at most this much of its rate.
_LONGEST_SLEEP_SECONDS = 0.25  # A change of the rate takes effect within this time.


class _StagedShard(NamedTuple):
    position: int  # in the task's list of shards, which is also the key in `report.failed`
    writer: ShardWriter


class Task:
    def __init__(self, context: Context, stamp: int, bytes_per_second: float | None, hung_reads: HungReads) -> None:
        self.context = context
        self.report = TaskReport()  # The task's work fills this in, also from threads. The runner completes it.
        self.progress = ProgressMeter()
        self.ready = asyncio.Event()  # The work sets this once other nodes may start sending to it.
        self.rerouted = asyncio.Event()  # Set from `reroute` until the work has taken the new route.
        self.bytes_per_second = bytes_per_second  # None is no limit. Every poll sets it.
        self.hold_seconds = 0.0  # As in `StartTask`. The runner sets it.
        self.grants: Sequence[str] = ()  # To read from other nodes. The work sets them, and a poll may replace them.
        self.unpaused = asyncio.Event()  # The runner clears this while no polls come.
        self.unpaused.set()
        self._stamp = stamp  # The job's stamp, which the store compares with fences.
        self._throttled_until = time.monotonic()  # When the rate will have allowed all bytes so far.
        self._staged: list[_StagedShard] = []  # Finished and not yet committed. One thread at a time changes this.
        self._hung_reads = hung_reads  # Shared by all tasks.
        self._reading: ShardName | None = None  # The shard that `begin_reading` last returned.
        self._route: NewcomerTask | None = None  # The latest that `reroute` was given.
        self._ended = False  # A thread that hung on the disk may still hand over shards after `end`.

    def declare_ready(self) -> None:
        """Unless it is yet to subscribe on a new route."""
        if not self.rerouted.is_set():
            self.ready.set()

    def reroute(self, spec: NewcomerTask) -> None:
        """The task is not ready again until it listens there. A repeated request changes nothing."""
        if spec != self._route and not self.report.done:
            self._route = spec
            self.ready.clear()
            self.rerouted.set()

    def take_new_route(self) -> NewcomerTask:
        if self._route is None:
            raise ValueError("the task has not been rerouted")
        self.rerouted.clear()
        self.progress.heard.clear()
        return self._route

    async def throttle(self, size_bytes: int) -> None:
        """Wait until the rate limit, which may change meanwhile, allows so many more bytes, and any pause has ended."""
        await self.unpaused.wait()
        remaining_bytes = float(size_bytes)
        self._throttled_until = max(self._throttled_until, time.monotonic() - _BURST_SECONDS)
        while remaining_bytes > 0 and self.bytes_per_second:
            step_bytes = min(remaining_bytes, self.bytes_per_second * _LONGEST_SLEEP_SECONDS)
            remaining_bytes -= step_bytes
            self._throttled_until += step_bytes / self.bytes_per_second
            await asyncio.sleep(self._throttled_until - time.monotonic())
            self.progress.step()

    async def read_disk(self, work: Callable[[], T]) -> T:
        return await self._on_disk(self.context.disk.reads, work)

    async def write_disk(self, work: Callable[[], T]) -> T:
        return await self._on_disk(self.context.disk.writes, work)

    def disk_step(self) -> None:
        """Work on the disk calls this after each block, so that much work is not taken for a hang."""
        now = time.monotonic()
        self.progress.disk_step(now)
        if self._reading:
            self._hung_reads.advance(self, self._reading, now)

    def begin_reading(self, metadata: ShardMetadata) -> Path | bytes:
        """The file or the bytes of the next shard. Raises `Damaged` if an earlier read of it still hangs. Blocks."""
        self._reading = None
        self._hung_reads.end(self)
        self.disk_step()
        source = self.context.shard_source(metadata)
        stuck_seconds = self._hung_reads.stuck_seconds(metadata.name, time.monotonic())
        if stuck_seconds > _HUNG_AFTER_DISK_TIMEOUTS * self.context.settings.disk_timeout_seconds:
            raise Damaged("reading its file hangs")
        self._reading = metadata.name
        self.disk_step()
        return source

    def finish_shard(self, writer: ShardWriter, metadata: ShardMetadata) -> ShardWriter:
        """Complete and sync a staged shard. Blocks."""
        self.progress.begin_sync(writer.size_bytes, 1, time.monotonic())
        writer.finish(metadata)
        self.disk_step()
        return writer

    def add_staged(self, position: int, writers: Sequence[ShardWriter]) -> None:
        """Take over finished staged shards, and commit all that have gathered if they make a full batch. Blocks."""
        self._staged += [_StagedShard(position, writer) for writer in writers]
        if self._ended:
            self._discard_staged()
        staged_bytes = sum(shard.writer.size_bytes for shard in self._staged)
        if len(self._staged) >= _COMMIT_AFTER_SHARDS or staged_bytes >= _COMMIT_AFTER_BYTES:
            self.commit_staged()

    def commit_staged(self) -> None:
        """Commit the staged shards, and report those that the store refuses as failed. Blocks."""
        staged = self._staged
        pending = [PendingShard(shard.writer, self._stamp, replaces=True) for shard in staged]
        files = sum(shard.writer.frame is None for shard in staged)  # each may have a directory of its own to sync
        row_bytes = sum(len(shard.writer.frame or b"") for shard in staged)
        self.progress.begin_sync(row_bytes, files, time.monotonic())
        refusals = self.context.store.commit(pending)
        self.disk_step()
        for shard, refusal in zip(staged, refusals, strict=True):
            if refusal:
                self.report.failed[shard.position] = str(refusal)
        self._discard_staged()

    def end(self) -> None:
        """Discard the shards that are staged, and any that are handed over from now on."""
        self._ended = True
        self._discard_staged()

    async def _on_disk(self, pool: ThreadPool, work: Callable[[], T]) -> T:
        def timed_work() -> T:
            self.disk_step()
            try:
                return work()
            finally:
                self._hung_reads.end(self)

        self.progress.queue_for_disk(time.monotonic())
        try:
            return await pool.run(timed_work)
        except Unreachable as refusal:  # in a task's report, that kind would put the fault on a source or the broker
            raise Unavailable(str(refusal)) from None
        finally:
            self.progress.leave_disk()

    def _discard_staged(self) -> None:
        for shard in self._staged:
            shard.writer.discard()
        self._staged = []
