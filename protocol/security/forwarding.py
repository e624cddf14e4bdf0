"""Binds a write grant to the targets that its lease names.

A client carries the targets from the coordinator to the nodes, so it could change them. The grant therefore holds a
forwarding signature for each target that forwards, over the whole tree below it. A node can check its own part without
the rest, and refuses a change at any depth before it has contacted anything.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol, Self, TypeVar

import msgspec

from ..errors import Denied
from .tokens import Grant, Signer

# A grant travels in a header, of which a node reads at most 8,190 bytes. It has room for this many signatures.
MAX_FORWARDING_NODES = 400


class Tree(Protocol):
    """What is signed of a target. Fields are named one by one, since a client drops those that it does not know."""

    @property
    def index(self) -> int: ...
    @property
    def node(self) -> str: ...
    @property
    def identity(self) -> str: ...
    @property
    def url(self) -> str: ...
    @property
    def forward(self) -> Sequence[Self]: ...


_Tree = TypeVar("_Tree", bound=Tree)


def descend(targets: Sequence[_Tree]) -> Iterator[_Tree]:
    """The targets and all below them, depth first. It does not recurse, since a client chooses the depth."""
    pending = list(reversed(targets))
    while pending:
        target = pending.pop()
        yield target
        pending.extend(reversed(target.forward))


def sign_forwarding(signer: Signer, segment_id: str, targets: Sequence[Tree]) -> list[str]:
    """The forwarding signatures for a lease's grant."""
    return [_signature(signer, segment_id, target) for target in descend(targets) if target.forward]


def require_forwarding(signer: Signer, grant: Grant, target: Tree) -> None:
    """Raise unless the target forwards nowhere, or exactly as the grant's lease says."""
    signatures = (_signature(each, grant.subject, target) for each in signer.accepted)
    if target.forward and (grant.forwarding_signatures or frozenset()).isdisjoint(signatures):
        raise Denied("The upload is to be forwarded to other targets than its lease names. Send the lease's own.")


def _signature(signer: Signer, segment_id: str, target: Tree) -> str:
    # With the number of each one's children, the list determines the tree's shape.
    below = [
        (child.index, child.node, child.identity, child.url, len(child.forward)) for child in descend(target.forward)
    ]
    return signer.forwarding(msgspec.msgpack.encode((segment_id, target.index, target.identity, below)))
