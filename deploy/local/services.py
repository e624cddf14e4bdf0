"""Each process of a local cluster: its port, its settings file and its command."""

import os
import random
import socket
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

from ...client.settings import FILE_NAME
from ...node.storage.data_dir import DataDir
from ...protocol.errors import Conflict, Unavailable
from ...protocol.ids import NodeName
from ...protocol.security import tokens
from ...runtime.daemon import READY, REGISTERED
from ...runtime.settings import read_values, update_values
from . import nats
from .processes import Launch
from .state import BROKER, COORDINATOR, GATEWAY, Home, LocalClusterState

# A local cluster is for watching repair happen, so it waits far less for a node to return than a real one does.
_LOCAL_REPAIR_DELAYS = {"grace_seconds": 5, "wait_seconds": 30}

_PORTS = range(20_000, 32_000)  # below those that the system gives to outgoing connections
_PORTS_TRIED = 200

# Variables of these names are meant for the user's own commands, or for one daemon and not for all.
_NOT_INHERITED = (
    "cluster cluster_key catalog brokers broker_username broker_password broker_port coordinators "
    "token node_token gateway_token name data_dir listen advertise cert_file key_file ca_file at domain machine"
)
_NEW_PORT_ADVICE = {
    COORDINATOR: "Commands find it by themselves; `planaria dashboard` gives the dashboard's new address.",
    GATEWAY: "Give S3 clients the new endpoint, which `planaria s3 env` prints.",
}


def process_names(state: LocalClusterState) -> list[str]:
    """The services that this cluster has, and then its nodes."""
    names = [COORDINATOR] if state.broker_url else [BROKER, COORDINATOR]
    if state.gateway:
        names.append(GATEWAY)
    return [*names, *state.nodes]


def url_of(state: LocalClusterState, service: str) -> str:
    return f"http://127.0.0.1:{state.ports[service]}"


def environment() -> dict[str, str]:
    withheld = {f"PLANARIA_{name.upper()}" for name in _NOT_INHERITED.split()}
    return {name: value for name, value in os.environ.items() if name not in withheld}


def assign_ports(state: LocalClusterState, starting: Iterable[str]) -> bool:
    """Give each service that is about to start its old port, or a new one if that is taken.

    Returns whether a port changed that the cluster's other processes call. None of them calls the gateway.
    """
    previous_ports = dict(state.ports)
    names = list(starting)
    if BROKER in names:
        names.append(nats.NATIVE)
    for name in names:
        if name not in state.ports or not _is_free(state.ports[name]):
            state.ports[name] = _unused_port(state)
    return any(state.ports[name] != port for name, port in previous_ports.items() if name != GATEWAY)


def describe_new_ports(old_ports: Mapping[str, int], state: LocalClusterState) -> Iterator[str]:
    """A message for each service that has moved, and whose address users may have noted."""
    for name, advice in _NEW_PORT_ADVICE.items():
        if name in old_ports and old_ports[name] != state.ports[name]:
            yield f"Port {old_ports[name]} is taken, so the {name} is at {url_of(state, name)} from now on. {advice}"


def _unused_port(state: LocalClusterState) -> int:
    for port in random.SystemRandom().sample(_PORTS, _PORTS_TRIED):
        if port not in state.ports.values() and _is_free(port):
            return port
    raise Unavailable(f"No port from {_PORTS[0]} to {_PORTS[-1]} is free on loopback.")


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def check_client_settings(home: Home) -> None:
    if (home.path / FILE_NAME).exists() and not home.exists():
        raise Conflict(
            f"{home.path / FILE_NAME} holds the credentials for another cluster, and would be overwritten. "
            "Set PLANARIA_HOME to another directory for the local one."
        )


def write_client_settings(home: Home, state: LocalClusterState) -> None:
    token = tokens.token_of(home.keyring(state).in_use.cluster_key, tokens.ADMIN)
    owned = {"coordinators": [url_of(state, COORDINATOR)], "token": token}
    _update_settings(home.path / FILE_NAME, owned)


def prepare_launch(home: Home, state: LocalClusterState, name: str, *, coordinator_runs: bool) -> Launch:
    """Write the files that a process needs, and return how to start it."""
    if name == BROKER:
        return nats.launch(home, state)
    if name == COORDINATOR:
        return _prepare_coordinator(home, state)
    if name == GATEWAY:
        return _prepare_gateway(home, state)
    return _prepare_node(home, state, name, coordinator_runs=coordinator_runs)


def _prepare_coordinator(home: Home, state: LocalClusterState) -> Launch:
    owned = {
        "listen": f"127.0.0.1:{state.ports[COORDINATOR]}",
        "cluster": state.id,
        "cluster_key": home.keyring(state).in_use.cluster_key,
        "catalog": state.catalog_url or f"sqlite:///{quote(str(home.catalog_dir / 'catalog.sqlite'))}",
        "brokers": [state.broker_url or f"mqtt://127.0.0.1:{state.ports[BROKER]}"],
        "broker_username": state.broker_username,
        "broker_password": home.broker_password(state),
        "local_home_dir": str(home.path),
    }
    _update_settings(home.settings_file(COORDINATOR), owned, defaults=_LOCAL_REPAIR_DELAYS)
    return Launch(COORDINATOR, _command("coordinator", home.settings_file(COORDINATOR)))


def _prepare_gateway(home: Home, state: LocalClusterState) -> Launch:
    owned = {
        "listen": f"127.0.0.1:{state.ports[GATEWAY]}",
        "coordinators": [url_of(state, COORDINATOR)],
        "gateway_token": tokens.token_of(home.keyring(state).shared[0].cluster_key, tokens.GATEWAY),
    }
    _update_settings(home.settings_file(GATEWAY), owned)
    return Launch(GATEWAY, _command("gateway", home.settings_file(GATEWAY)))


def _prepare_node(home: Home, state: LocalClusterState, name: str, *, coordinator_runs: bool) -> Launch:
    data_dir = DataDir(home.data_dir(name))
    if name in state.needs_data_dir and not data_dir.identity_file.exists():
        data_dir.initialise(state.id, NodeName(name))
    owned = {
        "cluster": state.id,
        "name": name,
        "data_dir": str(home.data_dir(name)),
        "coordinators": [url_of(state, COORDINATOR)],
        "node_token": home.keyring(state).shared[0].node_token,
    }
    _update_settings(home.settings_file(name), owned)
    # A node cannot register while no coordinator runs, so then it only has to listen.
    ready_notification = REGISTERED if coordinator_runs else READY
    # Whoever runs the launcher is waiting, and should hear at once of a disk that is missing.
    return Launch(name, [*_command("node", home.settings_file(name)), "--no-wait"], ready_notification)


def _command(role: str, settings_file: Path) -> list[str]:
    return [sys.executable, "-P", "-m", "planaria.cli", role, "run", "--settings", str(settings_file)]


def _update_settings(path: Path, owned: Mapping[str, object], defaults: Mapping[str, object] | None = None) -> None:
    """Set the launcher's own fields, and keep whatever else the user has put in the file."""
    old = read_values(path) if path.exists() else {}
    merged = {**(defaults or {}), **old, **owned}
    new = {name: value for name, value in merged.items() if value is not None}
    if new != old:
        update_values(path, merged)
