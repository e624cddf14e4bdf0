"""`planaria coordinator backup` and `planaria coordinator restore`."""

import os
import stat
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import to_builtins

from ...protocol.errors import BadRequest, NotFound
from ...runtime.durable import sync
from ...runtime.settings import home
from ..daemon_options import SettingsFile, load_daemon_settings, settings_path
from ..render.output import JsonFlag, note, print_json, say
from ..secret_input import catalog_url
from ..session import run

if TYPE_CHECKING:
    from ...deploy.provision.restore import RestoreResult


def backup(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="The file to write, which only you can read. - is standard output.")
    ],
    settings: SettingsFile = None,
    json: JsonFlag = False,
) -> None:
    """Save the cluster's secrets and this coordinator's settings, which is all that the nodes cannot give back."""
    from ...coordinator.settings import CoordinatorSettings
    from ...deploy.local.state import COORDINATOR, Home
    from ...deploy.provision.backup import back_up, back_up_to_file

    if file == "-" and json:
        raise BadRequest("Standard output cannot hold both the backup and the JSON. Give a file.")
    if not settings and Home.at(home()).exists():
        settings = Home.at(home()).settings_file(COORDINATOR)
    loaded = load_daemon_settings(CoordinatorSettings, "coordinator", settings)
    settings_file = settings_path("coordinator", settings)
    if file == "-":
        result = back_up(loaded, settings_file, _save_to_output)
    else:
        result = back_up_to_file(loaded, settings_file, Path(file))
    if json:
        print_json({"file": str(Path(file).absolute()), **to_builtins(result)})
    elif file != "-":
        say(f"Saved the cluster's secrets in {file}. Keep it on another machine: whoever reads it has the cluster.")
    if file != "-" and Path(file).stat().st_mode & 0o077:
        note(f"Warning: the file system of {file} lets others read it.")
    for text in result.notes:
        note(text)


def _save_to_output(data: bytes) -> None:
    """A file to which the shell has redirected it is made private, and synced."""
    if sys.stdout.isatty():
        raise BadRequest("A backup holds every secret, so it is not shown on a terminal. Redirect it, or give a file.")
    descriptor = sys.stdout.fileno()
    status = os.fstat(descriptor)
    is_file = stat.S_ISREG(status.st_mode)
    if is_file and status.st_uid == os.geteuid():
        os.fchmod(descriptor, 0o600)
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()
    if is_file:
        sync(descriptor)


def restore(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A file that `coordinator backup` wrote. - is standard input.")
    ],
    host: Annotated[
        list[str] | None,
        typer.Option(
            "--host",
            metavar="HOST",
            help="The name or IP address by which others reach this machine. Repeat it for aliases. Default: those of "
            "the coordinator that was backed up.",
        ),
    ] = None,
    port: Annotated[int | None, typer.Option(help="The port to listen on. Default: that in the backup.")] = None,
    catalog: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="PLANARIA_CATALOG",
            help="Keep the catalog in this PostgreSQL database, or with the word sqlite in the home. With -, the URL "
            "is read from standard input. Default: as in the backup.",
        ),
    ] = None,
    node: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            help="The host or URL of a node that runs, in case the backup names none. It leads to all the others.",
        ),
    ] = None,
    force: Annotated[
        bool,
        typer.Option(
            "--force", help="Restore a backup from before a change of secrets. Every daemon then has to join again."
        ),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Set up an empty home from a backup, ready for `coordinator run` and `catalog rebuild`."""
    from ...deploy.provision import restore
    from ...deploy.provision.backup_file import decode_backup

    if file == catalog == "-":
        raise BadRequest("Standard input cannot hold both the backup and the catalog's URL. Put one in a file.")
    path = None if file == "-" else Path(file)
    saved = decode_backup(_read_backup(path), str(path or "standard input"))
    options = restore.RestoreOptions(
        host=tuple(host or ()),
        port=port,
        catalog=None if catalog is None else catalog_url(catalog),
        node=tuple(node or ()),
        force=force,
    )
    result = run(restore.restore(home(), saved, path, options))
    if json:
        print_json(to_builtins(result))
    else:
        _print_next_steps(result)
    for text in result.notes:
        note(text)


def _read_backup(path: Path | None) -> bytes:
    from ...deploy.provision.backup import read_limited
    from ...deploy.provision.backup_file import MAX_BYTES

    if not path:
        return sys.stdin.buffer.read(MAX_BYTES + 1)
    if not path.exists():
        raise NotFound(f"{path} does not exist. Give a file that `planaria coordinator backup` wrote.")
    return read_limited(path)


def _print_next_steps(result: "RestoreResult") -> None:
    say(f"Restored the coordinator at {result.coordinator} into {home()}.")
    say("Start `planaria coordinator run`, or the service planaria-coordinator if its PLANARIA_HOME is that one.")
    if result.needs_rebuild:
        say("Then run `planaria catalog rebuild` here.")
    else:
        say("The catalog has survived. If it was restored from a copy, run `planaria catalog rebuild`.")
    if result.moved:
        say("Join each standby again, with a new token.")
        say(f"On each client and gateway, run `planaria join --refresh --coordinator {result.coordinator}`.")
