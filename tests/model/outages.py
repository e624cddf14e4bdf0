"""Outages of any links, and transfers that must outlast one that begins at any point of theirs."""

import asyncio
import math
import os
import signal
from time import monotonic

from model.file_operations import SEGMENT_BYTES
from planaria.client import AsyncClient

_RETRY_SECONDS = 600


class Outage:
    """Of the links to some of these daemons, from everywhere. The broker's is out while it is frozen."""

    def __init__(self, cluster, clients, daemons, rng):
        self._cluster = cluster
        self._clients = clients
        self._daemons = sorted(rng.sample(daemons, rng.randint(min(len(daemons), 3), len(daemons))))
        self._rule = rng.choice(["silent", "refused"])
        self._seconds = rng.uniform(0.3, 2)

    def __str__(self):
        return f"{self._rule} for {self._seconds:.1f} s: {self._daemons}"

    async def run(self):
        if "coordinator" in self._daemons:
            self._clients.coordinator_failed_until = math.inf
        self._set(self._rule, signal.SIGSTOP)
        try:
            await asyncio.sleep(self._seconds)
        finally:
            self._set("open", signal.SIGCONT)
            if "coordinator" in self._daemons:
                self._clients.coordinator_failed_until = monotonic()

    def _set(self, rule, broker_signal):
        for name in self._daemons:
            if name == "broker":
                os.kill(self._cluster.local.pid(name), broker_signal)
            else:
                self._cluster.set_firewall(name, rule)


async def put_through_outage(home, clients, outage, rng):
    """The outage begins once the first segment is committed, which is before the third is read."""
    address = f"{rng.choice(clients.buckets)}/through-outage"
    value = rng.randbytes(4 * SEGMENT_BYTES + rng.randrange(SEGMENT_BYTES))
    begins_at = rng.randint(5 * SEGMENT_BYTES // 2, len(value))
    running = []

    def progress(done_bytes):
        if done_bytes >= begins_at and not running:
            running.append(asyncio.ensure_future(outage.run()))

    async def stream():
        yield value

    async with AsyncClient(home, retry_for=_RETRY_SECONDS) as client:
        source = rng.choice([value, stream()])
        await clients.write(address, value, lambda: client.put(address, source, progress=progress))
        await running[0]
    return f"a put of {address} from {type(source).__name__}, at {begins_at:,} of {len(value):,} bytes"


async def get_through_outage(home, clients, outage, rng):
    """The object is deleted before the outage begins."""
    address = f"{rng.choice(clients.buckets)}/through-outage"
    value = rng.randbytes(3 * SEGMENT_BYTES)
    begins_at = rng.randrange(len(value) - SEGMENT_BYTES)
    async with AsyncClient(home, retry_for=_RETRY_SECONDS) as client:
        await clients.write(address, value, lambda: client.put(address, value))
        seen = b""
        async with client.open(address) as reader:
            while len(seen) < begins_at:
                seen += b"".join(await reader.next_stripe())
            await clients.write(address, None, lambda: client.delete(address), one_call=True)
            running = asyncio.ensure_future(outage.run())
            seen += b"".join([piece async for piece in reader])
        await running
    assert seen == value, f"{address}: a wrong read"
    return f"a get of {address}, at {begins_at:,} of {len(value):,} bytes"
