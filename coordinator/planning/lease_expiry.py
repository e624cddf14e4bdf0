"""Decides when a writer's lease has expired. No I/O; time is an argument.

The catalog counts each lease's renewals and stores no deadline. A lease expires once this process has watched its count
stand still for the whole lease time, on its own monotonic clock. So neither a clock that steps nor a new leader ends a
lease early.
"""

from collections.abc import Mapping
from typing import NamedTuple

_USUAL_LEASE_SECONDS = 60


def hold_seconds(retry_seconds: float, lease_seconds: float) -> float:
    """How much longer a lease lasts for a writer or a reader that waits out outages.

    An operator shortens the lease time to have space back sooner, so that shortens this in proportion.
    """
    return retry_seconds * min(1, lease_seconds / _USUAL_LEASE_SECONDS)


class _Observation(NamedTuple):
    renewals: int
    first_seen_at: float  # with this count


class LeaseExpiry:
    def __init__(self, lease_seconds: float) -> None:
        self._lease_seconds = lease_seconds
        self._observations: dict[str, _Observation] = {}  # by segment; `observe` replaces it

    def observe(self, renewals: Mapping[str, int], now: float) -> list[str]:
        """Take every open lease's count of renewals, by segment. Returns the segments whose leases have expired."""
        previous = self._observations
        self._observations = {}
        for segment_id, count in renewals.items():
            observation = previous.get(segment_id)
            if observation is None or observation.renewals != count:
                observation = _Observation(count, now)
            self._observations[segment_id] = observation
        return [
            segment_id
            for segment_id, observation in self._observations.items()
            if now - observation.first_seen_at > self._lease_seconds
        ]

    def overdue_seconds(self, segment_id: str, now: float) -> float:
        """For how long an expired lease has been so. Its writer may have asked for more time."""
        return now - self._observations[segment_id].first_seen_at - self._lease_seconds
