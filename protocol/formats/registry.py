"""The cluster's registry: its buckets, nodes, credentials, topology and controls.

The catalog holds it, and every node keeps a copy for a rebuild.
These are stored formats. A field may be added, with a default; none may change or go.
"""

from typing import Literal

from msgspec import Struct

from ...codec.code import Code
from ..ids import CheckedNodeId, Id, NodeName

Placement = Literal["spread", "latency", "cost"]
Role = Literal["read", "write", "admin", "gateway"]
Kind = Literal["bucket", "member", "credential", "topology", "controls"]  # a "member" is a NodeRecord

# A placement group: (shard index, node's name) for each copy that should exist.
Group = tuple[tuple[int, NodeName], ...]


class Entry(Struct, frozen=True, array_like=True):
    """One record of the registry. A removed one stays, with no body, so that an old copy cannot bring it back."""

    kind: Kind
    id: str  # of the bucket, node or credential; empty for the topology and the controls, but see retention.py
    stamp: int  # of its latest change
    body: bytes | None  # the record, packed in its envelope


class Scheme(Struct, frozen=True, array_like=True):
    """How segments are coded and placed."""

    code: Code
    placement: Placement

    def __str__(self) -> str:
        return "full copies" if self.placement == "cost" else f"{self.code} at {self.code.point} ({self.placement})"


class FormerPlan(Struct, frozen=True, array_like=True):
    """A scheme that a bucket has had, and the groups for the segments that still have it."""

    scheme: Scheme
    groups: tuple[Group, ...]


class Bucket(Struct, frozen=True):
    id: Id
    name: str
    code: Code
    placement: Placement
    margin: int  # node losses that a put must be able to survive before it commits
    time_ns: int  # of its creation, since 1970
    groups: tuple[Group, ...]  # the plan; each segment is assigned to one of these
    former: tuple[FormerPlan, ...] = ()  # if it was ever converted. The first has the scheme that it was made with.
    offline_reads: bool = False  # whether a site that is cut off from the catalog may read it

    @property
    def scheme(self) -> Scheme:
        """That of new puts, to which all other segments are converted."""
        return Scheme(self.code, self.placement)

    @property
    def record_format(self) -> int:
        """A release that knows only format 1 would take all segments to have the bucket's code."""
        return 2 if self.former else 1

    def scheme_for(self, label: Scheme | None) -> Scheme:
        """A layout or a lease with no label has the scheme that its bucket was made with."""
        return label or (self.former[0].scheme if self.former else self.scheme)

    def label_for(self, scheme: Scheme) -> Scheme | None:
        return None if scheme == self.scheme_for(None) else scheme


class NodeRecord(Struct, frozen=True):
    """A node, identified by its data directory. A name passes to a new identity when the disk is replaced."""

    identity: CheckedNodeId
    name: NodeName
    url: str
    disk_bytes: int  # the size of the file system that holds its data directory
    # Shards are moved off a draining node. A forgotten one has been removed from the cluster.
    state: Literal["active", "draining", "forgotten"] = "active"
    # Next is what the node last reported of where it stands. A node of an older release reports none of it.
    boot_id: str | None = None  # of its kernel, hashed; not kept in a local cluster
    machine: str | None = None  # its setting of that name
    domain: tuple[str, ...] = ()  # its setting of that name, outermost first
    # What it ran when it last registered, so that this is known while it is away.
    version: str | None = None
    build: str | None = None
    features: tuple[str, ...] = ()
    public_key: str | None = None  # to which its new secrets are sealed; once recorded, only a join replaces it


class Credential(Struct, frozen=True):
    """What a client may do. Its secret is derived from the cluster's key, and stored nowhere."""

    id: str
    name: str
    role: Role
    buckets: tuple[str, ...] | None = None  # the names of those that it may use; None is all of them
    key_generation: int = 0  # of the cluster's key from which its secret derives


class Controls(Struct, frozen=True):
    """What the operator has asked of the background work."""

    paused: bool = False  # whether repair is paused
    limit_bytes_per_second: int | None = None  # on the traffic of repairs and moves
    moving_since: int | None = None  # the stamp of the plan that a rebalance is carrying out; None if none is
