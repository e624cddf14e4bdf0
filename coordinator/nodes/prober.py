"""Probes one node's address: whether a client that connected now would reach that node.

A TLS handshake for each probe would be most of an idle cluster's traffic, so the request goes over a connection that is
kept. But such a connection outlives a firewall's new rule, a NAT's mapping and the certificate. So each probe also
opens and closes a bare TCP connection, and the kept one is replaced every ten minutes, or when its certificate expires.

While the node streams its heartbeats, those show that it answers, and a routine probe is the bare connection alone.

Only a new connection's error is reported. Several probes of one node may run at once.
"""

import asyncio
import errno
import ipaddress
import math
import ssl
import time
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

import aiohttp
import msgspec
from aiohttp.connector import Connection

from ...protocol.errors import describe
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import PROBE, DiskProblem, Heartbeat
from ...protocol.messages.route import CallResult, Empty, WireError
from ...protocol.security.tls import client_context
from ...protocol.transport.http_client import bearer
from ...protocol.transport.port_check import connect_once
from ...runtime.daemon import run_all
from ..context import Context
from ..model.problems import GRANT_EXPIRED, NO_ANSWER, ProbeFailure
from .host_lookup import HostLookup

KEEP_SECONDS = 600
_IDLE_SECONDS = 60  # below a node's own limit for an idle connection
_RESPONSE_BYTES = 64 * 1024
_RECHECK_HEALTH_SECONDS = 1.5  # a node reuses the result of its check for a second
_CERTIFICATE_HAS_EXPIRED = 10  # OpenSSL's X509_V_ERR_CERT_HAS_EXPIRED

_REQUEST = msgspec.msgpack.encode([Empty()])
_FAILS_HEALTH_CHECK = DiskProblem(readable=False, text="its data directory cannot be read")


class Answer(NamedTuple):
    heartbeat: Heartbeat
    checked_disk: DiskProblem | None  # what /health says, of a node that is too old to report on its disk


class ProbeFailed(Exception):
    def __init__(self, failure: ProbeFailure) -> None:
        self.failure = failure


class _Response(aiohttp.ClientResponse):
    """Notes the peer, since the connection is back in its pool by the time a caller could ask."""

    certificate_expires = math.inf
    peer_address: str | None = None

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        if connection.transport and (certificate := connection.transport.get_extra_info("peercert")):
            self.certificate_expires = ssl.cert_time_to_seconds(certificate["notAfter"])
        if connection.transport and (peer := connection.transport.get_extra_info("peername")):
            self.peer_address = peer[0]
        return await super().start(connection)


class NodeSession:
    """One connection to the node. A probe or a stream that uses it has it to itself."""

    def __init__(self, ca_file: str | None, lookup: HostLookup) -> None:
        tls = client_context(ca_file) if ca_file else True
        self.http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls, keepalive_timeout=_IDLE_SECONDS, resolver=lookup),
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("User-Agent", "Accept", "Accept-Encoding", "Content-Type"),
            auto_decompress=False,
            response_class=_Response,
        )
        self.certificate_expires = math.inf  # in seconds since 1970
        self.peer_address: str | None = None  # the IP address that last responded
        self._opened_at = time.monotonic()

    def note_peer(self, response: aiohttp.ClientResponse) -> None:
        if isinstance(response, _Response):
            self.certificate_expires = response.certificate_expires
            self.peer_address = response.peer_address

    def is_current(self) -> bool:
        return time.monotonic() - self._opened_at < KEEP_SECONDS and time.time() < self.certificate_expires


class Prober:
    def __init__(self, context: Context, identity: NodeId, url: str) -> None:
        self.url = url
        self._context = context
        self._identity = identity
        self._lookup = HostLookup()
        self._kept: NodeSession | None = None  # that of the last answer, unless a probe has taken it

    async def probe(self) -> Answer:
        """Raises ProbeFailed. It sets no timeout."""
        session, self._kept = self._kept, None
        if session and session.is_current():
            with suppress(ProbeFailed):
                return await self._probe_on(session, also_connect=True)
        elif session:
            await session.http.close()
        return await self._probe_on(NodeSession(self._context.settings.ca_file, self._lookup), also_connect=False)

    async def check_port(self, streaming_address: str | None) -> None:
        """Whether a new connection reaches the IP address from which the heartbeats come. Raises ProbeFailed."""
        try:
            await self._connect(streaming_address)
        except (OSError, ValueError) as error:
            raise ProbeFailed(_failure_of(error)) from None

    async def close(self) -> None:
        session, self._kept = self._kept, None
        if session:
            await session.http.close()

    async def _probe_on(self, session: NodeSession, *, also_connect: bool) -> Answer:
        asking = asyncio.ensure_future(self._ask(session))
        try:
            await run_all(asking, *([self._connect(session.peer_address)] if also_connect else []))
            if not self._kept:
                self._kept = session
            return asking.result()
        except (aiohttp.ClientError, OSError, ValueError) as error:  # a ValueError is a URL that cannot be used
            raise ProbeFailed(_failure_of(error)) from None
        finally:
            if self._kept is not session:
                await session.http.close()

    async def _connect(self, kept_address: str | None) -> None:
        url = urlsplit(self.url)
        port = url.port or (443 if url.scheme == "https" else 80)
        host = url.hostname or ""
        if not _is_ip_address(host):
            addresses = [found["host"] for found in await self._lookup.resolve(host, port)]
            if kept_address is None or kept_address not in addresses:
                raise ProbeFailed(NO_ANSWER)  # a new connection shows what is there now
            host = kept_address
        await connect_once(host, port)

    async def _ask(self, session: NodeSession) -> Answer:
        headers = bearer(self._context.node_client.grant("manage", self._identity))
        url = self.url + PROBE.path
        async with session.http.post(url, data=_REQUEST, headers=headers, allow_redirects=False) as response:
            session.note_peer(response)
            heartbeat = _heartbeat_in(response.status, await _read_bounded(response))
        if heartbeat.identity != self._identity:
            raise ProbeFailed(ProbeFailure("other node"))
        if session.certificate_expires < math.inf:
            self._context.certificate_expiries[self._identity] = session.certificate_expires
        if heartbeat.version or await self._is_healthy(session):
            return Answer(heartbeat, None)
        await asyncio.sleep(_RECHECK_HEALTH_SECONDS)  # a disk that is only busy may fail one check
        return Answer(heartbeat, None if await self._is_healthy(session) else _FAILS_HEALTH_CHECK)

    async def _is_healthy(self, session: NodeSession) -> bool:
        async with session.http.get(f"{self.url}/health", allow_redirects=False) as response:
            return await _read_bounded(response) != b"unhealthy\n"


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


async def _read_bounded(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readexactly(_RESPONSE_BYTES)
    except asyncio.IncompleteReadError as ended:
        return ended.partial


def _heartbeat_in(status: int, body: bytes) -> Heartbeat:
    with suppress(msgspec.DecodeError, UnicodeDecodeError):
        if status != 200:
            raise ProbeFailed(_failure_of_refusal(msgspec.json.decode(body, type=WireError)))
        [result] = msgspec.msgpack.decode(body, type=tuple[CallResult[Heartbeat]])
        if result.response:
            return result.response
        if result.error:
            raise ProbeFailed(_failure_of_refusal(result.error))
    # A proxy that is waiting for the node gives a server error, so that one shows no more than silence does.
    raise ProbeFailed(ProbeFailure("no answer" if status >= 500 else "other server", f"HTTP {status}"))


def _failure_of_refusal(error: WireError) -> ProbeFailure:
    """A node checks a grant's signature, then that it is for this node, and last its expiry."""
    if error.kind != "Denied":
        return ProbeFailure("no answer", error.message)
    if "expired" in error.message:
        return GRANT_EXPIRED
    return ProbeFailure("other node" if "something else" in error.message else "other server")


def _failure_of(error: Exception) -> ProbeFailure:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        cause = error.certificate_error
        if getattr(cause, "verify_code", None) == _CERTIFICATE_HAS_EXPIRED:
            return ProbeFailure("expired certificate")
        return ProbeFailure("bad certificate", getattr(cause, "verify_message", "").rstrip("."))
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return ProbeFailure("no answer", "its host name does not resolve")
    if isinstance(error, aiohttp.ClientResponseError):
        return ProbeFailure("other server", "it does not speak HTTP")
    if isinstance(error, OSError) and error.errno == errno.ECONNREFUSED:
        return ProbeFailure("refused")
    return ProbeFailure("no answer", describe(error))
