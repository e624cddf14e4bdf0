"""`planaria stat`."""

import time
from typing import Annotated

import typer

from ...runtime.text import format_size, printable
from ..render.output import JsonFlag, print_json, print_table, say
from ..session import with_client

app = typer.Typer()


@app.command()
def stat(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The object, as BUCKET/KEY.")],
    json: JsonFlag = False,
) -> None:
    """Show an object's size and hash, and where its shards are."""
    info = with_client(lambda client: client.stat(address))
    if json:
        print_json(info)
        return
    properties = {
        "size": f"{format_size(info.size)} ({info.size:,} bytes)",
        "written": time.strftime("%Y-%m-%d %H:%M:%S %z", time.localtime(info.time_ns // 10**9)),
        "blake3": info.blake3 or f"none, since it was written in {len(info.part_sizes)} parts",
        "code": "full copies" if info.n == 1 else f"{info.k}+{info.n - info.k}",
    }
    say(printable(address))
    for name, value in (*properties.items(), *info.headers.items(), *info.metadata.items()):
        say(printable(f"  {name:<8} {value}"))
    print()
    headings = [">SEGMENT" if info.blake3 else ">PART", ">SHARD", "NODE", ">GENERATION", "STATE"]
    rows = [[shard.part + 1, shard.index, shard.node, shard.generation, shard.state] for shard in info.shards]
    first_column = 0 if any(shard.part for shard in info.shards) else 1  # one segment needs no number
    print_table(headings[first_column:], (row[first_column:] for row in rows))
