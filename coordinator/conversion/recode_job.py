"""One batch, from its leases to its commit. The package's docstring has the steps and the invariants."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from msgspec import structs

from ...protocol.errors import PlanariaError, Unavailable
from ...protocol.ids import new_encoding_id
from ...protocol.messages.node_api import RecodeSegment, RecodeSource, RecodeTask, Target
from ...runtime.daemon import run_all
from ..catalog import conversions, damage, leases
from ..catalog.conversions import Recoding
from ..catalog.transaction import Transaction
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.layout import SegmentRecord
from ..nodes.audit import audit
from ..nodes.outbox_sender import wait_until_delivered
from ..nodes.remote_task import Rate, RemoteTask
from ..planning.patience import Patience
from .batches import Batch
from .plan import Converter

_DRAFT_MARGIN_SECONDS = 60  # A target keeps a draft this much longer than a job waits at most.
_ABANDON_SECONDS = 3


class RecodeJob:
    def __init__(self, context: Context, view: ClusterView, batch: Batch, rate: Rate) -> None:
        self._context = context
        self._catalog = context.catalog
        self._view = view  # as of the job's start
        self._batch = batch
        self._rate = rate
        self._tasks: list[RemoteTask] = []  # one for each converter; `_recode` adds them
        self._intents = [self._intent_for(record) for record in batch.records]
        self._recodings = list(map(_recoding, batch.records, self._intents))

    @property
    def done_bytes(self) -> int:
        """Of the batch's plain bytes."""
        return min((task.report.moved_bytes for task in self._tasks), default=0)

    async def run(self) -> int:
        """Returns how many segments were committed."""
        context = self._context
        with context.segment_locks.try_lock(intent.segment.id for intent in self._intents):
            try:
                stamp = await self._catalog.write_as_leader(self._record_leases)
                with context.patient_job("A conversion", is_in_the_way=lambda: False) as patience:
                    written = await self._recode(stamp, patience)
                    passed = await self._audit(written, patience)
                if passed:
                    await self._catalog.write_as_leader(partial(conversions.send_commit_records, recodings=passed))
                    await wait_until_delivered(context, passed[0].new.layout.holders())
                return await self._catalog.write_as_leader(partial(self._commit, written=written, passed=passed))
            except BaseException:
                await asyncio.gather(*(task.cancel() for task in self._tasks))
                with suppress(PlanariaError, TimeoutError):  # the leases then expire
                    await asyncio.wait_for(self._catalog.write_as_leader(self._abandon_rest), _ABANDON_SECONDS)
                raise

    def _intent_for(self, old: SegmentRecord) -> leases.Intent:
        bucket = self._batch.bucket
        segment = structs.replace(old.segment, id=new_encoding_id(old.segment.id), code=bucket.code, size=0)
        locations = tuple((index, self._view.by_name[name].identity) for index, name in self._batch.group)
        return leases.Intent(segment, self._batch.group_number, locations, label=bucket.label_for(bucket.scheme))

    def _require_scheme(self, txn: Transaction) -> None:
        current = txn.registry.buckets.get(self._batch.bucket.id)
        if not current or current.scheme != self._batch.bucket.scheme:
            raise Unavailable("the bucket was changed meanwhile")

    def _record_leases(self, txn: Transaction) -> int:
        self._require_scheme(txn)
        return leases.insert_all(txn, self._intents)

    async def _recode(self, stamp: int, patience: Patience) -> list[Recoding]:
        """Returns those that every converter has written."""

        def grants() -> list[str]:
            node_client = self._context.node_client
            pairs = (
                (node_client.grant("read", old.segment.version), node_client.write_grant(new.segment.id, stamp, ()))
                for old, new in self._recodings
            )
            return [grant for pair in pairs for grant in pair]

        def share_of_rate() -> float | None:
            rate = self._rate()
            return rate / len(self._batch.converters) if rate else None

        for converter in self._batch.converters:
            task = RemoteTask(
                self._context,
                self._view.by_name[converter.node],
                self._spec(converter, grants()),
                share_of_rate,
                patience=patience,
                sources={self._view.by_name[name] for _, name in (*converter.sources, *converter.targets)},
                new_grants=grants,
            )
            self._tasks.append(task)
        await run_all(*(task.start(stamp) for task in self._tasks))
        await run_all(*(task.finish() for task in self._tasks))
        failed = {position for task in self._tasks for position in task.report.failed}
        return [recoding for position, recoding in enumerate(self._recodings) if position not in failed]

    def _spec(self, converter: Converter, grants: list[str]) -> RecodeTask:
        nodes = self._view.by_name
        slots = self._batch.records[0].layout.slots
        return RecodeTask(
            segments=[
                RecodeSegment(old.segment, {index: each.round for index, each in old.origins.items()}, new.segment.id)
                for old, new in self._recodings
            ],
            sources=[
                RecodeSource(nodes[name].url, index, slots[index].coefficients) for index, name in converter.sources
            ],
            code=self._batch.bucket.code,
            targets=[Target(index, name, nodes[name].identity, nodes[name].url) for index, name in converter.targets],
            grants=grants,
            draft_seconds=self._context.settings.grace_seconds + _DRAFT_MARGIN_SECONDS,
            own_url=nodes[converter.node].url,
        )

    async def _audit(self, written: Sequence[Recoding], patience: Patience) -> list[Recoding]:
        """Returns those of which every single shard is on its disk, and agrees with the others."""
        shards = [new.shards_on(new.layout.holders()) for _, new in written]
        results = await audit(self._context, shards, patience=patience)
        passed = [
            recoding
            for recoding, expected, result in zip(written, shards, results, strict=True)
            if result.agree and len(result.folded) == len(expected)
        ]
        if written and not passed:
            raise Unavailable("the new shards did not pass their audit")
        return passed

    def _commit(self, txn: Transaction, written: Sequence[Recoding], passed: Sequence[Recoding]) -> int:
        self._require_scheme(txn)
        if passed and not self._context.cluster_view().whole(passed[0].new.layout):
            raise Unavailable("a node failed after it had taken its new shards")
        committed = conversions.commit(txn, passed)
        self._abandon_rest(txn)
        undecodable = {old.segment.id for old, _ in self._recodings} - {old.segment.id for old, _ in written}
        damage.suspect(txn, undecodable)
        return len(committed)

    def _abandon_rest(self, txn: Transaction) -> None:
        """A segment that was committed has no lease any more, and so is spared."""
        leases.abandon(txn, [intent.segment.id for intent in self._intents])


def _recoding(old: SegmentRecord, intent: leases.Intent) -> Recoding:
    segment = structs.replace(intent.segment, size=old.segment.size)
    return Recoding(old, SegmentRecord(segment, leases.layout_of(intent, set(intent.locations)), {}, live=True))
