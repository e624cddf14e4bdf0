"""`planaria rm`."""

from typing import Annotated

import typer

from ...protocol.errors import BadRequest, NotFound
from ...runtime.text import printable
from ..render.output import JsonFlag, print_json, say
from ..session import with_client
from ..transfers import Verbs, transfer_many

app = typer.Typer()


@app.command()
def rm(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The object, as BUCKET/KEY. With -r, a prefix.")],
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Delete every object under ADDRESS/.")] = False,
    unfinished: Annotated[
        bool, typer.Option("--unfinished", help="Delete instead what interrupted puts to ADDRESS have kept.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Delete an object permanently."""
    if recursive and unfinished:
        raise BadRequest("--unfinished takes one address, and no -r. `planaria ls --unfinished` lists them.")
    if recursive:
        deleted = transfer_many(
            Verbs("Deleted", "delete"), lambda client, report: client.delete_folder(address, progress=report), json=json
        )
        if not deleted.objects:
            raise NotFound(f"There is nothing under {address.rstrip('/')}/. `planaria ls` shows what there is.")
        return
    with_client(lambda client: client.delete_unfinished(address) if unfinished else client.delete(address))
    if json:
        print_json({"objects": 1})
    else:
        say(f"Deleted {'the unfinished puts to ' if unfinished else ''}{printable(address)}.")
