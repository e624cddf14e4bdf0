"""One batch whose code stays. A repair job copies the shards that must move, and its commit changes their plan."""

from msgspec import structs

from ...protocol.errors import Unavailable
from ..context import Context
from ..model.cluster_view import ClusterView
from ..model.layout import Layout
from ..nodes.remote_task import Rate
from ..planning.brokers import BrokerSelector
from ..planning.steps import Step, step_towards
from ..repair.job import RepairJob
from .batches import Batch


class MoveJob:
    def __init__(self, context: Context, view: ClusterView, batch: Batch, rate: Rate, brokers: BrokerSelector) -> None:
        self._context = context
        self._batch = batch
        step = step_towards(batch.group, batch.records[0].layout, view, complete=True) or Step()
        self._job = RepairJob(context, view, batch.records, step, rate, brokers, context.blamed_nodes(), self._relabel)

    @property
    def done_bytes(self) -> int:
        """Of the batch's plain bytes."""
        status = self._job.status()
        size = sum(record.segment.size for record in self._batch.records)
        return size * status.done_bytes // max(1, status.total_bytes)

    async def run(self) -> int:
        """Returns how many segments were committed."""
        with self._context.segment_locks.try_lock(record.segment.id for record in self._batch.records) as locked:
            if len(locked) < len(self._batch.records):
                raise Unavailable("repair is at work on the same segments")
            return await self._job.run()

    def _relabel(self, layout: Layout) -> Layout:
        bucket = self._batch.bucket
        return structs.replace(layout, group=self._batch.group_number, label=bucket.label_for(bucket.scheme))
