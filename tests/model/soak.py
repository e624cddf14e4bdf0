"""The long model test: `make soak`.

It runs independent clusters side by side, each in a process of its own and with a seed of its own, since one cluster
spends much of its time waiting for a fault to be detected. They go on until together they have reached the given
operations and faults. If one fails, the others stop, and the logs and disks of all are kept.
"""

import argparse
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from multiprocessing.connection import wait
from pathlib import Path
from time import monotonic

from faults.launcher import open_fault_launcher, open_fault_zygote
from model.nemesis import KINDS
from model.run import run_model_test

_PROGRESS_SECONDS = 30
_LINES_SHOWN = 60  # of the history of a cluster that has failed


def main():
    options = _parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    root = Path(tempfile.mkdtemp(prefix="planaria-soak-")).resolve()
    seeds = range(options.seed, options.seed + options.clusters)
    print(
        f"Seeds {', '.join(map(str, seeds))}. Each cluster's faults are listed in {root}/SEED/history.log.", flush=True
    )

    began = monotonic()
    counts = {seed: multiprocessing.Array("q", 2) for seed in seeds}  # of operations and of faults
    processes = {
        seed: multiprocessing.Process(target=_soak_one, args=[root / str(seed), seed, counts, options])
        for seed in seeds
    }
    try:
        for process in processes.values():
            process.start()
        failed = _watch(processes, counts, began)
    except KeyboardInterrupt:
        sys.exit(f"Interrupted. The histories, logs and disks are in {root}.")
    finally:
        for process in filter(multiprocessing.Process.is_alive, processes.values()):
            process.terminate()
            process.join()
    if failed is not None:
        history = (root / str(failed) / "history.log").read_text().splitlines()
        print("...", *history[-_LINES_SHOWN:], sep="\n")
        sys.exit(
            f"The cluster with seed {failed} failed. Its history, logs and disks are in {root / str(failed)}.\n"
            f"To run the same seed again: make soak SOAK='--clusters 1 --seed {failed}'"
        )
    figures = [json.loads((root / str(seed) / "figures.json").read_text()) for seed in seeds]
    shutil.rmtree(root)
    print(table(figures, monotonic() - began))


def _parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="of the first cluster")
    parser.add_argument("--clusters", type=int, default=2)
    parser.add_argument("--operations", type=int, default=100_000, help="that succeed, in all clusters together")
    parser.add_argument("--faults", type=int, default=600, help="in all clusters together")
    parser.add_argument("--minutes", type=float, default=0, help="to run for at least")
    return parser.parse_args()


def _totals(counts):
    return [sum(column) for column in zip(*counts.values(), strict=True)]


def _watch(processes, counts, began):
    """Print the progress until all have ended, or one has failed. Returns that one's seed."""
    while running := [process.sentinel for process in processes.values() if process.is_alive()]:
        if not wait(running, _PROGRESS_SECONDS):
            operations, faults = _totals(counts)
            print(f"{(monotonic() - began) / 60:5.1f} min {operations:8,} operations {faults:5,} faults", flush=True)
        if any(process.exitcode for process in processes.values()):
            break
    return next((seed for seed, process in processes.items() if process.exitcode), None)


def _soak_one(home, seed, counts, options):
    os.setsid()  # Ctrl-C reaches it once, through its parent, so that nothing interrupts the stopping of its daemons

    def enough(seconds, operations, faults):
        counts[seed][:] = operations, faults.total()
        all_operations, all_faults = _totals(counts)
        long_enough = seconds >= 60 * options.minutes and faults.keys() == set(KINDS)
        return long_enough and all_operations >= options.operations and all_faults >= options.faults

    def log(text):
        print(text, file=history, flush=True)
        if text.startswith("Unhandled"):  # the run goes on, and fails at its end
            print(f"Seed {seed}: {text}", flush=True)

    ratio = options.operations / max(1, options.faults)
    home.mkdir()
    with (home / "history.log").open("w") as history:
        try:
            with open_fault_zygote() as zygote, open_fault_launcher(zygote) as launcher:
                figures = run_model_test(
                    launcher, home, seed, enough, keys=40, tasks=6, operations_per_fault=ratio, log=log
                )
        except KeyboardInterrupt:
            os._exit(1)  # the nemesis may still be waiting, in its thread
        except BaseException:
            log(traceback.format_exc())
            os._exit(1)
    (home / "figures.json").write_text(json.dumps(figures))


def table(figures, seconds):
    """In Markdown. A run that found anything has no table, so the zeros are not counted but implied."""

    def total(name):
        return sum(each[name] for each in figures)

    def merged(name):
        return sum((Counter(each[name]) for each in figures), Counter())

    operations = merged("by kind")
    faults = merged("faults by kind")
    judged = merged("judged")
    doubts = merged("versions in doubt")
    rows = {
        "Seeds, one for each cluster": ", ".join(str(each["seed"]) for each in figures),
        "Nodes on each site": "; ".join(", ".join(map(str, each["nodes by site"])) for each in figures),
        "Minutes": round(seconds / 60),
        "Operations that succeeded": operations.total(),
        "Of those, multipart uploads completed or aborted": operations["complete an upload"]
        + operations["abort an upload"],
        "Operations refused as unavailable": merged("refused as unavailable").total(),
        "Further reads, of every key after each set of faults": total("keys read after faults"),
        f"Faults, of {len(faults)} kinds": faults.total(),
        "Faults of the rarest kind": min(faults.values()),
        "Rebuilds of the catalog": faults["lose_catalog"] + faults["restore_catalog"],
        "Acknowledged puts that were in doubt after a rebuild, and adopted": doubts["adopted"],
        "Times that `status` was compared with the disks": judged["verdicts"],
        "Longest wait until `status` was found true, s": max(
            each["seconds for the slowest verdict"] for each in figures
        ),
        "Repair rounds": total("repair rounds"),
        "Of those, rounds with a node that mixed for its site": total("rounds with a mixing node"),
        "Wrong reads, lost objects, deleted objects that returned, and leaked shards": 0,
        "False claims in `status` after the detection time": 0,
        "Tracebacks from the daemons and the clients": 0,
    }
    lines = [f"| {name} | {value if isinstance(value, str) else format(value, ',')} |" for name, value in rows.items()]
    return "\n".join(["| | Measured |", "|---|--:|", *lines])


if __name__ == "__main__":
    main()
