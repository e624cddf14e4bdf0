"""Judges `status` by what the disks hold and by real reads, while the nemesis keeps its faults in place.

`status` may be wrong until the detection time has passed, and repair changes the disks while they are read. So the
judge looks again and again. It is satisfied by one look at which all of this holds, and fails if none comes in time:

- Each node that cannot serve is not up, each that cannot write is not up or has a problem, and each sound node is up.
  The last keeps `status` from passing by claiming nothing.
- Each claim is true of the shards that are intact on the nodes that can serve. See claims.py.
- A few objects can really be read without some nodes whose loss they are said to survive.
"""

import asyncio
import random
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from time import monotonic

from model.claims import TrueObject, TrueShard, claimed_losses, false_claims
from model.ground_truth import DiskContents, shard_of
from planaria.client import AsyncClient, NotFound, Unavailable
from planaria.client.session import connected
from planaria.protocol.formats.records import ShardName
from planaria.protocol.messages import operator_api
from planaria.protocol.messages.route import Empty
from support.harness import locate_whole

DETECTION_SECONDS = 30
_LOOKS_AFTER_THE_TIME = 3  # so that one look that repair disturbed condemns nothing
_REAL_READS = 8


@dataclass
class Truth:
    """What the nemesis has done to the nodes. Any other node is sound."""

    unable_to_serve: set = field(default_factory=set)
    unable_to_write: set = field(default_factory=set)
    unsure: set = field(default_factory=set)  # `status` may give these any state, as one whose disk is nearly full
    rotten: set = field(default_factory=set)  # with damage that no scrub has looked for, so that nobody can know of it


class Judge:
    def __init__(self, cluster, clients, seed):
        self.done = Counter()  # verdicts, and what they checked
        self.slowest_seconds = 0.0  # that a verdict took
        self._cluster = cluster
        self._clients = clients
        self._rng = random.Random(seed)

    async def await_true_status(self, truth, idle):
        """Returns the status that was found true. With `idle`, no client's failure helps to find a fault."""
        began = monotonic()
        seed = self._rng.random()
        late_looks = 0
        async with AsyncExitStack() as stack:
            session = await stack.enter_async_context(connected(self._cluster.home))
            client = await stack.enter_async_context(AsyncClient(self._cluster.home))
            if idle:
                stack.enter_context(self._clients.held())
            while True:
                is_late = monotonic() - began > DETECTION_SECONDS
                try:
                    status = await session.call(operator_api.STATUS, Empty())
                    faults = _misnamed_nodes(status, truth)
                    if is_late or not faults:
                        stack.enter_context(self._clients.held("put", "delete"))
                        status = await session.call(operator_api.STATUS, Empty())
                        objects = await self._survey(session, client, truth)
                        faults = false_claims(status, objects) + _misnamed_nodes(status, truth)
                    if not faults and not truth.rotten:
                        await self._read_after_losses(client, status, objects, random.Random(seed))
                except Unavailable as error:
                    faults = [f"a read failed: {error}"]
                if not faults:
                    break
                late_looks += is_late
                assert late_looks < _LOOKS_AFTER_THE_TIME, "status is false: " + "\n".join([*faults, str(truth)])
                await asyncio.sleep(0.2)
        self.done["verdicts"] += 1
        self.done["objects"] += len(objects)
        self.slowest_seconds = max(self.slowest_seconds, monotonic() - began)
        return status

    async def committed_shards_on(self, node):
        """(name, frames) for each committed shard that the node's disk holds intact. The node need not be running."""
        async with connected(self._cluster.home) as session, AsyncClient(self._cluster.home) as client:
            located = await self._locate_all(session, client)
        contents = DiskContents(self._cluster.data_dir(node))
        return [
            (shard.name, frames)
            for found, values in located.values()
            for value in values
            for code, segment in found
            for shard, frames in _expected_shards(code, segment, value, {node})
            if contents.holds(shard.name, frames)
        ]

    async def _locate_all(self, session, client):
        """By address, the object's segments, each with its code, and those values of its size that the model allows."""

        async def locate(address):
            try:
                info, found = await locate_whole(session, address)
            except NotFound:
                return
            visible = self._clients.model.visible_writes(address, began)
            values = [write.value for write in visible if write.value is not None]
            located[address] = found, [value for value in values if len(value) == info.size]

        began = monotonic()
        located = {}
        buckets = [bucket.name for bucket in await client.buckets()]
        addresses = [f"{bucket}/{listed.key}" for bucket in buckets async for listed in client.objects(bucket)]
        await asyncio.gather(*map(locate, addresses))
        return located

    async def _survey(self, session, client, truth):
        located = await self._locate_all(session, client)
        return await asyncio.to_thread(self._read_disks, located, truth)

    def _read_disks(self, located, truth):
        cluster = self._cluster
        contents = {
            node: DiskContents(cluster.data_dir(node), cluster.disk(node).broken_files())
            for node in set(cluster.nodes) - truth.unable_to_serve
        }

        def true_shards(code, segment, value):
            return frozenset(
                shard
                for shard, frames in _expected_shards(code, segment, value, contents)
                if shard.node in truth.rotten or contents[shard.node].holds(shard.name, frames)
            )

        objects = []
        for address, (found, values) in sorted(located.items()):
            options = [tuple(true_shards(code, segment, value) for code, segment in found) for value in values]
            segments = max(options, key=lambda option: sum(map(len, option)), default=(frozenset(),) * len(found))
            objects.append(TrueObject(address, tuple(code for code, _ in found), segments))
        return objects

    async def _read_after_losses(self, client, status, objects, rng):
        names = {node.name for node in status.nodes}
        reads = []
        for stored in rng.sample(objects, min(_REAL_READS, len(objects))):
            if losses := claimed_losses(status, stored.bucket):
                reads.append(self._clients.check(client, stored.address, nodes=names - rng.choice(losses)))
        for result in await asyncio.gather(*reads, return_exceptions=True):
            if result:
                raise result
        self.done["reads"] += len(reads)


def _expected_shards(code, segment, value, nodes):
    """Each committed copy on these nodes, with the frames that it must have if the object has this value."""
    data = value[segment.offset : segment.offset + segment.size]
    for copy in segment.copies:
        if copy.node in nodes and copy.state not in ("stale", "damaged"):
            name = ShardName(segment.id, copy.index, copy.round)
            yield TrueShard(copy.node, name, copy.coefficients), shard_of(code, name, copy.coefficients, data)


def _misnamed_nodes(status, truth):
    found = [f"the catalog is halted: {status.halted}"] if status.halted else []
    for node in status.nodes:
        is_up = node.state == "up"
        if node.name in truth.unable_to_serve:
            is_right = not is_up
        elif node.name in truth.unable_to_write:
            is_right = not is_up or bool(node.problem)
        else:
            is_right = is_up or node.name in truth.unsure
        if not is_right:
            found.append(f"{node.name} is said to be {node.state}, with the problem {node.problem!r}")
    return found
