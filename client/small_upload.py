"""Sending a segment of at most one short stripe. Its shards share their requests with those of other puts."""

import asyncio
import time
from collections.abc import Callable, Sequence

from ..protocol.errors import PlanariaError, Unreachable
from ..protocol.formats.frames import Frame
from ..protocol.formats.records import Segment
from ..protocol.messages import client_api as api
from ..protocol.messages.node_api import Receipt, Target, UploadResult, WriteSmall
from ..protocol.messages.route import WireError
from ..protocol.transport.futures import discard
from ..protocol.transport.http_client import LocalShortage
from ..protocol.transport.shard_upload import PULSE_SECONDS
from ..protocol.transport.stalls import StallHistory
from .session import Connections

_Pending = dict[asyncio.Future[Receipt], Target]


async def upload_small(
    connections: Connections,
    lease: api.Lease,
    segment: Segment,
    frames: Sequence[Frame],
    is_durable: Callable[[UploadResult], bool],
) -> UploadResult:
    """Wait for every node's response, but for stalled nodes only until the put is safe without them.

    `frames` has one for each shard, or none if the segment is empty.
    """
    shards = [frame.head + frame.block for frame in frames]
    pending: _Pending = {}
    for target in lease.targets:
        shard = shards[target.index] if shards else b""
        request = WriteSmall(lease.grant, segment, target.index, target.identity, shard)
        pending[connections.small_write_batcher(target.url).submit(request)] = target
    uploaded = UploadResult()
    asked_at = time.monotonic()
    safe_at: float | None = None
    try:
        while pending:
            done, _ = await asyncio.wait(pending, timeout=PULSE_SECONDS)
            for response in done:
                target = pending.pop(response)
                try:
                    uploaded.receipts.append(response.result())
                except LocalShortage:
                    raise
                except PlanariaError as error:
                    uploaded.failures[target.node] = WireError.of(error)
            if pending and is_durable(uploaded):
                safe_at = safe_at or time.monotonic()
                _drop_stalled(connections.write_stalls, pending, uploaded, asked_at=asked_at, safe_at=safe_at)
    finally:
        for response in pending:
            discard(response)
    return uploaded


def _drop_stalled(
    history: StallHistory, pending: _Pending, uploaded: UploadResult, *, asked_at: float, safe_at: float
) -> None:
    now = time.monotonic()
    for response, target in list(pending.items()):
        if history.has_waited_enough(target.url, asked_at=asked_at, safe_at=safe_at, now=now):
            history.record_stall(target.url, now)
            uploaded.failures[target.node] = WireError.of(Unreachable(f"{target.url} does not answer"))
            response.cancel()
            del pending[response]
