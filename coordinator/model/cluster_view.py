"""The nodes at one moment: what the registry says of each, joined with its liveness. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass

from ...protocol.formats.registry import NodeRecord
from ...protocol.ids import NodeId, NodeName
from ...protocol.messages.operator_api import NodeState
from .layout import Layout
from .presence import Presence
from .problems import Cause
from .registry import Registry

HEADROOM_BYTES = 64 * 1024


@dataclass(frozen=True, slots=True)
class NodeView:
    identity: NodeId
    name: NodeName
    url: str
    state: NodeState
    state_seconds: float  # since it last came up or went down
    draining: bool
    used_bytes: int  # by its last heartbeat, as is `free_bytes`
    free_bytes: int
    problem: str | None = None  # what keeps it from serving in full; a node that is up with one takes no writes
    cause: Cause | None = None  # of that problem
    version: str | None = None
    evacuating: bool = False  # it is up with a problem, and its shards are now to be copied off
    flapping: bool = False  # it keeps failing, so repair prefers other nodes
    grace_used_seconds: float = 0.0
    lost_seconds: float = 0.0  # how long it has been lost, less the time that it has been sound since
    heard_at: float = 0.0  # when the heartbeat arrived that gave `free_bytes`
    features: tuple[str, ...] = ()  # by its last heartbeat, or else its record, as are `version` and `build`
    build: str | None = None
    broker_url: str | None = None  # of the embedded broker that it offers
    file_system: str | None = None  # as in its heartbeat, as is the next
    file_system_free_bytes: int = 0

    def has_room(self, shard_bytes: int) -> bool:
        return self.free_bytes >= shard_bytes + HEADROOM_BYTES

    def accepts(self, shard_bytes: int) -> bool:
        return self.state == "up" and not self.draining and not self.problem and self.has_room(shard_bytes)


class ClusterView:
    """It never changes. Forgotten nodes are not in it; they count as lost, and so does a vacancy in a layout."""

    def __init__(self, nodes: Iterable[NodeView]) -> None:
        self.by_identity = {node.identity: node for node in nodes}
        self.by_name = {node.name: node for node in self.by_identity.values()}
        self.up = frozenset(identity for identity, node in self.by_identity.items() if node.state == "up")
        self.unwritable = frozenset(identity for identity in self.up if self.by_identity[identity].problem)
        self.evacuating = frozenset(identity for identity in self.unwritable if self.by_identity[identity].evacuating)
        self.sound = self.up - self.unwritable

    @classmethod
    def of(cls, registry: Registry, presence: Presence, now: float, *, immediate: bool = False) -> "ClusterView":
        """With `immediate`, no grace period holds: nodes that are down count as lost."""
        records = registry.nodes_by_name.values()
        return cls(_view_of(record, registry, presence, now, immediate=immediate) for record in records)

    def state(self, identity: NodeId) -> NodeState:
        return self.by_identity[identity].state if identity in self.by_identity else "lost"

    def whole(self, layout: Layout) -> bool:
        """Whether the layout has no vacancy, and every copy is on a node that is up and has no problem."""
        return all(holder in self.sound for _, holder in layout.locations())

    def readable_indices(self, layout: Layout) -> set[int]:
        """The shards that have a copy on a node that is up."""
        return {index for index, holder in layout.locations() if holder in self.up}

    def shards_by_node(self, layout: Layout, *states: NodeState) -> dict[NodeName, set[int]]:
        """The shards on each node that is in one of these states, by the node's name."""
        held: dict[NodeName, set[int]] = {}
        for index, holder in layout.locations():
            node = self.by_identity.get(holder)
            if node and node.state in states:
                held.setdefault(node.name, set()).add(index)
        return held


def _view_of(record: NodeRecord, registry: Registry, presence: Presence, now: float, *, immediate: bool) -> NodeView:
    liveness = presence.of(record.identity, now)
    state = presence.state(record.identity, now)
    if immediate and state == "down":
        state = "lost"
    used_bytes = liveness.heartbeat.used_bytes if liveness.heartbeat else 0
    free_bytes = liveness.heartbeat.free_bytes if liveness.heartbeat else 0
    offered_bytes = registry.offered_bytes(record.name)
    if offered_bytes is not None:
        free_bytes = max(0, min(free_bytes, offered_bytes - used_bytes))
    problem = presence.problem(record.identity, record.url, now)
    draining = record.state == "draining"
    reported = liveness.heartbeat or record
    return NodeView(
        identity=record.identity,
        name=record.name,
        url=record.url,
        state=state,
        state_seconds=now - liveness.since,
        draining=draining,
        used_bytes=used_bytes,
        free_bytes=free_bytes,
        heard_at=now - presence.silent_seconds(record.identity, now),
        problem=problem.text if problem else None,
        cause=problem.cause if problem else None,
        version=reported.version,
        build=reported.build,
        evacuating=liveness.condition == "unwritable" and (liveness.grace.expired or immediate or draining),
        flapping=liveness.grace.flapping,
        grace_used_seconds=liveness.grace.used_seconds,
        lost_seconds=liveness.grace.lost_seconds,
        features=reported.features,
        file_system=liveness.heartbeat.file_system if liveness.heartbeat else None,
        file_system_free_bytes=liveness.heartbeat.file_system_free_bytes if liveness.heartbeat else 0,
        broker_url=liveness.heartbeat.broker_url if liveness.heartbeat else None,
    )
