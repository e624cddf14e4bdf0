"""Random ids, the two ways to refer to a node, and the stamps that order everything the catalog does.

A stamp is a log sequence number. The catalog gives them out in increasing order, so of two changes the one with the
higher stamp came later. It holds (epoch, sequence) in one integer, which compares as the pair does. A rebuild of a lost
or outdated catalog begins a new epoch, above every stamp that the nodes report.
"""

import os
from typing import Annotated, NewType

from msgspec import Meta

# Ids end up in file names, topics and URLs, so the decoder lets nothing else through.
_ID_PATTERN = Meta(pattern=r"\A[0-9a-f]{32}\Z")
Id = Annotated[str, _ID_PATTERN]

# What the operator calls a node. Topologies and placement groups use it, and it passes to a node's replacement.
NodeName = NewType("NodeName", str)
# The identity of a node's data directory. Whatever says where shards are stored uses it, since a replacement has none
# of them. It has no pattern of its own, because a layout marks a vacancy with an empty one.
NodeId = NewType("NodeId", str)
CheckedNodeId = Annotated[NodeId, _ID_PATTERN]  # for a field that the decoder must check as it does an `Id`

FIRST_ROUND = "0" * 32  # stands in for the round in the names of the shards that a put wrote

_EXTENT_DIGITS = 24

SEQUENCE_BITS = 48  # the low bits of a stamp; the epoch is above them


def new_id() -> str:
    return os.urandom(16).hex()


def extent_key(segment_id: str) -> str:
    """What the ids of all encodings of one extent share. A conversion gives an extent another encoding."""
    return segment_id[:_EXTENT_DIGITS]


def new_encoding_id(segment_id: str) -> str:
    """An id for a segment with the same bytes as this one."""
    while (other := extent_key(segment_id) + new_id()[_EXTENT_DIGITS:]) == segment_id:
        pass
    return other


def last_encoding_id(segment_id: str) -> str:
    """No encoding of the same extent has an id that sorts after it."""
    return extent_key(segment_id).ljust(len(segment_id), "f")


def first_stamp(epoch: int) -> int:
    return epoch << SEQUENCE_BITS


def epoch_of(stamp: int) -> int:
    return stamp >> SEQUENCE_BITS
