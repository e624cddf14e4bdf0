"""Finding out where a client stands, if it has no setting `at`.

A coordinator guesses from the client's address, which costs nothing and misleads behind a proxy or a VPN. So in a
cluster with several places the client also makes a survey: it fetches the landmarks, measures them (probes.py), and
from then on sends the nearest place with its requests.

Invariants:

- Only a large transfer waits for a survey. A small one starts it, for the transfers that follow.
- A read causes none unless a coordinator has said that there are landmarks.
- A result is dropped once a coordinator sees the client at a new address. A client may also move and keep its address,
  so a result is renewed when it is used after `_FRESH_SECONDS`.
- A survey never fails a transfer. One that fails leaves the coordinator's guess until the next is due.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ..protocol.errors import PlanariaError
from ..protocol.messages.client_api import Landmarks
from .nearest import Distance, Nearest, nearest_place
from .probes import measure

log = logging.getLogger(__name__)

FetchLandmarks = Callable[[], Awaitable[Landmarks]]

LARGE_BYTES = 1 << 20  # A transfer of more is worth the wait for a survey.
_FRESH_SECONDS = 60


@dataclass(frozen=True)
class Survey:
    nearest: Nearest = field(default_factory=Nearest)
    landmarks: Landmarks | None = None  # None if no coordinator gave them
    distances: list[Distance] = field(default_factory=list)


async def survey(fetch: FetchLandmarks) -> Survey:
    landmarks = await fetch()
    distances = await measure(landmarks.landmarks)
    return Survey(nearest_place(distances, landmarks.by_address), landmarks, distances)


class Locator:
    """One serves all the sessions of a process's connections."""

    def __init__(self) -> None:
        self._latest = Survey()
        # By the wall clock, which unlike the monotonic one runs while a laptop sleeps. None if a survey is due.
        self._surveyed_at: float | None = None
        self._addresses: set[str] = set()  # at which coordinators have seen the client since the latest survey began
        self._running: asyncio.Task[None] | None = None

    @property
    def near(self) -> str | None:
        """The place that has been measured. The coordinator's own guess is not sent back to it."""
        nearest = self._latest.nearest
        return None if nearest.evidence == "address" else nearest.place

    def record_address(self, address: str) -> None:
        """A coordinator saw the client at this address. A new one may mean that the client has moved."""
        if self._addresses and address not in self._addresses:
            self._surveyed_at = None
            self._latest = Survey()
        self._addresses.add(address)

    async def refresh(self, fetch: FetchLandmarks, *, wait: bool) -> None:
        """Start a survey if one is due."""
        is_fresh = self._surveyed_at is not None and 0 <= time.time() - self._surveyed_at < _FRESH_SECONDS
        if not is_fresh and (not self._running or self._running.done()):
            self._running = asyncio.create_task(self._survey(fetch))
        if wait and self._running and not self._running.done():
            await asyncio.wait([self._running])  # which leaves it running if this caller is cancelled

    def close(self) -> None:
        if self._running:
            self._running.cancel()

    async def _survey(self, fetch: FetchLandmarks) -> None:
        if self._surveyed_at is not None:
            self._addresses.clear()  # Not after a new address, so that a pool of NAT addresses is learnt once.
        found = Survey()
        with suppress(PlanariaError):
            found = await survey(fetch)
        if found.landmarks:
            self._addresses.add(found.landmarks.client_address)
        if found.nearest != self._latest.nearest:
            log.info("located", extra={"place": found.nearest.place, "evidence": found.nearest.evidence})
        self._latest = found
        self._surveyed_at = time.time()
