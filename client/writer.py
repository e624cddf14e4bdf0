"""Writing one segment, which is a whole object or one part: the client's side of a lease.

Each attempt has a lease and a segment id of its own, and goes through these states:

    leased      BEGIN has named the nodes. From here to the attempt's end, a task renews the lease.
    uploading   The source is read, coded and sent a stripe at a time. Each node returns a signed receipt for its shard.
    committing  COMMIT carries the receipts, the size and the hash to the coordinator.
    committed   The coordinator has recorded the segment and ended the lease. `write` returns.
    abandoned   The attempt failed in one of the first three states, and ABANDON asks to end the lease, unless no
                coordinator responds.

Invariants:

- COMMIT is sent only once the source has ended without an error, so a source that raises stores nothing.
- COMMIT is sent only if the receipts meet the bucket's write rule. The coordinator checks them again.
- Commit and abandon both end the lease, so only one of them takes effect. Abandoning after a commit is harmless.
- Another attempt starts only if COMMIT was never sent or a coordinator refused it, and the source can be rewound. It
  avoids the nodes whose uploads failed.
- A node that makes no progress is not waited for if the put is safe without it (protocol/transport/stalls.py). Nodes
  that failed are reported to the coordinator, which probes them.
- A put that fails to reach a node by its own fault, as for want of file descriptors, fails, and blames no node.

What a failure leaves:

- Before the commit, the key keeps its old version. The nodes delete the attempt's shards once the lease has ended.
- If the client dies, or ABANDON does not arrive, the lease expires for want of renewals, with the same result.
- If COMMIT gets no response, or the caller is cancelled during it, the segment may or may not have been committed. In
  either case the key holds a whole version, the old one or the new one.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from blake3 import blake3
from msgspec import structs

from ..protocol import limits
from ..protocol.errors import BadRequest, PlanariaError, Unavailable, Unreachable
from ..protocol.formats.frames import Buffer, Frame, Geometry
from ..protocol.formats.stripes import first_frames
from ..protocol.ids import NodeName
from ..protocol.messages import client_api as api
from ..protocol.messages.node_api import Receipt, Target, UploadResult, WriteSmall
from ..protocol.messages.route import WireError
from ..protocol.transport.buffers import keep_freed_memory
from ..protocol.transport.http_client import LocalShortage
from ..protocol.transport.shard_upload import PULSE_SECONDS, Fanout
from ..protocol.write_quorum import durable_enough
from ..runtime.text import address
from .session import Session
from .sources import PutSource

BytesCallback = Callable[[int], None]  # It is called with the number of bytes done so far.

_MAX_ATTEMPTS = 3
_MAX_BATCH_BYTES = 4 << 20


@dataclass(frozen=True)
class PutOptions:
    """What is committed beside the bytes.

    The commit reads `headers` and calls `etag` after the source has ended, so both may depend on its content.
    """

    headers: Mapping[str, str] = field(default_factory=dict)
    metadata: Mapping[str, str] = field(default_factory=dict)
    condition: api.Precondition = field(default_factory=api.Precondition)
    etag: Callable[[], str | None] = lambda: None
    resume: bool = False


class _NotStored(Unavailable):
    """The attempt was certainly not committed, so another is safe."""

    def __init__(self, message: str, failed_nodes: Iterable[NodeName] = ()) -> None:
        super().__init__(message)
        self.failed_nodes = tuple(failed_nodes)


async def write(
    session: Session, begin: api.Begin, source: PutSource, options: PutOptions, progress: BytesCallback | None = None
) -> api.ObjectInfo:
    """Store an object or a part. If too many nodes fail and the source can be rewound, it is tried on others."""
    limits.check_key(begin.key)
    limits.check_metadata(options.headers, options.metadata)
    if source.size_hint > limits.SEGMENT_BYTES:
        raise BadRequest(f"One put holds at most {limits.SEGMENT_BYTES >> 40} TiB. Split the data.")
    begin = structs.replace(begin, size_hint=source.size_hint, at=begin.at or session.at)
    attempts = 1
    waited_less = False  # for the nodes of the last attempt
    while True:
        try:
            lease = await session.call(api.BEGIN, begin)
        except Unavailable as error:
            if isinstance(error, Unreachable) or not waited_less:
                raise
            begin = structs.replace(begin, avoid=())  # The put needs those nodes after all, so they get the full time.
            lease = await session.call(api.BEGIN, begin)
        attempt = _WriteAttempt(session, begin, lease, progress, is_first=attempts == 1)
        try:
            return await attempt.run(source, options)
        except _NotStored as error:
            await session.report_failures(error.failed_nodes)
            if attempts == _MAX_ATTEMPTS or not source.rewind():
                raise Unavailable(str(error)) from None
            begin = structs.replace(begin, avoid=begin.avoid + error.failed_nodes)
            waited_less = attempt.waits_less
            attempts += 1


class _WriteAttempt:
    """One lease, from its grant to its commit or abandonment."""

    def __init__(
        self, session: Session, begin: api.Begin, lease: api.Lease, progress: BytesCallback | None, *, is_first: bool
    ) -> None:
        self.waits_less = False  # Whether even a node that it needs is dropped early. `run` decides that.
        self._session = session
        self._address = address(begin.bucket, begin.key)
        self._lease = lease
        self._lease_ref = api.LeaseRef(begin.bucket, lease.segment.id)
        self._is_first = is_first
        self._code = lease.segment.code
        self._progress = progress or (lambda _: None)
        # These two cover the bytes that have been coded. Only `_encode` changes them, for one stripe after another.
        self._hash = blake3()
        self._size = 0

    async def run(self, source: PutSource, options: PutOptions) -> api.ObjectInfo:
        renewal = asyncio.create_task(self._renew_lease())
        try:
            first_stripe = await source.read(self._code.stripe_bytes)
            forwarded = any(target.forward for target in self._lease.targets)
            # With k above 32, even a full stripe has small shards, and more stripes may follow it.
            source_ended = len(first_stripe) < self._code.stripe_bytes
            if source_ended and not forwarded and Geometry(self._code, len(first_stripe)).small:
                uploaded = await self._upload_small(first_stripe)
            elif source_ended and forwarded and self._is_first:
                # The first node is the way to all others. If it stalls, starting again without it costs little.
                self.waits_less = True
                uploaded = await self._upload_streaming(first_stripe, source, enough=lambda _: True)
            else:
                uploaded = await self._upload_streaming(first_stripe, source, enough=self._would_be_durable)
            if not self._is_durable(uploaded):
                raise self._too_few_nodes(uploaded)
            self._progress(self._size)
            info = await self._commit(uploaded, options)
        except BaseException as error:
            # If no coordinator responds, asking would only delay the error.
            if isinstance(error, LocalShortage) or not isinstance(error, Unreachable):
                await self._abandon_lease()
            raise
        finally:
            renewal.cancel()
        await self._session.report_failures(uploaded.failures)
        return info

    async def _renew_lease(self) -> None:
        while True:
            await asyncio.sleep(self._lease.renew_seconds)
            with suppress(PlanariaError):  # If the lease has expired, the nodes or the commit will say so.
                await self._session.call_without_waiting(api.RENEW, self._lease_ref)

    async def _abandon_lease(self) -> None:
        with suppress(PlanariaError, TimeoutError):  # If this fails, the lease expires by itself.
            await asyncio.wait_for(
                self._session.call_without_waiting(api.ABANDON, self._lease_ref), api.ABANDON.timeout_seconds
            )

    def _encode(self, stripe: Buffer) -> list[Frame]:
        """The next stripe's frames, one for each shard."""
        stripe_number = self._size // self._code.stripe_bytes
        self._hash.update(stripe)
        self._size += len(stripe)
        return first_frames(self._lease.segment.id, self._code, stripe_number, stripe)

    def _encode_batch(self, stripes: list[Buffer]) -> list[list[Frame]]:
        # A source whose size is a whole number of stripes ends with an empty read, which is not a stripe.
        return [self._encode(stripe) for stripe in stripes if len(stripe)]

    async def _upload_streaming(
        self, stripe: Buffer, source: PutSource, *, enough: Callable[[list[Target]], bool]
    ) -> UploadResult:
        """Send `stripe` and the rest of the source, in one long request to each node."""
        keep_freed_memory()
        lease = self._lease
        stripe_bytes = self._code.stripe_bytes
        connections = self._session.connections
        fanout = Fanout(connections.http, lease.segment, lease.targets, lease.grant, enough, connections.write_stalls)
        try:
            while True:
                # A batch of stripes costs the nodes less than single ones do. Batches grow with what has been sent, so
                # that a small put holds little memory.
                batch_bytes = min(_MAX_BATCH_BYTES, self._size // 4)
                batch = [stripe]
                while len(batch[-1]) == stripe_bytes and (len(batch) + 1) * stripe_bytes <= batch_bytes:
                    batch.append(await source.read(stripe_bytes))
                # The frames get no name here, which would keep them in memory while the next batch is coded.
                await fanout.send(await asyncio.to_thread(self._encode_batch, batch))
                fanout.raise_if_short()
                if not fanout.viable():
                    raise self._too_few_nodes(fanout.partial_result())
                if len(batch[-1]) < stripe_bytes:
                    break
                self._progress(self._size)
                stripe = await source.read(stripe_bytes)
            uploaded = await fanout.finish()
            fanout.raise_if_short()
            return uploaded
        finally:
            await fanout.close()

    async def _upload_small(self, stripe: Buffer) -> UploadResult:
        """Send a segment of at most one short stripe. Its shards share their requests with those of other puts."""
        lease = self._lease
        shards = [frame.head + frame.block for frame in self._encode(stripe)] if len(stripe) else []
        segment = structs.replace(lease.segment, size=self._size)
        pending: dict[asyncio.Future[Receipt], Target] = {}
        for target in lease.targets:
            shard = shards[target.index] if shards else b""
            request = WriteSmall(lease.grant, segment, target.index, target.identity, shard)
            response = self._session.connections.small_write_batcher(target.url).submit(request)
            pending[response] = target
        return await self._collect_receipts(pending)

    async def _collect_receipts(self, pending: dict[asyncio.Future[Receipt], Target]) -> UploadResult:
        """Wait for every node's response, but for stalled nodes only until the put is safe without them."""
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
                if pending and self._is_durable(uploaded):
                    safe_at = safe_at or time.monotonic()
                    self._drop_stalled(pending, uploaded, asked_at=asked_at, safe_at=safe_at)
        finally:
            for response in pending:
                if not response.cancel() and not response.cancelled():
                    response.exception()  # so that asyncio does not log it
        return uploaded

    def _drop_stalled(
        self, pending: dict[asyncio.Future[Receipt], Target], uploaded: UploadResult, *, asked_at: float, safe_at: float
    ) -> None:
        history = self._session.connections.write_stalls
        now = time.monotonic()
        for response, target in list(pending.items()):
            if history.has_waited_enough(target.url, asked_at=asked_at, safe_at=safe_at, now=now):
                history.record_stall(target.url, now)
                uploaded.failures[target.node] = WireError.of(Unreachable(f"{target.url} does not answer"))
                response.cancel()
                del pending[response]

    def _would_be_durable(self, targets: Sequence[Target]) -> bool:
        locations = ((target.index, target.identity) for target in targets)
        return durable_enough(locations, self._code.k, self._lease.margin)

    def _is_durable(self, uploaded: UploadResult) -> bool:
        locations = ((receipt.index, receipt.identity) for receipt in uploaded.receipts)
        return durable_enough(locations, self._code.k, self._lease.margin)

    def _too_few_nodes(self, uploaded: UploadResult) -> _NotStored:
        lines = [f"{self._address} was not stored: too few nodes accepted it to keep it safe."]
        lines += [f"  {name}: {error.message}" for name, error in sorted(uploaded.failures.items())]
        lines.append("Run `planaria status` to see what is wrong, and then write it again.")
        return _NotStored("\n".join(lines), failed_nodes=uploaded.failures)

    async def _commit(self, uploaded: UploadResult, options: PutOptions) -> api.ObjectInfo:
        request = api.Commit(
            bucket=self._lease_ref.bucket,
            segment=structs.replace(self._lease.segment, size=self._size),
            receipts=uploaded.receipts,
            blake3=self._hash.hexdigest(),
            etag=options.etag(),
            headers=dict(options.headers),
            metadata=dict(options.metadata),
            condition=options.condition,
        )
        try:
            return await self._session.call(api.COMMIT, request)
        except Unreachable as error:
            raise Unreachable(f"{self._address} may or may not have been stored. Write it again.\n{error}") from None
        except Unavailable as error:  # The coordinator refused, as when the lease has expired.
            raise _NotStored(str(error)) from None
