"""`planaria plan`: the three placement policies, run on a topology file with no cluster."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar

import msgspec
import typer

from ... import placement
from ...placement.formats.text import decode
from ...placement.topology import sites_by_node
from ...protocol.errors import BadRequest
from ..render.output import JsonFlag, note, print_json
from ..topology_file import TopologyFile, placement_errors, print_in_utf8, read_input, read_topology

if TYPE_CHECKING:
    from ...codec.site_losses import LossCost

app = typer.Typer(name="plan", callback=print_in_utf8, help="Compute where shards should go, from a topology file.")

Parsed = TypeVar("Parsed")


def _check_plot_path(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".svg", ".png"):
        raise BadRequest(f"--plot draws SVG or PNG, so {path} should end in .svg or .png.")
    return path


def _check_time_limit(seconds: float) -> float:
    if not seconds >= 0:  # also refuses NaN
        raise BadRequest("--time-limit takes a number of seconds, 0 or more.")
    return seconds


PlotOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", callback=_check_plot_path, help="Draw the plan into this .svg or .png file."),
]
PreviousOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The --json output of an earlier plan. The new plan keeps as much of it as it can."
    ),
]
TimeLimitOption = Annotated[
    float,
    typer.Option(
        metavar="SECONDS", callback=_check_time_limit, help="Stop searching for a better plan after this many seconds."
    ),
]


class _Shape(NamedTuple):
    """The K+M of --code."""

    k: int
    m: int


class _PreviousSpread(msgspec.Struct):
    groups: list[list[str]]


class _PreviousLatency(msgspec.Struct):
    shards: dict[str, list[int]]


@app.command()
def spread(
    file: TopologyFile,
    shards: Annotated[
        str | None, typer.Option(metavar="8[,8,6...]", help="The number of shards in each placement group.")
    ] = None,
    groups: Annotated[int, typer.Option(min=1, max=4096, help="Repeat the list of groups this many times.")] = 1,
    code: Annotated[
        str | None, typer.Option(metavar="K+M", help="Place K+M shards. Show what they survive, and what repair costs.")
    ] = None,
    previous: PreviousOption = None,
    plot: PlotOption = None,
    json: JsonFlag = False,
) -> None:
    """Spread shards over failure domains, so that correlated failures lose the fewest."""
    from ..render.plan_report import print_spread
    from ..render.plan_rows import failure_rows
    from ..render.site_costs import print_site_costs, site_costs_json

    shape = _parse_code(code)
    sizes = _parse_sizes(shards, shape) * groups
    topology = read_topology(file)
    with placement_errors():
        previous_groups = _read_plan(previous, _PreviousSpread).groups if previous else None
        plan = placement.plan_spread(topology, sizes, previous_groups)
    spare = shape.m if shape else None
    costs = _costs_between_sites(topology, plan, shape) if shape else []
    if plot:
        from ..render.plan_plot import plot_spread

        plot_spread(plot, failure_rows(topology, plan), plan, spare)
    if json:
        survives = None
        if shape:
            fatal = [row.path for row in failure_rows(topology, plan) if row.is_fatal(spare)]
            survives = {"node_losses": spare, "fatal_domains": fatal}
        print_json(msgspec.structs.asdict(plan) | {"survives": survives, "between_sites": site_costs_json(costs)})
    else:
        print_spread(failure_rows(topology, plan), plan, spare, had_previous=previous_groups is not None)
        print_site_costs(costs)


@app.command()
def latency(
    file: TopologyFile,
    shards: Annotated[
        str | None, typer.Option(metavar="N", help="The number of distinct shards that an object has.")
    ] = None,
    balance: Annotated[
        bool, typer.Option("--balance", help="Also minimize the most shards that any one node holds.")
    ] = False,
    code: Annotated[
        str | None,
        typer.Option(metavar="K+M", help="Store each of K+M shards at least once, and at most M on any node."),
    ] = None,
    k: Annotated[
        int | None,
        typer.Option(
            "-k",
            min=1,
            help="Report the delay to reach this many distinct shards. Default: K, or each reader's smallest need.",
        ),
    ] = None,
    previous: PreviousOption = None,
    best_effort: Annotated[
        bool, typer.Option("--best-effort", help="If the readers' needs cannot all be met, meet as many as possible.")
    ] = False,
    time_limit: TimeLimitOption = 20.0,
    plot: PlotOption = None,
    json: JsonFlag = False,
) -> None:
    """Store the fewest shards that put enough distinct ones within each reader's delay limits."""
    from ..render.plan_report import print_latency
    from ..render.plan_rows import reader_rows

    shape = _parse_code(code)
    count, *others = _parse_sizes(shards, shape)
    if others:
        raise BadRequest("Under latency, --shards takes one number, such as --shards 8.")
    topology = read_topology(file)
    needs = [need.shards for node in topology.nodes.values() for need in node.needs if need.shards]
    if not needs:
        note(
            "No node has `needs`, such as [{shards: 4, within: 10ms}], "
            "so only --code and `min_shards` ask for any storage."
        )
    if undelayed := sum(link.delay_microseconds is None for link in topology.links):
        note(f"Links with no `delay` count as 0ms: {undelayed:,} of {len(topology.links):,}.")
    with placement_errors():
        plan = placement.plan_latency(
            topology,
            count,
            balance=balance,
            code=shape,
            previous=_read_plan(previous, _PreviousLatency).shards if previous else None,
            best_effort=best_effort,
            time_limit_seconds=time_limit,
        )
    if k is None and shape:
        k = shape.k
    readers = reader_rows(topology, plan, k)
    if k is None:
        k = min(needs, default=count)
    survives = placement.survival(topology, plan.shards, k)
    if plot:
        from ..render.plan_plot import plot_latency

        plot_latency(plot, plan, count, readers)
    if json:
        print_json(msgspec.structs.asdict(plan) | {"readers": readers, "k": k, "survives": survives})
    else:
        print_latency(topology, plan, readers, k=k, survives=survives)


@app.command()
def cost(
    file: TopologyFile,
    code: Annotated[
        str | None,
        typer.Option(metavar="K+M", help="Plan as for a bucket with this code, which keeps at least two copies."),
    ] = None,
    min_copies: Annotated[int, typer.Option(help="Keep at least this many copies.")] = 1,
    time_limit: TimeLimitOption = 20.0,
    plot: PlotOption = None,
    json: JsonFlag = False,
) -> None:
    """Place full copies where the total cost of storage, reads and writes is lowest."""
    from ..render.plan_report import print_cost
    from ..render.plan_rows import serving_copies

    if _parse_code(code):
        min_copies = max(min_copies, 2)
    topology = read_topology(file)
    if not any(node.reads or node.writes for node in topology.nodes.values()):
        note("No node has `reads` or `writes`, so only storage has a cost.")
    with placement_errors():
        plan = placement.plan_cost(topology, min_copies=min_copies, time_limit_seconds=time_limit)
    survives = placement.survival(topology, {name: [0] for name in plan.copies}, 1)
    if plot:
        from ..render.plan_plot import plot_cost

        plot_cost(plot, topology, plan, serving_copies(topology, plan))
    if json:
        print_json(msgspec.structs.asdict(plan) | {"survives": survives})
    else:
        print_cost(topology, plan, survives)


def _costs_between_sites(
    topology: "placement.Topology", plan: "placement.SpreadPlan", shape: _Shape
) -> list["LossCost"]:
    """For the code that `bucket create` makes of this shape. There are none if it makes none."""
    from ...codec.code import Code
    from ...codec.errors import CodecError
    from ..render.site_costs import site_costs

    try:
        code = Code.at(shape.k, shape.m)
    except CodecError:
        return []
    return site_costs(code, plan.groups, dict.fromkeys(topology.nodes, "") | sites_by_node(topology))


def _parse_code(text: str | None) -> _Shape | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*([1-9][0-9]{0,2})\s*\+\s*([1-9][0-9]{0,2})\s*", text)
    if not match:
        raise BadRequest(f"--code takes K+M, each at least 1, such as 4+4. {text!r} is not that.")
    return _Shape(int(match[1]), int(match[2]))


def _parse_sizes(text: str | None, code: _Shape | None) -> list[int]:
    if text is None:
        if code is None:
            raise BadRequest("Say how many shards to place, with --shards 8 or --code 4+4.")
        return [sum(code)]
    if not all(re.fullmatch(r"\s*[1-9][0-9]{0,8}\s*", part) for part in text.split(",")):
        raise BadRequest(f"--shards takes whole numbers from 1, such as 8. {text!r} is not that.")
    sizes = [int(part) for part in text.split(",")]
    if code and set(sizes) != {sum(code)}:
        raise BadRequest(f"--code {code.k}+{code.m} has {sum(code)} shards, and --shards says {text}. Drop one.")
    return sizes


def _read_plan(path: Path, kind: type[Parsed]) -> Parsed:
    try:
        return msgspec.json.decode(decode(*read_input(path)), type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise BadRequest(f"{path} is not what this command prints with --json: {error}.") from None
