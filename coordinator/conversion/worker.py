"""The conversion loop: finds the layouts that have another scheme than their bucket, and runs a job for each in turn.

It stores nothing of its own. After a crash or a rebuild, the next leader derives the same work from the catalog.
"""

import asyncio
import itertools
import logging
import random
import time
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from ...protocol.errors import PlanariaError
from ...protocol.formats.registry import Bucket
from ...runtime.daemon import run_periodically
from ...runtime.text import address, pluralize
from ..catalog import conversions, segments
from ..context import Context
from ..model.layout import Layout, SegmentRecord
from ..planning.repair_scheduler import batch_bytes
from ..repair.worker import RepairWorker
from . import schedule
from .batches import Batch, Blocked, TooLarge, plan_batch
from .move_job import MoveJob
from .progress import Activity
from .recode_job import RecodeJob
from .schedule import LayoutPass

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5
_STEP_SECONDS = 0.1  # after a segment that fits nowhere, so that a full cluster does not keep the leader busy
_BATCH_BYTES = 64 << 20
_BLOCKERS_LISTED = 3  # of each bucket


class _Running(NamedTuple):
    batch: Batch
    job: RecodeJob | MoveJob


class ConversionWorker:
    def __init__(self, context: Context, repair: RepairWorker) -> None:
        self._context = context
        self._catalog = context.catalog
        self._repair = repair
        self._passes: dict[Layout, LayoutPass] = {}  # of the layouts that are due; `_tick` keeps it
        self._tasks: dict[Layout, asyncio.Task[None]] = {}  # `_tick` adds each, and it removes itself
        self._running: dict[Layout, _Running] = {}  # of those tasks that have chosen their batch
        self._wake = asyncio.Event()  # set when a task ends, so that the next one starts at once
        self._turns = itertools.count(random.getrandbits(16))  # by which batches go round the groups and the converters
        self._checked_stamp: int | None = None  # at which a tick last read the catalog
        self._seen: tuple[int, int] = (0, 0)  # the registry's stamp and the count of presence changes, at the last tick

    async def run(self) -> None:
        try:
            await run_periodically("converting buckets", self._tick, _TICK_SECONDS, self._wake)
        finally:
            tasks = list(self._tasks.values())
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def activities(self) -> dict[str, Activity]:
        """By the id of each bucket that is being converted."""
        blockers: dict[str, set[str]] = {}
        for layout, current in self._passes.items():
            blockers.setdefault(layout.bucket, set()).update(filter(None, [current.blocker]))
        is_repairing = self._is_repairing()
        activities = {}
        for bucket_id, texts in blockers.items():
            jobs = [each.job for layout, each in self._running.items() if layout.bucket == bucket_id]
            activities[bucket_id] = Activity(
                done_bytes=sum(job.done_bytes for job in jobs),
                blockers=sorted(texts)[:_BLOCKERS_LISTED],
                is_blocked=not jobs
                and all(each.blocker for layout, each in self._passes.items() if layout.bucket == bucket_id),
                waits_for_repair=is_repairing,
            )
        return activities

    async def _tick(self) -> None:
        self._cancel_outdated()
        registry = self._catalog.registry
        if self._catalog.cluster_row.halted:
            return
        # Where no bucket has been converted, only a rebuild can make a segment due, and it changes the registry.
        any_converted = any(bucket.former for bucket in registry.buckets.values())
        stamp = self._catalog.cluster_row.stamp if any_converted else registry.stamp
        if not self._passes and stamp == self._checked_stamp:
            return
        backlog = await self._catalog.read(conversions.backlog)
        self._checked_stamp = stamp
        self._keep_passes([usage.layout for usage in backlog.objects])
        most_jobs = schedule.most_jobs(registry.controls, is_repairing=self._is_repairing())
        now = time.monotonic()
        for layout, current in sorted(self._passes.items(), key=lambda item: item[1].retry_at):
            if len(self._tasks) < most_jobs and layout not in self._tasks and current.retry_at <= now:
                self._tasks[layout] = asyncio.create_task(self._convert_next(layout, current))

    def _keep_passes(self, due: Iterable[Layout]) -> None:
        before = self._passes
        self._passes = {layout: before.get(layout) or LayoutPass() for layout in due}
        for bucket_id in {layout.bucket for layout in before} - {layout.bucket for layout in self._passes}:
            if bucket := self._catalog.registry.buckets.get(bucket_id):
                self._context.events.record(f"converted {bucket.name} to {bucket.scheme}")
        seen = (self._catalog.registry.stamp, self._context.presence.changes)
        if seen != self._seen:
            self._seen = seen
            for current in self._passes.values():
                current.hurry()

    def _cancel_outdated(self) -> None:
        """Cancel the jobs whose bucket has been changed again, and those that have locked what repair needs."""
        for layout, (batch, _) in self._running.items():
            bucket = self._catalog.registry.buckets.get(layout.bucket)
            is_outdated = not bucket or bucket.scheme != batch.bucket.scheme
            segment_ids = (record.segment.id for record in batch.records)
            is_in_the_way = not batch.converters and self._context.segment_locks.any_wanted(segment_ids)
            if (is_outdated or is_in_the_way) and not self._tasks[layout].cancelling():
                self._tasks[layout].cancel()

    def _is_repairing(self) -> bool:
        return self._repair.is_moving_data

    def _rate(self) -> float | None:
        return schedule.job_rate(self._catalog.registry.controls, len(self._running), is_repairing=self._is_repairing())

    async def _convert_next(self, layout: Layout, current: LayoutPass) -> None:
        page: list[SegmentRecord] = []
        try:
            page = await self._next_page(layout, current)
            bucket = self._catalog.registry.buckets.get(layout.bucket)
            if page and bucket and bucket.scheme_for(layout.label) != bucket.scheme:
                await self._convert(bucket, page, current)
            else:
                current.ended(time.monotonic())
        except TooLarge as error:
            current.stepped_over(page[0].segment.id, str(error))
            await asyncio.sleep(_STEP_SECONDS)
        except Blocked as error:
            current.blocked(str(error), time.monotonic())
        except Exception as error:
            log.warning(
                "a conversion failed", extra={"cause": str(error)}, exc_info=not isinstance(error, PlanariaError)
            )
            tried = self._running[layout].batch.records if layout in self._running else page
            blocker = f"A batch failed, and will be tried again: {str(error).rstrip('.')}."
            current.failed([record.segment.id for record in tried], blocker, time.monotonic())
        finally:
            del self._tasks[layout]
            self._running.pop(layout, None)
            self._wake.set()

    async def _next_page(self, layout: Layout, current: LayoutPass) -> list[SegmentRecord]:
        most_bytes = min(_BATCH_BYTES, batch_bytes(self._catalog.registry.controls))
        read_page = partial(segments.page, count=current.most_segments, max_bytes=most_bytes, layout=layout)
        return await self._catalog.read(partial(read_page, after=current.cursor, only_live=True))

    async def _convert(self, bucket: Bucket, page: list[SegmentRecord], current: LayoutPass) -> None:
        context = self._context
        view = context.cluster_view()
        avoided = [view.by_identity[identity].name for identity in context.blamed_nodes() & view.up]
        batch = await asyncio.to_thread(
            plan_batch, bucket, page, view, context.placer(), turn=next(self._turns), avoided=avoided
        )
        job: RecodeJob | MoveJob
        if batch.converters:
            job = RecodeJob(context, view, batch, self._rate)
        else:
            job = MoveJob(context, view, batch, self._rate, self._repair.brokers)
        self._running[page[0].layout] = _Running(batch, job)
        await job.run()
        segment_ids = [record.segment.id for record in batch.records]
        remaining = await self._catalog.read(lambda snapshot: segments.find(snapshot, segment_ids))
        if left := [record for record in remaining.values() if record.layout == page[0].layout]:
            which = f"{pluralize(len(left), 'segment')}, such as one of {address(bucket.name, left[0].segment.key)},"
            current.stepped_over(segment_ids[-1], f"{which} could not be converted. Run `planaria scrub`.")
        else:
            current.converted(segment_ids[-1])
