"""The connection to an MQTT broker, with MQTT 3.1.1 features only, and the topics.

Invariants:
- Connecting has a timeout, and so has the TLS handshake on the thread where paho-mqtt runs it.
- However a connection ends, and even if its opening was given up half-way, its socket is closed, and no
  publication waits for it any longer.
- A broker that limits the keep-alive is asked for a shorter one. MQTT 3.1.1 gives it no way to name its limit, so
  recent releases of Mosquitto refuse the connection with "identifier rejected".
"""

import asyncio
import logging
import socket
import struct
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Literal
from urllib.parse import urlsplit

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from cachetools import TTLCache

from ..errors import Unreachable
from ..ids import NodeId, new_id
from ..messages.node_api import Broker
from ..security.tls import client_context
from ..security.tokens import secret_of
from .port_check import RESET_ON_CLOSE
from .silence import Traffic

PORTS = {"mqtt": 1883, "mqtts": 8883}

_SUBSCRIPTION_REFUSED = 0x80  # and above, as the return code in a SUBACK
_KEEPALIVE_REFUSED = "Client identifier not valid"  # paho-mqtt's name for the CONNACK "identifier rejected"
_SHORTER_KEEPALIVES_SECONDS = (600, 60, 30, 10, 5, 2)
_TIMEOUT_SECONDS = 10  # for each step of connecting, and for the broker's response to a request
_DISCONNECT_SECONDS = 2
_LONGEST_PING_SECONDS = 30  # also keeps the connection at a broker that shortens the keep-alive without a word
_TCP_INFO = struct.Struct("120xQQ")  # Linux's, as far as tcpi_bytes_acked and tcpi_bytes_received

# By URL, the longest keep-alive that is worth asking of a broker that has refused one.
_keepalive_limits: TTLCache[str, int] = TTLCache(maxsize=1024, ttl=3600)

_log = logging.getLogger("mqtt")
_log.setLevel(logging.CRITICAL)  # whatever it would log also reaches the caller, as an error


def presence_topic(cluster: str, identity: NodeId | Literal["+"] = "+") -> str:
    return f"planaria/v1/{cluster}/presence/{identity}"


def recall_topic(cluster: str, identity: NodeId | Literal["+"]) -> str:
    """Any message here asks the node to register again."""
    return f"planaria/v1/{cluster}/recall/{identity}"


def data_topic(cluster: str, round_id: str) -> str:
    return f"planaria/v1/{cluster}/round/{round_id}/data"


def control_topic(cluster: str, round_id: str) -> str:
    return f"planaria/v1/{cluster}/round/{round_id}/control"


def embedded_broker(url: str, node_token: str, other_token: str | None = None) -> Broker:
    """A node's own broker, with the credentials that it takes."""
    return Broker(url, "planaria", secret_of(node_token, "broker"), other_token and secret_of(other_token, "broker"))


def new_identifier() -> str:
    return new_id()[:23]  # the longest that every broker must accept


class BrokerRefused(Unreachable):
    """Nothing listens at the broker's address, or the broker turns the client away. No outage of a link explains it."""


class Client(aiomqtt.Client):
    awaits_pings = True  # whether a ping that goes unanswered for the keep-alive ends the connection
    _reads = 0  # how often the socket has had something to read

    def connect_to(self, address: tuple[str, int]) -> None:
        def create_connection() -> socket.socket:
            return socket.create_connection(address, timeout=self._client.connect_timeout)

        self._client._create_socket_connection = create_connection  # type: ignore[method-assign]

    async def open(self) -> None:
        read = self._client.loop_read

        def counted_read(max_packets: int = 1) -> Any:
            self._reads += 1
            return read(max_packets)

        self._client.loop_read = counted_read  # type: ignore[method-assign]
        self._client.connect_timeout = self.timeout
        # A cancellation cannot stop the thread that connects, so the socket is closed once that has ended.
        opening = asyncio.ensure_future(self.__aenter__())
        try:
            await asyncio.shield(opening)
        except BaseException:
            opening.add_done_callback(self._abandon)
            raise

    async def close(self) -> None:
        """Disconnect in good order if the broker still reads, which keeps it from publishing the Last Will."""
        self.timeout = _DISCONNECT_SECONDS
        for publication in self._pending_publishes.values():
            publication.set()
        try:
            with suppress(aiomqtt.MqttError, OSError):
                await self.__aexit__(None, None, None)
        finally:
            self._close_socket()

    def abort(self) -> None:
        """Close at once, and discard what is unsent, which would otherwise still cross the link after an outage."""
        if isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
        self._close_socket()
        if not self._disconnected.done():
            self._disconnected.set_result(None)

    def require_connected(self) -> None:
        if self._disconnected.done():
            raise aiomqtt.MqttError("the connection broke")

    def ping(self) -> None:
        self._client._send_pingreq()

    def traffic(self) -> Traffic:
        """Only Linux counts the bytes. Elsewhere, each read that paho-mqtt makes stands for one."""
        if sys.platform == "linux" and isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError, struct.error):
                info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                taken_bytes, received_bytes = _TCP_INFO.unpack(info)
                return Traffic(received_bytes, taken_bytes)
        return Traffic(self._reads, 0)

    def _abandon(self, opening: "asyncio.Future[Any]") -> None:
        if not opening.cancelled():
            opening.exception()  # retrieved so that asyncio does not log it
        self._close_socket()

    def _close_socket(self) -> None:
        """aiomqtt leaves it open after a timeout."""
        self._client._sock_close()
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()

    async def _misc_loop(self) -> None:
        """aiomqtt's version has paho-mqtt send the pings, and hang up if a response is late."""
        if self.awaits_pings:
            await super()._misc_loop()
            return
        while self._client.socket():
            await asyncio.sleep(min(self._keepalive / 3, _LONGEST_PING_SECONDS))
            if self._client.is_connected() and not self._client.want_write():  # any other packet serves as well
                self.ping()

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        """aiomqtt's version raises if the wait for the connection was cancelled, when there is no caller to notify."""
        if not self._connected.cancelled():
            super()._on_disconnect(*arguments, **options)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """Like aiomqtt's version, but skips a socket that has closed by the time the event loop comes to watch it."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


@asynccontextmanager
async def connected(
    broker: Broker,
    ca_file: str | None,
    *,
    keepalive_seconds: int,
    will_topic: str | None = None,
    awaits_pings: bool = True,
    identifier: str | None = None,
    address: tuple[str, int] | None = None,
) -> AsyncIterator[Client]:
    """One connection. It does not reconnect: when it breaks, the context raises Unreachable.

    Without `awaits_pings`, pings only keep the broker from hanging up. That is for bulk data, behind which a response
    may wait for longer than the keep-alive. The caller must then notice by itself if the broker falls silent.
    The broker closes any earlier connection that has the same `identifier`.
    With an `address`, the connection goes there. The certificate must still be for the URL's host.
    """
    url = urlsplit(broker.url)

    def new_client(password: str | None, keepalive_seconds: int) -> Client:
        client = Client(
            url.hostname or "",
            url.port or PORTS[url.scheme],
            username=broker.username,
            password=password,
            identifier=identifier or new_identifier(),
            protocol=aiomqtt.ProtocolVersion.V311,
            will=aiomqtt.Will(will_topic, b"") if will_topic else None,
            tls_context=client_context(ca_file) if url.scheme == "mqtts" else None,
            keepalive=keepalive_seconds,
            timeout=_TIMEOUT_SECONDS,
            logger=_log,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.awaits_pings = awaits_pings
        if address:
            client.connect_to(address)
        return client

    try:
        try:
            client = await _open(partial(new_client, broker.password), broker.url, keepalive_seconds)
        except MqttConnectError:
            if not broker.other_password:
                raise
            client = await _open(partial(new_client, broker.other_password), broker.url, keepalive_seconds)
        try:
            yield client
        finally:
            await client.close()
    except aiomqtt.MqttError as error:
        refused = isinstance(error, MqttConnectError) or isinstance(error.__context__, ConnectionRefusedError)
        kind = BrokerRefused if refused else Unreachable
        raise kind(f"the broker at {broker.url} does not serve: {error}") from None


async def _open(new_client: Callable[[int], Client], url: str, wanted_seconds: int) -> Client:
    """Connect with the longest keep-alive that the broker accepts, up to the wanted one."""
    keepalive_seconds = min(wanted_seconds, _keepalive_limits.get(url, wanted_seconds))
    while True:
        client = new_client(keepalive_seconds)
        try:
            await client.open()
        except MqttConnectError as refusal:
            shorter = [seconds for seconds in _SHORTER_KEEPALIVES_SECONDS if seconds < keepalive_seconds]
            if not shorter or str(refusal.rc) != _KEEPALIVE_REFUSED:
                _keepalive_limits.pop(url, None)
                raise
            keepalive_seconds = shorter[0]
            _keepalive_limits[url] = keepalive_seconds  # so that an attempt that runs out of time is not in vain
        else:
            return client


async def subscribe(client: aiomqtt.Client, topic: str, qos: int) -> None:
    for code in await client.subscribe(topic, qos):
        value = code if isinstance(code, int) else code.value
        if value >= _SUBSCRIPTION_REFUSED:
            raise aiomqtt.MqttError(f"it refused a subscription to {topic}; check its access rules")
