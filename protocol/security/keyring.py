"""The cluster's secrets as a coordinator holds them, and the stages in which they change. No I/O. Stored formats.

    stage      in use   accepted   who must have the stage before the next begins
    prepare    old      both       coordinators; no other daemon is told of the new secrets yet
    accept     old      both       every daemon
    use        new      both       every daemon, the named brokers, and the puts that began earlier
    refuse     new      new        every daemon

Invariants:
- Each change of a keyring raises its serial, and of two keyrings the one with the higher serial counts.
- What is in use at one stage is accepted at the stages before and after it. So daemons may be one stage apart.
- A secret is changed only once the secrets that would let a thief obtain its successor are refused. That is why a
  request may take several rotations, and why it voids every join token at once.
- An eviction is never undone.
- A client's key keeps its secret, which derives from the cluster's key of the time at which it was made.
"""

import secrets
from collections.abc import Collection, Iterable
from typing import Literal, get_args

from msgspec import Struct, structs

from . import tokens

SecretName = Literal["cluster-key", "nodes", "metrics", "broker", "ca"]
Stage = Literal["prepare", "accept", "use", "refuse"]
DaemonRole = Literal["coordinator", "node", "gateway", "standby"]

SECRET_NAMES: tuple[SecretName, ...] = get_args(SecretName)
STAGES: tuple[Stage, ...] = get_args(Stage)

_WORDS: dict[SecretName, str] = {
    "cluster-key": "the cluster's key",
    "nodes": "the nodes' secret",
    "metrics": "the metrics token",
    "broker": "the brokers' password",
    "ca": "the CA",
}

# Whoever can pass for a node is sent the brokers' password, and whoever can pass for a coordinator issues certificates.
# But whoever has the CA's key is sent the tokens. So if both keys change, the first rotation is repeated at the end.
_ROTATIONS: tuple[tuple[SecretName, ...], ...] = (("cluster-key", "nodes", "metrics"), ("broker", "ca"))
_REQUESTS_REMEMBERED = 32


class _Private(Struct, frozen=True):
    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"


class AuthorityFiles(_Private, frozen=True):
    """A CA, in PEM."""

    certificate: str
    key: str
    links: tuple[str, ...] = ()  # its key as certified by the CA before it, and so on back; the latest first


class Secrets(_Private, frozen=True):
    cluster_key: str
    key_generation: int  # how often the cluster's key has changed
    node_token: str
    metrics_token: str
    broker_password: str | None
    authority: AuthorityFiles | None = None


class Recipient(Struct, frozen=True):
    """A daemon that was in the cluster when a change was asked for."""

    role: DaemonRole
    id: str  # a node's identity; another daemon's public key or, while it has none, its address
    name: str  # a node's name, or another daemon's URL
    public_key: str | None  # None for a daemon that cannot take part yet


class Keyring(_Private, frozen=True):
    settled: Secrets  # those from before the rotation under way, until its last stage
    invitation_key: str  # signs join tokens
    serial: int = 0  # 0 while the secrets are those of the coordinator's settings
    daemon_version: str = ""  # changes whenever nodes and gateways have something new to fetch
    stage: Stage | None = None
    changing: tuple[SecretName, ...] = ()  # in the rotation under way
    successor: Secrets | None = None  # until the last stage
    queued: tuple[SecretName, ...] = ()  # for the rotations after it
    repeated: tuple[SecretName, ...] = ()  # for one more after those
    asked: tuple[SecretName, ...] = ()  # all that the operator has asked for, since no rotation was last under way
    forced: bool = False  # whether those rotations go on without whoever cannot follow
    recipients: tuple[Recipient, ...] = ()  # as of the latest request
    evicted: tuple[str, ...] = ()  # the ids and public keys of daemons that are never given a secret again
    evicted_urls: tuple[str, ...] = ()  # of evicted coordinators, to which nothing is sent until the change ends
    former_keys: tuple[str, ...] = ()  # the cluster's earlier keys, by generation; they open only clients' keys
    former_authorities: tuple[str, ...] = ()  # the earlier CAs' certificates, by which a late daemon's is recognised
    changed_at: dict[SecretName, float] = {}  # in Unix time
    requests: tuple[str, ...] = ()  # the ids of the latest ones

    @classmethod
    def first(cls, cluster_key: str, broker_password: str | None) -> "Keyring":
        node_token = tokens.token_of(cluster_key, tokens.NODE)
        return cls(Secrets(cluster_key, 0, node_token, tokens.metrics_token(node_token), broker_password), cluster_key)

    @property
    def in_use(self) -> Secrets:
        return self.successor if self.successor and self.stage == "use" else self.settled

    @property
    def accepted(self) -> tuple[Secrets, ...]:
        """The newest first."""
        return (self.successor, self.settled) if self.successor else (self.settled,)

    @property
    def shared(self) -> tuple[Secrets, ...]:
        """Those of which other daemons may be told, the newest first."""
        return (self.settled,) if self.stage == "prepare" else self.accepted

    @property
    def authorities(self) -> tuple[str, ...]:
        """The certificates that other machines are to trust, with that of the CA in use first."""
        return tuple(
            dict.fromkeys(each.authority.certificate for each in (self.in_use, *self.shared) if each.authority)
        )

    def will_change(self, name: SecretName) -> bool:
        """Whether even the newest secret of this name that daemons know is to be replaced."""
        return name in (*self.queued, *self.repeated) or (name in self.changing and self.stage == "prepare")

    def cluster_key(self, generation: int) -> str | None:
        for accepted in self.accepted:
            if accepted.key_generation == generation:
                return accepted.cluster_key
        return self.former_keys[generation] if 0 <= generation < len(self.former_keys) else None

    def recipient(self, daemon_id: str) -> Recipient | None:
        return next((recipient for recipient in self.recipients if recipient.id == daemon_id), None)


def in_words(names: Iterable[SecretName]) -> str:
    *others, last = (_WORDS[name] for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def with_implied(names: Collection[SecretName]) -> tuple[SecretName, ...]:
    """The nodes' secret and the metrics token begin as derived from the cluster's key, and so change with it."""
    implied = ("nodes", "metrics") if "cluster-key" in names else ()
    return tuple(name for name in SECRET_NAMES if name in names or name in implied)


def requested(
    keyring: Keyring,
    request_id: str,
    names: Collection[SecretName],
    recipients: Iterable[Recipient],
    *,
    evicted: Collection[str] = (),
    evicted_urls: Collection[str] = (),
    force: bool = False,
    void_invitations: bool = False,
) -> Keyring:
    """The keyring once it has taken a request. To ask again for what is under way adds nothing."""
    is_metrics_token_derived = "nodes" in names and "metrics" not in keyring.changed_at
    names = with_implied([*names, "metrics"] if is_metrics_token_derived else names)
    newly_evicted = tuple(daemon_id for daemon_id in dict.fromkeys(evicted) if daemon_id not in keyring.evicted)
    asked = () if newly_evicted else keyring.asked  # an evicted daemon may know the new secrets already
    added = [name for name in names if name not in asked]
    if added:
        keyring = structs.replace(keyring, recipients=tuple(recipients))
    if void_invitations or set(added) - {"metrics"}:
        keyring = structs.replace(keyring, invitation_key=secrets.token_hex(32))
    if {"cluster-key", "ca"} <= {*added}:
        keyring = structs.replace(keyring, repeated=_ROTATIONS[0])
    if void_invitations or newly_evicted:  # the nodes' version shows a restore that its backup lacks this
        keyring = structs.replace(keyring, daemon_version=_new_version(keyring.serial + 1))
    queued = with_implied([*keyring.queued, *added])
    return structs.replace(
        keyring,
        serial=keyring.serial + 1,
        queued=queued,
        asked=with_implied([*asked, *names]),
        forced=(keyring.forced or force) and bool(queued or keyring.stage),
        recipients=tuple(recipient for recipient in keyring.recipients if recipient.id not in evicted),
        evicted=(*keyring.evicted, *newly_evicted),
        evicted_urls=(*keyring.evicted_urls, *evicted_urls),
        requests=(*keyring.requests, request_id)[-_REQUESTS_REMEMBERED:],
    )


def for_standby(keyring: Keyring) -> Keyring:
    """Only what it takes to check tokens and to sign grants."""

    def reduced(each: Secrets) -> Secrets:
        return structs.replace(each, broker_password=None, authority=None)

    successor = reduced(keyring.shared[0]) if len(keyring.shared) > 1 else None
    stage = keyring.stage if successor else None
    return Keyring(
        reduced(keyring.settled), "", keyring.serial, stage=stage, successor=successor, former_keys=keyring.former_keys
    )


def cancelled(keyring: Keyring, request_id: str) -> Keyring:
    """Drops what is queued, and the rotation under way unless its secrets are in use."""
    requests = (*keyring.requests, request_id)[-_REQUESTS_REMEMBERED:]
    keyring = structs.replace(
        keyring,
        serial=keyring.serial + 1,
        queued=(),
        repeated=(),
        evicted_urls=(),
        asked=keyring.changing,
        requests=requests,
    )
    if keyring.stage in ("use", "refuse"):
        return keyring
    return _for_daemons(structs.replace(keyring, stage=None, changing=(), successor=None, asked=(), forced=False))


def advanced(keyring: Keyring, now: float) -> Keyring:
    """The keyring at its next stage."""
    keyring = structs.replace(keyring, serial=keyring.serial + 1)
    if keyring.stage == "prepare":
        return _for_daemons(structs.replace(keyring, stage="accept"))
    if keyring.stage == "accept":
        return _for_daemons(structs.replace(keyring, stage="use"))
    if keyring.stage == "use":
        return _for_daemons(_refusing(keyring, now))
    if not keyring.queued:
        keyring = structs.replace(keyring, queued=keyring.repeated, repeated=())
    for rotation in _ROTATIONS:
        if changing := tuple(name for name in rotation if name in keyring.queued):
            return structs.replace(
                keyring,
                stage="prepare",
                changing=changing,
                successor=_successor(keyring.settled, changing),
                queued=tuple(name for name in keyring.queued if name not in changing),
            )
    return structs.replace(keyring, stage=None, changing=(), asked=(), forced=False)


def serial_in(version: str) -> int:
    """Of the keyring that a `daemon_version` comes from."""
    serial = version.partition("-")[0]
    return int(serial) if serial.isdecimal() else 0


def _new_version(serial: int) -> str:
    """The random part tells apart two keyrings with one serial, on either side of a restore of the catalog."""
    return f"{serial}-{secrets.token_hex(4)}"


def _for_daemons(keyring: Keyring) -> Keyring:
    return structs.replace(keyring, daemon_version=_new_version(keyring.serial))


def _refusing(keyring: Keyring, now: float) -> Keyring:
    old = keyring.settled
    if "cluster-key" in keyring.changing:
        keyring = structs.replace(keyring, former_keys=(*keyring.former_keys, old.cluster_key))
    if "ca" in keyring.changing and old.authority:
        keyring = structs.replace(keyring, former_authorities=(*keyring.former_authorities, old.authority.certificate))
    if not (keyring.queued or keyring.repeated):
        keyring = structs.replace(keyring, evicted_urls=())  # a new coordinator may be given one of them
    changed_at = keyring.changed_at | dict.fromkeys(keyring.changing, now)
    return structs.replace(keyring, stage="refuse", settled=keyring.in_use, successor=None, changed_at=changed_at)


def _successor(old: Secrets, changing: Collection[SecretName]) -> Secrets:
    new = old
    if "cluster-key" in changing:
        new = structs.replace(new, cluster_key=secrets.token_hex(32), key_generation=old.key_generation + 1)
    if "nodes" in changing:
        new = structs.replace(new, node_token=f"{tokens.NODE}.{secrets.token_hex(20)}")
    if "metrics" in changing:
        new = structs.replace(new, metrics_token=f"metrics.{secrets.token_hex(20)}")
    if "broker" in changing:
        new = structs.replace(new, broker_password=f"p{secrets.token_hex(20)}")  # nats-server wants a letter first
    if "ca" in changing and old.authority:
        from .certificates import Authority  # slow to load, and seldom needed

        authority = Authority(old.authority.certificate, old.authority.key, old.authority.links).successor()
        new = structs.replace(new, authority=AuthorityFiles(authority.certificate, authority.key, authority.links))
    return new
