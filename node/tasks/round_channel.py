"""What both roles of a round share: the format of a helper's stream, and the connection to the round's broker.

A round has two topics. Helpers publish chunks on the data topic at QoS 0, and every newcomer receives all of them.
Newcomers publish acknowledgements on the control topic at QoS 1, and every helper receives all of those.
protocol/transport/broadcast.py makes that reliable, and puts each helper's chunks back together as one stream.

A stream has one record for each stripe of each segment, in the order of the task's list:
    STRIPE_GOOD, the stripe's digest, and the helper's `beta` packets; or
    STRIPE_BAD alone, if the helper cannot read its block.

States of a channel:
    connecting    The node connects and subscribes, within the round's timeout for that. A refusal fails the task.
    open          The task is ready. Publishing has no timeout, since the coordinator detects a stalled round.
    reconnecting  The connection broke, or carried nothing for that same timeout. The task reports an outage, and tries
                  new connections until one opens. After a long outage, TCP would take minutes to revive the old one.
    closed        The work has ended or was cancelled.

Invariants:
    1. A task is ready only once it is subscribed, and the coordinator starts the helpers only once all newcomers are
       ready. So every newcomer is listening when the first chunk is published.
    2. Messages are handled one at a time, and only while the work is running.
    3. What was on its way when a connection ended is lost. The broadcast makes up for that as for any dropped message.
    4. The channel sets no limit to an outage. The coordinator ends the task, or else its hold lapses. A task without a
       hold fails when its connection breaks, since its coordinator would never end the wait.

Nothing is retained at the broker, so it may restart in mid-round. A crash of a node fails the round, unless every
newcomer has already finished, and the coordinator plans another.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import aiomqtt

from ...protocol.errors import Unreachable
from ...protocol.messages.node_api import Broadcast
from ...protocol.transport import mqtt
from ...protocol.transport.silence import SilenceWatch
from .task import Task

STRIPE_GOOD = b"\1"
STRIPE_BAD = b"\0"

OnMessage = Callable[[bytes], Awaitable[None]]

# As long as the broker allows, so that it does not hang up while a link is congested or briefly down.
_KEEPALIVE_SECONDS = 3600
_RETRY_SECONDS = 0.5
_WATCH_SECONDS = 0.25


class Channel:
    """A subscription to one topic at the round's broker, over as many connections as it takes."""

    def __init__(self, task: Task, broadcast: Broadcast, topic: str, qos: int) -> None:
        self._task = task
        self._broker = broadcast.broker
        self._connect_seconds = broadcast.connect_seconds
        self._topic = topic
        self._qos = qos
        self._identifier = mqtt.new_identifier()  # kept, so that the broker drops the old connection for the new one
        self._silence = SilenceWatch(broadcast.connect_seconds, time.monotonic())
        self._client: mqtt.Client | None = None  # None unless the channel is open
        self._opened = asyncio.Event()  # set while there is a client

    async def run(self, on_message: OnMessage, work: Callable[[], Awaitable[None]]) -> None:
        """Subscribe, declare the task ready, and do the work while every message goes to `on_message`."""

        async def work_once_open() -> None:
            await self._opened.wait()
            self._task.ready.set()
            await work()

        working = asyncio.create_task(work_once_open())
        connecting = asyncio.create_task(self._stay_connected(on_message))
        try:
            done, _ = await asyncio.wait([working, connecting], return_when=asyncio.FIRST_COMPLETED)
            if working in done:  # once the work has ended, a broken connection no longer matters
                working.result()
            else:
                connecting.result()
        finally:
            working.cancel()
            connecting.cancel()
            await asyncio.gather(working, connecting, return_exceptions=True)

    async def publish(self, topic: str, message: bytes, qos: int = 0) -> None:
        """Waits until the channel is open. The message is lost if that connection ends before it has passed."""
        while not self._client:
            await self._opened.wait()
        with suppress(aiomqtt.MqttError):
            await self._client.publish(topic, message, qos)

    async def _stay_connected(self, on_message: OnMessage) -> None:
        began_at = time.monotonic()
        while True:
            first_deadline = math.inf if self._task.ready.is_set() else began_at + self._connect_seconds
            try:
                await self._use_connection(on_message, min(first_deadline - time.monotonic(), self._connect_seconds))
            except Unreachable as error:
                now = time.monotonic()
                refused = isinstance(error, mqtt.BrokerRefused)
                never_opens = not self._task.ready.is_set() and (refused or now + _RETRY_SECONDS >= first_deadline)
                if never_opens or not self._task.hold_seconds:
                    raise
                self._task.progress.begin_outage(self._broker.url, self._silence.active_at)
                self._task.progress.record_attempt(self._broker.url, now, refused=refused)
                self._silence.record_failure()
                await asyncio.sleep(_RETRY_SECONDS)

    async def _use_connection(self, on_message: OnMessage, connect_seconds: float) -> None:
        """Returns when the connection has fallen silent. Raises `Unreachable` if it does not open, or breaks."""
        connection = mqtt.connected(
            self._broker,
            self._task.context.settings.ca_file,
            keepalive_seconds=_KEEPALIVE_SECONDS,
            awaits_pings=False,
            identifier=self._identifier,
        )
        async with AsyncExitStack() as stack:
            try:
                async with asyncio.timeout(connect_seconds):
                    client = await stack.enter_async_context(connection)
                    client.timeout = math.inf
                    await mqtt.subscribe(client, self._topic, self._qos)
            except TimeoutError:
                raise Unreachable(f"the broker at {self._broker.url} does not serve: no answer in time") from None
            if self._task.ready.is_set():
                self._task.progress.reconnects += 1
            await self._receive_until_silent(client, on_message)

    async def _receive_until_silent(self, client: mqtt.Client, on_message: OnMessage) -> None:
        async def receive() -> None:
            async for message in client.messages:
                await on_message(message.payload)

        self._silence.record_connection(time.monotonic())
        self._client = client
        self._opened.set()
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
            self._opened.clear()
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
