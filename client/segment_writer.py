"""One attempt to write one segment: the client's side of a lease.

An attempt has a lease and a segment id of its own, and goes through these states:

    leased      BEGIN has named the nodes. From here to the attempt's end, a task renews the lease.
    uploading   `send` codes and sends a stripe at a time. After an outage, it goes on from its last stripe.
    syncing     `sync` waits for each node's signed receipt for its shard.
    committing  COMMIT carries the receipts, the size and the hash to the coordinator.
    committed   The coordinator has recorded the segment and ended the lease.
    abandoned   `close` came first. ABANDON asks to end the lease, unless no coordinator responds.

Invariants:

- COMMIT is sent only if the receipts meet the bucket's write rule. The coordinator checks them again.
- Commit and abandon both end the lease, so only one of them takes effect. Abandoning after a commit is harmless.
- `NotStored` is raised only if COMMIT was never sent or a coordinator refused it.
- A node that makes no progress is not waited for if the put is safe without it (see `UploadWatch`). Nodes
  that failed are reported to the coordinator, which probes them.
- A put that fails to reach a node by its own fault, as for want of file descriptors, fails, and blames no node.

The nodes delete the shards of an attempt that was abandoned. If the client dies, or ABANDON does not arrive, the lease
expires for want of renewals, with the same result.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress

from msgspec import structs

from ..protocol import limits
from ..protocol.errors import Conflict, DiskFull, NotFound, PlanariaError, Unavailable, Unreachable
from ..protocol.formats.frames import Buffer, Frame, Geometry
from ..protocol.formats.stripes import first_frames
from ..protocol.ids import NodeName
from ..protocol.messages import client_api as api
from ..protocol.messages.node_api import Target, UploadResult
from ..protocol.messages.route import Request, Response, Route, WireError
from ..protocol.transport.buffers import keep_freed_memory
from ..protocol.transport.fanout import Fanout
from ..protocol.write_quorum import durable_enough
from ..runtime.text import address
from .outages import WRITE_TARGETS
from .put_position import PutPosition
from .session import Session
from .small_upload import upload_small
from .source_cursor import SourceCursor
from .upload_waits import UploadWaits

_MAX_BATCH_BYTES = 4 << 20
_HOLD_MARGIN_SECONDS = 60  # A node keeps a draft this much longer than its writer waits.


class NotStored(Unavailable):
    """The attempt was certainly not committed, so another is safe."""

    def __init__(self, message: str, failures: Mapping[NodeName, WireError] | None = None) -> None:
        super().__init__(message)
        errors = {node: error.to_exception() for node, error in (failures or {}).items()}
        # A node that has only lost its draft, or was told to drop it, can take the next attempt.
        self.failed_nodes = tuple(node for node, error in errors.items() if not isinstance(error, NotFound | Conflict))
        self.may_be_outage = any(isinstance(error, Unreachable | NotFound) for error in errors.values())
        self.has_sent_data = False  # which enough nodes took
        self.waited_less = False  # for its nodes than a put that needs them would
        self.is_final = False  # The wait for an outage has run out.


class SegmentWriter:
    """With `waits_less`, a short put that is forwarded drops even a node that it needs early."""

    def __init__(
        self,
        session: Session,
        begin: api.Begin,
        lease: api.Lease,
        start: PutPosition,
        *,
        waits_less: bool,
        has_other_nodes: Callable[[Collection[NodeName]], Awaitable[bool]],
    ) -> None:
        self.lease = lease
        self._session = session
        self._address = address(begin.bucket, begin.key)
        self._lease_ref = api.LeaseRef(begin.bucket, lease.segment.id)
        self._start = start
        self._waits_less = waits_less
        self._has_other_nodes = has_other_nodes
        self._code = lease.segment.code
        # These two cover the bytes that have been coded. Only `_encode` changes them, for one stripe after another.
        self._hasher = start.hasher.copy()
        self._size = 0
        self._small_frames: list[Frame] = []  # of a segment that is not streamed
        self._fanout: Fanout | None = None  # of one that is
        self._waits: UploadWaits | None = None
        self._failed_nodes: tuple[NodeName, ...] = ()  # that the segment does without
        self._is_committed = False
        self._tasks = [asyncio.create_task(keep_renewing(session, self._lease_ref, lease.renew_seconds))]

    @property
    def end(self) -> PutPosition:
        """The put's position after this segment, once `send` has returned."""
        return PutPosition(self._start.segments + 1, self._start.offset + self._size, self._hasher)

    async def send(self, cursor: SourceCursor, on_batch: Callable[[int], None]) -> None:
        """Send stripes until the segment is full or the source has ended. `on_batch` is given the put's offset."""
        stripe_bytes = self._code.stripe_bytes
        most_bytes = self.lease.segment_bytes or limits.SEGMENT_BYTES + stripe_bytes
        batch = [await cursor.read(stripe_bytes)]
        is_forwarded = any(target.forward for target in self.lease.targets)
        # With k above 32, even a full stripe has small shards, and more stripes may follow it.
        is_short = len(batch[0]) < stripe_bytes
        # The first node is the way to all others. If it stalls, starting again without it costs little.
        self._waits_less &= is_short and is_forwarded
        if is_short and not is_forwarded and Geometry(self._code, len(batch[0])).small:
            self._small_frames = self._encode(batch[0]) if len(batch[0]) else []
            return
        fanout = self._start_uploads()
        while True:
            # A batch of stripes costs the nodes less than single ones do. Batches grow with what has been sent, so
            # that a small put holds little memory.
            batch_bytes = min(_MAX_BATCH_BYTES, (self._start.offset + self._size) // 4, most_bytes - self._size)
            while len(batch[-1]) == stripe_bytes and (len(batch) + 1) * stripe_bytes <= batch_bytes:
                batch.append(await cursor.read(stripe_bytes))
            # The frames get no name here, which would keep them in memory while the next batch is coded.
            await fanout.send(await asyncio.to_thread(self._encode_batch, batch))
            fanout.raise_if_short()
            if not fanout.viable():
                raise self._too_few_nodes(fanout.partial_result())
            if len(batch[-1]) < stripe_bytes:
                break
            on_batch(self._start.offset + self._size)
            if self._size >= most_bytes:
                break
            batch = [await cursor.read(stripe_bytes)]
        fanout.end()

    async def sync(self) -> api.Commit:
        """Wait until enough nodes hold their shards durably. Returns the request that commits them."""
        segment = structs.replace(self.lease.segment, size=self._size)
        if self._fanout:
            uploaded = await self._fanout.finish()
            self._fanout.raise_if_short()
        else:
            connections = self._session.connections
            uploaded = await upload_small(connections, self.lease, segment, self._small_frames, self._is_durable)
        if not self._is_durable(uploaded):
            raise self._too_few_nodes(uploaded)
        nodes = [target.node for entry in self.lease.targets for target in entry.walk()]
        self._session.outages.record_served([WRITE_TARGETS, *(set(nodes) - uploaded.failures.keys())])
        self._failed_nodes = tuple(uploaded.failures)
        return api.Commit(self._lease_ref.bucket, segment, uploaded.receipts, self._hasher.hexdigest())

    async def commit(self, request: api.Commit) -> api.ObjectInfo:
        try:
            info = await self._session.call(api.COMMIT, request)
        except Unreachable:
            raise
        except Unavailable as error:  # The coordinator refused, as when the lease has expired.
            raise NotStored(str(error)) from None
        self._is_committed = True
        await self._session.report_failures(self._failed_nodes)
        return info

    async def close(self, *, abandon: bool) -> None:
        for task in self._tasks:
            task.cancel()
        if self._fanout:
            await self._fanout.close()
        if abandon and not self._is_committed:
            await ask_briefly(self._session, api.ABANDON, self._lease_ref)

    def _start_uploads(self) -> Fanout:
        keep_freed_memory()
        lease = self.lease
        connections = self._session.connections
        outages = self._session.outages
        waits_out_outages = outages.retry_seconds > 0 and not self._waits_less
        self._fanout = Fanout(
            connections.http,
            lease.segment,
            lease.targets,
            lease.grant,
            (lambda _: True) if self._waits_less else self._would_be_durable,
            connections.write_stalls,
            hold_seconds=outages.retry_seconds + _HOLD_MARGIN_SECONDS if waits_out_outages else 0,
            needed_copies=1 + lease.margin if waits_out_outages and len(lease.targets) == 1 else 0,
        )
        block_bytes = self._code.block_bytes(self._code.stripe_bytes)
        self._waits = UploadWaits(self._fanout, outages, block_bytes, self._has_other_nodes)
        self._tasks.append(asyncio.create_task(self._waits.run()))
        return self._fanout

    def _encode(self, stripe: Buffer) -> list[Frame]:
        """The next stripe's frames, one for each shard."""
        stripe_number = self._size // self._code.stripe_bytes
        self._hasher.update(stripe)
        self._size += len(stripe)
        return first_frames(self.lease.segment.id, self._code, stripe_number, stripe)

    def _encode_batch(self, stripes: list[Buffer]) -> list[list[Frame]]:
        # A source whose size is a whole number of stripes ends with an empty read, which is not a stripe.
        return [self._encode(stripe) for stripe in stripes if len(stripe)]

    def _would_be_durable(self, targets: Sequence[Target]) -> bool:
        locations = ((target.index, target.identity) for target in targets)
        return durable_enough(locations, self._code.k, self.lease.margin)

    def _is_durable(self, uploaded: UploadResult) -> bool:
        locations = ((receipt.index, receipt.identity) for receipt in uploaded.receipts)
        return durable_enough(locations, self._code.k, self.lease.margin)

    def _too_few_nodes(self, uploaded: UploadResult) -> NotStored:
        final_remark = self._waits.final_remark if self._waits else None
        lines = [f"{self._address} was not stored: too few nodes accepted it to keep it safe."]
        lines += [f"  {name}: {error.message}" for name, error in sorted(uploaded.failures.items())]
        lines += [final_remark] if final_remark else []
        is_full = any(failure.kind == DiskFull.__name__ for failure in uploaded.failures.values())
        advice = "Make room or add nodes" if is_full else "Run `planaria status` to see what is wrong"
        lines.append(f"{advice}, and then write it again.")
        error = NotStored("\n".join(lines), uploaded.failures)
        error.has_sent_data = bool(self._waits and self._waits.note_progress())
        error.waited_less = self._waits_less
        error.is_final = final_remark is not None
        return error


async def keep_renewing(session: Session, lease: api.LeaseRef, renew_seconds: float) -> None:
    while True:
        await asyncio.sleep(renew_seconds)
        with suppress(PlanariaError):  # If the lease has expired, the nodes or the commit will say so.
            await session.call_without_waiting(api.RENEW, lease)


async def ask_briefly(session: Session, route: Route[Request, Response], request: Request) -> None:
    """For a request that only ends early what would expire by itself."""
    with suppress(PlanariaError, TimeoutError):
        await asyncio.wait_for(session.call_without_waiting(route, request), api.ABANDON.timeout_seconds)
