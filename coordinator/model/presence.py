"""The health of each node, as this coordinator has observed it. No I/O; time is an argument.

    down -- its address answers as that node, and its disk can be read -----------------------> up
    up ---- a probe fails conclusively, probes stay unanswered, or its disk cannot be read ---> down
    down -- its grace period is used up ------------------------------------------------------> lost
    lost -- as from down ---------------------------------------------------------------------> up

A node starts as down. One that is up has a problem while its disk takes no writes, which also uses up its grace period.

Invariants:
- Only an answered probe marks a node up. A heartbeat shows that its process runs, and not that it can be reached.
- Missing heartbeats, a broken stream, a Last Will and a reported failure only bring a probe forward, so a broker outage
  marks no node down.
- A node that streams its heartbeats sends fewer of them, and is given no longer for that: its silence counts from two
  seconds after the last one, as any node's does.
- A check of the port alone stands in for a probe only while the node is up, streams, and nothing suggests a fault.
- A conclusive failure, such as a refused connection, counts at once. Silence counts only when several probes in a row
  have had no answer for `silence_seconds`, or for longer if the node has been slow lately.
- No result overrides that of a probe that began later.
- Only time that this coordinator has watched counts. While it is paused, no node is silent and no grace period runs.
"""

import math
from dataclasses import dataclass

from ...protocol.ids import NodeId
from ...protocol.messages.node_api import HEARTBEAT_STREAM, DiskProblem, Heartbeat
from ...protocol.messages.operator_api import NodeState
from . import problems
from .grace import Condition, GracePeriod
from .problems import NO_ANSWER, ProbeFailure, Problem

QUIET_SECONDS = 2.0  # without a heartbeat, after which a probe is due
MOST_PATIENCE = 8  # times `silence_seconds`, which is the longest that a slow node is waited for

_LONGEST_STEP_SECONDS = 1.5  # of a longer gap between two calls, the rest was not watched
_PROBE_EVERY = 2 / 3  # times `silence_seconds`, while nothing suggests a fault
_STREAM_EVERY = 1 / 4  # times `silence_seconds`, between the heartbeats of a stream while nothing changes
_LONGEST_INTERVAL_SECONDS = 4.0
_LATE_SECONDS = 1.0  # a streamed heartbeat may be so late before a probe is due
_PROBES_BEFORE_DOWN = 3
_PATIENCE_PER_DELAY = 4  # silence must last this many times the longest recent delay
_DELAY_HALF_LIFE = 4  # times `silence_seconds`
_WILL_GAP_SECONDS = 0.2  # the least time from one probe to the next, if a Last Will asks for it
_REPORT_GAP_SECONDS = 1.0  # likewise, if a report asks for it
_IN_FLIGHT_SECONDS = 0.5  # a heartbeat that arrives this soon after a failure may have been sent before it


@dataclass
class Liveness:
    """Only `Presence` changes it. Its times are watched time, apart from `since`."""

    grace: GracePeriod
    since: float  # when `up` last changed
    up: bool = False
    probe_at: float = 0.0  # when the next probe is due

    heartbeat: Heartbeat | None = None  # the latest, by whatever way it came
    heard_at: float = -math.inf
    streams: bool = False  # a stream of its heartbeats is open
    source_host: str | None = None  # from which it last registered here
    disk: DiskProblem | None = None
    disk_reported_at: float = -math.inf

    answered_boot: str | None = None  # of the process that answers at its address; None while none does
    failure: ProbeFailure | None = None  # why none does, once that is known
    failing_since: float = -math.inf
    running_until: float = -math.inf  # it was heard from although its address fails, and counts as running until then

    probes: int = 0  # how many have begun, which is also the number of the latest
    probed_at: float = -math.inf  # when the latest began
    asked_at: float = -math.inf  # when the latest began that was more than a check of the port
    is_suspect: bool = False  # something has asked for a probe since then
    settled_probe: int = 0  # results of this probe and of earlier ones are out of date
    unanswered_since: float | None = None  # when the first probe after `settled_probe` began
    last_error: ProbeFailure = NO_ANSWER  # among those probes

    delay_seconds: float = 0.0  # the longest recent wait for an answer or a heartbeat; it decays between probes

    @property
    def can_stream(self) -> bool:
        return self.heartbeat is not None and HEARTBEAT_STREAM in self.heartbeat.features

    @property
    def condition(self) -> Condition:
        if not self.up:
            return "away"
        return "unwritable" if self.disk else "sound"


class Presence:
    def __init__(self, grace_seconds: float, wait_seconds: float, silence_seconds: float) -> None:
        self.changes = 0  # how often any node's condition has changed; others compare it to notice a change
        self.interval_seconds = min(_STREAM_EVERY * silence_seconds, _LONGEST_INTERVAL_SECONDS)  # that streams keep
        # A stream that has been silent for so long is given up. By then, a node that has fallen silent is down.
        self.stream_timeout_seconds = silence_seconds + QUIET_SECONDS + self.interval_seconds
        self._grace_seconds = grace_seconds
        self._wait_seconds = wait_seconds
        self._silence_seconds = silence_seconds
        self._liveness: dict[NodeId, Liveness] = {}
        self._now: float | None = None  # of the latest call
        self._watched = 0.0  # the seconds watched up to then
        self._advanced_to = 0.0  # `_watched` at the latest `advance`

    # What is known

    def of(self, identity: NodeId, now: float) -> Liveness:
        self._watch(now)
        if identity not in self._liveness:
            self._liveness[identity] = Liveness(GracePeriod(self._grace_seconds, self._wait_seconds), since=now)
        return self._liveness[identity]

    def state(self, identity: NodeId, now: float) -> NodeState:
        liveness = self.of(identity, now)
        if liveness.up:
            return "up"
        return "lost" if liveness.grace.expired else "down"

    def silent_seconds(self, identity: NodeId, now: float) -> float:
        """The watched time since its latest heartbeat."""
        heard_at = self.of(identity, now).heard_at
        return self._watched - heard_at

    def problem(self, identity: NodeId, url: str, now: float) -> Problem | None:
        """Every node that is not up has one."""
        liveness = self.of(identity, now)
        if liveness.failure:
            running = self._watched < liveness.running_until
            return problems.address_problem(liveness.failure, url, running=running, source_host=liveness.source_host)
        if liveness.disk and (liveness.up or not liveness.disk.readable):
            return problems.disk_problem(liveness.disk)
        return None if liveness.up else problems.NOT_PROBED_YET

    def probe_is_due(self, identity: NodeId, now: float) -> bool:
        liveness = self.of(identity, now)
        if liveness.probe_at <= self._watched:
            return True
        settled = liveness.answered_boot is not None and liveness.unanswered_since is None
        return settled and self._watched - max(liveness.heard_at, liveness.asked_at) >= self._quiet_seconds(liveness)

    def port_check_suffices(self, identity: NodeId, now: float) -> bool:
        """Whether the probe that is due need only show that a new connection opens."""
        liveness = self.of(identity, now)
        is_heard = liveness.streams and self._watched - liveness.heard_at < self._quiet_seconds(liveness)
        return liveness.up and is_heard and liveness.unanswered_since is None and not liveness.is_suspect

    def awaits_probe(self, identity: NodeId, probe: int, now: float) -> bool:
        """Whether the node counts as up only because this probe, and all since, may still be answered."""
        liveness = self.of(identity, now)
        return liveness.up and liveness.settled_probe < probe

    # What happens

    def advance(self, now: float) -> None:
        """Call it several times a second."""
        self._watch(now)
        seconds = self._watched - self._advanced_to
        self._advanced_to = self._watched
        decay = 0.5 ** (seconds / (_DELAY_HALF_LIFE * self._silence_seconds))
        for liveness in self._liveness.values():
            was_expired = liveness.grace.expired
            liveness.grace.spend(seconds, liveness.condition)
            if liveness.grace.expired and not was_expired:
                self.changes += 1
            if liveness.unanswered_since is None or not liveness.up:
                liveness.delay_seconds *= decay
            if self._has_been_silent(liveness):
                self._fail(liveness, liveness.last_error, now)

    def record_heartbeat(self, heartbeat: Heartbeat, now: float) -> None:
        liveness = self.of(heartbeat.identity, now)
        before = liveness.condition
        same_process = liveness.heartbeat is not None and liveness.heartbeat.boot == heartbeat.boot
        if liveness.up and same_process:
            gap_seconds = min(self._watched - liveness.heard_at, now - liveness.since)  # an absence is not slowness
            self._record_delay(liveness, gap_seconds - self._quiet_seconds(liveness))
        if not same_process:
            liveness.disk_reported_at = -math.inf
            self._bring_forward(liveness, _WILL_GAP_SECONDS)
        if liveness.failure and self._watched > liveness.failing_since + _IN_FLIGHT_SECONDS:
            if self._watched >= liveness.running_until:  # it is back, so its address may be too
                self._bring_forward(liveness, _WILL_GAP_SECONDS)
            liveness.running_until = max(liveness.running_until, self._watched + self._silence_seconds)
        liveness.heartbeat = heartbeat
        liveness.heard_at = self._watched
        if heartbeat.disk_problem:
            liveness.disk = heartbeat.disk_problem
            liveness.disk_reported_at = self._watched
        elif heartbeat.version and self._watched - liveness.disk_reported_at >= QUIET_SECONDS:
            liveness.disk = None  # not sooner, since an older heartbeat may arrive late through another broker
        self._judge(liveness, before, now)

    def record_disk_check(self, identity: NodeId, problem: DiskProblem | None, now: float) -> None:
        """For a node that is too old to report on its disk in its heartbeats."""
        liveness = self.of(identity, now)
        before = liveness.condition
        liveness.disk = problem
        self._judge(liveness, before, now)

    def record_registration(self, heartbeat: Heartbeat, source_host: str | None, now: float) -> None:
        """A process that has just started is down until its own address has answered."""
        liveness = self.of(heartbeat.identity, now)
        before = liveness.condition
        liveness.source_host = source_host
        if liveness.answered_boot != heartbeat.boot:
            liveness.running_until = self._watched + self._silence_seconds
            if liveness.heartbeat is None or liveness.heartbeat.boot != heartbeat.boot or liveness.answered_boot:
                liveness.answered_boot = None
                liveness.failure = None
                self._settle(liveness, liveness.probes)
        self._judge(liveness, before, now)
        self.record_heartbeat(heartbeat, now)

    def record_stream(self, identity: NodeId, now: float, *, is_open: bool) -> None:
        self.of(identity, now).streams = is_open

    def record_last_will(self, identity: NodeId, now: float) -> None:
        """A broker has lost its connection to the node, or the stream of its heartbeats has broken."""
        liveness = self.of(identity, now)
        liveness.running_until = -math.inf
        self._bring_forward(liveness, _WILL_GAP_SECONDS)

    def request_probe(self, identity: NodeId, now: float) -> None:
        """However many ask, it adds no probe to one that is under way, and at most one a second."""
        liveness = self.of(identity, now)
        if liveness.unanswered_since is None or liveness.unanswered_since > liveness.asked_at:
            self._bring_forward(liveness, _REPORT_GAP_SECONDS)

    def begin_probe(self, identity: NodeId, now: float, *, port_only: bool = False) -> int:
        """Returns the probe's number, which goes with its result."""
        liveness = self.of(identity, now)
        liveness.probes += 1
        liveness.probed_at = self._watched
        if not port_only:
            liveness.asked_at = self._watched
            liveness.is_suspect = False
        if liveness.unanswered_since is None:
            liveness.unanswered_since = self._watched
        if liveness.up:
            verdict_seconds = self._patience_seconds(liveness) - self._head_start_seconds(liveness)
            liveness.probe_at = self._watched + verdict_seconds / (_PROBES_BEFORE_DOWN + 1)
        else:  # the longer it has been away, the less often
            pause_seconds = max(QUIET_SECONDS, (now - liveness.since) / 4)
            liveness.probe_at = self._watched + min(pause_seconds, _PROBE_EVERY * self._silence_seconds)
        return liveness.probes

    def record_answer(self, identity: NodeId, probe: int, boot: str, now: float, *, took_seconds: float = 0) -> None:
        """The node is marked up only once `record_heartbeat` has had a heartbeat of this boot, too."""
        liveness = self.of(identity, now)
        if probe <= liveness.settled_probe:
            return
        before = liveness.condition
        if liveness.up:
            self._record_delay(liveness, min(took_seconds, now - liveness.since))  # an absence is not slowness
            if liveness.unanswered_since is not None:
                self._record_delay(liveness, self._watched - liveness.unanswered_since)
        liveness.answered_boot = boot
        liveness.failure = None
        liveness.running_until = -math.inf
        liveness.probe_at = self._watched + _PROBE_EVERY * self._silence_seconds
        self._settle(liveness, probe)
        self._judge(liveness, before, now)

    def record_open_port(self, identity: NodeId, probe: int, now: float, *, took_seconds: float = 0) -> None:
        """It marks no node up, and makes up for no other probe: a process that hangs still accepts connections."""
        liveness = self.of(identity, now)
        if not liveness.up or probe <= liveness.settled_probe:
            return
        self._record_delay(liveness, min(took_seconds, now - liveness.since))
        if probe < liveness.probes:
            return
        self._settle(liveness, probe)
        if not liveness.is_suspect:
            liveness.probe_at = self._watched + _PROBE_EVERY * self._silence_seconds

    def record_failure(self, identity: NodeId, probe: int, failure: ProbeFailure, now: float) -> None:
        liveness = self.of(identity, now)
        if probe <= liveness.settled_probe:
            return
        if failure.conclusive:
            self._settle(liveness, probe)
            self._fail(liveness, failure, now)
            return
        first_error = liveness.last_error is NO_ANSWER
        liveness.last_error = failure
        if liveness.answered_boot is None:  # it is down anyway, and this says why
            self._fail(liveness, failure, now)
        elif first_error:  # a process that is dying resets connections, and refuses them a moment later
            self._bring_forward(liveness, _WILL_GAP_SECONDS)

    # The rules

    def _watch(self, now: float) -> None:
        if self._now is None:
            self._now = now
        if now > self._now:
            self._watched += min(now - self._now, _LONGEST_STEP_SECONDS)
            self._now = now

    def _bring_forward(self, liveness: Liveness, gap_seconds: float) -> None:
        liveness.probe_at = min(liveness.probe_at, liveness.probed_at + gap_seconds)
        liveness.is_suspect = True

    def _quiet_seconds(self, liveness: Liveness) -> float:
        """The time without a heartbeat after which a probe is due."""
        return max(QUIET_SECONDS, self.interval_seconds + _LATE_SECONDS) if liveness.streams else QUIET_SECONDS

    def _head_start_seconds(self, liveness: Liveness) -> float:
        """How much later a node that falls silent is first probed than one that publishes every second."""
        return self._quiet_seconds(liveness) - QUIET_SECONDS

    def _record_delay(self, liveness: Liveness, seconds: float) -> None:
        longest_seconds = MOST_PATIENCE * self._silence_seconds / _PATIENCE_PER_DELAY
        liveness.delay_seconds = max(liveness.delay_seconds, min(seconds, longest_seconds))

    def _patience_seconds(self, liveness: Liveness) -> float:
        return max(self._silence_seconds, _PATIENCE_PER_DELAY * liveness.delay_seconds)

    def _has_been_silent(self, liveness: Liveness) -> bool:
        if liveness.unanswered_since is None or liveness.probes - liveness.settled_probe < _PROBES_BEFORE_DOWN:
            return False
        quiet_since = max(
            liveness.heard_at + QUIET_SECONDS, liveness.unanswered_since - self._head_start_seconds(liveness)
        )
        return self._watched - min(liveness.unanswered_since, quiet_since) >= self._patience_seconds(liveness)

    def _settle(self, liveness: Liveness, probe: int) -> None:
        liveness.settled_probe = probe
        liveness.last_error = NO_ANSWER
        liveness.unanswered_since = None

    def _fail(self, liveness: Liveness, failure: ProbeFailure, now: float) -> None:
        before = liveness.condition
        if not liveness.failure:
            liveness.failing_since = self._watched
            # A node whose stream has broken registers instead, at every other interval.
            recent_seconds = max(QUIET_SECONDS, 3 * self.interval_seconds if liveness.can_stream else 0)
            if not failure.conclusive and self._watched - liveness.heard_at < recent_seconds:
                liveness.running_until = self._watched + self._silence_seconds
        liveness.failure = failure
        liveness.answered_boot = None
        self._judge(liveness, before, now)

    def _judge(self, liveness: Liveness, before: Condition, now: float) -> None:
        heard = liveness.heartbeat is not None and (liveness.up or liveness.heartbeat.boot == liveness.answered_boot)
        readable = liveness.disk is None or liveness.disk.readable
        up = liveness.answered_boot is not None and heard and readable
        if up != liveness.up:
            liveness.up = up
            liveness.since = now
        if liveness.condition != before:
            self.changes += 1
