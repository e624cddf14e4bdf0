"""What the daemons' `run` commands share."""

from pathlib import Path
from typing import Annotated, TypeVar

import typer

from ..protocol.errors import BadRequest
from ..runtime.settings import Settings, home, load_settings

S = TypeVar("S", bound=Settings)

SettingsFile = Annotated[
    Path | None,
    typer.Option(
        "--settings",
        metavar="FILE",
        help="The settings file. Default: node.toml, coordinator.toml or gateway.toml in PLANARIA_HOME. "
        "A variable PLANARIA_<SETTING> overrides a setting.",
    ),
]


def settings_path(role: str, path: Path | None) -> Path | None:
    """The file from which `load_daemon_settings` reads, if there is one."""
    default_path = home() / f"{role}.toml"
    return path or (default_path if default_path.exists() else None)


def load_daemon_settings(kind: type[S], role: str, path: Path | None) -> S:
    """Settings from `path`, or else from the role's file in PLANARIA_HOME, or else from the environment alone."""
    if found := settings_path(role, path):
        return load_settings(kind, found)
    default_path = home() / f"{role}.toml"
    try:
        return load_settings(kind, None)
    except BadRequest as error:
        commands = "`planaria init` or `planaria join`" if role == "coordinator" else "`planaria join`"
        raise BadRequest(
            f"{error}\nThere is no {default_path} either. Create it with {commands}, or name a file with --settings."
        ) from None
