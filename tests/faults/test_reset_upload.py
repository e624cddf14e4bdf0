"""A node that resets its connection at the last moment of an upload."""

import asyncio
import gc
import socket
import struct

from planaria.codec import Code
from planaria.protocol.formats.records import Segment
from planaria.protocol.ids import new_id
from planaria.protocol.messages.node_api import Target
from planaria.protocol.transport.fanout import Fanout
from planaria.protocol.transport.http_client import Http
from planaria.protocol.transport.stalls import StallHistory


def test_a_reset_just_before_the_end_fails_the_upload_and_logs_nothing(caplog):
    segment = Segment(new_id(), new_id(), "key", new_id(), new_id(), 0, Code.at(2, 1), 0)

    async def upload(listener):
        loop = asyncio.get_running_loop()
        target = Target(index=0, node="node-1", identity=new_id(), url=f"http://127.0.0.1:{listener.getsockname()[1]}")
        http = Http()
        fanout = Fanout(http, segment, [target], "grant", lambda targets: True, StallHistory())
        connection, _ = await loop.sock_accept(listener)
        received = b""
        while segment.id.encode() not in received:
            received += await loop.sock_recv(connection, 1 << 16)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.close()  # the writer learns of it by sending END, before the event loop has seen it
        result = await fanout.finish()
        await fanout.close()
        await http.close()
        return result

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        assert list(asyncio.run(upload(listener)).failures) == ["node-1"]
    gc.collect()
    assert not caplog.text
