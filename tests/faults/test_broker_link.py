"""A broker that limits the keep-alive, freezes, or dies at the moments that the MQTT library does not expect."""

import asyncio
import os
import signal
import socket
from contextlib import contextmanager
from urllib.parse import urlsplit

import psutil
import pytest
from faults.links import KeepaliveLimit, ThrottledLink, relay
from planaria.protocol.errors import Unreachable
from planaria.protocol.messages.node_api import Broker
from planaria.protocol.security.certificates import Authority, new_key, signing_request
from planaria.protocol.transport import mqtt
from support.harness import KIB, noise, until
from support.servers import mosquitto


def broker_at(port, scheme="mqtt", password="secret"):
    return Broker(f"{scheme}://127.0.0.1:{port}", "planaria", password)


def connections_to(port):
    return [link for link in psutil.Process().net_connections() if link.raddr and link.raddr.port == port]


@contextmanager
def frozen_mosquitto(directory, *settings):
    """Yields its port."""
    with mosquitto(directory, *settings) as url:
        os.kill(int(until((directory / "pid").read_text)), signal.SIGSTOP)
        yield urlsplit(url).port


def test_a_short_keepalive_is_found_and_outlasts_a_backlog_on_a_thin_link(tmp_path):
    """The backlog takes twice the keep-alive to arrive, and the responses to all pings wait behind it."""
    limit = KeepaliveLimit(2)
    messages = [noise(32 * KIB, seed) for seed in range(10)]

    async def receive_backlog(broker):
        async with mqtt.connected(broker, None, keepalive_seconds=3600, awaits_pings=False) as client:
            await mqtt.subscribe(client, "backlog", qos=0)
            for message in messages:
                await client.publish("backlog", message)
            received = [(await anext(client.messages)).payload for _ in messages]
            await client.publish("still connected", qos=1)
        async with mqtt.connected(broker, None, keepalive_seconds=3600):
            return received

    with mosquitto(tmp_path) as url, relay(urlsplit(url).port, limit, ThrottledLink(64_000)) as port:
        assert asyncio.run(receive_backlog(broker_at(port))) == messages
    assert limit.asked == [3600, 600, 60, 30, 10, 5, 2, 2]


def test_a_refused_login_is_not_tried_again(tmp_path):
    async def connect(broker):
        async with mqtt.connected(broker, None, keepalive_seconds=3600):
            pass

    limit = KeepaliveLimit(3600)
    with (
        mosquitto(tmp_path) as url,
        relay(urlsplit(url).port, limit, ThrottledLink()) as port,
        pytest.raises(Unreachable, match="Not authorized"),
    ):
        asyncio.run(connect(broker_at(port, password="wrong")))
    assert limit.asked == [3600]


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
@pytest.mark.parametrize("ending", [Unreachable, TimeoutError], ids=["it times out", "it is cancelled"])
def test_a_frozen_broker_keeps_no_thread_and_no_socket(tmp_path, monkeypatch, scheme, ending):
    monkeypatch.setattr(mqtt, "_TIMEOUT_SECONDS", 0.3)
    key = new_key()
    (tmp_path / "key").write_text(key)
    (tmp_path / "cert").write_text(Authority.new("test").certify(signing_request(key), "broker", ["127.0.0.1"]))
    tls = [f"certfile {tmp_path / 'cert'}", f"keyfile {tmp_path / 'key'}"] if scheme == "mqtts" else []

    async def give_up(port):
        with pytest.raises(ending):
            async with (
                asyncio.timeout(0.1 if ending is TimeoutError else None),
                mqtt.connected(broker_at(port, scheme), None, keepalive_seconds=3600),
            ):
                pass
        await asyncio.to_thread(until, lambda: not connections_to(port), "the socket to be closed")
        await asyncio.get_running_loop().shutdown_default_executor()  # which waits for every thread

    with frozen_mosquitto(tmp_path, *tls) as port:
        asyncio.run(give_up(port))


def test_a_socket_that_closes_before_it_is_watched_is_left_alone():
    async def errors():
        raised = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: raised.append(context))
        paho = mqtt.Client("127.0.0.1")._client
        with socket.socket() as sock:
            paho.on_socket_register_write(paho, None, sock)
        await asyncio.sleep(0)
        return raised

    assert not asyncio.run(errors())


def test_a_broker_may_hang_up_after_the_wait_for_it_was_given_up():
    async def hang_up():
        client = mqtt.Client("127.0.0.1")
        client._connected.cancel()
        client._client.on_disconnect(client._client, None, None, 7, None)
        return client._disconnected.done()

    assert not asyncio.run(hang_up())
