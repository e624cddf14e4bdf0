"""What counts as a stall of a node, and how long one is remembered. No I/O; time is an argument.

A node is given up for making no progress, never for being slow. The first wait is long enough for a saturated link with
full queues. Once a node has stalled, later transfers wait less for it, until it succeeds or the stall is forgotten.
"""

import math
from enum import Enum

SPARE_AFTER_SECONDS = 10.0  # without progress, if the put can do without the node
SPARE_AGAIN_AFTER_SECONDS = 2.5  # likewise, if the node has stalled lately
_REMEMBERED_SECONDS = 30
_SLOWEST_SYNC_BYTES_PER_SECOND = 1 << 20


class Pulse(bytes, Enum):
    """What a node says of an upload at intervals. Only a writer that asks for progress gets more than ALIVE."""

    ALIVE = b"."  # it waits for the writer's bytes
    PROGRESS = b"+"  # it has received or written some since the last pulse
    DISK_WAIT = b"w"  # it waits for its disk
    STORED = b"#"  # it has one more frame; only on a numbered connection, and not at intervals
    FORWARD_WAIT = b">"  # it waits for the link to a further node, because the writer has asked it to


class StallHistory:
    """What a client remembers of each node, by its URL, for one direction of transfer."""

    def __init__(self) -> None:
        self._succeeded_at: dict[str, float] = {}
        self._stalled_at: dict[str, float] = {}  # a success removes the entry

    def record_success(self, url: str, now: float) -> None:
        self._succeeded_at[url] = now
        self._stalled_at.pop(url, None)

    def record_stall(self, url: str, now: float) -> None:
        """A shortened wait proves little, so it does not prolong the memory. A slow node thus gets a full one again."""
        if not self.stalled_lately(url, now):
            self._stalled_at[url] = now

    def stalled_lately(self, url: str, now: float) -> bool:
        return now - self._stalled_at.get(url, -math.inf) < _REMEMBERED_SECONDS

    def spare_after_seconds(self, url: str, now: float) -> float:
        return SPARE_AGAIN_AFTER_SECONDS if self.stalled_lately(url, now) else SPARE_AFTER_SECONDS

    def has_waited_enough(self, url: str, *, asked_at: float, safe_at: float, now: float) -> bool:
        """Whether a put that is safe without a node's small shard should stop waiting for it.

        A small shard shows no progress of its own. But a node that answers earlier batches is working through a queue,
        and if the other nodes were slow too, so is the writer's own link.
        """
        idle_seconds = now - max(asked_at, self._succeeded_at.get(url, -math.inf))
        others_took_seconds = safe_at - asked_at
        return idle_seconds >= max(self.spare_after_seconds(url, now), 2 * others_took_seconds)


class UploadProgress:
    """The node's view of one upload, from which it takes each pulse."""

    def __init__(self) -> None:
        self._advanced = False  # since the last pulse
        self._waiting = Pulse.ALIVE
        self._excused_until = -math.inf

    def wait_for_writer(self) -> None:
        self._begin(Pulse.ALIVE, excused_until=-math.inf)

    def wait_for_disk(self, now: float, unsynced_bytes: int = 0) -> None:
        """A sync shows no progress until it ends, so it is excused for as long as a slow disk would take."""
        self._begin(Pulse.DISK_WAIT, excused_until=now + unsynced_bytes / _SLOWEST_SYNC_BYTES_PER_SECOND)

    def wait_for_forwarding(self) -> None:
        """The node itself gives up on a further node that stalls, and is not to be blamed for it."""
        self._begin(Pulse.ALIVE, excused_until=math.inf)

    def next_pulse(self, now: float) -> Pulse:
        progressing = self._advanced or now < self._excused_until
        self._advanced = False
        return Pulse.PROGRESS if progressing else self._waiting

    def _begin(self, waiting: Pulse, *, excused_until: float) -> None:
        """One wait begins only because the one before it has ended, which is progress."""
        self._advanced = True
        self._waiting = waiting
        self._excused_until = excused_until
