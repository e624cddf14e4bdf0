"""The routes that begin a bucket's conversion, and follow it."""

from msgspec import structs

from ...protocol.messages import conversion_api as api
from ...protocol.messages.client_api import BucketRef
from ..admin.conversion import convert_bucket
from ..context import Context
from ..conversion import progress
from ..leader.election import LeaderElection
from ..leader.workers import LeaderWorkers
from ..nodes.monitor import NodeMonitor
from ..nodes.outbox_sender import OutboxSender
from .auth import Router
from .leader_only import add_leader_route
from .repeats import attempt_once


class ConversionRoutes:
    def __init__(
        self, context: Context, monitor: NodeMonitor, outbox_sender: OutboxSender, election: LeaderElection
    ) -> None:
        self._context = context
        self._catalog = context.catalog
        self._monitor = monitor
        self._outbox_sender = outbox_sender
        self._election = election

    def add_to(self, router: Router) -> None:
        router.add(api.CONVERT_BUCKET, "operate", self._convert)
        add_leader_route(router, self._election, api.POLL_CONVERSION, self._poll)

    async def _convert(self, request: api.ConvertBucket) -> api.Conversion:
        """Waits a few seconds at most for the nodes to have the bucket's new entry, which a rebuild needs."""
        await self._monitor.probe_all()  # for their free space as it is now
        request_id = None if request.dry_run else request.request_id
        conversion = await attempt_once(self._catalog, request_id, convert_bucket(self._context, request))
        if not request.dry_run:
            await self._outbox_sender.flush(self._context.cluster_view().up)
        return conversion or await convert_bucket(self._context, structs.replace(request, dry_run=True))

    async def _poll(self, workers: LeaderWorkers, request: BucketRef) -> api.ConversionStatus:
        activities = workers.conversion.activities()
        return await self._catalog.read(lambda snapshot: progress.status_of(snapshot, request.bucket, activities))
