"""Which attempts a put makes, with a simulated coordinator and simulated uploads."""

import asyncio
from types import SimpleNamespace

import pytest
from planaria.client import segment_writer, writer
from planaria.client.outages import Outages
from planaria.client.sources import MemorySource
from planaria.codec import Code
from planaria.protocol.errors import Unavailable, Unreachable
from planaria.protocol.formats.records import Segment
from planaria.protocol.messages import client_api as api
from planaria.protocol.messages.node_api import Receipt, Target, UploadResult
from planaria.protocol.messages.route import WireError


class Session:
    """Two of its nodes get a copy, the second from the first."""

    def __init__(self, nodes):
        self.connections = SimpleNamespace(http=None, write_stalls=None)
        self.at = None
        self.outages = Outages()
        self._nodes = nodes

    async def call(self, route, request):
        if route is api.BEGIN:
            names = [name for name in self._nodes if name not in request.avoid]
            if len(names) < 2:
                raise Unavailable("too few nodes")
            further = Target(0, names[1], names[1] * 32, "")
            first = Target(0, names[0], names[0] * 32, "", forward=(further,))
            segment = Segment(
                cluster="0" * 32,
                bucket="0" * 32,
                key=request.key,
                version="0" * 32,
                id="0" * 32,
                part=0,
                code=Code.copies(),
                size=0,
            )
            return api.Lease(segment, (first,), margin=1, grant="", renew_seconds=3600)
        return request

    call_without_waiting = call

    async def report_failures(self, nodes):
        pass


def put(monkeypatch, nodes, *, resumes):
    """The node `a` stalls. If it `resumes`, it does so just before a put that needs it would give up."""

    class Fanout:
        def __init__(self, _http, _segment, targets, _grant, enough, _history, **_waits):
            [self._first] = targets
            self._is_patient = not enough([])

        async def send(self, _stripes):
            pass

        def raise_if_short(self):
            pass

        def end(self):
            pass

        def stored_stripes(self):
            return 0

        def viable(self):
            return True

        async def finish(self):
            if self._first.node == "a" and not (resumes and self._is_patient):
                return UploadResult(failures={"a": WireError.of(Unreachable("it has gone silent"))})
            return UploadResult(receipts=[Receipt(0, target.identity, "") for target in self._first.walk()])

        async def close(self):
            pass

    monkeypatch.setattr(segment_writer, "Fanout", Fanout)
    commit = asyncio.run(writer.write(Session(nodes), api.Begin("b", "k"), MemorySource(b"x"), writer.PutOptions()))
    return [receipt.identity[0] for receipt in commit.receipts]


def test_a_small_put_starts_again_without_a_first_node_that_stalls(monkeypatch):
    assert put(monkeypatch, "abc", resumes=True) == ["b", "c"]


def test_a_put_that_cannot_do_without_its_first_node_gives_it_the_full_time(monkeypatch):
    assert put(monkeypatch, "ab", resumes=True) == ["a", "b"]
    with pytest.raises(Unavailable, match="too few nodes"):
        put(monkeypatch, "ab", resumes=False)
