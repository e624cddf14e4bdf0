"""Running a daemon: periodic work that survives its errors, and a clean stop on SIGTERM."""

import asyncio
import logging
import os
import signal
import socket
import sys
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Iterable
from contextlib import suppress
from typing import Any, Generic, NoReturn, TypeVar

from ..protocol import limits
from ..protocol.errors import PlanariaError
from ..protocol.transport.buffers import keep_freed_memory
from .logs import daemon_log
from .open_files import raise_open_file_limit
from .settings import DaemonSettings

log = logging.getLogger(__name__)

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)

# States for `notify`. A daemon is ready once it listens, and a node is registered once a coordinator has accepted it.
READY = "READY=1"
REGISTERED = "STATUS=registered"


def run_daemon(settings: DaemonSettings, main: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Set up the process, and run `main` until it ends or SIGTERM or SIGINT cancels it."""
    raise_open_file_limit(4 * limits.CONNECTIONS)
    # A database thread releases the GIL at every statement, and by default waits 5 ms to get it back.
    sys.setswitchinterval(0.0005)
    keep_freed_memory()

    async def until_signalled() -> None:
        task = asyncio.create_task(main())
        for signal_number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(signal_number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task
        log.info("stopped")

    with daemon_log(settings.log_level):
        asyncio.run(until_signalled())


def notify(state: str) -> None:
    """Report the daemon's state by systemd's sd_notify protocol, which the local launcher speaks too."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # Linux's abstract namespace
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(state.encode(), address)


async def pause(seconds: float, wake: asyncio.Event | None = None) -> None:
    """Sleep for so long, or until `wake` is set."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await (wake or asyncio.Event()).wait()


async def run_periodically(
    what: str, step: Callable[[], Awaitable[bool | None]], seconds: float, wake: asyncio.Event | None = None
) -> NoReturn:
    """Run `step` for ever: again at once if it returns True, else after a pause or when woken.

    An error does not end the loop. It is logged, unless the step before failed with the same message.
    """
    last_error = None
    while True:
        if wake:
            wake.clear()
        try:
            has_more = await step()
            last_error = None
        except Exception as error:
            if str(error) != last_error:
                unexpected = not isinstance(error, PlanariaError)
                log.warning(f"{what} failed", extra={"cause": str(error)}, exc_info=unexpected)
            has_more = False
            last_error = str(error)
        task = asyncio.current_task()
        if task and task.cancelling():  # a library may have swallowed the cancellation
            raise asyncio.CancelledError
        if has_more:
            await asyncio.sleep(0)
        else:
            await pause(seconds, wake)


async def run_all(*work: Awaitable[T]) -> list[T]:
    """Run until all have ended or one has failed, and leave none running. Returns their results, in order."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in work]
    try:
        if tasks:
            # gather would pass a cancellation on to the tasks, and the one below would then cut their clean-up short.
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
            for task in tasks:
                if task in done:
                    task.result()
        return [task.result() for task in tasks]
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class PeriodicTasks(Generic[Key]):
    """One `run_periodically` for each key of a set that changes."""

    def __init__(self, what: str, step: Callable[[Key], Awaitable[None]], seconds: float) -> None:
        self._what = what
        self._step = step
        self._seconds = seconds
        self._tasks: dict[Key, asyncio.Task[None]] = {}  # one for each key that `keep` was last given

    def _start(self, key: Key) -> asyncio.Task[None]:
        return asyncio.create_task(run_periodically(self._what, lambda: self._step(key), self._seconds))

    async def set_keys(self, keys: Iterable[Key]) -> None:
        """Start a task for each new key, and end the tasks of keys that are no longer given."""
        wanted = set(keys)
        unwanted = [task for key, task in self._tasks.items() if key not in wanted]
        self._tasks = {key: self._tasks.get(key) or self._start(key) for key in wanted}
        for task in unwanted:
            task.cancel()
        await asyncio.gather(*unwanted, return_exceptions=True)
