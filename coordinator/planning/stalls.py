"""Tells a task that has stalled from one that is slow, and finds the party at fault. No I/O; time is an argument.

A node reports how long its disk has kept a task waiting, and counts each step that the task takes. It times its
downloads itself, and names the source that fell silent. That leaves the waits of a round, which only all the reports
together can explain.

Invariants:
- A task that waits for its rate limit, or for another party, has not stalled.
- A round has stalled only if no task has taken a step, and none has been at work on its disk, for the whole timeout.
- A verdict rests on reports that were asked for after the timeout had passed. So a node that does not respond, or a
  coordinator that was itself held up, causes none.
- If an outage has been seen since the round's last progress, the timeout is as long as the job waits for an outage.

A node of an older release reports only the bytes that it has moved. It is given longer, and where its silence leaves
two explanations, the verdict says so.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from msgspec import structs

from ...protocol.ids import NodeName
from ...protocol.messages.node_api import TaskReport
from ...protocol.transport.broadcast import CHUNK_BYTES, LONGEST_PROBE_SECONDS
from ...runtime.text import format_duration, join_names
from .patience import NOTICED_SECONDS

_OLDER_RELEASE_FACTOR = 3
_PROGRESS_BYTES = 16 * 1024  # a round's probes alone take minutes to add up to this
_THROTTLED_BYTES = 4 << 20  # the most that an older node's rate limit holds back before it moves any


def _timeout_for_older_release(stall_seconds: float, rate: float | None) -> float:
    throttled_seconds = _THROTTLED_BYTES / rate if rate else 0
    return _OLDER_RELEASE_FACTOR * stall_seconds + throttled_seconds


class TaskWatch:
    """Judges one task by its own reports."""

    def __init__(self, stall_seconds: float, now: float, *, in_round: bool) -> None:
        self._stall_seconds = stall_seconds
        self._in_round = in_round
        self._moved_bytes = 0
        self._moved_at = now

    def check(self, report: TaskReport, rate: float | None, now: float) -> str | None:
        """How the task's own node has stalled, as a clause, if it has."""
        if report.done:
            return None
        if report.progress:
            disk_seconds = report.progress.disk_seconds or 0
            if disk_seconds < self._stall_seconds:
                return None
            return f"its disk has made no progress for {format_duration(disk_seconds)}"
        if self._in_round or report.moved_bytes != self._moved_bytes:
            self._moved_bytes = report.moved_bytes
            self._moved_at = now
        if now - self._moved_at < _timeout_for_older_release(self._stall_seconds, rate):
            return None
        return f"its task has made no progress for {format_duration(now - self._moved_at)}"


class Sample(NamedTuple):
    """The latest report of one task of a round."""

    node: NodeName
    report: TaskReport
    asked_at: float  # minus infinity before the first report
    is_relay: bool = False
    wait_seconds: float = 0  # the node holds each poll for so long

    def as_sender(self) -> "Sample":
        """A relay has two connections, and is judged by each in its hop."""
        progress = self.report.progress
        if not progress or not progress.listener_reconnects:
            return self
        progress = structs.replace(progress, reconnects=progress.reconnects - progress.listener_reconnects)
        return self._replace(report=structs.replace(self.report, progress=progress))

    def as_listener(self) -> "Sample":
        progress = self.report.progress
        if not progress or not self.is_relay:
            return self
        progress = structs.replace(progress, reconnects=progress.listener_reconnects)
        return self._replace(
            report=structs.replace(self.report, moved_bytes=progress.received_bytes, progress=progress)
        )


class HopSamples(NamedTuple):
    """Those of one broadcast."""

    broker_url: str
    helpers: Sequence[Sample]  # its senders, relays included
    newcomers: Sequence[Sample]  # its listeners, likewise

    @property
    def broker(self) -> str:
        return f"the broker at {self.broker_url}"

    @property
    def has_ended(self) -> bool:
        return any(all(sample.report.done for sample in role) for role in (self.helpers, self.newcomers))


@dataclass(frozen=True)
class RoundStall:
    cause: str  # a clause that names whoever is at fault
    nodes: frozenset[NodeName] = frozenset()  # those at fault. If there are none, the broker is.
    suspects: frozenset[NodeName] = frozenset()  # of an older release, and perhaps at fault in place of the broker
    cut_off: frozenset[NodeName] = frozenset()  # all the newcomers, if none receives anything. It may be their link.
    hop: int = 0  # in which the round is stuck


class _Baseline(NamedTuple):
    hops: Sequence[HopSamples]
    taken_at: float


class RoundWatch:
    """Judges a round. While it stands still, all senders probe, and who receives whose shows where it is stuck."""

    def __init__(self, stall_seconds: float, now: float) -> None:
        self._stall_seconds = stall_seconds
        self._marks: list[object] = []  # one for each task, which changes when the task makes progress
        self._progressed_at = now
        self._baseline: _Baseline | None = None  # from a little after that, when nothing was still on its way
        self._reconnects = 0  # of all the tasks, at the last progress
        self._interrupted = False  # an outage has been seen since then

    def check(
        self,
        hops: Sequence[HopSamples],
        rate: float | None,
        now: float,
        outage_seconds: float = 0,
    ) -> RoundStall | None:
        """`outage_seconds` is how long the job waits for an outage to end."""
        helpers = [sample for hop in hops for sample in hop.helpers]
        newcomers = [sample for hop in hops for sample in hop.newcomers]
        reconnects = sum(_reconnects(sample.report) for sample in (*helpers, *newcomers))
        marks = [_mark(sample.report, receives=False) for sample in helpers]
        marks += [_mark(sample.report, receives=True) for sample in newcomers]
        unfinished = [sample for sample in (*helpers, *newcomers) if not sample.report.done]
        if marks != self._marks or not unfinished or any(_is_on_disk(sample.report) for sample in unfinished):
            self._marks = marks
            self._progressed_at = now
            self._baseline = None
            self._reconnects = reconnects
            self._interrupted = False
            return None
        if reconnects != self._reconnects or any(_is_cut_off(sample, now) for sample in unfinished):
            self._interrupted = True
        observed_until = min(sample.asked_at for sample in unfinished)
        still_seconds = observed_until - self._progressed_at
        if self._baseline is None:
            if still_seconds >= self._stall_seconds / 4:
                self._baseline = _Baseline(hops, now)
            return None
        every_helper_has_probed = observed_until - self._baseline.taken_at > LONGEST_PROBE_SECONDS + 1
        if still_seconds < self._timeout_seconds(unfinished, rate) or not every_helper_has_probed:
            return None
        if self._interrupted and still_seconds < outage_seconds:
            return None
        return _diagnose(self._baseline.hops, hops, format_duration(still_seconds))

    def _timeout_seconds(self, unfinished: Sequence[Sample], rate: float | None) -> float:
        """Up to twice as long while large chunks are under way, in case the link has become slow since they left."""
        progresses = [sample.report.progress for sample in unfinished if sample.report.progress]
        if len(progresses) < len(unfinished):
            return _timeout_for_older_release(self._stall_seconds, rate)
        return self._stall_seconds * (1 + max(progress.chunk_bytes for progress in progresses) / CHUNK_BYTES)


def _diagnose(before: Sequence[HopSamples], after: Sequence[HopSamples], duration: str) -> RoundStall:
    """One hop that is stuck holds up all the others, but those still pass probes. The last ones cross between sites."""
    numbers = [number for number in reversed(range(len(after))) if not after[number].has_ended] or [len(after) - 1]
    for number in numbers:
        if stall := _diagnose_hop(before[number], after[number], duration):
            return replace(stall, hop=number)
    hop = after[numbers[0]]
    cause = f"{hop.broker} has passed on probes, but no data or no acknowledgements, for {duration}"
    older = [sample for sample in hop.newcomers if not sample.report.done and not sample.report.progress]
    return replace(_blame_broker(cause, suspects=older), hop=numbers[0])


def _diagnose_hop(before: HopSamples, after: HopSamples, duration: str) -> RoundStall | None:
    """None if every listener hears every sender's probes."""
    cut_off = _motionless(before.newcomers, after.newcomers)
    waiting = [sample for sample in after.newcomers if not sample.report.done]
    if len(cut_off) == len(waiting):
        return replace(_diagnose_silence(before, after, duration), cut_off=_nodes(cut_off))
    if cut_off:
        cause = f"{_names(cut_off)}, unlike the other newcomers, received nothing from {after.broker}"
        return RoundStall(f"{cause} for {duration}", nodes=_nodes(cut_off))
    silent = _unheard_helpers(before, after)
    return _blame_helpers(after, silent, duration) if silent else None


def _diagnose_silence(before: HopSamples, after: HopSamples, duration: str) -> RoundStall:
    """No newcomer receives anything. An older helper that sends nothing either waits for its disk or the broker."""
    unexplained = [sample for sample in _motionless(before.helpers, after.helpers) if not sample.report.progress]
    if unexplained and any(sample.report.done for sample in after.helpers):  # the broker served those
        return _blame_helpers(after, unexplained, duration)
    return _blame_broker(f"{after.broker} has delivered nothing for {duration}", suspects=unexplained)


def _blame_helpers(hop: HopSamples, silent: Sequence[Sample], duration: str) -> RoundStall:
    cause = f"{_names(silent)}, unlike the other helpers, sent nothing through {hop.broker} for {duration}"
    return RoundStall(cause, nodes=_nodes(silent))


def progress_mark(report: TaskReport) -> object:
    """It changes when the task makes progress."""
    return _mark(report, receives=True)


def _mark(report: TaskReport, *, receives: bool) -> object:
    """What an older helper publishes includes retransmissions, so only what an older newcomer receives counts."""
    if report.progress:
        return report.done, report.progress.steps
    return report.done, report.moved_bytes // _PROGRESS_BYTES if receives else None


def _is_on_disk(report: TaskReport) -> bool:
    return report.progress is not None and report.progress.disk_seconds is not None


def _reconnects(report: TaskReport) -> int:
    return report.progress.reconnects if report.progress else 0


def _is_cut_off(sample: Sample, now: float) -> bool:
    """Whether the task cannot reach the broker, or the coordinator cannot reach the task."""
    progress = sample.report.progress
    next_due_at = sample.asked_at + 2 * sample.wait_seconds
    return now - next_due_at >= NOTICED_SECONDS or bool(progress and progress.outages)


def _has_reconnected(old: Sample, new: Sample) -> bool:
    """A link that drops only large packets lets a few probes through on each new connection, so those prove nothing."""
    return _reconnects(new.report) != _reconnects(old.report)


def _motionless(before: Sequence[Sample], after: Sequence[Sample]) -> list[Sample]:
    """The unfinished tasks that have not even sent or received a probe, or only by reconnecting."""
    return [
        new
        for old, new in zip(before, after, strict=True)
        if not new.report.done and (new.report.moved_bytes == old.report.moved_bytes or _has_reconnected(old, new))
    ]


def _unheard_helpers(before: HopSamples, after: HopSamples) -> list[Sample]:
    counts = [
        (old.report.progress.heard, new.report.progress.heard)
        for old, new in zip(before.newcomers, after.newcomers, strict=True)
        if old.report.progress and new.report.progress and not new.report.done
    ]
    if not counts:
        return _motionless(before.helpers, after.helpers)

    def is_unheard(position: int) -> bool:
        if _has_reconnected(before.helpers[position], after.helpers[position]):
            return True
        return all(old.get(position) == new.get(position) for old, new in counts)

    return [helper for position, helper in enumerate(after.helpers) if not helper.report.done and is_unheard(position)]


def _blame_broker(cause: str, suspects: Sequence[Sample]) -> RoundStall:
    if suspects:
        cause += f", unless the fault is with {_names(suspects)}, whose release reports too little to tell"
    return RoundStall(cause, suspects=_nodes(suspects))


def _nodes(samples: Sequence[Sample]) -> frozenset[NodeName]:
    return frozenset(sample.node for sample in samples)


def _names(samples: Sequence[Sample]) -> str:
    return join_names(_nodes(samples))
