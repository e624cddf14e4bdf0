"""`planaria init`."""

import shlex
from typing import Annotated

import typer

from ...runtime.settings import home
from ..render.output import JsonFlag, note, print_json, say
from ..secret_input import catalog_url

app = typer.Typer()


@app.command()
def init(
    host: Annotated[
        list[str],
        typer.Option(
            "--host",
            metavar="HOST",
            help="The name or IP address by which others reach this machine. Repeat it for aliases.",
        ),
    ],
    catalog: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="PLANARIA_CATALOG",
            help="Keep the catalog in this PostgreSQL database, which several coordinators can share. With -, the URL "
            "is read from standard input. Default: SQLite.",
        ),
    ] = None,
    port: Annotated[int, typer.Option(help="The port that the coordinator listens on.")] = 7400,
    broker_port: Annotated[
        int | None,
        typer.Option(
            help="Use a Mosquitto on this machine, at this port. Default: the nodes run the brokers, and a Mosquitto "
            "at 8883 is used only if you start it."
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Create a cluster, with this machine as its first coordinator, and print a join token for nodes."""
    from ...deploy.provision.init import INVITATION_HOURS, create_cluster

    url = None if catalog is None else catalog_url(catalog)
    created = create_cluster(home(), host, port=port, broker_port=broker_port, catalog=url)
    if json:
        document = {"cluster": created.cluster, "coordinator": created.coordinator, "broker": created.broker}
        print_json({**document, "token": created.token.encode()})
        return
    start = "Start `planaria coordinator run`, or the service planaria-coordinator.\n"
    if broker_port is not None:
        start = (
            "Start these two, or the services planaria-broker and planaria-coordinator:\n"
            f"  mosquitto -c {shlex.quote(str(created.broker_settings_file))}\n"
            "  planaria coordinator run\n"
        )
    note(
        f"Made a cluster in {home()}. Save its secrets with `planaria coordinator backup FILE`.\n{start}"
        f"Then run `planaria join` on each node, with this token. It is a secret, and lasts {INVITATION_HOURS} hours."
    )
    say(created.token.encode())
