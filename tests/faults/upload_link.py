"""A link on loopback that drops under the uploads to some nodes, and lets all else through."""

import asyncio
import math
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager

from faults.links import relay
from planaria.protocol.transport.stalls import Pulse
from support.harness import free_port

_UPLOAD = (b"PUT /v1/shards", b"POST /v1/write-small")
_IDLE_PULSE = b"\r\n" + Pulse.ALIVE.value + b"\r\n"  # as a chunk of the response


class UploadLink:
    """While it is `silent`, nothing passes, nor ever again on the connections that met that. `reset` closes them.

    A closed connection loses what a busy node has not read yet. `late reset` closes it only once the node has been
    idle, so that what is sent again does not depend on the node's speed.
    """

    def __init__(self):
        self.ports = {}  # by node: where it listens, and where it is reached
        self.reset()

    def reset(self):
        self.sent_bytes = Counter()  # by node
        self.has_dropped = threading.Event()
        self.dropped_connections = Counter()  # by node
        self._nodes = ()
        self._mode = None
        self._drop_at_bytes = math.inf
        self._drops_results = False

    def drop(self, mode, nodes, *, after_bytes=0):
        """Once one of the nodes has been sent so much."""
        self._nodes = nodes
        self._mode = mode
        self._drop_at_bytes = after_bytes
        if not after_bytes:
            self.has_dropped.set()

    def drop_results(self, nodes):
        """Each upload's first result is lost with its connection."""
        self._nodes = nodes
        self._drops_results = True

    def restore(self):
        self._mode = None

    def prepare(self, cluster):
        for node, (listening, reached) in self.ports.items():
            cluster.environment[node]["PLANARIA_LISTEN"] = f"127.0.0.1:{listening}"
            cluster.environment[node]["PLANARIA_ADVERTISE"] = f"http://127.0.0.1:{reached}"

    def directions(self, node):
        uploads = set()  # each connection is known by the task that serves it
        dead = set()
        idle_pulses_due = Counter()  # before a connection that has carried something is closed

        async def pump(reader, writer, connection, towards):
            while piece := await reader.read(1 << 16):
                if towards and piece.startswith(_UPLOAD):
                    uploads.add(connection)
                if connection in uploads and not self._passes(node, piece, towards):
                    self.dropped_connections[node] += connection not in dead
                    dead.add(connection)
                    if self._mode not in ("silent", "late reset"):
                        return
                if connection in dead:
                    idle_pulses_due[connection] -= 0 if towards else piece.count(_IDLE_PULSE)
                    if self._mode == "late reset" and idle_pulses_due[connection] <= 0:
                        return
                    continue
                idle_pulses_due[connection] = 2
                self.sent_bytes[node] += len(piece) if towards and connection in uploads else 0
                writer.write(piece)
                await writer.drain()

        def direction(towards):
            # The relay calls both from the one task that serves the connection.
            return lambda reader, writer: pump(reader, writer, asyncio.current_task(), towards)

        return direction(towards=True), direction(towards=False)

    def _passes(self, node, piece, towards):
        if node not in self._nodes:
            return True
        if self._drops_results:
            return towards or b"receipts" not in piece or self.dropped_connections[node] > 0
        if self._mode and self.sent_bytes[node] >= self._drop_at_bytes:
            self.has_dropped.set()
        return not (self._mode and self.has_dropped.is_set())


@contextmanager
def upload_link(nodes):
    link = UploadLink()
    with ExitStack() as stack:
        for node in nodes:
            port = free_port()
            while port in {listening for listening, _ in link.ports.values()}:
                port = free_port()
            link.ports[node] = (port, stack.enter_context(relay(port, *link.directions(node))))
        yield link
