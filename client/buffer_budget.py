"""A bound on the buffers of many downloads together. Each download has a share of the budget, in one of these states:

    empty           It has no stripe in memory, and no stream open.
    one stripe      It fetches a single stripe, or holds one. If the budget is used up, it waits for that in turn.
    reading ahead   Its streams stay open, so that the nodes send ahead. It never waits for that, but does without.

Invariants:

- The shares add up to at most the budget. Only a stripe that is larger than the whole budget exceeds it, and alone.
- A share waits only while it is empty, so no two wait for each other.
- Reading ahead leaves an eighth of the budget to single stripes.
- Downloads that were slow lately wait in a queue of their own, which takes turns with that of the others. So a new or
  fast download does not wait behind all the slow ones.

While the budget is tight, a download that waits for its consumer, or for an outage to end, has to empty its share.
"""

import asyncio
from collections import deque
from collections.abc import Callable

# How many stripes a download's streams may buffer, if the shares then come to at most this part of the budget.
_READ_AHEAD_CHOICES = ((32, 1 / 4), (16, 1 / 4), (7, 7 / 8), (3, 7 / 8))
_STRIPES_TO_DECODE = 2  # the frames, and the stripe that they decode to
_STRIPES_AFTER_DELAY = 16  # more than the buffers of a socket take at once, so that a burst does not pass for speed


class BufferBudget:
    def __init__(self, total_bytes: int, on_relief: Callable[[], None] = lambda: None) -> None:
        self.held_bytes = 0
        self._total_bytes = total_bytes
        self.on_relief = on_relief  # It is called when a load that has made the budget tight becomes less.
        # The sizes that are waited for, by whether the download is slow. No queue is empty, and the first is next.
        self._waiting: dict[bool, deque[tuple[int, asyncio.Future[None]]]] = {}

    @property
    def is_tight(self) -> bool:
        return bool(self._waiting) or 2 * self.held_bytes > self._total_bytes

    def take_if_spare(self, size_bytes: int, most_part: float) -> bool:
        if self._waiting or self.held_bytes + size_bytes > most_part * self._total_bytes:
            return False
        self.held_bytes += size_bytes
        return True

    async def take(self, size_bytes: int, *, is_slow: bool) -> None:
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(is_slow, deque()).append((size_bytes, turn))
        self._serve_waiting()
        try:
            await turn
        except asyncio.CancelledError:
            self.give_back(0 if turn.cancelled() else size_bytes)
            raise

    def give_back(self, size_bytes: int) -> None:
        if self.is_tight:
            self.on_relief()
        self.held_bytes -= size_bytes
        self._serve_waiting()

    def _serve_waiting(self) -> None:
        while self._waiting:
            is_slow, queue = next(iter(self._waiting.items()))
            size_bytes, turn = queue[0]
            if not turn.cancelled():
                if self.held_bytes and self.held_bytes + size_bytes > self._total_bytes:
                    return
                self.held_bytes += size_bytes
                turn.set_result(None)
            queue.popleft()
            del self._waiting[is_slow]
            if queue:
                self._waiting[is_slow] = queue


class BufferShare:
    """What one download holds of a budget."""

    def __init__(self, budget: BufferBudget) -> None:
        self.ahead_stripes = 0  # how many its streams may buffer; 0 unless it is reading ahead
        # The reader sets it to what closes its streams. `empty` calls it.
        self.drop_buffers: Callable[[], None] = lambda: None
        self._budget = budget
        self._held_bytes = 0
        self._single_stripes_due = 0  # before it may read ahead again
        self._has_yielded = False

    @property
    def is_wanted(self) -> bool:
        """Whether other downloads could use what this one holds."""
        return bool(self._held_bytes) and self._budget.is_tight

    async def reserve(self, stripe_bytes: int, stripes_left: int, *, has_more_segments: bool = True) -> None:
        """Make room for the next stripe. The one before must have left the memory."""
        if self.ahead_stripes:
            return
        self._give_back()
        if stripes_left > 1 and not self._single_stripes_due:
            # The next segment's first stripe is decoded beside the last ones of this segment.
            beside_streams = 2 * _STRIPES_TO_DECODE if has_more_segments else _STRIPES_TO_DECODE
            for ahead_stripes, most_part in _READ_AHEAD_CHOICES:
                stripes = min(ahead_stripes + beside_streams, stripes_left + _STRIPES_TO_DECODE)
                if self._budget.take_if_spare(stripes * stripe_bytes, most_part):
                    self.ahead_stripes = ahead_stripes
                    self._held_bytes = stripes * stripe_bytes
                    return
        await self._budget.take(_STRIPES_TO_DECODE * stripe_bytes, is_slow=self._single_stripes_due > 0)
        self._single_stripes_due = max(0, self._single_stripes_due - 1)
        self._held_bytes = _STRIPES_TO_DECODE * stripe_bytes

    def empty(self) -> None:
        """The download then goes a stripe at a time for a while, since what it read ahead would be dropped again."""
        self.drop_buffers()
        self.ahead_stripes = 0
        self._single_stripes_due = _STRIPES_AFTER_DELAY
        self._has_yielded = True
        self._give_back()

    def close(self) -> None:
        self.drop_buffers = lambda: None
        self.ahead_stripes = 0
        self._give_back()
        if self._has_yielded:
            self._budget.on_relief()

    def _give_back(self) -> None:
        self._budget.give_back(self._held_bytes)
        self._held_bytes = 0
