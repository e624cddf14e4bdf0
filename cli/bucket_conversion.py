"""What `bucket set` does for a new code or placement: the report of the cost, and the progress bar."""

from typing import TYPE_CHECKING, Literal

from msgspec import structs

from ..protocol.formats.registry import Placement, Scheme
from ..protocol.messages.conversion_api import Conversion, ConversionStatus
from ..runtime.text import format_duration, format_size, pluralize, printable
from .render.output import note, say
from .render.progress import bar
from .session import with_session

if TYPE_CHECKING:
    from ..client.session import Session


def begin_conversion(
    name: str, code: str | None, point: Literal["ms", "mt", "rs"] | None, placement: Placement | None, *, dry_run: bool
) -> Conversion:
    from ..client import conversion

    return with_session(lambda session: conversion.begin(session, name, code, point, placement, dry_run=dry_run))


def conversion_json(conversion: Conversion | ConversionStatus) -> dict[str, object]:
    return {**structs.asdict(conversion), "code": str(conversion.code), "point": conversion.code.point}


def print_cost(name: str, begun: Conversion, *, dry_run: bool) -> None:
    scheme = Scheme(begun.code, begun.placement)
    if not begun.segments:
        say(f"{name} {'would have' if dry_run else 'has'} {scheme}, and nothing needs to be converted.")
        return
    say(f"{name} {'would' if dry_run else 'will'} be converted to {scheme}.")
    say(f"  Converts   {format_size(begun.size)} in {pluralize(begun.segments, 'segment')}")
    between_sites = f", {format_size(begun.cross_site_bytes)} of it between sites" if begun.cross_site_bytes else ""
    say(f"  Sends      {format_size(begun.sent_bytes)}{between_sites}")
    if begun.least_seconds:
        say(f"  Takes      at least {format_duration(max(1, begun.least_seconds))} at the repair limit")
    say(f"  Stores     {format_size(begun.stored_bytes_after)}, in place of {format_size(begun.stored_bytes_before)}")
    before = f", in place of {begun.survives_before}" if begun.survives_before != begun.survives_after else ""
    say(f"  Survives   the loss of {pluralize(begun.survives_after, 'node')}{before}")


def wait_for_conversion(name: str, begun: Conversion) -> None:
    try:
        status = with_session(lambda session: _wait(session, name, begun))
    except KeyboardInterrupt:
        note("The conversion goes on in the background. `planaria status` shows it.")
        raise
    if status.open_puts or status.upload_bytes:
        note("Puts and uploads that began before the change are converted once they are complete.")


async def _wait(session: "Session", name: str, begun: Conversion) -> ConversionStatus:
    from ..client import conversion

    printed_blockers: set[str] = set()
    with bar("Converting") as update:

        def report(status: ConversionStatus) -> None:
            for blocker in set(status.blockers) - printed_blockers:
                note(printable(blocker))
                printed_blockers.add(blocker)
            total_bytes = max(begun.size, status.remaining_bytes)
            update(total_bytes - status.remaining_bytes, total_bytes)

        return await conversion.wait(session, name, begun, report)
