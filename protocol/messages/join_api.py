"""What a host asks a coordinator in order to join, and the invitations that let it."""

from typing import Annotated, Literal, cast, get_args

from msgspec import Meta, Struct

from ..errors import Denied
from ..ids import CheckedNodeId, Id, NodeName
from ..security import tokens
from .route import Empty, Route
from .secrets_api import PublicKey

Daemon = Literal["node", "broker", "gateway", "coordinator"]

INVITATION_ID_PATTERN = r"\A[0-9a-f]{12}\Z"
_INVITATION_PREFIX = "join"


def invitation(cluster_key: str, role: Daemon, expires: float, nonce: str | None = None) -> str:
    """A credential that is good for joining in one role, and for nothing else. Its secret is not stored anywhere."""
    return tokens.token_of(cluster_key, "-".join(filter(None, (_INVITATION_PREFIX, role, nonce, str(int(expires))))))


class Invitation(Struct, frozen=True):
    """What may be shown of a join token. Also a stored format."""

    id: str
    role: Daemon
    expires: int  # in seconds since 1970
    key: str  # the fingerprint of the key that signed it
    issued: float | None = None  # None if the cluster first saw it when it was used


def invitation_id(token: str) -> str:
    return tokens.fingerprint(token)


def describe_invitation(cluster_key: str, token: str, issued: float | None = None) -> Invitation:
    """Of a genuine one."""
    role = cast(Daemon, invited_as(token))
    expires = int(token.partition(".")[0].rpartition("-")[2])
    return Invitation(invitation_id(token), role, expires, tokens.fingerprint(cluster_key), issued)


def invited_as(token: str) -> Daemon | None:
    """The role that a credential claims to invite to. None for a client's credential."""
    kind, _, rest = token.partition("-")
    role = rest.partition("-")[0]
    return cast(Daemon, role) if kind == _INVITATION_PREFIX and role in get_args(Daemon) else None


def check_invitation(cluster_key: str, token: str, now: float) -> Daemon:
    """Return the role that the invitation is for, or raise Denied."""
    name = token.partition(".")[0]
    role = invited_as(token)
    if not role or not tokens.same(token, tokens.token_of(cluster_key, name)):
        raise Denied(
            "This is not a join token of this cluster, or all were revoked since, as by a change of secrets. "
            "`planaria coordinator invite` prints one."
        )
    expires = int(name.rpartition("-")[2])
    if now > expires:
        raise Denied(f"The join token has expired. On a coordinator, run `planaria coordinator invite {role}`.")
    return role


class Join(Struct, frozen=True):
    hosts: Annotated[tuple[str, ...], Meta(min_length=1, max_length=16)]  # DNS names and IP addresses to certify
    signing_request: Annotated[str, Meta(max_length=8192)]  # in PEM
    name: NodeName | None = None  # a node's
    identity: CheckedNodeId | None = None  # of the node's data directory, if it has one already
    replace: bool = False  # whether it may take the name of another node
    standby: bool = False  # a coordinator that is never to have the catalog, nor the CA's key
    public_key: PublicKey | None = None  # to which its secrets are to be sealed


class JoinResponse(Struct, frozen=True):
    cluster: Id
    certificate: str  # the new daemon's, in PEM
    coordinators: tuple[str, ...]  # their URLs
    settings: dict[str, str | float | int | bool | list[str]]  # what the role needs, secrets included
    authority_key: str | None = None  # the CA's private key, for a new coordinator alone
    # For a node, its domain in the topology, or "" if it has none. None from a release that ignores a node's own.
    topology_domain: str | None = None
    authorities: tuple[str, ...] = ()  # the certificates of the cluster's CAs, once its secrets have changed
    keyring: bytes | None = None  # likewise, and for a new coordinator alone
    keys_revoked: bool = False  # the machine was evicted, so it is to make new keys and ask again


class RevokeInvitation(Struct, frozen=True):
    id: Annotated[str, Meta(pattern=INVITATION_ID_PATTERN)]
    is_from_token: bool = False  # the id was computed from a whole token, and so need not be listed


JOIN = Route("join", Join, JoinResponse)
# Any of the cluster's credentials may ask. A response shows that the coordinator reaches the catalog.
LIST_COORDINATORS = Route("roster", Empty, list[str], timeout_seconds=5)
# Likewise. It gives the certificates of the cluster's CAs, or none if its secrets have never changed.
LIST_AUTHORITIES = Route("list-authorities", Empty, list[str], timeout_seconds=5)
LIST_INVITATIONS = Route("list-invitations", Empty, list[Invitation])
REVOKE_INVITATION = Route("revoke-invitation", RevokeInvitation, Empty)
