"""The manual is true: its commands print what it shows, its Python runs, and what it names exists."""

import dataclasses
import importlib
import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
from typing import NamedTuple

import pytest
from msgspec import to_builtins
from planaria.cli.main import COMMANDS, build
from planaria.client import AsyncClient, Client
from planaria.coordinator.admin.upgrades import waiting_features
from planaria.coordinator.catalog.releases import Daemon
from support.harness import MIB, PACKAGES, ROOT, Cluster, install_program, noise, planaria, running, until
from typer.main import get_command

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
VARYING = "…"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def section(page, heading):
    """The text from a heading to the next heading."""
    _, found, rest = page.read_text().partition(f"\n{heading}\n")
    assert found, f"{page.name} has no heading {heading!r}"
    return rest.partition("\n#")[0]


class Step(NamedTuple):
    command: str
    shown: list[str]  # the lines of output that the page shows


def transcript(page):
    steps = []
    for block in blocks(page, "console"):
        for line in block.splitlines():
            if line.startswith("$ "):
                steps.append(Step(line.removeprefix("$ "), []))
            else:
                steps[-1].shown.append(line)
    return steps


def shows(shown, output):
    """Whether the output is these lines. `…` stands for part of a line, or for whole lines if it is alone."""
    pattern = ""
    for line in shown:
        if line == VARYING:
            pattern += r"(?:.*\n)+"
        else:
            pattern += ".+".join(map(re.escape, line.split(VARYING))) + r"\n"
    return re.fullmatch(pattern, output) is not None


def run_transcript(steps, directory, forked):
    """Run the commands in one shell, and return what each printed to standard output and standard error."""
    shutil.copytree(ROOT / "deploy/examples", directory / "deploy/examples")
    programs = install_program(directory / "bin") if forked else sysconfig.get_path("scripts")
    path = os.pathsep.join([str(programs), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "PLANARIA_HOME": str(directory / "home")}
    script = "exec 2>&1\n" + "".join(f"{step.command}\nprintf '\\0'\n" for step in steps)
    try:
        shell = ["bash", "-euo", "pipefail", "-c", script]
        done = subprocess.run(shell, cwd=directory, env=environment, capture_output=True, text=True, errors="replace")
    finally:
        for state in directory.glob("**/cluster/cluster.json"):
            Cluster(state.parent.parent).local.down()
    *outputs, unfinished = done.stdout.split("\0")
    assert done.returncode == 0, f"$ {steps[len(outputs)].command}\n{unfinished}"
    return outputs


def check_transcript(steps, directory, forked=True):
    differences = []
    for step, output in zip(steps, run_transcript(steps, directory, forked), strict=True):
        if not shows(step.shown, output):
            shown = "".join(f"{line}\n" for line in step.shown)
            differences.append(f"$ {step.command}\nThe page shows:\n{shown}The command printed:\n{output}")
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize(
    ("shown", "output", "expected"),
    [
        (["up, after … s."], "up, after 4.5 s.\n", True),
        (["first", "…", "last"], "first\n\nmore\nlast\n", True),
        ([], "", True),
        (["48.0 MiB"], "28.0 MiB\n", False),
        (["48.0 MiB"], "48x0 MiB\n", False),
        (["up, after … s."], "up, after 4.5\nlines s.\n", False),
        (["first"], "first\nmore\n", False),
        (["first", "…"], "first\n", False),
        ([], "a warning\n", False),
    ],
)
def test_output_is_compared_line_by_line(shown, output, expected):
    assert shows(shown, output) is expected


@pytest.mark.parametrize("run", range(3))  # Each new cluster places the object's shards differently.
def test_the_readme_shows_all_that_its_commands_print(run, tmp_path):
    steps = transcript(README)
    assert len(steps) > 5
    assert not any(VARYING in step.shown for step in steps)
    check_transcript(steps, tmp_path, forked=run > 0)


@pytest.mark.parametrize(("page", "least_commands"), [("tutorial.md", 6), ("codes.md", 2)])
def test_the_commands_print_what_the_page_shows(page, least_commands, tmp_path):
    steps = transcript(ROOT / "docs" / page)
    assert len(steps) >= least_commands
    check_transcript(steps, tmp_path)


def test_no_other_page_has_a_transcript():
    """An example that is not run belongs in a `text` block."""
    assert {page.name for page in PAGES if transcript(page)} == {"README.md", "tutorial.md", "codes.md"}


def test_the_python_runs(tmp_path):
    examples = blocks(ROOT / "docs/python.md", "python")
    assert len(examples) >= 4
    with running(tmp_path, 2):
        for code in examples:
            environment = {**os.environ, "PLANARIA_HOME": str(tmp_path)}
            subprocess.run([sys.executable, "-c", code], cwd=ROOT / "deploy/examples", env=environment, check=True)


def code_words(text):
    """The identifiers in a text's inline code."""
    return {word for span in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"\w+", span)}


def reference_rows():
    """Each row of the tables in python.md, by the names in its first cell."""
    rows = {}
    for line in (ROOT / "docs/python.md").read_text().splitlines():
        if line.startswith("| `"):
            for name in re.findall(r"`([\w.]+)[^`]*`", line.split("|")[1]):
                rows[name] = line
    return rows


def own_fields(exported):
    is_record = dataclasses.is_dataclass(exported) or hasattr(exported, "__struct_fields__")
    return set(inspect.get_annotations(exported)) if is_record else set()


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self"}


@pytest.mark.parametrize("package", ["client", "codec", "placement"])
def test_every_exported_name_is_described_with_its_fields_or_parameters(package):
    module = importlib.import_module(f"planaria.{package}")
    rows = reference_rows()
    described_in_prose = {"Client", "AsyncClient", "PlanariaError"}
    assert described_in_prose <= code_words((ROOT / "docs/python.md").read_text())
    for name in set(module.__all__) - described_in_prose:
        assert name in rows, f"docs/python.md has no row for planaria.{package}.{name}"
        exported = getattr(module, name)
        expected = own_fields(exported) if inspect.isclass(exported) else parameters(exported)
        assert expected <= code_words(rows[name]), name


@pytest.mark.parametrize("client_class", [Client, AsyncClient])
def test_every_method_of_the_clients_is_described_with_its_parameters(client_class):
    rows = reference_rows()
    for name, method in inspect.getmembers(client_class, inspect.isfunction):
        if not name.startswith("_"):
            assert name in rows, f"docs/python.md has no row for {client_class.__name__}.{name}"
            assert parameters(method) <= code_words(rows[name]), name


JSON_TYPES = {
    "string": lambda value: type(value) is str,
    "integer": lambda value: type(value) is int,
    "number": lambda value: type(value) in (int, float),
    "boolean": lambda value: type(value) is bool,
    "null": lambda value: value is None,
    "object": lambda value: type(value) is dict,
    "list of strings": lambda value: type(value) is list and all(type(item) is str for item in value),
    "list of integers": lambda value: type(value) is list and all(type(item) is int for item in value),
}


def described_fields(command):
    """The types of each field in the manual's table for a command's JSON, by the field's path."""
    fields = {}
    for line in section(ROOT / "docs/operating.md", f"### {command}").splitlines():
        if line.startswith("| `"):
            _, paths, types, *_ = line.split("|")
            for path in re.findall(r"`([^`]+)`", paths):
                fields[path] = types.strip().split(" or ")
    return fields


def fields_within(fields, prefix):
    return {path.removeprefix(prefix): types for path, types in fields.items() if path.startswith(prefix)}


def checked_paths(value, fields, path=""):
    """Yield the path of each field in a JSON value. Fail on one that is not described, or has another type."""
    if path in fields:
        assert any(JSON_TYPES[name](value) for name in fields[path]), f"{path} is {value!r}, not {fields[path]}"
        yield path
        return
    assert type(value) in (list, dict), f"docs/operating.md does not describe {path}"
    prefix = f"{path}[]" if type(value) is list else f"{path}.".removeprefix(".")
    assert fields_within(fields, prefix), f"docs/operating.md does not describe {path}"
    if type(value) is list:
        for item in value:
            yield from checked_paths(item, fields, prefix)
    else:
        is_map = bool(fields_within(fields, f"{prefix}*"))
        for key, item in value.items():
            yield from checked_paths(item, fields, prefix + ("*" if is_map else key))


def check_json(fields, *documents):
    """Every field of the documents is described, and every described field occurs in one of them."""
    assert {path for document in documents for path in checked_paths(document, fields)} == set(fields)


TWO_SITES = """
nodes:
  a-1: {domain: a}
  a-2: {domain: a}
  b-1: {domain: b}
  b-2: {domain: b}
"""


def test_the_json_fields_are_those_that_the_manual_describes(tmp_path):
    with running(tmp_path / "home", topology=TWO_SITES, paused=True) as cluster:
        cluster.client.put("default/a", noise(MIB), headers={"content-type": "text/plain"}, metadata={"owner": "ops"})
        stat_fields = described_fields("stat")
        check_json(stat_fields, cluster.json("stat", "default/a"))
        check_json(described_fields("ls"), cluster.json("ls", "default"))
        check_json(described_fields("du"), cluster.json("du", "default"), cluster.json("du"))
        check_json(described_fields("bucket ls"), cluster.json("bucket", "ls"))

        created = cluster.json("bucket", "create", "copies", "--placement", "cost")
        got = cluster.json("get", "default/a", tmp_path / "a")
        stored = cluster.json("put", tmp_path / "a", "copies/a", "--at", "a-1")
        info_fields = {path: types for path, types in stat_fields.items() if not re.fullmatch(r"k|n|shards.*", path)}
        check_json(info_fields, got, stored)

        until(lambda: cluster.json("bucket", "show", "copies")["demand"], "the write to be counted")
        bucket_fields = fields_within(described_fields("bucket ls"), "buckets[].") | described_fields("bucket show")
        shown = cluster.json("bucket", "show", "copies")
        check_json(bucket_fields, shown, cluster.json("bucket", "show", "default"))
        assert created.keys() == shown.keys()

        # Under this limit a round runs for minutes, so `status` is sure to show it. A copy would keep it waiting.
        cluster.client.delete("copies/a")
        cluster.limit_repair(1000)
        cluster.kill("a-1", wipe=True)
        cluster.start("a-1")
        cluster.pause_repair(False)
        until(lambda: any(job.edges for job in cluster.status().repair.running), "a round to start")
        check_json(described_fields("bucket set"), cluster.json("bucket", "set", "default", "--code=1+1", "--no-wait"))
        during_repair = cluster.json("status")
        cluster.limit_repair(0)
        cluster.repair()
        after_repair = cluster.json("status")
        status_fields = described_fields("status")
        in_upgrade = {"waiting": to_builtins(waiting_features([Daemon("node", "a-1", features=())]))}
        check_json(status_fields, during_repair, after_repair, in_upgrade)
        ended_jobs = [event["job"] for event in after_repair["events"] if event["job"]]
        check_json(fields_within(status_fields, "repair.running[]."), *ended_jobs)


def test_the_generated_pages_do_not_depend_on_the_terminal_the_user_or_the_home(tmp_path):
    script = shutil.copy(ROOT / "docs/generate.py", tmp_path)
    elsewhere = {"COLUMNS": "31", "FORCE_COLOR": "1", "USER": "other", "HOME": str(tmp_path), "PLANARIA_HOME": "/other"}
    subprocess.run([sys.executable, script], env=os.environ | elsewhere, cwd=tmp_path, check=True)
    written = {path.name: path.read_text(encoding="utf-8") for path in tmp_path.glob("*.md")}
    assert written == runpy.run_path(script)["pages"]()


def test_every_source_path_that_a_page_names_exists():
    top_level = "|".join([*PACKAGES, "benchmarks", "docs", "tests", r"\.ci"])
    named = set()
    for page in PAGES:
        for path in re.findall(rf"(?<![\w/.-])(?:{top_level})/[\w./@-]*", page.read_text()):
            named.add((page.name, path.rstrip(".")))
    assert len(named) > 80
    assert sorted((page, path) for page, path in named if not (ROOT / path).exists()) == []


def test_the_papers_page_names_code_that_exists():
    names = []
    for part in re.split(r"^#+ ", (ROOT / "docs/papers.md").read_text(), flags=re.MULTILINE):
        for code_cell in re.findall(r"^\|[^|]*\|([^|]*)\|", part, re.MULTILINE):
            for module, name in re.findall(r"`(\w+)\.(\w+)`", code_cell):
                package = re.search(r"code is in\s+`([\w/]+)/`", part)[1].replace("/", ".")
                names.append((f"planaria.{package}.{module}", name))
    assert len(names) > 20
    assert [(module, name) for module, name in names if not hasattr(importlib.import_module(module), name)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_every_page_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists() and (not anchor or anchor in anchors(path)), (page.name, target)
    assert all(f"docs/{page.name}" in README.read_text() for page in PAGES[1:])


def test_the_papers_page_names_tests_that_exist():
    source = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    last_cells = re.findall(r"\|([^|\n]*)\|$", (ROOT / "docs/papers.md").read_text(), re.MULTILINE)
    names = [name for cell in last_cells for name in re.findall(r"`(\w+)`", cell)]
    assert len(names) > 20
    assert [name for name in names if f"def test_{name}(" not in source] == []


def commands(command, path=()):
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*path, name))


def test_every_command_that_a_page_or_a_message_names_exists():
    known = dict(commands(get_command(build(None))))
    for file in [*PAGES, *(path for folder in PACKAGES for path in (ROOT / folder).rglob("*.py"))]:
        for first, second in re.findall(r"(?:`|\$ )planaria ([a-z][a-z0-9]*)(?: ([a-z][a-z-]*))?", file.read_text()):
            assert (first,) in known, (file, first)
            assert not second or not hasattr(known[first,], "commands") or (first, second) in known, (file, second)


def test_every_command_and_option_has_help():
    every = dict(commands(get_command(build(None))))
    assert {path[0] for path in every if path} == {name for names in COMMANDS.values() for name in names}
    assert [path for path, command in every.items() if not command.help] == []
    for path, command in every.items():
        assert [parameter.name for parameter in command.params if not parameter.help] == [], path


def test_version_and_completion(tmp_path):
    assert re.fullmatch(r"planaria \d+\.\d+\.\d+\n", planaria(tmp_path, "--version").text)
    asking = {"_PLANARIA_COMPLETE": "complete_bash", "COMP_WORDS": "planaria cluster k", "COMP_CWORD": "2"}
    assert planaria(tmp_path, env=asking).text.split() == ["kill"]
