"""Uploading a segment's shards to several nodes in step.

Invariants:

- The slowest running node sets the pace, to within a window of frames.
- The failure of one upload does not raise. The caller judges by `viable` and by the receipts.
- With `hold_seconds`, nodes that cannot be spared are waited for while their links are out. The caller learns of that
  from `outage`, and may end the wait sooner with `give_up`.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..formats.frames import Frame
from ..formats.records import Segment
from ..ids import NodeName
from ..messages.node_api import Target, UploadHead, UploadResult
from .http_client import Http
from .shard_upload import Upload
from .stalls import StallHistory

_ALL_WINDOWS_BYTES = 24 << 20
_LARGEST_WINDOW_BYTES = 4 << 20


class CutOffNodes(NamedTuple):
    """Links are out to more nodes than the put can do without."""

    nodes: frozenset[NodeName]
    seconds: float  # for which all of them have been
    refused: bool  # by all of them
    is_certain: bool  # if not, the links may only be saturated


class Fanout:
    """`enough` says whether the put could still commit with only the given targets."""

    def __init__(
        self,
        http: Http,
        segment: Segment,
        targets: Sequence[Target],
        grant: str,
        enough: Callable[[list[Target]], bool],
        history: StallHistory,
        *,
        hold_seconds: float = 0,
        needed_copies: int = 0,
    ) -> None:
        self._enough = enough
        window_bytes = min(_LARGEST_WINDOW_BYTES, _ALL_WINDOWS_BYTES // max(1, len(targets)))
        heads = (UploadHead(segment, target, hold_seconds, needed_copies=needed_copies) for target in targets)
        self._uploads = [Upload(http, head, grant, window_bytes, history, self) for head in heads]

    def viable(self) -> bool:
        """Whether the uploads that have not failed are enough."""
        return self._are_enough(upload for upload in self._uploads if not upload.failed)

    def can_spare_stalled(self) -> bool:
        """If too many have stalled, as when the sender's own link is out, dropping some of them gains nothing."""
        return self._are_enough(upload for upload in self._unstalled() if upload.result or upload.watch.is_connected)

    def raise_if_short(self) -> None:
        """Raise if an upload has failed by the sender's own fault."""
        for upload in self._uploads:
            if upload.shortage:
                raise upload.shortage

    def stored_stripes(self) -> int:
        """How many stripes enough nodes have acknowledged."""
        counts = {upload: upload.window.acknowledged for upload in self._uploads}
        for count in sorted(set(counts.values()), reverse=True):
            if self._are_enough(upload for upload in self._uploads if counts[upload] >= count):
                return count
        return 0

    def is_idle(self) -> bool:
        """Whether enough nodes are connected, and have all that there is to send."""
        connected = (upload for upload in self._unstalled() if upload.watch.is_connected)
        return self._are_enough(upload for upload in connected if not upload.window.waits_for_node)

    def serving_nodes(self) -> list[NodeName]:
        serving = (upload for upload in self._unstalled() if upload.window.acknowledged)
        return [target.node for upload in serving for target in upload.target.walk()]

    def outage(self) -> CutOffNodes | None:
        cut_off = self._cut_off()
        if not cut_off or self._are_enough(self._unstalled()):
            return None
        targets = [
            target
            for upload in cut_off
            for target in (upload.target.forward if upload.watch.waits_for_forwarding else [upload.target])
        ]
        return CutOffNodes(
            nodes=frozenset(target.node for target in targets),
            seconds=min(upload.watch.stalled_seconds for upload in cut_off),
            refused=all(upload.watch.is_refused for upload in cut_off),
            is_certain=all(upload.watch.is_surely_cut_off for upload in cut_off),
        )

    def renew_grant(self, grant: str) -> None:
        for upload in self._uploads:
            upload.grant = grant

    def give_up(self) -> None:
        """End an outage by failing the uploads whose links are out."""
        for upload in self._cut_off():
            upload.give_up()

    async def send(self, stripes: Sequence[Sequence[Frame] | Mapping[int, Frame]]) -> None:
        """Send each target the frame at its shard's index, of each of these stripes."""
        for upload in self._uploads:
            await upload.send([frames[upload.target.index] for frames in stripes])

    def end(self) -> None:
        """There are no more stripes, so the nodes may sync their shards."""
        for upload in self._uploads:
            upload.end()

    async def finish(self) -> UploadResult:
        """End every upload, and wait for its result."""
        self.end()
        await asyncio.gather(*(upload.task for upload in self._uploads))
        return self.partial_result()

    def partial_result(self) -> UploadResult:
        """The results of the uploads that have ended, merged."""
        results = [upload.result for upload in self._uploads if upload.result]
        return UploadResult(
            receipts=[receipt for result in results for receipt in result.receipts],
            failures={node: error for result in results for node, error in result.failures.items()},
        )

    async def close(self) -> None:
        """Abort the uploads that are still running."""
        await asyncio.sleep(0)  # a task that is cancelled before its first step runs no clean-up
        for upload in self._uploads:
            upload.task.cancel()
        await asyncio.gather(*(upload.task for upload in self._uploads), return_exceptions=True)

    def _unstalled(self) -> list[Upload]:
        """Those that have succeeded, or are running and have not stalled."""
        return [
            upload for upload in self._uploads if not upload.failed and (upload.result or not upload.watch.has_stalled)
        ]

    def _cut_off(self) -> list[Upload]:
        return [upload for upload in self._uploads if upload.result is None and upload.watch.is_cut_off]

    def _are_enough(self, uploads: Iterable[Upload]) -> bool:
        return self._enough([target for upload in uploads for target in upload.target.walk()])
