"""Tells whether a coordinator is cut off from the catalog, and otherwise keeps its copy of the registry current."""

import asyncio
import math
import time
from typing import Protocol

from ...protocol.errors import PlanariaError, Unreachable
from ...protocol.messages.offline_api import SYNC_STANDBY, SyncStandby
from ...protocol.transport.batch import Batcher
from ...protocol.transport.http_client import Coordinators
from ...runtime.release import own_release
from ..catalog.database import Catalog
from .registry_copy import RegistryCopy

_USUAL_SILENCE_SECONDS = 2  # every coordinator reads its catalog once a second
_SILENCE_SECONDS = 5
_LOOK_SECONDS = 0.1
_SYNC_SECONDS = 10
_RESYNC_SECONDS = 1  # while a standby is cut off, or a client asks whether it is


class CatalogLink(Protocol):
    @property
    def was_cut_off(self) -> bool:
        """By what has been observed already."""

    async def is_cut_off(self) -> bool:
        """It may take seconds to find out."""

    async def follow(self) -> None:
        """Called every second."""


class NoCatalog:
    """The link of a coordinator that has not reached its catalog since it started."""

    was_cut_off = True

    async def is_cut_off(self) -> bool:
        return True

    async def follow(self) -> None:
        pass


class DatabaseLink:
    def __init__(self, catalog: Catalog, copy: RegistryCopy) -> None:
        self._catalog = catalog
        self._copy = copy

    @property
    def was_cut_off(self) -> bool:
        return self._silent_seconds() > _SILENCE_SECONDS

    def _silent_seconds(self) -> float:
        return time.monotonic() - self._catalog.answered_at if self._catalog.shared else 0

    async def is_cut_off(self) -> bool:
        while _USUAL_SILENCE_SECONDS < self._silent_seconds() <= _SILENCE_SECONDS:
            await asyncio.sleep(_LOOK_SECONDS)
        return self.was_cut_off

    async def follow(self) -> None:
        after = self._copy.catalog_stamp
        if self._catalog.shared and self._catalog.registry.stamp > after:
            entries = await self._catalog.read_uncompared(lambda snapshot: snapshot.registry_entries(after))
            self._copy.merge_from_catalog(entries)


class StandbyLink:
    """A standby is cut off while none of the coordinators that have the catalog serves it."""

    def __init__(self, coordinators: Coordinators, copy: RegistryCopy) -> None:
        self.url = ""  # the standby's own; the daemon sets it once it listens
        self.was_cut_off = False  # `_sync_for` sets these two
        self._synced_at = -math.inf  # the end of the last attempt
        self._coordinators = coordinators
        self._copy = copy
        self._syncs: Batcher[None, None] = Batcher(self._sync_for, most=10_000)

    async def is_cut_off(self) -> bool:
        if not self.was_cut_off:
            await self._syncs.submit(None)
        return self.was_cut_off

    async def follow(self) -> None:
        if self.was_cut_off or time.monotonic() - self._synced_at > _SYNC_SECONDS:
            await self._syncs.submit(None)

    async def _sync_for(self, requests: list[None]) -> list[None]:
        if time.monotonic() - self._synced_at < _RESYNC_SECONDS:
            return requests
        try:
            while entries := await self._coordinators.call(SYNC_STANDBY, self._request()):
                self._copy.merge_from_catalog(entries)
            self.was_cut_off = False
        except Unreachable:
            self.was_cut_off = True
        except PlanariaError:  # a coordinator refuses this standby, which must then not serve in its place
            self.was_cut_off = False
            raise
        finally:
            self._synced_at = time.monotonic()
        return requests

    def _request(self) -> SyncStandby:
        return SyncStandby(self.url, own_release("coordinator"), self._copy.catalog_stamp)
