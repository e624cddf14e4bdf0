"""Decides whether a writer waits for one upload, reconnects it or gives it up. No I/O; time is an argument.

A node that the put cannot do without is waited for through an outage of its link, if it keeps drafts. Its connection is
replaced meanwhile, since TCP backs off for up to minutes, and a NAT may have forgotten it.
"""

from dataclasses import dataclass
from enum import Enum, auto

from .stalls import SPARE_AGAIN_AFTER_SECONDS, Pulse

GIVE_UP_AFTER_SECONDS = 20.0  # without progress, even if the put cannot do without the node, but for an outage
RECONNECT_AFTER_SECONDS = 8.0  # without progress on a link; it doubles while connections get through but no data does
_LONGEST_RECONNECT_SECONDS = 32
_CONNECT_SECONDS = 12  # for a connection to get its response
_LEFT_BEHIND_SECONDS = 2  # for a connection to recover by itself, once others have
_RECONNECTING_SECONDS = 1  # a connection that is replaced within this time is no outage


class Verdict(Enum):
    WAIT = auto()
    RECONNECT = auto()
    GIVE_UP = auto()


@dataclass
class UploadWatch:
    """The writer's view of one upload. It counts ticks, so a pause of the writer's own process blames no node."""

    reports_progress: bool = False  # a node of an older release sends only ALIVE, which must then pass for progress
    hold_seconds: float = 0  # for which an outage is waited out, and the node keeps its draft; 0 if it keeps none
    stalled_seconds: float = 0
    is_connected: bool = False  # the node has responded on the present connection
    is_refused: bool = False  # the latest connection that failed was refused
    _error: str | None = None  # of that connection, until another gets a response
    _has_responded: bool = False  # on any connection
    _was_needed: bool = False  # the put has had to wait for the node while it stalled
    _silent_seconds: float = 0
    _spare_seconds: float = 0  # for which the put could have done without the nodes that stall
    _connection_seconds: float = 0
    _reconnect_factor: float = 1
    _last_pulse: bytes = b""

    @property
    def can_resume(self) -> bool:
        return self.hold_seconds > 0

    @property
    def has_stalled(self) -> bool:
        return self._error is not None or self.stalled_seconds >= SPARE_AGAIN_AFTER_SECONDS

    @property
    def waits_for_forwarding(self) -> bool:
        return self._last_pulse == Pulse.FORWARD_WAIT and not self._is_silent

    @property
    def is_cut_off(self) -> bool:
        """Whether it is being waited for through what looks like an outage of a link."""
        least_seconds = _RECONNECTING_SECONDS if self._error else RECONNECT_AFTER_SECONDS
        return self.can_resume and not self.waits_for_disk and self.stalled_seconds >= least_seconds

    @property
    def is_surely_cut_off(self) -> bool:
        return self._error is not None or self.stalled_seconds >= GIVE_UP_AFTER_SECONDS

    @property
    def _is_silent(self) -> bool:
        return self._error is not None or self._silent_seconds >= SPARE_AGAIN_AFTER_SECONDS

    @property
    def waits_for_disk(self) -> bool:
        return self._last_pulse == Pulse.DISK_WAIT and not self._is_silent

    def begin_connection(self) -> None:
        self.is_connected = False
        self._connection_seconds = 0

    def record_response(self, *, reports_progress: bool, keeps_drafts: bool) -> None:
        self.reports_progress = reports_progress
        if not keeps_drafts:
            self.hold_seconds = 0
        self.is_connected = True
        self.is_refused = False
        self._error = None
        self._has_responded = True

    def record_error(self, error: str, *, refused: bool) -> None:
        self.is_connected = False
        self.is_refused = refused
        self._error = error

    def record_pulses(self, pulses: bytes) -> None:
        self._silent_seconds = 0
        self._last_pulse = pulses[-1:]
        if Pulse.STORED.value in pulses:
            self._reconnect_factor = 1
        if Pulse.PROGRESS.value in pulses or Pulse.STORED.value in pulses or not self.reports_progress:
            self.stalled_seconds = 0

    def tick(self, seconds: float, *, writer_waits: bool) -> None:
        """A node that the writer does not wait for may have nothing to do, so only its silence counts."""
        self._silent_seconds += seconds
        self._connection_seconds += seconds
        self.stalled_seconds = self.stalled_seconds + seconds if writer_waits else self._silent_seconds

    def judge(self, seconds: float, spare_after_seconds: float | None) -> Verdict:
        """Call it after each tick. `spare_after_seconds` is None if the put cannot do without the nodes that stall.

        Only the time in which a node could be spared counts against it, so that the last to return from an outage is
        not dropped because the first have.
        """
        if spare_after_seconds is None:
            self._spare_seconds = 0
            self._was_needed |= self.has_stalled
        else:
            self._spare_seconds += seconds
            if min(self._spare_seconds, self.stalled_seconds) >= self._patience_seconds(spare_after_seconds):
                return Verdict.GIVE_UP
        waits_out_outage = self.can_resume and not self.waits_for_disk
        if self.stalled_seconds >= (self.hold_seconds if waits_out_outage else GIVE_UP_AFTER_SECONDS):
            return Verdict.GIVE_UP
        if waits_out_outage and (
            self._is_connection_stuck() if spare_after_seconds is None else self._is_left_behind()
        ):
            self._reconnect_factor *= 2 if self.is_connected else 1
            self.is_connected = False
            return Verdict.RECONNECT
        return Verdict.WAIT

    def describe(self, url: str) -> str:
        if self._error:
            return self._error
        if self._is_silent:
            return f"{url} has gone silent"
        if self.waits_for_disk:
            return f"its disk has made no progress for {self.stalled_seconds:.0f} s"
        if self.waits_for_forwarding:
            return f"it has not reached the nodes further on for {self.stalled_seconds:.0f} s"
        return f"{url} has received none of the data for {self.stalled_seconds:.0f} s"

    def _patience_seconds(self, spare_after_seconds: float) -> float:
        if self._error and not self._has_responded and not self._was_needed:
            return 0  # nothing is lost with it
        return min(spare_after_seconds, SPARE_AGAIN_AFTER_SECONDS) if self.is_refused else spare_after_seconds

    def _is_left_behind(self) -> bool:
        """Whether other nodes are back from an outage, and this one is still stalled on a connection that met it."""
        if not self._was_needed or self.waits_for_forwarding:
            return False
        return _LEFT_BEHIND_SECONDS <= self._spare_seconds < min(self.stalled_seconds, self._connection_seconds)

    def _is_connection_stuck(self) -> bool:
        if self.waits_for_forwarding:
            return False
        limit_seconds = min(RECONNECT_AFTER_SECONDS * self._reconnect_factor, _LONGEST_RECONNECT_SECONDS)
        if not self.is_connected:
            limit_seconds = max(limit_seconds, _CONNECT_SECONDS)
        return min(self.stalled_seconds, self._connection_seconds) >= limit_seconds
