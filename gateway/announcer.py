"""Tells a coordinator which release this gateway runs, for `status`."""

import asyncio
import socket
from typing import NoReturn

from ..client.session import Session
from ..protocol.errors import PlanariaError
from ..protocol.messages.release_api import ANNOUNCE_GATEWAY, ANNOUNCE_SECONDS, AnnounceGateway
from ..runtime.backoff import Backoff
from ..runtime.release import own_release


async def announce(session: Session, url: str) -> NoReturn:
    """A failure is not logged, since a coordinator of release 0.1.0 lacks the route."""
    announcement = AnnounceGateway(url, socket.gethostname(), own_release("gateway"))
    while True:
        backoff = Backoff(first_seconds=2, longest_seconds=60)
        while True:
            try:
                await session.call(ANNOUNCE_GATEWAY, announcement)
                break
            except PlanariaError:
                await asyncio.sleep(backoff.next_delay())
        await asyncio.sleep(ANNOUNCE_SECONDS)
