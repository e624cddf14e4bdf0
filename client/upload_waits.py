"""Decides for how long a segment's upload waits for the nodes that an outage has cut off.

Invariants:

- The wait is bounded as outages.py says. A put has begun only once enough nodes have acknowledged data.
- The nodes are left for others, which costs what the segment has sent, only if they refuse connections, little has been
  sent, or the outage has lasted long. They must also still be cut off a while after a coordinator has offered others,
  since the coordinator may have been the first to answer at the outage's end.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection

from ..protocol.errors import Unavailable
from ..protocol.ids import NodeName
from ..protocol.transport.fanout import CutOffNodes, Fanout
from ..protocol.transport.shard_upload import PULSE_SECONDS
from .outages import WRITE_TARGETS, Outages, Retry

_LITTLE_BYTES = 2 << 20  # of each shard
_LONG_OUTAGE_SECONDS = 120  # or as long as the segment had taken, if that is longer
_RECONNECT_SECONDS = 6  # within which every upload tries its node again
_ASK_AGAIN_SECONDS = 15


class UploadWaits:
    """`has_other_nodes` says whether the segment could be sent again, to other nodes than the given ones."""

    def __init__(
        self,
        fanout: Fanout,
        outages: Outages,
        block_bytes: int,
        has_other_nodes: Callable[[Collection[NodeName]], Awaitable[bool]],
    ) -> None:
        self.final_remark: str | None = None  # It is set if the wait has run out, and no further attempt is to be made.
        self._fanout = fanout
        self._outages = outages
        self._block_bytes = block_bytes
        self._has_other_nodes = has_other_nodes
        self._retry = Retry(outages)
        self._started_at = time.monotonic()
        self._stored_stripes = 0
        self._ask_at = 0.0

    async def run(self) -> None:
        """Runs beside the upload, until it is cancelled."""
        while True:
            await asyncio.sleep(PULSE_SECONDS)
            self.note_progress()
            if (outage := self._fanout.outage()) and not await self._is_worth_waiting(outage):
                self._fanout.give_up()

    def note_progress(self) -> bool:
        """Returns whether the upload has made any, since its start."""
        stored_stripes = self._fanout.stored_stripes()
        # An outage has also ended if the nodes are back, and the source has had nothing more for them.
        if stored_stripes > self._stored_stripes or (stored_stripes and self._fanout.is_idle()):
            self._stored_stripes = stored_stripes
            self._retry.record_progress([WRITE_TARGETS, *self._fanout.serving_nodes()])
        return stored_stripes > 0

    async def _is_worth_waiting(self, outage: CutOffNodes) -> bool:
        if not self._outages.has_served([WRITE_TARGETS]):
            return not outage.is_certain
        self._retry.count_as_begun()  # An earlier segment or file has, so these nodes are waited for though new.
        try:
            self._retry.next_pause(outage.nodes, Unavailable(""), outage.seconds)
        except Unavailable as timeout:
            if not await self._has_other_nodes(outage.nodes):
                self.final_remark = str(timeout).strip()
            return False
        if time.monotonic() < self._ask_at or not self._is_cheaper_elsewhere(outage):
            return True
        self._ask_at = time.monotonic() + _ASK_AGAIN_SECONDS
        if not await self._has_other_nodes(outage.nodes):
            return True
        await asyncio.sleep(0 if outage.refused else _RECONNECT_SECONDS)
        still = self._fanout.outage()
        return still is None or still.seconds < outage.seconds

    def _is_cheaper_elsewhere(self, outage: CutOffNodes) -> bool:
        if not outage.is_certain:
            return False
        sent_little = self._stored_stripes * self._block_bytes <= _LITTLE_BYTES
        worked_seconds = time.monotonic() - self._started_at - outage.seconds
        return outage.refused or sent_little or outage.seconds > max(_LONG_OUTAGE_SECONDS, worked_seconds)
