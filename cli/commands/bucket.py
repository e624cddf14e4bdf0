"""`planaria bucket`."""

from typing import Annotated, Literal

import typer
from msgspec import structs

from ...codec.code import Code, parse_shape, reed_solomon_fraction, storage_overhead
from ...codec.errors import CodecError
from ...codec.site_losses import LossCost
from ...protocol.errors import BadRequest
from ...protocol.formats.registry import Placement
from ...protocol.messages import client_api, operator_api
from ...runtime.text import format_size, natural_key, pluralize
from ..bucket_conversion import begin_conversion, conversion_json, print_cost, wait_for_conversion
from ..render.output import JsonFlag, note, print_json, print_table, say
from ..render.site_costs import print_site_costs, site_costs, site_costs_json
from ..render.survival import domain_lines, node_losses
from ..session import call, with_client

app = typer.Typer(name="bucket", help="Create, change, list and remove buckets. Each has its own code and placement.")

Name = Annotated[str, typer.Argument(metavar="NAME", help="The bucket's name.")]
_ADVANCED = "Advanced code parameters"
_OFFLINE_READS = "Let a site that is cut off from the catalog list and read what it can decode, which may be stale."


@app.command()
def create(
    name: Name,
    code: Annotated[
        str | None,
        typer.Option(
            metavar="K+M",
            help="Store K+M shards, of which any K give the data. Default: 4+4, or a narrower code if there are too "
            "few nodes.",
        ),
    ] = None,
    placement: Annotated[
        Placement,
        typer.Option(
            help="Where shards go: across failure domains (spread), near their readers (latency), or as full copies "
            "where they cost least (cost)."
        ),
    ] = "spread",
    point: Annotated[
        Literal["ms", "mt", "rs"] | None,
        typer.Option(
            help="The kind of code: minimum storage (ms, the default), minimum repair traffic (mt), or plain "
            "Reed-Solomon (rs)."
        ),
    ] = None,
    margin: Annotated[
        bool, typer.Option(help="Accept a put only once the object would stay readable if one more node failed.")
    ] = True,
    offline_reads: Annotated[bool, typer.Option(help=_OFFLINE_READS)] = False,
    d: Annotated[
        int | None,
        typer.Option("-d", "--d", help="The number of helpers in a repair round.", rich_help_panel=_ADVANCED),
    ] = None,
    r: Annotated[
        int | None,
        typer.Option(
            "-r", "--r", help="The number of shards that a repair round regenerates.", rich_help_panel=_ADVANCED
        ),
    ] = None,
    alpha: Annotated[
        int | None,
        typer.Option(
            help="The packets that a shard holds of each stripe. Give it with --beta.", rich_help_panel=_ADVANCED
        ),
    ] = None,
    beta: Annotated[
        int | None,
        typer.Option(
            help="The packets that a helper sends of each stripe. Give it with --alpha.", rich_help_panel=_ADVANCED
        ),
    ] = None,
    construction: Annotated[
        Literal["random", "generic"],
        typer.Option(help="How the code's coefficients are chosen.", rich_help_panel=_ADVANCED),
    ] = "random",
    json: JsonFlag = False,
) -> None:
    """Create a bucket, and show its storage overhead, its repair traffic and the failures that it survives."""
    chosen = None  # lets the coordinator choose a code that fits the cluster
    if construction != "random" or any(option is not None for option in (code, point, d, r, alpha, beta)):
        try:
            k, m = parse_shape("4+4" if code is None else code)
            chosen = Code.at(k, m, point or "ms", d=d, r=r, alpha=alpha, beta=beta, construction=construction)
        except CodecError as error:
            raise BadRequest(str(error)) from None
    with_client(
        lambda client: client.create_bucket(
            name, chosen, placement=placement, margin=margin, offline_reads=offline_reads
        )
    )
    detail = call(operator_api.SHOW_BUCKET, client_api.BucketRef(name))
    if json:
        print_json(_detail_json(detail))
    else:
        say(f"Made the bucket {name}.")
        _print_properties(detail)
    if fatal := detail.status.survives.fatal_domains:
        note(f"Warning: the loss of {fatal[-1]} alone would make objects of {name} unreadable.")
    for text in detail.status.notes:
        note(text)


@app.command("set")
def set_(
    name: Name,
    code: Annotated[str | None, typer.Option(metavar="K+M", help="Convert the objects to this code.")] = None,
    point: Annotated[
        Literal["ms", "mt", "rs"] | None, typer.Option(help="Convert the objects to this kind of code.")
    ] = None,
    placement: Annotated[Placement | None, typer.Option(help="Convert the objects to this placement.")] = None,
    offline_reads: Annotated[
        bool | None, typer.Option("--offline-reads/--no-offline-reads", help=_OFFLINE_READS)
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what it would cost, and change nothing.")] = False,
    wait: Annotated[
        bool, typer.Option(help="Wait until the objects are converted. The conversion goes on after Ctrl-C.")
    ] = True,
    json: JsonFlag = False,
) -> None:
    """Change a bucket. Its objects are converted to a new code or placement in the background, and stay in use."""
    if offline_reads is not None and dry_run:
        raise BadRequest("--dry-run shows the cost of a conversion. Leave out that, or the choice of offline reads.")
    if code is None and point is None and placement is None:
        if offline_reads is None:
            raise BadRequest("Nothing to change. Give --code, --point, --placement or --offline-reads.")
        info = _set_offline_reads(name, offline_reads)
        if json:
            print_json(_summary_json(info))
        return
    begun = begin_conversion(name, code, point, placement, dry_run=dry_run)
    if offline_reads is not None:
        _set_offline_reads(name, offline_reads)
    if json:
        print_json({"name": name, **conversion_json(begun), "dry_run": dry_run})
    else:
        print_cost(name, begun, dry_run=dry_run)
    for text in begun.notes:
        note(text)
    if wait and not dry_run:
        wait_for_conversion(name, begun)
        if begun.segments and not json:
            say("Done.")


def _set_offline_reads(name: str, allowed: bool) -> client_api.BucketInfo:
    info = with_client(lambda client: client.set_bucket(name, offline_reads=allowed))
    note(f"Offline reads of {name} are {'on' if info.offline_reads else 'off'}.")
    return info


@app.command()
def ls(json: JsonFlag = False) -> None:
    """List the buckets."""
    buckets = with_client(lambda client: client.buckets())
    if json:
        print_json({"buckets": [_summary_json(info) for info in buckets]})
    elif buckets:
        rows = (
            [info.name, info.code, info.code.point, info.placement, f"{info.objects:,}", format_size(info.size)]
            for info in buckets
        )
        print_table(["BUCKET", "CODE", "POINT", "PLACEMENT", ">OBJECTS", ">SIZE"], rows)
    else:
        note("There are no buckets. Make one with `planaria bucket create NAME`.")


@app.command()
def show(name: Name, json: JsonFlag = False) -> None:
    """Show a bucket's code, the failures that its objects would survive now, and the nodes that hold them."""
    detail = call(operator_api.SHOW_BUCKET, client_api.BucketRef(name))
    if json:
        print_json(_detail_json(detail))
        return
    info = detail.status.info
    say(f"{name}: {pluralize(info.objects, 'object')}, {format_size(info.size)}.")
    _print_properties(detail)
    if detail.status.notes:
        print()
        for text in detail.status.notes:
            say(f"* {text}")
    locations = [location for group in detail.groups for location in group]
    rows = []
    for node in sorted({node for _, node in locations} | detail.stored_bytes.keys(), key=natural_key):
        indices = [index for index, holder in locations if holder == node]
        rows.append([node, _planned_text(info.placement, indices), format_size(detail.stored_bytes.get(node, 0))])
    print()
    print_table(["NODE", "PLANNED SHARDS" if info.placement == "latency" else "PLANNED", ">STORED"], rows)
    if detail.demand:
        print()
        print_table(["PLACE", ">READS", ">WRITES"], ([place, *counts] for place, counts in detail.demand.items()))


@app.command()
def rm(name: Name) -> None:
    """Remove an empty bucket."""
    with_client(lambda client: client.delete_bucket(name))
    say(f"Removed the bucket {name}.")


def _planned_text(placement: Placement, indices: list[int]) -> str:
    """What a node is planned to hold, given its shard index in each group that it belongs to."""
    if placement == "spread":
        return pluralize(len(indices), "group")
    if not indices:
        return "nothing"
    return "a copy" if placement == "cost" else ", ".join(map(str, indices))


def _overhead(detail: operator_api.BucketDetail) -> float:
    return storage_overhead(detail.status.info.code, copies=max(map(len, detail.groups)))


def _repair_fractions(code: Code) -> dict[int, float]:
    return {lost: float(code.repair_fraction(lost)) for lost in sorted({1, code.r})}


def _costs_between_sites(detail: operator_api.BucketDetail) -> list[LossCost]:
    """Only for `spread`. The other policies keep several copies of a shard, and mostly repair by copying."""
    info = detail.status.info
    if info.placement != "spread":
        return []
    groups = ([node for _, node in group] for group in detail.groups)
    return site_costs(info.code, groups, {str(node): site for node, site in detail.sites.items()})


def _summary_json(info: client_api.BucketInfo) -> dict[str, object]:
    return {**structs.asdict(info), "code": str(info.code), **structs.asdict(info.code)}


def _detail_json(detail: operator_api.BucketDetail) -> dict[str, object]:
    return {
        **_summary_json(detail.status.info),
        "overhead": _overhead(detail),
        "repair_fractions": _repair_fractions(detail.status.info.code),
        "between_sites": site_costs_json(_costs_between_sites(detail)),
        "survives": detail.status.survives,
        "unmet_needs": detail.status.unmet_needs,
        "notes": detail.status.notes,
        "groups": [[{"index": index, "node": node} for index, node in group] for group in detail.groups],
        "stored_bytes": detail.stored_bytes,
        "demand": {place: {"reads": reads, "writes": writes} for place, (reads, writes) in detail.demand.items()},
    }


def _print_properties(detail: operator_api.BucketDetail) -> None:
    status = detail.status
    code = status.info.code
    if code.point == "copies":
        say(f"  Code       {len(detail.groups[0])} full copies")
    else:
        shape = f"d={code.d}, r={code.r}, alpha={code.alpha}, beta={code.beta}, B={code.packets}"
        say(f"  Code       {code} at {code.point} ({shape}): any {code.k} shards give the data")
    say(f"  Placement  {status.info.placement}")
    if status.info.offline_reads:
        say("  Offline    a site that is cut off from the catalog reads what it can decode")
    say(f"  Overhead   {_overhead(detail):.2f} bytes stored for each byte")
    costs = _costs_between_sites(detail)
    if not costs:  # A round on several sites is no plain broadcast, so these figures would not hold for it.
        for lost, fraction in _repair_fractions(code).items():
            rs = float(reed_solomon_fraction(code, lost))
            shards = pluralize(lost, "shard")
            say(f"  Repair     of {shards} sends {fraction:.3g} of the data; Reed-Solomon sends {rs:.3g}")
    say(f"  Survives   {node_losses(status.survives)}")
    for line in (*domain_lines(status.survives), *(f"unmet: {need}" for need in status.unmet_needs)):
        say(f"             {line}")
    print_site_costs(costs)
