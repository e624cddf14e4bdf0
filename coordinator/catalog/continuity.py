"""Decides whether a transaction continues the history that this coordinator has seen in its database. No I/O.

A PostgreSQL server can be replaced under running coordinators by one that lacks the latest commits, as when a standby
that is behind is promoted. A proxy may hide that, so every transaction is judged, and not only every connection.

    continuous --- a transaction fails, or sees another server or a lower stamp ---> interrupted
    interrupted -- `Catalog` skips stamps, and halts if `seen_stamp` was lost -----> continuous

Invariants:
- `seen_stamp` was committed: it is taken from the start of a transaction, or from the end of one that is durable.
- A transaction is judged against what was seen before it began, so a slow one is not mistaken for a loss.
- Nothing is learnt from a transaction that is refused, so a read from a lagging standby changes nothing.
"""

import threading


class Continuity:
    """The catalog's threads share it."""

    def __init__(self, server: object, stamp: int) -> None:
        self.server = server  # what tells one run of a database server from another; `resume` replaces it
        self.seen_stamp = stamp  # the highest in the server's history; `accept` raises it, and `resume` replaces it
        self.resumptions = 0  # `resume` raises it; whatever was checked before then must be checked again
        self.resumed_stamp = stamp  # no stamp from here up to the catalog's own is from a lost history
        self._interrupted = False  # `interrupt` and `accept` set it, and `resume` clears it
        self._lock = threading.Lock()

    @property
    def is_interrupted(self) -> bool:
        return self._interrupted

    def interrupt(self) -> None:
        """A transaction has failed, so the next connection may lead to another state of the database."""
        self._interrupted = True

    def accept(self, server: object, stamp: int, seen_before: int) -> bool:
        """Whether a transaction that found this stamp may go on. `seen_before` is `seen_stamp` before it began."""
        with self._lock:
            if server != self.server:
                return False
            if stamp < seen_before:  # remembered, since another coordinator may raise the stamp before `resume`
                self._interrupted = True
            if self._interrupted:
                return False
            self.seen_stamp = max(self.seen_stamp, stamp)
            return True

    def record_commit(self, stamp: int) -> None:
        """Only the thread that calls `resume` may call it, so the commit is on the server that was accepted."""
        with self._lock:
            self.seen_stamp = max(self.seen_stamp, stamp)

    def resume(self, server: object, stamp: int) -> None:
        """This coordinator has committed a gap on that server, which ends at `stamp`."""
        with self._lock:
            self.server = server
            self.seen_stamp = stamp
            self.resumed_stamp = stamp
            self.resumptions += 1
            self._interrupted = False
