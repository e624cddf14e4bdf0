"""Decides when a pass of a rebuild runs: when the operator asks, to resume one, and when an unmerged node is up."""

import asyncio
import time
from collections import Counter
from typing import NamedTuple

from msgspec import structs

from ...protocol.errors import PlanariaError
from ...protocol.ids import NodeId, epoch_of
from ...protocol.messages import operator_api as api
from ..catalog import buckets, unmerged
from ..catalog.transaction import Snapshot
from ..context import Context
from . import in_doubt
from .errors import SourceFailed
from .phases import RebuildPass
from .progress import RebuildProgress, load_progress, save_progress

_STARTUP_SECONDS = 2.5  # within which every node has answered a probe, or has registered if the catalog lacks it
_POLL_SECONDS = 0.05
_RETRY_NODE_SECONDS = 60
_MAX_FAILURES_PER_NODE = 3


class _RebuildInputs(NamedTuple):
    progress: RebuildProgress
    unmerged_nodes: set[NodeId]
    halted: bool


class _NodeBoot(NamedTuple):
    """One run of a node's daemon."""

    identity: NodeId
    boot: str | None


class RebuildWorker:
    def __init__(self, context: Context, wake: asyncio.Event) -> None:
        """The worker sets `wake` to have `work` called at once."""
        self._context = context
        self._catalog = context.catalog
        self._wake = wake
        self._startup_ends_at = time.monotonic() + _STARTUP_SECONDS
        self._seen_requests: set[str] = set()  # the ids that `poll` has been given in this term
        self._pending_request: str | None = None  # `poll` sets it, and `_next_pass` clears it once a pass serves it
        # `_handle_failure` sets these two, and a pass that ends clears them.
        self._last_error: str | None = None  # why the pass cannot go on
        self._failures: Counter[NodeId] = Counter()  # by node
        # The nodes that have had their chance in this pass: up when it looked for sources, and not dropped as down.
        self._tried: set[_NodeBoot] = set()
        # Until when a node that the last pass tried causes no other. A pass that ends replaces it.
        self._retry_at: dict[_NodeBoot, float] = {}

    @property
    def wanted(self) -> bool:
        """Whether the operator is waiting for a pass to start."""
        return self._pending_request is not None

    async def poll(self, request: api.Rebuild) -> api.RebuildStatus:
        """A new request starts a pass, or joins the one that is under way."""
        request_id = request.request
        if request_id not in self._seen_requests:
            progress = await self._catalog.read_batched(load_progress)
            self._seen_requests.add(request_id)
            if progress.phase == "done" and progress.request != request_id:
                self._pending_request = request_id
                self._wake.set()
        pending = self.wanted
        return await self._catalog.read(lambda snapshot: self._status(snapshot, pending))

    async def merging(self) -> bool:
        """Whether what a node has brought back is being merged, or is about to be."""
        progress, unmerged_nodes, halted = await self._catalog.read_batched(_read_state)
        if halted or self._last_error:
            return False
        return progress.phase != "done" or self._any_returned(unmerged_nodes)

    async def work(self) -> None:
        """Returns once no pass is due."""
        while progress := await self._next_pass():
            rebuild_pass = RebuildPass(self._context, progress)
            if progress.phase == "nodes":
                self._tried = {self._boot_of(node) for node in self._context.cluster_view().up}
            else:
                await self._wait_for_startup(progress.sources)
            try:
                await rebuild_pass.run()
            except PlanariaError as error:
                await self._handle_failure(rebuild_pass, error)
            else:
                # A node that is up and cannot be read must not keep the others busy with pass after pass.
                self._retry_at = dict.fromkeys(self._tried, time.monotonic() + _RETRY_NODE_SECONDS)
                self._last_error = None
                self._failures.clear()

    async def _next_pass(self) -> RebuildProgress | None:
        """The saved progress of the pass to resume or to begin, or None if no pass is due."""
        request_id = self._pending_request
        if request_id:  # a catalog that was lost looks sound until a node has shown otherwise
            while time.monotonic() < self._startup_ends_at and not self._catalog.cluster_row.halted:
                await asyncio.sleep(_POLL_SECONDS)
        saved, unmerged_nodes, halted = await self._catalog.read_batched(_read_state)
        unfinished = saved.phase != "done"
        if unfinished and saved.outdated == halted:
            self._pending_request = None
            return saved
        # A pass that is still unfinished here began before the catalog was halted, and cannot be resumed.
        if request_id or (unfinished and saved.request in self._seen_requests):
            base = RebuildProgress(
                request_id or saved.request,
                lost_before=saved.lost_before,
                origins=saved.origins,
                outlived=saved.outlived,
            )
        elif halted:
            if unfinished:  # it may have been under way when this copy of the catalog was made, so nobody waits for it
                await self._save(structs.replace(saved, phase="done"))
            return None
        elif self._any_returned(unmerged_nodes):
            base = saved  # a follow-up adds to the counts of the last pass
        else:
            return None
        progress = structs.replace(
            base, phase="nodes", cursor="", outdated=halted, after_loss=halted or base.after_loss
        )
        await self._save(progress)
        self._pending_request = None
        return progress

    async def _wait_for_startup(self, sources: frozenset[NodeId]) -> None:
        """A leader that has only just started must not drop the sources that it has had no time to hear from."""
        while time.monotonic() < self._startup_ends_at and not sources <= self._context.cluster_view().up:
            await asyncio.sleep(_POLL_SECONDS)

    async def _save(self, progress: RebuildProgress) -> None:
        term = self._catalog.term
        await self._catalog.write_in_term(term, lambda txn: save_progress(txn, progress), even_if_halted=True)

    def _boot_of(self, node: NodeId) -> _NodeBoot:
        heartbeat = self._context.presence.of(node, time.monotonic()).heartbeat
        return _NodeBoot(node, heartbeat.boot if heartbeat else None)

    def _any_returned(self, unmerged_nodes: set[NodeId]) -> bool:
        """Whether any of them is up, and has not had a pass lately."""
        returned = unmerged_nodes & self._context.cluster_view().up
        return any(self._retry_at.get(self._boot_of(node), 0) < time.monotonic() for node in returned)

    async def _handle_failure(self, rebuild_pass: RebuildPass, error: PlanariaError) -> None:
        """Drop the sources that are down or keep failing, or else raise. An unmerged one gets a later pass."""
        progress = rebuild_pass.progress
        failed: set[NodeId] = set()
        if progress.phase != "nodes":  # until that phase ends, the sources are those of an earlier pass
            failed |= progress.sources - self._context.cluster_view().up
            self._tried = {boot for boot in self._tried if boot.identity not in failed}
        if isinstance(error, SourceFailed):
            self._failures[error.identity] += 1
            if self._failures[error.identity] >= _MAX_FAILURES_PER_NODE:
                failed.add(error.identity)
        if failed:
            await rebuild_pass.drop_sources(failed)
        if not failed or progress.sources <= failed:  # with no source left, starting again at once would only spin
            self._last_error = str(error)
            raise error

    def _status(self, snapshot: Snapshot, pending: bool) -> api.RebuildStatus:
        if pending:
            return api.RebuildStatus(phase="nodes", fraction=0.0, blocker=self._last_error)
        progress = load_progress(snapshot)
        if progress.phase != "done":
            return api.RebuildStatus(
                phase=progress.phase, fraction=_fraction(progress.cursor), blocker=self._last_error
            )
        halted = snapshot.cluster_row.halted
        return api.RebuildStatus(phase="done", fraction=1.0, blocker=halted, result=_result(snapshot, progress))


def _read_state(snapshot: Snapshot) -> _RebuildInputs:
    return _RebuildInputs(load_progress(snapshot), unmerged.nodes(snapshot), bool(snapshot.cluster_row.halted))


def _fraction(cursor: str) -> float:
    """Ids are random, so the cursor's first hexadecimal digits tell how much of the phase is done."""
    return int(cursor[:4] or "0", 16) / 0xFFFF


def _result(snapshot: Snapshot, progress: RebuildProgress) -> api.RebuildResult:
    registry = snapshot.registry
    return api.RebuildResult(
        outdated=progress.after_loss,
        epoch=epoch_of(snapshot.cluster_row.stamp),
        nodes=len(progress.sources),
        away=sorted(node.name for node in registry.nodes_by_name.values() if node.identity not in progress.sources),
        buckets=len(registry.buckets),
        objects=sum(info.objects for info in buckets.infos(snapshot)),
        adopted=progress.adopted,
        removed=progress.removed,
        adopted_shards=progress.shards,
        damaged_shards=progress.damaged,
        in_doubt=in_doubt.count(snapshot),
    )
