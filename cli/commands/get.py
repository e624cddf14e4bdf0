"""`planaria get`."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

import typer

from ...protocol.errors import BadRequest, NotFound, PlanariaError, describe
from ...runtime.text import format_size, printable
from ..render.output import JsonFlag, note, print_json
from ..render.progress import bar
from ..session import with_client
from ..transfers import At, Delete, DryRun, Resume, RetryFor, Sync, Verbs, require_recursive, transfer_many

if TYPE_CHECKING:
    from ...client import AsyncClient, ObjectInfo

app = typer.Typer()


@app.command()
def get(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The object, as BUCKET/KEY. With -r, a prefix.")],
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="The file or directory to write to; - is standard output. A name that ends in a slash is a directory, "
            "which is created if it is missing. Default: the key's last part.",
        ),
    ] = None,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="Download every object under a prefix into a directory.")
    ] = False,
    sync: Sync = False,
    delete: Delete = False,
    dry_run: DryRun = False,
    byte_range: Annotated[
        str | None,
        typer.Option(
            "--range",
            metavar="FIRST-LAST",
            help="Read only these bytes, both included. FIRST- reads to the end, and -COUNT reads the last COUNT "
            "bytes.",
        ),
    ] = None,
    sources: Annotated[
        str | None, typer.Option("--from", metavar="A,B,C,D", help="Read shards from these nodes only.")
    ] = None,
    resume: Resume = False,
    retry_for: RetryFor = None,
    at: At = None,
    json: JsonFlag = False,
) -> None:
    """Download an object. If that fails, an existing file is unchanged, and only --resume leaves a partial one."""
    nodes = _parse_nodes(sources)
    require_recursive(recursive, sync=sync, delete=delete, dry_run=dry_run)
    if file == "":  # as from a variable that is not set; it would mean the current directory
        raise BadRequest("The name of the destination is empty. Give one, or leave it out.")
    if recursive:
        if byte_range is not None or file == "-":
            raise BadRequest("-r writes whole objects into a directory, so it takes no --range and no -.")
        directory = _last_part(address.rstrip("/")) if file is None else file
        fetched = transfer_many(
            Verbs("Wrote", "read"),
            lambda client, report: client.get_folder(
                address,
                directory,
                nodes=nodes,
                sync=sync,
                delete=delete,
                dry_run=dry_run,
                resume=resume,
                progress=report,
            ),
            json=json,
            at=at,
            retry_for=retry_for,
            sync=sync or resume,
            dry_run=dry_run,
        )
        if not fetched.objects and not fetched.unchanged:
            raise NotFound(f"There is nothing under {address}. `planaria ls` shows what there is.")
        return
    if json and file == "-":
        raise BadRequest("The object and the JSON cannot both go to standard output. Name a file, or leave out --json.")
    if resume and file == "-":
        raise BadRequest("A get to standard output cannot be resumed. Name a file, or leave out --resume.")
    first, last = _parse_range(byte_range)
    path = _output_path(address, file)
    written_bytes = 0

    async def fetch(client: "AsyncClient") -> "ObjectInfo":
        total = (await client.stat(address)).size if sys.stderr.isatty() and byte_range is None else None
        with ExitStack() as stack:
            update = stack.enter_context(bar(address, total))

            def advance(done: int) -> None:
                nonlocal written_bytes
                written_bytes = done
                update(done)

            output: str | IO[bytes] = path
            if file == "-":
                output = stack.enter_context(open(sys.stdout.fileno(), "wb", buffering=0, closefd=False))
            return await client.get_file(
                address, output, first=first, last=last, nodes=nodes, resume=resume, progress=advance
            )

    with _directory_for(file):
        info = with_client(fetch, at, retry_for)
    if json:
        print_json(info)
    elif file != "-":
        note(f"Wrote {printable(path)}, {format_size(written_bytes)}.")


def _parse_nodes(text: str | None) -> list[str] | None:
    if text is None:
        return None
    nodes = [name.strip() for name in text.split(",") if name.strip()]
    if not nodes:
        raise BadRequest("--from names no node. `planaria stat` shows which nodes hold the shards.")
    return nodes


def _output_path(address: str, file: str | None) -> str:
    if file is None:
        return _last_part(address)
    is_directory = file != "-" and (_names_a_directory(file) or os.path.isdir(file))
    return os.path.join(file, _last_part(address)) if is_directory else file


def _names_a_directory(file: str) -> bool:
    return os.path.basename(file) in ("", ".", "..")


@contextmanager
def _directory_for(file: str | None) -> Iterator[None]:
    """Create the directory that `file` names, if it is missing, and remove it again if the get fails."""
    if file is None or not _names_a_directory(file) or os.path.isdir(file):
        yield
        return
    directory = Path(file)
    missing = [path for path in (directory, *directory.parents) if not os.path.lexists(path)]
    try:
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise BadRequest(
                f"{printable(file)} cannot be a directory, since a file is in the way. Name another."
            ) from None
        except OSError as error:
            raise PlanariaError(f"{printable(file)} cannot be created: {describe(error)}. Name another.") from None
        yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


def _last_part(address: str) -> str:
    name = address.rpartition("/")[2]
    if name in ("", ".", "..") or "\0" in name:
        raise BadRequest(f"{address} does not end in a file's name. Name the file, or pass -r for a whole prefix.")
    return name


def _parse_range(text: str | None) -> tuple[int | None, int | None]:
    """The first and last byte. A negative first byte counts from the end."""
    if text is None:
        return None, None
    match = re.fullmatch(r"\s*([0-9]{0,18})\s*-\s*([0-9]{0,18})\s*", text)
    if not match or not (match[1] or int(match[2] or 0)):
        raise BadRequest(f"{text!a} is not a range. Write 0-99 for the first 100 bytes, 100- for the rest, or -100.")
    if not match[1]:
        return -int(match[2]), None
    return int(match[1]), int(match[2]) if match[2] else None
