"""What the commands on objects share: their common options, and the report on a recursive transfer."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from ..protocol.errors import BadRequest
from ..runtime.text import format_size, pluralize, printable
from .durations import parse_duration
from .render import staleness
from .render.output import note, print_json, say
from .render.progress import bar
from .session import with_client

if TYPE_CHECKING:
    from ..client import AsyncClient, Transferred

At = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The node or domain that you are at. Default: what `planaria where` finds."),
]
Sync = Annotated[bool, typer.Option("--sync", help="With -r, transfer only what differs.")]
Delete = Annotated[
    bool,
    typer.Option("--delete", help="With --sync, then delete what the source lacks, unless anything has failed."),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="With -r, change nothing, and list what would be done.")]
Resume = Annotated[
    bool,
    typer.Option(
        "--resume",
        help="Keep what has been done if the command is interrupted, and go on from what an earlier one kept.",
    ),
]
RetryFor = Annotated[
    float | None,
    typer.Option(
        "--retry-for",
        metavar="DURATION",
        parser=parse_duration,
        help="How long a transfer that has begun waits for an outage to end, such as 30s or 2h. Default: 10m.",
    ),
]


class Verbs(NamedTuple):
    past: str  # with a capital
    infinitive: str


def require_recursive(recursive: bool, *, sync: bool, delete: bool, dry_run: bool) -> None:
    if not recursive and (sync or delete or dry_run):
        raise BadRequest("--sync, --delete and --dry-run are for directories. Pass -r too.")


def transfer_many(
    verbs: Verbs,
    work: Callable[["AsyncClient", Callable[["Transferred"], None]], Awaitable["Transferred"]],
    *,
    json: bool,
    at: str | None = None,
    retry_for: float | None = None,
    sync: bool = False,
    dry_run: bool = False,
) -> "Transferred":
    """Run a transfer of many objects and report on it. If any failed, exit with the highest of their codes.

    What was done is also reported if an error or a signal ends the transfer.
    """
    so_far: Transferred | None = None

    def report(result: "Transferred", stopped_by: str | None) -> None:
        for path, reason in result.skipped.items():
            note(f"Skipped {printable(path)}: {reason}.")
        for error in result.failed.values():
            note(str(error))
        if json:
            print_json(_as_json(result, stopped_by, sync=sync, dry_run=dry_run))
        else:
            _print_summary(result, verbs, sync=sync, dry_run=dry_run)

    try:
        with bar(verbs.past) as update:

            def advance(partial_result: "Transferred") -> None:
                nonlocal so_far
                so_far = partial_result
                update(so_far.size, label=pluralize(so_far.objects + so_far.unchanged, "object"))

            result = with_client(lambda client: work(client, advance), at, retry_for)
    except BaseException as error:
        if so_far:
            report(so_far, stopped_by=str(error) or "It was interrupted.")
        raise
    report(result, stopped_by=None)
    if result.failed:
        raise typer.Exit(max(error.exit_code for error in result.failed.values()))
    return result


def _as_json(result: "Transferred", stopped_by: str | None, *, sync: bool, dry_run: bool) -> dict[str, object]:
    failed = {name: str(error) for name, error in result.failed.items()}
    fields = {"objects": result.objects, "size": result.size, "failed": failed, "skipped": result.skipped}
    if sync:
        fields |= {"unchanged": result.unchanged, "deleted": result.deleted}
    if dry_run:
        fields |= {"to_transfer": sorted(result.to_transfer), "to_delete": sorted(result.to_delete)}
    if stopped_by:
        fields["error"] = stopped_by
    return fields | staleness.json_fields()


def _print_summary(result: "Transferred", verbs: Verbs, *, sync: bool, dry_run: bool) -> None:
    for name in sorted(result.to_transfer):
        say(f"Would {verbs.infinitive} {printable(name)}")
    for name in sorted(result.to_delete):
        say(f"Would delete {printable(name)}")
    if not (result.objects or result.unchanged or result.failed):
        return
    verb = f"Would {verbs.infinitive}" if dry_run else verbs.past
    sentences = [f"{verb} {pluralize(result.objects, 'object')}, {format_size(result.size)}."]
    if sync:
        sentences.append(f"{result.unchanged:,} unchanged.")
    if result.deleted:
        sentences.append(f"{result.deleted:,} {'to delete' if dry_run else 'deleted'}.")
    if result.failed:
        sentences.append(f"{len(result.failed):,} failed.")
    say(" ".join(sentences))
