"""Shows that the tests notice when a safeguard is removed: `make mutants`.

Each safeguard is removed in turn from a copy of the tree, and the tests that should notice are run on that copy.
To run only some, name them: `PYTHONPATH=tests python -m model.mutants [NAME...]`.
tests/unit/test_mutant_targets.py checks that the table below still matches the source and the tests.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from support.harness import PACKAGES, ROOT

ROUNDS = "tests/faults/test_rounds.py"
CRASHED_WRITES = "tests/faults/test_crashed_writes.py"
MODEL = "tests/model/test_model.py"
UNDER_LOAD = f"{MODEL}::test_every_kind_of_fault_under_load"


class Mutant(NamedTuple):
    file: str
    original: str  # must occur in the file exactly once
    replacement: str
    tests: list[str]  # each of these must fail

    def mutated_source(self):
        source = (ROOT / self.file).read_text()
        count = source.count(self.original)
        if count != 1:
            raise ValueError(
                f"{self.file} has `{self.original}` {count} times, not once. Update tests/model/mutants.py."
            )
        return source.replace(self.original, self.replacement)


MUTANTS = {
    "rank-check": Mutant(
        file="codec/repair.py",
        original="if keeps_floors(code, fresh, kept, floors, algebra):",
        replacement="if True:",
        tests=[f"{ROUNDS}::test_a_draw_that_loses_rank_is_not_used"],
    ),
    "rank-check-between-sites": Mutant(
        file="codec/network_repair.py",
        original="if plan and keeps_floors(code, plan.coefficients, kept, floors_to_prove(code), algebra):",
        replacement="if plan:",
        tests=["tests/unit/codec/test_networks.py::test_a_draw_that_loses_rank_is_drawn_again_and_then_escalates"],
    ),
    "audit-of-conversion": Mutant(
        file="coordinator/conversion/recode_job.py",
        original="if result.agree and len(result.folded) == len(expected)",
        replacement="if True",
        tests=["tests/faults/test_conversion.py::test_wrong_new_shards_replace_nothing"],
    ),
    "audit": Mutant(
        file="coordinator/repair/job.py",
        original="sound = await self._passes_audit(change.new, result, moved_indices, skipped)",
        replacement="sound = True",
        tests=[f"{ROUNDS}::test_a_bad_helper_is_named_and_spoils_no_newcomer"],
    ),
    "self-check": Mutant(
        file="node/health/monitor.py",
        original="self._act_on(verdict)",
        replacement="self._act_on(Verdict(problem=None))",
        tests=[f"{MODEL}::test_status_is_true_of_a_dead_disk_that_nobody_reads", UNDER_LOAD],
    ),
    "file-sync": Mutant(
        file="node/storage/shard_writer.py",
        original="sync(self._descriptor)",
        replacement="pass",
        tests=[f"{CRASHED_WRITES}::test_put[file]", UNDER_LOAD],
    ),
    "directory-sync": Mutant(
        file="node/storage/store.py",
        original="sync_directory(directory)",
        replacement="pass",
        tests=[f"{CRASHED_WRITES}::test_put[file]"],
    ),
    "index-sync": Mutant(
        file="node/storage/index_connections.py",
        original="synchronous = FULL",
        replacement="synchronous = NORMAL",
        tests=[f"{CRASHED_WRITES}::test_put[row]"],
    ),
    "catalog-sync": Mutant(
        file="coordinator/catalog/engine.py",
        original="synchronous = FULL",
        replacement="synchronous = NORMAL",
        tests=[f"{CRASHED_WRITES}::test_delete"],
    ),
    "unlink-sync": Mutant(
        file="node/storage/file_removal.py",
        original="sync_directory(directory)",
        replacement="pass",
        tests=[f"{CRASHED_WRITES}::test_delete"],
    ),
}


def run_on_copy(test, mutant=None):
    with tempfile.TemporaryDirectory(prefix="planaria-mutant-") as scratch:
        tree = Path(scratch)
        for package in PACKAGES:
            shutil.copytree(ROOT / package, tree / "planaria" / package)
        shutil.copytree(ROOT / "tests", tree / "tests")
        shutil.copy(ROOT / "pyproject.toml", tree)
        if mutant:
            (tree / "planaria" / mutant.file).write_text(mutant.mutated_source())
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=line", f"--basetemp={tree / 'scratch'}", test]
        environment = os.environ | {"PYTHONPATH": scratch}
        return subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)


def is_caught(name, test):
    """Run the test on the mutant, and print the result."""
    result = run_on_copy(test, MUTANTS[name])
    caught = result.returncode == pytest.ExitCode.TESTS_FAILED and "\nFAILED " in result.stdout
    errors = [line[1:].strip() for line in result.stdout.splitlines() if line.startswith("E ")]
    print(f"{name}: {'caught' if caught else 'NOT CAUGHT'} by {test}", flush=True)
    if errors:
        print(f"    {errors[0][:250]}", flush=True)
    return caught


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MUTANTS))
    names = parser.parse_args().names or list(MUTANTS)
    if unknown := set(names) - MUTANTS.keys():
        parser.error(f"there is no mutant {', '.join(sorted(unknown))}; choose from {', '.join(MUTANTS)}")

    passing_tests = set()
    survivors = set()
    for name in names:
        for test in MUTANTS[name].tests:
            if test not in passing_tests:
                control = run_on_copy(test)
                if control.returncode:
                    sys.exit(f"{test} fails with no safeguard removed:\n{control.stdout}")
                passing_tests.add(test)
            if not is_caught(name, test):
                survivors.add(name)
    if survivors:
        sys.exit(f"These mutants were not caught: {', '.join(sorted(survivors))}.")


if __name__ == "__main__":
    main()
