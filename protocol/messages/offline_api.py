"""Offline reads: what a coordinator that is cut off from the catalog is asked, and what it asks the nodes.

They have routes of their own, so that only a client that will say that an answer may be stale is ever given one.
"""

from typing import Annotated, Any

from msgspec import Meta, Struct

from ...codec.code import Code
from .. import limits
from ..formats.records import ShardName, Version
from ..formats.registry import Entry
from ..ids import Id
from . import client_api, operator_api
from .release_api import Release, Url
from .route import Empty, Request, RequestId, Response, Route

_ANSWER_SECONDS = 60  # a node may first have to sort its records


class SetOfflineReads(Struct, frozen=True):
    bucket: str
    allowed: bool
    request_id: RequestId = None


class SyncStandby(Struct, frozen=True):
    """Registers a standby, and asks for the registry's entries that it lacks."""

    url: Url
    release: Release
    after_stamp: Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]


class KeyRange(Struct, frozen=True):
    """Asks a node for its commit records with keys from `low` to before `high`."""

    bucket: Id
    low: bytes
    high: bytes
    limit: Annotated[int, Meta(ge=1, le=limits.PAGE)]  # in keys


class RecordsInRange(Struct, frozen=True):
    versions: list[Version] = []
    complete_through: bytes | None = None  # if the range has more, the last key that this page covers
    is_sorted: bool = True  # if not, the node is still sorting its records, and has to be asked again


class Holdings(Struct, frozen=True):
    """Asks a node for its tombstones of these keys, and its shards of these extents."""

    bucket: Id
    keys: Annotated[list[str], Meta(max_length=limits.PAGE)]
    extents: Annotated[list[Id], Meta(max_length=limits.PAGE)]
    with_coefficients: bool = False


class HeldShard(Struct, frozen=True, array_like=True):
    name: ShardName
    code: Code
    generation: int
    is_committed: bool  # as far as the node has heard
    coefficients: bytes


class Held(Struct, frozen=True):
    tombstones: dict[str, int]  # their stamps, by key
    shards: list[HeldShard]


def _offline(route: Route[Request, Response]) -> Route[Request, Response]:
    return Route(f"offline-{route.name}", route.request, route.response, _ANSWER_SECONDS)


# At a coordinator that has the catalog.
SET_OFFLINE_READS = Route("set-offline-reads", SetOfflineReads, client_api.BucketInfo)
SYNC_STANDBY = Route("sync-standby", SyncStandby, list[Entry], timeout_seconds=5)

# At any coordinator. All but the first give `Unreachable` unless it is cut off, and the bucket allows offline reads.
IS_CUT_OFF = Route("is-cut-off", Empty, bool, timeout_seconds=15)
LOCATE = _offline(client_api.LOCATE)
LIST = _offline(client_api.LIST)
GET_BUCKET = _offline(client_api.GET_BUCKET)
LIST_BUCKETS = _offline(client_api.LIST_BUCKETS)
GET_CREDENTIAL = _offline(operator_api.GET_CREDENTIAL)

# At a node.
RECORDS_IN_RANGE = Route("records-in-range", KeyRange, RecordsInRange)
HOLDINGS = Route("holdings", Holdings, Held)

# By the name of the route that each stands in for.
SUBSTITUTES: dict[str, Route[Any, Any]] = {
    client_api.LOCATE.name: LOCATE,
    client_api.LIST.name: LIST,
    client_api.GET_BUCKET.name: GET_BUCKET,
    client_api.LIST_BUCKETS.name: LIST_BUCKETS,
    operator_api.GET_CREDENTIAL.name: GET_CREDENTIAL,
}
