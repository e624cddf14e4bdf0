"""`planaria status`."""

import io
import time
from collections import Counter
from contextlib import redirect_stdout
from typing import Annotated

import typer
from msgspec import structs

from ...deploy.local.lookup import find_local_cluster
from ...protocol.errors import Unavailable
from ...protocol.messages import operator_api as api
from ...protocol.messages.route import Empty
from ...runtime.text import format_duration, format_size, join_names, pluralize, printable
from ..bucket_conversion import conversion_json
from ..render import releases
from ..render.output import JsonFlag, print_json, print_json_line, print_table, say
from ..render.repair_traffic import all_links_text, between_sites_text
from ..render.survival import domain_lines, node_losses
from ..session import call

app = typer.Typer()

_WATCH_SECONDS = 1
_EVENTS_SHOWN = 6
_BUCKET_HEADINGS = ["BUCKET", "CODE", "PLACEMENT", ">OBJECTS", ">SIZE", ">FREE", "SURVIVES"]


@app.command()
def status(
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Refresh every second until Ctrl-C.")] = False,
    json: JsonFlag = False,
) -> None:
    """Show the health of nodes, objects and buckets, the progress of repair, and what to do about any problem."""
    if watch and json:
        _watch_json()
    elif watch:
        _watch()
    elif json:
        print_json(_status_json(call(api.STATUS, Empty())))
    else:
        _print_status(call(api.STATUS, Empty()))


def _watch_json() -> None:
    while True:
        print_json_line(_status_json(call(api.STATUS, Empty())))
        time.sleep(_WATCH_SECONDS)


def _watch() -> None:
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False, redirect_stdout=False) as live:
        while True:
            page = _watch_page()
            if live.console.is_terminal:
                live.update(Text(page), refresh=True)
            else:
                print(page, flush=True)
            time.sleep(_WATCH_SECONDS)


def _watch_page() -> str:
    """The status and the latest events as text, or the error if no coordinator responds."""
    with redirect_stdout(io.StringIO()) as page:
        try:
            current = call(api.STATUS, Empty())
            _print_status(current)
            print()
            for event in current.events[-_EVENTS_SHOWN:]:
                say(f"{time.strftime('%H:%M:%S', time.localtime(event.time))}  {printable(event.text)}")
        except Unavailable as error:
            say(str(error))
    return page.getvalue()


def _status_json(current: api.Status) -> dict[str, object]:
    cluster = find_local_cluster()
    local_names = cluster.names() if cluster else []

    def local_process(name: str) -> dict[str, object]:
        if cluster and name in local_names:
            return {"pid": cluster.pid(name), "data_dir": str(cluster.home.data_dir(name))}
        return {"pid": None, "data_dir": None}

    nodes = [{**structs.asdict(node), **local_process(node.name)} for node in current.nodes]
    buckets = [
        {
            "name": bucket.info.name,
            "code": str(bucket.info.code),
            "placement": bucket.info.placement,
            "objects": bucket.info.objects,
            "size": bucket.info.size,
            "free_size": bucket.free_size,
            "survives": bucket.survives,
            "unmet_needs": bucket.unmet_needs,
        }
        for bucket in current.buckets
    ]
    conversions = list(map(conversion_json, current.conversions))
    return {**structs.asdict(current), "nodes": nodes, "buckets": buckets, "conversions": conversions}


def _print_status(current: api.Status) -> None:
    states = Counter("up with a problem" if _is_unwritable(node) else node.state for node in current.nodes)
    node_counts = [f"{count} {state}" for state, count in states.most_common()]
    object_counts = [f"{count:,} {health}" for health, count in structs.asdict(current.objects).items() if count]
    say(f"Nodes    {', '.join(node_counts) or 'none'}")
    say(f"Objects  {', '.join(object_counts) or 'none'}")
    say(f"Repair   {_repair_mode(current.repair)}")
    for line in _repair_details(current.repair):
        say(f"         {line}")
    say(f"Release  {releases.summary(current)}")
    if current.notes or current.unreadable:
        print()
        for line in (*current.notes, *(f"Unreadable: {printable(address)}" for address in current.unreadable)):
            say(f"* {printable(line)}")
    if current.nodes:
        print()
        _print_nodes(current.nodes, with_releases=releases.are_mixed(current))
    if len(current.daemons) > 1 or releases.are_mixed(current):
        print()
        releases.print_daemons(current)
    if current.buckets:
        print()
        print_table(_BUCKET_HEADINGS, map(_bucket_row, current.buckets))


def _print_nodes(nodes: list[api.NodeStatus], *, with_releases: bool) -> None:
    headings = ["NODE", "STATE", ">USED", ">FREE"]
    rows = [
        [node.name, _state_text(node), format_size(node.used_bytes), format_size(node.free_bytes)] for node in nodes
    ]
    if with_releases:
        headings.append("VERSION")
        for row, node in zip(rows, nodes, strict=True):
            row.append(releases.release_of(node))
    if any(node.domain for node in nodes):
        headings.append("DOMAIN")
        for row, node in zip(rows, nodes, strict=True):
            row.append(node.domain)
    if any(node.machine not in ("", node.name) for node in nodes):
        headings.append("MACHINE")
        for row, node in zip(rows, nodes, strict=True):
            row.append(node.machine)
    print_table(headings, rows)


def _bucket_row(bucket: api.BucketStatus) -> list[object]:
    info = bucket.info
    survives = ", ".join([node_losses(bucket.survives), *domain_lines(bucket.survives)])
    free = "unknown" if bucket.free_size is None else format_size(bucket.free_size)
    return [info.name, info.code, info.placement, f"{info.objects:,}", format_size(info.size), free, survives]


def _is_unwritable(node: api.NodeStatus) -> bool:
    return node.state == "up" and node.problem is not None


def _state_text(node: api.NodeStatus) -> str:
    state = node.state if node.state == "up" else f"{node.state}, away {format_duration(node.state_seconds)}"
    if _is_unwritable(node):
        state += ", no writes"
    return f"{state}, draining" if node.draining else state


def _repair_mode(repair: api.RepairStatus) -> str:
    if repair.paused:
        modes = ["paused"]
    elif repair.running:
        modes = ["running"]
    else:
        modes = ["idle"]
    if repair.moving:
        modes.append("moving shards")
    if repair.limit_bytes_per_second:
        modes.append(f"limited to {format_size(repair.limit_bytes_per_second)}/s")
    return ", ".join(modes)


def _repair_details(repair: api.RepairStatus) -> list[str]:
    lines = []
    for job in repair.running:
        stage = "auditing" if job.auditing else f"{format_size(job.done_bytes)} of {format_size(job.total_bytes)}"
        if job.waiting_for:
            stage += f", waiting for {printable(join_names(job.waiting_for))}"
        verb = "broadcasting" if job.kind == "round" else "copying"
        if job.kind == "round" and repair.has_sites:
            verb = "sending"
            stage += f"; the round sends {format_size(job.cross_site_bytes)} between sites"
        lines.append(f"{job.bucket}: {pluralize(len(job.sources), 'node')} {verb} to {', '.join(job.targets)}, {stage}")
    if repair.rounds and repair.has_sites:
        # If both are 0, the rounds may be from before there were sites, or from a release that did not count.
        is_counted = repair.cross_site_bytes or repair.rs_cross_site_bytes
        crossed = f": {between_sites_text(repair.cross_site_bytes, repair.rs_cross_site_bytes)}" if is_counted else ""
        lines.append(f"{pluralize(repair.rounds, 'round')} so far{crossed}")
        lines.append(all_links_text(repair.published_bytes, repair.delivered_bytes))
    elif repair.rounds:
        lines.append(
            f"{pluralize(repair.rounds, 'round')} so far: {format_size(repair.published_bytes)} published, "
            f"{format_size(repair.delivered_bytes)} delivered; "
            f"Reed-Solomon would have sent {format_size(repair.rs_bytes)}"
        )
    if repair.copied_bytes:
        lines.append(f"{format_size(repair.copied_bytes)} copied from node to node")
    for site, traffic in repair.sites.items():
        lines.append(f"{site}: {format_size(traffic.in_bytes)} in, {format_size(traffic.out_bytes)} out")
    return lines
