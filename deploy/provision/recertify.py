"""Renews a coordinator's certificate, or changes its address, with the CA's key in its own home.

It calls nobody, so it works on SQLite, after the certificate has expired, and after the old address is gone. The nodes
learn a new address from the coordinator itself. The settings are written last, so after a crash the same command
completes the change.
"""

import time
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from ...protocol.errors import BadRequest
from ...protocol.messages.join_api import check_invitation
from ...protocol.security import certificates
from ...runtime.settings import load_settings, update_values
from . import mosquitto
from .host import Address, Host
from .join_token import JoinToken

if TYPE_CHECKING:
    from ...coordinator.settings import CoordinatorSettings


def has_own_authority(host: Host) -> bool:
    return "cluster_key" in host.settings("coordinator") and host.authority_key_file.exists()


def recertify(host: Host, token: JoinToken, address: Address, catalog: str | None) -> Path:
    """Returns the settings file."""
    from ...coordinator.held_secrets import HeldSecrets
    from ...coordinator.settings import CoordinatorSettings

    settings = load_settings(CoordinatorSettings, host.settings_file("coordinator"))
    held = HeldSecrets(settings, host.settings_file("coordinator"))
    check_invitation(held.keyring.invitation_key, token.credential, time.time())
    values: dict[str, object] = {}
    if catalog:
        check_shared_catalog(catalog, settings.cluster)
        values["catalog"] = catalog
    authority = held.authority()
    host.certify("coordinator", authority, address.hosts, host.existing_or_new_key("coordinator"))
    old_url = (settings.advertise or "").rstrip("/")
    if old_url != address.url():
        values |= _move_broker(host, settings, authority, address)
        for role in ("client", "node", "gateway"):
            urls = host.settings(role).get("coordinators")
            if isinstance(urls, list) and old_url in urls:
                moved_urls = [address.url() if url == old_url else url for url in urls]
                update_values(host.settings_file(role), {"coordinators": list(dict.fromkeys(moved_urls))})
    return host.save_daemon("coordinator", address, values)


def check_shared_catalog(catalog: str, cluster: str) -> None:
    from ...coordinator.catalog.engine import check_catalog, parse_url

    if parse_url(catalog).get_backend_name() == "sqlite" or not check_catalog(catalog, cluster):
        raise BadRequest("That URL does not lead to this cluster's catalog. All coordinators share one database.")


def _move_broker(
    host: Host, settings: "CoordinatorSettings", authority: certificates.Authority, address: Address
) -> dict[str, object]:
    """The Mosquitto that `init` set up beside the coordinator moves with it. Returns the settings that change."""
    port = mosquitto.configured_port(host)
    urls = mosquitto.moved_urls(settings.brokers, urlsplit(settings.advertise or "").hostname, port, address)
    if port is None or urls == list(settings.brokers):
        return {}
    host.certify("broker", authority, address.hosts, host.existing_or_new_key("broker"))
    mosquitto.write_config(
        host,
        Address(address.hosts, port),
        settings.cluster,
        username=settings.broker_username or "",
        password=settings.broker_password or "",
    )
    return {"brokers": urls}
