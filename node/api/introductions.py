"""The route by which a coordinator tells the node its URL. membership.py acts on it."""

import asyncio
from contextlib import suppress
from pathlib import Path

from aiohttp import web

from ...protocol.messages.node_api import INTRODUCE
from ...protocol.messages.route import Empty
from ...protocol.security.introductions import introduced_url
from ...protocol.security.tls import require_private_url
from ...runtime.http_server import add_route
from ..context import Context


def add_introduction_route(app: web.Application, context: Context) -> None:
    def verify(introduction: str) -> str:
        """Blocks. Without a CA of the cluster's own, no introduction is valid."""
        ca_file = context.settings.ca_file
        authorities = Path(ca_file).read_text(errors="replace") if ca_file else ""
        return introduced_url(authorities, context.settings.cluster, introduction)

    async def authenticate(introduction: str) -> str:
        return await context.home_thread.run(verify, introduction)

    async def introduce(url: str, _: Empty) -> Empty:
        require_private_url(url, context.settings.allow_plaintext)
        with suppress(asyncio.QueueFull):  # the coordinator asks again until the node has registered
            context.introductions.put_nowait(url)
        return Empty()

    add_route(app, INTRODUCE, authenticate, introduce)
