"""Runs a salvage: reads every data directory, decides which version of each key to recover, and writes it.

Each version that was found is one of these:
    live      It has the key's latest trusted commit record, and no later tombstone or removal of its bucket was found.
    deleted   Its record is older than the live version's. Or no version is live, and it is older than the delete.
    in doubt  Any other: it has no commit record, or has one only in directories that may have missed its delete. It
              is written under `_in-doubt`.
    fragment  A version in doubt that cannot be decoded.
"""

import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3
from msgspec import Struct

from ...protocol import limits
from ...protocol.errors import BadRequest, PlanariaError, Unavailable, describe
from ...protocol.formats.envelope import unpack
from ...protocol.formats.records import Version
from ...protocol.formats.registry import Bucket, Entry, NodeRecord
from ...protocol.formats.retention import RETENTION_KEY, retention_in
from ...protocol.ids import NodeId, NodeName, extent_key
from .decode import Encodings, decode_any, has_enough_shards
from .output import IN_DOUBT, RENAMED, OutputDir, open_output
from .scratch_index import FoundVersion, KeyHistory, ScratchIndex, Trust
from .source import DataDirReader, find_data_dirs

ProgressCallback = Callable[[str, int, int], None]  # the phase, how much of it is done, and its total


class WrittenObject(Struct, frozen=True):
    bucket: str
    key: str
    path: str  # relative to the output directory


class FailedObject(Struct, frozen=True):
    bucket: str
    key: str
    cause: str


class SalvageResult(Struct):
    """The result. Its fields are those of `planaria salvage --json`."""

    folders: int = 0  # data directories that were read
    objects: int = 0  # live versions that were written
    size: int = 0  # their bytes
    deleted: int = 0  # versions that were left out because they were deleted or replaced
    fragments: int = 0  # versions in doubt that were left out because they cannot be decoded
    renamed: list[WrittenObject] = []  # live versions whose key cannot be a path
    in_doubt: list[WrittenObject] = []
    lost: list[FailedObject] = []  # live versions that cannot be decoded
    unwritten: list[FailedObject] = []  # versions that the output's file system refused
    flaws: dict[str, list[str]] = {}  # the damage in each data directory that has any
    missing_nodes: list[NodeName] = []  # nodes in the registry whose data directory was not recognised


class _PartUpload(NamedTuple):
    """One upload of a part. Of several, the greatest is used: the latest of those that have enough shards."""

    has_enough_shards: bool
    written_stamp: int
    segment: str


def salvage(paths: Iterable[Path], into: Path, on_progress: ProgressCallback = lambda *_: None) -> SalvageResult:
    data_dirs = find_data_dirs(paths)
    with ExitStack() as stack:
        readers = [DataDirReader(data_dir, stack) for data_dir in data_dirs]
        clusters = {reader.identity.cluster for reader in readers if reader.identity}
        if len(clusters) > 1:
            raise BadRequest("These data directories belong to several clusters. Salvage one cluster at a time.")
        output = stack.enter_context(open_output(into, data_dirs))
        try:
            index = stack.enter_context(closing(ScratchIndex(output.scratch / "index")))
            for source, reader in enumerate(readers):
                on_progress("Reading directories", source, len(readers))
                for finding in reader.findings(index_copy=output.scratch / f"index-{source}"):
                    index.add(source, finding)
            return _ObjectRecovery(readers, index, output).run(on_progress)
        except sqlite3.OperationalError as error:
            raise PlanariaError(
                f"Salvage cannot write its scratch index in {into}: {error}. Make room there."
            ) from None


def _bucket_directory_names(entries: Iterable[Entry]) -> dict[str, str]:
    """A directory name for each bucket's id. A bucket whose name is not valid gets none."""
    buckets = [unpack(entry.body, Bucket) for entry in entries if entry.kind == "bucket" and entry.body]
    uses = Counter(bucket.name for bucket in buckets)
    names = {}
    for bucket in buckets:
        with suppress(BadRequest):
            limits.check_bucket_name(bucket.name)
            names[bucket.id] = bucket.name if uses[bucket.name] == 1 else f"{bucket.name}-{bucket.id[:8]}"
    return names


def _live_record(history: KeyHistory, deleted_stamp: int) -> Version | None:
    trusted = [version.record for version in history.versions if version.record and version.trusted]
    undeleted = [record for record in trusted if record.stamp >= deleted_stamp]
    return max(undeleted, key=lambda record: record.stamp, default=None)


class _ObjectRecovery:
    """Writes the objects that a complete scratch index describes."""

    def __init__(self, readers: Sequence[DataDirReader], index: ScratchIndex, output: OutputDir) -> None:
        self._readers = readers
        self._index = index
        self._output = output
        self._bucket_names = _bucket_directory_names(index.entries.values())
        errors = {str(reader.data_dir.path): reader.errors for reader in readers if reader.errors}
        self._result = SalvageResult(folders=len(readers), flaws=errors)

    def run(self, on_progress: ProgressCallback) -> SalvageResult:
        result = self._result
        entries = self._index.entries.values()
        nodes = [unpack(entry.body, NodeRecord) for entry in entries if entry.kind == "member" and entry.body]
        identities = [reader.identity.identity if reader.identity else None for reader in self._readers]
        forgotten = {node.identity for node in nodes if node.state == "forgotten"}
        absent = [node.name for node in nodes if node.identity not in forgotten and node.identity not in identities]
        if len(absent) > identities.count(None):  # otherwise the directories without an identity may be theirs
            result.missing_nodes = absent
        total = self._index.count_keys()
        for done, history in enumerate(self._index.histories(self._trust(identities, forgotten))):
            on_progress("Writing objects", done, total)
            self._recover_key(history)
        for objects in (result.renamed, result.in_doubt, result.lost, result.unwritten):
            objects.reverse()  # the keys came in descending order
        return result

    def _trust(self, identities: Sequence[NodeId | None], forgotten: set[NodeId]) -> Trust:
        """A forgotten node was told of no later delete. An old backup has missed some whose tombstones have expired."""
        retention = retention_in(self._index.entries.get(RETENTION_KEY))

        def trust(source: int, record: Version) -> bool:
            identity = identities[source]
            outlived = identity in retention.untrusted_nodes or retention.has_outlived(
                self._index.clocks.get(source, 0)
            )
            return identity not in forgotten and not (outlived and record.stamp <= retention.horizon)

        return trust

    def _recover_key(self, history: KeyHistory) -> None:
        deleted_stamp = self._deleted_stamp(history)
        live = _live_record(history, deleted_stamp)
        superseded_below = live.stamp if live else deleted_stamp
        for version in history.versions:
            if live and version.id == live.id:
                self._write(history, version, self._recorded_segments(live), in_doubt=False)
            elif self._is_superseded(version, superseded_below):
                self._result.deleted += 1
            else:
                self._recover_in_doubt(history, version, deleted_stamp=0 if live else deleted_stamp)

    def _is_superseded(self, version: FoundVersion, below_stamp: int) -> bool:
        return version.record.stamp < below_stamp if version.record else self._index.is_ended_upload(version.id)

    def _deleted_stamp(self, history: KeyHistory) -> int:
        """The stamp of the key's latest tombstone or of its bucket's removal, whichever is later, or 0."""
        bucket_entry = self._index.entries.get(("bucket", history.bucket))
        if bucket_entry and bucket_entry.body is None:
            return max(history.tombstone_stamp, bucket_entry.stamp)
        return history.tombstone_stamp

    def _is_removed(self, bucket_id: str) -> bool:
        entry = self._index.entries.get(("bucket", bucket_id))
        return entry is not None and entry.body is None

    def _recover_in_doubt(self, history: KeyHistory, version: FoundVersion, deleted_stamp: int) -> None:
        parts = self._best_parts(version)
        # Without its index, a shard's stamp is 0, and it may well be of a put that came after the key's tombstone.
        written_stamp = max((part.written_stamp for part in parts), default=0)
        may_be_later = not written_stamp and not self._is_removed(history.bucket)
        if not version.record and written_stamp < deleted_stamp and not may_be_later:
            self._result.deleted += 1
        elif not parts or not all(part.has_enough_shards for part in parts):
            self._result.fragments += 1
        elif version.record:
            self._write(history, version, self._recorded_segments(version.record), in_doubt=True)
        else:
            segments = (self._index.shards_of(version.id, part.segment) for part in parts)
            self._write(history, version, ([found] for found in segments if found), in_doubt=True)

    def _best_parts(self, version: FoundVersion) -> list[_PartUpload]:
        """One upload of each part of which a shard was found, in the order of the parts' numbers."""
        best: dict[int, _PartUpload] = {}
        for segment in self._index.segments_of(version.id):
            if found := self._index.shards_of(version.id, segment):
                upload = _PartUpload(has_enough_shards(found), found.written_stamp, segment)
                number = found.segment.part
                best[number] = max(upload, best.get(number, upload))
        return [best[number] for number in sorted(best)]

    def _recorded_segments(self, record: Version) -> Iterator[Encodings]:
        ids_by_extent = defaultdict(list)
        for segment_id in self._index.segments_of(record.id):
            ids_by_extent[extent_key(segment_id)].append(segment_id)
        for position, extent in enumerate(record.extents, 1):
            found = (self._index.shards_of(record.id, each) for each in ids_by_extent[extent_key(extent.segment)])
            if encodings := [each for each in found if each and each.segment.size == extent.size]:
                yield sorted(encodings, key=lambda each: (has_enough_shards(each), len(each.shards)), reverse=True)
            elif extent.size:
                raise Unavailable(f"no shard was found of its segment {position} of {len(record.extents)}")

    def _write(
        self, history: KeyHistory, version: FoundVersion, segments: Iterable[Encodings], *, in_doubt: bool
    ) -> None:
        """Write one version to the output, and enter in the result how that went."""
        result = self._result
        bucket = self._bucket_names.get(history.bucket, history.bucket)
        key = history.key
        under = Path(IN_DOUBT, version.id, bucket) if in_doubt else Path(bucket)
        try:
            size_bytes = self._stage(segments, version.record)
            path = self._output.move_staged(under, key, version.id)
            if version.record:
                self._output.append_metadata(path, f"{bucket}/{key}", version.record)
        except Unavailable as error:
            if in_doubt:
                result.fragments += 1
            else:
                result.lost.append(FailedObject(bucket, key, str(error)))
            return
        except OSError as error:
            result.unwritten.append(FailedObject(bucket, key, describe(error)))
            return
        if in_doubt:
            result.in_doubt.append(WrittenObject(bucket, key, str(path)))
            return
        result.objects += 1
        result.size += size_bytes
        if path.parts[0] == RENAMED:
            result.renamed.append(WrittenObject(bucket, key, str(path)))

    def _stage(self, segments: Iterable[Encodings], record: Version | None) -> int:
        """Decode the segments into the output's staged file, verify it, and return its size."""
        digest = blake3()
        with self._output.staged_file.open("wb") as file:
            for encodings in segments:
                for piece in decode_any(encodings, self._readers):
                    digest.update(piece)
                    file.write(piece)
            size_bytes = file.tell()
        if record:
            if record.blake3 and record.blake3 != digest.hexdigest():
                raise Unavailable("the decoded data does not match its BLAKE3")
            with suppress(OSError, OverflowError):
                os.utime(self._output.staged_file, ns=(record.time_ns, record.time_ns))
        return size_bytes
