"""How a client finds out where it stands, and how often it tries another site for a slow one."""

import asyncio
import socket

import pytest
from planaria.client import locator as locator_module
from planaria.client.locator import Locator
from planaria.client.nearest import Distance, nearest_place
from planaria.client.probes import measure
from planaria.client.remote_hedges import RemoteHedges
from planaria.protocol.errors import Unreachable
from planaria.protocol.messages.client_api import Landmark, Landmarks


def at(domain, milliseconds, hops=None):
    parts = domain.split("/")
    places = tuple("/".join(parts[:depth]) for depth in range(1, len(parts) + 1))
    return Distance(Landmark(f"{domain}-1", "", places), milliseconds / 1000, hops)


@pytest.mark.parametrize(
    ("distances", "by_address", "expected"),
    [
        ([at("lyon", 0.4), at("paris", 8)], "paris", ("lyon", "round trips")),  # the coordinator saw a proxy
        ([at("lyon", 3, hops=2), at("paris", 20, hops=1)], None, ("lyon", "round trips")),  # Paris is on a VPN
        ([at("lyon/a", 0.2), at("lyon/b", 0.3), at("paris", 8)], None, ("lyon", "round trips")),
        ([at("paris", 0.1, hops=3), at("lyon", 0.2, hops=2), at("milan", 0.2)], "paris", ("lyon", "hops")),
        ([at("paris", 0.1, hops=1), at("lyon", 0.2, hops=1)], "lyon", ("lyon", "address")),
        ([at("paris", 30), at("lyon", 33)], None, (None, None)),
        ([at("paris", 30), at("lyon", 33), at("lima", 70)], "lima", ("paris", "round trips")),
        ([], "lyon", ("lyon", "address")),
        ([], None, (None, None)),
    ],
)
def test_round_trips_outrank_hops_and_hops_the_address(distances, by_address, expected):
    assert nearest_place(distances, by_address) == expected


def test_probes_pass_over_landmarks_that_refuse():
    with socket.create_server(("127.0.0.1", 0)) as listening, socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        open_port, closed_port = listening.getsockname()[1], refusing.getsockname()[1]
        landmarks = [
            Landmark("a", f"https://127.0.0.1:{closed_port}", ("paris",)),
            Landmark("b", "https://127.0.0.1:port", ("paris",)),
            Landmark("c", f"https://127.0.0.1:{open_port}", ("lyon",)),
        ]
        assert [distance.landmark.node for distance in asyncio.run(measure(landmarks))] == ["c"]
        assert asyncio.run(measure(landmarks[:2])) == asyncio.run(measure([])) == []


class Laptop:
    def __init__(self, monkeypatch):
        self.site = "lyon"
        self.address = "10.2.0.9"
        self.now = 1000.0
        self.surveys = 0
        self.locator = Locator()
        monkeypatch.setattr(locator_module, "measure", self._measure)
        monkeypatch.setattr(locator_module.time, "time", lambda: self.now)

    async def _measure(self, _landmarks):
        await asyncio.sleep(0)
        return [at(self.site, 1)]

    async def fetch(self):
        self.surveys += 1
        if not self.site:
            raise Unreachable("HTTP 404")
        return Landmarks(self.address, None, [])

    async def read(self, *, is_large=True):
        self.locator.record_address(self.address)
        await self.locator.refresh(self.fetch, wait=is_large)
        return self.locator.near


def test_reads_share_a_survey_until_the_client_moves_or_time_passes(monkeypatch):
    laptop = Laptop(monkeypatch)

    async def travel():
        assert await laptop.read(is_large=False) is None
        assert await asyncio.gather(laptop.read(), laptop.read()) == ["lyon", "lyon"]
        assert (await laptop.read(), laptop.surveys) == ("lyon", 1)
        laptop.site, laptop.address = "milan", "10.3.0.9"
        assert await laptop.read(is_large=False) is None
        assert (await laptop.read(), laptop.surveys) == ("milan", 2)
        laptop.site = "paris"  # on a VPN, which keeps the address
        laptop.now += 61
        assert (await laptop.read(), laptop.surveys) == ("paris", 3)
        laptop.site = None
        laptop.now += 61
        assert (await laptop.read(), await laptop.read(), laptop.surveys) == (None, None, 4)

    asyncio.run(travel())


def test_a_trial_of_another_site_is_repeated_at_once_only_if_it_paid():
    hedges = RemoteHedges()
    assert hedges.begin_trial() and not hedges.begin_trial()
    hedges.record_win(trial_seconds=0.1, slow_seconds=1.1)
    assert hedges.begin_trial()
    hedges.record_win(trial_seconds=2, slow_seconds=3)
    for _ in range(100):
        assert not hedges.begin_trial()
        hedges.record_frame()
    assert hedges.begin_trial()
