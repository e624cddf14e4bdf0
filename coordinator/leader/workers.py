"""The background workers of one term. They start when a coordinator becomes the leader, and end when it steps down."""

import asyncio

from msgspec import structs

from ...protocol.messages.operator_api import PollRepair, RepairProgress
from ...runtime.daemon import run_all, run_periodically
from ..context import Context
from ..conversion.worker import ConversionWorker
from ..maintenance.gc import GarbageCollector
from ..maintenance.reconcile import ReconcileWorker
from ..maintenance.restore_watch import RestoreWatch
from ..maintenance.scrub import ScrubWorker
from ..maintenance.tombstones import TombstoneWorker
from ..nodes.monitor import NodeMonitor
from ..rebuild.worker import RebuildWorker
from ..repair.rescue import RescueWorker
from ..repair.worker import RepairWorker
from ..rotation.follower import KeyringFollower
from ..rotation.worker import RotationWorker

_RECONCILE_TICK_SECONDS = 0.5


class LeaderWorkers:
    def __init__(self, context: Context, monitor: NodeMonitor, keyring_follower: KeyringFollower) -> None:
        self._rebuild_requested = asyncio.Event()
        self._rescue = RescueWorker(context)
        self._gc = GarbageCollector(context)
        self._tombstones = TombstoneWorker(context)
        self._restore_watch = RestoreWatch(context)
        self.repair = RepairWorker(context, monitor)
        self.conversion = ConversionWorker(context, self.repair)
        self.rebuild = RebuildWorker(context, self._rebuild_requested)
        self.rotation = RotationWorker(context, monitor, keyring_follower)
        self.reconcile = ReconcileWorker(context)
        self.scrub = ScrubWorker(context, self._rescue, self.reconcile)

    async def run(self) -> None:
        await run_all(
            self.repair.run(),
            self._rescue.run(),
            self.conversion.run(),
            self.scrub.run(),
            self._gc.run(),
            self.rotation.run(),
            self._tombstones.run(),
            self._restore_watch.run(),
            run_periodically(
                "reconciling inventories",
                self._rebuild_then_reconcile,
                _RECONCILE_TICK_SECONDS,
                self._rebuild_requested,
            ),
        )

    def is_busy(self) -> bool:
        """Whether a change of leader would throw work away."""
        return bool(self.repair.running_jobs()) or self._rescue.is_running()

    async def poll_repair(self, request: PollRepair) -> RepairProgress:
        """Repair is idle only when no rebuild, rescue or repair job can do any more."""
        if await self.rebuild.merging():  # shards that seem lost may be about to be committed
            return RepairProgress(idle=False, moving=False, remaining_bytes=0, blockers=[])
        # A rescue may make a round possible, and a round a rescue, so rescue is asked both before and after.
        was_rescuing = await self._rescue.pending()
        progress = await self.repair.poll(request)
        if progress.idle and (was_rescuing or await self._rescue.pending()):
            return structs.replace(progress, idle=False)
        if self._rescue.last_error:
            return structs.replace(progress, blockers=[*progress.blockers, self._rescue.last_error])
        return progress

    async def _rebuild_then_reconcile(self) -> None:
        """They share one loop, so that no inventory is judged by a catalog that is half rebuilt."""
        await self.rebuild.work()
        await self.reconcile.reconcile_due_nodes(should_yield=lambda: self.rebuild.wanted)
