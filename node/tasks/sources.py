"""The nodes from which a copy or a rescue downloads, and what the task does when one of them stops serving.

After a read has failed, the source is asked for its `/health`, which tells a link that is out from a source at fault:

    it does not answer   That is an outage. The task reports it, and asks until it gets an answer.
    it answers at once   The connection may have been reset or dropped, so the read is tried on a new one. If reads go
                         on failing, or the task has received nothing yet, the source is at fault and the task fails.

Invariants:
    1. A read goes on at the stripe that failed, so an outage costs only what was on its way.
    2. The task sets no limit to an outage. The coordinator ends the task, or else its hold lapses.
    3. A task without a hold fails at the first error, since its coordinator would never end the wait.
"""

import asyncio
import time
from http import HTTPStatus

from ...protocol.errors import Unreachable
from ...protocol.formats.frames import Frame, Geometry
from ...protocol.formats.records import ShardName
from ...protocol.transport.http_client import reaching
from ...protocol.transport.shard_download import CutOff, Downloads, ShardStream
from .task import Task

_HEALTH_SECONDS = 10
_RETRY_SECONDS = 0.5
_FAILING_SECONDS = 2  # for which a source that answers may go on failing, after its first failure


class Sources:
    """What the downloads of one task share."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.downloads = Downloads(task.context.http)
        self._checks: dict[str, asyncio.Task[bool]] = {}  # by URL, the latest; streams that fail together share it

    async def wait_out_outage(self, url: str, since: float) -> bool:
        """Wait until the node answers, and return whether it had been out of reach."""
        if url not in self._checks or self._checks[url].done():
            self._checks[url] = asyncio.create_task(self._ask_until_answered(url, since))
        return await asyncio.shield(self._checks[url])

    def close(self) -> None:
        for check in self._checks.values():
            check.cancel()
        self.downloads.close()

    async def _ask_until_answered(self, url: str, since: float) -> bool:
        was_out = False
        while not await self._answers(url):
            was_out = True
            self.task.progress.begin_outage(url, since)
            await asyncio.sleep(_RETRY_SECONDS)
        return was_out

    async def _answers(self, url: str) -> bool:
        try:
            with reaching(url):
                async with asyncio.timeout(_HEALTH_SECONDS), self.downloads.http.session.get(f"{url}/health") as answer:
                    return answer.status not in (HTTPStatus.BAD_GATEWAY, HTTPStatus.GATEWAY_TIMEOUT)  # from a proxy
        except Unreachable:
            return False


class SourceStream:
    """One shard of a source. `position` is that of its grant among the task's."""

    def __init__(self, sources: Sources, url: str, position: int, name: ShardName, geometry: Geometry) -> None:
        self._sources = sources
        self._task = sources.task
        self._url = url
        self._position = position
        self._stream = ShardStream(sources.downloads, url, self._task.grants[position], name, geometry)

    async def read(self, stripe: int) -> Frame:
        """Raises as `ShardStream.read` does. A source that does not serve is named in the report."""
        asked_at = time.monotonic()
        failing_since: float | None = None  # although the source answers
        try:
            while True:
                self._stream.grant = self._task.grants[self._position]
                try:
                    return await self._stream.read(stripe)
                except CutOff:  # the node serves, but cannot read this block
                    raise
                except Unreachable:
                    if self._task.hold_seconds and await self._sources.wait_out_outage(self._url, asked_at):
                        failing_since = None
                        continue
                    failing_since = failing_since or time.monotonic()
                    if not self._may_try_again(time.monotonic() - failing_since):
                        self._task.progress.failed_source = self._url
                        raise
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            self._task.progress.end_outage(self._url)

    def close(self) -> None:
        self._stream.close()

    def _may_try_again(self, failing_seconds: float) -> bool:
        return bool(self._task.hold_seconds and self._task.report.moved_bytes) and failing_seconds < _FAILING_SECONDS
