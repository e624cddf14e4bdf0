"""Asks for a change of secrets, and follows it. The cluster does the work, so the command may end at any time."""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import to_builtins

from ..deploy.local.lookup import find_local_cluster
from ..protocol.errors import Conflict
from ..protocol.messages.route import Empty
from ..protocol.messages.secrets_api import CHANGE_SECRETS, SHOW_SECRETS, ChangeSecrets, SecretsStatus
from ..protocol.security.keyring import STAGES, SecretName, Stage, in_words
from ..runtime.text import join_names
from .render.output import note, print_json, say
from .session import with_session

if TYPE_CHECKING:
    from ..client.session import Session

Force = Annotated[
    bool,
    typer.Option(
        "--force",
        help="Do not wait for puts under way, for brokers, or for daemons that cannot follow. Those then fail, or "
        "are shut out until they join again.",
    ),
]
Wait = Annotated[bool, typer.Option("--wait/--no-wait", help="Whether to wait until the old secrets are refused.")]

_POLL_SECONDS = 0.2
_LAST_POLLS = 25
_QUIET_POLLS = 10  # a wait that ends sooner is not worth a line
_STAGE_WORDS: dict[Stage, str] = {
    "prepare": "the coordinators learn the new secrets",
    "accept": "every daemon accepts both the old and the new",
    "use": "every daemon uses the new",
    "refuse": "every daemon refuses the old",
}


def begin_change(request: ChangeSecrets) -> SecretsStatus:
    return with_session(lambda session: session.call(CHANGE_SECRETS, request))


def finish_change(begun: SecretsStatus, *, wait: bool, json: bool) -> None:
    """`begun` is the response to the request."""
    status = with_session(lambda session: _follow(session, begun)) if wait and begun.is_changing else begun
    asked = [secret for secret in begun.secrets if secret.state != "settled"]
    ended = {secret.name: secret for secret in status.secrets if secret.state == "settled"}
    changed = [
        each.name
        for each in asked
        if each.name in ended and (ended[each.name].changed_at != each.changed_at or begun.stage == "refuse")
    ]
    if json:
        print_json({"changed": changed, "done": not status.is_changing, **to_builtins(status)})
    elif status.is_changing:
        say("The change is under way. `planaria secret rotate` follows it.")
    elif changed:
        say(f"Changed {in_words(changed)}. The old values are refused.")
    elif not asked:
        say("No change of secrets is under way.")
    if not status.is_changing and len(changed) < len(asked):
        raise Conflict(
            f"The change of {in_words(each.name for each in asked if each.name not in changed)} was cancelled."
        )
    if changed:
        _note_next_steps(changed, status)


async def _follow(session: "Session", status: SecretsStatus) -> SecretsStatus:
    session = session.for_transfer(on_wait=lambda waiting_for: note(waiting_for or "The outage has ended."))
    local_cluster = find_local_cluster()
    shown_stage = None
    polls_by_wait: dict[str, int] = {}
    while status.is_changing:
        changing = [secret.name for secret in status.secrets if secret.state == "changing"]
        if status.stage and (changing, status.stage) != shown_stage:
            shown_stage = (changing, status.stage)
            number = STAGES.index(status.stage) + 1
            note(f"Changing {in_words(changing)}, stage {number} of {len(STAGES)}: {_STAGE_WORDS[status.stage]}.")
        polls_by_wait = {wait: polls_by_wait.get(wait, 0) + 1 for wait in status.waits}
        for wait, polls in polls_by_wait.items():
            if polls == _QUIET_POLLS:
                note(f"  Waiting for {wait}.")
        if local_cluster and status.waiting_brokers:
            await asyncio.to_thread(local_cluster.update_broker)
        await asyncio.sleep(_POLL_SECONDS)
        status = await session.call(SHOW_SECRETS, Empty())
    for _ in range(_LAST_POLLS):  # so that a backup at any coordinator has the last keyring
        if not any(daemon.role == "coordinator" and daemon.state == "behind" for daemon in status.daemons):
            break
        await asyncio.sleep(_POLL_SECONDS)
        status = await session.call(SHOW_SECRETS, Empty())
    return status


def _note_next_steps(changed: Sequence[SecretName], status: SecretsStatus) -> None:
    if late := [daemon.name for daemon in status.daemons if daemon.state in ("away", "behind")]:
        note(f"Not reached, and so to fetch the new secrets on their return: {join_names(late)}.")
    for daemon in status.daemons:
        if daemon.state == "unable":
            note(f"The {daemon.role} {daemon.name} was left out, and may have to join again: {daemon.problem}.")
    if "cluster-key" in changed and status.older_keys:
        note(
            f"These clients' keys still work: {join_names(status.older_keys)}. If the cluster's old key has leaked, so "
            "have they. Replace them with `planaria key create` and `planaria key revoke`."
        )
    if "metrics" in changed:
        note("Give Prometheus the token that `planaria metrics token` prints.")
    if "ca" in changed:
        note("Clients trust the old CA until they run `planaria join --refresh`. Give other tools the new ca.crt.")
    if not find_local_cluster():
        note("Earlier backups are of no use now. Run `planaria coordinator backup FILE`.")
