"""Tells a blocked port from a link that is slow or down, by comparing it with an open port of the same host."""

import asyncio
import socket
import struct
import time
from contextlib import suppress
from urllib.parse import urlsplit

from ..errors import describe
from ..messages.node_api import PortVerdict

RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # for SO_LINGER

_DEFAULT_PORTS = {"http": 80, "https": 443}
_LONGEST_SECONDS = 8
_ATTEMPTS = 3
_LEAST_WAIT_SECONDS = 0.4  # of each attempt
_WAIT_PER_DELAY = 3  # an attempt waits this many times as long as the open port took


async def connect_once(host: str, port: int) -> None:
    """The connection ends with a reset, which takes one packet where a close takes three."""
    _, writer = await asyncio.open_connection(host, port)
    with suppress(OSError):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
    writer.transport.abort()


async def check_port(url: str, open_url: str) -> PortVerdict:
    """Whether `url` takes connections. It counts as blocked only if `open_url` takes them all the while."""
    attempts: list[asyncio.Task[None]] = []
    try:
        async with asyncio.timeout(_LONGEST_SECONDS):
            cause = "connections to it get no answer"
            for _ in range(_ATTEMPTS):
                attempts.append(asyncio.create_task(_connect(url)))
                began_at = time.monotonic()
                await _connect(open_url)
                wait_seconds = max(_LEAST_WAIT_SECONDS, _WAIT_PER_DELAY * (time.monotonic() - began_at))
                done, _ = await asyncio.wait(attempts, timeout=wait_seconds, return_when=asyncio.FIRST_COMPLETED)
                for attempt in done:
                    attempts.remove(attempt)
                    error = attempt.exception()
                    if error is None:
                        return PortVerdict(is_open=True)
                    cause = describe(error)
            await _connect(open_url)
            return PortVerdict(is_open=False, cause=cause)
    except (OSError, ValueError):  # a timeout is an OSError, and a ValueError is a URL that cannot be used
        return PortVerdict(is_open=None)
    finally:
        for attempt in attempts:
            attempt.cancel()
        await asyncio.gather(*attempts, return_exceptions=True)


async def _connect(url: str) -> None:
    parts = urlsplit(url)
    await connect_once(parts.hostname or "", parts.port or _DEFAULT_PORTS.get(parts.scheme, 0))
