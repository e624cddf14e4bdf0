"""The stream of a node's heartbeats, without sockets."""

import random

import msgspec
import pytest
from msgspec import structs
from planaria.protocol.errors import Unreachable
from planaria.protocol.messages.node_api import DiskProblem, Heartbeat
from planaria.protocol.transport.heartbeat_stream import LENGTH_BYTES, HeartbeatDecoder, HeartbeatEncoder

FIRST = Heartbeat("0" * 32, "1" * 32, 5, 4, 0, 10**12, version="1.0", features=("a", "b"))


@pytest.mark.parametrize("seed", range(10))
def test_the_receiver_has_each_change_at_the_next_check(seed):
    rng = random.Random(seed)
    encoder = HeartbeatEncoder(interval_seconds=4)
    decoder = HeartbeatDecoder()
    heartbeat = FIRST
    sent_at = 0
    for now in range(500):
        changes = {
            "highest_stamp": now,
            "free_bytes": int(heartbeat.free_bytes * rng.choice([0.9993, 1.0004, 0.9])),
            "disk_problem": rng.choice([None, DiskProblem(True, "its disk is read-only")]),
        }
        heartbeat = structs.replace(heartbeat, **{name: value for name, value in changes.items() if rng.random() < 0.1})
        if message := encoder.message(heartbeat, now):
            assert int.from_bytes(message[:LENGTH_BYTES]) == len(message) - LENGTH_BYTES
            received = decoder.heartbeat(message[LENGTH_BYTES:])
            sent_at = now
        assert now - sent_at < 4
        assert received.free_bytes == pytest.approx(heartbeat.free_bytes, rel=1e-3)
        assert structs.replace(received, free_bytes=heartbeat.free_bytes) == heartbeat


def test_an_idle_node_sends_two_bytes_in_each_interval_although_its_free_space_wavers():
    encoder = HeartbeatEncoder(interval_seconds=4)
    encoder.message(FIRST, 0)
    sent = {now: encoder.message(structs.replace(FIRST, free_bytes=10**12 + now), now) for now in range(1, 13)}
    assert {now: message for now, message in sent.items() if message} == dict.fromkeys((4, 8, 12), bytes(2))


def test_a_field_of_a_later_release_is_ignored():
    assert HeartbeatDecoder().heartbeat(msgspec.msgpack.encode(msgspec.to_builtins(FIRST) | {"later": 1})) == FIRST


@pytest.mark.parametrize("body", [b"", b"\xc1", b"\x91\x01", msgspec.msgpack.encode({"boot": 1})])
def test_a_malformed_first_message_breaks_the_stream(body):
    with pytest.raises(Unreachable, match="malformed"):
        HeartbeatDecoder().heartbeat(body)
