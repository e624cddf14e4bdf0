"""`planaria secret`."""

import time
from typing import Annotated, cast

import typer

from ...protocol.errors import BadRequest
from ...protocol.ids import new_id
from ...protocol.messages.route import Empty
from ...protocol.messages.secrets_api import SHOW_SECRETS, ChangeSecrets, DaemonInfo, SecretInfo
from ...protocol.security.keyring import SECRET_NAMES, SecretName
from ...protocol.security.tokens import ADMIN
from ...runtime.text import format_duration, join_names
from ..daemon_options import SettingsFile, load_daemon_settings, settings_path
from ..render.output import JsonFlag, note, print_json, print_table, say
from ..secret_change import Force, Wait, begin_change, finish_change
from ..session import call

app = typer.Typer(name="secret", help="List the cluster's secrets, and change them while it serves.")

_CHOICES = f"{', '.join(SECRET_NAMES)} or all"


@app.command()
def ls(json: JsonFlag = False) -> None:
    """List the secrets, without their values, and every daemon that would be given new ones."""
    status = call(SHOW_SECRETS, Empty())
    if json:
        print_json(status)
        return
    print_table(
        ["SECRET", "FINGERPRINT", "CHANGED"],
        ([each.name, each.fingerprint or "none", _changed(each)] for each in status.secrets),
    )
    say("")
    print_table(["ROLE", "DAEMON", "SECRETS", "CERTIFICATE"], map(_daemon_row, status.daemons))
    for daemon in status.daemons:
        if daemon.problem:
            note(f"{daemon.name}: {daemon.problem}.")
    for wait in status.waits:
        note(f"The change waits for {wait}.")
    if status.older_keys:
        note(f"These clients' keys derive from an earlier key of the cluster: {join_names(status.older_keys)}.")


@app.command()
def rotate(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SECRET]...", help=f"{_CHOICES}. Default: follow the change that is under way."),
    ] = None,
    force: Force = False,
    cancel: Annotated[
        bool, typer.Option("--cancel", help="Give up the change under way, unless its secrets are in use already.")
    ] = False,
    wait: Wait = True,
    json: JsonFlag = False,
) -> None:
    """Change secrets with no outage, and void all join tokens. The change goes on if this command is interrupted."""
    names = names or []
    if unknown := [name for name in names if name not in (*SECRET_NAMES, "all")]:
        raise BadRequest(f"There is no secret {unknown[0][:80]!a}. Choose from {_CHOICES}.")
    if cancel and (names or force):
        raise BadRequest("--cancel takes no secret and no --force. It concerns the change that is under way.")
    chosen = SECRET_NAMES if "all" in names else cast(tuple[SecretName, ...], tuple(names))
    status = begin_change(ChangeSecrets(new_id(), chosen, if_present="all" in names, force=force, cancel=cancel))
    finish_change(status, wait=wait and not cancel, json=json)


@app.command()
def evict(
    url: Annotated[str, typer.Argument(help="The daemon's address, as `planaria secret ls` shows it.")],
    retired: Annotated[
        bool, typer.Option("--retired", help="It was not stolen, so only take it off the list, and change nothing.")
    ] = False,
    force: Force = False,
    wait: Wait = True,
    json: JsonFlag = False,
) -> None:
    """Shut a stolen gateway, standby or coordinator out for good, and change every secret."""
    names = () if retired else SECRET_NAMES
    begun = begin_change(ChangeSecrets(new_id(), names, if_present=True, evict_url=url, force=force))
    if not retired:
        note(f"{url} is given no secret from now on.")
        finish_change(begun, wait=wait, json=json)
    elif json:
        print_json({"evicted": url})
    else:
        say(f"{url} is given no secret from now on.")


@app.command("broker-password")
def broker_password(settings: SettingsFile = None, json: JsonFlag = False) -> None:
    """Print the newest password of the named brokers, for one that you manage. Run it on a coordinator's machine."""
    from ...coordinator.held_secrets import HeldSecrets
    from ...coordinator.settings import CoordinatorSettings

    loaded = load_daemon_settings(CoordinatorSettings, "coordinator", settings)
    password = HeldSecrets(loaded, settings_path("coordinator", settings)).newest_broker_password()
    if not password:
        raise BadRequest("The named brokers have no password. Set broker_username and broker_password.")
    if json:
        print_json({"username": loaded.broker_username, "password": password})
    else:
        say(password)


@app.command("admin-token")
def admin_token(settings: SettingsFile = None, json: JsonFlag = False) -> None:
    """Print the first admin's present token, for `planaria join`. Run it on a coordinator's machine."""
    from ...coordinator.held_secrets import HeldSecrets
    from ...coordinator.settings import CoordinatorSettings
    from ...deploy.provision.join_token import JoinToken

    loaded = load_daemon_settings(CoordinatorSettings, "coordinator", settings)
    credential = HeldSecrets(loaded, settings_path("coordinator", settings)).token_of(ADMIN)
    url = loaded.advertise or f"{'https' if loaded.cert_file else 'http'}://{loaded.listen}"
    token = JoinToken.of(loaded, loaded.standby_of or (url.rstrip("/"),), credential).encode()
    if json:
        print_json({"token": token})
    else:
        say(token)


def _changed(secret: SecretInfo) -> str:
    if secret.state != "settled":
        return "under way" if secret.state == "changing" else "next"
    return "never" if secret.changed_at is None else f"{format_duration(max(0, time.time() - secret.changed_at))} ago"


def _daemon_row(daemon: DaemonInfo) -> list[str]:
    name = daemon.name if daemon.name == daemon.url else f"{daemon.name} at {daemon.url}"
    expires = daemon.certificate_expires
    certificate = "none" if expires is None else time.strftime("until %Y-%m-%d", time.gmtime(expires))
    return [daemon.role, name, "cannot follow" if daemon.state == "unable" else daemon.state, certificate]
