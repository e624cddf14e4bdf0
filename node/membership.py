"""Keeps the cluster aware of this node: its registration, and heartbeats on brokers for coordinators that need those.

Each response to a registration gives the node the coordinator's time, how much it may store, and whether it has a
problem. A coordinator then fetches the node's heartbeats itself (api/heartbeats.py). One of an older release instead
names the brokers on which to publish them.

The node registers:
- when it starts, when `Context.registration_due` is set, and when the state of its disk changes;
- every few seconds while it has a problem, since each registration has its address probed again;
- every few seconds while no coordinator fetches its heartbeats, which shows them that it runs;
- otherwise every ten minutes, or every 30 seconds with a coordinator of an older release.

The response also names the version of the secrets, and the node fetches them if it has others. A node whose token is
refused may have missed a rotation, so it fetches them too, and gives up only if it has never registered since
its start, and is refused those as well.

One coordinator's response counts. The others are told too whenever they may have lost sight of the node.

A coordinator that the node does not know may introduce itself. The node registers there, and only if it answers adds
the URL to its list and to its settings file. No URL is ever taken off the list, since silence shows nothing.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path

import aiomqtt

from ..protocol.errors import BadRequest, Denied, PlanariaError, Unavailable, describe
from ..protocol.formats.envelope import pack
from ..protocol.messages.node_api import Broker
from ..protocol.messages.operator_api import REGISTER, Register, RegisterResponse
from ..protocol.transport import mqtt
from ..protocol.transport.http_client import Coordinators
from ..runtime.backoff import Backoff
from ..runtime.daemon import REGISTERED, PeriodicTasks, notify, pause, run_all
from ..runtime.settings import read_values, update_values
from ..runtime.text import printable
from .context import Context
from .machine import boot_id

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 1
_RECONNECT_SECONDS = 1
_LEAST_GAP_SECONDS = 0.1  # between two registrations
_REGISTER_SECONDS = 600
_REGISTER_WITH_OLDER_RELEASE_SECONDS = 30
_REGISTER_WITH_PROBLEM_SECONDS = 10


async def stay_registered(context: Context, url: str, settings_file: Path | None = None) -> None:
    """Run until a coordinator refuses this node. Shards are served whether or not a coordinator responds."""
    membership = _Membership(context, url)
    try:
        await run_all(
            membership.run(),
            membership.follow_introductions(settings_file),
            context.fetcher.run(membership.fetch_secrets),
        )
    finally:
        await membership.close()


class _Membership:
    def __init__(self, context: Context, url: str) -> None:
        settings = context.settings
        self._context = context
        self._url = url
        self._disk_bytes = context.store.space.total_bytes
        self._kernel = boot_id(settings.cluster)
        self._coordinators = Coordinators(
            context.http, settings.coordinators, lambda: context.fetcher.token, timeout_seconds=0
        )
        self._sources = Coordinators(context.http, settings.coordinators, context.fetcher.own_token, timeout_seconds=0)
        self._publishers = PeriodicTasks("presence", partial(_send_heartbeats, context), _RECONNECT_SECONDS)
        self._was_registered = False  # ever, by this process
        self._brokers: tuple[Broker, ...] = ()  # in the last response that counted
        self._brokers_of_others: dict[str, tuple[Broker, ...]] = {}  # by URL, in each other coordinator's last response
        self._telling: dict[str, asyncio.Task[None]] = {}  # by URL, the latest registration with another coordinator
        self._told_at_losses: int | None = None  # `Watchers.losses` when all the others were last told
        self._unwatched = Backoff(first_seconds=1, longest_seconds=_REGISTER_WITH_PROBLEM_SECONDS)

    async def run(self) -> None:
        context = self._context
        name = context.settings.name
        backoff = Backoff(first_seconds=0.065, longest_seconds=_RECONNECT_SECONDS, factor=1.3)
        registered = False  # whether the last attempt succeeded
        last_error: str | None = None
        problem: str | None = None  # in the last response
        recheck = Backoff(first_seconds=1, longest_seconds=_REGISTER_WITH_PROBLEM_SECONDS)
        while True:
            context.registration_due.clear()
            request = self._request()
            try:
                response = await self._register(request)
            except (BadRequest, Denied):
                raise
            except PlanariaError as error:
                if str(error) != last_error:
                    log.info("waiting for a coordinator", extra={"cause": str(error).splitlines()[0]})
                registered = False
                last_error = str(error)
                self._unwatched.reset()
                await pause(backoff.next_delay())
                continue
            if not registered:
                log.info("registered", extra={"node": name, "url": self._url})
                notify(REGISTERED)
            if response.problem != problem or (problem and not registered):
                _report_problem(name, response.problem)
            registered = True
            self._was_registered = True
            last_error = None
            problem = response.problem
            backoff.reset()
            if not problem:
                recheck.reset()
            context.set_clock(response.time)
            context.fetcher.note_version(response.secrets_version)
            context.store.offered_bytes = response.offered_bytes
            self._brokers = response.brokers
            self._tell_others()
            await self._update_publishers()
            await self._wait_until_due(request, response, recheck.next_delay() if problem else _REGISTER_SECONDS)

    async def follow_introductions(self, settings_file: Path | None) -> None:
        context = self._context
        while True:
            url = await context.introductions.get()
            try:
                await context.http.call(url, context.fetcher.token, REGISTER, self._request())
            except Denied:
                pass  # it serves, and has the secrets that this node has missed
            except PlanariaError as error:
                log.info("cannot register with a new coordinator", extra={"url": url, "cause": str(error)})
                continue
            self._sources.add(url)
            if self._coordinators.add(url):
                log.info("learnt of a coordinator", extra={"url": url})
                context.registration_due.set()
                await context.home_thread.run(_save_coordinator, settings_file, url)

    async def _register(self, request: Register) -> RegisterResponse:
        fetcher = self._context.fetcher
        token = fetcher.token
        try:
            return await self._coordinators.call(REGISTER, request)
        except Denied as refusal:
            error = await fetcher.fetch(self._sources)
            if fetcher.token != token:
                return await self._register(self._request())
            is_known = fetcher.key is not None and error is None  # two coordinators may be a stage apart
            if is_known or isinstance(error, Unavailable) or self._was_registered:  # or one may have an outdated backup
                raise Unavailable(str(refusal)) from None
            raise

    async def fetch_secrets(self) -> Exception | None:
        error = await self._context.fetcher.fetch(self._sources)
        if isinstance(error, Denied):
            self._context.registration_due.set()  # which may record this node's key
        return error

    async def close(self) -> None:
        for task in self._telling.values():
            task.cancel()
        await asyncio.gather(*self._telling.values(), return_exceptions=True)
        await self._publishers.set_keys(())

    def _request(self) -> Register:
        settings = self._context.settings
        return Register(
            settings.cluster,
            settings.name,
            self._url,
            self._disk_bytes,
            self._context.heartbeat(),
            boot_id=self._kernel,
            machine=settings.machine,
            domain=settings.domain,
        )

    async def _wait_until_due(self, request: Register, response: RegisterResponse, longest_seconds: float) -> None:
        context = self._context
        await pause(_LEAST_GAP_SECONDS)
        if response.unwatched_seconds is None:
            await pause(min(longest_seconds, _REGISTER_WITH_OLDER_RELEASE_SECONDS), context.registration_due)
            return
        due_at = time.monotonic() + longest_seconds
        while (left_seconds := due_at - time.monotonic()) > 0:
            # A coordinator that dies before it has opened its stream leaves none to break.
            check_seconds = min(self._unwatched.next_delay(), response.unwatched_seconds)
            await pause(min(left_seconds, check_seconds), context.registration_due)
            if not context.watchers.count:
                return
            self._unwatched.reset()
            if context.registration_due.is_set() or context.health.problem != request.heartbeat.disk_problem:
                return

    def _tell_others(self) -> None:
        """One that named brokers is asked each time, so that the publishing ends once it has been upgraded."""
        watchers = self._context.watchers
        urls: Iterable[str] = self._coordinators.other_urls
        self._brokers_of_others = {url: self._brokers_of_others.get(url, ()) for url in urls}
        if watchers.count and watchers.losses == self._told_at_losses:
            urls = [url for url in urls if self._brokers_of_others[url]]
        self._told_at_losses = watchers.losses
        for url in urls:
            if url not in self._telling or self._telling[url].done():
                self._telling[url] = asyncio.create_task(self._tell(url))

    async def _tell(self, url: str) -> None:
        """Best effort, since every coordinator also probes the node by itself."""
        context = self._context
        with suppress(PlanariaError):
            response = await context.http.call(url, context.fetcher.token, REGISTER, self._request())
            self._brokers_of_others[url] = response.brokers
            await self._update_publishers()

    async def _update_publishers(self) -> None:
        await self._publishers.set_keys(chain(self._brokers, *self._brokers_of_others.values()))


def _save_coordinator(settings_file: Path | None, url: str) -> None:
    """Blocks. If the file cannot be changed, the coordinator introduces itself again after the node's next start."""
    try:
        listed = read_values(settings_file).get("coordinators") if settings_file else None
        if settings_file and isinstance(listed, list) and url not in listed:
            update_values(settings_file, {"coordinators": [*listed, url]})
    except (OSError, PlanariaError) as error:
        log.warning("cannot add a coordinator to the settings", extra={"url": url, "cause": describe(error)})


def _report_problem(name: str, problem: str | None) -> None:
    """Tell the log, and `systemctl status`."""
    if problem:
        log.warning("the cluster cannot use this node in full", extra={"node": name, "problem": problem})
        notify(f"STATUS={printable(problem)}")
    else:
        log.info("the cluster can use this node again", extra={"node": name})
        notify(REGISTERED)


async def _send_heartbeats(context: Context, broker: Broker) -> None:
    """Publish heartbeats on one broker, and listen there for recalls, until the connection breaks."""
    cluster = context.settings.cluster
    topic = mqtt.presence_topic(cluster, context.identity)
    async with mqtt.connected(broker, context.settings.ca_file, keepalive_seconds=10, will_topic=topic) as client:

        async def publish() -> None:
            while True:
                await client.publish(topic, pack(context.heartbeat()))
                await pause(_HEARTBEAT_SECONDS)

        async def listen() -> None:
            # If the broker refuses the subscription, the next periodic registration has the effect of a recall.
            with suppress(aiomqtt.MqttError):
                await mqtt.subscribe(client, mqtt.recall_topic(cluster, context.identity), qos=0)
            async for _ in client.messages:
                context.registration_due.set()

        await run_all(publish(), listen())
