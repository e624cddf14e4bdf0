"""`planaria repair`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from ...protocol.errors import BadRequest, Unavailable
from ...protocol.messages import operator_api as api
from ...runtime.text import format_size, pluralize, printable
from ..rebalance_progress import repair_bar
from ..render.output import JsonFlag, print_json, say
from ..render.repair_traffic import all_links_text, between_sites_text
from ..session import call, with_session

if TYPE_CHECKING:
    from ...client.admin import RepairWork

app = typer.Typer(name="repair", help="Repair lost shards now, or pause, resume and limit automatic repair.")

_MIN_BYTES_PER_SECOND = 1000  # a lower limit is most likely a number whose unit was left out
_MAX_BYTES_PER_SECOND = (1 << 60) - 1


@app.command()
def run(json: JsonFlag = False) -> None:
    """Repair now, even while paused, and count nodes that are down as lost. Exits 4 unless every object is healthy."""
    from ...client import admin

    with repair_bar("Repairing") as report:
        result = with_session(lambda session: admin.repair_now(session, report))
    status = result.status
    if json:
        print_json({"objects": status.objects, **asdict(result.work)})
    else:
        _print_work(result.work, has_sites=status.repair.has_sites)
        if result.healthy:
            say("Every object is healthy.")
    if not result.healthy:
        lines = [
            f"Repair can do no more: {status.objects.degraded:,} degraded, {status.objects.unreadable:,} unreadable.",
            *dict.fromkeys((*result.blockers, *status.notes)),
            *(f"Unreadable: {printable(address)}" for address in status.unreadable),
        ]
        raise Unavailable("\n".join(lines))


def _print_work(work: "RepairWork", *, has_sites: bool) -> None:
    if work.rounds and has_sites:
        crossed = between_sites_text(work.cross_site_bytes, work.rs_cross_site_bytes)
        say(f"{pluralize(work.rounds, 'round')}: {crossed}.")
        say(f"{all_links_text(work.published_bytes, work.delivered_bytes)}.")
    elif work.rounds:
        say(
            f"{pluralize(work.rounds, 'round')}: helpers published {format_size(work.published_bytes)}, "
            f"and the broker delivered {format_size(work.delivered_bytes)}. "
            f"Reed-Solomon would have sent {format_size(work.rs_bytes)}."
        )
    if work.escalations:
        say(f"In {pluralize(work.escalations, 'round')}, helpers had to send more than the minimum.")
    if work.copied_bytes:
        say(f"Copied {format_size(work.copied_bytes)} from node to node.")


@app.command()
def pause() -> None:
    """Pause automatic repair. `planaria repair run` still works."""
    call(api.SET_CONTROLS, api.SetControls(paused=True))
    say("Automatic repair is paused. `planaria repair run` still works.")


@app.command()
def resume() -> None:
    """Resume automatic repair."""
    call(api.SET_CONTROLS, api.SetControls(paused=False))
    say("Automatic repair is on.")


@app.command()
def limit(
    rate: Annotated[
        str,
        typer.Argument(metavar="RATE", help="Bytes per second, such as 10MB/s or 512KiB. 0 or none removes the limit."),
    ],
) -> None:
    """Limit the bandwidth that repair and rebalancing use."""
    bytes_per_second = _parse_rate(rate)
    call(api.SET_CONTROLS, api.SetControls(limit_bytes_per_second=bytes_per_second))
    if bytes_per_second:
        say(f"Repair and rebalancing are limited to {format_size(bytes_per_second)}/s.")
    else:
        say("Repair and rebalancing have no limit.")


def _parse_rate(rate: str) -> int:
    """Bytes per second, or 0 for no limit."""
    from ...placement.formats.units import parse_size

    text = rate.strip().removesuffix("/s")
    if text.lower() in ("none", "off"):
        return 0
    try:
        value = int(text) if text.isdecimal() else parse_size(text)
    except ValueError as error:
        raise BadRequest(f"{rate!a} is not a rate: {error}") from None
    if 0 < value < _MIN_BYTES_PER_SECOND or value > _MAX_BYTES_PER_SECOND:
        raise BadRequest(f"{value:,} bytes a second is not a usable limit. Give a unit, as in 10MB/s.")
    return value
