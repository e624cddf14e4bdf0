"""A reader's lease, which keeps the shards of its version on the nodes if the object is deleted or overwritten.

Invariants:

- A read does not depend on its lease. If none can be had, the read goes on, and asks again later.
- The release is sent only once the latest request for the lease has ended, so that it does not overtake that.

A lease that is not released, as after a crash or during an outage, expires at the coordinator.
"""

import asyncio
from contextlib import suppress

from ..protocol.errors import NotFound, PlanariaError
from ..protocol.ids import new_id
from ..protocol.messages import client_api as api
from .session import Session

_LONG_READ_BYTES = 32 << 20
_SHORT_READ_SECONDS = 0.05
_ANSWER_SECONDS = 3  # for which a reader waits for its lease to be taken, or to be released
_ASK_AGAIN_SECONDS = 2


def seconds_until_lease(located: api.Located, start: int, end: int) -> float | None:
    """How long a read of this range goes on before it takes a lease, or None if it never does.

    A lease costs two writes of the catalog, so a short read takes one only if it turns out to be slow. Until then, its
    open streams keep the shards' files readable.
    """
    if not located.renew_seconds or start >= end:
        return None
    for segment in located.segments:
        if segment.offset <= start and end <= segment.offset + segment.size:
            stripe_bytes = located.code.stripe_bytes
            if (start - segment.offset) // stripe_bytes == (end - 1 - segment.offset) // stripe_bytes:
                return None
            return 0 if end - start > _LONG_READ_BYTES else _SHORT_READ_SECONDS
    return 0


class ReadLease:
    """It is taken after `delay_seconds`, and renewed in the background until `end`. Create it inside the event loop."""

    def __init__(self, session: Session, located: api.Located, delay_seconds: float) -> None:
        info = located.info
        self.id = new_id()
        self._session = session
        self._request = api.HoldVersion(info.bucket, info.key, info.version, self.id, session.outages.retry_seconds)
        self._renew_seconds = located.renew_seconds
        self._delay_seconds = delay_seconds
        self._answered = asyncio.Event()  # The first request has ended, whatever its result.
        self._ended = asyncio.Event()
        self._is_refused = False  # The version had gone before the lease was taken, or the lease has expired since.
        self._keeper = asyncio.create_task(self._keep())

    async def came_too_late(self) -> bool:
        """Whether the version is known to be gone. It waits briefly for the answer, if the lease is due at once."""
        if not self._delay_seconds:
            await _wait_for(self._answered, _ANSWER_SECONDS)
        return self._is_refused

    def end(self) -> None:
        """Begin to release the lease."""
        self._ended.set()

    async def close(self) -> None:
        self.end()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._keeper, _ANSWER_SECONDS)

    async def _keep(self) -> None:
        pause_seconds = self._delay_seconds
        while not self._is_refused and not await _wait_for(self._ended, pause_seconds):
            pause_seconds = await self._hold()
            self._answered.set()
        if self._answered.is_set() and not self._is_refused:
            request = api.ReleaseVersion(self._request.bucket, self.id)
            with suppress(PlanariaError):
                await self._session.call_without_waiting(api.RELEASE_VERSION, request)
        self._answered.set()

    async def _hold(self) -> float:
        """Returns how long to pause before the next request."""
        try:
            await self._session.call_without_waiting(api.HOLD_VERSION, self._request)
        except NotFound:
            self._is_refused = True
        except PlanariaError:
            return min(_ASK_AGAIN_SECONDS, self._renew_seconds)
        return self._renew_seconds


async def _wait_for(event: asyncio.Event, seconds: float) -> bool:
    """Returns whether the event is set."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
