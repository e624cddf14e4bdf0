"""Gathers where every daemon stands with the secrets, from the catalog and the heartbeats."""

import time
from dataclasses import dataclass

from ...protocol.security.keyring import Keyring
from ...runtime.text import natural_key
from ..catalog import coordinators, keyrings
from ..catalog.transaction import Snapshot
from ..context import Context
from . import admission
from .parties import Party, node_party, peer_parties


@dataclass(frozen=True)
class Census:
    keyring: Keyring
    parties: list[Party]
    stamp: int  # the catalog's
    is_halted: bool
    missing_nodes: list[str]  # those that the keyring lists and the catalog has never heard of, as after its loss


async def take_census(context: Context) -> Census:
    keyring = context.secrets.keyring

    def read(snapshot: Snapshot) -> tuple[list[Party], int, bool]:
        listed = {url: each.release.features for url, each in coordinators.registrations(snapshot).items()}
        peers = list(peer_parties(keyring, keyrings.peers(snapshot), listed, time.time()))
        return peers, snapshot.cluster_row.stamp, bool(snapshot.cluster_row.halted)

    parties, stamp, is_halted = await context.catalog.read_batched(read)
    registry = context.catalog.registry
    for node in context.cluster_view().by_identity.values():
        if node.identity not in keyring.evicted:
            heartbeat = context.presence.of(node.identity, time.monotonic()).heartbeat
            recorded_key = admission.recorded_key(keyring, registry, node.identity)
            parties.append(node_party(keyring, node, recorded_key, heartbeat.secrets if heartbeat else None))
    parties.sort(key=lambda party: (party.role, natural_key(party.recipient.name)))
    missing = [each.name for each in keyring.recipients if each.role == "node" and each.id not in registry.nodes]
    return Census(keyring, parties, stamp, is_halted, missing)
