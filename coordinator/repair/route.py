"""One plan of a round as tasks on nodes, and what those have sent over each edge.

A round has one route, and another each time that it goes on without a sender that failed. The newcomers' tasks belong
to the round, and outlive a route.

In each hop, the newcomers have the first positions among the listeners, and the relays follow.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from msgspec import structs

from ...codec.algebra import TOWER
from ...codec.code import Code
from ...codec.network import HelperStream, RelayStream, Site, StreamKey
from ...codec.network_repair import NetworkPlan
from ...protocol.formats.records import Extent
from ...protocol.ids import new_id
from ...protocol.messages.node_api import Broadcast, HelperTask, NewcomerTask, RelayTask, StripePosition
from ...protocol.messages.operator_api import RoundEdge
from ..model.cluster_view import NodeView
from ..model.layout import Layout, SegmentRecord
from ..nodes.remote_task import RemoteTask
from ..planning.blame import Party
from ..planning.brokers import SiteBroker
from ..planning.round_parties import RoundParties
from ..planning.stalls import HopSamples
from .traffic import TrafficTotals


class _Listener(NamedTuple):
    node: NodeView
    site: Site
    streams: int  # it hears so many of the hop's
    relay: StreamKey | None = None  # the stream that it makes, unless it is a newcomer


class RoundRoute:
    def __init__(
        self,
        code: Code,
        layout: Layout,
        parties: RoundParties,
        plan: NetworkPlan,
        *,
        round_id: str,
        connect_seconds: float,
        start: StripePosition = (0, 0),
    ) -> None:
        """`round_id` names the topics of the last hop."""
        self.parties = parties
        self.plan = plan
        self.start = start
        self.network = plan.network
        self.brokers = [parties.brokers[hop.site] for hop in plan.network.hops]
        self.senders: dict[StreamKey, RemoteTask] = {}  # The round fills this in,
        self._newcomers: dict[NodeView, RemoteTask] = {}  # and this through `attach`.
        self._received_before: dict[NodeView, int] = {}  # by each newcomer, on earlier routes
        self._code = code
        self._layout = layout
        ids = [*(new_id() for _ in self.brokers[1:]), round_id]
        self._broadcasts = [
            Broadcast(ids[number], self.brokers[number].broker, (), 0, connect_seconds, start)
            for number in range(len(self.brokers))
        ]

    @property
    def sources(self) -> list[NodeView]:
        """The helpers, and then any node that only relays."""
        helpers = [self.parties.holders[shard] for shard in self.network.helpers]
        relays = [self.parties.sender_of(stream) for _, _, stream in self.network.numbered()]
        newcomers = [self.parties.newcomers[node] for hop in self.network.hops for node, _, _ in hop.newcomers]
        return [*helpers, *(node for node in dict.fromkeys(relays) if node not in (*helpers, *newcomers))]

    @property
    def packets_between_sites(self) -> int:
        return self.network.packets_between_sites(self.parties.sites)

    def replaceable_parties(self) -> dict[Party, str]:
        """Its brokers, and the nodes that send and are not newcomers too. Each with its name."""
        brokers = {broker.broker.url: f"the broker at {broker.broker.url}" for broker in self.brokers}
        return brokers | {node.identity: node.name for node in self.sources if node not in self._newcomers}

    def clients_by_broker(self) -> dict[SiteBroker, list[NodeView]]:
        clients: dict[SiteBroker, list[NodeView]] = {}
        for number, hop in enumerate(self.network.hops):
            nodes = clients.setdefault(self.brokers[number], [])
            nodes += map(self.parties.sender_of, hop.all_streams)
            nodes += (listener.node for listener in self._listeners(number))
        return clients

    def decodes(self) -> bool:
        """Whether some listener checks each stripe against its digest."""
        return any(self._helper_coefficients(number) for number in range(len(self.network.hops)))

    def newcomer_specs(self, new: Sequence[SegmentRecord]) -> Iterator[tuple[NodeView, NewcomerTask]]:
        for number, hop in enumerate(self.network.hops):
            for position, newcomer in enumerate(hop.newcomers):
                spec = NewcomerTask(
                    broadcast=self._broadcast(number, len(hop.all_streams)),
                    position=position,
                    shards=[[record.shard_metadata(index) for index in newcomer.shards] for record in new],
                    mixes=[self.plan.newcomers[index] for index in newcomer.shards],
                    helper_coefficients=self._helper_coefficients(number),
                )
                yield self.parties.newcomers[newcomer.node], spec

    def sender_specs(
        self, old: Sequence[SegmentRecord]
    ) -> Iterator[tuple[StreamKey, NodeView, HelperTask | RelayTask]]:
        for number, position, stream in self.network.numbered():
            key = number, position
            broadcast = self._broadcast(number, len(self.network.hops[number].all_streams), position)
            spec: HelperTask | RelayTask
            if isinstance(stream, HelperStream):
                shards = [record.shard_metadata(stream.shard) for record in old]
                spec = HelperTask(broadcast, position, shards, self.plan.streams[key])
            else:
                spec = self._relay_spec(key, stream, broadcast, old)
            yield key, self.parties.sender_of(stream), spec

    def attach(self, newcomers: Mapping[NodeView, RemoteTask]) -> None:
        self._newcomers = dict(newcomers)
        self._received_before = {node: task.report.moved_bytes for node, task in newcomers.items()}

    def rate_shares(self) -> dict[StreamKey, float]:
        """The streams that cross between sites share a rate limit, or else all do. The others keep in step."""
        packets = {(number, position): stream.packets for number, position, stream in self.network.numbered()}
        limited = {key: count for key, count in packets.items() if self._crosses(key)} or packets
        return {key: count / sum(limited.values()) for key, count in limited.items()}

    def broker_of(self, task: RemoteTask) -> SiteBroker:
        """The one that the task has failed to reach, or else the one that it sends or listens on."""
        failed_url = task.report.progress.failed_source if task.report.progress else None
        if failed := self.broker_at(failed_url):
            return failed
        sends = [number for (number, _), sender in self.senders.items() if sender is task]
        hops = self.network.hops
        listens = [number for number in range(len(hops)) if task in map(self._task_of, self._listeners(number))]
        return self.brokers[(sends or listens)[0]]

    def broker_at(self, url: str | None) -> SiteBroker | None:
        return next((broker for broker in self.brokers if broker.broker.url == url), None)

    def samples(self) -> list[HopSamples]:
        hops = []
        for number, hop in enumerate(self.network.hops):
            senders = [self.senders[number, position].sample() for position in range(len(hop.all_streams))]
            listeners = [self._task_of(listener).sample() for listener in self._listeners(number)]
            hops.append(
                HopSamples(
                    self.brokers[number].broker.url,
                    [sample.as_sender() for sample in senders],
                    [sample.as_listener() for sample in listeners],
                )
            )
        return hops

    def edges(self, data_bytes: int) -> list[RoundEdge]:
        """`data_bytes` is what the route has to repair. What a node sends to itself is no edge."""
        edges = {}
        for number, position, stream in self.network.numbered():
            source = self.parties.sender_of(stream)
            task = self.senders.get((number, position))
            total_bytes = data_bytes * stream.packets // self._code.packets
            for listener in self._listeners(number):
                if position < listener.streams and listener.node != source:
                    edges[number, position, listener.node] = RoundEdge(
                        source=source.name,
                        target=listener.node.name,
                        source_site=stream.site,
                        target_site=listener.site,
                        broker=self.brokers[number].broker.url,
                        total_bytes=total_bytes,
                        done_bytes=min(total_bytes, task.report.moved_bytes) if task else 0,
                    )
        return list(edges.values())

    def add_traffic(self, totals: TrafficTotals, repaired_bytes: int = 0) -> None:
        """What its tasks have reported. One that died unheard has at least sent its share of `repaired_bytes`."""
        for (number, position), task in self.senders.items():
            stream = self.network.hops[number].all_streams[position]
            sent_bytes = max(task.report.moved_bytes, repaired_bytes * stream.packets // self._code.packets)
            totals.published_bytes += sent_bytes
            totals.add_round_traffic(stream.site, self.brokers[number].site, sent_bytes)
        for number in range(len(self.network.hops)) if self.senders else ():
            for listener in self._listeners(number):
                received_bytes = self._task_of(listener).sample().as_listener().report.moved_bytes
                if not listener.relay:
                    received_bytes -= self._received_before[listener.node]
                    totals.delivered_bytes += received_bytes
                totals.add_round_traffic(self.brokers[number].site, listener.site, received_bytes)

    def _listeners(self, number: int) -> list[_Listener]:
        hop = self.network.hops[number]
        newcomers = [
            _Listener(self.parties.newcomers[node], site, len(hop.all_streams)) for node, site, _ in hop.newcomers
        ]
        relays = [
            _Listener(self.parties.relays[hop.site], hop.site, len(hop.streams), key)
            for key in self.network.relays_of(number)
        ]
        return [*newcomers, *relays]

    def _task_of(self, listener: _Listener) -> RemoteTask:
        return self.senders[listener.relay] if listener.relay else self._newcomers[listener.node]

    def _crosses(self, key: StreamKey) -> bool:
        number, position = key
        hop = self.network.hops[number]
        return any(listener.site != hop.all_streams[position].site for listener in self._listeners(number))

    def _broadcast(self, number: int, streams: int, position: int = 0) -> Broadcast:
        """For a listener to so many of the hop's streams, or for the sender at this position."""
        betas = tuple(stream.packets for stream in self.network.hops[number].all_streams[:streams])
        listeners = sum(position < listener.streams for listener in self._listeners(number))
        return structs.replace(self._broadcasts[number], betas=betas, newcomers=listeners)

    def _relay_spec(
        self, key: StreamKey, stream: RelayStream, broadcast: Broadcast, old: Sequence[SegmentRecord]
    ) -> RelayTask:
        return RelayTask(
            source=self._broadcast(stream.hop, len(self.network.hops[stream.hop].streams)),
            source_position=[listener.relay for listener in self._listeners(stream.hop)].index(key),
            broadcast=broadcast,
            position=key[1],
            code=self._code,
            segments=[Extent(record.segment.id, record.segment.size) for record in old],
            mix=self.plan.streams[key],
            helper_coefficients=self._helper_coefficients(stream.hop),
        )

    def _helper_coefficients(self, number: int) -> tuple[bytes, ...] | None:
        """If k helpers send a whole shard's worth each, listeners can decode each stripe and check its digest."""
        if not self.network.decodes(number, self._code.k, self._code.alpha):
            return None
        return tuple(
            TOWER.product(
                self.plan.streams[number, position], self._layout.slots[stream.shard].coefficients, self._code.packets
            )
            for position, stream in enumerate(self.network.hops[number].streams)
            if isinstance(stream, HelperStream)
        )
