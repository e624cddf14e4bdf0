"""The judge's parts can find a false claim, and the check of the logs can find a traceback."""

import asyncio
import json

import pytest
from model.claims import TrueObject, TrueShard, false_claims
from model.tracebacks import Tracebacks
from planaria.codec import Code
from planaria.codec.coding import start_coefficients
from planaria.protocol.formats.records import ShardName
from planaria.protocol.messages import operator_api as api
from planaria.protocol.messages.client_api import BucketInfo

CODE = Code.at(2, 2)
DOMAINS = {"a": "north/1", "b": "north/2", "c": "south", "d": "west"}


def status_of(nodes, domains, **counts):
    info = BucketInfo("bucket", CODE, "spread", margin=1, time_ns=0, objects=1, size=1)
    return api.Status(
        nodes=[api.NodeStatus(name, "up", 0, False, domain, "", 0, 0, 0) for name, domain in DOMAINS.items()],
        objects=api.ObjectCounts(**counts),
        repair=api.RepairStatus(),
        buckets=[api.BucketStatus(info, api.BucketSurvival(nodes, domains, []), [])],
        notes=[],
        unreadable=[],
        events=[],
        halted=None,
        coordinator="",
    )


def object_on(*segments):
    """Each segment is the index of the shard on each node."""
    matrices = start_coefficients(CODE)
    shards = [
        frozenset(TrueShard(node, ShardName("", index, ""), matrices[index]) for node, index in segment.items())
        for segment in segments
    ]
    return TrueObject("bucket/key", (CODE,) * len(shards), tuple(shards))


WHOLE = {"a": 0, "b": 1, "c": 2, "d": 3}
THREE = {"a": 0, "b": 1, "c": 2}


@pytest.mark.parametrize(
    ("segments", "status", "expected"),
    [
        ([WHOLE], status_of(2, ["north", "south"], healthy=1), None),
        ([THREE], status_of(1, ["south", "north/1"], degraded=1), None),
        ([{"a": 0}], status_of(-1, [], unreadable=1), None),
        ([WHOLE], status_of(3, [], healthy=1), "would not survive the loss of ['a', 'b', 'c']"),
        ([THREE], status_of(1, ["north"], degraded=1), "would not survive the loss of ['a', 'b']"),
        ([WHOLE, THREE], status_of(2, [], degraded=1), "would not survive"),
        ([{"a": 0, "b": 0, "c": 1}], status_of(1, [], degraded=1), "would not survive the loss of ['c']"),
        ([{"a": 0}], status_of(0, [], unreadable=1), "would not survive the loss of []"),
        ([THREE], status_of(1, [], healthy=1), "called healthy"),
        ([{"a": 0}], status_of(-1, [], degraded=1), "called unreadable"),
    ],
)
def test_a_false_claim_is_found(segments, status, expected):
    found = false_claims(status, [object_on(*segments)])
    assert [expected in text for text in found] == ([True] if expected else [])


def test_tracebacks_are_found_in_the_logs_and_in_this_process(tmp_path):
    async def fail():
        raise ConnectionResetError

    async def forget_a_task():
        await asyncio.wait([asyncio.create_task(fail())])

    tracebacks = Tracebacks(tmp_path, report=print)
    with tracebacks.watching_this_process():
        asyncio.run(forget_a_task())
    (tmp_path / "node-1.log").write_text(f"serving\n{json.dumps({'traceback': 'Traceback: KeyError'})}\n")
    tracebacks.read_logs()
    tracebacks.read_logs()
    in_the_clients, in_the_node = tracebacks.found
    assert "never retrieved" in in_the_clients
    assert "node-1.log" in in_the_node
    assert "KeyError" in in_the_node
