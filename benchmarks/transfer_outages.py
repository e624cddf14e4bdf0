"""What an outage, or the death of its command, costs a put or a get on the three sites of docs/deployment.md.

Each host is in a network namespace, so this needs root, Mosquitto, PostgreSQL, iproute2 and nftables. The commands and
the gateway run in Paris, which has three of the eight nodes. Bytes are those of whole frames, by the counters of its
link. Name some trials to run only those.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from integration.deployment import scenarios
from integration.deployment.guide import Deployment, deployed
from integration.deployment.s3 import s3_client
from support.harness import MIB, until

BITS_PER_SECOND = 80_000_000
QUEUE_BYTES = 400_000
OBJECT_BYTES = 100 * MIB
RESUMED_BYTES = 2048 * MIB
OUTAGE_AT_SHARE = 0.85
KILLED_AT_SHARE = 0.9
LONGEST_SECONDS = 600
REMOTE_SHARDS = 5
REMOTE_NODES = "lyon-1,lyon-2,milan-1,milan-2"
ADDRESS = "default/trial"
FORWARDED_ADDRESS = "copies/trial"
# Each site reads enough to get a copy. A put from Paris goes to the copy there, and on through Lyon to Milan.
FORWARDING_TOPOLOGY = """
nodes:
  paris-1: {domain: paris, storage_cost: 1, reads: 100, writes: 1}
  lyon-1: {domain: lyon, storage_cost: 1, reads: 100}
  milan-1: {domain: milan, storage_cost: 1, reads: 100}
links:
  - {from: paris, to: lyon, delay: 4ms, cost: 5}
  - {from: lyon, to: milan, delay: 6ms, cost: 5}
"""


class Transfer(NamedTuple):
    run: Callable[[Deployment], object]
    is_put: bool
    streams: int = REMOTE_SHARDS  # that cross the link
    outage_seconds: int = 50
    address: str = ADDRESS


def _check(holds: bool, what: str) -> None:
    if not holds:
        raise RuntimeError(f"The benchmark expected that {what}.")


def _s3_put(sites: Deployment) -> None:
    with s3_client(sites, LONGEST_SECONDS) as client:
        client.put_object(Bucket="default", Key="trial", Body=(sites.directory / "in").read_bytes())


def _s3_get(sites: Deployment) -> None:
    with s3_client(sites, LONGEST_SECONDS) as client:
        (sites.directory / "out").write_bytes(client.get_object(Bucket="default", Key="trial")["Body"].read())


def _get(sites: Deployment) -> None:
    sites.shell(f"planaria get {ADDRESS} out --from {REMOTE_NODES}")


def _forwarded_put(sites: Deployment) -> None:
    sites.shell(f"planaria put in {FORWARDED_ADDRESS} --at paris-1")


TRANSFERS = {
    "put": Transfer(lambda sites: sites.shell(f"planaria put in {ADDRESS}"), is_put=True),
    "put-pipe": Transfer(lambda sites: sites.shell(f"cat in | planaria put - {ADDRESS}"), is_put=True),
    "put-s3": Transfer(_s3_put, is_put=True),
    "get": Transfer(_get, is_put=False, streams=4),
    "get-long-outage": Transfer(_get, is_put=False, streams=4, outage_seconds=120),
    "get-s3": Transfer(_s3_get, is_put=False, streams=1),
    "put-forwarded": Transfer(_forwarded_put, is_put=True, streams=1, address=FORWARDED_ADDRESS),
}


def _write_input(sites: Deployment, size: int) -> None:
    with (sites.directory / "in").open("wb") as file:
        for _ in range(size // MIB):
            file.write(os.urandom(MIB))


def _link_bytes(sites: Deployment, *, outgoing: bool) -> int:
    """What the router drops in an outage has crossed the link, and counts."""
    return sites.network.bytes_out_of("paris") if outgoing else sites.network.bytes_into("paris")


def _verify(sites: Deployment, *, read_back: bool, address: str = ADDRESS) -> None:
    if read_back:
        _check({shard.state for shard in sites.client.stat(address).shards} == {"ok"}, "no shard is away")
        _check(not sites.status().objects.degraded, "every node has its shards")
        sites.shell(f"planaria get {address} out")
    sites.shell("cmp in out; rm out")


def _measure(sites: Deployment, transfer: Transfer, outage_at_bytes: float | None) -> tuple[int, float]:
    """The bytes on the link, and the seconds."""
    scenarios.reset(sites)
    if not transfer.is_put:
        sites.shell(f"planaria put in {ADDRESS}")
    with sites.network.throttled(BITS_PER_SECOND, QUEUE_BYTES), ThreadPoolExecutor(1) as pool:
        before = _link_bytes(sites, outgoing=transfer.is_put)
        began = time.perf_counter()
        running = pool.submit(transfer.run, sites)
        if outage_at_bytes:
            until(lambda: _link_bytes(sites, outgoing=transfer.is_put) - before > outage_at_bytes or running.done())
        with sites.network.cut_off("paris") if outage_at_bytes else nullcontext():
            time.sleep(transfer.outage_seconds if outage_at_bytes else 0)
            _check(not running.done(), f"the transfer waits, and not {running.done() and running.exception()}")
        running.result(LONGEST_SECONDS)
        seconds = time.perf_counter() - began
        moved_bytes = _link_bytes(sites, outgoing=transfer.is_put) - before
    until(lambda: scenarios.all_nodes_are_up(sites), "the nodes to be up")
    _verify(sites, read_back=transfer.is_put, address=transfer.address)
    return moved_bytes, seconds


def _outage(sites: Deployment, name: str) -> None:
    transfer = TRANSFERS[name]
    _write_input(sites, OBJECT_BYTES)
    if transfer.address == FORWARDED_ADDRESS:
        (sites.directory / "forwarding.yaml").write_text(FORWARDING_TOPOLOGY)
        sites.shell("planaria topology apply forwarding.yaml && planaria bucket create copies --placement cost")
    usual_bytes, usual_seconds = _measure(sites, transfer, None)
    moved_bytes, seconds = _measure(sites, transfer, OUTAGE_AT_SHARE * usual_bytes)
    streams = transfer.streams
    print(f"{name}: {usual_bytes / MIB:.1f} MiB in {usual_seconds:.0f} s")
    print(f"  with an outage of {transfer.outage_seconds} s: {moved_bytes / MIB:.1f} MiB in {seconds:.0f} s")
    print(f"  more for each of {streams} streams: {(moved_bytes - usual_bytes) / MIB / streams:.2f} MiB", flush=True)


def _kill_command() -> None:
    for process in psutil.Process().children(recursive=True):
        if ADDRESS in process.cmdline():
            process.kill()


def _killed_and_resumed(sites: Deployment, command: str, *, is_put: bool) -> None:
    def run() -> int:
        before = _link_bytes(sites, outgoing=is_put)
        sites.shell(f"planaria {command} --resume")
        return _link_bytes(sites, outgoing=is_put) - before

    whole_bytes = run()
    (sites.directory / "out").unlink(missing_ok=True)
    before = _link_bytes(sites, outgoing=is_put)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        until(lambda: _link_bytes(sites, outgoing=is_put) - before > KILLED_AT_SHARE * whole_bytes, seconds=600)
        _kill_command()
        _check(running.exception() is not None, "the command was killed")
    killed_at = (_link_bytes(sites, outgoing=is_put) - before) / whole_bytes
    resumed = run() / whole_bytes
    _verify(sites, read_back=is_put)
    print(
        f"{command.split()[0]} --resume: killed at {killed_at:.1%}, and then {resumed:.1%} crossed the link", flush=True
    )


def _resume(sites: Deployment) -> None:
    scenarios.reset(sites)
    _write_input(sites, RESUMED_BYTES)
    _killed_and_resumed(sites, f"put in {ADDRESS}", is_put=True)
    _killed_and_resumed(sites, f"get {ADDRESS} out --at paris", is_put=False)


def main(trials: list[str]) -> None:
    print(f"Paris is cut off at {OUTAGE_AT_SHARE:.0%} of {OBJECT_BYTES // MIB} MiB", flush=True)
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    try:
        with tempfile.TemporaryDirectory(prefix="bench-") as directory, deployed(Path(directory)) as sites:
            for name in trials or ["resume", *TRANSFERS]:  # the last one changes the topology
                if name == "resume":
                    _resume(sites)
                else:
                    _outage(sites, name)
    except pytest.skip.Exception as skipped:  # which is how the tests' code reports what the system lacks
        print(f"This part is left out, because it {skipped.msg}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=", ".join([*TRANSFERS, "resume"]))
    main(parser.parse_args().trials)
