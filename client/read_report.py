"""What a read has seen go wrong, which it tells a coordinator at its end.

If the report is lost, the next probe or scrub finds the same.
"""

from contextlib import suppress

from ..protocol.errors import PlanariaError
from ..protocol.ids import NodeName
from ..protocol.messages import client_api as api
from .segment_reader import SegmentReader
from .session import Session


class ReadReport:
    def __init__(self, bucket: str) -> None:
        self._bucket = bucket
        self._failed_nodes: set[NodeName] = set()
        self._suspect_segments: set[str] = set()  # The ids of those in which damage was seen.

    def add(self, reader: SegmentReader) -> None:
        self._failed_nodes |= reader.failed_nodes
        if reader.saw_damage:
            self._suspect_segments.add(reader.segment.id)

    def forget_damage(self) -> None:
        self._suspect_segments.clear()

    async def send(self, session: Session) -> None:
        if session.is_stale:  # A coordinator that is cut off could do nothing about it.
            return
        await session.report_failures(self._failed_nodes)
        while self._suspect_segments:
            request = api.Suspect(self._bucket, self._suspect_segments.pop())
            with suppress(PlanariaError):
                await session.call_without_waiting(api.SUSPECT, request)
