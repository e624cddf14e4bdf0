"""A task's connection to the broker of one broadcast. A relay has two.

A broadcast has two topics. Senders publish chunks on the data topic at QoS 0, and every listener receives all of them.
Listeners publish acknowledgements on the control topic at QoS 1, and every sender receives all of those.
protocol/transport/broadcast.py makes that reliable, and puts each sender's chunks back together as one stream.

States of a channel:
    connecting    The node connects and subscribes, within the round's timeout for that. A refusal fails the task.
    open          The task is ready. Publishing has no timeout, since the coordinator detects a stalled round.
    reconnecting  The connection broke, or carried nothing for that same timeout. The task reports an outage, and tries
                  new connections until one opens. After a long outage, TCP would take minutes to revive the old one.
    closed        The work has ended or was cancelled.

Invariants:
    1. A task is ready only once it is subscribed, and the coordinator starts the helpers only once all newcomers and
       relays are ready. So everyone is listening when the first chunk is published.
    2. Messages are handled one at a time, and only while the work is running.
    3. What was on its way when a connection ended is lost. The broadcast makes up for that as for any dropped message.
    4. The channel sets no limit to an outage. The coordinator ends the task, or else its hold lapses. A task without a
       hold fails when its connection breaks, since its coordinator would never end the wait.

Nothing is retained at the broker, so it may restart in mid-round. After the crash of a node, the coordinator reroutes
the newcomers or plans another round.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple, NoReturn, TypeVar

import aiomqtt

from ...protocol.errors import Unreachable
from ...protocol.messages.node_api import Broadcast
from ...protocol.transport import mqtt
from ...protocol.transport.silence import SilenceWatch
from .task import Task

T = TypeVar("T")
OnMessage = Callable[[bytes], Awaitable[None]]

# As long as the broker allows, so that it does not hang up while a link is congested or briefly down.
_KEEPALIVE_SECONDS = 3600
_RETRY_SECONDS = 0.5
_WATCH_SECONDS = 0.25


class _Topic(NamedTuple):
    name: str
    qos: int


async def run_connected(task: Task, channels: Sequence["Channel"], work: Callable[[], Awaitable[T]]) -> T:
    """Subscribe on every channel, declare the task ready, and do the work while the channels handle their messages."""

    async def work_once_open() -> T:
        for channel in channels:
            await channel.opened.wait()
        task.declare_ready()
        return await work()

    working = asyncio.create_task(work_once_open())
    running = [working, *(asyncio.create_task(channel.stay_connected()) for channel in channels)]
    try:
        done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        if working not in done:  # once the work has ended, a broken connection no longer matters
            done.pop().result()
        return working.result()
    finally:
        for each in running:
            each.cancel()
        await asyncio.gather(*running, return_exceptions=True)


class Channel:
    """A subscription to one topic of a broadcast, over as many connections as it takes. It publishes on the other."""

    def __init__(self, task: Task, broadcast: Broadcast, on_message: OnMessage, *, listens: bool) -> None:
        self.opened = asyncio.Event()  # set while there is a client
        self._task = task
        self._broker = broadcast.broker
        self._connect_seconds = broadcast.connect_seconds
        self._on_message = on_message
        self._listens = listens
        data = _Topic(mqtt.data_topic(task.context.settings.cluster, broadcast.round), qos=0)
        control = _Topic(mqtt.control_topic(task.context.settings.cluster, broadcast.round), qos=1)
        self._inbound = data if listens else control
        self._outbound = control if listens else data
        self._identifier = mqtt.new_identifier()  # kept, so that the broker drops the old connection for the new one
        self._silence = SilenceWatch(broadcast.connect_seconds, time.monotonic())
        self._client: mqtt.Client | None = None  # None unless the channel is open
        self._has_opened = False

    async def publish(self, message: bytes) -> None:
        """Waits until the channel is open. The message is lost if that connection ends before it has passed."""
        while not self._client:
            await self.opened.wait()
        with suppress(aiomqtt.MqttError):
            await self._client.publish(self._outbound.name, message, self._outbound.qos)

    async def stay_connected(self) -> NoReturn:
        began_at = time.monotonic()
        try:
            while True:
                await self._connect_once(math.inf if self._has_opened else began_at + self._connect_seconds)
        finally:
            self._task.progress.end_outage(self._broker.url)

    async def _connect_once(self, first_deadline: float) -> None:
        try:
            await self._use_connection(min(first_deadline - time.monotonic(), self._connect_seconds))
        except Unreachable as error:
            now = time.monotonic()
            refused = isinstance(error, mqtt.BrokerRefused)
            never_opens = not self._has_opened and (refused or now + _RETRY_SECONDS >= first_deadline)
            if never_opens or not self._task.hold_seconds:
                self._task.progress.failed_source = self._broker.url
                raise
            self._task.progress.begin_outage(self._broker.url, self._silence.active_at)
            self._task.progress.record_attempt(self._broker.url, now, refused=refused)
            self._silence.record_failure()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _use_connection(self, connect_seconds: float) -> None:
        """Returns when the connection has fallen silent. Raises `Unreachable` if it does not open, or breaks."""
        connection = mqtt.connected(
            self._broker,
            self._task.context.settings.ca_file,
            keepalive_seconds=_KEEPALIVE_SECONDS,
            awaits_pings=False,
            identifier=self._identifier,
            address=self._task.context.broker.local_address(self._broker.url),
        )
        async with AsyncExitStack() as stack:
            try:
                async with asyncio.timeout(connect_seconds):
                    client = await stack.enter_async_context(connection)
                    client.timeout = math.inf
                    await mqtt.subscribe(client, self._inbound.name, self._inbound.qos)
            except TimeoutError:
                raise Unreachable(f"the broker at {self._broker.url} does not serve: no answer in time") from None
            if self._has_opened:
                self._task.progress.record_reconnect(listens=self._listens)
            self._has_opened = True
            await self._receive_until_silent(client)

    async def _receive_until_silent(self, client: mqtt.Client) -> None:
        async def receive() -> None:
            async for message in client.messages:
                await self._on_message(message.payload)

        self._silence.record_connection(time.monotonic())
        self._client = client
        self.opened.set()
        receiving = asyncio.create_task(receive())
        try:
            while not self._has_fallen_silent(client):
                await asyncio.wait([receiving], timeout=_WATCH_SECONDS)
                if receiving.done():
                    receiving.result()
                client.require_connected()  # `on_message` may be waiting to publish, and not notice
            client.abort()
        finally:
            self._client = None
            self.opened.clear()
            receiving.cancel()
            await asyncio.gather(receiving, return_exceptions=True)

    def _has_fallen_silent(self, client: mqtt.Client) -> bool:
        verdict = self._silence.check(client.traffic(), time.monotonic())
        if verdict == "ping":
            client.ping()
        if verdict in ("silent", "dead"):
            self._task.progress.begin_outage(self._broker.url, self._silence.active_at)
        else:
            self._task.progress.end_outage(self._broker.url)
        return verdict == "dead" and bool(self._task.hold_seconds)
