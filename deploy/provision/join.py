"""Joins this machine to a cluster with a token, as a daemon or as a client.

A join checks the options against the home, calls a coordinator, and then writes the files. For a daemon these are, in
order: a node's data directory or a coordinator's CA key, the CA's certificate, the daemon's key and certificate, and
its settings (for a broker, Mosquitto's files).

Invariants:

- Nothing is written to the home or the data directory until a coordinator has accepted the token.
- A home belongs to one cluster, which its CA certificate identifies.
- A daemon's private key never leaves the machine, and is replaced only if the daemon was evicted.
- A node's existing data directory is never initialised again, and a node is never renamed. A node that has joined
  before is given a new data directory only with `replace`.
- Joining again renews the certificate, and keeps the earlier choices that the options do not change, apart from an
  address that the machine has lost. A coordinator that can check the token itself calls nobody (recertify.py).

Each file is replaced atomically, and the settings come last. So a crash during a first join leaves a daemon that
cannot start, and running the same command again completes it. The coordinator has only logged an event by then: a node
becomes part of the cluster when it first registers. A crash during a later join leaves a key and a certificate that
match.
"""

import socket
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import structs

from ...node.storage.data_dir import DataDir, Identity
from ...placement.formats.native import parse_domain
from ...protocol.errors import BadRequest, Conflict, Denied, NotFound, Unreachable
from ...protocol.ids import NodeName
from ...protocol.messages.join_api import JOIN, LIST_AUTHORITIES, LIST_COORDINATORS, Join, JoinResponse
from ...protocol.messages.route import Empty
from ...protocol.security import certificates
from ...protocol.security.tls import is_loopback, require_private_url
from ...protocol.transport.http_client import Coordinators, Http
from ...runtime.durable import write_file
from ...runtime.secret_files import DaemonKey, SecretFiles, save_authorities
from ...runtime.settings import Settings, update_values
from . import mosquitto, standby
from .host import DEFAULT_PORTS, Address, Host, address_towards, is_foreign_address
from .join_token import JoinToken
from .recertify import check_shared_catalog, has_own_authority, recertify

_TIMEOUT_SECONDS = 10  # a coordinator that was started a moment ago may not listen yet
_CREDENTIAL_FIELDS = {"client": "token", "node": "node_token", "gateway": "gateway_token"}


@dataclass(frozen=True)
class JoinOptions:
    """The options of `planaria join`, under the same names. An unset one keeps its earlier value, if any."""

    host: tuple[str, ...] = ()
    port: int | None = None
    name: str | None = None
    data: Path | None = None
    domain: str | None = None  # empty to remove it
    at: str | None = None
    catalog: str | None = None
    replace: bool = False
    standby: bool = False


_OPTIONS_BY_ROLE = {
    "client": {"at", "replace"},
    "node": {"host", "port", "name", "data", "domain", "replace"},
    "broker": {"host", "port"},
    "gateway": {"host", "port", "at"},
    "coordinator": {"host", "port", "catalog", "standby"},
}


@dataclass(frozen=True)
class JoinResult:
    role: str
    settings_file: Path
    url: str | None = None
    name: str | None = None
    domain: str | None = None  # a node's, by this join or an earlier one
    notes: tuple[str, ...] = ()
    standby: bool = False


@dataclass(frozen=True)
class _JoiningNode:
    name: NodeName
    data_dir: DataDir
    identity: Identity | None  # None if the data directory has not been initialised
    domain: str | None


async def join(home: Path, token: JoinToken, options: JoinOptions) -> JoinResult:
    host = Host(home)
    role = token.role
    for option in fields(options):
        if option.name not in _OPTIONS_BY_ROLE[role] and getattr(options, option.name) != option.default:
            raise BadRequest(f"This token is for a {role}, which takes no --{option.name}.")
    host.require_no_local_cluster()
    if host.authority_file.exists() and not certificates.are_of_one_cluster(
        host.authority_file.read_text(), token.authority
    ):
        raise Conflict(f"{home} belongs to another cluster. Set PLANARIA_HOME to another directory.")
    if role == "client":
        return await _join_client(host, token, options)
    return await _join_daemon(host, token, options)


async def _join_daemon(host: Host, token: JoinToken, options: JoinOptions) -> JoinResult:
    role = token.role
    address = _choose_address(host, token, options)
    is_standby = role == "coordinator" and standby.is_wanted(host, options.standby, options.catalog)
    if role == "coordinator" and has_own_authority(host):
        with suppress(Denied):  # it may have missed a change of secrets, and then has to ask another coordinator
            return JoinResult(role, recertify(host, token, address, options.catalog), address.url())
    node = _choose_node(host, options) if role == "node" else None
    key = host.existing_or_new_key(role)
    secret_files = SecretFiles(host.settings_file(role))
    daemon_key = secret_files.stored_daemon_key() or DaemonKey.new()
    request = Join(
        address.hosts,
        certificates.signing_request(key),
        replace=options.replace,
        standby=is_standby,
        public_key=daemon_key.public,
    )
    if node:
        request = structs.replace(request, name=node.name, identity=node.identity.identity if node.identity else None)
    async with _connect(token) as coordinators:
        response = await coordinators.call(JOIN, request)
        if response.keys_revoked:
            key = certificates.new_key()
            daemon_key = DaemonKey.new()
            request = structs.replace(
                request, signing_request=certificates.signing_request(key), public_key=daemon_key.public
            )
            response = await coordinators.call(JOIN, request)

    coordinator_urls = _merge_urls(token.coordinators, response.coordinators)
    values: dict[str, object] = {"coordinators": coordinator_urls, **response.settings}
    if node:
        values |= _prepare_data_dir(host, node, response.cluster)
    if is_standby:
        values = standby.settings_for(response, coordinator_urls, address)
    elif response.authority_key:  # only a coordinator is sent the CA's key
        values = _coordinator_settings(host, response, address, options)
        write_file(host.authority_key_file, response.authority_key.encode())
    write_file(host.authority_file, _authorities(token, response.authorities).encode())
    host.save_certificate(role, key, response.certificate)
    if role != "broker":
        secret_files.save_daemon_key(daemon_key)  # after the other key, so that a crash leaves both to be replaced
    if response.keyring:
        write_file(secret_files.keyring_file, response.keyring)
    else:
        secret_files.remove_keyring()  # it would override the new settings
    if role == "broker":
        config_file = mosquitto.write_config(
            host, address, response.cluster, username=str(values["username"]), password=str(values["password"])
        )
        return JoinResult(role, config_file, address.url("mqtts"))
    settings_file = host.save_daemon(role, address, values | _optional_settings(token, options))
    if is_standby:
        standby.add_to_readers(host, address)
        return JoinResult(role, settings_file, address.url(), standby=True)
    if not node:
        return JoinResult(role, settings_file, address.url())
    return JoinResult(role, settings_file, address.url(), node.name, node.domain, _domain_notes(node, response))


async def refresh(home: Path, given_urls: Sequence[str] = ()) -> tuple[list[Path], list[str]]:
    """Bring the CAs, and the list of coordinators in each settings file, up to date. Returns the files, and the list.

    With `given_urls`, those are asked, and the list that they give replaces the old one.
    """
    host = Host(home)
    host.require_no_local_cluster()
    updated_files = []
    current_urls: list[str] = []
    for role, credential_field in _CREDENTIAL_FIELDS.items():
        values = host.settings(role)
        urls = values.get("coordinators")
        if not (isinstance(urls, list) and urls and credential_field in values):
            continue
        urls = list(given_urls) or urls
        ca_file = str(home / str(values["ca_file"])) if "ca_file" in values else None
        trust = Settings(ca_file=ca_file, allow_plaintext=values.get("allow_plaintext") is True)
        token = JoinToken.of(trust, tuple(map(str, urls)), str(values[credential_field]))
        async with _connect(token) as coordinators:
            current_urls = _merge_urls(urls, await coordinators.call(LIST_COORDINATORS, Empty()))
            if ca_file and (authorities := await _fetch_authorities(coordinators)):
                save_authorities(ca_file, authorities)
        update_values(host.settings_file(role), {"coordinators": current_urls})
        updated_files.append(host.settings_file(role))
    if standby.follow(host, current_urls or given_urls):
        updated_files.append(host.settings_file("coordinator"))
        current_urls = current_urls or list(given_urls)
    if not updated_files:
        raise NotFound(f"{home} holds no settings of a client, a node or a gateway. Run `planaria join` with a token.")
    return updated_files, current_urls


@asynccontextmanager
async def _connect(token: JoinToken) -> AsyncIterator[Coordinators]:
    for url in token.coordinators:
        require_private_url(url, token.allow_plaintext)
    with tempfile.NamedTemporaryFile("w", prefix="planaria-ca-") as authority:
        print(token.authority, file=authority, flush=True)
        http = Http(authority.name if token.authorities else None)
    try:
        yield Coordinators(http, token.coordinators, token.credential, _TIMEOUT_SECONDS)
    finally:
        await http.close()


async def _fetch_authorities(coordinators: Coordinators) -> Sequence[str]:
    with suppress(Unreachable):  # a coordinator of an older release lacks the route
        return await coordinators.call_once(LIST_AUTHORITIES, Empty())
    return ()


def _authorities(token: JoinToken, current: Sequence[str]) -> str:
    """The CA may have changed since the token was made."""
    return certificates.with_authorities(token.authority, current) if current else token.authority


def _merge_urls(known: Sequence[str], listed: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*known, *listed]))


def _optional_settings(token: JoinToken, options: JoinOptions) -> dict[str, object]:
    values: dict[str, object] = {}
    if options.at:
        values["at"] = options.at
    if token.allow_plaintext:
        values["allow_plaintext"] = True
    return values


async def _join_client(host: Host, token: JoinToken, options: JoinOptions) -> JoinResult:
    path = host.settings_file("client")
    previous_credential = host.settings("client").get("token", token.credential)
    if previous_credential != token.credential and not options.replace:
        raise Conflict(f"{path} holds other credentials. Pass --replace, or set PLANARIA_HOME to another directory.")
    async with _connect(token) as coordinators:
        listed = await coordinators.call(LIST_COORDINATORS, Empty())
        authorities = await _fetch_authorities(coordinators)
    if token.authorities:
        write_file(host.authority_file, _authorities(token, authorities).encode())
    values = {
        "coordinators": _merge_urls(token.coordinators, listed),
        "token": token.credential,
        "ca_file": host.authority_file.name if token.authorities else None,
    }
    update_values(path, values | _optional_settings(token, options))
    return JoinResult("client", path)


def _choose_address(host: Host, token: JoinToken, options: JoinOptions) -> Address:
    """The address in the options, or else that of an earlier join if the machine still has it, or else the default."""
    role = token.role
    host_names = list(options.host)
    if not host_names and host.certificate_file(role).exists():
        host_names = certificates.hosts_in(host.certificate_file(role).read_text())
        if is_foreign_address(host_names[0]) and host.listens_on_lost_address(role):  # behind NAT, it listens on all
            host_names = _new_address(role, token, lost=host_names[0])
    port = options.port
    if port is None:
        port = _previous_port(host, role) or DEFAULT_PORTS[role]
    return Address.of(host_names or [address_towards(token.coordinators)], port)


def _new_address(role: str, token: JoinToken, lost: str) -> list[str]:
    if role == "coordinator":  # the token may name only the address that is lost
        raise BadRequest(f"This machine no longer has the address {lost}. Pass --host with its new one.")
    return [address_towards(token.coordinators)]


def _previous_port(host: Host, role: str) -> int | None:
    if role == "broker":
        return mosquitto.configured_port(host)
    return urlsplit(str(host.settings(role).get("advertise", ""))).port


def _choose_node(host: Host, options: JoinOptions) -> _JoiningNode:
    """The node's name and data directory. Raises Conflict if they contradict an earlier join."""
    previous = host.settings("node")
    previous_path = host.home / Path(str(previous.get("data_dir", "data"))).expanduser()
    data_dir = DataDir(options.data.absolute() if options.data else previous_path)
    identity = data_dir.identity() if data_dir.identity_file.exists() else None
    owner = identity.name if identity else None
    name = NodeName(options.name or owner or str(previous.get("name") or socket.gethostname().partition(".")[0]))
    if owner and owner != name:
        raise Conflict(f"{data_dir.path} holds the data of {owner}, and a node cannot be renamed. Leave out --name.")
    if previous.get("name", name) != name:
        raise Conflict(
            f"{host.home} is the home of {previous['name']}. For a second node on this machine, set PLANARIA_HOME "
            "to another directory and pass --port."
        )
    if previous and not owner and not options.replace:
        raise Conflict(
            f"{data_dir.path} does not hold the data of {name}. If a disk belongs there, mount it. To start empty, "
            "pass --replace: what the node held then counts as lost."
        )
    domain = str(previous.get("domain", "")) if options.domain is None else options.domain
    return _JoiningNode(name, data_dir, identity, _checked_domain(domain))


def _checked_domain(text: str) -> str | None:
    """The domain as a topology file would spell it, or None for an empty one."""
    try:
        return "/".join(parse_domain(text)) or None
    except ValueError as error:
        raise BadRequest(f"The domain is not usable: {error} Pass --domain with a path such as eu/paris.") from None


def _domain_notes(node: _JoiningNode, response: JoinResponse) -> tuple[str, ...]:
    """Why the node's domain will not be the one in use, if it will not."""
    if not node.domain:
        return ()
    in_topology = response.topology_domain
    if in_topology is None:
        return (f"The coordinator is of an older release, and ignores the domain {node.domain} until it is upgraded.",)
    outer, inner = sorted((f"{in_topology}/", f"{node.domain}/"), key=len)
    if not in_topology or inner.startswith(outer):
        return ()
    return (
        f"The topology puts {node.name} in {in_topology}, and that is used in place of {node.domain}. "
        "Correct the topology and apply it, or join again with another --domain.",
    )


def _prepare_data_dir(host: Host, node: _JoiningNode, cluster: str) -> dict[str, object]:
    """Initialise the node's data directory if it is new, and return the settings that identify the node."""
    path = node.data_dir.path
    if not node.identity:
        node.data_dir.initialise(cluster, node.name)
    elif node.identity.cluster != cluster:
        raise Conflict(f"{path} holds the data of another cluster. Choose an empty directory with --data.")
    data_dir = path.relative_to(host.home) if path.is_relative_to(host.home) else path
    return {"cluster": cluster, "name": node.name, "data_dir": str(data_dir), "domain": node.domain}


def _coordinator_settings(
    host: Host, response: JoinResponse, address: Address, options: JoinOptions
) -> dict[str, object]:
    from ...coordinator.catalog.engine import is_local, parse_url

    previous = host.settings("coordinator")
    secrets = {name: value for name, value in response.settings.items() if name in ("cluster_key", "broker_password")}
    values = {**response.settings, **previous, **secrets, "ca_key_file": host.authority_key_file.name}
    catalog = options.catalog or str(values["catalog"])
    values["catalog"] = catalog
    values["standby_of"] = None
    url_is_inherited = not (options.catalog or previous)
    if url_is_inherited and not is_loopback(address.hosts[0]) and is_local(parse_url(catalog)):
        raise BadRequest(
            "The other coordinator has the database on its own machine, under a URL that does not work from here. "
            "Pass --catalog with the URL by which this machine reaches it."
        )
    check_shared_catalog(catalog, response.cluster)
    return {name: value for name, value in values.items() if name not in ("listen", "advertise")}
