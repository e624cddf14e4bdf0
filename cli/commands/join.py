"""`planaria join`."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec import to_builtins

from ...protocol.errors import BadRequest
from ...runtime.settings import home
from .. import secret_input
from ..render.output import JsonFlag, note, print_json, say
from ..session import run

if TYPE_CHECKING:
    from ...deploy.provision.join import JoinResult

app = typer.Typer()

_SECRET_NAME = "the join token"


@app.command()
def join(
    token: Annotated[
        str | None,
        typer.Argument(
            metavar="[TOKEN]",
            envvar="PLANARIA_JOIN_TOKEN",
            help="The join token, or a file that holds it. Default: standard input, which keeps it off the command "
            "line.",
        ),
    ] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(
            "--host",
            metavar="HOST",
            help="The name or IP address by which others reach this machine. Repeat it for aliases. Default: the "
            "address from which it reaches the coordinator.",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            help="The port to listen on. Default: 7400 for a coordinator, 7401 for a node, 7402 for a gateway and "
            "8883 for a broker."
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(help="The node's name. Default: this machine's host name.")] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIRECTORY", help="The node's data directory. Default: data in PLANARIA_HOME."),
    ] = None,
    domain: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="The failure domain in which the node stands, outermost first, such as eu/paris. An empty one removes "
            "it. Default: that of an earlier join, of the topology, or of this machine's other nodes.",
        ),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The place of a client or gateway in the topology: a node or a domain."),
    ] = None,
    catalog: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="The catalog's URL, if this coordinator reaches the database by another URL than the others do.",
        ),
    ] = None,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="Replace the cluster's node of the same name, or the key that this client has."),
    ] = False,
    standby: Annotated[
        bool,
        typer.Option(
            "--standby",
            help="Join as a coordinator that never has the catalog, and serves this site's offline reads.",
        ),
    ] = False,
    refresh: Annotated[
        bool,
        typer.Option(
            "--refresh", help="Only update this machine's list of coordinators, and its CA. This needs no token."
        ),
    ] = False,
    coordinator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            help="With --refresh, the host or URL of a coordinator that has moved. The old addresses are dropped.",
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Join a cluster in the role that the token is for. Running it again renews the certificate and keeps the data."""
    from ...deploy.provision import join
    from ...deploy.provision.host import parse_url_of
    from ...deploy.provision.join_token import JoinToken

    if coordinator and not refresh:
        raise BadRequest("--coordinator goes with --refresh. A join token names the coordinators itself.")
    if refresh:
        if domain is not None:
            raise BadRequest("--refresh changes only the list of coordinators. To set --domain, join with a token.")
        given_urls = [parse_url_of("coordinator", text) for text in coordinator or ()]
        files, coordinators = run(join.refresh(home(), given_urls))
        if json:
            print_json({"settings_files": list(map(str, files)), "coordinators": coordinators})
        else:
            names = ", ".join(file.name for file in files)
            say(f"The coordinators in {names} are {', '.join(coordinators)}. A daemon reads them at its next start.")
        return
    if catalog == "-" and token in (None, "-"):
        raise BadRequest(
            "Standard input cannot hold both the token and the catalog's URL. "
            "Put the token in a file, or in PLANARIA_JOIN_TOKEN."
        )
    join_token = JoinToken.find(_read_token_text(token))
    options = join.JoinOptions(
        host=tuple(host or ()),
        port=port,
        name=name,
        data=data,
        domain=domain,
        at=at,
        catalog=catalog and secret_input.catalog_url(catalog),
        replace=replace,
        standby=standby,
    )
    result = run(join.join(home(), join_token, options))
    if json:
        print_json(to_builtins(result, enc_hook=str))
    else:
        _print_next_steps(result)
    for text in result.notes:
        note(f"Warning: {text[0].lower()}{text[1:]}")


def _print_next_steps(result: "JoinResult") -> None:
    service = f"the service planaria-{result.role}"
    if result.role == "client":
        say(f"This machine can now use the cluster. Its credentials are in {result.settings_file}.")
    elif result.role == "broker":
        command = shlex.join(["mosquitto", "-c", str(result.settings_file)])
        say(f"Joined as a broker at {result.url}. Start `{command}`, or {service}.")
        say("Then assign it to its site, under `brokers` in the topology.")
    elif result.standby:
        say(f"Joined as a standby at {result.url}. Start `planaria coordinator run`, or {service}.")
        say("Then run `planaria join --refresh` for this site's clients and gateways, and restart the gateways.")
    else:
        joined_as = f"the node {result.name}" if result.name else f"a {result.role}"
        if result.domain:
            joined_as += f" in {result.domain}"
        say(f"Joined as {joined_as} at {result.url}. Start `planaria {result.role} run`, or {service}.")


def _read_token_text(argument: str | None) -> str:
    if argument is None or argument == "-":
        return secret_input.from_input(_SECRET_NAME)
    if os.path.exists(argument):
        return secret_input.from_file(Path(argument), _SECRET_NAME)
    if "planaria" not in argument:  # the message does not quote it, since it may be part of a secret
        raise BadRequest("The argument is neither a join token nor a file that exists.")
    return argument
