"""The gateway's memory while many S3 clients download slowly, and the speed of a fast one beside them. Linux only."""

import argparse
import asyncio
import hashlib
import re
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from integration.gateway.rig import Access
from support.harness import KIB, MIB, noise, running

OBJECT_BYTES = 200 * MIB


def _check(holds, what):
    if not holds:
        raise RuntimeError(f"The benchmark expected that {what}.")


def _resident_mib(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def open_request(access, method, key, headers=None, receive_buffer_bytes=None):
    connection = socket.socket()
    if receive_buffer_bytes:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer_bytes)
    connection.connect(access.address)
    connection.sendall(access.raw_head(method, f"/default/{key}", {"Connection": "close", **(headers or {})}))
    return connection


def download_rate(access, key, size_bytes, clients=1):
    """In bytes a second, of so many downloads at once together."""

    def download(_):
        buffer = bytearray(MIB)
        with open_request(access, "GET", key) as connection:
            _check(sum(iter(lambda: connection.recv_into(buffer), 0)) > size_bytes, "the body is complete")

    began = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(download, range(clients)))
    return clients * size_bytes / (time.perf_counter() - began)


async def _slow_download(access, data, options, stop):
    """Returns how many bytes it has received."""
    reader, writer = await asyncio.open_connection(
        sock=open_request(access, "GET", "large", receive_buffer_bytes=64 * KIB)
    )
    _check((await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200"), "the download begins")
    digest = hashlib.md5()
    received_bytes = 0
    while not stop.is_set():
        piece = await reader.readexactly(options.kib_per_second * KIB)
        digest.update(piece)
        received_bytes += len(piece)
        await asyncio.sleep(1)
    writer.close()
    _check(digest.digest() == hashlib.md5(memoryview(data)[:received_bytes]).digest(), "the bytes are correct")
    return received_bytes


def measure(directory, options):
    data = noise(OBJECT_BYTES)

    async def under_load(access):
        stop = asyncio.Event()
        clients = asyncio.gather(*(_slow_download(access, data, options, stop) for _ in range(options.clients)))
        await asyncio.sleep(options.seconds)
        rate = await asyncio.to_thread(download_rate, access, "large", len(data))
        stop.set()
        return rate, await clients

    with running(directory, 8, gateway=True) as cluster:
        cluster.client.put("default/large", data)
        access = Access.to(cluster)
        pid = cluster.local.pid("gateway")
        print(f"the gateway at first: {_resident_mib(pid):.0f} MiB")
        print(f"a fast download alone: {download_rate(access, 'large', len(data)) / 1e6:.0f} MB/s")
        rate, received = asyncio.run(under_load(access))
        print(f"a fast download beside {options.clients} slow ones: {rate / 1e6:.0f} MB/s")
        print(f"the slow ones received from {min(received) / MIB:.1f} to {max(received) / MIB:.1f} MiB each")
        print(f"the gateway at its peak: {_resident_mib(pid, 'VmHWM'):.0f} MiB")
        time.sleep(20)
        print(f"20 s after they have left: {_resident_mib(pid):.0f} MiB")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=100)
    parser.add_argument("--kib-per-second", type=int, default=100)
    parser.add_argument("--seconds", type=int, default=20)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory(prefix="bench-") as directory:
        measure(Path(directory), options)


if __name__ == "__main__":
    main()
