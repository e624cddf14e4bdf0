"""`planaria mv`."""

import typer

from ..copying import Destination, Recursive, Source, copy_or_move
from ..render.output import JsonFlag
from ..transfers import At, RetryFor

app = typer.Typer()


@app.command()
def mv(
    source: Source,
    destination: Destination,
    recursive: Recursive = False,
    retry_for: RetryFor = None,
    at: At = None,
    json: JsonFlag = False,
) -> None:
    """Copy as `cp` does, and delete each object once its copy is on disk."""
    copy_or_move(source, destination, move=True, recursive=recursive, at=at, retry_for=retry_for, json=json)
