"""What a node is asked, and its responses."""

from typing import Annotated

from msgspec import Meta, Struct, field

from ...codec.code import Code
from ..formats.records import Extent, Index, Notice, Segment, ShardMetadata, ShardName, Tombstone, Version
from ..formats.registry import Entry
from ..ids import CheckedNodeId, Id, NodeName
from .route import PREFIX, Empty, Route, WireError
from .secrets_api import SecretsReport

SHARDS_PATH = f"{PREFIX}/shards"  # PUT uploads one; GET /NAME reads its frames, with a Range
HEARTBEATS_PATH = f"{PREFIX}/heartbeats"  # GET streams them; its query is a HeartbeatsQuery

EMBEDDED_BROKER = "broker"  # the feature of a node that serves START_BROKER and CHECK_PORT
HEARTBEAT_STREAM = "heartbeats"  # that of one that serves HEARTBEATS_PATH
INTRODUCTIONS = "introductions"  # that of a node that serves INTRODUCE
RELAY = "relay"  # that of a node that runs a RelayTask, serves REROUTE_TASK, and heeds the `start` of a broadcast
RECODE = "recode"  # that of a node that runs a RecodeTask


class Broker(Struct, frozen=True):
    url: str
    username: str | None = None
    password: str | None = None
    other_password: str | None = None  # to try next, while the password changes

    def __repr__(self) -> str:
        return f"Broker({self.url})"


class DiskProblem(Struct, frozen=True):
    """Why a node's disk fails its self-check."""

    readable: bool  # stored shards can still be read
    text: str  # a clause that follows the node's name, such as "its disk is read-only"


class Heartbeat(Struct, frozen=True):
    """Streamed to coordinators or published on brokers, and also the response to a probe or a delivery."""

    identity: CheckedNodeId
    boot: Id  # new at each start of the daemon
    highest_stamp: int  # that the node has seen; one that the catalog never gave out shows that it is outdated
    registry_stamp: int  # of the newest registry entry that the node has
    used_bytes: int  # by shards
    free_bytes: int  # left for shards, on the disk and within what the topology offers
    disk_problem: DiskProblem | None = None
    version: str | None = None  # the node's release; None if it is too old to say, or to check its disk
    applied_serial: int | None = None  # of the last notice batch that it applied; None if it is too old to say
    file_losses: int = 0  # how often since its start it has found that shard files have vanished
    features: tuple[str, ...] = ()  # what it can do that the first release cannot
    broker_url: str | None = None  # of the embedded broker that it starts on request; None if it offers none
    build: str | None = None  # tells two builds of one version apart
    file_system: Annotated[str, Meta(max_length=32)] | None = None  # equal for the nodes that share one
    file_system_free_bytes: int = 0  # roughly, for shards; 0 unless the node's offer is what limits `free_bytes`
    secrets: SecretsReport | None = None


class HeartbeatsQuery(Struct, frozen=True):
    interval_seconds: Annotated[float, Meta(ge=0.1, le=3600)]  # the longest time between two messages
    seconds: Annotated[float, Meta(ge=0, le=86_400)]  # after which the node ends the stream


class Target(Struct, frozen=True):
    """A node that is to store a shard, and those to which it passes the shard on."""

    index: Index
    node: NodeName
    identity: CheckedNodeId  # lets a node refuse a shard that is meant for an earlier node at the same URL
    url: str
    forward: "tuple[Target, ...]" = ()

    def walk(self) -> "list[Target]":
        """This target, and all that the shard reaches through it."""
        return [self, *(target for child in self.forward for target in child.walk())]


class Receipt(Struct, frozen=True, array_like=True):
    """A node's signed statement that it has synced a shard. The client presents it at the commit."""

    index: Index
    identity: CheckedNodeId  # the node's
    signature: str  # over the segment, the index and the identity


class UploadHead(Struct, frozen=True):
    """What precedes the frames in an upload."""

    segment: Segment  # its size is 0 until the frames have ended
    target: Target
    hold_seconds: Annotated[float, Meta(ge=0)] = 0  # how long the node keeps its draft if the connection is lost
    first_stripe: Annotated[int, Meta(ge=0)] = 0  # of the frames that follow; above 0, they continue a draft
    needed_copies: int = 0  # of this node and those further on, how many the put cannot do without


class UploadResult(Struct):
    """What came of an upload, on the node that took it and on those to which it was passed on."""

    receipts: list[Receipt] = []
    failures: dict[NodeName, WireError] = {}


class WriteSmall(Struct, frozen=True, array_like=True):
    grant: str  # each request has its own, since a batch mixes puts
    segment: Segment
    index: Index
    identity: CheckedNodeId  # of the node that it is meant for
    frame: bytes  # the shard's only one; empty for an empty segment


class ReadSmall(Struct, frozen=True, array_like=True):
    grant: str
    shard: ShardName


class NoticeBatch(Struct, frozen=True):
    """What one transaction of the catalog has to tell one node, or a piece of that."""

    # A stamp of its own, above all others of the transaction. A node skips a batch at or below the last it applied.
    serial: int
    stamp: int  # the transaction's first stamp, at which the notices take effect
    notices: list[Notice]


class Delivery(Struct, frozen=True):
    """The next part of a node's outbox. The node applies it in one transaction, and a repeat changes nothing."""

    batches: list[NoticeBatch] = field(name="parcels")  # in the order of their serials
    entries: list[Entry]  # of the registry, that the node lacks
    # The node drops its tombstones up to this stamp. Every node has confirmed them, and they have expired.
    confirmed_stamp: int = field(name="settled_stamp")
    offered_bytes: int | None  # the most that the topology lets the node store; None if it sets no limit
    # The last serial that the node has confirmed. A node that is below it was restored from a backup. It then applies
    # nothing, so that its heartbeat goes on showing that until the catalog has taken note.
    previous_serial: int = 0


class InventoryEntry(Struct, frozen=True):
    """One shard that a node has."""

    name: ShardName
    metadata: ShardMetadata | None = field(name="description")  # None if it cannot be read
    committed_stamp: int = field(name="counted_stamp")  # at which the catalog committed it, or 0
    version_stamp: int  # of the commit record that the node has for it, or 0
    written_stamp: int = 0  # of the put or job that wrote it, if the node still knows


class InventoryCursor(Struct, frozen=True):
    """Asks for the page of the inventory that follows this shard."""

    shard: ShardName | None = None


class PageCursor(Struct, frozen=True):
    """Asks for the registry entries, tombstones or commit records after this key. An empty page is the last."""

    first: str = ""  # an entry's kind, a tombstone's bucket, or a version's id
    second: str = ""  # an entry's id, or a tombstone's key


StripePosition = tuple[Annotated[int, Meta(ge=0)], Annotated[int, Meta(ge=0)]]  # a segment of a task, and its stripe


class Broadcast(Struct, frozen=True):
    """What the senders and the listeners of one hop of a round must agree on."""

    round: Id  # names its topics
    broker: Broker
    betas: tuple[int, ...]  # for each sender that a listener hears, the packets that it sends of each stripe
    newcomers: int  # how many listeners must acknowledge each chunk of a sender
    connect_seconds: float = 15  # the timeout for connecting and subscribing, which is less than START_TASK's
    start: StripePosition = (0, 0)  # of the streams' first record; any other needs the feature RELAY


class HelperTask(Struct, frozen=True, tag="help"):
    """Publish linear combinations of these shards' packets to the round's newcomers."""

    broadcast: Broadcast
    position: int  # among the round's helpers
    shards: list[ShardMetadata]  # one for each segment of the round
    mix: bytes  # the matrix that makes its beta packets from a block's alpha


class NewcomerTask(Struct, frozen=True, tag="regrow"):
    """Regenerate these shards from what the round's helpers publish."""

    broadcast: Broadcast
    position: int  # among the round's newcomers
    shards: list[list[ShardMetadata]]  # for each segment, the shards that this node is to make
    mixes: list[bytes]  # for each of a segment's new shards, the matrix that makes it from the helpers' packets
    # If given, the coefficients of each helper's packets, by which to decode each stripe and check its digest.
    helper_coefficients: tuple[bytes, ...] | None = field(name="heard")


class RelayTask(Struct, frozen=True, tag="relay"):
    """Listen to one broadcast, and publish linear combinations of its packets in another."""

    source: Broadcast
    source_position: int  # among its listeners
    broadcast: Broadcast
    position: int  # among its senders
    code: Code
    segments: list[Extent]
    mix: bytes  # the matrix that makes its packets from all that it hears
    helper_coefficients: tuple[bytes, ...] | None  # as for a newcomer


class CopyTask(Struct, frozen=True, tag="fetch"):
    """Copy these shards whole from another node."""

    shards: list[ShardMetadata]
    grants: list[str]  # to read each shard
    source: str  # the other node's URL


class AuditTask(Struct, frozen=True, tag="audit"):
    """Read these shards from disk, check them, and report a fold of each."""

    shards: list[ShardMetadata]
    seed: bytes  # of the folds' random weights; the same on all the nodes whose folds are compared


class RescueTask(Struct, frozen=True, tag="restore"):
    """Write these shards of one segment anew, decoding each stripe from whichever sources have it intact."""

    shards: list[ShardMetadata]
    sources: list[tuple[str, ShardMetadata]]  # each with its node's URL
    grant: str  # to read the sources


class RecodeSource(Struct, frozen=True, array_like=True):
    """A node that has one shard of each segment of a task."""

    url: str
    index: Index
    coefficients: bytes


class RecodeSegment(Struct, frozen=True, array_like=True):
    old: Segment
    rounds: dict[Index, Id]  # of its shards that were regenerated
    new_id: Id


class RecodeTask(Struct, frozen=True, tag="recode"):
    """Decode these segments, encode them with another code, and upload the targets' shards as a put does."""

    segments: list[RecodeSegment]
    sources: list[RecodeSource]  # the best first
    code: Code
    targets: list[Target]
    grants: list[str]  # for each segment, one to read the old shards and then one to write the new
    draft_seconds: Annotated[float, Meta(ge=0)]  # how long the targets are to keep their drafts in an outage
    own_url: str  # what the node reads or writes there does not count towards the rate limit


TaskSpec = HelperTask | NewcomerTask | RelayTask | CopyTask | AuditTask | RescueTask | RecodeTask


class StartTask(Struct, frozen=True):
    task: Id  # chosen by the coordinator, so that a repeated request starts nothing new
    stamp: int  # of the job; the shards that the task writes are recorded as written at it
    spec: TaskSpec = field(name="order")
    bytes_per_second: float | None  # a rate limit
    # How long the node keeps the task without a poll. Above 0, the task also waits out any outage of a peer.
    hold_seconds: Annotated[float, Meta(ge=0)] = 0


class PollTask(Struct, frozen=True):
    """Asks for a task's report. A node cancels a task that is no longer polled."""

    task: Id
    bytes_per_second: Annotated[float, Meta(gt=0)] | None  # the rate limit from now on
    cancel: bool = False
    hold_seconds: Annotated[float, Meta(ge=0)] = 0  # from now on
    grants: list[str] = []  # if any, they replace those of a copy or a rescue, which would expire
    wait_seconds: Annotated[float, Meta(ge=0, le=10)] = 0.5  # how long the node waits for the task to end, at most


class RerouteTask(Struct, frozen=True):
    """Has a newcomer make the rest of the same shards from another broadcast, and keep what it has written."""

    task: Id
    spec: NewcomerTask


class Outage(Struct, frozen=True):
    """A source or a broker that a task cannot reach, and keeps trying."""

    url: str
    seconds: float  # since it last served the task
    refused_seconds: float = 0  # for how long a broker has refused every connection


class TaskProgress(Struct, frozen=True):
    """What tells a task that hangs from one that is slow, or that waits for another."""

    steps: int  # grows with each piece of disk work, each new chunk received, and each wait for the rate limit
    disk_seconds: float | None  # for how long its disk has made no progress; None if it does not wait for its disk
    heard: dict[int, int] = {}  # by sender's position, how many messages a listener has received, probes included
    chunk_bytes: int = 0  # the size of a helper's largest unacknowledged chunk
    failed_source: str | None = None  # the URL of the node or the broker whose failure ended the task
    outages: tuple[Outage, ...] = ()
    reconnects: int = 0  # how often the task has replaced its connection to a broker
    listener_reconnects: int = 0  # how many of those connections it listened on
    received_bytes: int = 0  # by a newcomer or a relay
    next_stripe: StripePosition = (0, 0)  # the first that a newcomer lacks


class TaskReport(Struct):
    """A task's progress, and once it is done its result. The keys are positions in the task's `shards`."""

    done: bool = False
    error: WireError | None = field(default=None, name="fault")  # what ended the whole task early
    moved_bytes: int = 0  # published, received, copied or read; or the plain bytes that were recoded
    failed: dict[int, str] = {}  # the error of each shard that failed while the task went on
    folds: dict[int, tuple[bytes, bytes]] = {}  # an audit's fold of the blocks, and its hash of the stripes' digests
    progress: TaskProgress | None = None  # None if the node's release is too old to say


class BrokerStarted(Struct, frozen=True):
    url: str | None  # as in the node's heartbeat
    failure: str | None = None  # why the broker does not listen, as a clause


class CheckPort(Struct, frozen=True):
    """Asks whether the node can connect to `url`."""

    url: str
    open_url: str  # on the same host, and known to be open


class PortVerdict(Struct, frozen=True):
    is_open: bool | None  # None if the host cannot be reached at all
    cause: str = ""  # how a closed port shows


PROBE = Route("probe", Empty, Heartbeat, timeout_seconds=1.5)
WRITE_SMALL = Route("write-small", WriteSmall, Receipt, timeout_seconds=30)
READ_SMALL = Route("read-small", ReadSmall, bytes, timeout_seconds=15)
DELIVER = Route("deliver", Delivery, Heartbeat, timeout_seconds=60)
INVENTORY = Route("inventory", InventoryCursor, list[InventoryEntry], timeout_seconds=60)
ENTRIES = Route("entries", PageCursor, list[Entry], timeout_seconds=60)
TOMBSTONES = Route("marks", PageCursor, list[Tombstone], timeout_seconds=60)
RECORDS = Route("records", PageCursor, list[Version], timeout_seconds=60)
LACKS = Route("lacks", list[ShardName], list[ShardName], timeout_seconds=60)  # which of these the node does not have
START_TASK = Route("start-task", StartTask, Empty, timeout_seconds=20)
POLL_TASK = Route("poll-task", PollTask, TaskReport, timeout_seconds=30)
START_BROKER = Route("start-broker", Empty, BrokerStarted, timeout_seconds=20)
# Its token is the whole message: a coordinator's introduction, on which the node registers with that coordinator.
INTRODUCE = Route("introduce", Empty, Empty, timeout_seconds=10)
CHECK_PORT = Route("check-port", CheckPort, PortVerdict, timeout_seconds=15)
REROUTE_TASK = Route("reroute-task", RerouteTask, bool, timeout_seconds=60)  # false if the task has ended
NOTE_SECRETS = Route("note-secrets", str, Heartbeat)  # names the version of the secrets that the node is to fetch
