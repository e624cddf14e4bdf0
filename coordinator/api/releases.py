"""The routes by which a gateway reports its release, and an operator removes a coordinator that is gone."""

import time
from functools import partial

from ...protocol.errors import Conflict, NotFound, PlanariaError, Unreachable
from ...protocol.messages import release_api as api
from ...protocol.messages.join_api import LIST_COORDINATORS
from ...protocol.messages.route import Empty
from ...runtime.text import join_names, printable
from ..catalog import coordinators, releases, requests
from ..context import Context
from .auth import Router
from .repeats import attempt_once


class ReleaseRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._catalog = context.catalog

    def add_to(self, router: Router) -> None:
        router.add(api.ANNOUNCE_GATEWAY, "sign", self._announce_gateway)
        router.add(api.FORGET_COORDINATOR, "operate", self._forget_once)

    async def _announce_gateway(self, request: api.AnnounceGateway) -> Empty:
        await self._catalog.write_while_halted(lambda txn: releases.record_gateway(txn, request, time.time()))
        return Empty()

    async def _forget_once(self, request: api.ForgetCoordinator) -> Empty:
        await attempt_once(self._catalog, request.request_id, self._forget(request))
        return Empty()

    async def _forget(self, request: api.ForgetCoordinator) -> None:
        url = request.url.rstrip("/")
        listed = await self._catalog.read_batched(coordinators.urls)
        if url not in listed:
            raise NotFound(f"There is no coordinator at {printable(url)}. The catalog lists {join_names(listed)}.")
        if await self._answers(url):
            raise Conflict(f"The coordinator at {url} is running. Stop it for good first.")
        await self._catalog.write_while_halted(
            lambda txn: requests.carry_out(txn, request.request_id, partial(coordinators.forget, url=url))
        )
        self._context.events.record(f"the coordinator at {url} was forgotten")

    async def _answers(self, url: str) -> bool:
        """No credential is sent, since the address may have passed to another host. A refusal is an answer."""
        try:
            await self._context.http.call(url, "", LIST_COORDINATORS, Empty())
        except Unreachable:
            return False
        except PlanariaError:
            pass
        return True
