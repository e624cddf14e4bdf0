"""What follows from the records, tombstones and shards that nodes report. No I/O."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from ...codec.code import Code
from ...protocol.formats.records import Extent, Version
from ...protocol.formats.registry import NodeRecord
from ...protocol.ids import FIRST_ROUND, extent_key
from ...protocol.messages.offline_api import Held, HeldShard, RecordsInRange


class Encoding(NamedTuple):
    """The reachable shards of one segment."""

    segment: str
    code: Code
    shards: list[tuple[NodeRecord, HeldShard]]

    @property
    def distinct_shards(self) -> int:
        return len({shard.name.index for _, shard in self.shards if is_trusted(shard)})

    @property
    def is_decodable(self) -> bool:
        return self.distinct_shards >= self.code.k


def is_trusted(shard: HeldShard) -> bool:
    """A regenerated shard may not have been audited until it is committed. One that a put wrote needs no audit."""
    return shard.is_committed or shard.name.round == FIRST_ROUND


def latest_versions(pages: Iterable[RecordsInRange]) -> tuple[list[Version], bytes | None]:
    """The latest record of each key in order, as far as all pages reach; and that key, unless it is the range's end."""
    pages = list(pages)
    through = min((page.complete_through for page in pages if page.complete_through is not None), default=None)
    latest: dict[bytes, Version] = {}
    for page in pages:
        for version in page.versions:
            key = version.key.encode()
            if (through is None or key <= through) and (key not in latest or version.stamp > latest[key].stamp):
                latest[key] = version
    return [latest[key] for key in sorted(latest)], through


class Evidence:
    """The tombstones and the shards of several nodes, taken together."""

    def __init__(self, responses: Iterable[tuple[NodeRecord, Held]]) -> None:
        self._tombstones: dict[str, int] = {}  # the highest stamp, by key
        self._encodings: dict[str, dict[str, Encoding]] = defaultdict(dict)  # by extent key, and by segment
        for node, held in responses:
            for key, stamp in held.tombstones.items():
                self._tombstones[key] = max(stamp, self._tombstones.get(key, 0))
            for shard in held.shards:
                segment = shard.name.segment
                of_extent = self._encodings[extent_key(segment)]
                of_extent.setdefault(segment, Encoding(segment, shard.code, [])).shards.append((node, shard))

    def is_deleted(self, version: Version) -> bool:
        return version.stamp < self._tombstones.get(version.key, 0)

    def is_decodable(self, extent: Extent) -> bool:
        encoding = self.best_encoding(extent)
        return encoding is not None and encoding.is_decodable

    def best_encoding(self, extent: Extent) -> Encoding | None:
        """An extent has two while it is converted. One that the record does not name counts once it is committed."""
        candidates = [
            encoding
            for encoding in self._encodings.get(extent_key(extent.segment), {}).values()
            if encoding.segment == extent.segment or any(shard.is_committed for _, shard in encoding.shards)
        ]
        return max(candidates, key=lambda encoding: encoding.distinct_shards - encoding.code.k, default=None)
