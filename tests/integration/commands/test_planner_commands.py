"""`planaria plan` and `planaria topology`, as processes, on the examples."""

import json
import os
from pathlib import Path
from xml.etree import ElementTree

import pytest
from planaria.placement import parse_topology, plan_cost, plan_latency, plan_spread_by_disk, survival
from support import harness

EXAMPLES = Path(__file__).parents[3] / "deploy" / "examples"
SITES, STATIONS, WORLD = (EXAMPLES / f"{name}.yaml" for name in ("three-sites", "field-stations", "world-mesh"))


def planaria(*arguments, expect=0, stdin=None, **environment):
    given = stdin and stdin.encode()
    done = harness.planaria(os.environ["PLANARIA_HOME"], *arguments, code=expect, input=given, env=environment)
    done.stdout = done.stdout.decode()
    return done


def svg_text(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


@pytest.mark.parametrize("path", [SITES, STATIONS, WORLD], ids=lambda path: path.stem)
def test_every_example_serves_every_policy(path):
    topology = parse_topology(path.read_bytes())
    for group in plan_spread_by_disk(topology, [8] * 64).groups:
        assert not survival(topology, {name: [index] for index, name in enumerate(group)}, 4).fatal_domains
    assert survival(topology, plan_latency(topology, 8, code=(4, 4)).shards, 4).node_losses >= 1
    assert plan_cost(topology, min_copies=2).optimal


def test_a_node_with_no_disk_holds_nothing_under_any_policy():
    topology = parse_topology(b"nodes: {a: {disk: 0, reads: 9, needs: [{shards: 1, within: 1ms}]}, b: {}}")
    assert plan_spread_by_disk(topology, [1]).groups == [["b"]]
    assert list(plan_latency(topology, 1).shards) == plan_cost(topology).copies == ["b"]


def test_spread_says_what_losses_cost_between_sites():
    costs = json.loads(planaria("plan", "spread", SITES, "--code", "4+4", "--json").stdout)["between_sites"]
    assert [(cost["worst"], cost["reed_solomon_worst"]) for cost in costs] == [
        (0.25, 0.5),
        *[(0.5, 0.75)] * 2,
        (0.75, 1),
    ]
    assert "can be fatal" in planaria("plan", "spread", SITES, "--code", "6+2").stdout
    assert "between sites" not in planaria("plan", "spread", "-", "--code", "1+1", stdin="nodes: {a: {}, b: {}}").stdout


def test_spread(tmp_path):
    first = planaria("plan", "spread", SITES, "--shards", "8,8,6", "--json").stdout
    assert list(map(len, json.loads(first)["groups"])) == [8, 8, 6]
    assert json.loads(first)["failure_aggregate"] == [2, 0, 1, 0, 0, 4, 9, 36, 14]
    (tmp_path / "first.json").write_text(first)
    again = planaria("plan", "spread", SITES, "--shards", "8,8,6", "--previous", tmp_path / "first.json")
    assert "0 shards of 22 would be on a new node" in again.stdout
    narrow = planaria("plan", "spread", SITES, "--code", "6+2", "--plot", tmp_path / "tree.svg").stdout
    assert "├─ paris" in narrow and "Fatal to lose: paris, lyon." in narrow
    assert "milan-4" in svg_text(tmp_path / "tree.svg")


def test_latency(tmp_path):
    plan = json.loads(planaria("plan", "latency", STATIONS, "--shards", 8, "--balance", "--json").stdout)
    assert [plan[key] for key in ("total", "largest", "optimal", "lower_bound")] == [10, 2, True, 10]
    assert plan["readers"][1]["delays_microseconds"] == [8100, 20_100, 40_100]
    text = planaria("plan", "latency", STATIONS, "--code", "4+4", "--balance", "--plot", tmp_path / "plan.png").stdout
    assert "8.1ms  20.1ms  40.1ms" in text and "This is optimal." in text
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_cost_draws_names_as_text_in_any_locale(tmp_path):
    topology = "nodes: {'$é^{$': {reads: 1}, '<b>': {storage_cost: 9}}\nlinks: [{from: '$é^{$', to: '<b>'}]"
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = planaria("plan", "cost", "-", "--json", "--plot", tmp_path / "c.svg", stdin=topology, **ascii_only)
    plan = json.loads(done.stdout)
    assert (plan["copies"], plan["cost"]) == (["$é^{$"], {"storage": 1, "read": 0, "write": 0, "total": 1})
    assert "$é^{$" in svg_text(tmp_path / "c.svg") and "<b>" in svg_text(tmp_path / "c.svg")
    assert "Costs 10: storage 10" in planaria("plan", "cost", "-", "--code", "4+4", stdin=topology).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["spread", SITES, "--shards", 13], "Ask for at most 12"),
        (["spread", SITES, "--shards", "8,x"], "--shards takes whole numbers"),
        (["spread", SITES, "--shards", 7, "--code", "4+4"], "has 8 shards"),
        (["latency", WORLD, "--code", "7+1"], "virginia needs 4 distinct shards within 20ms"),
        (["cost", EXAMPLES / "absent.yaml"], "cannot be read"),
        (["cost", SITES, "--plot", "plan.pdf"], ".svg or .png"),
    ],
)
def test_a_bad_request_exits_2(arguments, message):
    done = planaria("plan", *arguments, expect=2)
    assert message in done.stderr and not done.stdout


def test_import_writes_a_file_that_plans_and_never_replaces_one_unasked(tmp_path):
    matrix = tmp_path / "pings.csv"
    output = tmp_path / "topology.yaml"
    matrix.write_text(";a;b\na;;3,5\nb;4;\n", encoding="utf-16")
    assert "--unit" in planaria("topology", "import", matrix, "-o", output, expect=2).stderr
    assert not output.exists()
    planaria("topology", "import", matrix, "-o", output, "--unit", "ms")
    assert "delay: 1.75ms, delay_back: 2ms" in output.read_text()
    assert "--force" in planaria("topology", "import", matrix, "-o", output, "--unit", "s", expect=2).stderr
    assert "2 nodes, 2 storing" in planaria("topology", "check", output).stdout
