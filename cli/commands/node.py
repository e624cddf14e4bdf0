"""`planaria node`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ...deploy.local.lookup import find_local_cluster
from ...node.settings import NodeSettings
from ...node.storage.data_dir import DataDir
from ...protocol.errors import NotFound
from ...protocol.ids import NodeName, new_id
from ...protocol.messages.operator_api import REBALANCE, Rebalance
from ...protocol.messages.secrets_api import ChangeSecrets
from ...protocol.security.keyring import SecretName
from ..daemon_options import SettingsFile, load_daemon_settings, settings_path
from ..rebalance_progress import DryRun, Wait, run_rebalance
from ..render.output import JsonFlag, note, say
from ..secret_change import Force, begin_change, finish_change
from ..secret_change import Wait as SecretsWait
from ..session import call
from ..settings_wait import wait_for_node_settings

app = typer.Typer(name="node", help="Run a storage node, drain one, or remove one from the cluster.")

Name = Annotated[str, typer.Argument(metavar="NAME", help="The node's name.")]


@app.command()
def run(
    settings: SettingsFile = None,
    wait: Annotated[
        bool | None,
        typer.Option(
            "--wait/--no-wait",
            help="Whether to wait for a disk that is not mounted yet. Default: wait for the data directory, and for "
            "the settings file if its directory is missing too. With --wait, for that file in any case.",
        ),
    ] = None,
) -> None:
    """Run a node in the foreground, until SIGTERM."""
    from ...node.daemon import run_node

    if wait is not False:
        wait_for_node_settings(settings, always=bool(wait))
    loaded = load_daemon_settings(NodeSettings, "node", settings)
    run_node(loaded, wait_for_disk=wait is not False, settings_file=settings_path("node", settings))


@app.command()
def init(settings: SettingsFile = None) -> None:
    """Create an empty data directory for a node, such as on a new disk. The shards in its old one count as lost."""
    node = load_daemon_settings(NodeSettings, "node", settings)
    DataDir(Path(node.data_dir)).initialise(node.cluster, node.name)
    say(f"{node.data_dir} is now the empty data directory of {node.name}. Start it with `planaria node run`.")


@app.command()
def drain(
    name: Name,
    undo: Annotated[bool, typer.Option("--undo", help="Put a drained node back into use.")] = False,
    dry_run: DryRun = False,
    wait: Wait = True,
    json: JsonFlag = False,
) -> None:
    """Move every shard off a node, and place no new shards on it."""
    request = (
        Rebalance(resume=NodeName(name), dry_run=dry_run) if undo else Rebalance(drain=NodeName(name), dry_run=dry_run)
    )
    run_rebalance(request, wait=wait, json=json)
    if wait and not (undo or dry_run):
        note(f"No object needs {name} any more. `planaria node forget {name}` removes it from the cluster.")


@app.command()
def forget(
    name: Name,
    force: Annotated[
        bool, typer.Option("--force", help="Remove the node even if objects may need its shards.")
    ] = False,
    dry_run: DryRun = False,
    wait: Wait = True,
    json: JsonFlag = False,
) -> None:
    """Remove a node that is drained or will never return. Any shards that it held are repaired on other nodes."""

    def retire_if_local() -> None:
        if cluster := find_local_cluster():
            cluster.retire(name)

    request = Rebalance(forget=NodeName(name), force=force, dry_run=dry_run)
    run_rebalance(request, wait=wait, json=json, on_planned=retire_if_local)
    if not dry_run:
        note(f"{name} has been removed from the cluster. Its data directory may be deleted.")


@app.command()
def revoke(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="The nodes, such as all of one machine.")],
    force: Force = False,
    wait: SecretsWait = True,
    json: JsonFlag = False,
) -> None:
    """Shut stolen nodes out for good: forget them, and change every secret that they knew."""
    nodes = tuple(map(NodeName, dict.fromkeys(names)))
    known: tuple[SecretName, ...] = ("nodes", "metrics", "broker", "ca")
    begun = begin_change(ChangeSecrets(new_id(), known, if_present=True, evict_nodes=nodes, force=force))
    for name in nodes:
        with suppress(NotFound):  # it was forgotten before
            call(REBALANCE, Rebalance(forget=name, force=True))
        if cluster := find_local_cluster():
            cluster.retire(name)
        note(f"{name} has been removed from the cluster. The shards on its disk are not encrypted.")
    finish_change(begun, wait=wait, json=json)
