"""The dashboard's backend: the client and the local launcher, which the coordinator itself may not import.

Each is imported when it is first used, so that a coordinator starts no slower.
"""

from collections.abc import AsyncIterable, AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from typing import TYPE_CHECKING

from ..coordinator.dashboard.backend import DashboardUser, Download
from ..coordinator.settings import CoordinatorSettings
from ..protocol import limits
from ..protocol.ids import NodeName
from ..protocol.messages import client_api as api

if TYPE_CHECKING:
    from ..client.session import Connections, Session


class ClientBackend:
    def __init__(self, settings: CoordinatorSettings) -> None:
        self._settings = settings
        self._connections: Connections | None = None  # made on first use, and shared by all users' sessions

    async def put(
        self, user: DashboardUser, bucket: str, key: str, chunks: AsyncIterable[bytes], size: int, *, replace: bool
    ) -> api.ObjectInfo:
        from ..client.sources import StreamSource
        from ..client.writer import PutOptions, write

        limits.check_key(key)
        options = PutOptions(condition=api.Precondition(absent=not replace))
        with self._session(user) as session:
            return await write(session, api.Begin(bucket, key), StreamSource(chunks, size), options, None)

    @asynccontextmanager
    async def open(self, user: DashboardUser, bucket: str, key: str) -> AsyncIterator[Download]:
        from ..client.ranges import inclusive_range
        from ..client.reader import open_reader

        with self._session(user) as session:
            async with open_reader(session, bucket, key, inclusive_range(None, None)) as reader:
                yield reader

    async def stat(self, user: DashboardUser, bucket: str, key: str) -> api.ObjectInfo:
        from ..client.stat import stat

        with self._session(user) as session:
            return await stat(session, bucket, key)

    def local_nodes(self) -> list[NodeName]:
        from .local.state import Home

        home_dir = self._settings.local_home_dir
        if not home_dir or not Home.at(home_dir).exists():
            return []
        state = Home.at(home_dir).load()
        return [NodeName(name) for name in state.nodes] if state.id == self._settings.cluster else []

    def start_node(self, name: NodeName) -> None:
        from .local.cluster import LocalCluster

        if self._settings.local_home_dir:
            LocalCluster(self._settings.local_home_dir).start([name])

    def kill_node(self, name: NodeName) -> None:
        from .local.cluster import LocalCluster

        if self._settings.local_home_dir:
            LocalCluster(self._settings.local_home_dir).kill([name])

    async def close(self) -> None:
        if self._connections:
            await self._connections.close()

    @contextmanager
    def _session(self, user: DashboardUser) -> Iterator["Session"]:
        from ..client.session import Connections, Session
        from ..client.settings import ClientSettings

        if not self._connections:
            client_settings = ClientSettings(
                coordinators=(user.url,),
                token=user.token,
                ca_file=self._settings.ca_file,
                allow_plaintext=self._settings.allow_plaintext,
            )
            self._connections = Connections(client_settings)
        with closing(Session(self._connections, user.token)) as session:
            yield session
