"""The release of each daemon, and the daemons that a feature waits for.

A node counts by its last heartbeat, or else by its last registration, so also while it is away. A coordinator counts
until it has not registered for a week, or is forgotten. A gateway counts for as long as it keeps announcing itself; one
of release 0.1.0 never does. `status` lists that by its address while it serves requests, but no feature waits
for it here.
"""

import time
from typing import NamedTuple

from msgspec import Struct, field

from ...protocol.errors import BadRequest, Unavailable
from ...protocol.features import DaemonRole, Feature
from ...protocol.messages.release_api import ANNOUNCE_SECONDS, AnnounceGateway, DaemonStatus, ListedRole
from ...runtime.text import join_names, natural_key
from ..model.cluster_view import ClusterView
from . import coordinators, keyrings, state_records
from .transaction import Snapshot, Transaction

_GATEWAYS_STATE = "gateways"
_GATEWAY_EXPIRY_SECONDS = 2.5 * ANNOUNCE_SECONDS
_MOST_GATEWAYS = 2_000


class _Gateway(Struct, frozen=True):
    """A stored format."""

    announcement: AnnounceGateway
    announced_at: float


class _StoredGateways(Struct):
    """A stored format."""

    gateways: list[_Gateway] = field(default_factory=list)


class Daemon(NamedTuple):
    role: DaemonRole
    name: str  # a node's name, or the URL of any other
    features: tuple[str, ...]


def require(snapshot: Snapshot, view: ClusterView, feature: Feature) -> None:
    """Raise unless every daemon that the feature concerns has it."""
    if names := lacking(daemons(snapshot, view), feature):
        raise Unavailable(
            f"The cluster cannot use {feature.words} until these daemons are upgraded: {join_names(names)}. "
            "If one is gone for good, remove it with `planaria node forget` or `planaria coordinator forget`."
        )


def lacking(all_daemons: list[Daemon], feature: Feature) -> list[str]:
    names = (each.name for each in all_daemons if each.role in feature.roles and feature.name not in each.features)
    return sorted(names, key=natural_key)


def daemons(snapshot: Snapshot, view: ClusterView) -> list[Daemon]:
    registrations = coordinators.registrations(snapshot)
    announcements = [gateway.announcement for gateway in _gateways(snapshot, time.time())]
    return [
        *(Daemon("coordinator", url, each.release.features) for url, each in registrations.items()),
        *(Daemon("gateway", each.url, each.release.features) for each in announcements),
        *(Daemon("node", name, node.features) for name, node in view.by_name.items()),
    ]


def statuses(snapshot: Snapshot) -> list[DaemonStatus]:
    """Of the coordinators and the gateways."""
    found = []
    for url, each in coordinators.registrations(snapshot).items():
        role: ListedRole = "standby" if each.standby else "coordinator"
        found.append(DaemonStatus(role, url, each.release.version, each.release.build, each.registered_at))
    for gateway in _gateways(snapshot, time.time()):
        release = gateway.announcement.release
        url = gateway.announcement.url
        found.append(DaemonStatus("gateway", url, release.version, release.build, gateway.announced_at))
    for peer in keyrings.peers(snapshot).values():
        if peer.role == "gateway" and not peer.report and time.time() - peer.noted_at < _GATEWAY_EXPIRY_SECONDS:
            found.append(DaemonStatus("gateway", peer.url, version=None, build=None, reported_at=peer.noted_at))
    return found


def record_gateway(txn: Transaction, announcement: AnnounceGateway, now: float) -> None:
    others = [
        gateway
        for gateway in _gateways(txn, now)
        if (gateway.announcement.url, gateway.announcement.host) != (announcement.url, announcement.host)
    ]
    if len(others) >= _MOST_GATEWAYS:
        raise BadRequest(f"The catalog lists at most {_MOST_GATEWAYS:,} gateways. This one serves all the same.")
    gateways = sorted([*others, _Gateway(announcement, now)], key=lambda gateway: gateway.announcement.url)
    state_records.save(txn, _GATEWAYS_STATE, _StoredGateways(gateways))


def _gateways(snapshot: Snapshot, now: float) -> list[_Gateway]:
    stored = state_records.load(snapshot, _GATEWAYS_STATE, _StoredGateways).gateways
    return [gateway for gateway in stored if now - gateway.announced_at < _GATEWAY_EXPIRY_SECONDS]
