"""The repair loop: reads the catalog, has the scheduler decide, and runs the jobs that it names.

This module does the I/O and decides nothing. `planning/repair_queue.py` says what is due,
`planning/repair_scheduler.py` says when it runs, and `job.py` takes one batch from its intent to its commit.
A rebalance is the same work with other targets.

Invariants:
- Ticks never overlap, so jobs are started from one queue at a time.
- A job holds the locks of its segments from before its intent until after its commit.
- The scheduler hears of the end of every job that it started.

The loop stores nothing of its own. After a crash, the next leader derives the same work from the catalog.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import NamedTuple

from ...placement.errors import PlacementError
from ...protocol.errors import PlanariaError
from ...protocol.messages.operator_api import JobStatus, PollRepair, RepairProgress
from ...runtime.daemon import run_periodically
from ...runtime.text import address, pluralize
from ..catalog import rebalancing, segments
from ..catalog.segments import LayoutUsage
from ..catalog.transaction import Snapshot
from ..context import Context, Revision
from ..model.cluster_view import ClusterView
from ..model.layout import Layout
from ..model.registry import Registry
from ..nodes.monitor import NodeMonitor
from ..nodes.remote_task import PartyFailed
from ..planning.brokers import BrokerSelector
from ..planning.layout_pass import Batch, fit_batch
from ..planning.repair_queue import plan_repairs
from ..planning.repair_scheduler import Decisions, Failure, RepairScheduler, batch_bytes, job_rate
from ..planning.steps import Step
from ..planning.without_sources import without_sources
from .job import RepairJob
from .route_watch import BrokerFailed

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5
_REPLAN_SECONDS = 10  # even if nothing seems to have changed


class _RepairInputs(NamedTuple):
    layouts: list[LayoutUsage]
    registry: Registry
    puts_awaited: int


class RepairWorker:
    def __init__(self, context: Context, monitor: NodeMonitor) -> None:
        self._context = context
        self._catalog = context.catalog
        self._monitor = monitor
        self._scheduler = RepairScheduler()
        self.brokers = BrokerSelector(
            context.settings,
            context.blames,
            unreachable=monitor.broker_errors,
            found=monitor.found_brokers,
            faults=context.broker_faults,
            login=context.secrets.login,
        )
        self._tasks: dict[Layout, asyncio.Task[None]] = {}  # `_apply` adds each, and it removes itself
        self._jobs: dict[Layout, RepairJob] = {}  # of those tasks that have chosen their batch
        self._wake = asyncio.Event()  # set when a job ends, so that the next one starts at once
        self._ticking = asyncio.Lock()
        self._quiet_at: Revision | None = None  # at which the last tick found nothing to do; a poll clears it

    async def run(self) -> None:
        try:
            await run_periodically("scheduling repair", self._tick, _TICK_SECONDS, self._wake)
        finally:
            tasks = list(self._tasks.values())
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    @property
    def immediate(self) -> bool:
        return self._scheduler.immediate

    @property
    def lost_since(self) -> Mapping[Layout, float]:
        return self._scheduler.lost_since

    @property
    def is_moving_data(self) -> bool:
        """Whether any job runs that does more than wait out an outage."""
        return len(self._tasks) > len(self._standing_aside())

    def blockers(self) -> list[str]:
        """What holds repair and rescue up, and the parties that it avoids because they stalled."""
        blames = self._context.blames.current(self._context.cluster_view(), time.monotonic())
        stalls = sorted({blame.cause for blame in blames.values() if blame.stalled})
        avoided = [f"Repair avoids a party that has stalled: {cause}." for cause in stalls]
        return [*self._context.outage_notes(), *self._scheduler.blockers(), *avoided]

    def running_jobs(self) -> list[JobStatus]:
        """Those that move data. A job has no sources before it has been planned, or if it only releases copies."""
        statuses = (job.status() for job in self._jobs.values())
        return [status for status in statuses if status.sources]

    async def poll(self, request: PollRepair) -> RepairProgress:
        """Plan afresh, and say how repair stands."""
        if not self._scheduler.is_polling(request):
            await self._monitor.probe_all()
            self._scheduler.begin_polling(request, time.monotonic())
        self._scheduler.polled(request, time.monotonic())
        self._quiet_at = None
        before_planning = self._scheduler.activity
        await self._tick()
        self._scheduler.polled(request, time.monotonic())  # planning may have taken long
        if request.immediate and self._monitor.awaits_answers():  # a silent node's shards may yet need repair
            return RepairProgress(idle=False, moving=False, remaining_bytes=0, blockers=[])
        is_open, is_finished = await self._catalog.read_batched(_read_rebalance)
        return self._scheduler.progress(request, before_planning, rebalancing=is_open, rebalance_finished=is_finished)

    async def _tick(self) -> None:
        async with self._ticking:
            cluster_row = self._catalog.cluster_row
            if cluster_row.halted:
                self._scheduler.halt(cluster_row.halted)
                return
            now = time.monotonic()
            self._scheduler.advance(now, self._context.presence.changes)
            revision = Revision.at(cluster_row.stamp, self._context.presence, now, _REPLAN_SECONDS)
            if revision != self._quiet_at or self._scheduler.immediate:
                quiet = await self._plan_and_start(now)
                self._quiet_at = revision if quiet else None

    async def _plan_and_start(self, now: float) -> bool:
        """Returns whether there is nothing to do until something changes."""
        immediate = self._scheduler.immediate
        before_planning = self._scheduler.activity
        state = await self._catalog.read(_read_state)
        view = self._context.cluster_view(immediate=immediate)
        queue = await asyncio.to_thread(
            plan_repairs,
            state.layouts,
            state.registry,
            view,
            self._context.placer(),
            now=now,
            lost_since=self._scheduler.lost_since,
            wait_seconds=self._context.settings.wait_seconds,
            immediate=immediate,
            avoided_nodes=self._scheduler.avoided_nodes(),
            blamed_nodes=frozenset(
                view.by_identity[identity].name for identity in self._context.blames.nodes(view, now)
            ),
            unfit=self._scheduler.unfit(),
            operator_waits=self._scheduler.operator_waits,
        )
        controls = self._catalog.registry.controls
        decisions = self._scheduler.schedule(
            queue,
            controls,
            view,
            time.monotonic(),
            puts_awaited=state.puts_awaited,
            standing_aside=self._standing_aside(),
        )
        self._apply(decisions, view)
        rebalance_stamp = state.registry.controls.moving_since
        if rebalance_stamp is None:
            return queue.quiet
        if self._scheduler.may_finish_rebalance(before_planning):
            self._scheduler.misplaced_segments = queue.misplaced_segments
            await self._catalog.write_as_leader(lambda txn: rebalancing.finish(txn, rebalance_stamp))
            if queue.misplaced_segments:
                misplaced = pluralize(queue.misplaced_segments, "segment")
                self._context.events.record(f"the rebalance has ended, but could not move {misplaced}")
            else:
                self._context.events.record("every shard is where its plan puts it")
        return False

    def _apply(self, decisions: Decisions, view: ClusterView) -> None:
        for layout in decisions.cancel:
            # A task that is cancelled before its first step runs no clean-up, so one that has no job yet is left for a
            # later tick. A second cancellation would cut the clean-up short.
            if layout in self._jobs and not self._tasks[layout].cancelling():
                self._tasks[layout].cancel()
        for usage, step in decisions.start:
            self._tasks[usage.layout] = asyncio.create_task(self._run_job(usage.layout, step, view))

    def _rate(self) -> float | None:
        controls = self._catalog.registry.controls
        return job_rate(controls, len(self._jobs) - len(self._standing_aside()))

    def _standing_aside(self) -> list[Layout]:
        return [layout for layout, job in self._jobs.items() if job.stands_aside()]

    async def _run_job(self, layout: Layout, step: Step, view: ClusterView) -> None:
        batch = None
        try:
            code = self._catalog.registry.bucket_of(layout).code
            step = without_sources(step, layout, code, view, self._context.blamed_nodes())
            if batch := await self._next_batch(layout, step, view):
                self._scheduler.batch_done(layout, batch, await self._run_batch(layout, step, view, batch))
        except Exception as error:
            expected = isinstance(error, PlanariaError | PlacementError)
            log.warning("a job failed", extra={"cause": str(error)}, exc_info=not expected)
            self._scheduler.job_failed(layout, self._failure_of(error, step, batch), time.monotonic())
        finally:
            del self._tasks[layout]
            self._jobs.pop(layout, None)
            self._scheduler.job_ended(layout)
            self._wake.set()

    async def _next_batch(self, layout: Layout, step: Step, view: ClusterView) -> Batch | None:
        """None at the end of the layout's pass."""
        current = self._scheduler.current_pass(layout)
        most_bytes = batch_bytes(self._catalog.registry.controls)
        page = await self._catalog.read(
            lambda snapshot: segments.page(snapshot, current.cursor, current.most_segments, most_bytes, layout)
        )
        targets = {view.by_identity[identity] for _, identity in step.added}
        if not page:
            self._scheduler.pass_done(layout, [target.name for target in targets], time.monotonic())
            return None
        await self._monitor.probe(targets)  # for their free space as it is now, which the cached view may not show
        return fit_batch(page, step, ClusterView.of(self._catalog.registry, self._context.presence, time.monotonic()))

    async def _run_batch(self, layout: Layout, step: Step, view: ClusterView, batch: Batch) -> int:
        """Returns how many segments were committed."""
        with self._context.segment_locks.try_lock(record.segment.id for record in batch.fitting) as locked:
            records = [record for record in batch.fitting if record.segment.id in locked]
            if not records:
                return 0
            suspects = self._scheduler.avoided_nodes()[layout]
            avoided = self._context.blamed_nodes() | {
                node.identity for node in view.by_identity.values() if node.name in suspects
            }
            job = RepairJob(self._context, view, records, step, self._rate, self.brokers, avoided)
            self._jobs[layout] = job
            committed = await job.run()
        if step.regenerate and job.new_layout and any(view.state(node) == "lost" for node in job.new_layout.holders()):
            async with self._ticking:  # a queue that is being planned would overwrite it
                self._scheduler.keep_due(job.new_layout)
        return committed

    def _failure_of(self, error: Exception, step: Step, batch: Batch | None) -> Failure:
        job = "A round" if step.regenerate else "A copy"
        if isinstance(error, BrokerFailed):
            message = f"{job} failed, and will be tried again: {error}."
            return Failure(message, error.blamed, error.suspects, fails_every_round=error.no_round_can_run)
        if batch and len(batch.fitting) == 1:
            segment = batch.fitting[0].segment
            if bucket := self._catalog.registry.buckets.get(segment.bucket):
                job += f" for {address(bucket.name, segment.key)}"
        message = f"{job} failed, and will be tried again: {error}."
        if isinstance(error, PartyFailed):
            return Failure(message, error.blamed, error.suspects, batch)
        return Failure(message, batch=batch)


def _read_state(snapshot: Snapshot) -> _RepairInputs:
    return _RepairInputs(segments.layouts_in_use(snapshot), snapshot.registry, rebalancing.puts_on_old_plan(snapshot))


def _read_rebalance(snapshot: Snapshot) -> tuple[bool, bool]:
    """Whether a rebalance is open, and whether the latest one finished. One that was stopped is neither."""
    return snapshot.registry.controls.moving_since is not None, rebalancing.finished(snapshot)
