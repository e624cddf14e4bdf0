"""Checks that the shards of a segment are intact and agree with each other.

There are two checks. In an audit, each node folds its shard into a few bytes with a fresh random seed, and the
coordinator tests whether the folds are consistent (`codec/audit.py`). That moves almost nothing. Where the folds cannot
tell which shard is wrong, the coordinator downloads the shards and verifies them by decoding.

The checks that end a job have its patience, so they wait out an outage of a node that they cannot do without.
"""

import asyncio
import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...codec.audit import judge
from ...protocol.errors import Damaged, NotFound, PlanariaError, Unavailable
from ...protocol.formats.frames import Frame, Geometry
from ...protocol.formats.stripes import recover, wrong_offers
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import AuditTask
from ...protocol.transport.shard_download import CutOff, Downloads, ShardStream
from ...runtime.daemon import run_all
from ...runtime.text import join_names, pluralize
from ..catalog import damage
from ..catalog.segments import ShardOnNode
from ..context import Context
from ..model.cluster_view import NodeView
from ..model.layout import SegmentRecord, ShardLocation
from ..planning.patience import Patience
from .outages import persist, reach_of
from .remote_task import NodeFailed, Rate, RemoteTask, unlimited

_SEED_BYTES = 32
_DISAGREES = "it does not agree with the other shards"
_UNDECODABLE = "its reachable shards do not decode to the data that was written"


@dataclass
class AuditResult:
    """Of one segment. A shard whose node failed is in neither `folded` nor `broken`."""

    folded: list[ShardOnNode] = field(default_factory=list)  # each is intact by its own checksums
    broken: dict[ShardOnNode, str] = field(default_factory=dict)  # missing or unreadable, and why
    agree: bool = True  # whether the folded ones are consistent
    culprits: list[ShardOnNode] = field(default_factory=list)  # if they are not, and the folds show which are wrong


@dataclass
class AuditCoverage:
    """How much of a batch `audit_and_record` could check."""

    checked_bytes: int = 0
    unchecked_shards: int = 0
    responding_nodes: set[NodeId] = field(default_factory=set)
    failed_nodes: set[NodeId] = field(default_factory=set)  # that were up, and gave no result


class _Fold(NamedTuple):
    of_blocks: bytes
    of_digests: bytes


async def audit(
    context: Context,
    segments: Sequence[Sequence[ShardOnNode]],
    rate: Rate = unlimited,
    *,
    patience: Patience | None = None,
    suffices: Callable[[set[NodeId]], bool] = lambda _: False,
) -> list[AuditResult]:
    """Have all these shards folded with one fresh seed. Returns a result for each segment.

    Once the nodes that have responded are such that `suffices` holds, the job is hurried.
    """
    seed = os.urandom(_SEED_BYTES)
    view = context.cluster_view()
    by_node: dict[NodeId, list[tuple[int, ShardOnNode]]] = defaultdict(list)  # each with its segment's position
    for position, shards in enumerate(segments):
        for node, shard in shards:
            by_node[node].append((position, (node, shard)))
    results = [AuditResult() for _ in segments]
    folds: list[list[_Fold]] = [[] for _ in segments]  # in the order of each result's `folded`
    responded: set[NodeId] = set()

    async def fold_on(node: NodeId) -> None:
        spec = AuditTask([shard for _, (_, shard) in by_node[node]], seed)
        task = RemoteTask(context, view.by_identity[node], spec, rate, patience=patience)
        try:
            await task.start()
            report = await task.finish()
        except NodeFailed:
            return
        for number, (position, copy) in enumerate(by_node[node]):
            if number in report.folds:
                results[position].folded.append(copy)
                folds[position].append(_Fold(*report.folds[number]))
            else:
                results[position].broken[copy] = report.failed[number]
        responded.add(node)
        if patience and suffices(responded):
            patience.hurry()

    def judge_all() -> None:
        for result, segment_folds in zip(results, folds, strict=True):
            if segment_folds:
                _judge(result, segment_folds)

    await asyncio.gather(*(fold_on(node) for node in by_node if _may_respond(context, node, patience)))
    await asyncio.to_thread(judge_all)
    return results


def _may_respond(context: Context, node: NodeId, patience: Patience | None) -> bool:
    reach = reach_of(context, node)
    return not patience.gives_up(reach, waited_seconds=0) if patience else reach == "up"


def _judge(result: AuditResult, folds: Sequence[_Fold]) -> None:
    shards = [shard for _, shard in result.folded]
    # The same order whichever node responded first, so that the codec can reuse its equations.
    order = sorted(range(len(shards)), key=lambda number: shards[number].index)
    verdict = judge(
        shards[0].segment.code, [(shards[number].coefficients, folds[number].of_blocks) for number in order]
    )
    same_digests = len({fold.of_digests for fold in folds}) == 1
    result.agree = verdict.agree and same_digests
    if same_digests:
        result.culprits = [result.folded[order[position]] for position in verdict.culprits]


async def _read_frame(
    context: Context, node: NodeView, stream: ShardStream, version: str, number: int, patience: Patience | None
) -> Frame | str:
    """The frame, or what is wrong with it. Raises if the node does not answer."""

    async def read() -> Frame | str:
        stream.grant = context.node_client.grant("read", version)  # a huge segment may outlast any one grant
        try:
            return await stream.read(number)
        except (Damaged, NotFound, CutOff) as error:
            return str(error)

    if not patience:
        return await read()
    result = await persist(context, patience, node, read)
    patience.record_progress(time.monotonic())
    return result


async def verify_by_decoding(
    context: Context, shards: Sequence[ShardOnNode], rate: Rate = unlimited, *, patience: Patience | None = None
) -> dict[ShardOnNode, str] | None:
    """Download and decode a segment, and name the shards that differ from its verified stripes.

    Returns None if some stripe cannot be verified, since then no shard can be blamed. Raises if a node fails meanwhile.
    """
    view = context.cluster_view()
    if not all(_may_respond(context, node, patience) for node, _ in shards):
        raise Unavailable("a node went down while its shard was being verified")
    _, first_shard = shards[0]
    segment = first_shard.segment
    geometry = Geometry(segment.code, segment.size)
    downloads = Downloads(context.http)
    grant = context.node_client.grant("read", segment.version)
    streams = [
        ShardStream(downloads, view.by_identity[node].url, grant, shard.name, geometry) for node, shard in shards
    ]

    def differing_in(number: int, frames: dict[ShardOnNode, Frame]) -> list[ShardOnNode] | None:
        offers = [(shard.coefficients, frame) for (_, shard), frame in frames.items()]
        stripe = recover(segment.id, geometry, number, offers)
        if stripe is None:
            return None
        copies = list(frames)
        return [copies[position] for position in wrong_offers(segment.id, geometry, number, offers, stripe)]

    wrong: dict[ShardOnNode, str] = {}
    try:
        for number in range(geometry.stripes):
            frames = {}
            reads = [
                asyncio.create_task(
                    _read_frame(context, view.by_identity[node], stream, segment.version, number, patience)
                )
                for (node, _), stream in zip(shards, streams, strict=True)
            ]
            await run_all(*reads)
            for copy, read in zip(shards, reads, strict=True):
                frame = read.result()
                if isinstance(frame, Frame):
                    frames[copy] = frame
                else:
                    wrong.setdefault(copy, frame)
            differing = await asyncio.to_thread(differing_in, number, frames)
            if differing is None:
                return None
            wrong |= dict.fromkeys(differing, _DISAGREES)
            if bytes_per_second := rate():
                await asyncio.sleep(geometry.block_bytes(number) / bytes_per_second)
    finally:
        for stream in streams:
            stream.close()
        downloads.close()
    return wrong


async def audit_and_record(
    context: Context, batch: Sequence[SegmentRecord], rate: Rate = unlimited, *, without: Collection[NodeId] = ()
) -> AuditCoverage:
    """Audit the committed copies of segments, but for those on the nodes in `without`, and record the damage."""
    view = context.cluster_view()
    nodes = view.up.difference(without)
    results = await audit(context, [record.shards_on(nodes) for record in batch], rate)
    findings = []
    coverage = AuditCoverage()
    for record, result in zip(batch, results, strict=True):
        responding_nodes = {node for node, _ in (*result.folded, *result.broken)}
        coverage.responding_nodes |= responding_nodes
        coverage.failed_nodes |= (record.layout.holders() & nodes) - responding_nodes
        checked = len(result.folded) + len(result.broken)
        wrong = result.broken | dict.fromkeys(result.culprits, _DISAGREES)
        undecodable = False
        if _is_inconclusive(result, record.segment.code.k):
            try:  # a broken shard may still have sound blocks, so those are read too
                differing = await verify_by_decoding(context, [*result.folded, *result.broken], rate)
            except PlanariaError:
                checked -= len(result.folded)
            else:
                undecodable = differing is None
                wrong = (differing or {}) | wrong
        copies = sum(holder in view.by_identity for _, holder in record.layout.locations())
        coverage.checked_bytes += checked * record.shard_bytes
        coverage.unchecked_shards += copies - checked
        reasons: dict[ShardLocation, str] = {(shard.index, node): why for (node, shard), why in wrong.items()}
        if undecodable:
            reasons[damage.NO_LOCATION] = _UNDECODABLE
        if reasons:
            findings.append((record, reasons))
    if findings:
        await context.catalog.write_as_leader(lambda txn: damage.record(txn, findings))
        records = context.catalog.registry.nodes
        names = {records[identity].name for _, reasons in findings for _, identity in reasons if identity}
        where = join_names(names) or "unknown nodes"
        context.events.record(f"found damage in {pluralize(len(findings), 'segment')}, on {where}")
    return coverage


def _is_inconclusive(result: AuditResult, k: int) -> bool:
    """Any k distinct shards are consistent, so checking exactly k detects nothing."""
    distinct_shards = len({shard.index for _, shard in result.folded})
    if len(result.folded) == distinct_shards == k:
        return True
    return not result.agree and not result.culprits
