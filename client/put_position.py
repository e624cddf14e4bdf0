"""How far a put has come, at the boundary between two of its segments."""

from dataclasses import dataclass, field

from blake3 import blake3


@dataclass(frozen=True)
class PutPosition:
    segments: int = 0  # before it
    offset: int = 0
    hasher: blake3 = field(default_factory=blake3)  # of all the bytes before it; whoever goes on updates a copy
