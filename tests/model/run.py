"""One run of the model test: clients at work, faults injected meanwhile, and a cluster that must then repair itself."""

import asyncio
import json
import traceback
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from time import monotonic

from faults.launcher import SHORT_TIMEOUTS
from model.clients import UPLOAD_SECONDS, Clients
from model.conversions import SCHEMES
from model.file_operations import SEGMENT_BYTES
from model.judge import Judge
from model.layouts import NODES, SITES, site_sizes, topology
from model.nemesis import Nemesis
from model.tracebacks import Tracebacks
from model.uploads import abort_open_uploads
from planaria.client import admin

SETTINGS = SHORT_TIMEOUTS | {
    "upload_seconds": UPLOAD_SECONDS,
    "silence_seconds": 2,
    "stall_seconds": 5,
    "segment_bytes": SEGMENT_BYTES,
}
NODE_ENVIRONMENT = {
    "PLANARIA_RESERVE_BYTES": "0",  # so that a full disk is met by a write, and not only by the check before it
    "PLANARIA_DISK_TIMEOUT_SECONDS": "2",
}
BUCKETS = {name: schemes[0] for name, schemes in SCHEMES.items()}


@contextmanager
def open_cluster(launcher, home, seed):
    def prepare(cluster):
        for name in NODES:
            cluster.environment[name].update(NODE_ENVIRONMENT)

    with launcher.cluster(home, topology=topology(NODES, site_sizes(seed)), prepare=prepare, **SETTINGS) as cluster:
        cluster.client.delete_bucket("default")
        for name, (code, placement) in BUCKETS.items():
            cluster.client.create_bucket(name, code, placement=placement)
        yield cluster


def run_model_test(launcher, home, seed, enough, *, keys, tasks, operations_per_fault=0, log=print):
    """Goes on until `enough(seconds, operations, faults by kind)`. Returns the figures of what was done."""
    with open_cluster(launcher, home, seed) as cluster:
        tracebacks = Tracebacks(cluster.local.home.log_file("coordinator").parent, log)
        try:
            with tracebacks.watching_this_process():
                figures = asyncio.run(_run(cluster, tracebacks, seed, enough, keys, tasks, operations_per_fault, log))
        except Exception:
            log(_last_status(cluster))
            raise
        finally:
            tracebacks.read_logs()
        log(json.dumps(figures))  # before the check of the tracebacks, which may fail
        assert not tracebacks.found, f"{len(tracebacks.found)} unhandled errors. The first:\n{tracebacks.found[0]}"
    return figures


def _last_status(cluster):
    shown = cluster.cli("status", code=None)
    return f"The run has failed. This is `planaria status`:\n{shown.text}{shown.stderr}"


async def _run(cluster, tracebacks, seed, enough, keys, tasks, operations_per_fault, log):
    began = monotonic()
    clients = Clients(cluster.home, list(BUCKETS), keys)

    def log_with_progress(text):
        clock = datetime.now(UTC).strftime("%H:%M:%S.%f")[:-3]  # as in the daemons' logs
        log(f"{clock} {clients.done.total():7,} operations {nemesis.injected.total():4} faults  {text}")

    judge = Judge(cluster, clients, seed)
    nemesis = Nemesis(
        cluster,
        clients,
        judge,
        asyncio.get_running_loop(),
        seed,
        log_with_progress,
        operations_per_fault,
    )
    await clients.put_cold_objects(seed)
    workers = [asyncio.create_task(clients.work(f"{seed}.{place}", place, tasks)) for place in (None, *SITES)]

    def a_client_failed():
        return any(worker.done() for worker in workers)

    try:
        while clients.done.total() < 100 and not a_client_failed():
            await asyncio.sleep(0.05)
        while not a_client_failed() and not enough(monotonic() - began, clients.done.total(), nemesis.injected):
            await asyncio.to_thread(nemesis.episode)
            tracebacks.read_logs()
    except BaseException:
        for worker in workers:  # the faults are still in place, so they might wait long
            worker.cancel()
        for failure in await asyncio.gather(*workers, return_exceptions=True):
            if isinstance(failure, Exception):
                log("".join(["A client failed too:\n", *traceback.format_exception(failure)]))
        raise
    clients.stopping = True
    await asyncio.gather(*workers)
    ended = monotonic()
    await asyncio.to_thread(nemesis.finish)
    await asyncio.to_thread(cluster.in_session, partial(abort_open_uploads, buckets=BUCKETS))
    await asyncio.to_thread(cluster.await_health, 120)
    healed = monotonic()
    await clients.read_everything()
    scrubbed = await asyncio.to_thread(cluster.in_session, admin.scrub)
    status = await asyncio.to_thread(cluster.status)
    assert not scrubbed.damaged and not scrubbed.unchecked_shards, scrubbed
    return {
        "seed": seed,
        "nodes by site": site_sizes(seed),
        "seconds": round(ended - began),
        "operations": clients.done.total(),
        "by kind": dict(clients.done),
        "refused as unavailable": dict(clients.unavailable),
        "faults": nemesis.injected.total(),
        "faults by kind": dict(nemesis.injected),
        "keys read after faults": clients.reread,
        "judged": dict(judge.done),
        "seconds for the slowest verdict": round(judge.slowest_seconds, 1),
        "versions in doubt": dict(nemesis.rebuilds.resolved),
        "seconds by phase": {phase: round(seconds) for phase, seconds in nemesis.seconds.items()},
        "segments due for conversion": nemesis.conversions.begun_segments,
        "repair rounds": len(nemesis.rounds),
        "rounds with a mixing node": sum(nemesis.rounds.values()),
        "objects at the end": status.objects.healthy,
        "seconds to heal": round(healed - ended, 1),
    }
