"""Creating a cluster on its first machine, and inviting others to it."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...coordinator import invitation_files
from ...coordinator.catalog.engine import check_catalog, sqlite_url
from ...coordinator.held_secrets import HeldSecrets
from ...coordinator.planning.brokers import OPTIONAL
from ...coordinator.settings import CoordinatorSettings
from ...protocol.errors import BadRequest, Conflict
from ...protocol.ids import new_id
from ...protocol.messages.join_api import Daemon
from ...protocol.security import tokens
from ...protocol.security.certificates import Authority, new_key
from ...runtime.durable import write_file
from ...runtime.secret_files import SecretFiles
from ...runtime.settings import Settings, save_values
from . import mosquitto
from .host import DEFAULT_PORTS, Address, Host
from .join_token import JoinToken

INVITATION_HOURS = 24
_MAX_INVITATION_HOURS = 10 * 366 * 24


@dataclass(frozen=True)
class InitResult:
    cluster: str
    coordinator: str
    broker: str
    broker_settings_file: Path
    token: JoinToken  # for nodes


def create_cluster(
    home: Path, host_names: Sequence[str], *, port: int, broker_port: int | None, catalog: str | None
) -> InitResult:
    """Write the files of a coordinator, a Mosquitto and the operator's client.

    Without `broker_port`, that Mosquitto is optional: the cluster uses it only if somebody starts it.

    Every check comes before the first write. The coordinator's settings come last, so no coordinator can start from a
    home that is half written.
    """
    host = Host(home)
    cluster = new_id()
    cluster_key = secrets.token_hex(32)
    coordinator = Address.of(host_names, port)
    broker = Address.of(host_names, DEFAULT_PORTS["broker"] if broker_port is None else broker_port)
    if port == broker.port:
        raise BadRequest(f"The coordinator and the broker cannot both listen on port {port}.")
    _require_unused_home(host)
    if catalog and not catalog.startswith("postgres"):
        raise BadRequest("The catalog's URL must be postgresql://USER:PASSWORD@HOST/DATABASE. For SQLite, give none.")
    catalog = catalog or sqlite_url(home / "catalog" / "catalog.sqlite")
    check_catalog(catalog, cluster)

    authority = Authority.new(cluster)
    username = "planaria"
    password = secrets.token_hex(20)
    broker_settings_file = mosquitto.write_config(host, broker, cluster, username=username, password=password)
    for role in ("coordinator", "broker"):
        host.certify(role, authority, coordinator.hosts, new_key())
    write_file(host.authority_key_file, authority.key.encode())
    write_file(host.authority_file, authority.certificate.encode())
    client_values = {
        "coordinators": [coordinator.url()],
        "token": tokens.token_of(cluster_key, tokens.ADMIN),
        "ca_file": host.authority_file.name,
    }
    save_values(host.settings_file("client"), client_values)
    coordinator_values = {
        "cluster": cluster,
        "cluster_key": cluster_key,
        "catalog": catalog,
        "brokers": [broker.url("mqtts") + (f"?{OPTIONAL}" if broker_port is None else "")],
        "broker_username": username,
        "broker_password": password,
        "ca_key_file": host.authority_key_file.name,
    }
    host.save_daemon("coordinator", coordinator, coordinator_values)

    trust = Settings(ca_file=str(host.authority_file))
    credential = invitation_files.issue(
        SecretFiles(host.settings_file("coordinator")), cluster_key, "node", _hours_from_now(INVITATION_HOURS)
    )
    return InitResult(
        cluster=cluster,
        coordinator=coordinator.url(),
        broker=broker.url("mqtts"),
        broker_settings_file=broker_settings_file,
        token=JoinToken.of(trust, (coordinator.url(),), credential),
    )


def _require_unused_home(host: Host) -> None:
    host.require_no_local_cluster()
    if host.settings_file("coordinator").exists():
        raise Conflict(f"{host.home} holds a cluster already. For a new join token, run `planaria coordinator invite`.")
    if existing := [*host.home.glob("*.toml"), *host.home.glob("ca.*")]:
        raise Conflict(f"{existing[0]} belongs to another cluster. Set PLANARIA_HOME to an empty directory.")


def _hours_from_now(hours: float) -> float:
    return time.time() + hours * 3600


def invite(
    settings: CoordinatorSettings, role: Daemon, hours: float = INVITATION_HOURS, settings_file: Path | None = None
) -> JoinToken:
    if not (settings.ca_key_file and settings.advertise):
        raise BadRequest("Only a coordinator with ca_key_file and advertise can invite. `planaria init` makes one.")
    if not 0 < hours <= _MAX_INVITATION_HOURS:
        raise BadRequest("A join token lasts for more than 0 hours, and for at most ten years.")
    held = HeldSecrets(settings, settings_file)
    credential = invitation_files.issue(held.files, held.keyring.invitation_key, role, _hours_from_now(hours))
    return JoinToken.of(settings, (settings.advertise.rstrip("/"),), credential)
