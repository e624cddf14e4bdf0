"""How often a reader may ask another node because one on another site is slow. No I/O.

A node behind a thin link is always slower than those on the reader's own site. If the thin link is the reader's own,
asking another only doubles the traffic over it. If it is the node's, another site may be far faster. Only a trial
shows which, so trials are rationed, for all of a client's reads together:

- There is one trial at a time, and it asks for one frame.
- A trial that was clearly faster than the slow node costs nothing, so the next may follow at once.
- After any other, the next waits until `_FRAMES_PER_TRIAL` frames have come from other sites.
"""

_FRAMES_PER_TRIAL = 100
_CLEARLY_FASTER = 2


class RemoteHedges:
    def __init__(self) -> None:
        self._frames_due = 0  # that must come from other sites before the next trial

    def record_frame(self) -> None:
        self._frames_due = max(0, self._frames_due - 1)

    def begin_trial(self) -> bool:
        """Returns whether one may begin."""
        if self._frames_due:
            return False
        self._frames_due = _FRAMES_PER_TRIAL
        return True

    def record_win(self, trial_seconds: float, slow_seconds: float) -> None:
        """The trial's frame has come, and the slow node's has not."""
        if trial_seconds * _CLEARLY_FASTER < slow_seconds:
            self._frames_due = 0
