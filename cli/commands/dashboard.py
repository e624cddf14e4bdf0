"""`planaria dashboard`."""

import os
import sys
from typing import Annotated

import typer

from ...runtime.text import format_duration
from ..render.output import JsonFlag, note, print_json, say
from ..session import with_session

app = typer.Typer()


@app.command()
def dashboard(
    browser: Annotated[
        bool | None,
        typer.Option(
            "--open/--no-open", help="Open the URL in a browser. Default: only when run at a terminal on a desktop."
        ),
    ] = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Sign in to watch, list and download, and to change nothing.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Open the web dashboard. This prints a URL that signs you in, and that works once."""
    from ...client import admin

    login = with_session(lambda session: admin.dashboard_login(session, read_only=read_only))
    if json:
        print_json({"url": login.url, "page": login.page, "code": login.code, "expires_seconds": login.expires_seconds})
    else:
        say(login.url)
        note(
            f"It signs in one browser tab, within {format_duration(login.expires_seconds)}. Run this again for another."
        )
    if browser is None:
        browser = _has_desktop() and sys.stdout.isatty() and not json
    if browser:
        import webbrowser

        if not webbrowser.open(login.url):
            note("No browser could be started. Open the URL yourself.")


def _has_desktop() -> bool:
    return sys.platform == "darwin" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
