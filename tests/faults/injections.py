"""Faults and probes that a test can install in a daemon's process, before the daemon starts."""

import asyncio
import errno
import json
import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

from aiohttp import web
from msgspec import structs
from planaria.codec.algebra import TOWER
from planaria.coordinator.conversion.recode_job import RecodeJob
from planaria.coordinator.conversion.worker import ConversionWorker
from planaria.coordinator.nodes import remote_task
from planaria.coordinator.planning import patience
from planaria.coordinator.repair.job import RepairJob
from planaria.node import membership
from planaria.node.broker import EmbeddedBroker
from planaria.node.context import Context as NodeContext
from planaria.node.storage import notices
from planaria.node.tasks import recode, sources
from planaria.protocol.errors import Damaged
from planaria.protocol.formats.frames import seal
from planaria.protocol.formats.records import ShardName
from planaria.protocol.ids import FIRST_ROUND
from planaria.protocol.transport import shard_download
from planaria.protocol.transport.http_client import reaching


def clock_from(path):
    """The wall clock is wrong by as many seconds as this file says."""
    true_ns = time.time_ns
    file = Path(path)
    time.time_ns = lambda: true_ns() + int(file.read_text()) * 10**9
    time.time = lambda: time.time_ns() / 1e9


def no_periodic_registration():
    """A node registers when it starts and when something calls for it, but no longer at intervals."""
    mock.patch.object(membership, "_REGISTER_SECONDS", 86_400).start()


def singular_draws(count):
    """The first so many random mixes of each round lose rank, as by chance they do once in thousands of rounds."""
    draw = type(TOWER).draw

    def singular_at_first(algebra, rng, entries):
        rng.drawn = getattr(rng, "drawn", 0) + 1
        return draw(algebra, rng, 1) * entries if rng.drawn <= count else draw(algebra, rng, entries)

    type(TOWER).draw = singular_at_first


def source_timeouts(seconds):
    """A download that is under way, and the request for a source's health after it, take so long to time out.

    A new connection gets the usual time, so a source that is only slow, on a busy machine, is not blamed.
    """
    read = shard_download.ShardStream._read

    async def read_briefly(stream, number, *, alone):
        with reaching(stream._url):
            async with asyncio.timeout(seconds if stream._response else None):
                return await read(stream, number, alone=alone)

    shard_download.ShardStream._read = read_briefly
    sources._HEALTH_SECONDS = seconds


def work_earns_long_waits():
    """Any work has a job wait for minutes, as a job of real size does. A test's job has worked for under a second."""
    patience._WAIT_PER_WORK = 10**6
    remote_task._HOLD_MARGIN_SECONDS = 600


def own_broker_out_of_reach():
    """The node's connections to its own broker are refused, though those of other nodes are not."""
    closed = socket.socket()
    closed.bind(("127.0.0.1", 0))
    EmbeddedBroker.local_address = lambda broker, url: closed.getsockname() if url == broker.url else None


def audits_held_while(path):
    """While this file exists, no job begins its audit."""
    audit = RepairJob._audit

    async def held_audit(*arguments):
        while os.path.exists(path):
            await asyncio.sleep(0.05)
        return await audit(*arguments)

    RepairJob._audit = held_audit


def conversions_gated_by(path):
    """While this file exists, a batch is one segment, and it commits only if the number in the file can be lowered.

    The file `PATH.held` shows that one has its new shards, and waits.
    """
    gate = Path(path)
    next_page = ConversionWorker._next_page
    audit = RecodeJob._audit

    async def short_page(*arguments):
        page = await next_page(*arguments)
        return page[:1] if gate.exists() else page

    async def audit_and_wait(*arguments):
        passed = await audit(*arguments)
        with suppress(FileNotFoundError):
            while not (allowed := int(gate.read_text() or 0)):
                gate.with_suffix(".held").touch()
                await asyncio.sleep(0.02)
            gate.write_text(str(allowed - 1))
        return passed

    mock.patch.object(ConversionWorker, "_next_page", short_page).start()
    mock.patch.object(RecodeJob, "_audit", audit_and_wait).start()


def recodes_wrongly_while(path):
    """While this file exists, the last of a converter's new shards is wrong under a valid checksum."""
    first_frames = recode.first_frames

    def wrong_frames(segment, code, number, stripe):
        frames = first_frames(segment, code, number, stripe)
        if Path(path).exists():
            name = ShardName(segment, code.n - 1, FIRST_ROUND)
            frames[-1] = seal(name, number, len(stripe), frames[-1].digest, bytes(len(frames[-1].block)))
        return frames

    mock.patch.object(recode, "first_frames", wrong_frames).start()


def record_routes(path):
    """Write down every route that the daemon serves."""
    setup = web.AppRunner.setup

    def recording_setup(runner):
        routes = [(route.method, route.resource.canonical) for route in runner.app.router.routes()]
        Path(path).write_text(json.dumps(routes))
        return setup(runner)

    web.AppRunner.setup = recording_setup


BAD_SECTOR = b"this sector cannot be read"


def bad_sectors():
    """Reading a file fails wherever it holds BAD_SECTOR."""
    pread = os.pread

    def failing_pread(descriptor, count, at):
        data = pread(descriptor, count, at)
        if BAD_SECTOR in data:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return data

    os.pread = failing_pread


def heartbeats_of_first_release():
    """The node says nothing of its disk, its release or its features, and so publishes its heartbeats on brokers."""
    heartbeat = NodeContext.heartbeat
    NodeContext.heartbeat = lambda context: structs.replace(
        heartbeat(context), disk_problem=None, version=None, build=None, features=(), broker_url=None
    )


def notices_fail_while(path):
    """While this file exists, the node fails each delivery, with the file's text as the error."""
    apply = notices.apply

    def failing_apply(*arguments):
        with suppress(FileNotFoundError):
            raise Damaged(Path(path).read_text())
        return apply(*arguments)

    notices.apply = failing_apply
