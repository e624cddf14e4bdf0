"""What all kinds of fault share: the state in which they have left each daemon, and the means to change and see it."""

import asyncio
import math
import os
import signal
from collections import Counter, defaultdict
from contextlib import suppress
from time import monotonic

from model.judge import Truth
from model.layouts import NODES, SITES
from planaria.client import Unavailable
from planaria.protocol.messages.operator_api import REBALANCE, Rebalance
from support.harness import until

# The states in which a fault leaves a daemon, until the episode ends.
_RUNNING_BUT_UNABLE_TO_SERVE = ("unreadable", "hung", "refusing", "silent")
UNABLE_TO_SERVE = ("dead", "frozen", *_RUNNING_BUT_UNABLE_TO_SERVE)
UNABLE_TO_WRITE = ("read-only", "writes hang", "syncs fail")
SICK = (*_RUNNING_BUT_UNABLE_TO_SERVE, *UNABLE_TO_WRITE)
SHORT_OF_ROOM = ("full", "out of inodes")
DAMAGED = ("rotten", "broken file", "restored")  # data is gone, and `status` may not know yet
BLOCKING = ("frozen", "hung", "writes hang", "silent")  # a request to it may get no response


class Injector:
    """Its methods block, so they run in a thread beside the clients' event loop."""

    def __init__(self, cluster, clients, judge, loop, rng, log):
        self.cluster = cluster
        self.clients = clients
        self.judge = judge
        self.rng = rng
        self.log = log
        self.states = defaultdict(set)  # the daemons that this episode's faults have left in each state
        self.injected = Counter()  # by kind
        self.last_episode_at = 0.0  # when the episode before this one began
        self._loop = loop

    def stop(self, names, power_cut=False, drop_all_unsynced=False, tear=False):
        if "coordinator" in names:
            self.clients.coordinator_failed_until = math.inf
        if power_cut:
            chance = 0 if drop_all_unsynced else self.rng.choice([0, 0, 0.5])
            self.cluster.cut_power(
                *names,
                survives_unsynced=lambda: self.rng.random() < chance,
                sector_survives=(lambda: self.rng.random() < 0.7) if tear else None,
            )
        elif names:
            self.cluster.kill(*names)
        self.states["dead"].update(names)
        self.states["frozen"].difference_update(names)
        return sorted(names)

    def freeze(self, names):
        if "coordinator" in names:
            self.clients.coordinator_failed_until = math.inf
        for name in names:
            os.kill(self.cluster.local.pid(name), signal.SIGSTOP)
        self.states["frozen"].update(names)
        return sorted(names)

    def revive(self, names):
        for name in names & self.having("frozen"):
            os.kill(self.cluster.local.pid(name), signal.SIGCONT)
        if dead := names & self.having("dead"):
            self.cluster.start(*dead)
        self.states["frozen"] -= names
        self.states["dead"] -= names
        if "coordinator" in names and self.clients.coordinator_failed_until == math.inf:
            self.clients.coordinator_failed_until = monotonic()

    def having(self, *states):
        return {name for state in states for name in self.states.get(state, ())}

    def touched(self):
        return self.having(*self.states)

    def victims(self, count):
        untouched = sorted(set(NODES) - self.touched())
        return self.rng.sample(untouched, min(count, len(untouched)))

    def untouched_sites(self):
        """The nodes of each site on which none has a fault. The coordinator must serve."""
        nodes = self.retry(self.cluster.status).nodes
        sites = {site: [node.name for node in nodes if node.domain == site] for site in SITES}
        return {site: names for site, names in sites.items() if self.touched().isdisjoint(names)}

    def coordinator_is_away(self):
        return "coordinator" in self.having("dead", "frozen")

    def nodes_up(self):
        return {node.name for node in self.cluster.status().nodes if node.state == "up"}

    def sound_nodes(self):
        nodes = self.retry(self.cluster.status).nodes
        return {node.name for node in nodes if node.state == "up" and not node.problem and node.free_bytes > 1 << 30}

    def draining(self):
        return [node.name for node in self.retry(self.cluster.status).nodes if node.draining]

    def undo_drains(self):
        for node in self.draining():
            self.retry(self.cluster.call, REBALANCE, Rebalance(resume=node))

    def judge_status(self):
        truth = Truth(
            unable_to_serve=self.having(*UNABLE_TO_SERVE),
            unable_to_write=self.having(*UNABLE_TO_WRITE),
            unsure=self.having(*SHORT_OF_ROOM),
            rotten=self.having("rotten", "broken file"),
        )
        began = monotonic()
        status = self.run(self.judge.await_true_status(truth, idle=self.rng.random() < 0.2))
        self.log(f"status is true after {monotonic() - began:.1f} s: {status.objects}")

    def wait(self, least_seconds, most_seconds):
        self.run(asyncio.sleep(self.rng.uniform(least_seconds, most_seconds)))

    def retry(self, call, *arguments):
        """Repeat the call until a coordinator serves it, and return its result."""
        results = []

        def succeeds():
            with suppress(Unavailable):
                results.append(call(*arguments))
            return bool(results)

        until(succeeds, "the coordinator")
        return results[0]

    def run(self, coroutine):
        """Run it on the clients' event loop, and wait for it."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()
