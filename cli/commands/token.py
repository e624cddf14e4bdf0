"""`planaria token`."""

import re
import time
from typing import Annotated

import typer

from ...protocol.errors import BadRequest
from ...protocol.ids import new_id
from ...protocol.messages import join_api as api
from ...protocol.messages.route import Empty
from ...protocol.messages.secrets_api import SHOW_SECRETS, ChangeSecrets
from ...runtime.text import format_duration
from .. import secret_input
from ..render.output import JsonFlag, print_json, print_table, say
from ..secret_change import begin_change, finish_change
from ..session import call

app = typer.Typer(name="token", help="List and revoke join tokens and the metrics token. Clients' are under `key`.")

_METRICS = "metrics"


@app.command()
def ls(json: JsonFlag = False) -> None:
    """List the tokens that are valid, without their secrets."""
    invitations = call(api.LIST_INVITATIONS, Empty())
    (metrics,) = (secret for secret in call(SHOW_SECRETS, Empty()).secrets if secret.name == _METRICS)
    if json:
        tokens = [
            {"id": each.id, "role": each.role, "issued": each.issued, "expires": each.expires} for each in invitations
        ]
        print_json(
            {"tokens": [*tokens, {"id": _METRICS, "role": _METRICS, "issued": metrics.changed_at, "expires": None}]}
        )
        return
    rows = [
        [
            each.id,
            f"joining as a {each.role}",
            _ago(each.issued) or "unknown",
            f"in {format_duration(max(0, each.expires - time.time()))}",
        ]
        for each in invitations
    ]
    rows.append([_METRICS, "reading /metrics", _ago(metrics.changed_at) or "with the cluster", "never"])
    print_table(["ID", "FOR", "ISSUED", "EXPIRES"], rows)


@app.command()
def revoke(
    token_id: Annotated[
        str | None,
        typer.Argument(metavar="[ID]", help="From `token ls`, or - to read a whole join token from standard input."),
    ] = None,
    all_tokens: Annotated[bool, typer.Option("--all", help="Revoke every join token, listed or not.")] = False,
    json: JsonFlag = False,
) -> None:
    """Revoke a token for good. Machines that have joined with it stay. The metrics token is replaced by a new one."""
    if all_tokens == (token_id is not None):
        raise BadRequest("Give either a token's id or --all. `planaria token ls` lists the ids.")
    if token_id == _METRICS:
        finish_change(begin_change(ChangeSecrets(new_id(), ("metrics",))), wait=True, json=json)
        return
    if token_id is None:
        begin_change(ChangeSecrets(new_id(), void_invitations=True))
        revoked = "all"
    else:
        request = _revocation(token_id)
        call(api.REVOKE_INVITATION, request)
        revoked = request.id
    if json:
        print_json({"revoked": revoked})
    else:
        say("Revoked every join token." if all_tokens else f"Revoked the join token {revoked}.")


def _revocation(argument: str) -> api.RevokeInvitation:
    from ...deploy.provision.join_token import JoinToken

    if re.fullmatch(api.INVITATION_ID_PATTERN, argument):
        return api.RevokeInvitation(argument)
    if argument != "-" and "planaria" not in argument:  # the message does not quote it, since it may be a secret
        raise BadRequest("That is not a token's id. `planaria token ls` lists those.")
    token = JoinToken.find(secret_input.from_input("the join token") if argument == "-" else argument)
    if token.role == "client":
        raise BadRequest(
            f"That token is a client's key. Run `planaria key revoke {token.credential.partition('.')[0]}`."
        )
    return api.RevokeInvitation(api.invitation_id(token.credential), is_from_token=True)


def _ago(moment: float | None) -> str | None:
    return None if moment is None else f"{format_duration(max(0, time.time() - moment))} ago"
