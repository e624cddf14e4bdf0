"""Calls nodes with the coordinator's authority, and signs the grants by which others may call them."""

import time
from collections.abc import Callable, Sequence
from typing import Literal

from ..protocol.formats.registry import NodeRecord
from ..protocol.messages.node_api import Target
from ..protocol.messages.route import Request, Response, Route
from ..protocol.security.forwarding import sign_forwarding
from ..protocol.security.tokens import Signer
from ..protocol.transport.http_client import Http
from .model.cluster_view import NodeView


class NodeClient:
    def __init__(self, http: Http, signer: Callable[[], Signer]) -> None:
        self._http = http
        self._signer = signer

    def grant(self, verb: Literal["read", "manage"], subject: str) -> str:
        return self._signer().grant(verb, subject, 0, time.time())

    def write_grant(self, segment_id: str, lease_stamp: int, targets: Sequence[Target]) -> str:
        """A grant to write the segment, under which nodes forward it only as these targets say."""
        signatures = sign_forwarding(self._signer(), segment_id, targets)
        return self._signer().grant("write", segment_id, lease_stamp, time.time(), signatures)

    async def call(self, node: NodeView | NodeRecord, route: Route[Request, Response], request: Request) -> Response:
        return await self._http.call(node.url, self.grant("manage", node.identity), route, request)
