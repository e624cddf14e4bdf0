"""`planaria put`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ...protocol.errors import BadRequest
from ...runtime.text import format_size, printable
from ..render.output import JsonFlag, note, print_json, say
from ..render.progress import bar
from ..session import with_client
from ..transfers import At, Delete, DryRun, Resume, RetryFor, Sync, Verbs, require_recursive, transfer_many

app = typer.Typer()


@app.command()
def put(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="The file to store; - is standard input. With -r, a directory.")
    ],
    address: Annotated[
        str | None,
        typer.Argument(
            metavar="ADDRESS",
            help="Where to store it, as BUCKET/KEY. If this is a bucket alone or ends in a slash, the file's name is "
            "added. Default: the bucket `default`.",
        ),
    ] = None,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Store every file under a directory.")] = False,
    sync: Sync = False,
    delete: Delete = False,
    dry_run: DryRun = False,
    resume: Resume = False,
    retry_for: RetryFor = None,
    at: At = None,
    json: JsonFlag = False,
) -> None:
    """Store a file, a directory or standard input. The data is on disk when the command returns."""
    if not file:  # as from a variable that is not set; it would mean the current directory
        raise BadRequest("The name of the file is empty. Give one.")
    if resume and file == "-":
        raise BadRequest("Standard input cannot be read again, so it cannot be resumed. Name a file.")
    name = os.path.basename(os.path.abspath(file))
    require_recursive(recursive, sync=sync, delete=delete, dry_run=dry_run)
    if recursive and (sync or delete or dry_run or (file != "-" and not os.path.isfile(file))):
        prefix = f"default/{name}" if address is None else address
        stored = transfer_many(
            Verbs("Stored", "store"),
            lambda client, report: client.put_folder(
                prefix, file, sync=sync, delete=delete, dry_run=dry_run, resume=resume, progress=report
            ),
            json=json,
            at=at,
            retry_for=retry_for,
            sync=sync or resume,
            dry_run=dry_run,
        )
        if not stored.objects and not stored.unchanged:
            note(f"{file} has no files in it, so nothing was stored.")
        return
    target = "default/" if address is None else address
    if "/" not in target:
        target += "/"
    if target.endswith("/"):
        if file == "-":
            raise BadRequest("Standard input has no name. Give an address, as in `planaria put - default/backup.tar`.")
        target += name
    size = Path(file).stat().st_size if os.path.isfile(file) else None
    with bar(target, size) as update:
        if file == "-":
            with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as pipe:
                info = with_client(lambda client: client.put(target, pipe, progress=update), at, retry_for)
        else:
            info = with_client(
                lambda client: client.put_file(target, file, resume=resume, progress=update), at, retry_for
            )
    if json:
        print_json(info)
    else:
        say(f"Stored {printable(target)}, {format_size(info.size)}.")
