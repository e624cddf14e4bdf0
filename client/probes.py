"""Measuring how far some nodes are, by TCP connections that are closed as soon as they are open.

That needs no privilege, passes through NAT, and works with nodes of any release. A handshake gives the round trip. A
handshake whose packets have a small hop limit gives the number of routers on the way.
"""

import asyncio
import socket
import struct
import sys
import time
from collections.abc import Awaitable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from ..protocol.messages.client_api import Landmark
from .nearest import Distance, contenders, shared_place

Key = TypeVar("Key")
Result = TypeVar("Result")

_TIMEOUT_SECONDS = 1.5  # for a look-up, and for the first handshake; it allows for one repeated SYN
_GRACE_SECONDS = 0.02
_PASSES = 2  # The first may include ARP, or waking a radio.
_MOST_HOPS = 4
_MOST_TIED = 16  # Hops are counted to so many landmarks at most.
_TCP_INFO_RTT = struct.Struct("68xI")  # Linux's `tcp_info.tcpi_rtt`, in microseconds


class _Endpoint(NamedTuple):
    family: socket.AddressFamily
    address: tuple[Any, ...]


async def measure(landmarks: Sequence[Landmark]) -> list[Distance]:
    """The distances of the landmarks that answer soonest, with the nearest first. It does not wait for the others."""
    endpoints = await _results_within({each: _look_up(each.url) for each in landmarks}, _TIMEOUT_SECONDS)
    round_trips: dict[Landmark, float] = {}
    for _ in range(_PASSES):
        found = await _earliest_results({each: _connect(endpoint) for each, endpoint in endpoints.items()})
        if not found:
            break
        round_trips |= {each: min(seconds, round_trips.get(each, seconds)) for each, seconds in found.items()}
    distances = [Distance(each, round_trips[each]) for each in sorted(round_trips, key=round_trips.__getitem__)]
    tied = contenders(distances)[:_MOST_TIED]
    if not tied or shared_place(tied):
        return distances
    attempts = {
        (distance.landmark, hop_limit): _connect(endpoints[distance.landmark], hop_limit)
        for hop_limit in range(_MOST_HOPS, 0, -1)
        for distance in tied
    }
    reached = await _results_within(attempts, 2 * tied[-1].round_trip_seconds + _GRACE_SECONDS)
    hops = dict(reached.keys())  # The lowest limit comes last, and stays.
    return [distance._replace(hops=hops.get(distance.landmark)) for distance in distances]


async def _look_up(url: str) -> _Endpoint:
    """Raises OSError, or ValueError for a URL that cannot be used."""
    parts = urlsplit(url)
    port = parts.port or (443 if parts.scheme == "https" else 80)
    try:
        found = socket.getaddrinfo(parts.hostname, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(parts.hostname, port, type=socket.SOCK_STREAM, flags=socket.AI_ADDRCONFIG)
    # A node listens on IPv4 alone unless it is told otherwise, whatever addresses its name has.
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return _Endpoint(family, address)


async def _connect(endpoint: _Endpoint, hop_limit: int | None = None) -> float:
    """The handshake's round trip, by the kernel's clock where it shows that, since a busy process wakes late."""
    with socket.socket(endpoint.family, socket.SOCK_STREAM) as connection:
        connection.setblocking(False)
        if hop_limit and endpoint.family == socket.AF_INET6:
            connection.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, hop_limit)
        elif hop_limit:
            connection.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, hop_limit)
        began_at = time.monotonic()
        await asyncio.get_running_loop().sock_connect(connection, endpoint.address)
        seconds = time.monotonic() - began_at
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_RTT.size)
                seconds = _TCP_INFO_RTT.unpack(info)[0] / 1e6 or seconds
        return seconds


async def _earliest_results(attempts: Mapping[Key, Awaitable[Result]]) -> dict[Key, Result]:
    """The first result, and those that take up to about twice as long."""
    tasks = {key: asyncio.ensure_future(attempt) for key, attempt in attempts.items()}
    began_at = time.monotonic()
    try:
        for next_result in asyncio.as_completed(tasks.values(), timeout=_TIMEOUT_SECONDS):
            with suppress(OSError):  # as TimeoutError is
                await next_result
                return await _results_within(tasks, time.monotonic() - began_at + _GRACE_SECONDS)
        return {}
    finally:
        for task in tasks.values():
            task.cancel()


async def _results_within(attempts: Mapping[Key, Awaitable[Result]], seconds: float) -> dict[Key, Result]:
    """Those that succeed in time, in the order of `attempts`. The others are cancelled."""
    tasks = {key: asyncio.ensure_future(attempt) for key, attempt in attempts.items()}
    try:
        if tasks:
            await asyncio.wait(tasks.values(), timeout=seconds)
        return {key: task.result() for key, task in tasks.items() if task.done() and not task.exception()}
    finally:
        for task in tasks.values():
            task.cancel()
