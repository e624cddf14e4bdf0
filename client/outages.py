"""How long transfers wait for an outage to end. It does no I/O but to sleep and to report.

A peer is a node's name, `COORDINATORS` or `WRITE_TARGETS`. One call of the client, such as a recursive put, has one
`Outages`, and each of its transfers has a `Retry`.

Invariants:

- A failure is waited out only if the transfer has begun, or one of the failed peers has served the same call. So a
  cluster that is down from the start gives its error at once.
- A transfer waits for at most `retry_seconds` since its last progress.
- A peer is waited for at most `retry_seconds` since it began to fail, so the transfers of one call give up together.
- Nothing is waited for once whoever made the call has gone.
"""

import asyncio
import time
from collections.abc import Callable, Collection

from ..protocol.errors import PlanariaError
from ..runtime.backoff import Backoff
from ..runtime.text import format_duration, join_names

COORDINATORS = "a coordinator"
WRITE_TARGETS = "enough nodes to write to"

WaitCallback = Callable[[str | None], None]  # It is called with what is being waited for, and with None after that.

_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 2
_MAX_NAMES_SHOWN = 8


class Outages:
    def __init__(
        self,
        retry_seconds: float = 0,
        on_wait: WaitCallback | None = None,
        clock: Callable[[], float] = time.monotonic,
        is_abandoned: Callable[[], bool] = lambda: False,
    ) -> None:
        self.retry_seconds = retry_seconds
        self.clock = clock
        self.is_abandoned = is_abandoned
        self._on_wait = on_wait or (lambda _: None)
        self._served: set[str] = set()
        self._was_up: dict[str, bool] = {}  # Whether each node was up when a coordinator first named it.
        self._failing_since: dict[str, float] = {}  # `record_served` removes a peer.
        self._reported: set[str] = set()  # The peers that `on_wait` has been told of, until any of them serves.

    def record_served(self, peers: Collection[str]) -> None:
        self._served.update(peers)
        if self._failing_since:
            for peer in peers:
                self._failing_since.pop(peer, None)
        if not self._reported.isdisjoint(peers):
            self._reported.clear()
            self._on_wait(None)

    def has_served(self, peers: Collection[str]) -> bool:
        return not self._served.isdisjoint(peers)

    def record_listed(self, node: str, *, is_up: bool) -> None:
        self._was_up.setdefault(node, is_up)

    def was_down_from_the_start(self, node: str) -> bool:
        return not self._was_up.get(node, True) and node not in self._served

    def record_failing(self, peers: Collection[str], since: float) -> float:
        """Returns since when all of these peers have been failing."""
        return max((self._failing_since.setdefault(peer, since) for peer in peers), default=since)

    def report_wait(self, peers: Collection[str], remaining_seconds: float) -> None:
        if not self._reported.issuperset(peers):
            self._reported.update(peers)
            names = join_names(peers, _MAX_NAMES_SHOWN)
            self._on_wait(f"Waiting for {names}, for up to {format_duration(remaining_seconds)}.")


class Retry:
    """One transfer's wait."""

    def __init__(self, outages: Outages) -> None:
        self._outages = outages
        self._has_begun = False
        self._failing_since: float | None = None
        self._backoff = Backoff(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)

    def count_as_begun(self) -> None:
        """Wait even for peers that have never served. A wait that is under way is not prolonged."""
        self._has_begun = True

    def record_progress(self, peers: Collection[str]) -> None:
        """These peers have taken or given data that the transfer had not moved before."""
        self._has_begun = True
        self._failing_since = None
        self._backoff.reset()
        self._outages.record_served(peers)

    def next_pause(self, peers: Collection[str], error: PlanariaError, failed_seconds: float = 0) -> float:
        """How long to pause before trying these peers again. If they are not waited for any longer, it raises `error`.

        `failed_seconds` is how long it took to notice the failure.
        """
        outages = self._outages
        if not outages.retry_seconds or not (self._has_begun or outages.has_served(peers)):
            raise error
        if outages.is_abandoned():
            raise error
        now = outages.clock()
        if self._failing_since is None:
            self._failing_since = now - failed_seconds
        waited_seconds = now - min(self._failing_since, outages.record_failing(peers, now - failed_seconds))
        remaining_seconds = outages.retry_seconds - waited_seconds
        if remaining_seconds <= 0:
            error.args = (f"{error}\nGave up after {format_duration(waited_seconds)}. --retry-for sets that time.",)
            raise error
        outages.report_wait(peers, remaining_seconds)
        return min(self._backoff.next_delay(), remaining_seconds)

    async def pause(self, peers: Collection[str], error: PlanariaError, failed_seconds: float = 0) -> None:
        await asyncio.sleep(self.next_pause(peers, error, failed_seconds))
