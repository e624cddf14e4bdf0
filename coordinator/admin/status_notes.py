"""The notes of `status`: in words, what is wrong, what is being waited for, and what to do. No I/O."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ...protocol.ids import NodeName
from ...protocol.messages.operator_api import BucketStatus, Finding, NodeStatus
from ...runtime.text import format_duration, join_names, pluralize, printable
from ..planning.repair_queue import too_few_nodes

_FULL_BELOW_BYTES = 1 << 20
_PROBLEMS_LISTED = 10
_FINDINGS_LISTED = 5
_NEEDS_LISTED = 5  # of each bucket


@dataclass(frozen=True, kw_only=True)
class StatusFacts:
    """All that the notes are written from. The defaults describe a cluster in which nothing is wrong."""

    grace_seconds: float
    nodes: Sequence[NodeStatus] = ()
    stopped_nodes: Collection[NodeName] = ()  # their only problem is that they are not running
    flapping_nodes: Sequence[NodeName] = ()
    grace_used_seconds: Mapping[NodeName, float] = field(default_factory=dict)  # by default, the time in its state
    stuck_outboxes: Mapping[NodeName, str] = field(default_factory=dict)  # each with its last error
    unplanned_nodes: Sequence[NodeName] = ()
    buckets: Sequence[BucketStatus] = ()
    placement_notes: Sequence[str] = ()

    halted: str | None = None  # why the catalog refuses writes
    unmerged_nodes: Sequence[NodeName] = ()
    versions_in_doubt: int = 0

    broker_errors: Sequence[str] = ()
    any_broker_works: bool = True
    broker_faults: Sequence[str] = ()  # notes on embedded brokers

    unreadable_objects: int = 0
    shards_on_down_nodes: bool = False
    shards_on_unwritable_nodes: bool = False
    unrepairable: Sequence[Finding] = ()  # damage for which no single shard is to blame

    paused: bool = False
    moving: bool = False
    immediate: bool = False  # repair was asked not to wait
    nodes_lacking: int = 0
    repair_delays_seconds: Sequence[float] = ()  # one for each layout that awaits repair; 0 if it is due
    blockers: Sequence[str] = ()


def status_notes(facts: StatusFacts) -> list[str]:
    notes = [
        *_catalog_notes(facts),
        *_problem_notes(facts),
        *_node_notes(facts),
        *_outbox_notes(facts),
        *_broker_notes(facts),
        *_repair_notes(facts),
        *_damage_notes(facts),
        *facts.blockers,
        *_placement_notes(facts),
    ]
    return list(dict.fromkeys(notes))  # a blocker may repeat another note


def _catalog_notes(facts: StatusFacts) -> Iterator[str]:
    if facts.halted:
        yield facts.halted
        return
    if facts.unmerged_nodes:
        names = join_names(facts.unmerged_nodes)
        yield f"The rebuilt catalog has not heard from {names}. What only they know of is merged when they return."
    if facts.versions_in_doubt:
        versions = pluralize(facts.versions_in_doubt, "version")
        yield f"In doubt since the last rebuild: {versions}. `planaria catalog doubts` lists them."


def _problem_notes(facts: StatusFacts) -> Iterator[str]:
    nodes = [node for node in facts.nodes if node.problem and node.name not in facts.stopped_nodes]
    for node in nodes[:_PROBLEMS_LISTED]:
        yield f"{node.name}: {node.problem}"
    if others := [node.name for node in nodes[_PROBLEMS_LISTED:]]:
        yield f"More nodes have problems: {join_names(others)}. `planaria status --json` gives each one's."


def _node_notes(facts: StatusFacts) -> Iterator[str]:
    nodes = facts.nodes
    if down := [node for node in nodes if node.state == "down"]:
        yield f"Down: {join_names(node.name for node in down)}. {_what_repair_does_about(down, facts)}"
    if lost := [node for node in nodes if node.state == "lost"]:
        them = "it" if len(lost) == 1 else "them"
        only_stopped = all(node.name in facts.stopped_nodes or not node.problem for node in lost)
        remedy = f"Start {them} again" if only_stopped else f"Bring {them} back"
        names = join_names(node.name for node in lost)
        yield f"Lost: {names}. {remedy}, or run `planaria node forget {lost[0].name}`."
    if unwritable := [node for node in nodes if node.state == "up" and node.problem]:
        names = join_names(node.name for node in unwritable)
        yield f"Taking no writes: {names}. {_what_repair_does_about_unwritable(unwritable, facts)}"
    if facts.flapping_nodes:
        yield (
            f"Failing again and again: {join_names(facts.flapping_nodes)}. Short spells of health do not renew the "
            "grace period, and repair prefers other nodes. The coordinator's log has the causes."
        )
    writable = [node for node in nodes if node.state == "up" and not node.problem]
    if full := [node.name for node in writable if node.free_bytes < _FULL_BELOW_BYTES]:
        yield f"Full: {join_names(full)}. Free some space there, or add nodes."
    if draining := [node.name for node in nodes if node.draining]:
        yield f"Draining: {join_names(draining)}. `planaria node drain {draining[0]}` says when it may be switched off."
    if with_unknown := [node for node in nodes if node.unknown_shards]:
        shards = pluralize(sum(node.unknown_shards for node in with_unknown), "shard")
        names = join_names(node.name for node in with_unknown)
        yield (
            f"The catalog does not know {shards} on {names}. "
            "They are kept; `planaria catalog rebuild` says what they are."
        )


def _catalog_is_incomplete(facts: StatusFacts) -> bool:
    """Until a rebuild has accounted for everything, a node may hold shards that are in no layout."""
    return bool(facts.halted or facts.unmerged_nodes or facts.versions_in_doubt)


def _grace_left_seconds(nodes: Sequence[NodeStatus], facts: StatusFacts) -> int:
    """Of the node that has the least."""
    used_seconds = max(facts.grace_used_seconds.get(node.name, node.state_seconds) for node in nodes)
    return math.ceil(facts.grace_seconds - used_seconds)


def _what_repair_does_about(down: Sequence[NodeStatus], facts: StatusFacts) -> str:
    if not (facts.shards_on_down_nodes or _catalog_is_incomplete(facts)):
        return "No object has a shard there."
    them = "it" if len(down) == 1 else "them"
    if facts.immediate:
        return f"Repair was asked not to wait for {them} to return."
    return f"Repair waits {format_duration(max(1, _grace_left_seconds(down, facts)))} more for {them} to return."


def _what_repair_does_about_unwritable(nodes: Sequence[NodeStatus], facts: StatusFacts) -> str:
    if not (facts.shards_on_unwritable_nodes or _catalog_is_incomplete(facts)):
        return "No object has a shard there."
    if facts.nodes_lacking:
        return "The shards there can still be read, and those that no other node has room for stay."
    left_seconds = _grace_left_seconds(nodes, facts)
    if left_seconds > 0 and not facts.immediate:
        return (
            f"The shards there can still be read. Repair waits {format_duration(left_seconds)} more to copy them off."
        )
    return "The shards there can still be read, and are due to be copied off."


def _outbox_notes(facts: StatusFacts) -> Iterator[str]:
    # A node's problem already explains why it takes no notices.
    stuck = [node.name for node in facts.nodes if node.name in facts.stuck_outboxes and not node.problem]
    for name in stuck[:_PROBLEMS_LISTED]:
        yield (
            f"{name} is up but does not take its notices, so deletes free no space there: "
            f"{printable(facts.stuck_outboxes[name]).rstrip('.')}. Check its log."
        )
    if others := stuck[_PROBLEMS_LISTED:]:
        yield f"More nodes do not take their notices: {join_names(others)}."


def _broker_notes(facts: StatusFacts) -> Iterator[str]:
    consequence = "Repair uses another meanwhile." if facts.any_broker_works else "Repair needs a broker."
    for error in facts.broker_errors:
        yield f"{error[0].upper()}{error[1:]}. {consequence}"
    yield from facts.broker_faults


def _repair_notes(facts: StatusFacts) -> Iterator[str]:
    if facts.unreadable_objects:
        objects = pluralize(facts.unreadable_objects, "object")
        yield f"{objects} cannot be read until nodes return. No shard of an unreadable object is deleted."
    if facts.nodes_lacking:
        yield too_few_nodes(facts.nodes_lacking)
    if facts.immediate or not facts.repair_delays_seconds:
        return
    if facts.paused:
        yield "Repair is paused. `planaria repair resume` lets it go on."
    elif not_yet_due := [seconds for seconds in facts.repair_delays_seconds if seconds]:
        delay = format_duration(math.ceil(min(not_yet_due)))
        yield (
            f"Repair waits up to {delay} more, so that one round can serve several losses. "
            "`planaria repair run` starts it now."
        )


def _damage_notes(facts: StatusFacts) -> Iterator[str]:
    for finding in facts.unrepairable[:_FINDINGS_LISTED]:
        address = printable(f"{finding.bucket}/{finding.key}")
        yield f"{address} is damaged: {finding.cause}."


def _placement_notes(facts: StatusFacts) -> Iterator[str]:
    yield from facts.placement_notes
    for bucket in facts.buckets:
        for need in bucket.unmet_needs[:_NEEDS_LISTED]:
            yield f"In {bucket.info.name}, {need}."
    if facts.unplanned_nodes and not facts.moving:
        yield f"In no bucket's plan: {join_names(facts.unplanned_nodes)}. `planaria rebalance` puts new nodes to use."
