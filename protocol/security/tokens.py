"""Secrets and signatures. At first all derive from the cluster's key; keyring.py has how they change."""

import hmac
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import msgspec

from ..errors import Denied
from ..formats.records import Segment
from ..ids import NodeId

Verb = Literal["read", "write", "manage"]  # to read a version, to write a segment, to manage a node
GRANT_SECONDS = 6 * 3600
_SIGNED_CODE_FIELDS = ("k", "n", "d", "r", "alpha", "beta", "packets", "point", "construction")
_FORWARDING_SIGNATURE_DIGITS = 16  # It can be short, since each guess at one takes a request to a node.

# The ids of the credentials that every cluster has.
ADMIN = "admin"
NODE = "node"
GATEWAY = "gateway"
STANDBY = "standby"  # only to enroll, since the first admin's token would not show that its holder has the key


def _sign(key: str, purpose: str, message: bytes) -> str:
    return hmac.digest(key.encode(), purpose.encode() + b"\0" + message, "sha256").hex()[:40]


def _bytes(text: str) -> bytes:
    return text.encode(errors="replace")


def same(one: str, other: str) -> bool:
    """Compare two secrets in constant time."""
    return hmac.compare_digest(_bytes(one), _bytes(other))


def secret_of(cluster_key: str, credential: str) -> str:
    return _sign(cluster_key, "secret", _bytes(credential))


def token_of(cluster_key: str, credential: str) -> str:
    """What the owner of a credential presents to a coordinator."""
    return f"{credential}.{secret_of(cluster_key, credential)}"


def metrics_token(node_token: str) -> str:
    """The first one derives from the nodes' token, so that a node can check it with no coordinator."""
    return token_of(node_token, "metrics")


def fingerprint(secret: str) -> str:
    """Tells one secret from another, and gives neither away."""
    return _sign(secret, "fingerprint", b"")[:12]


@dataclass(frozen=True, slots=True)
class Grant:
    """A coordinator's signed permission to do one thing on a node."""

    verb: str
    subject: str  # the id of the version, segment or node
    stamp: int  # of the lease, for a write; the node compares it with the segment's fence
    expires: int  # in seconds since 1970, by the coordinator's clock
    # One for each node that may forward the write (forwarding.py). None in a grant of version 1, which does not say.
    forwarding_signatures: frozenset[str] | None = None

    def require(self, verb: Verb, subject: str, now: float) -> None:
        if (self.verb, self.subject) != (verb, subject):
            raise Denied("The token was issued for something else.")
        if now > self.expires:
            raise Denied("The token has expired. Ask the coordinator again.")


def newest(grants: Iterable[str]) -> str:
    """The grant that expires last. A batch is sent under it, so that an expired grant fails only its own request."""
    return max(grants, key=lambda grant: grant.split(".")[-2:])


@dataclass(frozen=True, repr=False)
class Signer:
    """Signs the grants and receipts that clients carry between coordinators and nodes. Both know the nodes' token."""

    node_token: str
    also_accepted: tuple[str, ...] = ()  # while the nodes' token changes

    @property
    def accepted(self) -> "list[Signer]":
        """One for each token whose signatures count."""
        return [self, *map(Signer, self.also_accepted)]

    @classmethod
    def of(cls, in_use: str, accepted: Iterable[str]) -> "Signer":
        return cls(in_use, tuple(dict.fromkeys(token for token in accepted if token != in_use)))

    def grant(
        self, verb: Verb, subject: str, stamp: int, now: float, forwarding_signatures: Iterable[str] | None = None
    ) -> str:
        # A node that knows only version 1 needs exactly these five fields. It checks the signature over all of them
        # but never reads the first, so that is where version 2 puts the forwarding signatures.
        version = "1" if forwarding_signatures is None else "-".join(["2", *forwarding_signatures])
        claim = f"{version}.{verb}.{subject}.{stamp}.{int(now) + GRANT_SECONDS}"
        return f"{claim}.{_sign(self.node_token, 'grant', claim.encode())}"

    def verify(self, token: str) -> Grant:
        claim, _, signature = token.rpartition(".")
        if not any(same(signature, _sign(each.node_token, "grant", _bytes(claim))) for each in self.accepted):
            raise Denied("This needs a token from the cluster's coordinator.")
        version, verb, subject, stamp, expires = claim.split(".")
        forwarding_signatures = None if version == "1" else frozenset(version.split("-")[1:])
        return Grant(verb, subject, int(stamp), int(expires), forwarding_signatures)

    def forwarding(self, tree: bytes) -> str:
        return _sign(self.node_token, "forwarding", tree)[:_FORWARDING_SIGNATURE_DIGITS]

    def receipt(self, segment: Segment, index: int, identity: NodeId) -> str:
        """It signs a fixed list of fields, so that it stays the same between releases when a field is added."""
        code = {name: getattr(segment.code, name) for name in _SIGNED_CODE_FIELDS}
        fields = (
            segment.cluster,
            segment.bucket,
            segment.key,
            segment.version,
            segment.id,
            segment.part,
            code,
            segment.size,
        )
        return _sign(self.node_token, "receipt", msgspec.msgpack.encode((fields, index, identity)))
