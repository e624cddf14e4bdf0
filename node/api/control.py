"""The routes that only a coordinator may call: probes, deliveries, inventories, rebuild pages, tasks, the broker."""

from aiohttp import web

from ...protocol.errors import Unavailable
from ...protocol.formats.records import ShardName, Tombstone, Version
from ...protocol.formats.registry import Entry
from ...protocol.messages import node_api as api
from ...protocol.messages import offline_api
from ...protocol.messages.route import Empty
from ...protocol.transport.port_check import check_port
from ...runtime.http_server import add_route
from ..context import Context
from ..storage import notices
from ..tasks.runner import TaskRunner
from . import offline, rebuild


class ControlRoutes:
    def __init__(self, context: Context, tasks: TaskRunner) -> None:
        self._context = context
        self._store = context.store
        self._disk = context.disk
        self._tasks = tasks
        self._by_key = offline.RecordsByKey(context)

    def add_to(self, app: web.Application) -> None:
        add_route(app, api.PROBE, self._authenticate, self._probe)
        add_route(app, api.DELIVER, self._authenticate, self._deliver)
        add_route(app, api.INVENTORY, self._authenticate, self._inventory)
        add_route(app, api.ENTRIES, self._authenticate, self._entries)
        add_route(app, api.TOMBSTONES, self._authenticate, self._tombstones)
        add_route(app, api.RECORDS, self._authenticate, self._records)
        add_route(app, offline_api.RECORDS_IN_RANGE, self._authenticate, self._records_in_range)
        add_route(app, offline_api.HOLDINGS, self._authenticate, self._holdings)
        add_route(app, api.LACKS, self._authenticate, self._lacks)
        add_route(app, api.START_TASK, self._authenticate, self._start_task)
        add_route(app, api.POLL_TASK, self._authenticate, self._poll_task)
        add_route(app, api.START_BROKER, self._authenticate, self._start_broker)
        add_route(app, api.CHECK_PORT, self._authenticate, self._check_port)
        add_route(app, api.REROUTE_TASK, self._authenticate, self._reroute_task)
        add_route(app, api.NOTE_SECRETS, self._authenticate, self._note_secrets)

    async def _authenticate(self, token: str) -> None:
        grant = self._context.signer.verify(token)
        self._context.require(grant, "manage", self._context.identity)

    async def _probe(self, _: None, request: Empty) -> api.Heartbeat:
        return self._context.heartbeat()

    async def _note_secrets(self, _: None, version: str) -> api.Heartbeat:
        self._context.fetcher.note_version(version)
        return self._context.heartbeat()

    async def _deliver(self, _: None, delivery: api.Delivery) -> api.Heartbeat:
        await self._context.upkeep.require_scanned()
        await self._disk.writes.run(self._apply, delivery)
        return self._context.heartbeat()

    def _apply(self, delivery: api.Delivery) -> None:
        notices.apply(self._store, delivery)
        self._by_key.note_applied(delivery)

    async def _inventory(self, _: None, after: api.InventoryCursor) -> list[api.InventoryEntry]:
        await self._context.upkeep.require_scanned()
        return await self._disk.reads.run(self._store.inventory, after.shard)

    async def _entries(self, _: None, after: api.PageCursor) -> list[Entry]:
        return await self._disk.reads.run(rebuild.entries, self._store, after)

    async def _tombstones(self, _: None, after: api.PageCursor) -> list[Tombstone]:
        return await self._disk.reads.run(rebuild.tombstones, self._store, after)

    async def _records(self, _: None, after: api.PageCursor) -> list[Version]:
        return await self._disk.reads.run(rebuild.records, self._store, after)

    async def _records_in_range(self, _: None, wanted: offline_api.KeyRange) -> offline_api.RecordsInRange:
        return await self._by_key.in_range(wanted)

    async def _holdings(self, _: None, request: offline_api.Holdings) -> offline_api.Held:
        return await self._disk.reads.run(offline.holdings, self._store, request)

    async def _lacks(self, _: None, names: list[ShardName]) -> list[ShardName]:
        await self._context.upkeep.require_scanned()
        return await self._disk.reads.run(self._store.lacks, names)

    async def _start_task(self, _: None, request: api.StartTask) -> Empty:
        await self._tasks.start(request)
        return Empty()

    async def _reroute_task(self, _: None, request: api.RerouteTask) -> bool:
        return await self._tasks.reroute(request)

    async def _poll_task(self, _: None, request: api.PollTask) -> api.TaskReport:
        return await self._tasks.poll(request)

    async def _start_broker(self, _: None, request: Empty) -> api.BrokerStarted:
        broker = self._context.broker
        try:
            await broker.start()
        except Unavailable as error:
            return api.BrokerStarted(broker.url, failure=str(error))
        return api.BrokerStarted(broker.url)

    async def _check_port(self, _: None, request: api.CheckPort) -> api.PortVerdict:
        return await check_port(request.url, request.open_url)
