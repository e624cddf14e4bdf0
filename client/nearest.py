"""Which place a client is nearest to, by what it has measured. No I/O.

Round trips decide where they clearly differ. Among landmarks that answer about equally fast, the fewest routers decide,
as on a campus. Hops alone would not do, since a VPN puts every site one hop away. If that too leaves several places,
the address that the coordinator saw decides.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ..protocol.messages.client_api import Landmark, common_places

Evidence = Literal["setting", "round trips", "hops", "address"]

_TIED_FACTOR = 1.5
_TIED_SECONDS = 0.001


class Distance(NamedTuple):
    landmark: Landmark
    round_trip_seconds: float
    hops: int | None = None  # 1 on the same subnet; None if they were not counted, or are many


class Nearest(NamedTuple):
    place: str | None = None
    evidence: Evidence | None = None


def contenders(distances: Sequence[Distance]) -> list[Distance]:
    """Those whose round trip is not clearly longer than the shortest."""
    shortest_seconds = min((each.round_trip_seconds for each in distances), default=0)
    return [each for each in distances if each.round_trip_seconds <= _TIED_FACTOR * shortest_seconds + _TIED_SECONDS]


def shared_place(distances: Sequence[Distance]) -> str | None:
    """The innermost place that holds all these landmarks."""
    places = common_places(each.landmark.places for each in distances)
    return places[-1] if places else None


def nearest_place(distances: Sequence[Distance], by_address: str | None) -> Nearest:
    tied = contenders(distances)
    if place := shared_place(tied):
        return Nearest(place, "round trips")
    fewest_hops = min((each.hops for each in tied if each.hops), default=None)
    tied = [each for each in tied if each.hops == fewest_hops]
    if place := shared_place(tied):
        return Nearest(place, "hops")
    is_address_tied = any(by_address in (each.landmark.node, *each.landmark.places) for each in tied)
    if not is_address_tied and len(tied) < len(distances):
        return Nearest(tied[0].landmark.places[-1], "round trips")  # Any of them is better than the rest.
    return Nearest(by_address, "address") if by_address else Nearest()
