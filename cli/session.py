"""Runs a command's asynchronous work so that a signal cancels it, and its clean-up runs."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from ..protocol.messages.route import Request, Response, Route
from ..runtime.open_files import raise_open_file_limit
from .render import staleness
from .render.output import note

if TYPE_CHECKING:
    from ..client import AsyncClient
    from ..client.session import Session

T = TypeVar("T")

_OPEN_FILES = 8_192


def run(work: Awaitable[T]) -> T:
    """Unlike `asyncio.run`, this does not wait for threads, one of which may be stuck reading a pipe."""
    loop = asyncio.new_event_loop()
    task = asyncio.ensure_future(work, loop=loop)
    previous_handlers = {}
    for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        handler = signal.getsignal(signal_number)
        if handler != signal.SIG_IGN:  # an ignored signal stays ignored, as SIGHUP must under nohup
            previous_handlers[signal_number] = handler
            loop.add_signal_handler(signal_number, task.cancel)
    try:
        return loop.run_until_complete(task)
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    finally:
        remaining_tasks = asyncio.all_tasks(loop)
        for remaining in remaining_tasks:
            remaining.cancel()
        if remaining_tasks:
            loop.run_until_complete(asyncio.wait(remaining_tasks, timeout=1))
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)


def with_client(
    work: Callable[["AsyncClient"], Awaitable[T]], at: str | None = None, retry_for: float | None = None
) -> T:
    from ..client import AsyncClient

    raise_open_file_limit(_OPEN_FILES)

    async def connect_and_work() -> T:
        async with AsyncClient(at=at, retry_for=retry_for, on_wait=_note_wait, on_stale=staleness.note) as client:
            return await work(client)

    return run(connect_and_work())


def _note_wait(waiting_for: str | None) -> None:
    note(waiting_for or "The outage has ended.")


def with_session(work: Callable[["Session"], Awaitable[T]]) -> T:
    from ..client.session import connected

    async def connect_and_work() -> T:
        async with connected() as session:
            return await work(session)

    return run(connect_and_work())


def call(route: Route[Request, Response], request: Request) -> Response:
    return with_session(lambda session: session.call(route, request))
