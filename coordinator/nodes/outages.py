"""Carries a job's requests to a node through an outage. `planning/patience.py` decides for how long.

Invariants:
- Only `Unreachable` causes a repeat, so every request that is made this way must be safe to repeat.
- An attempt is cut short only if its node is not up, so a slow link gets the whole of the attempt's own timeout.
- Each failed attempt has the node probed. So one that has stopped is known for that within a second or two.
"""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ...protocol.errors import Unavailable, Unreachable
from ...protocol.ids import NodeId
from ...runtime.text import format_duration
from ..context import Context
from ..model.cluster_view import NodeView
from ..planning.patience import Patience, Reach

T = TypeVar("T")

_CHECK_SECONDS = 0.5


def reach_of(context: Context, identity: NodeId) -> Reach:
    state = context.cluster_view().state(identity)
    if state == "up":
        return "up"
    liveness = context.presence.of(identity, time.monotonic())
    has_stopped = liveness.failure is not None and liveness.failure.conclusive
    disk_has_failed = liveness.disk is not None and not liveness.disk.readable
    return "gone" if state == "lost" or has_stopped or disk_has_failed else "silent"


def reach_at_address(context: Context, node: NodeView) -> Reach:
    """A node that is now at another URL has restarted, and will never answer at the one that a job has."""
    current = context.cluster_view().by_identity.get(node.identity)
    return "gone" if current and current.url != node.url else reach_of(context, node.identity)


async def persist(
    context: Context,
    patience: Patience,
    node: NodeView,
    attempt: Callable[[], Coroutine[Any, Any, T]],
    longest_seconds: float = math.inf,
) -> T:
    """Repeat the attempt until the node responds. Raises `Unavailable` once the job gives the node up."""
    since = time.monotonic()
    waiter = object()

    def require_patience(reach: Reach, error: Unreachable | None) -> None:
        waited_seconds = time.monotonic() - since
        if reach == "gone":
            raise error or Unavailable("it went down")
        if waited_seconds >= longest_seconds or patience.gives_up(reach, waited_seconds):
            raise Unavailable(f"it has not answered for {format_duration(waited_seconds)}")

    async def await_response(call: asyncio.Task[T]) -> T:
        try:
            while True:
                await asyncio.wait([call], timeout=_CHECK_SECONDS)
                if call.done():
                    return call.result()
                if (reach := reach_at_address(context, node)) != "up":
                    require_patience(reach, None)
        finally:
            call.cancel()

    patience.record_waits(waiter, {node.name: since})
    try:
        while True:
            try:
                return await await_response(asyncio.create_task(attempt()))
            except Unreachable as error:
                context.report_failure(node.identity)
                await asyncio.sleep(_CHECK_SECONDS)
                require_patience(reach_at_address(context, node), error)
    finally:
        patience.record_waits(waiter, {})
