"""Runs the coordinator's tasks, each for as long as the coordinator keeps polling it.

States of a task:
    starting   `start` has created it, and waits until it is ready. In a round, that means subscribed at the broker.
    running    A poll renews it, sets its rate limit or cancels it, and returns only its progress.
    paused     No poll has come for 30 seconds, but its hold lasts. It keeps its work and moves no more data, since its
               coordinator may have crashed as well as be cut off. The next poll lets it go on.
    done       It has succeeded, failed or been cancelled. Its report is complete, and waits for the next poll.
    reported   A poll has returned that report. The response may be lost, so a task with a hold keeps the report.
    forgotten  A poll has cancelled the task. Or none came for its hold, which is at least 30 seconds.

Invariants:
    1. Starting a task that is known already starts nothing, so the coordinator may repeat the request.
    2. When a task is done, each of its staged shards is committed or discarded. If a thread of the task hangs on the
       disk, the task ends without it. What that thread still commits is fenced or released, as in 4.
    3. A task that is done is also ready, so `start` returns even if the task fails at once. The next poll says why.
    4. Shards are committed in batches, so a task that fails or is cancelled may have committed some. The runner never
       deletes those. The catalog recorded them as unreferenced before the task began, and releases them.
    5. A reported or forgotten task takes no slot. It ends within seconds even if its disk hangs, and nobody waits.

Tasks exist only in memory. A crash leaves the shards that were committed, and staged files that the store deletes at
the next start. A poll then raises `NotFound`, which fails the coordinator's job.
"""

import asyncio
import time
from dataclasses import dataclass

from ...protocol.errors import NotFound, Unavailable
from ...protocol.messages.node_api import (
    AuditTask,
    CopyTask,
    HelperTask,
    NewcomerTask,
    PollTask,
    RecodeTask,
    RelayTask,
    RerouteTask,
    RescueTask,
    StartTask,
    TaskReport,
    TaskSpec,
)
from ...runtime.http_server import wire_error_of
from ..context import Context
from .audit import audit
from .copy import copy_shards
from .helper import broadcast
from .hung_reads import HungReads
from .newcomer import regenerate
from .recode import recode
from .relay import relay
from .rescue import rescue
from .task import Task

_TASK_LIMIT = 1_024
_REPORTS_KEPT = 64
_ORPHAN_SECONDS = 30


@dataclass
class _RunningTask:
    task: Task
    work: asyncio.Task[None]
    polled_at: float  # the monotonic time of the last poll, or of the start

    def has_lapsed(self, now: float) -> bool:
        return now - self.polled_at > max(_ORPHAN_SECONDS, self.task.hold_seconds)


class TaskRunner:
    def __init__(self, context: Context) -> None:
        self._context = context
        # The tasks by their ids. `start` adds them, and `poll` and `drop_orphans` remove them.
        self._running: dict[str, _RunningTask] = {}
        self._reported: dict[str, _RunningTask] = {}  # Likewise, the oldest first. `poll` moves them here.
        self._hung_reads = HungReads()
        self._ending: set[asyncio.Task[None]] = set()  # The work of cancelled tasks. Each removes itself.

    async def start(self, request: StartTask) -> None:
        if request.task in self._reported:
            return
        if request.task not in self._running:
            if len(self._running) >= _TASK_LIMIT:
                raise Unavailable(f"it is running {_TASK_LIMIT} tasks already")
            task = Task(self._context, request.stamp, request.bytes_per_second, self._hung_reads)
            task.hold_seconds = request.hold_seconds
            work = asyncio.create_task(_run(task, request.spec))
            self._running[request.task] = _RunningTask(task, work, polled_at=time.monotonic())
        await self._running[request.task].task.ready.wait()

    async def reroute(self, request: RerouteTask) -> bool:
        """Whether the newcomer now listens to the new broadcast. If not, it has ended."""
        running = self._running.get(request.task)
        if running is None:
            return False
        running.polled_at = time.monotonic()
        running.task.reroute(request.spec)
        await running.task.ready.wait()
        return not running.task.report.done

    async def poll(self, request: PollTask) -> TaskReport:
        if reported := self._reported.get(request.task):
            return reported.task.report
        running = self._running.get(request.task)
        if running is None:
            raise NotFound("it has restarted, or was not polled in time, and has lost the task")
        running.polled_at = time.monotonic()
        running.task.bytes_per_second = request.bytes_per_second
        running.task.hold_seconds = max(running.task.hold_seconds, request.hold_seconds)  # polls may overtake others
        running.task.grants = request.grants or running.task.grants
        running.task.unpaused.set()
        if request.cancel:
            self._cancel(request.task)
        await asyncio.wait([running.work], timeout=request.wait_seconds)
        report = running.task.report
        progress = running.task.progress.read(time.monotonic())
        if not report.done:  # a thread may be changing the other fields
            return TaskReport(moved_bytes=report.moved_bytes, progress=progress)
        if self._running.pop(request.task, None) and running.task.hold_seconds:
            self._reported[request.task] = running
            if len(self._reported) > _REPORTS_KEPT:
                del self._reported[next(iter(self._reported))]
        report.progress = progress
        return report

    async def drop_orphans(self) -> None:
        """Pause the tasks that no coordinator polls, and cancel and forget those whose hold has lapsed."""
        now = time.monotonic()
        for task_id, running in list(self._running.items()):
            if running.has_lapsed(now):
                self._cancel(task_id)
            elif now - running.polled_at > _ORPHAN_SECONDS:
                running.task.unpaused.clear()
        self._reported = {task_id: kept for task_id, kept in self._reported.items() if not kept.has_lapsed(now)}

    async def close(self) -> None:
        for task_id in list(self._running):
            self._cancel(task_id)
        await asyncio.gather(*self._ending, return_exceptions=True)

    def _cancel(self, task_id: str) -> None:
        """Forgetting it also keeps a second cancellation from cutting its clean-up short."""
        work = self._running.pop(task_id).work
        work.cancel()
        self._ending.add(work)
        work.add_done_callback(self._ending.discard)


async def _run(task: Task, spec: TaskSpec) -> None:
    """Run the task to its end, and record in its report how it ended."""
    try:
        await _dispatch(task, spec)
    except asyncio.CancelledError:
        task.report.error = wire_error_of(Unavailable("the task was cancelled"))
    except Exception as error:
        task.report.error = wire_error_of(error)
    finally:
        task.end()
        task.report.done = True
        task.ready.set()


async def _dispatch(task: Task, spec: TaskSpec) -> None:
    match spec:
        case HelperTask():
            await broadcast(task, spec)
        case NewcomerTask():
            await regenerate(task, spec)
        case RelayTask():
            await relay(task, spec)
        case CopyTask():
            await copy_shards(task, spec)
        case AuditTask():
            await audit(task, spec)
        case RescueTask():
            await rescue(task, spec)
        case RecodeTask():
            await recode(task, spec)
