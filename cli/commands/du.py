"""`planaria du`."""

from typing import Annotated

import typer
from msgspec import structs

from ...protocol.messages.usage_api import Usage
from ...runtime.text import format_size
from ..render.output import JsonFlag, note, print_json, print_table
from ..session import with_client

app = typer.Typer()

_HEADINGS = ["ADDRESS", ">OBJECTS", ">SIZE", ">OLD VERSIONS", ">SIZE", ">UNFINISHED", ">SIZE"]


@app.command()
def du(
    address: Annotated[
        str | None,
        typer.Argument(metavar="[BUCKET[/FOLDER]]", help="The folder to add up. Without it, each bucket is a row."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Show the space that objects, old versions and unfinished uploads take before coding, by subfolder."""
    usages = with_client(lambda client: client.usage(address))
    total = sum(usages.values(), Usage())
    if json:
        prefixes = [{"address": name, **structs.asdict(usage)} for name, usage in usages.items()]
        print_json({**structs.asdict(total), "prefixes": prefixes})
    elif not usages:
        note(f"There is nothing in {address}." if address else "There are no buckets.")
    else:
        rows = [_row(name, usage) for name, usage in usages.items()]
        print_table(_HEADINGS, [*rows, _row("Total", total)] if len(rows) > 1 else rows)


def _row(name: str, usage: Usage) -> list[str]:
    return [
        name,
        f"{usage.objects:,}",
        format_size(usage.size),
        f"{usage.old_versions:,}",
        format_size(usage.old_size),
        f"{usage.unfinished:,}",
        format_size(usage.unfinished_size),
    ]
