"""Finds the command's module, runs it, and turns errors into a message and an exit code."""

import io
import os
import signal
import sys
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.main import get_command

from ..protocol.errors import PlanariaError, describe
from .render.output import note

# Each is a module in commands/ with a `typer.Typer` called `app`. Only the one that was asked for is imported.
COMMANDS = {
    "Try it on this machine": ["demo", "cluster", "dashboard"],
    "Store and read": ["put", "get", "ls", "du", "stat", "cp", "mv", "rm", "bucket", "s3", "where"],
    "Operate": ["status", "repair", "scrub", "rebalance", "catalog", "salvage"],
    "Run on real machines": ["init", "join", "key", "token", "secret", "node", "coordinator", "gateway", "metrics"],
    "Plan without a cluster": ["plan", "topology", "capacity", "tradeoff", "simulate"],
}


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"planaria {version('planaria')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """An erasure-coded object store that regrows lost shards by broadcast. Start with `planaria demo`."""


def build(requested: str | None) -> typer.Typer:
    """The application with only the requested command, or with every command if that is not the name of one."""
    root = typer.Typer(callback=_options, no_args_is_help=True, pretty_exceptions_enable=False)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    names = [requested] if requested in panels else list(panels)
    for name in names:
        app: typer.Typer = import_module(f".commands.{name}", __package__).app
        if app.info.name == name:  # a group of subcommands
            root.add_typer(app, rich_help_panel=panels[name], no_args_is_help=True)
        else:
            (command,) = app.registered_commands
            command.name = name
            command.rich_help_panel = panels[name]
            root.registered_commands.append(command)
    return root


def _hide_flag_metavars(command: Any) -> None:
    """Typer's help would show <bool> after a flag, as if it took a value."""
    for parameter in command.params:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for subcommand in getattr(command, "commands", {}).values():
        _hide_flag_metavars(subcommand)


def _interrupt(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def run() -> int:
    """Run the command in `sys.argv`, and return its exit code."""
    try:
        try:
            requested = sys.argv[1] if len(sys.argv) > 1 else None
            command = get_command(build(requested))
            _hide_flag_metavars(command)
            command(prog_name="planaria")
        finally:
            sys.stdout.flush()
    except SystemExit as system_exit:
        return system_exit.code if isinstance(system_exit.code, int) else int(system_exit.code is not None)
    except PlanariaError as error:
        note(str(error))
        return error.exit_code
    except BrokenPipeError:
        return 1  # the reader of the output has gone, so no message is needed
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        note(f"{error.filename or 'A file'} cannot be used: {describe(error)}.")
        return 1
    return 0


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start an unused thread for each core
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for signal_number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(signal_number) == signal.SIG_DFL:
            signal.signal(signal_number, _interrupt)
    if code := run():
        os._exit(code)  # a thread may be stuck on a pipe, and would keep the interpreter from system_exit
