"""What clients ask a coordinator about buckets and objects."""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from ...codec.code import Code
from .. import limits
from ..formats.records import Part, Segment, Size
from ..formats.registry import Placement
from ..ids import Id, NodeName
from .node_api import Receipt, Target
from .route import Empty, RequestId, Route

PageSize = Annotated[int, Meta(ge=0, le=limits.PAGE)]
Etag = Annotated[str, Meta(max_length=160)]  # a part's also holds its checksum
Blake3 = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]

MOST_LANDMARKS = 128

# A committed shard is `ok`, `down` or `lost`, as its node is up, down or lost. A `stale` or `damaged` shard is no
# longer committed, but may still rescue a read.
ShardState = Literal["ok", "down", "lost", "stale", "damaged"]


class _MayBeStale(Struct, frozen=True, kw_only=True):
    """As a keyword-only field, it follows those of every subclass."""

    stale: bool = False  # it comes from an offline read, so a later write or delete may have been missed


class ObjectInfo(_MayBeStale, frozen=True):
    """One version of an object. `etag` is the one that the writer gave, or else derives from the content."""

    bucket: str
    key: str
    version: str
    size: int
    blake3: str | None  # of the whole content; None for a multipart upload
    etag: str
    time_ns: int  # of the commit, since 1970
    headers: dict[str, str]  # HTTP headers to serve it with, such as its content type
    metadata: dict[str, str]  # the user's own
    part_sizes: tuple[int, ...]  # one for each part, or a single one for a plain put


class ListedObject(Struct, frozen=True):
    """One object in a listing."""

    key: str
    size: int
    etag: str
    time_ns: int


class ObjectDetails(Struct, frozen=True, array_like=True):
    """What a sync compares, beyond the size."""

    blake3: str | None
    metadata: dict[str, str]


class Page(Struct, frozen=True):
    """One page of a listing."""

    objects: list[ListedObject]
    prefixes: list[str]  # each stands for all the keys that begin with it, and ends with the delimiter
    next: str | None  # the `after` of the next page; None if this is the last
    details: list[ObjectDetails | None] | None = None  # for each object, if asked for; a released coordinator has none


class Precondition(Struct, frozen=True):
    """What must be under the key for a write or a delete to go ahead: nothing, or a version with this ETag."""

    absent: bool = False
    etag: Etag | None = None  # "*" matches any
    time_ns: int | None = None  # with `etag`, which equal contents share, it names one version


class Begin(Struct, frozen=True):
    """Asks for a lease to write one segment: a plain put or a piece of one, or a part of a multipart upload."""

    bucket: str
    key: str
    size_hint: int = 0  # the expected bytes, so that nodes with too little room are left out; 0 if unknown
    at: str | None = None  # the client's place in the topology
    avoid: tuple[NodeName, ...] = ()  # the names of nodes that just failed this client
    upload: Id | None = None  # for a part
    part: Part = 0  # its number from 1, or 0 for a plain put
    retry_seconds: Annotated[float, Meta(ge=0)] = 0  # how much longer than usual the lease must outlast an outage
    # Whether the coordinator may cut the put into segments. Its later ones then name its `upload` and their `part`,
    # and their `size_hint` is what remains of it.
    may_cut: bool = False
    resumable: bool = False  # whether the segments are to be kept for another put to go on from
    near: str | None = None  # as in `Locate`


class Lease(Struct, frozen=True):
    """Where to write a segment. Unless the lease is renewed or committed, it expires and the shards are deleted."""

    segment: Segment  # its size is 0, since that is known only at the commit
    targets: tuple[Target, ...]
    margin: int  # the bucket's write rule
    grant: str  # lets the client write this segment to nodes
    renew_seconds: float  # how often to renew the lease
    # If the put is cut, the most that this segment is to hold. The segment's version is then the id of its upload, and
    # unless it is resumable, also that of a lease on the whole put.
    segment_bytes: int = 0


class LeaseRef(Struct, frozen=True):
    bucket: str
    segment: Id


class Commit(Struct, frozen=True):
    """Ends a lease, and makes its segment the key's live version or a part of its upload."""

    bucket: str
    segment: Segment  # the lease's, with its final size
    receipts: list[Receipt]
    blake3: Blake3  # of the segment's plain bytes; in a put that is cut, of all bytes up to the segment's end
    etag: Etag | None = None
    headers: dict[str, str] = {}
    metadata: dict[str, str] = {}
    condition: Precondition = Precondition()


class Locate(Struct, frozen=True):
    """Asks for a key's live version, and where its shards are."""

    bucket: str
    key: str
    offset: int | None = 0  # of the first byte wanted, from the end if negative; None asks for no shards
    at: str | None = None  # the client's place in the topology
    reading: bool = False  # whether to count this as a read in the demand at that place
    lease: Id | None = None  # if this read lease is held, the answer is of its version, even if that is no longer live
    near: str | None = None  # the place that the client has measured; unlike `at`, an unknown one is ignored


class Copy(Struct, frozen=True, array_like=True):
    """One shard on one node. `round`, `generation` and `coefficients` are as in the shard's metadata."""

    index: int
    round: Id
    generation: int
    node: NodeName
    url: str
    state: ShardState
    coefficients: bytes


class LocatedSegment(Struct, frozen=True):
    id: Id
    offset: int  # of its first byte in the object
    size: Size
    copies: list[Copy]  # the best to read first


class Located(Struct, frozen=True):
    info: ObjectInfo
    code: Code
    segments: list[LocatedSegment]  # from the one that holds the offset; a large object takes further calls
    grant: str  # lets the client read this version from nodes
    renew_seconds: float = 0  # how often to renew a read lease; 0 from a coordinator that gives none
    client_address: str | None = None  # as the coordinator sees it; None unless the cluster has landmarks
    remote_sites: dict[NodeName, str] = {}  # of the listed nodes that are known not to be on the client's site


class Landmark(Struct, frozen=True):
    """A node to which a client can measure its distance."""

    node: NodeName
    url: str
    places: Annotated[tuple[str, ...], Meta(min_length=1)]  # those around its address, outermost first


class Landmarks(Struct, frozen=True):
    client_address: str  # as the coordinator sees it
    by_address: str | None  # the place that this address suggests
    landmarks: Annotated[list[Landmark], Meta(max_length=MOST_LANDMARKS)]  # empty unless there are several places


def common_places(each_places: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    """The places around all of several nodes, given those around each."""
    levels = zip(*each_places, strict=False)
    return tuple(level[0] for level in levels if len(set(level)) == 1)


class HoldVersion(Struct, frozen=True):
    """Takes a read lease on a live version, or renews it. The version's shards stay while the lease lasts."""

    bucket: str
    key: str
    version: Id
    lease: Id  # chosen by the client
    retry_seconds: Annotated[float, Meta(ge=0)] = 0  # how much longer than usual the lease must outlast an outage


class ReleaseVersion(Struct, frozen=True):
    bucket: str
    lease: Id


class Delete(Struct, frozen=True):
    bucket: str
    key: str
    request: Id  # chosen by the client, so that a repeated request cannot delete a newer version
    condition: Precondition = Precondition()


class List(Struct, frozen=True):
    bucket: str
    prefix: str = ""
    delimiter: str = ""  # keys that have it after the prefix are grouped, up to its first occurrence
    after: str = ""  # the listing begins after this key
    limit: PageSize = limits.PAGE
    details: Annotated[tuple[str, ...], Meta(max_length=8)] | None = None  # asks for them, with this metadata


class Suspect(Struct, frozen=True):
    """A reader found damage in this segment. The coordinator does not trust the report, and audits the segment."""

    bucket: str
    segment: Id


class FailedNodes(Struct, frozen=True):
    """Requests to these nodes failed. The coordinator does not trust the report, and probes them."""

    nodes: Annotated[tuple[NodeName, ...], Meta(max_length=limits.BATCH)]


class CreateBucket(Struct, frozen=True):
    id: Id  # chosen by the client, so that a repeated request is recognised
    name: str
    code: Code | None = None  # None is 4+4, or the widest code that fits
    placement: Placement = "spread"
    margin: Literal[0, 1] = 1  # node losses that a put must be able to survive before it commits
    request_id: RequestId = None
    offline_reads: bool = False


class BucketRef(Struct, frozen=True):
    bucket: str


class DeleteBucket(BucketRef, frozen=True):
    request_id: RequestId = None


class BucketInfo(Struct, frozen=True):
    """A bucket's settings, and how much it holds."""

    name: str
    code: Code
    placement: Placement
    margin: int  # node losses that a put must be able to survive before it commits
    time_ns: int  # of its creation, since 1970
    objects: int
    size: int  # the plain bytes of its objects
    offline_reads: bool = False  # whether a site that is cut off from the catalog may read it


class UnfinishedPut(Struct, frozen=True):
    """Marks an upload whose parts are the segments of one put."""

    size: int  # as expected; 0 if unknown
    resumable: bool


class Upload(Struct, frozen=True):
    """A multipart upload in progress. Its id becomes the version's."""

    bucket: str
    key: str
    id: Id  # the coordinator chooses it, and ignores the one in a request
    headers: dict[str, str] = {}
    metadata: dict[str, str] = {}
    time_ns: int = 0  # of its creation, since 1970
    put: UnfinishedPut | None = None  # the coordinator sets it, and ignores the one in a request


class UploadRef(Struct, frozen=True):
    bucket: str
    key: str
    upload: Id


class UploadedPart(Struct, frozen=True):
    number: int
    size: int
    etag: str
    time_ns: int


class ListParts(Struct, frozen=True):
    bucket: str
    key: str
    upload: Id
    after: Part = 0  # the listing begins after this part's number
    limit: Part = limits.PARTS


class Parts(Struct, frozen=True):
    upload: Upload
    parts: list[UploadedPart]


class Complete(Struct, frozen=True):
    """Makes the listed parts of an upload the key's live version. Its other parts are deleted."""

    bucket: str
    key: str
    upload: Id
    parts: Annotated[list[tuple[Part, Etag]], Meta(min_length=1, max_length=limits.PARTS)]  # in order
    etag: Etag | None = None  # for the whole object
    condition: Precondition = Precondition()
    headers: dict[str, str] | None = None  # in place of the upload's
    request_id: RequestId = None
    metadata: dict[str, str] | None = None  # likewise
    blake3: Blake3 | None = None  # of the whole content, if the upload is a put that was cut into segments


class ListUploads(Struct, frozen=True):
    bucket: str
    prefix: str = ""
    after_key: str = ""  # the listing begins after this key and upload
    after_upload: str | None = None  # None skips every upload of `after_key`
    limit: PageSize = limits.PAGE
    puts: bool = False  # lists the unfinished puts, in place of the multipart uploads


BEGIN = Route("begin", Begin, Lease, timeout_seconds=30)
RENEW = Route("renew", LeaseRef, Empty)
ABANDON = Route("abandon", LeaseRef, Empty, timeout_seconds=3)
COMMIT = Route("commit", Commit, ObjectInfo)
LOCATE = Route("locate", Locate, Located, timeout_seconds=5)
HOLD_VERSION = Route("hold-version", HoldVersion, Empty, timeout_seconds=5)
RELEASE_VERSION = Route("release-version", ReleaseVersion, Empty, timeout_seconds=3)
DELETE = Route("delete", Delete, Empty)
LIST = Route("list", List, Page)
SUSPECT = Route("suspect", Suspect, Empty, timeout_seconds=2)
# A released coordinator lacks this route. Its 404 arrives as `Unreachable`, which a caller should ignore.
REPORT_FAILURE = Route("report-failure", FailedNodes, Empty, timeout_seconds=2)
LIST_LANDMARKS = Route("list-landmarks", Empty, Landmarks, timeout_seconds=2)  # likewise
CREATE_BUCKET = Route("create-bucket", CreateBucket, BucketInfo, timeout_seconds=120)
GET_BUCKET = Route("get-bucket", BucketRef, BucketInfo)
DELETE_BUCKET = Route("delete-bucket", DeleteBucket, Empty)
LIST_BUCKETS = Route("list-buckets", Empty, list[BucketInfo])
CREATE_UPLOAD = Route("create-upload", Upload, Upload)
LIST_PARTS = Route("list-parts", ListParts, Parts)
COMPLETE_UPLOAD = Route("complete-upload", Complete, ObjectInfo, timeout_seconds=60)
ABORT_UPLOAD = Route("abort-upload", UploadRef, Empty, timeout_seconds=60)
LIST_UPLOADS = Route("list-uploads", ListUploads, list[Upload])
