"""Results go to standard output, and everything else to standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import msgspec
import typer

from ...runtime.text import printable

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def print_json(result: object) -> None:
    print(json.dumps(msgspec.to_builtins(result), indent=2))  # in ASCII, so that it is the same in every locale


def print_json_line(result: object) -> None:
    """Print one result of a stream, as JSON Lines."""
    print(json.dumps(msgspec.to_builtins(result)), flush=True)


class JsonListPrinter:
    """Prints `{"NAME": [...]}` an item at a time, so that memory stays flat however long the list is.

    Nothing is printed before the first item, and only `finish` closes the list. So a command that fails prints nothing,
    or JSON that does not parse, and never a list that looks complete.
    """

    def __init__(self, name: str) -> None:
        self._opening = f"{{{json.dumps(name)}: ["
        self._is_open = False

    def add(self, item: object) -> None:
        before = "," if self._is_open else self._opening
        print(f"{before}\n  {json.dumps(msgspec.to_builtins(item))}", end="")
        self._is_open = True

    def finish(self, **fields: object) -> None:
        """Further fields follow the list."""
        ending = "".join(f", {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
        print(f"\n]{ending}}}" if self._is_open else f"{self._opening}]{ending}}}")


def say(message: str) -> None:
    """Print a result, with control characters escaped."""
    print("\n".join(map(printable, message.split("\n"))), flush=True)


def note(message: str) -> None:
    """Print a hint, a warning or an error to standard error, with control characters escaped."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns of plain text. A heading that begins with `>` aligns its column to the right."""
    lines = [[heading.removeprefix(">") for heading in headings]]
    lines += [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [
            cell.rjust(width) if heading.startswith(">") else cell.ljust(width)
            for heading, cell, width in zip(headings, line, widths, strict=True)
        ]
        print("  ".join(cells).rstrip())
