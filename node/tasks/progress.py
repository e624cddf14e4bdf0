"""What a task tells the coordinator of its progress, so that a hang looks different from slowness. No I/O.

Time is an argument. A task has at most one piece of work on the disk at a time, and only that thread or the event loop
records anything meanwhile.
"""

from collections import Counter

from ...protocol.messages.node_api import Outage, StripePosition, TaskProgress

_QUEUE_SECONDS = 120  # Work may wait this long for a thread. The node notices by itself if all threads hang.
_SLOWEST_SYNC_BYTES_PER_SECOND = 1 << 20
_SLOWEST_SYNC_SECONDS = 0.25  # for each file or directory


class ProgressMeter:
    def __init__(self) -> None:
        self.heard = Counter[int]()  # A listener counts each sender's messages here,
        self.received_bytes = 0  # and their bytes here.
        self.next_stripe: StripePosition = (0, 0)  # A newcomer keeps the first that it lacks here.
        self.chunk_bytes = 0  # A sender keeps the size of its largest unacknowledged chunk here.
        self.failed_source: str | None = None  # The URL of the node or the broker whose silence ended the task.
        self._reconnects = 0
        self._listener_reconnects = 0
        self._out_since: dict[str, float] = {}  # By URL, when each peer that is out of reach last served the task.
        self._refusing_since: dict[str, float] = {}  # Of those, the ones that have refused every attempt since then.
        self._steps = 0
        self._disk_due_at: float | None = None  # From then on, the disk keeps the task waiting. None without disk work.

    def step(self) -> None:
        """New data has arrived, or the rate limit has let some pass."""
        self._steps += 1

    def queue_for_disk(self, now: float) -> None:
        self._disk_due_at = now + _QUEUE_SECONDS

    def disk_step(self, now: float) -> None:
        """The work on the disk has begun, or has read or written a block."""
        self._steps += 1
        self._disk_due_at = now

    def begin_sync(self, size_bytes: int, files: int, now: float) -> None:
        """A sync shows no progress until it ends, so it is excused for as long as a slow disk would take."""
        self.disk_step(now + size_bytes / _SLOWEST_SYNC_BYTES_PER_SECOND + files * _SLOWEST_SYNC_SECONDS)

    def leave_disk(self) -> None:
        self._steps += 1
        self._disk_due_at = None

    def record_reconnect(self, *, listens: bool) -> None:
        self._reconnects += 1
        if listens:
            self._listener_reconnects += 1

    def begin_outage(self, url: str, since: float) -> None:
        """An outage that is already under way keeps its beginning."""
        self._out_since.setdefault(url, since)

    def record_attempt(self, url: str, now: float, *, refused: bool) -> None:
        """An attempt to connect has failed during an outage."""
        if refused:
            self._refusing_since.setdefault(url, now)
        else:
            self._refusing_since.pop(url, None)

    def end_outage(self, url: str) -> None:
        self._out_since.pop(url, None)
        self._refusing_since.pop(url, None)

    def read(self, now: float) -> TaskProgress:
        due_at = self._disk_due_at
        return TaskProgress(
            steps=self._steps,
            disk_seconds=None if due_at is None else max(0.0, now - due_at),
            heard=dict(self.heard),
            chunk_bytes=self.chunk_bytes,
            failed_source=self.failed_source,
            outages=tuple(
                Outage(url, now - since, now - self._refusing_since.get(url, now))
                for url, since in self._out_since.items()
            ),
            reconnects=self._reconnects,
            listener_reconnects=self._listener_reconnects,
            received_bytes=self.received_bytes,
            next_stripe=self.next_stripe,
        )
