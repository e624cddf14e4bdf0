"""Injects faults, a few at a time.

An episode injects some faults under load, has the judge look at `status`, undoes the faults, and reads every key.
"""

import asyncio
import random
from collections import Counter
from contextlib import contextmanager
from time import monotonic

from model.conversions import Conversions
from model.ground_truth import DiskContents
from model.host_faults import HostFaults
from model.injector import DAMAGED, SICK, UNABLE_TO_WRITE, Injector
from model.layouts import site_sizes
from model.losses import Losses
from model.rotations import Rotations
from model.round_faults import RoundFaults
from planaria.client import admin
from support.harness import until

# Each kind of fault is a method of `HostFaults`, `Conversions`, `Rotations`, `Losses` or `RoundFaults`.
# It returns what it hit, or something false if it cannot be injected now.
_SELDOM_SAFE = (
    *("wipe", "wipe_several", "wipe_site", "lose_catalog", "restore_catalog"),
    *("corrupt_shards", "break_file", "restore_node"),
)
_ONLY_ALONE = ("outage_in_put", "outage_in_get", "kill_mixing_node", "pause_mixing_node", "kill_site_broker")
KINDS = (
    *("kill", "cut_power", "cut_site_power", "tear_writes", "blackout", "pause", "rebalance", "convert"),
    *("kill_broker", "kill_coordinator", "pause_coordinator"),
    *("fail_reads", "make_read_only", "hang_writes", "hang_disk", "fail_syncs", "fill_disk", "exhaust_inodes"),
    *("refuse_connections", "drop_packets", "brief_outage"),
    "rotate_secrets",
    *_ONLY_ALONE,
    *_SELDOM_SAFE,
)

_CATCH_UP_SECONDS = 15


class Nemesis:
    """Its methods block, so it runs in a thread beside the clients' event loop."""

    def __init__(self, cluster, clients, judge, loop, seed, log, operations_per_fault=0):
        rng = random.Random(seed)
        self._injector = Injector(cluster, clients, judge, loop, rng, log)
        self.conversions = Conversions(self._injector)
        self._losses = Losses(self._injector, site_sizes(seed), self.conversions)
        self._round_faults = RoundFaults(self._injector, self._losses)
        self._rotations = Rotations(self._injector)
        sources = (HostFaults(self._injector), self.conversions, self._rotations, self._losses, self._round_faults)
        self._faults = {kind: getattr(source, kind) for source in sources for kind in KINDS if hasattr(source, kind)}
        self.injected = self._injector.injected
        self.rebuilds = self._losses.rebuilds
        self.rounds = self._round_faults.committed
        self.seconds = Counter()  # by phase of the episodes
        self._cluster = cluster
        self._clients = clients
        self._judge = judge
        self._loop = loop
        self._rng = rng
        self._log = log
        self._operations_per_fault = operations_per_fault
        self._queue = []  # the kinds of fault that come next
        self._badly_synced = set()  # the nodes on which a sync failed in the last episode

    def episode(self):
        began = monotonic()
        with self._timed("injecting"):
            self._cut_power_after_failed_syncs()
            self._losses.backups.renew()
            for _ in range(self._rng.randint(2, 4)):
                self._inject_next()
                self._injector.wait(0.05, 0.6)
        if self._injector.having(*SICK) - self._injector.having("dead") or self._rng.random() < 0.2:
            with self._timed("judging"):
                self._injector.revive({"coordinator"})
                self._injector.judge_status()
        with self._timed("waiting"):
            if self._rng.random() < 0.3:  # long enough for a node to be declared lost, and for repair to begin
                self._injector.wait(1.5, 4)
            self._injector.run(self._let_the_clients_catch_up())
        with self._timed("undoing"):
            self._undo()
            self._rotations.tend()
        with self._timed("reading every key"):
            self._injector.run(self._clients.read_everything())
        self._round_faults.note_committed_rounds()
        self._loop.call_soon_threadsafe(self._clients.model.expire_doubts, self._injector.last_episode_at, monotonic())
        self._injector.last_episode_at = began

    def finish(self):
        """Do what is left for an operator to do."""
        self._cut_power_after_failed_syncs()
        self._injector.judge_status()
        self._rotations.finish()
        self._injector.undo_drains()
        self.rebuilds.discard_unknown_shards()

    def _inject_next(self):
        """The queue holds shuffles of all the kinds, so that even a short run sees each. One that is unsafe waits."""
        if len(self._queue) < 3:
            shuffle = self._rng.sample(KINDS, len(KINDS))
            self._queue += sorted(shuffle, key=lambda kind: kind not in (*_ONLY_ALONE, *_SELDOM_SAFE))
        for kind in dict.fromkeys(self._queue):
            if hit := self._faults[kind]():
                self._queue.remove(kind)
                self.injected[kind] += 1
                self._log(f"{kind}: {hit}")
                return

    def _cut_power_after_failed_syncs(self):
        """Later syncs have succeeded by now, but did not write what the failed ones lost. No shard may depend on that.

        Sometimes the node is restarted first, which makes it read from the page cache what is not on the disk.
        """
        while self._badly_synced:
            node = self._badly_synced.pop()
            if self._rng.random() < 0.5:
                self._cluster.restart(node)
                self._injector.wait(0.5, 1)
            self._cluster.kill(node)
            shards = self._injector.retry(lambda node: self._injector.run(self._judge.committed_shards_on(node)), node)
            self._log(f"cutting the power of {node}, which had failed syncs and holds {len(shards)} committed shards")
            self._cluster.cut_power(node)
            left = DiskContents(self._cluster.data_dir(node))
            lost = [str(name) for name, frames in shards if not left.holds(name, frames)]
            assert not lost, f"a power cut took {len(lost)} committed shards from {node}, such as {lost[:3]}"
            self._cluster.start(node)

    def _undo(self):
        """A node that was stopped starts while its disk is still full, or its file is still broken."""
        self._badly_synced = self._injector.having("syncs fail")
        for name in self._injector.having("unreadable", "hung", *UNABLE_TO_WRITE, "out of inodes"):
            self._cluster.disk(name).recover()
        for name in self._injector.having("refusing", "silent"):
            self._cluster.set_firewall(name, "open")
        self._injector.revive(self._injector.having("dead", "frozen"))
        for name in self._injector.having("full"):
            self._cluster.disk(name).recover()
        died = [name for name in self._cluster.local.names() if not self._cluster.local.pid(name)]
        assert not died, f"{died} stopped by themselves"
        damaged = self._injector.having(*DAMAGED)
        needs_scrub = self._injector.having("rotten", "broken file")
        self._injector.states.clear()
        if damaged:
            self._injector.run(self._clients.wait_for("put", begun_before=self._losses.destroyed_at))
            if needs_scrub:
                until(lambda: not self._scrub().unchecked_shards, "a scrub that checks every shard", poll_seconds=0.5)
            self._injector.judge_status()
        for name in damaged:
            self._cluster.disk(name).recover()

    def _scrub(self):
        return self._injector.retry(self._cluster.in_session, admin.scrub)

    @contextmanager
    def _timed(self, phase):
        began = monotonic()
        yield
        self.seconds[phase] += monotonic() - began

    async def _let_the_clients_catch_up(self):
        """Faults cost more time than operations do, so a soak is quickest if it reaches both its goals together."""
        done = self._clients.done
        for _ in range(_CATCH_UP_SECONDS):
            before = done.total()
            if before >= self._operations_per_fault * self.injected.total():
                break
            await asyncio.sleep(1)
            if done.total() < before + 20:  # these faults stop most of the work
                break
