"""How a job's data moves: what every kind of transfer offers to the job, and plain copies from node to node."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from ...protocol.errors import Unavailable
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import CopyTask
from ...protocol.messages.operator_api import RoundEdge
from ...runtime.daemon import run_all
from ...runtime.text import format_size
from ..catalog.segments import ShardOnNode
from ..context import Context
from ..model.cluster_view import ClusterView, NodeView
from ..model.layout import Layout, SegmentRecord, ShardLocation
from ..nodes.remote_task import Rate, RemoteTask
from ..planning.patience import Patience
from .traffic import TrafficTotals


@dataclass(frozen=True)
class TransferProgress:
    """The fields of a `JobStatus` that depend on the kind of transfer."""

    total_bytes: int
    done_bytes: int
    delivered_bytes: int = 0
    rs_bytes: int = 0
    broker: str | None = None
    edges: Sequence[RoundEdge] = ()
    cross_site_bytes: int = 0
    rs_cross_site_bytes: int = 0


class Transfer(ABC):
    """The tasks that nodes run for one job. The job calls `prepare`, then `run`, then `cancel`."""

    kind: ClassVar[Literal["round", "copy"]]

    def __init__(
        self,
        context: Context,
        view: ClusterView,
        layout: Layout,
        targets: Sequence[ShardLocation],
        rate: Rate,
        avoided: frozenset[NodeId],
    ) -> None:
        """The `avoided` nodes are read only if there is no other way."""
        self.sources: list[NodeView] = []  # the nodes that are read; empty until they have been chosen
        self.targets = targets  # `prepare` may leave some for a later job
        self._senders: list[RemoteTask] = []  # `run` fills both lists
        self._receivers: list[RemoteTask] = []  # these write the new shards
        self._context = context
        self._view = view
        self._layout = layout
        self._rate = rate
        self._avoided = avoided

    @abstractmethod
    async def prepare(self) -> None:
        """Make the choices that the job's intent depends on. No data moves."""

    @abstractmethod
    def new_coefficients(self) -> Mapping[int, bytes]:
        """By index, those of the shards that will differ from the ones that they replace."""

    @abstractmethod
    async def run(
        self, old: Sequence[SegmentRecord], new: Sequence[SegmentRecord], stamp: int, patience: Patience
    ) -> None:
        """Have the targets store their shards. `old` and `new` are each segment's record before and after the job."""

    @abstractmethod
    def agreement_suffices(self, agreeing: Sequence[ShardOnNode]) -> bool:
        """Whether the new shards must be right if these shards agree. If not, the segment is verified by decoding."""

    @abstractmethod
    def progress(self, batch: Sequence[SegmentRecord]) -> TransferProgress: ...

    @abstractmethod
    def traffic(self, committed: Sequence[SegmentRecord]) -> TrafficTotals:
        """All that was sent, also for segments that were not committed."""

    @abstractmethod
    def summary(self, what: str, target_names: str, traffic: TrafficTotals) -> str:
        """The event that reports a finished job."""

    def is_cheaper_to_repeat(self) -> bool:
        """Than to have the coordinator download and decode every shard, if holders have dropped out of the audit."""
        return False

    def failed_positions(self) -> set[int]:
        """The positions in the batch of the segments for which some node reported a failure."""
        return {position for task in (*self._senders, *self._receivers) for position in task.report.failed}

    async def cancel(self) -> None:
        await asyncio.gather(*(task.cancel() for task in (*self._senders, *self._receivers)))

    def _received_bytes(self) -> int:
        return sum(task.report.moved_bytes for task in self._receivers)

    def _written_bytes(self, batch: Sequence[SegmentRecord]) -> int:
        """What the targets will have stored in the end."""
        return len(self.targets) * sum(record.shard_bytes for record in batch)

    def _nearest_holder(self, index: int, reader: NodeView, site: str | None = None) -> NodeView | None:
        """A copy on the given site comes before those that are nearer."""
        site_of = self._context.placer().site_of
        distances = self._context.placer().distances("latency", reader.name)
        holders = [self._view.by_identity[node] for node in self._layout.slots[index].holders if node in self._view.up]

        def remoteness(holder: NodeView) -> tuple[tuple[bool, float], bool, float]:
            return self._suspicion(holder), site_of(holder.name) != site, distances.get(holder.name, math.inf)

        return min(holders, key=remoteness, default=None)

    def _suspicion(self, node: NodeView) -> tuple[bool, float]:
        """Of the avoided nodes, the one that failed longest ago comes first, so that each has its turn."""
        if node.identity not in self._avoided:
            return False, 0
        return True, self._context.blames.blamed_at(node.identity, time.monotonic())

    def _share_of_rate(self, fraction: float) -> Rate:
        def share() -> float | None:
            rate = self._rate()
            return rate * fraction if rate else None

        return share


class CopyTransfer(Transfer):
    """Each target fetches its shards, whole, from the nearest node that has them."""

    kind = "copy"

    async def prepare(self) -> None:
        """A copy's name and coefficients are those of its source, so there is nothing to choose."""

    def new_coefficients(self) -> Mapping[int, bytes]:
        return {}

    async def run(
        self, old: Sequence[SegmentRecord], new: Sequence[SegmentRecord], stamp: int, patience: Patience
    ) -> None:
        def grants() -> list[str]:
            return [self._context.node_client.grant("read", record.segment.version) for record in old]

        for index, identity in self.targets:
            target = self._view.by_identity[identity]
            source = self._nearest_holder(index, target)
            if not source:
                raise Unavailable(f"no node that is up holds shard {index}")
            spec = CopyTask([record.shard_metadata(index) for record in old], grants(), source.url)
            self.sources.append(source)
            rate = self._share_of_rate(1 / len(self.targets))
            task = RemoteTask(self._context, target, spec, rate, patience=patience, sources=[source], new_grants=grants)
            self._receivers.append(task)
        await run_all(*(task.start(stamp) for task in self._receivers))
        await run_all(*(task.finish() for task in self._receivers))

    def agreement_suffices(self, agreeing: Sequence[ShardOnNode]) -> bool:
        """A copy that agrees with its source is as good as that source."""
        return True

    def progress(self, batch: Sequence[SegmentRecord]) -> TransferProgress:
        return TransferProgress(total_bytes=self._written_bytes(batch), done_bytes=self._received_bytes())

    def traffic(self, committed: Sequence[SegmentRecord]) -> TrafficTotals:
        site_of = self._context.placer().site_of
        totals = TrafficTotals(copied_bytes=self._received_bytes())
        for source, task in zip(self.sources, self._receivers, strict=True):
            totals.add_between_sites(site_of(source.name), site_of(task.node.name), task.report.moved_bytes)
        return totals

    def summary(self, what: str, target_names: str, traffic: TrafficTotals) -> str:
        return f"copied {what} to {target_names}: {format_size(traffic.copied_bytes)}"
