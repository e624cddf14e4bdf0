"""`planaria ls`."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from ...runtime.text import format_size, printable
from ..render import staleness
from ..render.output import JsonFlag, JsonListPrinter, note
from ..session import with_client

if TYPE_CHECKING:
    from ...client import AsyncClient, ListedObject, Unfinished

app = typer.Typer()


@app.command()
def ls(
    address: Annotated[
        str, typer.Argument(metavar="BUCKET[/PREFIX]", help="The bucket to list, and optionally a prefix of its keys.")
    ] = "default",
    unfinished: Annotated[
        bool, typer.Option("--unfinished", help="List instead the large puts that are under way or were interrupted.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """List objects, in the order of their keys."""
    json_list = JsonListPrinter("unfinished" if unfinished else "objects")

    def print_entry(entry: "ListedObject | Unfinished") -> None:
        if json:
            json_list.add(entry)
        else:
            written = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.time_ns // 10**9))
            print(f"{written}  {format_size(entry.size):>10}  {printable(entry.key)}")

    async def print_objects(client: "AsyncClient") -> int:
        """Prints as the pages arrive, so that memory stays flat however many objects there are."""
        count = 0
        async for listed in client.objects(address):
            print_entry(listed)
            count += 1
        return count

    async def print_unfinished(client: "AsyncClient") -> int:
        puts = await client.unfinished(address)
        for put in puts:
            print_entry(put)
        return len(puts)

    count = with_client(print_unfinished if unfinished else print_objects)
    if json:
        json_list.finish(**staleness.json_fields())
    elif not count:
        note(f"There is nothing {'unfinished ' if unfinished else ''}in {address}.")
