"""What `cp` and `mv` share, which is all but the delete."""

from typing import TYPE_CHECKING, Annotated

import typer

from ..protocol.errors import BadRequest, NotFound, Unavailable
from ..runtime.text import format_size, printable
from .render import staleness
from .render.output import print_json, say
from .render.progress import bar
from .session import with_client
from .transfers import Verbs, transfer_many

if TYPE_CHECKING:
    from ..client import AsyncClient

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE", help="The object, as BUCKET/KEY. With -r, a folder; with a slash at its end, what is in it."
    ),
]
Destination = Annotated[
    str,
    typer.Argument(
        metavar="DESTINATION",
        help="Its new address. If this is a bucket alone or ends in a slash, the source's last part is added.",
    ),
]
Recursive = Annotated[bool, typer.Option("--recursive", "-r", help="Take every object under SOURCE/.")]


def copy_or_move(
    source: str, destination: str, *, move: bool, recursive: bool, at: str | None, retry_for: float | None, json: bool
) -> None:
    for address in (source, destination):
        if address.startswith(("/", ".", "~")):
            raise BadRequest(f"{printable(address)} is a local path. Use `planaria put` or `planaria get` for files.")
    if "/" not in destination:
        destination += "/"
    if destination.endswith("/"):
        destination += source.partition("/")[2].rpartition("/")[2]
    verbs = Verbs("Moved", "move") if move else Verbs("Copied", "copy")
    is_folder = recursive and not with_client(lambda client: _is_one_object(client, source))
    if staleness.is_stale():
        raise Unavailable("Nothing was changed, since that needs the catalog. Try again once it is within reach.")
    if is_folder:
        result = transfer_many(
            verbs,
            lambda client, report: (client.move_folder if move else client.copy_folder)(
                source, destination, progress=report
            ),
            json=json,
            at=at,
            retry_for=retry_for,
        )
        if not result.objects:
            raise NotFound(f"There is nothing under {source.rstrip('/')}/. `planaria ls` shows what there is.")
        return
    with bar(destination) as update:
        info = with_client(
            lambda client: (client.move if move else client.copy)(source, destination, progress=update), at, retry_for
        )
    if json:
        print_json(info)
    else:
        say(f"{verbs.past} {printable(source)} to {printable(destination)}, {format_size(info.size)}.")


async def _is_one_object(client: "AsyncClient", source: str) -> bool:
    """Whether the source is an object and no folder, which -r takes too, as it does for cp."""
    if "/" not in source or source.endswith("/"):
        return False
    async for _ in client.objects(f"{source}/"):
        return False
    try:
        await client.stat(source)
    except NotFound:
        return False
    return True
