"""Finds the nodes that a coordinator without the catalog reaches, and asks all of them at once.

A survey probes every node, and waits for all but the silent ones: those whose last probe failed, and not at once. They
are probed again and again in the background, so a node counts from a few seconds after its link has returned, and at
once if it had only been stopped.
"""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...protocol import features
from ...protocol.errors import Damaged, PlanariaError, Unavailable
from ...protocol.formats.registry import Entry, NodeRecord
from ...protocol.ids import NodeId
from ...protocol.messages import node_api
from ...protocol.messages.node_api import Heartbeat, PageCursor
from ...protocol.messages.route import Empty, Request, Response, Route
from ...protocol.transport.batch import Batcher
from ...protocol.transport.http_client import LocalShortage
from ...runtime.text import join_names
from ..node_client import NodeClient
from .registry_copy import RegistryCopy

_PROBE = replace(node_api.PROBE, timeout_seconds=4)
_ENTRIES = replace(node_api.ENTRIES, timeout_seconds=10)
_AT_ONCE_SECONDS = 0.5
_SURVEYS_AT_ONCE = 10_000  # of the requests that may share one


class NodeFailed(Unavailable):
    """A node that had answered its probe has failed a request. After another survey, the request may succeed."""


class _Answer(NamedTuple):
    node: NodeRecord
    heartbeat: Heartbeat


class ReachableNodes:
    def __init__(self, node_client: NodeClient, copy: RegistryCopy) -> None:
        self._node_client = node_client
        self._copy = copy
        self._silent: set[NodeId] = set()  # `_probe` changes it
        self._background: dict[NodeId, asyncio.Task[_Answer | None]] = {}  # the latest probe of each silent node
        self._merged_stamps: dict[NodeId, int] = {}  # of each node's registry, when that was last read
        self._surveys: Batcher[None, list[NodeRecord]] = Batcher(self._survey_for, _SURVEYS_AT_ONCE)

    async def survey(self) -> list[NodeRecord]:
        """The nodes that answer from now on, and can read their disks. The copy then has all that they know."""
        return await self._surveys.submit(None)

    def probe_silent(self) -> None:
        for identity in self._silent & self._copy.registry.members:
            if identity not in self._background or self._background[identity].done():
                self._background[identity] = asyncio.create_task(self._probe(self._copy.registry.nodes[identity]))

    def reset(self) -> None:
        """Forget which nodes were silent, and end their probes."""
        for probe in self._background.values():
            probe.cancel()
        self._background.clear()
        self._silent.clear()

    async def ask(
        self, nodes: Sequence[NodeRecord], route: Route[Request, Response], request: Request
    ) -> list[tuple[NodeRecord, Response]]:
        """A node whose index is too damaged to answer is left out. Any other failure fails the call."""
        responses = await asyncio.gather(*(self._call(node, route, request) for node in nodes), return_exceptions=True)
        found = []
        for node, response in zip(nodes, responses, strict=True):
            if isinstance(response, BaseException):
                raise response
            if response is not None:
                found.append((node, response))
        return found

    async def _call(self, node: NodeRecord, route: Route[Request, Response], request: Request) -> Response | None:
        try:
            return await self._node_client.call(node, route, request)
        except Damaged:
            return None
        except PlanariaError as error:
            raise NodeFailed(
                f"{node.name} may know of a delete, and cannot be asked: {error}. Mend or stop it."
            ) from None

    async def _survey_for(self, requests: list[None]) -> list[list[NodeRecord]]:
        answers: list[_Answer] = []
        probed: set[tuple[NodeId, str]] = set()
        # The nodes' registries may name further nodes, or other addresses.
        while due := [node for node in self._due_nodes() if (node.identity, node.url) not in probed]:
            probed.update((node.identity, node.url) for node in due)
            found = [answer for answer in await asyncio.gather(*map(self._probe, due)) if answer]
            await self._merge_registries(found)
            answers += found
        answers = [answer for answer in answers if self._copy.registry.belongs(answer.node.identity)]
        _require_feature(answers)
        return [[answer.node for answer in answers]] * len(requests)

    def _due_nodes(self) -> list[NodeRecord]:
        return [node for node in self._copy.registry.nodes_by_name.values() if node.identity not in self._silent]

    async def _probe(self, node: NodeRecord) -> _Answer | None:
        began_at = time.monotonic()
        try:
            heartbeat = await self._node_client.call(node, _PROBE, Empty())
        except LocalShortage:
            if node.identity in self._silent:
                return None
            raise
        except PlanariaError:
            if time.monotonic() - began_at > _AT_ONCE_SECONDS:
                self._silent.add(node.identity)
            else:
                self._silent.discard(node.identity)
            return None
        self._silent.discard(node.identity)
        can_read = heartbeat.disk_problem is None or heartbeat.disk_problem.readable
        return _Answer(node, heartbeat) if can_read else None

    async def _merge_registries(self, answers: list[_Answer]) -> None:
        """Also those that are behind, since one that a rebuild did not reach may be alone in knowing a revocation."""
        for node, heartbeat in answers:
            is_known = heartbeat.registry_stamp in (self._copy.catalog_stamp, self._merged_stamps.get(node.identity))
            if not is_known and (entries := await self._registry_of(node)) is not None:
                self._copy.merge(entries)
                self._merged_stamps[node.identity] = heartbeat.registry_stamp

    async def _registry_of(self, node: NodeRecord) -> list[Entry] | None:
        entries: list[Entry] = []
        cursor = PageCursor()
        while page := await self._call(node, _ENTRIES, cursor):
            entries += page
            cursor = PageCursor(page[-1].kind, page[-1].id)
        return None if page is None else entries


def _require_feature(answers: list[_Answer]) -> None:
    if old := [node.name for node, heartbeat in answers if features.OFFLINE_READS.name not in heartbeat.features]:
        raise Unavailable(
            f"The catalog is out of reach, and these nodes are too old for offline reads: {join_names(old)}. "
            "Upgrade them, or stop them."
        )
