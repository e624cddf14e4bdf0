"""What a join does differently for a standby: a coordinator that has neither the catalog nor the CA's key."""

from collections.abc import Sequence

from ...protocol.errors import BadRequest, Conflict
from ...protocol.messages.join_api import JoinResponse
from ...runtime.settings import update_values
from .host import Address, Host


def is_wanted(host: Host, asked_for: bool, catalog: str | None) -> bool:
    """A standby that joins again stays one, unless it is given a catalog."""
    previous = host.settings("coordinator")
    if asked_for and catalog:
        raise BadRequest("A standby has no catalog. Leave out --catalog or --standby.")
    if asked_for and previous.get("catalog"):
        raise Conflict(f"{host.home} is the home of a coordinator with a catalog. Put the standby on another machine.")
    return asked_for or ("standby_of" in previous and not catalog)


def settings_for(response: JoinResponse, coordinator_urls: Sequence[str], address: Address) -> dict[str, object]:
    needed = {name: response.settings[name] for name in ("cluster", "cluster_key", "brokers")}
    return {**needed, "catalog": "", "standby_of": [url for url in coordinator_urls if url != address.url()]}


def add_to_readers(host: Host, address: Address) -> None:
    """The client and the gateway in the same home."""
    for role in ("client", "gateway"):
        urls = host.settings(role).get("coordinators")
        if isinstance(urls, list) and address.url() not in urls:
            update_values(host.settings_file(role), {"coordinators": [*urls, address.url()]})


def follow(host: Host, coordinator_urls: Sequence[str]) -> bool:
    """Point the home's standby, if it has one, at these coordinators. Returns whether it did."""
    settings = host.settings("coordinator")
    others = [url for url in coordinator_urls if url != settings.get("advertise")]
    if "standby_of" not in settings or not others:
        return False
    update_values(host.settings_file("coordinator"), {"standby_of": others})
    return True
