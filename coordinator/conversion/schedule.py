"""When each layout is converted next, in how large a batch, and how fast. No I/O; time is an argument.

A pass goes through a layout's segments by id, and steps over any that would hold back the rest.

Invariants:
- Repair comes first. No job starts while repair moves data, and those that run already slow to a trickle.
- A job that fails is tried again with half as many segments, until the first goes alone and is stepped over.
- A pass that has left segments behind is followed by a back-off, which a change among the nodes ends.
"""

from dataclasses import dataclass, field

from ...protocol import limits
from ...protocol.formats.registry import Controls
from ...runtime.backoff import Backoff
from ..planning.repair_scheduler import JOBS_AT_ONCE

_TRICKLE_BYTES_PER_SECOND = 16 << 10
_TRICKLE_SHARE = 0.01  # of the rate limit, at most
_BLOCKED_SECONDS = 2


def _new_backoff() -> Backoff:
    return Backoff(first_seconds=0.5, longest_seconds=300)


@dataclass
class LayoutPass:
    cursor: str = ""  # the id of the last segment that was dealt with
    most_segments: int = limits.BATCH
    retry_at: float = 0
    blocker: str | None = None  # for the operator; it stays until a segment of a later pass is converted
    has_left_some: bool = False
    backoff: Backoff = field(default_factory=_new_backoff)

    def converted(self, last_id: str) -> None:
        self.cursor = last_id
        self.most_segments = min(limits.BATCH, 2 * self.most_segments)
        if not self.has_left_some:
            self.blocker = None
            self.backoff.reset()

    def stepped_over(self, last_id: str, blocker: str) -> None:
        self.cursor = last_id
        self.blocker = blocker
        self.has_left_some = True

    def blocked(self, blocker: str, now: float) -> None:
        self.blocker = blocker
        self.retry_at = now + _BLOCKED_SECONDS

    def failed(self, segment_ids: list[str], blocker: str, now: float) -> None:
        self.blocker = blocker
        self.retry_at = now + self.backoff.next_delay()
        self.most_segments = max(1, len(segment_ids) // 2)
        if len(segment_ids) == 1:
            self.stepped_over(segment_ids[0], blocker)

    def ended(self, now: float) -> None:
        if self.has_left_some:
            self.retry_at = now + self.backoff.next_delay()
        self.cursor = ""
        self.has_left_some = False

    def hurry(self) -> None:
        self.retry_at = 0
        self.backoff.reset()


def most_jobs(controls: Controls, *, is_repairing: bool) -> int:
    if is_repairing:
        return 0
    return 1 if controls.limit_bytes_per_second else JOBS_AT_ONCE


def job_rate(controls: Controls, jobs: int, *, is_repairing: bool) -> float | None:
    """Each job's, in bytes a second. A trickle keeps its work, which a cancellation would lose."""
    rate: float | None = controls.limit_bytes_per_second
    if is_repairing:
        rate = min(_TRICKLE_BYTES_PER_SECOND, rate * _TRICKLE_SHARE) if rate else _TRICKLE_BYTES_PER_SECOND
    return rate / max(1, jobs) if rate else None
