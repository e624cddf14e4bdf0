"""What a coordinator that is cut off from the catalog reads from a node: records by key, tombstones and shards."""

import asyncio
import logging
import time

from ...protocol.errors import PlanariaError
from ...protocol.formats.records import VersionCommitted
from ...protocol.messages.node_api import Delivery
from ...protocol.messages.offline_api import Held, HeldShard, Holdings, KeyRange, RecordsInRange
from ...protocol.transport.futures import ignore_error
from ..context import Context
from ..storage.key_order import KeyOrder
from ..storage.store import Store

log = logging.getLogger(__name__)

_WAIT_SECONDS = 3  # for the records to be sorted, well within the route's timeout
_IDLE_SECONDS = 6 * 3600  # after which the order is dropped, and no longer kept up


class RecordsByKey:
    def __init__(self, context: Context) -> None:
        self._store = context.store
        self._reads = context.disk.reads
        # The order and the task that fills it. `_start_sorting` sets it, and `_drop` clears it.
        self._sorting: tuple[KeyOrder, asyncio.Task[None]] | None = None
        self._used_at = 0.0

    async def in_range(self, wanted: KeyRange) -> RecordsInRange:
        self._used_at = time.monotonic()
        order, task = self._sorting or self._start_sorting()
        await asyncio.wait([task], timeout=_WAIT_SECONDS)
        if not task.done():
            return RecordsInRange(is_sorted=False)
        task.result()
        return await self._reads.run(order.records_in, wanted)

    def note_applied(self, delivery: Delivery) -> None:
        """Call it from the thread that has applied the delivery. It never fails that."""
        if not (sorting := self._sorting):
            return
        if sorting[1].done() and time.monotonic() - self._used_at > _IDLE_SECONDS:
            self._drop(sorting[0])
            return
        notices = (notice for batch in delivery.batches for notice in batch.notices)
        try:
            sorting[0].add(notice.version for notice in notices if isinstance(notice, VersionCommitted))
        except PlanariaError:
            self._drop(sorting[0])

    def _start_sorting(self) -> tuple[KeyOrder, asyncio.Task[None]]:
        order = KeyOrder(self._store.index)
        self._sorting = sorting = (order, asyncio.create_task(self._sort(order)))
        ignore_error(sorting[1])
        return sorting

    async def _sort(self, order: KeyOrder) -> None:
        try:
            while await self._reads.run(order.extend):
                pass
        except PlanariaError as error:
            log.warning("sorting the records for offline reads failed", extra={"cause": str(error)})
            self._drop(order)
            raise

    def _drop(self, order: KeyOrder) -> None:
        if (sorting := self._sorting) and sorting[0] is order:
            self._sorting = None
        self._reads.defer(order.close)


def holdings(store: Store, request: Holdings) -> Held:
    shards = []
    for entry in store.inventory_of(request.extents):
        if metadata := entry.metadata:
            coefficients = metadata.coefficients if request.with_coefficients else b""
            is_committed = entry.committed_stamp > 0
            shards.append(HeldShard(entry.name, metadata.segment.code, metadata.generation, is_committed, coefficients))
    return Held(store.index.tombstone_stamps(request.bucket, request.keys), shards)
