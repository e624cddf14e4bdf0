"""The blocking client, which runs an `AsyncClient` on an event loop in a thread of its own."""

import asyncio
import threading
from collections.abc import AsyncGenerator, Callable, Collection, Coroutine, Iterator
from concurrent.futures import Future
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from ..protocol.errors import BadRequest
from ..protocol.limits import PAGE
from ..protocol.messages.client_api import ListedObject
from .async_client import AsyncClient, PathLike
from .offline import StaleCallback
from .outages import WaitCallback

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method, assigned=("__name__", "__doc__"))
    def blocking_method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(method(self._client, *args, **kwargs))

    return blocking_method


class Client:
    """Stores and reads objects, each of which has an address of the form BUCKET/KEY. Use `with`, or close it.

    It has the arguments and the methods of `AsyncClient`, without `await`, and with `stream` in place of `open`.
    Threads may share one, but after a fork the child must create its own. `progress` callbacks run in the client's own
    thread, so they must be quick and must not call the client.
    """

    def __init__(
        self,
        home: PathLike | None = None,
        *,
        coordinators: Collection[str] | None = None,
        token: str | None = None,
        ca_file: str | None = None,
        at: str | None = None,
        retry_for: float | None = None,
        on_wait: WaitCallback | None = None,
        on_stale: StaleCallback | None = None,
    ) -> None:
        self._client = AsyncClient(
            home,
            coordinators=coordinators,
            token=token,
            ca_file=ca_file,
            at=at,
            retry_for=retry_for,
            on_wait=on_wait,
            on_stale=on_stale,
        )
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

        async def serve() -> None:
            closing = asyncio.Event()
            started.set_result((asyncio.get_running_loop(), closing))
            async with self._client:
                await closing.wait()

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), name="planaria-client", daemon=True)
        self._thread.start()
        self._loop, self._closing = started.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections and end the client's thread. A closed client cannot be used again."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()

    put = _blocking(AsyncClient.put)
    put_file = _blocking(AsyncClient.put_file)
    put_folder = _blocking(AsyncClient.put_folder)
    get = _blocking(AsyncClient.get)
    get_file = _blocking(AsyncClient.get_file)
    get_folder = _blocking(AsyncClient.get_folder)
    copy = _blocking(AsyncClient.copy)
    move = _blocking(AsyncClient.move)
    copy_folder = _blocking(AsyncClient.copy_folder)
    move_folder = _blocking(AsyncClient.move_folder)
    stat = _blocking(AsyncClient.stat)
    delete = _blocking(AsyncClient.delete)
    delete_folder = _blocking(AsyncClient.delete_folder)
    usage = _blocking(AsyncClient.usage)
    unfinished = _blocking(AsyncClient.unfinished)
    delete_unfinished = _blocking(AsyncClient.delete_unfinished)
    create_bucket = _blocking(AsyncClient.create_bucket)
    convert_bucket = _blocking(AsyncClient.convert_bucket)
    set_bucket = _blocking(AsyncClient.set_bucket)
    bucket = _blocking(AsyncClient.bucket)
    buckets = _blocking(AsyncClient.buckets)
    delete_bucket = _blocking(AsyncClient.delete_bucket)

    def objects(self, address: str) -> Iterator[ListedObject]:
        """Iterate over the objects under BUCKET or BUCKET/PREFIX, in the order of their keys' UTF-8 bytes.

        They are fetched a page at a time, so a listing is not a snapshot of one moment.
        """
        listing = self._client.objects(address)

        async def next_page() -> list[ListedObject]:
            page: list[ListedObject] = []
            async for listed in listing:
                page.append(listed)
                if len(page) == PAGE:
                    break
            return page

        while page := self._run(next_page()):
            yield from page

    def stream(
        self, address: str, *, first: int | None = None, last: int | None = None, nodes: Collection[str] | None = None
    ) -> Iterator[bytes]:
        """Iterate over what `get` would return, in verified pieces of about 1 MiB and in constant memory.

        If the object is overwritten or deleted meanwhile, it goes on with the version that it began with.
        """

        async def read_stripes() -> AsyncGenerator[bytes, None]:
            async with self._client.open(address, first=first, last=last, nodes=nodes) as reader:
                while pieces := await reader.next_stripe():
                    yield b"".join(pieces)

        stripes = read_stripes()  # If the caller stops halfway, the event loop closes this generator.

        async def next_stripe() -> bytes:
            return await anext(stripes, b"")

        while stripe := self._run(next_stripe()):
            yield stripe

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        if not self._thread.is_alive():
            coroutine.close()
            raise BadRequest("This client is closed, or was created before a fork. Create a new one.")
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # If the wait was interrupted, as by Ctrl-C, the call must not go on in the background.
