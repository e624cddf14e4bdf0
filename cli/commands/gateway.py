"""`planaria gateway`."""

import typer

from ..daemon_options import SettingsFile, load_daemon_settings, settings_path

app = typer.Typer(name="gateway", help="Run a gateway, which serves the cluster over the S3 API.")


@app.command()
def run(settings: SettingsFile = None) -> None:
    """Run an S3 gateway in the foreground, until SIGTERM. It keeps only its secrets, so any number can run."""
    from ...gateway.daemon import run_gateway
    from ...gateway.settings import GatewaySettings

    run_gateway(load_daemon_settings(GatewaySettings, "gateway", settings), settings_path("gateway", settings))
