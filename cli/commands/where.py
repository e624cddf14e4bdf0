"""`planaria where`."""

from typing import TYPE_CHECKING

import typer

from ...protocol.errors import Unavailable, Unreachable
from ...protocol.messages import client_api as api
from ...protocol.messages.route import Empty
from ..render.output import JsonFlag, print_json, print_table, say
from ..session import with_session

if TYPE_CHECKING:
    from ...client.locator import Survey
    from ...client.session import Session

app = typer.Typer()

_EVIDENCE_TEXTS = {
    "setting": "as the setting `at` says",
    "round trips": "whose nodes answer soonest",
    "hops": "whose nodes are the fewest routers away",
    "address": "to judge by its address",
}


@app.command()
def where(json: JsonFlag = False) -> None:
    """Show the place whose shards this machine reads first, and the evidence for it."""
    at, found = with_session(_survey)
    place, evidence = (at, "setting") if at else found.nearest
    landmarks = found.landmarks or api.Landmarks("", None, [])
    distances = {distance.landmark: distance for distance in found.distances}
    ordered = [*distances, *(landmark for landmark in landmarks.landmarks if landmark not in distances)]
    rows = [
        {
            "node": landmark.node,
            "place": landmark.places[-1],
            "round_trip_seconds": distances[landmark].round_trip_seconds if landmark in distances else None,
            "hops": distances[landmark].hops if landmark in distances else None,
        }
        for landmark in ordered
    ]
    if json:
        print_json({"place": place, "evidence": evidence, "address": landmarks.client_address, "landmarks": rows})
        return
    if place and evidence:
        say(f"This machine reads as from {place}, {_EVIDENCE_TEXTS[evidence]}.")
    elif rows:
        say("No place is nearer to this machine than the others. If it stands at one, set `at` in client.toml.")
    else:
        say("The nodes' addresses show no separate places. If the topology has some, name yours with --at.")
    if at and found.nearest.place and found.nearest.place != at:
        say(f"Without that setting it would read as from {found.nearest.place}.")
    say(f"The coordinator sees it at {landmarks.client_address}.")
    if rows:
        print()
        table = []
        for landmark in ordered:
            distance = distances.get(landmark)
            round_trip = f"{distance.round_trip_seconds * 1000:.2f} ms" if distance else "longer"
            table.append([landmark.node, landmark.places[-1], round_trip, (distance and distance.hops) or "-"])
        print_table(["NODE", "PLACE", ">ROUND TRIP", ">HOPS"], table)


async def _survey(session: "Session") -> tuple[str | None, "Survey"]:
    from ...client.locator import survey

    await session.call(api.LIST_BUCKETS, Empty())  # finds a coordinator that serves, or says why there is none
    try:
        return session.at, await survey(session.fetch_landmarks)
    except Unreachable as error:
        raise Unavailable(
            f"The coordinator cannot say where this machine stands: {error}.\n"
            "If it runs release 0.1.0, upgrade it, or name your place with --at."
        ) from None
