"""How long a job waits for a party that an outage keeps from it. No I/O; time is an argument.

Giving up costs all the work that the job has done, and may put a shard on a worse node. So the wait grows with that
work, from `stall_seconds` up to the grace period.

Invariants:
- Only silence is waited for. A node that has stopped, or whose disk has failed, is given up at once.
- No node is waited for once it is lost.
- A job that has done no work, or that is hurried, waits only `stall_seconds`, and not for a node that is down.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Literal

from ...runtime.text import format_duration, join_names

# A node is "silent" if it is down only for its silence, and "gone" if it has stopped, has failed or is lost.
Reach = Literal["up", "silent", "gone"]

NOTICED_SECONDS = 5  # A shorter wait is no more than a slow response.

_WAIT_PER_WORK = 30
_LONGEST_STEP_SECONDS = 5  # Of a longer time between two signs of progress, the rest was not work.
_RESTART_SHARE = 1 / 3  # of `stall_seconds`, for a broker to come back after it has stopped


class Patience:
    """That of one job, from its first task to the end of its audit."""

    def __init__(self, stall_seconds: float, grace_seconds: float, is_in_the_way: Callable[[], bool]) -> None:
        """`is_in_the_way` says whether more urgent work needs the job's segments."""
        self.restart_seconds = _RESTART_SHARE * stall_seconds
        self._stall_seconds = stall_seconds
        self._grace_seconds = grace_seconds
        self._is_in_the_way = is_in_the_way
        self._can_do_without = False  # the parties that it still waits for
        self._worked_seconds = 0.0
        self._progressed_at: float | None = None
        self._waits: dict[Hashable, Mapping[str, float]] = {}  # by waiter, since when it waits for each party

    def record_progress(self, now: float) -> None:
        if self._progressed_at is not None:
            self._worked_seconds += min(now - self._progressed_at, _LONGEST_STEP_SECONDS)
        self._progressed_at = now

    def hurry(self) -> None:
        """The job can now end well without the parties that it still waits for."""
        self._can_do_without = True

    def limit_seconds(self) -> float:
        if not self._has_stake():
            return self._stall_seconds
        earned_seconds = self._stall_seconds + _WAIT_PER_WORK * self._worked_seconds
        return max(self._stall_seconds, min(earned_seconds, self._grace_seconds))

    def gives_up(self, reach: Reach, waited_seconds: float) -> bool:
        if reach == "gone" or (reach == "silent" and not self._has_stake()):
            return True
        return waited_seconds >= self.limit_seconds()

    def record_waits(self, waiter: Hashable, since_by_party: Mapping[str, float]) -> None:
        """These replace the waiter's earlier waits. A party is a node's name, or a broker's URL."""
        if since_by_party:
            self._waits[waiter] = since_by_party
        else:
            self._waits.pop(waiter, None)

    def awaited(self, now: float) -> dict[str, float]:
        """For how long the job has been waiting for each party."""
        awaited: dict[str, float] = {}
        for since_by_party in self._waits.values():
            for party, since in since_by_party.items():
                if now - since >= min(NOTICED_SECONDS, self._stall_seconds):
                    awaited[party] = max(now - since, awaited.get(party, 0))
        return awaited

    def stands_aside(self, now: float) -> bool:
        """Whether the job has waited for so long that other work should take its turn."""
        return any(seconds >= self._stall_seconds for seconds in self.awaited(now).values())

    def note(self, job: str, now: float) -> str | None:
        """For the operator, what the job waits for, if anything."""
        awaited = self.awaited(now)
        if not awaited:
            return None
        waited_seconds = max(awaited.values())
        remaining = format_duration(max(0, self.limit_seconds() - waited_seconds))
        return (
            f"{job} has waited {format_duration(waited_seconds)} for {join_names(awaited)}. "
            f"It goes on where it stopped if the outage ends within {remaining}, and otherwise starts again."
        )

    def _has_stake(self) -> bool:
        return self._worked_seconds > 0 and not self._can_do_without and not self._is_in_the_way()
