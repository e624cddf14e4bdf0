"""A coordinator's own copy of the registry, by which it finds the nodes when it starts without the catalog."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from msgspec import Struct

from ...protocol.errors import PlanariaError, describe
from ...protocol.formats.envelope import pack, unpack
from ...protocol.formats.registry import Entry
from ...protocol.formats.retention import supersedes
from ...runtime.durable import write_file
from ..model.registry import Registry

log = logging.getLogger(__name__)


class _SavedRegistry(Struct, frozen=True):
    """A stored format."""

    cluster: str
    catalog_stamp: int
    entries: list[Entry]


class RegistryCopy:
    """Of two entries for one thing, it keeps the one that counts, whether that came from the catalog or from a node."""

    def __init__(self, cluster: str, path: Path | None) -> None:
        self.registry = Registry()  # `merge` replaces it
        self.catalog_stamp = 0  # up to which it has all of the catalog's entries; `merge_from_catalog` raises it
        self._cluster = cluster
        self._path = path
        self._entries: dict[tuple[str, str], Entry] = {}  # those of removed things too
        self._saved: Registry | None = None  # what the file has, if there is one
        if path:
            self._load(path)

    @property
    def allows_offline_reads(self) -> bool:
        return any(bucket.offline_reads for bucket in self.registry.buckets.values())

    def merge(self, entries: Iterable[Entry]) -> None:
        later: dict[tuple[str, str], Entry] = {}
        for entry in entries:
            key = (entry.kind, entry.id)
            if supersedes(entry, later.get(key) or self._entries.get(key)):
                later[key] = entry
        if later:
            self.registry = self.registry.after(later.values())
            self._entries |= later

    def merge_from_catalog(self, entries: Sequence[Entry]) -> None:
        """These follow `catalog_stamp`, oldest first."""
        self.merge(entries)
        if entries:
            self.catalog_stamp = entries[-1].stamp

    async def save(self, *, always: bool) -> None:
        """Unless `always`, there is a file only while some bucket allows offline reads."""
        wanted = self.registry if always or self.allows_offline_reads else None
        if not self._path or wanted is self._saved:
            return
        try:
            if wanted is None:
                await asyncio.to_thread(self._path.unlink, missing_ok=True)
            else:
                saved = _SavedRegistry(self._cluster, self.catalog_stamp, list(self._entries.values()))
                await asyncio.to_thread(write_file, self._path, pack(saved))
        except OSError as error:
            raise PlanariaError(
                f"{self._path} cannot be written: {describe(error)}. Offline reads need it after a restart. "
                "Let the coordinator write to that directory."
            ) from None
        self._saved = wanted

    def _load(self, path: Path) -> None:
        try:
            saved = unpack(path.read_bytes(), _SavedRegistry)
            if saved.cluster == self._cluster:
                self.merge(saved.entries)
                self.catalog_stamp = saved.catalog_stamp
                self._saved = self.registry
        except FileNotFoundError:
            pass
        except (OSError, PlanariaError) as error:
            log.warning(f"{path} is not usable, and will be written again", extra={"cause": describe(error)})
