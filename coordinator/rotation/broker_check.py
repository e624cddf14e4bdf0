"""Tries a named broker with the old secrets and the new. Only its operator can change it, so this is how one knows."""

import asyncio
import ssl
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import structs

from ...protocol.errors import PlanariaError
from ...protocol.messages.node_api import Broker
from ...protocol.security.keyring import Keyring
from ...protocol.security.tls import client_context
from ...protocol.transport import mqtt

_TIMEOUT_SECONDS = 10
_KEEPALIVE_SECONDS = 20


async def what_is_left(broker: Broker, keyring: Keyring, ca_file: str | None) -> str | None:
    """What keeps the broker from doing without the old secrets, as a clause. `broker` has both passwords."""
    new_login = structs.replace(broker, other_password=None)
    if error := await _try(new_login, ca_file):
        if broker.other_password and isinstance(error, mqtt.BrokerRefused) and not await _try(broker, ca_file):
            return "it still has the old password"
        return str(error).partition(" does not serve: ")[2] or str(error)
    successor = keyring.successor
    if "ca" in keyring.changing and successor and successor.authority and ca_file and broker.url.startswith("mqtts:"):
        from ...protocol.security import certificates  # slow to load, and seldom needed

        trusted = certificates.with_authorities(Path(ca_file).read_text(), [successor.authority.certificate])
        if await certificate_expiry(broker.url, ssl.create_default_context(cadata=trusted)) is None:
            return "it still has a certificate from the old CA"
    return None


async def _try(broker: Broker, ca_file: str | None) -> PlanariaError | None:
    try:
        async with mqtt.connected(broker, ca_file, keepalive_seconds=_KEEPALIVE_SECONDS):
            return None
    except PlanariaError as error:
        return error


async def certificate_expiries(urls: list[str], ca_file: str | None) -> dict[str, float]:
    """Of those that have TLS, and answer."""
    urls = [url for url in urls if url.startswith("mqtts:")]
    expiries = await asyncio.gather(*(certificate_expiry(url, client_context(ca_file)) for url in urls))
    return {url: expires for url, expires in zip(urls, expiries, strict=True) if expires is not None}


async def certificate_expiry(url: str, trust: ssl.SSLContext) -> float | None:
    """None unless the broker answers with a certificate that is trusted."""
    parts = urlsplit(url)
    with suppress(OSError):
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            _, writer = await asyncio.open_connection(parts.hostname, parts.port or mqtt.PORTS["mqtts"], ssl=trust)
        certificate = writer.get_extra_info("peercert")
        writer.transport.abort()
        return ssl.cert_time_to_seconds(certificate["notAfter"])
    return None
