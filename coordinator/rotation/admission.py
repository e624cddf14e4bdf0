"""Who may be given the cluster's secrets. No I/O.

New secrets are sealed to a daemon's own key, so all depends on which keys the cluster records:

- A key is recorded when its daemon shows the newest token of its role, unless that token is about to be replaced.
- Otherwise it is recorded only for a daemon that was in the cluster when the change was asked for.
- A recorded key is not replaced by a daemon's say-so, and that of an evicted daemon counts for nothing.

So a leaked token lets a thief in only until the change is asked for, and `secret ls` then lists that thief.
"""

from collections.abc import Iterable, Mapping

from msgspec import structs

from ...protocol.formats.envelope import pack
from ...protocol.formats.registry import NodeRecord
from ...protocol.ids import NodeId
from ...protocol.security import tokens
from ...protocol.security.keyring import Keyring, Recipient
from ..catalog.keyrings import Peer
from ..model.registry import Registry


def version_of(keyring: Keyring) -> str:
    """What a coordinator reports. Nodes and gateways report `daemon_version`."""
    return f"{keyring.serial}-{tokens.fingerprint(pack(keyring).hex())}" if keyring.serial else ""


def proof_of(cluster_key: str, public_key: str) -> str:
    return tokens.secret_of(cluster_key, f"coordinator {public_key}")


def may_register(keyring: Keyring, registry: Registry, node: Recipient, *, has_newest_token: bool) -> bool:
    """While the nodes' secret changes, an old one serves only the nodes that cannot have the new one yet."""
    listed = keyring.recipient(node.id)
    if not has_newest_token:
        return listed is not None and not recorded_key(keyring, registry, NodeId(node.id))
    return (
        not keyring.will_change("nodes")
        or node.id in registry.nodes
        or listed is not None
        or _has_new_disk(keyring, node)
    )


def may_record_node(keyring: Keyring, node: Recipient, *, has_newest_token: bool) -> bool:
    if node.id in keyring.evicted or node.public_key in keyring.evicted:
        return False
    if has_newest_token and not keyring.will_change("nodes"):
        return True
    listed = keyring.recipient(node.id)
    return (listed is not None and listed.public_key in (None, node.public_key)) or _has_new_disk(keyring, node)


def _has_new_disk(keyring: Keyring, node: Recipient) -> bool:
    """A node keeps its name and its key when it is given a new identity."""
    return node.public_key is not None and any(
        (each.role, each.name, each.public_key) == ("node", node.name, node.public_key) for each in keyring.recipients
    )


def may_enroll(keyring: Keyring, public_key: str, earlier_id: str, *, has_newest_token: bool) -> bool:
    """For a gateway or a standby. `earlier_id` is the address by which it was known before it had a key."""
    if public_key in keyring.evicted:
        return False
    if has_newest_token and not keyring.will_change("cluster-key"):
        return True
    earlier = keyring.recipient(earlier_id)
    was_keyless = earlier is not None and earlier.role != "node" and not earlier.public_key
    return was_keyless or keyring.recipient(public_key) is not None


def recorded_key(keyring: Keyring, registry: Registry, identity: NodeId) -> str | None:
    """A node's. The keyring's own list stands in for a catalog that was lost."""
    record: NodeRecord | None = registry.nodes.get(identity)
    if identity in keyring.evicted or (record and record.state == "forgotten"):
        return None
    if record and record.public_key:
        return record.public_key
    recipient = keyring.recipient(identity)
    return recipient.public_key if recipient and recipient.role == "node" else None


def is_key_of_node(keyring: Keyring, registry: Registry, public_key: str) -> bool:
    identities: list[str] = [node.identity for node in registry.nodes.values() if node.public_key == public_key]
    identities += [each.id for each in keyring.recipients if each.public_key == public_key]
    return any(recorded_key(keyring, registry, NodeId(identity)) == public_key for identity in identities)


def is_trusted_coordinator(keyring: Keyring, peer_id: str, peer: Peer) -> bool:
    if peer.role != "coordinator" or peer_id in keyring.evicted or not (peer.report and peer.report.public_key):
        return False
    if keyring.recipient(peer_id):
        return True
    if not any(tokens.same(peer.proof, proof_of(each.cluster_key, peer_id)) for each in keyring.accepted):
        return False
    has_newest_key = tokens.same(peer.proof, proof_of(keyring.accepted[0].cluster_key, peer_id))
    was_of_older_release = keyring.recipient(peer.url) is not None and keyring.stage == "prepare"
    return was_of_older_release or (has_newest_key and "cluster-key" not in (*keyring.queued, *keyring.repeated))


def with_learnt_keys(keyring: Keyring, present: Iterable[Recipient]) -> Keyring:
    """A coordinator that was upgraded since the request is listed by its key from now on, and not by its address."""
    by_url = {each.name: each for each in present if each.role == "coordinator" and each.public_key}
    recipients = (each if each.public_key else by_url.get(each.id, each) for each in keyring.recipients)
    return structs.replace(keyring, recipients=tuple(recipients))


def coordinator_keys(keyring: Keyring, peers: Mapping[str, Peer]) -> set[str]:
    """Those to which the keyring is sealed."""
    listed = {each.public_key for each in keyring.recipients if each.role == "coordinator" and each.public_key}
    return listed | {peer_id for peer_id, peer in peers.items() if is_trusted_coordinator(keyring, peer_id, peer)}
