"""What operators and daemons ask a coordinator about the cluster."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from ..formats.registry import Credential, Group
from ..ids import Id, NodeName
from .client_api import BucketInfo, BucketRef
from .conversion_api import ConversionStatus
from .node_api import Broker, Heartbeat
from .release_api import DaemonStatus, WaitingFeature
from .route import Empty, RequestId, Route

# A node is down while its address does not answer or its disk cannot be read, and lost after grace_seconds of that.
NodeState = Literal["up", "down", "lost"]


class Register(Struct, frozen=True):
    """A node announces itself, at each start and whenever a coordinator recalls it."""

    cluster: Id
    name: NodeName
    url: Annotated[str, Meta(pattern=r"\Ahttps?://[\w.:\[\]/-]{1,250}\Z")]
    disk_bytes: int  # the size of the file system that holds its data directory
    heartbeat: Heartbeat
    boot_id: Annotated[str, Meta(max_length=64)] | None = None  # of its kernel, hashed; None if it has none
    machine: str | None = None  # its setting of that name
    domain: str = ""  # its setting of that name, such as paris/rack-1


class RegisterResponse(Struct, frozen=True):
    time: float  # the coordinator's clock, by which grants expire
    brokers: tuple[Broker, ...]  # on which the node is to publish its heartbeats
    offered_bytes: int | None  # the most that the topology lets the node store; None if it sets no limit
    problem: str | None = None  # what this coordinator finds wrong with the node, as `status` words it
    # If set, coordinators fetch the node's heartbeats themselves. While none does, it is to register this often.
    unwatched_seconds: float | None = None
    secrets_version: str | None = None  # of those that the node is to have; None from an older release


class NodeStatus(Struct, frozen=True):
    name: NodeName
    state: NodeState
    state_seconds: float  # since it last came up or went down
    draining: bool
    domain: str  # its failure domain, such as paris/rack-1
    url: str
    used_bytes: int
    free_bytes: int
    unknown_shards: int  # that it holds and the catalog does not know
    problem: str | None = None  # what is wrong and what to do; a node that is up with one takes no writes
    version: str | None = None  # its release, as last reported; None for release 0.1.0, which does not say
    machine: str = ""  # its machine, by the first node on it; empty from an older release
    build: str | None = None  # tells two builds of one version apart


class ObjectCounts(Struct):
    healthy: int = 0
    degraded: int = 0
    unreadable: int = 0


class Traffic(Struct):
    """Bytes that repairs and moves have sent. The catalog stores these fields, in its traffic totals."""

    published_bytes: int = 0  # by helpers, to a broker
    delivered_bytes: int = 0  # by a broker, to newcomers
    rs_bytes: int = 0  # what lazy Reed-Solomon with one decoder would have sent instead
    copied_bytes: int = 0  # whole shards, from node to node
    cross_site_bytes: int = 0  # what rounds sent from one site to another
    rs_cross_site_bytes: int = 0  # the least that Reed-Solomon would have, with the nearest shards


class SiteTraffic(Struct):
    """Bytes of repair and moves that crossed a site's border."""

    in_bytes: int = 0
    out_bytes: int = 0


class RoundEdge(Struct):
    """A stream of packets from one node of a round to another."""

    source: NodeName
    target: NodeName
    source_site: str  # empty if the topology puts the node in no domain
    target_site: str
    broker: str  # the URL of the broker that it passes through
    total_bytes: int
    done_bytes: int = 0


class JobStatus(Struct):
    """A round, or a batch of copies."""

    id: str
    kind: Literal["round", "copy"]
    bucket: str
    sources: list[NodeName]  # the names of the helpers, or of the nodes that are copied from
    targets: list[NodeName]  # the names of the nodes that get the new shards
    segments: int
    total_bytes: int  # to be published or copied
    rs_bytes: int  # what Reed-Solomon would send for the same round; 0 for copies
    done_bytes: int = 0  # published or copied so far
    broker: str | None = None  # a round's
    auditing: bool = False  # the transfer has ended, and the new shards are being audited
    delivered_bytes: int = 0  # by the broker to the newcomers, so far
    waiting_for: list[str] = []  # the nodes, by name, and the broker, by URL, that an outage keeps from the job
    edges: list[RoundEdge] = []  # a round's, in the order in which the data flows
    cross_site_bytes: int = 0  # what the whole round sends from one site to another
    rs_cross_site_bytes: int = 0  # the least that Reed-Solomon would, with the nearest shards


class RepairStatus(Traffic):
    rounds: int = 0  # that were committed
    escalations: int = 0  # those of them in which the helpers had to send more than the minimum
    paused: bool = False
    moving: bool = False  # whether a rebalance is under way
    limit_bytes_per_second: int | None = None
    running: list[JobStatus] = []
    sites: dict[str, SiteTraffic] = {}
    has_sites: bool = False  # whether the nodes stand on several, so that the traffic between them is what counts


class BucketSurvival(Struct, frozen=True):
    """What every object of a bucket would still survive, with the nodes that are up now."""

    nodes: int  # the loss of any so many nodes; -1 if some objects cannot be read even now
    domains: list[str]  # the loss of any one of these failure domains
    fatal_domains: list[str]  # the others
    machines: int | None = None  # the loss of any so many machines, with all their nodes; None from an older release
    fatal_machines: list[NodeName] = []  # those whose loss alone is not survived, each by its first node


class BucketStatus(Struct, frozen=True):
    info: BucketInfo
    survives: BucketSurvival
    unmet_needs: list[str]  # in words, the latency needs that its shards do not meet now
    notes: list[str] = []  # what is unsafe about its placement or its next puts, and what to do
    free_size: int | None = None  # how much more it can take, before coding; None from an older release


class Event(Struct, frozen=True):
    time: float  # in seconds since 1970
    text: str
    job: JobStatus | None = None  # if the event is the end of a job


class Status(Struct, frozen=True):
    nodes: list[NodeStatus]
    objects: ObjectCounts
    repair: RepairStatus
    buckets: list[BucketStatus]
    notes: list[str]  # what is wrong, what is being waited for, and what to do
    unreadable: list[str]  # BUCKET/KEY of the first few unreadable objects
    events: list[Event]
    halted: str | None  # why the catalog refuses writes, if it does
    coordinator: str  # the URL of the one that responded
    daemons: list[DaemonStatus] = []  # the coordinators and gateways; empty from release 0.1.0
    waiting: list[WaitingFeature] = []  # for daemons to be upgraded
    conversions: list[ConversionStatus] = []  # of the buckets that have segments of an earlier code or placement


class BucketDetail(Struct, frozen=True):
    status: BucketStatus
    groups: tuple[Group, ...]
    stored_bytes: dict[NodeName, int]
    demand: dict[str, tuple[int, int]]  # reads and writes, by place
    sites: dict[NodeName, str] = {}  # of the nodes in the groups; empty from an older release


class PollRepair(Struct, frozen=True):
    """Asks for the progress of repairs and moves."""

    request: Id  # the same in every poll of one command
    immediate: bool = field(name="urge")  # treat nodes that are down as lost, for as long as the polling lasts


class RepairProgress(Struct, frozen=True):
    idle: bool = field(name="settled")  # nothing is running, and nothing more can be done
    moving: bool  # the latest rebalance is unfinished
    remaining_bytes: int  # the plain size of the segments that still have a step due
    blockers: list[str] = field(name="obstacles")  # in words, what keeps the rest from being done
    misplaced_segments: int = 0  # the latest rebalance has ended without moving these, for want of room or shards


class SetControls(Struct, frozen=True):
    """Changes the controls. None leaves one as it is."""

    paused: bool | None = None
    limit_bytes_per_second: Annotated[int, Meta(ge=0)] | None = None  # 0 lifts it
    stop_moving: bool = False  # stop the rebalance that is under way
    request_id: RequestId = None


class Rebalance(Struct, frozen=True):
    """Plans every bucket again, after any of these changes, and starts moving shards to the new plans."""

    topology: bytes | None = None  # a placement.Topology, as JSON
    drain: NodeName | None = None  # a node to move all shards off
    resume: NodeName | None = None  # a draining node that is to stay after all
    forget: NodeName | None = None  # a node to remove from the cluster
    force: bool = False  # forget it even if objects need its shards
    measured: bool = False  # plan cost buckets from the counted reads and writes
    dry_run: bool = False
    request_id: RequestId = None


class Move(Struct):
    """The shards of one bucket that a rebalance takes from one node to another."""

    bucket: str
    source: NodeName | None  # None for an added copy
    target: NodeName | None  # None for a copy that is only removed
    shards: int = 0
    bytes: int = 0


class RebalancePlan(Struct, frozen=True):
    moves: list[Move]
    notes: list[str]


class Finding(Struct, frozen=True):
    """Damage that was found in an object's shards."""

    node: NodeName | None  # None if the shards disagree and none can be blamed
    bucket: str
    key: str
    index: int | None  # the damaged shard's, if it is known
    cause: str  # what is wrong, in words


class Scrub(Struct, frozen=True):
    request: Id  # a new one starts a pass, unless one is under way


class ScrubStatus(Struct, frozen=True):
    done: bool
    segments: int  # checked so far
    total_segments: int
    checked_bytes: int
    unchecked_shards: int  # on nodes that were not up, or that failed
    damaged: list[Finding]  # empty until the scrub is done


class Rebuild(Struct, frozen=True):
    request: Id  # a new one starts a rebuild, unless one is under way


class RebuildResult(Struct, frozen=True):
    outdated: bool  # the catalog was lost, or was an old copy
    epoch: int  # the catalog's, after the rebuild
    nodes: int  # that were read
    away: list[NodeName]  # the names of the nodes that could not be read
    buckets: int
    objects: int
    adopted: int  # objects that the catalog lacked
    removed: int  # objects that it listed, and that had been deleted
    adopted_shards: int
    damaged_shards: int
    in_doubt: int  # versions that an operator must adopt or discard


class RebuildStatus(Struct, frozen=True):
    phase: str  # nodes, marks (the tombstones), records, shards or done
    fraction: float  # of the phase
    blocker: str | None = field(name="obstacle")  # what keeps it from going on
    result: RebuildResult | None = None  # once it is done


class InDoubtVersion(Struct, frozen=True):
    """A version that nodes hold, with no evidence that its put was acknowledged or that it was not."""

    version: str
    bucket: str
    key: str
    size: int
    parts: list[int]  # the numbers that were found, of a multipart upload
    whole: bool  # enough shards were found to read it
    replaces: bool  # an object is under its key
    overtaken: bool  # that object, or a delete of the key, came after this put began, or may have
    expired: bool = False  # it is so old that the tombstone of a delete would be gone; `overtaken` is then set too


class ListInDoubt(Struct, frozen=True):
    after: str = ""  # the listing begins after this version


class ResolveInDoubt(Struct, frozen=True):
    version: Id
    force: bool = False  # adopt it even if it replaces an object, or was overtaken
    request_id: RequestId = None


class CredentialRef(Struct, frozen=True):
    name: str  # or its id


class GetCredential(CredentialRef, frozen=True):
    can_rotate: bool = False  # a gateway of an older release does not say so


class IssueCredential(Credential, frozen=True):
    request_id: RequestId = None


class RevokeCredential(CredentialRef, frozen=True):
    request_id: RequestId = None


class IssuedCredential(Struct, frozen=True):
    credential: Credential
    secret: str

    @property
    def token(self) -> str:
        return f"{self.credential.id}.{self.secret}"


REGISTER = Route("register", Register, RegisterResponse)
STATUS = Route("status", Empty, Status)
SHOW_BUCKET = Route("show-bucket", BucketRef, BucketDetail)
POLL_REPAIR = Route("follow", PollRepair, RepairProgress)
SET_CONTROLS = Route("set-controls", SetControls, Empty)
REBALANCE = Route("rearrange", Rebalance, RebalancePlan, timeout_seconds=600)
SCRUB = Route("scrub", Scrub, ScrubStatus)
REBUILD = Route("rebuild", Rebuild, RebuildStatus, timeout_seconds=30)
LIST_IN_DOUBT = Route("list-doubts", ListInDoubt, list[InDoubtVersion], timeout_seconds=60)
ADOPT = Route("adopt", ResolveInDoubt, InDoubtVersion, timeout_seconds=6 * 3600)  # it reads every shard of the version
DISCARD = Route("discard", ResolveInDoubt, InDoubtVersion, timeout_seconds=60)
ISSUE_CREDENTIAL = Route("issue-credential", IssueCredential, IssuedCredential)
REVOKE_CREDENTIAL = Route("revoke-credential", RevokeCredential, Empty)
LIST_CREDENTIALS = Route("list-credentials", Empty, list[Credential])
GET_CREDENTIAL = Route("get-credential", GetCredential, IssuedCredential)
METRICS_TOKEN = Route("metrics-token", Empty, str)
