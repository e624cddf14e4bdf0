"""A client's settings: where the coordinators are, its credentials, and where it stands."""

import os
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from ..protocol import limits
from ..protocol.errors import Unavailable
from ..runtime.settings import Settings, home, load_settings, read_values

FILE_NAME = "client.toml"


class ClientSettings(Settings, frozen=True, kw_only=True):
    """The fields of `client.toml`. The manual's page of settings is generated from their docstrings."""

    coordinators: Annotated[tuple[str, ...], Meta(min_length=1)]
    """The coordinators' URLs, which are tried in this order."""
    token: Annotated[str, Meta(pattern=r"\A[!-~]+\Z")]
    """The client's credential, as `ID.SECRET`."""
    at: str | None = None
    """The node or domain of the topology where the client stands. Without it, the client finds that out."""
    retry_seconds: Annotated[float, Meta(ge=0, le=limits.RETRY_SECONDS)] = 600
    """How long a transfer that has begun waits for an outage to end."""


def find_settings(home_dir: str | os.PathLike[str] | None = None, **overrides: object) -> ClientSettings:
    """Read the file in a home directory. The environment overrides the file, and `overrides` overrides both."""
    path = (home() if home_dir is None else Path(home_dir)) / FILE_NAME
    if not (path.exists() or overrides.get("coordinators") or os.environ.get("PLANARIA_COORDINATORS")):
        raise Unavailable(
            f"There is no cluster to talk to: {path} does not exist. Start a local one with `planaria cluster up`, "
            "join one with `planaria join`, or set PLANARIA_HOME to a directory with a client's settings."
        )
    return load_settings(ClientSettings, path if path.exists() else None, **overrides)


def own_settings(home_dir: Path) -> ClientSettings:
    """As `find_settings`, but the coordinators and the credential are the file's, whatever the environment says."""
    values = read_values(home_dir / FILE_NAME)
    return find_settings(home_dir, coordinators=values.get("coordinators"), token=values.get("token"))
