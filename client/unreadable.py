"""Decides what a reader does about an unreadable stripe: try again, wait for nodes, or give an error. No I/O."""

from collections.abc import Callable, Collection

from ..protocol.errors import Damaged, Denied, PlanariaError, Unavailable
from ..protocol.ids import NodeName
from ..protocol.messages.client_api import LocatedSegment
from ..protocol.transport.shard_download import CutOff
from ..runtime.text import join_names
from .segment_reader import StripeUnreadable

_MAX_NAMES_SHOWN = 32


def grant_expired(failure: StripeUnreadable) -> bool:
    return any(isinstance(error, Denied) for error in failure.errors.values())


def may_pass_at_once(failure: StripeUnreadable) -> bool:
    """Whether a new grant or new connections may be all that is needed."""
    was_cut_off = any(isinstance(error, CutOff) for error in failure.errors.values())
    return failure.interrupted or was_cut_off or grant_expired(failure)


def nodes_to_wait_for(
    failure: StripeUnreadable, k: int, was_down_from_the_start: Callable[[NodeName], bool]
) -> set[NodeName]:
    """The nodes that are away, if their return would make up k shards, and otherwise none.

    Damage is not waited for. That includes a node that answers and keeps stopping in mid-shard, as at a bad sector.
    """
    away = [
        copy
        for copy, error in failure.errors.items()
        if isinstance(error, Unavailable) and not isinstance(error, CutOff) and not was_down_from_the_start(copy.node)
    ]
    if len({copy.coefficients for copy in (*failure.reachable, *away)}) < k:
        return set()
    return {copy.node for copy in away}


def explain(
    failure: StripeUnreadable, address: str, k: int, segment: LocatedSegment, allowed_nodes: Collection[str] | None
) -> PlanariaError:
    """The error for the user."""
    reachable = len({copy.coefficients for copy in failure.reachable})
    errors = {copy.node: error for copy, error in failure.errors.items()}
    unreadable = f"{address} cannot be read"
    if reachable >= k and not errors:
        return Damaged(f"{unreadable}: its shards do not decode to the data that was written. Run `planaria scrub`.")
    if reachable >= k:
        lines = [f"{unreadable}: some of the {reachable} reachable shards are corrupt."]
    else:
        lines = [f"{unreadable}: {reachable} of the {k} shards it needs are reachable."]
    down = sorted(node for node, error in errors.items() if isinstance(error, Unavailable))
    lines += [f"On {node}, {error}." for node, error in sorted(errors.items()) if node not in down]
    if down:
        lines.append(
            f"Down: {join_names(down, _MAX_NAMES_SHOWN)}. "
            f"Start one again; on a local cluster, `planaria cluster start {down[0]}`."
        )
    if allowed_nodes is not None:
        allowed = join_names(allowed_nodes, _MAX_NAMES_SHOWN)
        holders = join_names({copy.node for copy in segment.copies if copy.state == "ok"}, _MAX_NAMES_SHOWN)
        lines.append(f"Only {allowed} may be asked. The shards are on {holders}.")
    elif not down:
        lines.append("Run `planaria status` to see what is wrong.")
    return Unavailable("\n".join(lines))
