"""Turns a read to a coordinator that is cut off from the catalog, while none that has the catalog serves.

    online    A call goes to the coordinators as usual. If it takes long or fails, a search begins.
    searching Every coordinator is asked whether it is cut off. If one is, and none then serves, the client is offline.
    offline   Calls go straight to that coordinator. Meanwhile the others are probed. The state ends when one of them
              serves, when that coordinator fails or has the catalog again, or when no call has come for a while.

A request that the coordinator does not answer offline, as for a bucket that does not allow it, goes on as usual.
"""

import asyncio
import math
import time
import warnings
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Generic

from ..protocol.errors import Denied, PlanariaError, Unreachable
from ..protocol.messages.join_api import LIST_COORDINATORS
from ..protocol.messages.offline_api import IS_CUT_OFF, SUBSTITUTES
from ..protocol.messages.route import Empty, Request, Response, Route
from ..protocol.transport.http_client import Http, LocalShortage, unwrap

STALE = "The catalog is out of reach, so this answer comes from the nodes that can be reached, and may be stale."

StaleCallback = Callable[[str], None]  # It is called with that sentence.

_SEARCH_AFTER_SECONDS = 0.5
_SEARCH_SECONDS = 12  # from a call's start, in which a coordinator may find out that it is cut off
_PROBE_SECONDS = 1.5  # in which a coordinator that has the catalog must show that
_ASK_AGAIN_SECONDS = 1
_OFFLINE_SECONDS = 60  # after the last search


class StaleWarning(UserWarning):
    """An answer came from the nodes within reach and not from the catalog, so it may lack recent changes."""


def warn_of_staleness(message: str) -> None:
    warnings.warn(message, StaleWarning, stacklevel=1)


class OfflineReads:
    """One client's state, which all of its sessions share."""

    def __init__(self, http: Http, urls: Sequence[str]) -> None:
        self._http = http
        self._urls = [url.rstrip("/") for url in urls]
        self._url: str | None = None  # of the coordinator that serves offline; `_search` sets it
        self._searched_at = -math.inf
        self._searches: dict[str, asyncio.Task[None]] = {}  # those under way, by token; each removes itself

    @property
    def is_offline(self) -> bool:
        return self._url is not None and time.monotonic() - self._searched_at < _OFFLINE_SECONDS

    def record_served(self) -> None:
        """A coordinator with the catalog has answered, perhaps a write that the next read must see."""
        self._url = None

    def close(self) -> None:
        for search in self._searches.values():
            search.cancel()

    async def ask(self, token: str, route: Route[Request, Response], request: Request) -> Response | PlanariaError:
        """The offline answer, which is `Unreachable` if there is none. Call it only while offline."""
        if time.monotonic() - self._searched_at > _ASK_AGAIN_SECONDS:
            self.search(token)
        try:
            response: Response = await self._http.call(self._url or "", token, SUBSTITUTES[route.name], request)
        except PlanariaError as error:
            return error
        return response

    def search(self, token: str) -> asyncio.Task[None]:
        if token not in self._searches:
            self._searches[token] = asyncio.create_task(self._search(token))
            self._searches[token].add_done_callback(lambda _: self._searches.pop(token))
        return self._searches[token]

    async def _search(self, token: str) -> None:
        url = await self._find_cut_off([self._url] if self._url else self._urls, token)
        if url:
            with suppress(TimeoutError):
                async with asyncio.timeout(_PROBE_SECONDS):
                    if await _first(self._urls, lambda other: self._serves(other, token)):
                        url = None
        self._url = url
        self._searched_at = time.monotonic()

    async def _find_cut_off(self, urls: Sequence[str], token: str) -> str | None:
        """While one coordinator is silent, the others are asked again, since they may have yet to notice the cut."""
        silent = set(urls)

        async def keep_asking(url: str) -> bool:
            while not await self._is_cut_off(url, token):
                silent.discard(url)
                if silent:
                    await asyncio.sleep(_ASK_AGAIN_SECONDS)
                if not silent:
                    return False
            return True

        return await _first(urls, keep_asking)

    async def _is_cut_off(self, url: str, token: str) -> bool:
        try:
            return await self._http.call(url, token, IS_CUT_OFF, Empty())
        except Denied:  # If no other serves, that refusal is the answer.
            return True
        except PlanariaError:
            return False

    async def _serves(self, url: str, token: str) -> bool:
        try:
            await self._http.call(url, token, LIST_COORDINATORS, Empty())
        except Denied:
            pass
        except PlanariaError:
            return False
        return True


class StaleReads:
    """The use of offline answers by one command or request.

    Once that has had an answer from the catalog it takes none, so that what began fresh never turns stale halfway.
    """

    def __init__(self, offline: OfflineReads, token: str, on_stale: StaleCallback) -> None:
        self.is_stale = False  # whether it has had an offline answer
        self._is_fresh = False  # whether it has had another
        self._offline = offline
        self._token = token
        self._on_stale = on_stale

    async def call(
        self, route: Route[Request, Response], request: Request, as_usual: Callable[[], Awaitable[Response]]
    ) -> Response:
        if self._is_fresh or route.name not in SUBSTITUTES:
            return await as_usual()
        if self._offline.is_offline:
            answer = await self._offline.ask(self._token, route, request)
            if not isinstance(answer, Unreachable):
                return self._take(answer)
        fallback = _Fallback(self._offline, self._token, route, request)
        try:
            async with fallback.interruption:
                response = await as_usual()
        except TimeoutError:
            if not fallback.interruption.expired():
                raise
            return self._take(await fallback.answer())
        except Unreachable as error:
            if isinstance(error, LocalShortage):
                raise
            answer = await fallback.answer()
            if not isinstance(answer, Unreachable):
                return self._take(answer)
            if str(answer):
                error.args = (f"{error}\n{answer}",)
            raise
        finally:
            fallback.close()
        self._is_fresh = True
        return response

    def _take(self, answer: Response | PlanariaError) -> Response:
        if not self.is_stale:
            self._on_stale(STALE)
            self.is_stale = True
        return unwrap(answer)


class _Fallback(Generic[Request, Response]):
    """Seeks an offline answer beside a call that takes long, and interrupts that call once it has one."""

    def __init__(self, offline: OfflineReads, token: str, route: Route[Request, Response], request: Request) -> None:
        self.interruption = asyncio.timeout(None)
        self._offline = offline
        self._token = token
        self._route = route
        self._request = request
        self._give_up_at = time.monotonic() + _SEARCH_SECONDS
        self._call_has_ended = asyncio.Event()
        self._timer = asyncio.get_running_loop().call_later(_SEARCH_AFTER_SECONDS, self._start)
        self._task: asyncio.Task[Response | PlanariaError] | None = None

    async def answer(self) -> Response | PlanariaError:
        """For when the call has ended without one. `Unreachable` has no text if no coordinator is cut off."""
        self._call_has_ended.set()
        task = self._start()
        await asyncio.wait([task], timeout=max(0, self._give_up_at - time.monotonic()))
        return await task if task.done() or self._offline.is_offline else Unreachable()

    def close(self) -> None:
        self._timer.cancel()
        if self._task:
            self._task.cancel()

    def _start(self) -> asyncio.Task[Response | PlanariaError]:
        self._task = self._task or asyncio.create_task(self._seek())
        return self._task

    async def _seek(self) -> Response | PlanariaError:
        while True:
            await asyncio.wait([self._offline.search(self._token)])
            if self._offline.is_offline:
                break
            if self._call_has_ended.is_set():
                return Unreachable()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._call_has_ended.wait(), _ASK_AGAIN_SECONDS)
        answer = await self._offline.ask(self._token, self._route, self._request)
        if not isinstance(answer, Unreachable) and not self._call_has_ended.is_set():
            self.interruption.reschedule(0)
        return answer


async def _first(urls: Sequence[str], holds: Callable[[str], Coroutine[Any, Any, bool]]) -> str | None:
    """The first URL for which it turns out to hold."""
    pending = {asyncio.create_task(holds(url)): url for url in urls}
    try:
        while pending:
            done, _ = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                url = pending.pop(task)
                if task.result():
                    return url
        return None
    finally:
        for task in pending:
            task.cancel()
