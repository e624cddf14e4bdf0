"""Futures whose outcome nobody may ask for. asyncio would log their errors as never retrieved."""

import asyncio
from typing import Any


def ignore_error(future: asyncio.Future[Any]) -> None:
    """Whoever awaits it still gets the error."""
    future.add_done_callback(lambda done: done.cancelled() or done.exception())


def discard(future: asyncio.Future[Any]) -> None:
    """Cancel it, or drop its outcome if it has one already."""
    if not future.cancel() and not future.cancelled():
        future.exception()
