"""The routes that prepare for offline reads while the catalog serves: a bucket's setting, and a standby's updates."""

import time

from msgspec import structs

from ...protocol import features
from ...protocol.formats.registry import Entry
from ...protocol.messages import offline_api as api
from ...protocol.messages.client_api import BucketInfo
from ...protocol.messages.release_api import ANNOUNCE_SECONDS
from ..catalog import buckets, coordinators, releases
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..nodes.outbox_sender import OutboxSender
from .auth import Router
from .repeats import write_once

_ENTRIES_AT_ONCE = 100


class OfflineSettingsRoutes:
    def __init__(self, context: Context, outbox_sender: OutboxSender) -> None:
        self._context = context
        self._catalog = context.catalog
        self._outbox_sender = outbox_sender

    def add_to(self, router: Router) -> None:
        router.add(api.SET_OFFLINE_READS, "operate", self._set)
        router.add(api.SYNC_STANDBY, "operate", self._sync_standby)

    async def _set(self, request: api.SetOfflineReads) -> BucketInfo:
        view = self._context.cluster_view()

        def change(txn: Transaction) -> None:
            bucket = txn.registry.bucket(request.bucket)
            if bucket.offline_reads == request.allowed:
                return
            if request.allowed:
                releases.require(txn, view, features.OFFLINE_READS)
            txn.put_registry_entry("bucket", bucket.id, structs.replace(bucket, offline_reads=request.allowed))

        def describe(snapshot: Snapshot) -> BucketInfo:
            return buckets.infos(snapshot, snapshot.registry.bucket(request.bucket))[0]

        await write_once(self._catalog, request.request_id, change)
        await self._outbox_sender.flush(view.up)
        return await self._catalog.read_batched(describe)

    async def _sync_standby(self, request: api.SyncStandby) -> list[Entry]:
        def read(snapshot: Snapshot) -> tuple[coordinators.Registration | None, list[Entry]]:
            known = coordinators.registrations(snapshot).get(request.url)
            return known, snapshot.registry_entries(request.after_stamp, _ENTRIES_AT_ONCE)

        known, entries = await self._catalog.read_batched(read)
        now = time.time()
        registration = coordinators.Registration(now, request.release, standby=True)
        is_unchanged = known and structs.replace(known, registered_at=now) == registration
        if not (known and is_unchanged and now - known.registered_at < ANNOUNCE_SECONDS):
            await self._catalog.write_while_halted(lambda txn: coordinators.register(txn, request.url, registration))
        return entries
