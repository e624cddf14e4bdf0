"""`planaria cp`."""

import typer

from ..copying import Destination, Recursive, Source, copy_or_move
from ..render.output import JsonFlag
from ..transfers import At, RetryFor

app = typer.Typer()


@app.command()
def cp(
    source: Source,
    destination: Destination,
    recursive: Recursive = False,
    retry_for: RetryFor = None,
    at: At = None,
    json: JsonFlag = False,
) -> None:
    """Copy an object, or with -r a folder, within the cluster. The bytes pass through this machine."""
    copy_or_move(source, destination, move=False, recursive=recursive, at=at, retry_for=retry_for, json=json)
