"""The frames of an upload that may have to be sent, or sent again. No I/O."""

from collections import deque
from collections.abc import Sequence

from ..formats.frames import Frame

_RUN_BYTES = 1 << 20  # A connection takes about this much at a time, and copies it.


class UploadWindow:
    def __init__(self, window_bytes: int) -> None:
        self.acknowledged = 0  # the frames that have left the window, and so the number of the first that it has
        self.ended = False  # whether the sender has no more frames
        self._window_bytes = window_bytes
        self._sent: deque[Frame] = deque()  # on the present connection, and not acknowledged
        self._unsent: deque[Frame] = deque()
        self._kept_bytes = 0  # of the blocks in both
        self._keeps_sent = True

    @property
    def is_full(self) -> bool:
        return self._kept_bytes >= self._window_bytes

    @property
    def waits_for_node(self) -> bool:
        return self.ended or bool(self._sent or self._unsent)

    def add(self, frames: Sequence[Frame]) -> None:
        self._unsent += frames
        self._kept_bytes += sum(len(frame.block) for frame in frames)

    def take_unsent(self) -> list[Frame]:
        """The next frames for the connection."""
        run: list[Frame] = []
        run_bytes = 0
        while self._unsent and run_bytes < _RUN_BYTES:
            run.append(self._unsent.popleft())
            run_bytes += len(run[-1].block)
        self._sent += run
        if not self._keeps_sent:
            self.acknowledge(len(run))
        return run

    def acknowledge(self, count: int) -> None:
        for _ in range(min(count, len(self._sent))):
            self._kept_bytes -= len(self._sent.popleft().block)
            self.acknowledged += 1

    def expect_no_acknowledgements(self) -> None:
        self._keeps_sent = False
        self.acknowledge(len(self._sent))

    def go_on_from(self, stored: int) -> bool:
        """The node has so many frames, and lacks the rest. Returns False if that cannot be."""
        if not self.acknowledged <= stored <= self.acknowledged + len(self._sent):
            return False
        self.acknowledge(stored - self.acknowledged)
        self._unsent.extendleft(reversed(self._sent))
        self._sent.clear()
        return True

    def clear(self) -> None:
        self._sent.clear()
        self._unsent.clear()
        self._kept_bytes = 0
