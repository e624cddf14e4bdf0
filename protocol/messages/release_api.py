"""How daemons report their releases, and what `status` says of them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from .route import Empty, RequestId, Route

ANNOUNCE_SECONDS = 600  # between two reports of a daemon that is no node

ListedRole = Literal["coordinator", "standby", "gateway"]
Word = Annotated[str, Meta(max_length=64)]
Url = Annotated[str, Meta(max_length=300)]


class Release(Struct, frozen=True):
    """A stored format. The defaults describe release 0.1.0, which reports nothing."""

    version: Word | None = None
    build: Word | None = None  # a digest of its source files, which tells two builds of one version apart
    features: Annotated[tuple[Word, ...], Meta(max_length=256)] = ()


class AnnounceGateway(Struct, frozen=True):
    url: Url
    host: Url  # its machine's name, since gateways on several machines may have one loopback URL
    release: Release


class ForgetCoordinator(Struct, frozen=True):
    url: Url
    request_id: RequestId = None


class DaemonStatus(Struct, frozen=True):
    """A daemon that is no node. It is listed because it has reported lately, and may have stopped since."""

    role: ListedRole
    url: str
    version: str | None  # None for release 0.1.0
    build: str | None
    reported_at: float  # in seconds since 1970


class WaitingFeature(Struct, frozen=True):
    feature: str
    description: str
    daemons: list[str]  # those that lack it: nodes by name, and others by URL


ANNOUNCE_GATEWAY = Route("announce-gateway", AnnounceGateway, Empty, timeout_seconds=5)
FORGET_COORDINATOR = Route("forget-coordinator", ForgetCoordinator, Empty)
