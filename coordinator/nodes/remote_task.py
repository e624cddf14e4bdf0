"""A task that a node runs for the coordinator.

    created -> started -> polled until done, failed, stalled or cancelled

Invariants:
- The node keeps a task only while it is polled, so one whose coordinator has crashed ends by itself.
- Every poll carries the current rate limit, and grants are replaced long before they expire.
- A task of a job has that job's patience, and outlasts an outage of its node or of a source for as long. Its node is
  told to hold it a little longer. Any other task fails with its first failed request.
- A task whose node makes no progress fails. `planning/stalls.py` tells that from slowness.
- When a task fails, the node at fault is blamed: the task's own, or a source that it waited for. Only the round can
  blame its broker.
"""

import asyncio
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from ...protocol.errors import DiskFull, PlanariaError, Unavailable, Unreachable
from ...protocol.ids import NodeName, new_id
from ...protocol.messages.node_api import (
    POLL_TASK,
    REROUTE_TASK,
    START_TASK,
    HelperTask,
    NewcomerTask,
    Outage,
    PollTask,
    RelayTask,
    RerouteTask,
    StartTask,
    TaskReport,
    TaskSpec,
)
from ...protocol.messages.route import Request, Response, Route
from ...protocol.security.tokens import GRANT_SECONDS
from ...runtime.text import format_duration
from ..context import Context
from ..model.cluster_view import NodeView
from ..planning.blame import Party
from ..planning.patience import Patience
from ..planning.stalls import Sample, TaskWatch, progress_mark
from .outages import persist, reach_at_address

Rate = Callable[[], float | None]  # gives the limit that holds now, in bytes a second, or None

_SHORTEST_POLL_SECONDS = 0.5
_LONGEST_POLL_SECONDS = 2
_POLLS_PER_STALL = 15
_CANCEL_SECONDS = 1
_HOLD_MARGIN_SECONDS = 5
_OLDER_RELEASE_HOLD_SECONDS = 30
_RENEW_GRANTS_SECONDS = GRANT_SECONDS / 6


def unlimited() -> None:
    """The `Rate` that sets no limit."""


class PartyFailed(Unavailable):
    """A failure that says whom the next attempt should do without."""

    def __init__(self, cause: str, *, blamed: Collection[Party] = (), suspects: Collection[NodeName] = ()) -> None:
        super().__init__(cause)
        self.blamed = frozenset(blamed)  # all jobs avoid these
        self.suspects = frozenset(suspects)  # nothing is held against these, but these segments may do better elsewhere


class NodeFailed(PartyFailed):
    """The task on `node` failed. With `peer_at_fault`, that is because a source or the broker did not serve it."""

    def __init__(
        self,
        node: NodeView,
        cause: str,
        *,
        peer_at_fault: bool = False,
        blamed: Collection[Party] = (),
        suspects: Collection[NodeName] = (),
    ) -> None:
        super().__init__(cause, blamed=blamed, suspects=suspects)
        self.node = node
        self.peer_at_fault = peer_at_fault


def blame(context: Context, party: Party, name: str, cause: str, *, stalled: bool) -> None:
    """Have jobs avoid a node or a broker for a while, and say so."""
    now = time.monotonic()
    is_news = party not in context.blames.current(context.cluster_view(), now)
    seconds = context.blames.add(party, cause, now, stalled=stalled).seconds
    if is_news:
        context.events.record(f"repair avoids {name} for {format_duration(seconds)}: {cause}")


def blame_node(context: Context, node: NodeView, cause: str, *, stalled: bool) -> None:
    context.report_failure(node.identity)
    if node.identity in context.cluster_view().up:  # nothing uses one that is down
        blame(context, node.identity, node.name, cause, stalled=stalled)


class RemoteTask:
    def __init__(
        self,
        context: Context,
        node: NodeView,
        spec: TaskSpec,
        rate: Rate = unlimited,
        *,
        patience: Patience | None = None,
        sources: Collection[NodeView] = (),
        new_grants: Callable[[], list[str]] = list,
    ) -> None:
        """`sources` are the nodes from which the task downloads, and `new_grants` replaces its grants to do so."""
        self.node = node
        self.report = TaskReport()  # the latest; each poll replaces it
        self._asked_at = -math.inf  # when that report was asked for
        self._wait_seconds = 0.0  # how long the latest poll lets the node wait
        self._context = context
        self._spec = spec
        self._rate = rate
        self._patience = patience
        self._held_seconds = math.inf  # how long the node keeps the task without a poll, as far as that is known
        self._sources = sources
        self._new_grants = new_grants
        self._granted_at = time.monotonic()
        self._granted_by = context.signer
        self._blamed_before = context.blamed_nodes()
        self._id = new_id()

    def sample(self) -> Sample:
        return Sample(
            self.node.name, self.report, self._asked_at, isinstance(self._spec, RelayTask), self._wait_seconds
        )

    async def start(self, stamp: int = 0) -> None:
        """Raises NodeFailed."""
        await self._call_or_blame(
            START_TASK, StartTask(self._id, stamp, self._spec, self._rate(), self._hold_seconds())
        )

    async def reroute(self, spec: NewcomerTask) -> bool:
        """Whether the newcomer now listens to that broadcast. If not, a poll tells how it ended. Raises NodeFailed."""
        return await self._call_or_blame(REROUTE_TASK, RerouteTask(self._id, spec))

    async def poll(self, wait_seconds: float = _SHORTEST_POLL_SECONDS) -> None:
        """Fetch a report, as soon as the task ends or after so long. Raises NodeFailed if the task has failed."""
        asked_at = time.monotonic()
        self._wait_seconds = wait_seconds
        signer = self._context.signer
        needs_grants = asked_at - self._granted_at > _RENEW_GRANTS_SECONDS or signer != self._granted_by
        grants = self._new_grants() if needs_grants else []
        request = PollTask(
            self._id, self._rate(), hold_seconds=self._hold_seconds(), grants=grants, wait_seconds=wait_seconds
        )
        earlier_mark = progress_mark(self.report)
        self.report = await self._call_or_blame(POLL_TASK, request)
        self._asked_at = asked_at
        self._held_seconds = request.hold_seconds if self.report.progress else _OLDER_RELEASE_HOLD_SECONDS
        if grants:
            self._granted_at = asked_at
            self._granted_by = signer
        if self.report.error:
            raise self._reported_failure(self.report.error.to_exception())
        if self._patience and progress_mark(self.report) != earlier_mark:
            self._patience.record_progress(time.monotonic())

    def outages(self) -> tuple[Outage, ...]:
        """The peers that the task could not reach, as of its latest report."""
        return self.report.progress.outages if self.report.progress and not self.report.done else ()

    async def finish(self) -> TaskReport:
        """Poll until the task is done. Raises NodeFailed if it fails, or if its node makes no progress."""
        in_round = isinstance(self._spec, HelperTask | NewcomerTask | RelayTask)
        watch = TaskWatch(self._context.settings.stall_seconds, time.monotonic(), in_round=in_round)
        began_at = time.monotonic()
        try:
            while not self.report.done:
                await self.poll(self._poll_seconds(time.monotonic() - began_at))
                stall = watch.check(self.report, self._rate(), time.monotonic())
                failure = self._own_failure(stall, stalled=True) if stall else self._judge_outages()
                if failure:
                    await self.cancel()
                    raise failure
        finally:
            if self._patience:
                self._patience.record_waits(self, {})
        return self.report

    async def cancel(self) -> None:
        """Best effort, since a task that nobody polls ends by itself."""
        if not self.report.done:
            with suppress(PlanariaError, TimeoutError):
                async with asyncio.timeout(_CANCEL_SECONDS):
                    self.report = await self._context.call_while_up(
                        self.node, POLL_TASK, PollTask(self._id, None, cancel=True)
                    )

    def _poll_seconds(self, running_seconds: float) -> float:
        """A long task is polled less often, since on a thin link the polls take a real share of the traffic."""
        longest = min(_LONGEST_POLL_SECONDS, self._context.settings.stall_seconds / _POLLS_PER_STALL)
        return max(_SHORTEST_POLL_SECONDS, min(running_seconds / 4, longest))

    def _hold_seconds(self) -> float:
        return self._patience.limit_seconds() + _HOLD_MARGIN_SECONDS if self._patience else 0

    def _judge_outages(self) -> NodeFailed | None:
        """Note whom the task waits for, and fail if the job gives up a source. The round judges its broker itself."""
        if not self._patience:
            return None
        now = time.monotonic()
        sources = {source.url: source for source in self._sources}
        since_by_party = {}
        for outage in self.outages():
            source = sources.get(outage.url)
            since_by_party[source.name if source else outage.url] = now - outage.seconds
            if source:
                self._context.report_failure(source.identity)
                if self._patience.gives_up(reach_at_address(self._context, source), outage.seconds):
                    return self._source_failure(source, f"it has not answered for {format_duration(outage.seconds)}")
        self._patience.record_waits(self, since_by_party)
        return None

    def _reported_failure(self, error: PlanariaError) -> NodeFailed:
        if isinstance(error, DiskFull):  # it may still serve, and take smaller shards
            self._context.report_failure(self.node.identity)
            return NodeFailed(self.node, f"{self.node.name}: {error}", suspects=[self.node.name])
        if not isinstance(error, Unreachable):
            return self._own_failure(str(error), stalled=False)
        source = self._failed_source()
        if source is None:
            return NodeFailed(self.node, f"{self.node.name}: {error}", peer_at_fault=True)
        return self._source_failure(source, str(error))

    def _source_failure(self, source: NodeView, clause: str) -> NodeFailed:
        cause = f"{source.name} did not serve {self.node.name}: {clause}"
        blame_node(self._context, source, cause, stalled=False)
        # If there is no other source, another reader is all that is left to try.
        suspects = [self.node.name] if source.identity in self._blamed_before else []
        return NodeFailed(self.node, cause, peer_at_fault=True, blamed=[source.identity], suspects=suspects)

    def _failed_source(self) -> NodeView | None:
        """An older release does not say which source failed, so that is known only if there is just one."""
        url = self.report.progress.failed_source if self.report.progress else None
        candidates = [source for source in self._sources if url in (None, source.url)]
        return candidates[0] if len(candidates) == 1 else None

    def _own_failure(self, clause: str, *, stalled: bool) -> NodeFailed:
        cause = f"{self.node.name}: {clause}"
        blame_node(self._context, self.node, cause, stalled=stalled)
        return NodeFailed(self.node, cause, blamed=[self.node.identity])

    async def _call_or_blame(self, route: Route[Request, Response], request: Request) -> Response:
        try:
            if not self._patience:
                return await self._context.call_while_up(self.node, route, request)
            call = partial(self._context.node_client.call, self.node, route, request)
            return await persist(self._context, self._patience, self.node, call, self._held_seconds)
        except PlanariaError as error:
            raise self._own_failure(str(error), stalled=False) from None
