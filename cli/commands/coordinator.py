"""`planaria coordinator`."""

from typing import Annotated

import typer

from ...protocol.messages.join_api import Daemon
from ..daemon_options import SettingsFile, load_daemon_settings, settings_path
from ..render.output import JsonFlag, print_json, say
from .coordinator_backup import backup, restore

app = typer.Typer(
    name="coordinator",
    help="Run a coordinator, which keeps the catalog and directs repair, invite machines to join, or back it up.",
)


@app.command()
def run(settings: SettingsFile = None) -> None:
    """Run a coordinator in the foreground, until SIGTERM."""
    from ...coordinator.daemon import run_coordinator
    from ...coordinator.settings import CoordinatorSettings
    from ...deploy.dashboard_backend import ClientBackend

    loaded = load_daemon_settings(CoordinatorSettings, "coordinator", settings)
    run_coordinator(loaded, ClientBackend(loaded), settings_path("coordinator", settings))


@app.command()
def invite(
    role: Annotated[Daemon, typer.Argument(help="The role that the token lets a machine join in.")] = "node",
    hours: Annotated[
        float, typer.Option(help="How many hours the token is valid. Any number of machines may use it.")
    ] = 24,
    settings: SettingsFile = None,
    json: JsonFlag = False,
) -> None:
    """Print a token for `planaria join`. Run it on a coordinator's machine."""
    from ...coordinator.settings import CoordinatorSettings
    from ...deploy.provision import init

    loaded = load_daemon_settings(CoordinatorSettings, "coordinator", settings)
    token = init.invite(loaded, role, hours, settings_path("coordinator", settings)).encode()
    if json:
        print_json({"role": role, "token": token})
    else:
        say(token)


@app.command()
def forget(
    url: Annotated[str, typer.Argument(help="Its URL, as `planaria status` shows it.")], json: JsonFlag = False
) -> None:
    """Remove a coordinator that is gone for good, so that no feature waits for its upgrade."""
    from ...protocol.messages.release_api import FORGET_COORDINATOR, ForgetCoordinator
    from ..session import call

    call(FORGET_COORDINATOR, ForgetCoordinator(url))
    if json:
        print_json({"forgotten": url})
    else:
        say(f"Forgot the coordinator at {url}. Take it out of `coordinators` in the settings that list it.")


app.command()(backup)
app.command()(restore)
