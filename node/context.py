"""What every part of a running node shares."""

import asyncio
import time
from collections.abc import Sequence
from pathlib import Path

from ..protocol.errors import Damaged, PlanariaError
from ..protocol.formats.envelope import unpack
from ..protocol.formats.records import ShardMetadata
from ..protocol.ids import NodeId
from ..protocol.messages.node_api import Heartbeat
from ..protocol.security.tokens import Grant, Signer, Verb
from ..protocol.transport.batch import Batcher
from ..protocol.transport.http_client import Http
from ..runtime.release import own_release
from ..runtime.secret_fetcher import SecretFetcher
from .broker import EmbeddedBroker
from .health.monitor import DiskMonitor
from .machine import boot_id, file_system_id
from .settings import NodeSettings
from .storage.store import PendingShard, Store
from .threads import DiskThreads, ThreadPool
from .upkeep import Upkeep
from .watchers import Watchers

_MOST_INTRODUCTIONS = 16
_CLOCK_REFRESH_SECONDS = 1  # Expired grants make the node ask for the coordinator's time at most this often.


class Context:
    def __init__(
        self,
        settings: NodeSettings,
        identity: NodeId,
        store: Store,
        disk: DiskThreads,
        health: DiskMonitor,
        http: Http,
        fetcher: SecretFetcher,
    ) -> None:
        self.settings = settings
        self.identity = identity
        self.store = store
        self.disk = disk  # All that blocks on the disk runs through `disk.reads.run` or `disk.writes.run`.
        self.health = health
        self.upkeep = Upkeep(store, disk, settings.disk_timeout_seconds)
        self.http = http
        self.fetcher = fetcher
        http.is_evicted = fetcher.is_evicted
        self.broker = EmbeddedBroker(settings)
        self._use_secrets()
        fetcher.on_change = self._use_secrets
        fetcher.on_new_certificate = self.broker.replace_process
        # Puts submit their staged shards here. Those that arrive during one commit share the next, and its syncs.
        self.commits: Batcher[PendingShard, None] = Batcher(self._commit, most=256)
        # An expired grant, a recall or a broken stream sets this. The registration loop clears it, and registers.
        self.registration_due = asyncio.Event()
        self.watchers = Watchers(self.registration_due)
        # The URLs of coordinators that have introduced themselves. The registration loop takes them, and registers.
        self.introductions: asyncio.Queue[str] = asyncio.Queue(_MOST_INTRODUCTIONS)
        # Reads and writes the files in the node's home, one at a time. They may be on another disk than its data.
        self.home_thread = ThreadPool("home", threads=1, cancel_wait_seconds=0)
        self._release = own_release("node")
        self._boot_id = boot_id(settings.cluster)
        self.set_clock(time.time())

    def _use_secrets(self) -> None:
        secrets = self.fetcher.secrets
        self.signer = Signer.of(secrets.token_in_use, secrets.tokens)
        self.broker.use(secrets.tokens)

    def set_clock(self, coordinator_time: float) -> None:
        """Note the coordinator's time. Grants expire by that clock, so this host's may be wrong, or may jump."""
        self._clock_set_at = coordinator_time
        self._clock_offset = coordinator_time - time.monotonic()

    def require(self, grant: Grant, verb: Verb, subject: str) -> None:
        """Raise unless the grant allows the verb on the subject, and has not expired."""
        now = time.monotonic() + self._clock_offset
        if now > max(grant.expires, self._clock_set_at + _CLOCK_REFRESH_SECONDS):
            self.registration_due.set()  # the grant may only look expired, if the coordinator's clock was set back
        grant.require(verb, subject, now)

    def heartbeat(self) -> Heartbeat:
        """This touches no disk, so a node whose disk hangs can still say so."""
        counters = self.store.counters
        return Heartbeat(
            identity=self.identity,
            boot=self.store.boot,
            highest_stamp=counters.highest_stamp,
            registry_stamp=counters.registry_stamp,
            applied_serial=counters.applied_serial,
            used_bytes=counters.used_bytes,
            free_bytes=self.health.free_bytes(),
            disk_problem=self.health.problem,
            version=self._release.version,
            build=self._release.build,
            file_losses=self.upkeep.missing_files.reports,
            features=self._release.features,
            broker_url=self.broker.url,
            file_system=file_system_id(self._boot_id, self.store.space.device),
            file_system_free_bytes=self.store.free_bytes_beyond_offer(),
            secrets=self.fetcher.report(),
        )

    def shard_source(self, metadata: ShardMetadata) -> Path | bytes:
        """The file or the bytes of a shard, provided that its stored metadata is the same as the catalog's. Blocks."""
        stored = self.store.find(metadata.name)
        if unpack(stored.packed_metadata, ShardMetadata) != metadata or stored.version != metadata.segment.version:
            raise Damaged("its metadata differs from the catalog's")
        if stored.frame is None:
            return self.store.data_dir.shard_file(metadata.name)
        return stored.frame

    async def _commit(self, shards: list[PendingShard]) -> Sequence[PlanariaError | None]:
        return await self.disk.writes.run(self.store.commit, shards)
