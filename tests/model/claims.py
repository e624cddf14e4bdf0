"""Compares what `status` claims with the shards that are really there. No I/O."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

from planaria.codec import Code
from planaria.codec.coding import spans
from planaria.protocol.formats.records import ShardName


@dataclass(frozen=True)
class TrueShard:
    """A shard that a node can serve, and that was found to be what its coefficients make of the object's bytes."""

    node: str
    name: ShardName
    coefficients: bytes


@dataclass(frozen=True)
class TrueObject:
    address: str
    codes: tuple[Code, ...]  # of each segment, since a conversion takes them one by one
    segments: tuple[frozenset[TrueShard], ...]

    @property
    def bucket(self):
        return self.address.partition("/")[0]

    def is_whole(self):
        return all(len({shard.name.index for shard in shards}) == code.n for code, shards in self._coded())

    def survives(self, lost_nodes):
        return all(
            _decodes(code, frozenset(shard.coefficients for shard in shards if shard.node not in lost_nodes))
            for code, shards in self._coded()
        )

    def _coded(self):
        return zip(self.codes, self.segments, strict=True)


@lru_cache(maxsize=20_000)
def _decodes(code, coefficients):
    return bool(coefficients) and spans(code, list(coefficients))


def claimed_losses(status, bucket):
    """Each set of nodes whose loss the bucket is said to survive. If it is unreadable already, there is none."""
    (survives,) = [each.survives for each in status.buckets if each.info.name == bucket]
    names = [node.name for node in status.nodes]
    losses = [set(lost) for lost in combinations(names, survives.nodes)] if survives.nodes >= 0 else []
    for domain in survives.domains:
        losses.append({node.name for node in status.nodes if f"{node.domain}/".startswith(f"{domain}/")})
    return losses


def false_claims(status, objects):
    """In words. `objects` has a `TrueObject` for each object of the cluster."""
    found = []
    for bucket in status.buckets:
        name = bucket.info.name
        losses = claimed_losses(status, name)
        for stored in (each for each in objects if each.bucket == name):
            if fatal := next(([lost] for lost in losses if not stored.survives(lost)), None):
                holders = [sorted(shard.node for shard in shards) for shards in stored.segments]
                found.append(
                    f"{name} is said to survive {bucket.survives.nodes} nodes or any of {bucket.survives.domains}, but "
                    f"{stored.address} would not survive the loss of {sorted(fatal[0])}: its shards are on {holders}"
                )
                break
    not_whole = [stored.address for stored in objects if not stored.is_whole()]
    if status.objects.healthy > len(objects) - len(not_whole):
        found.append(
            f"{status.objects.healthy} objects are called healthy, but {len(not_whole)} of {len(objects)} lack a "
            f"shard, such as {not_whole[:5]}"
        )
    unreadable = [stored.address for stored in objects if not stored.survives(set())]
    if status.objects.unreadable < len(unreadable):
        found.append(f"{status.objects.unreadable} objects are called unreadable, but these are: {unreadable[:20]}")
    return found
