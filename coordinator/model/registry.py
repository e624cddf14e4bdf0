"""The registry in memory: buckets, nodes, credentials, the topology and the controls. No I/O."""

from collections.abc import Iterable
from typing import Any

from msgspec import structs

from ...placement.topology import Topology
from ...protocol.errors import NoSuchBucket, NotFound, Unavailable
from ...protocol.formats.envelope import unpack
from ...protocol.formats.registry import Bucket, Controls, Credential, Entry, FormerPlan, Kind, NodeRecord, Scheme
from ...protocol.formats.retention import RETENTION_KEY, Retention
from ...protocol.ids import NodeId, NodeName
from .layout import Layout

_TYPES: dict[Kind, type] = {
    "bucket": Bucket,
    "member": NodeRecord,
    "credential": Credential,
    "topology": Topology,
    "controls": Controls,
}


class Registry:
    """It never changes, so threads may share it. Each change makes a new one."""

    def __init__(self, stamp: int = 0, values: dict[Kind, dict[Any, Any]] | None = None) -> None:
        self.stamp = stamp  # of the latest entry
        self._values = values or {kind: {} for kind in _TYPES}
        self.buckets: dict[str, Bucket] = self._values["bucket"]  # by id
        self.nodes: dict[NodeId, NodeRecord] = self._values["member"]  # forgotten ones too
        self.credentials: dict[str, Credential] = self._values["credential"]
        self.topology: Topology = self._values["topology"].get("", Topology())
        self.controls: Controls = self._values["controls"].get("", Controls())
        self.retention: Retention = self._values["controls"].get(RETENTION_KEY[1], Retention())
        self.buckets_by_name = {bucket.name: bucket for bucket in self.buckets.values()}
        self.nodes_by_name = {node.name: node for node in self.nodes.values() if node.state != "forgotten"}
        self.members = frozenset(filter(self.belongs, self.nodes))

    def after(self, entries: Iterable[Entry]) -> "Registry":
        """The registry with these entries applied."""
        stamp = self.stamp
        values = {kind: dict(by_id) for kind, by_id in self._values.items()}
        for entry in entries:
            stamp = max(stamp, entry.stamp)
            if entry.body is None:
                values[entry.kind].pop(entry.id, None)
            else:
                record_type = Retention if (entry.kind, entry.id) == RETENTION_KEY else _TYPES[entry.kind]
                values[entry.kind][entry.id] = unpack(entry.body, record_type)
        return Registry(stamp, values)

    def bucket(self, name: str) -> Bucket:
        if name not in self.buckets_by_name:
            if not self.nodes:  # until a node has registered, a catalog that was lost looks like a new one
                raise Unavailable("No node has registered with this catalog yet. Start the nodes, and try again.")
            raise NoSuchBucket(f"There is no bucket {name[:80]}. `planaria bucket ls` lists those that exist.")
        return self.buckets_by_name[name]

    def bucket_of(self, layout: Layout) -> Bucket:
        """The layout's bucket, with the code, the placement and the groups that hold for the layout's segments."""
        bucket = self.buckets[layout.bucket]
        return self.bucket_under(bucket, bucket.scheme_for(layout.label)) if bucket.former or layout.label else bucket

    def bucket_under(self, bucket: Bucket, scheme: Scheme) -> Bucket:
        """The bucket as it was while it had this scheme.

        A rebuild may find shards of a scheme whose registry entry was lost. Any nodes then stand in for its plan.
        """
        if scheme == bucket.scheme:
            return bucket
        groups = next((plan.groups for plan in bucket.former if plan.scheme == scheme), None)
        if groups is None:
            indices = (0, 0) if scheme.placement == "cost" else range(scheme.code.n)
            groups = (tuple(zip(indices, sorted(self.nodes_by_name), strict=False)),)
        first = bucket.former or (FormerPlan(bucket.scheme, bucket.groups),)
        return structs.replace(bucket, code=scheme.code, placement=scheme.placement, groups=groups, former=first)

    def node(self, name: NodeName) -> NodeRecord:
        if name not in self.nodes_by_name:
            raise NotFound(f"There is no node {name[:80]}. `planaria status` lists those that exist.")
        return self.nodes_by_name[name]

    def credential(self, id_or_name: str) -> Credential:
        if id_or_name in self.credentials:
            return self.credentials[id_or_name]
        for credential in self.credentials.values():
            if credential.name == id_or_name:
                return credential
        raise NotFound(f"There are no credentials called {id_or_name[:80]}. `planaria key ls` lists those that exist.")

    def belongs(self, identity: NodeId) -> bool:
        """Whether this node has joined, and has not been forgotten."""
        return identity in self.nodes and self.nodes[identity].state != "forgotten"

    def offered_bytes(self, name: NodeName) -> int | None:
        """How much of its disk the topology lets a node use, if it says."""
        return self.topology.nodes[name].disk_bytes if name in self.topology.nodes else None
