"""Tells this coordinator's URL to the nodes that may not know it, since it is new, has moved, or was restored.

Those are the nodes that answer and have not registered here. A restored catalog lists no node until it is rebuilt, so
meanwhile they are also the nodes that the backup names. A node is asked again, ever more seldom, until it registers.
"""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ...protocol.errors import PlanariaError
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import INTRODUCE, INTRODUCTIONS
from ...protocol.messages.route import Empty
from ...protocol.security.introductions import sign_introduction
from ...runtime.backoff import Backoff
from ...runtime.daemon import PeriodicTasks, run_periodically
from ..catalog import backups
from ..context import Context
from ..model.cluster_view import NodeView

_LOOK_SECONDS = 0.5
_OWN_ACCORD_SECONDS = 2  # within which a node that knows this coordinator registers without being asked
_LONGEST_RETRY_SECONDS = 3600
_LONGEST_RESTORED_RETRY_SECONDS = 10


class Introducer:
    def __init__(self, context: Context, registered_boots: Mapping[NodeId, str]) -> None:
        self._context = context
        self._registered_boots = registered_boots
        self._to_members = PeriodicTasks("introducing this coordinator", self._ask_member, _LONGEST_RETRY_SECONDS)
        self._to_restored = PeriodicTasks("introducing this coordinator", self._ask_restored, _LONGEST_RETRY_SECONDS)

    async def run(self) -> None:
        if not self._context.settings.ca_key_file:
            return
        try:
            await run_periodically("finding nodes that do not know this coordinator", self._update, _LOOK_SECONDS)
        finally:
            await self._to_members.set_keys(())
            await self._to_restored.set_keys(())

    async def _update(self) -> None:
        catalog = self._context.catalog
        await self._to_members.set_keys(self._unregistered_members())
        restored_urls = await catalog.read_batched(backups.node_urls) if catalog.cluster_row.halted else ()
        await self._to_restored.set_keys(set(restored_urls) - {node.url for node in catalog.registry.nodes.values()})

    def _unregistered_members(self) -> list[str]:
        now = time.monotonic()
        return [node.url for node in self._context.cluster_view().by_identity.values() if self._may_not_know(node, now)]

    def _may_not_know(self, node: NodeView, now: float) -> bool:
        liveness = self._context.presence.of(node.identity, now)
        if node.state == "up":
            return INTRODUCTIONS in node.features and liveness.answered_boot != self._registered_boots.get(
                node.identity
            )
        # A node that has missed a change of secrets refuses probes, until it has fetched the new ones from here.
        return liveness.failure is not None and liveness.failure.kind == "other server"

    async def _ask_member(self, url: str) -> None:
        await asyncio.sleep(_OWN_ACCORD_SECONDS)
        await self._keep_asking(url, _LONGEST_RETRY_SECONDS)

    async def _ask_restored(self, url: str) -> None:
        await self._keep_asking(url, _LONGEST_RESTORED_RETRY_SECONDS)

    async def _keep_asking(self, url: str, longest_seconds: float) -> None:
        context = self._context
        backoff = Backoff(first_seconds=2, longest_seconds=longest_seconds)
        while True:
            authority_key = Path(context.settings.ca_key_file or "").read_text()
            introduction = sign_introduction(authority_key, context.settings.cluster, context.url)
            with suppress(PlanariaError):
                await context.http.call(url, introduction, INTRODUCE, Empty())
            await asyncio.sleep(backoff.next_delay())
