"""The failure detector: marks nodes up or down from their heartbeats, probes and registrations.

`model/presence.py` has the states and the rules; this module does the I/O. `prober.py` makes each probe,
`watcher.py` receives a node's heartbeats, and `history.py` compares what each node has seen with the catalog. A node of
an older release publishes its heartbeats on brokers instead.

Invariants:
- Every coordinator probes for itself, leader or not, and acts only on what it has observed.
- A node has at most four probes under way. The oldest is never cancelled for a newer one, so even a very slow link gets
  its answer through.
- A node is watched only while its address answers. When the watching ends, the node registers again, and so it learns
  of its problem, or the catalog of its existence.
- A node's history is compared before it is marked up. If the catalog was halted then, it is compared before the outbox
  sends it anything.
- One name belongs to one running node. A second data directory is refused while the first one responds.

Liveness is kept in memory only. After a restart every node is down until it is heard from, and its grace period starts
again.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from ...protocol.errors import Conflict, PlanariaError, Unavailable
from ...protocol.formats.envelope import unpack
from ...protocol.ids import NodeId, NodeName
from ...protocol.messages.node_api import HEARTBEAT_STREAM, PROBE, Broker, Heartbeat
from ...protocol.messages.operator_api import Register, RegisterResponse
from ...protocol.messages.route import Empty
from ...protocol.transport import mqtt
from ...runtime.backoff import Backoff
from ...runtime.daemon import PeriodicTasks, run_all, run_periodically
from ..catalog import stamps
from ..context import Context
from ..model.cluster_view import NodeView
from ..model.presence import MOST_PATIENCE
from ..model.problems import GRANT_EXPIRED, NO_ANSWER
from ..planning import brokers
from .announcer import Announcer
from .history import HistoryCheck
from .node_record import update_record
from .prober import ProbeFailed, Prober
from .watcher import Watcher

_TICK_SECONDS = 0.25
_REFRESH_SECONDS = 1
_RECONNECT_SECONDS = 1
_KEEPALIVE_SECONDS = 20
_LOOK_SECONDS = 60
_PROBES_AT_ONCE = 4  # of one node
_REGISTRATION_PROBE_SECONDS = 5  # well within the timeout of REGISTER


class NodeMonitor:
    def __init__(self, context: Context) -> None:
        self.broker_errors: dict[str, str] = {}  # by URL, the last error of each broker that cannot be reached now
        self.found_brokers: set[str] = set()  # the URLs of the brokers that have ever answered; it only grows
        self.history = HistoryCheck(context)
        self._context = context
        self._catalog = context.catalog
        self._presence = context.presence
        self._listeners = PeriodicTasks("presence", self._listen, _RECONNECT_SECONDS)  # one for each broker
        self._announcer = Announcer(context)
        self._probers: dict[NodeId, Prober] = {}  # each for the node's address as of its latest probe
        self._probes: dict[NodeId, dict[int, asyncio.Task[None]]] = defaultdict(dict)  # by number; each removes itself
        self._probes_of_all: dict[NodeId, int] = {}  # the numbers of those that the last `probe_all` began
        self._watchers: dict[NodeId, Watcher] = {}  # each for the process that answers at the node's address
        self._retired: list[Prober | Watcher] = []  # for the next tick to close
        self._probe_due = asyncio.Event()
        self._recalled_boots: dict[NodeId, str] = {}  # by node, the last process that registered here or was asked to
        self.registered_boots: dict[NodeId, str] = {}  # by node, the last process that registered here
        self._registering: dict[NodeName, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def begin(self) -> None:
        """Call it before any write, so that a catalog that is behind its nodes is noticed and reuses no stamp."""
        await self._catalog.write_while_halted(stamps.skip_stamps)
        await self.probe_all()

    async def run(self) -> None:
        try:
            await run_all(
                run_periodically("probing", self._tick, _TICK_SECONDS, self._probe_due),
                run_periodically("reading the catalog", self._refresh_as_leader, _REFRESH_SECONDS),
                run_periodically("following the brokers", self._update_listeners, _REFRESH_SECONDS),
                *map(self._look_for, brokers.optional(self._context.settings)),
            )
        finally:
            await self._listeners.set_keys(())

    async def _refresh_as_leader(self) -> None:
        """A follower's election polls the catalog."""
        if self._catalog.term is not None:
            await self._catalog.refresh()

    async def close(self) -> None:
        probes = [probe for of_node in self._probes.values() for probe in of_node.values()]
        for probe in probes:
            probe.cancel()
        await asyncio.gather(*probes, return_exceptions=True)
        await asyncio.gather(
            *(each.close() for each in (*self._probers.values(), *self._watchers.values(), *self._retired))
        )

    # Registration

    async def register(self, request: Register, source_host: str | None, public_key: str | None) -> RegisterResponse:
        """Admit the node, and tell it whether its address answers. `public_key` is recorded unless it has one."""
        identity = request.heartbeat.identity
        async with self._registering[request.name]:  # so that of two copies of a directory, the second meets the first
            await self._admit(request, public_key)
            self._recalled_boots[identity] = request.heartbeat.boot
            self.registered_boots[identity] = request.heartbeat.boot
            await self.history.halt_if_behind(request.heartbeat, request.name)
            self._presence.record_registration(request.heartbeat, source_host, time.monotonic())
            if self._presence.of(identity, time.monotonic()).answered_boot is None:
                await self._probe_at_registration(request)
        self._announcer.announce(identity)
        problem = self._presence.problem(identity, request.url, time.monotonic())
        can_stream = HEARTBEAT_STREAM in request.heartbeat.features
        named = brokers.for_presence(self._context.settings, self._context.placer(), request.name, self.found_brokers)
        return RegisterResponse(
            time=time.time(),
            brokers=() if can_stream else tuple(map(self._context.secrets.login, named)),
            unwatched_seconds=2 * self._presence.interval_seconds if can_stream else None,
            offered_bytes=self._catalog.registry.offered_bytes(request.name),
            problem=problem.text if problem else None,
            secrets_version=self._context.secrets.keyring.daemon_version,
        )

    async def _admit(self, request: Register, public_key: str | None) -> None:
        heartbeat = request.heartbeat
        await self._catalog.refresh()
        known = self._catalog.registry.nodes.get(heartbeat.identity)
        namesake = self._context.cluster_view().by_name.get(request.name)
        if namesake and (namesake.identity, namesake.url) != (heartbeat.identity, request.url):
            await self._require_stopped(namesake, heartbeat.boot)
        await self.history.halt_if_behind(heartbeat, request.name, unknown_node=known is None)
        await update_record(self._context, request, public_key)
        if not known:
            self._context.events.record(f"{request.name} came back empty" if namesake else f"{request.name} joined")

    async def _require_stopped(self, namesake: NodeView, new_boot: str) -> None:
        """Raise unless the process that last had this name is gone, or is the one that registers."""
        try:
            response = await self._context.node_client.call(namesake, PROBE, Empty())
        except PlanariaError:
            await self.probe([namesake])
            if self._presence.of(namesake.identity, time.monotonic()).answered_boot:
                raise Unavailable(
                    f"{namesake.name} may still be running at {namesake.url}. Its name is free once it is down."
                ) from None
            return
        if response.boot != new_boot:
            raise Conflict(
                f"{namesake.name} is running already, at {namesake.url}. If this data directory is a copy of that "
                "node's, remove it; if it is another node, give it another name."
            )

    async def _probe_at_registration(self, request: Register) -> None:
        """A probe that takes longer goes on, and marks the node up if it is answered after all."""
        identity = request.heartbeat.identity
        number, probe = self._start_probe(identity, request.url)
        # Registrations are all that is heard of a node whose address is known to fail, so they are not held up.
        liveness = self._presence.of(identity, time.monotonic())
        is_retry = liveness.failure is not None and liveness.can_stream
        await asyncio.wait(
            [probe], timeout=self._presence.interval_seconds / 2 if is_retry else _REGISTRATION_PROBE_SECONDS
        )
        now = time.monotonic()
        liveness = self._presence.of(identity, now)
        if liveness.failure is GRANT_EXPIRED:  # the node is there, and learns the time from this very registration
            self._presence.record_answer(identity, number, request.heartbeat.boot, now)
        elif liveness.answered_boot is None and not liveness.failure:
            self._presence.record_failure(identity, number, NO_ANSWER, now)

    # Heartbeats

    async def record_heartbeat(self, heartbeat: Heartbeat) -> None:
        """It may have come through a broker, or as a response."""
        if not self._catalog.registry.belongs(heartbeat.identity):
            return
        name = self._catalog.registry.nodes[heartbeat.identity].name
        await self.history.halt_if_behind(heartbeat, name)
        self._presence.record_heartbeat(heartbeat, time.monotonic())

    async def _update_listeners(self) -> None:
        current = brokers.all_brokers(self._context.settings, self._catalog.registry.topology, self.found_brokers)
        await self._listeners.set_keys(current)
        for url in self.broker_errors.keys() - {broker.url for broker in current}:
            del self.broker_errors[url]

    async def _look_for(self, broker: Broker) -> None:
        """Until an optional broker has answered once. Most are never started, so their absence is no error."""
        backoff = Backoff(first_seconds=0.25, longest_seconds=_LOOK_SECONDS)
        while broker.url not in self.found_brokers:
            try:
                async with mqtt.connected(
                    self._context.secrets.login(broker),
                    self._context.settings.ca_file,
                    keepalive_seconds=_KEEPALIVE_SECONDS,
                ):
                    self.found_brokers.add(broker.url)
            except PlanariaError:
                await asyncio.sleep(backoff.next_delay())

    async def _listen(self, broker: Broker) -> None:
        settings = self._context.settings
        try:
            async with mqtt.connected(
                self._context.secrets.login(broker), settings.ca_file, keepalive_seconds=_KEEPALIVE_SECONDS
            ) as client:
                await mqtt.subscribe(client, mqtt.presence_topic(settings.cluster), qos=0)
                self.broker_errors.pop(broker.url, None)
                self.found_brokers.add(broker.url)
                async for message in client.messages:
                    sender = NodeId(message.topic.value.rpartition("/")[2])
                    if recalled := await self._on_presence_message(sender, message.payload):
                        await client.publish(mqtt.recall_topic(settings.cluster, recalled), b"")
        except PlanariaError as error:
            self.broker_errors[broker.url] = str(error)
            raise

    async def _on_presence_message(self, sender: NodeId, payload: bytes) -> NodeId | None:
        """Returns the identity of a node that should register again, since the catalog may lack it or its address."""
        try:
            heartbeat = unpack(payload, Heartbeat)
            await self.record_heartbeat(heartbeat)
        except PlanariaError:  # a Last Will, which is empty, or noise; either way the node itself is asked
            self._record_last_will(sender)
            return None
        identity = heartbeat.identity
        if identity not in self._catalog.registry.nodes:
            return identity
        address_fails = self._presence.of(identity, time.monotonic()).failure is not None
        if address_fails and self._recalled_boots.get(identity) != heartbeat.boot:  # as after a restore of the catalog
            self._recalled_boots[identity] = heartbeat.boot
            return identity
        return None

    def _record_last_will(self, identity: NodeId) -> None:
        if self._catalog.registry.belongs(identity):
            self._presence.record_last_will(identity, time.monotonic())
            self._probe_due.set()

    # Probes

    async def probe(self, nodes: Iterable[NodeView]) -> dict[NodeId, int]:
        """Probe these nodes, and wait a moment for the results. Returns the numbers of the probes, which go on."""
        records = self._catalog.registry.nodes  # a view may have an address that has changed since
        started = {node.identity: self._start_probe(node.identity, records[node.identity].url) for node in nodes}
        if started:
            await asyncio.wait([probe for _, probe in started.values()], timeout=PROBE.timeout_seconds)
        return {identity: number for identity, (number, _) in started.items()}

    async def probe_all(self) -> None:
        self._probes_of_all = await self.probe(self._context.cluster_view().by_identity.values())

    def awaits_answers(self) -> bool:
        """Whether some node has neither answered nor been marked down since the last `probe_all`."""
        now = time.monotonic()
        return any(
            self._catalog.registry.belongs(identity) and self._presence.awaits_probe(identity, number, now)
            for identity, number in self._probes_of_all.items()
        )

    async def _tick(self) -> None:
        now = time.monotonic()
        self._presence.advance(now)
        registry = self._catalog.registry
        for node in registry.nodes_by_name.values():
            prober = self._probers.get(node.identity)
            if not prober or prober.url != node.url:
                self._start_probe(node.identity, node.url)
            elif self._presence.probe_is_due(node.identity, now):
                self._start_probe(
                    node.identity, node.url, port_only=self._presence.port_check_suffices(node.identity, now)
                )
            self._update_watcher(node.identity, node.url, now)
            self._announcer.announce(node.identity)
        for identity in [identity for identity in self._probers if not registry.belongs(identity)]:
            self._retire_prober(identity)
        while self._retired:
            await self._retired.pop().close()

    def _update_watcher(self, identity: NodeId, url: str, now: float) -> None:
        liveness = self._presence.of(identity, now)
        boot = liveness.answered_boot if liveness.can_stream else None
        watcher = self._watchers.get(identity)
        if watcher and (watcher.url, watcher.boot) != (url, boot):
            self._retired.append(self._watchers.pop(identity))
        elif boot and not watcher:
            on_break = partial(self._record_last_will, identity)
            self._watchers[identity] = Watcher(
                self._context, identity, url, boot, on_heartbeat=self.record_heartbeat, on_break=on_break
            )

    def _retire_prober(self, identity: NodeId) -> None:
        if identity in self._watchers:
            self._retired.append(self._watchers.pop(identity))
        self._retired.append(self._probers.pop(identity))
        for probe in self._probes.pop(identity, {}).values():
            probe.cancel()

    def _start_probe(self, identity: NodeId, url: str, *, port_only: bool = False) -> tuple[int, asyncio.Task[None]]:
        if identity in self._probers and self._probers[identity].url != url:
            self._retire_prober(identity)
        if identity not in self._probers:
            self._probers[identity] = Prober(self._context, identity, url)
        now = time.monotonic()
        under_way = self._probes[identity]
        settled_probe = self._presence.of(identity, now).settled_probe
        for number in [number for number in under_way if number <= settled_probe]:
            under_way.pop(number).cancel()
        if len(under_way) >= _PROBES_AT_ONCE:
            under_way.pop(sorted(under_way)[1]).cancel()
        number = self._presence.begin_probe(identity, now, port_only=port_only)
        probe = self._check_port if port_only else self._probe
        under_way[number] = asyncio.create_task(probe(identity, self._probers[identity], number))
        under_way[number].add_done_callback(lambda _: under_way.pop(number, None))
        return number, under_way[number]

    async def _check_port(self, identity: NodeId, prober: Prober, number: int) -> None:
        """It has no timeout, since the next probe's result cancels it, or else TCP gives up."""
        began_at = time.monotonic()
        watcher = self._watchers.get(identity)
        try:
            await prober.check_port(watcher.peer_address if watcher else None)
        except ProbeFailed as error:
            self._presence.record_failure(identity, number, error.failure, time.monotonic())
            self._announcer.announce(identity)
        else:
            now = time.monotonic()
            self._presence.record_open_port(identity, number, now, took_seconds=now - began_at)

    async def _probe(self, identity: NodeId, prober: Prober, number: int) -> None:
        began_at = time.monotonic()
        try:
            async with asyncio.timeout(MOST_PATIENCE * self._context.settings.silence_seconds):
                heartbeat, checked_disk = await prober.probe()
        except TimeoutError:  # `Presence` has judged that silence long since
            return
        except ProbeFailed as error:
            self._presence.record_failure(identity, number, error.failure, time.monotonic())
        else:
            # The answer counts even if the catalog, which the heartbeat needs, is out of reach.
            now = time.monotonic()
            if not heartbeat.version:
                self._presence.record_disk_check(identity, checked_disk, now)
            self._presence.record_answer(identity, number, heartbeat.boot, now, took_seconds=now - began_at)
            with suppress(PlanariaError):
                await self.record_heartbeat(heartbeat)
        self._announcer.announce(identity)
