"""Which coordinators are receiving this node's heartbeats."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager


class Watchers:
    def __init__(self, registration_due: asyncio.Event) -> None:
        self.count = 0  # of the streams that are open
        self.losses = 0  # how many streams have broken before their end
        self._registration_due = registration_due

    @contextmanager
    def stream(self) -> Iterator[None]:
        self.count += 1
        try:
            yield
        finally:
            self.count -= 1

    def record_loss(self) -> None:
        """That coordinator may have restarted, lost its record of this node, or found a problem with it."""
        self.losses += 1
        self._registration_due.set()
