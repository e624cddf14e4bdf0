"""How an operator changes the cluster's secrets, and how nodes and gateways come by the new ones."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from ..ids import Id, NodeName
from ..security.keyring import DaemonRole, Keyring, SecretName, Stage
from .route import Empty, Route

# A daemon asks for its secrets with this and its public key. That is no secret: only the daemon can open the answer.
DAEMON_TOKEN_PREFIX = "daemon."

PUBLIC_KEY_PATTERN = r"\A[0-9a-f]{64}\Z"
PublicKey = Annotated[str, Meta(pattern=PUBLIC_KEY_PATTERN)]


class SecretsReport(Struct, frozen=True):
    """What a daemon says of its own secrets."""

    public_key: PublicKey | None = None  # to which new ones are sealed; None if it has no place to keep them
    version: Annotated[str, Meta(max_length=64)] = ""  # of those that it has
    certificate_expires: int | None = None  # in seconds since 1970; None without TLS
    renews_certificate: bool = False  # whether that is from the cluster's own CA
    problem: Annotated[str, Meta(max_length=500)] | None = None  # a clause on why it could not fetch or store them


class DaemonSecrets(Struct, frozen=True):
    """A node's, a gateway's or a standby's part of the secrets. Also a stored format."""

    version: str
    tokens: tuple[str, ...]  # of its role, the newest first; it presents that one, and accepts grants under any
    token_in_use: str  # with which a node signs receipts
    metrics_token: str
    authorities: tuple[str, ...] = ()  # the certificates of the cluster's CAs that it is to trust
    certificate: str | None = None  # its own with the chain, if that was renewed
    settings: dict[str, str] = {}  # for its settings file
    keyring: Keyring | None = None  # for a standby
    evicted_urls: tuple[str, ...] = ()  # which it is not to call

    def __repr__(self) -> str:
        return f"DaemonSecrets({self.version})"


class FetchSecrets(Struct, frozen=True):
    report: SecretsReport
    certificate: Annotated[str, Meta(max_length=32_768)] | None = None  # its own, to be renewed if that is due
    only_version: bool = False


class SealedSecrets(Struct, frozen=True):
    version: str
    is_changing: bool  # so that a gateway asks more often
    sealed: bytes | None = None  # DaemonSecrets, packed in their envelope


class Enroll(Struct, frozen=True):
    """A gateway or a standby has its key recorded. A node's is recorded when it registers."""

    url: Annotated[str, Meta(max_length=300)]
    report: SecretsReport


class ChangeSecrets(Struct, frozen=True):
    request: Id
    names: tuple[SecretName, ...] = ()
    if_present: bool = False  # leave out, and do not refuse, a secret that the cluster does not have
    evict_nodes: tuple[NodeName, ...] = ()
    evict_url: str | None = None  # of a gateway or a coordinator
    void_invitations: bool = False  # revoke every join token, as a change of any secret but the metrics token does
    force: bool = False
    cancel: bool = False


class SecretInfo(Struct, frozen=True):
    name: SecretName
    fingerprint: str | None  # None if the cluster has no such secret
    changed_at: float | None  # in seconds since 1970; None if it never has
    state: Literal["settled", "changing", "queued"]


class DaemonInfo(Struct, frozen=True):
    role: DaemonRole
    name: str  # a node's name, or another daemon's URL
    url: str
    state: Literal["current", "behind", "away", "unable"]
    problem: str | None  # what is wrong, and what to do
    certificate_expires: float | None  # in seconds since 1970


class SecretsStatus(Struct, frozen=True):
    secrets: list[SecretInfo]
    stage: Stage | None  # of the rotation under way
    waits: list[str]  # in words, what its next stage waits for
    waiting_brokers: list[str]  # the URLs of those that the operator has to change
    daemons: list[DaemonInfo]
    older_keys: list[str]  # the names of the clients' keys that derive from an earlier cluster key

    @property
    def is_changing(self) -> bool:
        return any(secret.state != "settled" for secret in self.secrets)


FETCH_SECRETS = Route("fetch-secrets", FetchSecrets, SealedSecrets)
ENROLL = Route("enroll", Enroll, Empty)
CHANGE_SECRETS = Route("change-secrets", ChangeSecrets, SecretsStatus, timeout_seconds=30)
SHOW_SECRETS = Route("show-secrets", Empty, SecretsStatus)
