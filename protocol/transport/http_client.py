"""The calling side of HTTP: one connection pool, typed calls, and failover between coordinators.

`Http` makes one attempt at one URL. `Coordinators` repeats attempts, starting at the coordinator that it chose last.
States of one of its calls:

    waiting     An attempt is under way.
    probing     The attempt has taken more than _PROMPT_SECONDS, and there are other coordinators. It goes on, while
                all of them are probed. If another responds to its probe and this one does not, the attempt is
                cancelled and repeated there at once.
    retrying    The attempt ended in `Unreachable`, for some requests or for all. Those go to the next coordinator in
                the list. Once each has failed, or one was left for its silence, attempts are spaced by a pause.
    ended       Every request has a response or another error; or the timeout had passed when a pause was due, and
                the remaining requests get `Unreachable`.

Invariants:

- Only `Unreachable` or silence causes a repeat. Any other error is final, and a request that has its result is not
  sent again.
- Slowness alone causes no failover: a coordinator that responds to probes keeps the call until the route's timeout.
- Each failover doubles the silence that the call tolerates.
- The timeout is checked between attempts, and never cuts one short.

An attempt that failed or was cancelled may have been carried out, or may still be. So a request can take effect
although its caller gets `Unreachable`, and can arrive twice: every coordinator route must be safe to repeat. One
copy can also arrive long after the other was answered, so a request that could then do harm carries an id.
"""

import asyncio
import errno
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, cast

import aiohttp
import msgspec

from ..errors import BadRequest, PlanariaError, Unreachable, describe
from ..messages.join_api import LIST_COORDINATORS
from ..messages.route import CallResult, Empty, Request, Response, Route, WireError
from ..security.tls import client_context, reloaded

_SLOWEST_BYTES_PER_SECOND = 8_000  # a timeout allows for a message's transfer at this rate
_PROMPT_SECONDS = 0.25  # once a call has taken this long, the coordinators are probed
_SILENCE_SECONDS = 1.0  # how long a coordinator has to respond to a probe, before a call's first failover
_RETRY_PAUSE_SECONDS = 0.2
_REMOTE_ADVICE = (
    "Check the network, and their logs. If one has moved, run `planaria join --refresh --coordinator HOST`."
)
_SHORTAGE_ADVICE = {
    errno.EMFILE: "Raise its limit with `ulimit -n`",
    errno.ENFILE: "Close other programs on this machine",
    errno.ENOBUFS: "Free some memory on this machine",
    errno.ENOMEM: "Free some memory on this machine",
}


class LocalShortage(Unreachable):
    """This process lacks what a connection needs. It says nothing about the peer."""


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turn the errors of a connection to `url` into Unreachable."""
    try:
        yield
    except (aiohttp.ClientError, OSError) as error:
        if isinstance(error, OSError) and error.errno in _SHORTAGE_ADVICE:
            advice = _SHORTAGE_ADVICE[error.errno]
            raise LocalShortage(f"This process cannot open a connection: {describe(error)}. {advice}.") from None
        raise Unreachable(f"{url} does not answer: {describe(error)}") from None


async def error_of_response(response: aiohttp.ClientResponse) -> PlanariaError:
    """The error that a response with an error status carries."""
    try:
        return msgspec.json.decode(await response.content.read(1 << 16), type=WireError).to_exception()
    except msgspec.DecodeError:
        if response.status == 404:
            return Unreachable(f"{response.url.origin()} does not know this request, and may need an upgrade")
        return Unreachable(f"{response.url.origin()} answered HTTP {response.status}, and not as Planaria does")


@cache
def _results_decoder(response_type: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(list[CallResult[response_type]])


def unwrap(result: Response | PlanariaError) -> Response:
    if isinstance(result, PlanariaError):
        raise result
    return result


class Http:
    """A pool of connections to any number of daemons."""

    def __init__(self, ca_file: str | None = None) -> None:
        self.is_evicted: Callable[[str], bool] = lambda _: False  # of a URL, to which no token may then be sent
        self._trust = client_context(ca_file) if ca_file else None
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=self._trust or True),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=10),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("User-Agent", "Accept", "Accept-Encoding"),
            auto_decompress=False,
            read_bufsize=512 * 1024,
        )

    async def close(self) -> None:
        await self.session.close()

    async def call_many(
        self, url: str, token: str, route: Route[Request, Response], requests: Sequence[Request]
    ) -> list[Response | PlanariaError]:
        """A response or an error for each request. Raises if the call as a whole fails."""
        if self.is_evicted(url):
            raise Unreachable(f"{url} was evicted")
        try:
            body = msgspec.msgpack.encode(requests)
        except UnicodeEncodeError as error:
            raise BadRequest(f"{error.object[:80]!a} is not valid UTF-8, so nothing can have that name.") from None
        sending_seconds = len(body) / _SLOWEST_BYTES_PER_SECOND
        # aiohttp pools connections by this, so no token goes over one that a former CA has vouched for.
        trust = reloaded(self._trust) or True
        with reaching(url):
            async with (
                asyncio.timeout(route.timeout_seconds + sending_seconds) as deadline,
                self.session.post(url + route.path, data=body, headers=bearer(token), ssl=trust) as response,
            ):
                if response.status != 200:
                    raise await error_of_response(response)
                reading_seconds = (response.content_length or 0) / _SLOWEST_BYTES_PER_SECOND
                deadline.reschedule(asyncio.get_running_loop().time() + route.timeout_seconds + reading_seconds)
                data = await response.read()
        try:
            results: list[CallResult[Response]] = _results_decoder(cast(Any, route.response)).decode(data)
        except msgspec.DecodeError as error:
            raise Unreachable(f"{url} gave a malformed answer: {error}") from None
        if len(results) != len(requests):
            raise Unreachable(f"{url} gave {len(results)} answers to {len(requests)} requests")
        return [result.error.to_exception() if result.error else cast(Response, result.response) for result in results]

    async def call(self, url: str, token: str, route: Route[Request, Response], request: Request) -> Response:
        [result] = await self.call_many(url, token, route, [request])
        return unwrap(result)


class Coordinators:
    """Calls whichever coordinator serves. The module's docstring gives the rules."""

    def __init__(
        self, http: Http, urls: Sequence[str], token: str | Callable[[], str], timeout_seconds: float | None = None
    ) -> None:
        self._http = http
        self._urls = list(dict.fromkeys(url.rstrip("/") for url in urls))
        self._token = token if callable(token) else lambda: token
        self._current = self._urls[0]  # where the next attempt goes; any call that fails over changes it for all
        if timeout_seconds is None:
            timeout_seconds = 15 if len(self._urls) > 1 else 2
        self._timeout_seconds = timeout_seconds  # after which a call that no coordinator serves stops trying

    async def call_many(
        self, route: Route[Request, Response], requests: Sequence[Request]
    ) -> list[Response | PlanariaError]:
        give_up_at = time.monotonic() + self._timeout_seconds
        silence_seconds = _SILENCE_SECONDS
        results: dict[int, Response | PlanariaError] = {}  # by position in `requests`
        remaining = list(range(len(requests)))
        last_errors: dict[str, str] = {}  # by URL
        while True:
            url = self._current
            call = self._http.call_many(url, self._token(), route, [requests[i] for i in remaining])
            try:
                responses = await self._await_or_fail_over(url, call, silence_seconds)
            except _FailOver as failover:
                self._current = failover.url
                silence_seconds *= 2  # so that slow coordinators cannot pass the call back and forth for ever
                continue
            except Unreachable as error:
                responses = [error] * len(remaining)
            results.update(zip(remaining, responses, strict=True))
            remaining = [i for i in remaining if isinstance(results[i], Unreachable)]
            if not remaining:
                break
            last_errors[url] = str(results[remaining[0]])
            self._current = self._urls[(self._urls.index(url) + 1) % len(self._urls)]
            # A silent coordinator gives no error, so after a failover there may never be one from each.
            has_failed_over = silence_seconds > _SILENCE_SECONDS
            if len(last_errors) == len(self._urls) or has_failed_over:
                if time.monotonic() > give_up_at:
                    if not isinstance(results[remaining[0]], LocalShortage):
                        results.update(dict.fromkeys(remaining, self._none_serves(last_errors.values())))
                    break
                await asyncio.sleep(_RETRY_PAUSE_SECONDS)
        return [results[i] for i in range(len(requests))]

    async def call(self, route: Route[Request, Response], request: Request) -> Response:
        [result] = await self.call_many(route, [request])
        return unwrap(result)

    def add(self, url: str) -> bool:
        """Learn of a coordinator that serves, and go there next. Returns False, and does nothing, if it is known."""
        if url in self._urls:
            return False
        self._urls.append(url)
        self._current = url
        return True

    @property
    def other_urls(self) -> list[str]:
        """All but that of the coordinator that served last."""
        return [url for url in self._urls if url != self._current]

    async def call_once(self, route: Route[Request, Response], request: Request) -> Response:
        """One attempt, at the coordinator that served last. Its failure causes no failover."""
        return await self._http.call(self._current, self._token(), route, request)

    def _none_serves(self, errors: Iterable[str]) -> Unreachable:
        is_local = all(url.startswith("http://127.0.0.1:") for url in self._urls)
        advice = "For a local cluster, run `planaria cluster up`." if is_local else _REMOTE_ADVICE
        return Unreachable(f"No coordinator is serving: {'; '.join(errors)}.\n{advice}")

    async def _await_or_fail_over(self, url: str, call: Awaitable[Response], silence_seconds: float) -> Response:
        """The call's result. Raises _FailOver if its coordinator is silent while another serves.

        A host that has lost its power or its network does not refuse connections, so the call itself would fail only
        at its timeout.
        """
        if len(self._urls) == 1:
            return await call
        call_task = asyncio.ensure_future(call)
        tasks: list[asyncio.Future[Any]] = [call_task]
        try:
            done, _ = await asyncio.wait(tasks, timeout=_PROMPT_SECONDS)
            if not done:
                search = asyncio.create_task(self._find_replacement(url, silence_seconds))
                tasks.append(search)
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                if not call_task.done():
                    raise _FailOver(search.result())
            return call_task.result()
        finally:
            await _cancel_all(tasks)

    async def _find_replacement(self, url: str, silence_seconds: float) -> str:
        """Probe all coordinators again and again, until another one serves and the one at `url` does not."""
        while True:
            probes = {candidate: asyncio.create_task(self._serves(candidate)) for candidate in self._urls}
            try:
                await asyncio.sleep(silence_seconds)
                serving = await _first_serving(probes)
                if serving and url not in serving:
                    # Its probe may be only just behind the other's, as when the caller's own link has come back.
                    await asyncio.wait([probes[url]], timeout=_PROMPT_SECONDS)
                    if not _has_succeeded(probes[url]):
                        return serving[0]
            finally:
                await _cancel_all(probes.values())

    async def _serves(self, url: str) -> bool:
        try:
            await self._http.call(url, self._token(), LIST_COORDINATORS, Empty())
        except PlanariaError:
            return False
        return True


class _FailOver(Exception):
    """The call was abandoned, and is to be repeated at `url`."""

    def __init__(self, url: str) -> None:
        self.url = url


def _has_succeeded(probe: asyncio.Task[bool]) -> bool:
    return probe.done() and probe.result()


async def _first_serving(probes: Mapping[str, asyncio.Task[bool]]) -> list[str]:
    """The URLs whose probes have succeeded, as soon as there is one. Empty once all have failed."""
    while True:
        serving = [url for url, probe in probes.items() if _has_succeeded(probe)]
        pending = [probe for probe in probes.values() if not probe.done()]
        if serving or not pending:
            return serving
        await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)


async def _cancel_all(tasks: Collection[asyncio.Future[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
