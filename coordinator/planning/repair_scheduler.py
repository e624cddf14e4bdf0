"""Decides which repair jobs run when, and when repair is idle. No I/O; time is an argument.

A layout that the queue has a step for is in one of three states:

    ready ------ schedule starts it ------> running
    running ---- its batch ends ----------> ready
    running ---- it fails ----------------> backing off
    backing off - the delay passes, a node comes or goes, or an operator asks for repair -> ready

Its jobs make passes over its segments, as `layout_pass.py` describes. A pass that leaves any counts as a failure. A job
that fails by the fault of a party that has not failed this layout before does not: it is tried again at once, and the
worker does without that party if it can.

Invariants:
- A layout has at most one running job. At most four run at once, and under a rate limit a job starts only alone.
  Jobs that stand aside for an outage are not counted, up to sixteen jobs in all.
- A shard that was due for repair stays due if a round regenerates only others.
- Jobs start in the order of the queue, so the most endangered data comes first.
- No layout is given up. Its back-off grows to five minutes at most.
- An operator's wait ends. A layout prolongs it only until it has failed three times since it last committed anything.
- A rebalance ends only on a queue that was planned while no job ran, so the queue cannot have been out of date.

Nothing here is stored. After a crash the next leader plans from the catalog, and only the delays start again.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.formats.registry import Controls
from ...protocol.ids import NodeName
from ...protocol.messages.operator_api import PollRepair, RepairProgress
from ...runtime.backoff import Backoff
from ...runtime.text import pluralize
from ..model.cluster_view import ClusterView
from ..model.layout import Layout
from .blame import Party
from .layout_pass import Batch, LayoutPass
from .repair_queue import DueStep, RepairQueue, Unfit

JOBS_AT_ONCE = 4
JOBS_WITH_WAITING = 16
BATCH_BYTES = 256 << 20
LIMITED_BATCH_SECONDS = 20  # under a rate limit, a batch holds about as much as can be sent in this time
POLLER_TIMEOUT_SECONDS = 10  # of silence, after which whoever was waiting for repair has gone
FAILURES_BEFORE_IDLE = 3  # after so many, a layout no longer keeps an operator waiting
_ERRORS_LISTED = 5
_FIRST_RETRY_SECONDS = 0.5


@dataclass
class _LayoutState:
    running: bool = False
    only_moves: bool = False  # the running job makes nothing safer, so it is cancelled if the rebalance is stopped
    current_pass: LayoutPass | None = None  # `schedule` begins one with the first job, and `pass_done` ends it
    unfit: Unfit | None = None  # what the last pass found no room for
    failures: int = 0  # since the last commit, or since an operator began to wait
    blamed: frozenset[Party] = frozenset()  # in those failures
    backoff: Backoff = field(default_factory=lambda: Backoff(_FIRST_RETRY_SECONDS, longest_seconds=300))
    retry_at: float = 0.0
    last_error: str | None = None  # for the operator; a commit clears it
    avoided_nodes: frozenset[NodeName] = frozenset()  # they may be why it failed, so others come first


class Failure(NamedTuple):
    """Why a job failed."""

    message: str  # for the operator
    blamed: frozenset[Party] = frozenset()
    suspects: frozenset[NodeName] = frozenset()
    batch: Batch | None = None  # if one of its segments may be the cause
    fails_every_round: bool = False  # no broker works, which other layouts need not each wait to find out


class Decisions(NamedTuple):
    start: list[DueStep]
    cancel: list[Layout]


class Activity(NamedTuple):
    """The jobs at one moment. If two of these are equal, no job ended in between."""

    any_running: bool
    jobs_ended: int


class RepairScheduler:
    def __init__(self) -> None:
        self.lost_since: Mapping[Layout, float] = {}  # carried from each queue to the planning of the next
        self._queue = RepairQueue()  # the latest; `schedule` and `halt` replace it
        self._puts_awaited = 0  # those that began before the open rebalance, as of the latest queue
        self._layouts: dict[Layout, _LayoutState] = {}  # those that are queued, running or without room
        self._pollers: dict[PollRepair, float] = {}  # who is waiting for repair, and when each last asked
        self._presence_changes = 0  # as last seen by `advance`
        self._jobs_ended = 0
        self.misplaced_segments = 0  # that the latest rebalance had to leave; the worker sets it when that ends

    # What the worker and `status` ask.

    @property
    def immediate(self) -> bool:
        """Whether an operator is waiting who wants nodes that are down to count as lost."""
        return any(poller.immediate for poller in self._pollers)

    @property
    def operator_waits(self) -> bool:
        return bool(self._pollers)

    @property
    def activity(self) -> Activity:
        return Activity(any(state.running for state in self._layouts.values()), self._jobs_ended)

    def avoided_nodes(self) -> dict[Layout, frozenset[NodeName]]:
        return {layout: state.avoided_nodes for layout, state in self._layouts.items()}

    def unfit(self) -> dict[Layout, Unfit]:
        return {layout: state.unfit for layout, state in self._layouts.items() if state.unfit}

    def current_pass(self, layout: Layout) -> LayoutPass:
        """Of a layout whose job is running."""
        current = self._layouts[layout].current_pass
        if current is None:
            raise LookupError("the layout has no pass under way")
        return current

    def blockers(self) -> list[str]:
        errors = sorted({state.last_error for state in self._layouts.values() if state.last_error})
        blockers = errors[:_ERRORS_LISTED] + self._queue.blockers
        if self._puts_awaited:
            blockers.append(f"The rebalance waits for {pluralize(self._puts_awaited, 'put')} that began before it.")
        return blockers

    def may_finish_rebalance(self, before_planning: Activity) -> bool:
        undisturbed = not before_planning.any_running and before_planning.jobs_ended == self._jobs_ended
        return undisturbed and not self._queue.rebalance_unfinished and not self._puts_awaited

    # Operators who wait.

    def is_polling(self, request: PollRepair) -> bool:
        return request in self._pollers

    def begin_polling(self, request: PollRepair, now: float) -> None:
        """A new poller has every layout tried again at once."""
        self._reset_backoff()
        for state in self._layouts.values():
            state.failures = 0
        self.polled(request, now)

    def polled(self, request: PollRepair, now: float) -> None:
        self._pollers[request] = now

    def progress(
        self, request: PollRepair, before_planning: Activity, *, rebalancing: bool, rebalance_finished: bool
    ) -> RepairProgress:
        """The response to a poll. Once it says that repair is idle, the poller no longer counts as waiting."""
        queued = {due.usage.layout for due in self._queue.steps}
        trying = any(
            (state.running or layout in queued) and state.failures < FAILURES_BEFORE_IDLE
            for layout, state in self._layouts.items()
        )
        queue_is_stale = before_planning.jobs_ended != self._jobs_ended
        about_to_finish = rebalancing and not self._queue.rebalance_unfinished and not request.immediate
        idle = not (trying or queue_is_stale or about_to_finish)
        if idle:
            self._pollers.pop(request, None)
        blockers = self.blockers()
        if not (rebalancing or rebalance_finished or request.immediate):
            blockers.append("It was stopped. `planaria rebalance` takes it up again.")
        return RepairProgress(
            idle=idle,
            moving=not rebalance_finished,
            remaining_bytes=sum(due.usage.size for due in self._queue.steps),
            blockers=blockers,
            misplaced_segments=self.misplaced_segments if rebalance_finished else 0,
        )

    # Each tick.

    def advance(self, now: float, presence_changes: int) -> None:
        """Forget the pollers that have gone. If a node came or went, what failed before may work now."""
        if presence_changes != self._presence_changes:
            self._presence_changes = presence_changes
            self._reset_backoff()
        self._pollers = {
            poller: asked_at for poller, asked_at in self._pollers.items() if now - asked_at < POLLER_TIMEOUT_SECONDS
        }

    def halt(self, reason: str) -> None:
        """The catalog is out of date, so nothing is due."""
        self._queue = RepairQueue(blockers=[reason], rebalance_unfinished=True)
        self._puts_awaited = 0

    def schedule(
        self,
        queue: RepairQueue,
        controls: Controls,
        view: ClusterView,
        now: float,
        *,
        puts_awaited: int = 0,
        standing_aside: Collection[Layout] = (),
    ) -> Decisions:
        """Take a new queue. The jobs that it says to start count as running until `job_ended`."""
        self._queue = queue
        self._puts_awaited = puts_awaited
        self.lost_since = queue.lost_since
        kept = {due.usage.layout for due in queue.steps} | queue.without_room
        self._layouts = {layout: state for layout, state in self._layouts.items() if state.running or layout in kept}
        for layout in queue.without_room & self._layouts.keys():
            self._layouts[layout].last_error = None  # the queue says what it waits for

        decisions = Decisions(start=[], cancel=[])
        running = {layout: state for layout, state in self._layouts.items() if state.running}
        rebalancing = controls.moving_since is not None
        if not rebalancing:
            decisions.cancel.extend(layout for layout, state in running.items() if state.only_moves)

        most_jobs = 1 if controls.limit_bytes_per_second else JOBS_AT_ONCE
        most_jobs = min(most_jobs + len(standing_aside), JOBS_WITH_WAITING)
        for due in queue.steps:
            state = self._layouts.setdefault(due.usage.layout, _LayoutState())
            has_room = len(running) + len(decisions.start) < most_jobs
            if has_room and not state.running and state.retry_at <= now:
                state.running = True
                state.current_pass = state.current_pass or LayoutPass(due.usage)
                state.only_moves = rebalancing and view.whole(due.usage.layout)
                decisions.start.append(due)
        return decisions

    # What a job reports. `job_ended` always comes last.

    def batch_done(self, layout: Layout, batch: Batch, committed: int) -> None:
        state = self._layouts[layout]
        self.current_pass(layout).batch_done(batch, committed)
        if committed:
            state.backoff.reset()
            state.failures = 0
            state.blamed = frozenset()
            state.last_error = None

    def keep_due(self, layout: Layout) -> None:
        """A round has left segments in this layout, which lacks further shards that were lost before it began."""
        self.lost_since = {**self.lost_since, layout: -math.inf}

    def pass_done(self, layout: Layout, target_names: Iterable[NodeName], now: float) -> None:
        """No segment follows the cursor."""
        state = self._layouts[layout]
        ended = self.current_pass(layout)
        state.current_pass = None
        state.unfit = ended.unfit()
        state.last_error = ended.obstacle()
        state.avoided_nodes |= ended.full_targets
        if ended.failed_audit and state.failures:  # it happened before, so the targets may be at fault
            state.avoided_nodes |= set(target_names)
        if ended.failed_audit or state.unfit:  # a job that failed has had its own back-off
            _back_off(state, now)

    def job_failed(self, layout: Layout, failure: Failure, now: float) -> None:
        state = self._layouts[layout]
        state.last_error = failure.message
        state.avoided_nodes |= failure.suspects
        if failure.fails_every_round:
            self._give_up_waiting_for_rounds()
        if failure.blamed - state.blamed:
            state.blamed |= failure.blamed
            state.retry_at = now + _FIRST_RETRY_SECONDS
            return
        if failure.batch:
            self.current_pass(layout).batch_failed(failure.batch, failure.message)
        _back_off(state, now)

    def job_ended(self, layout: Layout) -> None:
        self._layouts[layout].running = False
        self._jobs_ended += 1

    def _give_up_waiting_for_rounds(self) -> None:
        for due in self._queue.steps:
            if due.step.regenerate:
                self._layouts[due.usage.layout].failures = FAILURES_BEFORE_IDLE

    def _reset_backoff(self) -> None:
        for state in self._layouts.values():
            state.backoff.reset()
            state.retry_at = 0.0
            state.avoided_nodes = frozenset()


def _back_off(state: _LayoutState, now: float) -> None:
    state.failures += 1
    state.retry_at = now + state.backoff.next_delay()


def batch_bytes(controls: Controls) -> int:
    """A batch takes no further segment once it holds this much data."""
    if controls.limit_bytes_per_second:
        return min(BATCH_BYTES, controls.limit_bytes_per_second * LIMITED_BATCH_SECONDS)
    return BATCH_BYTES


def job_rate(controls: Controls, jobs: int) -> float | None:
    """Each job's share of the rate limit, in bytes a second. Several still run for a while after a limit is set."""
    if not controls.limit_bytes_per_second:
        return None
    return controls.limit_bytes_per_second / max(1, jobs)
