"""Tells a connection that carries nothing from one that is idle or slow. No I/O; time is an argument.

Invariants:
- A connection that has been quiet for a moment gets one ping, so an idle one is never taken for silent.
- Any byte that arrives is a sign of life, and so is data that the peer takes. So a ping may wait behind a backlog.
- If a connection was given up although the next one opened at once, the link may only be congested. The next one is
  then given twice as long, so that reconnecting cannot keep a slow link from delivering anything.
"""

from typing import Literal, NamedTuple

Verdict = Literal["alive", "ping", "silent", "dead"]

_PING_AFTER = 1 / 5  # of the first timeout
_SILENT_AFTER = 1 / 2  # likewise
_MOST_TIMEOUTS = 8
_TAKEN_BYTES = 4096  # The kernel of a peer that hangs still takes pings and probes, so those must not count.


class Traffic(NamedTuple):
    """What one connection has carried so far."""

    received: int  # grows whenever anything arrives
    taken_bytes: int  # that the peer's TCP has acknowledged


class SilenceWatch:
    """Watches one connection after another to the same peer."""

    def __init__(self, timeout_seconds: float, now: float) -> None:
        self.active_at = now  # the latest sign of life
        self._first_timeout_seconds = timeout_seconds
        self._timeout_seconds = timeout_seconds
        self._traffic = Traffic(0, 0)  # as of `active_at`
        self._pinged = False  # since `active_at`
        self._given_up = False  # the last connection was declared dead, and no attempt to connect has failed since

    def record_connection(self, now: float) -> None:
        if self._given_up:
            self._timeout_seconds = min(2 * self._timeout_seconds, _MOST_TIMEOUTS * self._first_timeout_seconds)
        self._record_life(Traffic(0, 0), now)

    def record_failure(self) -> None:
        """A connection has broken, or has not opened."""
        self._given_up = False

    def check(self, traffic: Traffic, now: float) -> Verdict:
        taken_bytes = traffic.taken_bytes - self._traffic.taken_bytes
        if traffic.received != self._traffic.received or taken_bytes >= _TAKEN_BYTES:
            self._record_life(traffic, now)
        quiet_seconds = now - self.active_at
        if quiet_seconds < _PING_AFTER * self._first_timeout_seconds:
            return "alive"
        if not self._pinged:
            self._pinged = True
            return "ping"
        if quiet_seconds >= self._timeout_seconds:
            self._given_up = True
            return "dead"
        return "silent" if quiet_seconds >= _SILENT_AFTER * self._first_timeout_seconds else "alive"

    def _record_life(self, traffic: Traffic, now: float) -> None:
        self.active_at = now
        self._traffic = traffic
        self._pinged = False
        self._given_up = False
