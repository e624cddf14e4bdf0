"""Injects faults, a few at a time, and never destroys more than `status` says that every object survives.

An episode injects some faults under load, has the judge look at `status`, undoes the faults, and reads every key.
"""

import asyncio
import math
import os
import signal
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic

import msgspec
from faults import corrupt
from faults.disk import Disk
from model.backups import Backups
from model.clients import REQUESTS
from model.ground_truth import DiskContents
from model.judge import Truth
from model.outages import Outage, get_through_outage, put_through_outage
from model.rebuilds import Rebuilds
from planaria.client import BadRequest, Damaged, NotFound, Unavailable, admin
from planaria.placement import parse_topology
from planaria.protocol.formats.records import ShardName
from planaria.protocol.messages.operator_api import REBALANCE, Rebalance
from support.harness import until

SITES = ("north", "south", "west")
NODES = [f"node-{number}" for number in range(1, 8)]

# Each kind of fault is a method of `Nemesis`. It returns what it hit, or something false if it cannot be injected now.
_SELDOM_SAFE = ("wipe_several", "lose_catalog", "restore_catalog", "corrupt_shards", "break_file", "restore_node")
_ONLY_ALONE = ("outage_in_put", "outage_in_get")
KINDS = (
    *("kill", "cut_power", "tear_writes", "blackout", "pause", "wipe", "rebalance"),
    *("kill_broker", "kill_coordinator", "pause_coordinator"),
    *("fail_reads", "make_read_only", "hang_writes", "hang_disk", "fail_syncs", "fill_disk", "exhaust_inodes"),
    *("refuse_connections", "drop_packets", "brief_outage"),
    *_ONLY_ALONE,
    *_SELDOM_SAFE,
)

# The states in which a fault leaves a daemon, until the episode ends.
_RUNNING_BUT_UNABLE_TO_SERVE = ("unreadable", "hung", "refusing", "silent")
_UNABLE_TO_SERVE = ("dead", "frozen", *_RUNNING_BUT_UNABLE_TO_SERVE)
_UNABLE_TO_WRITE = ("read-only", "writes hang", "syncs fail")
_SICK = (*_RUNNING_BUT_UNABLE_TO_SERVE, *_UNABLE_TO_WRITE)
_SHORT_OF_ROOM = ("full", "out of inodes")
_DAMAGED = ("rotten", "broken file", "restored")  # data is gone, and `status` may not know yet
_BLOCKING = ("frozen", "hung", "writes hang", "silent")  # a request to it may get no response

_CATCH_UP_SECONDS = 15


def topology(order):
    """Reads cost so much that the cost bucket keeps a copy at each site."""
    fields = "max_shards: 1, storage_cost: 4, reads: 3, needs: [{shards: 2, within: 30ms}]"
    nodes = [f"  {name}: {{domain: {SITES[index % 3]}, {fields}}}" for index, name in enumerate(order)]
    links = [f"  - {{from: {SITES[index]}, to: {SITES[index + 1]}, delay: 5ms, cost: 5}}" for index in range(2)]
    return "\n".join(["nodes:", *nodes, "links:", *links, ""])


class Nemesis:
    """Its methods block, so it runs in a thread beside the clients' event loop."""

    def __init__(self, cluster, clients, judge, loop, rng, log, operations_per_fault=0):
        self.injected = Counter()  # by kind
        self.seconds = Counter()  # by phase of the episodes
        self._cluster = cluster
        self._clients = clients
        self._judge = judge
        self._loop = loop
        self._rng = rng
        self._log = log
        self._operations_per_fault = operations_per_fault
        self._backups = Backups(cluster, rng)
        self.rebuilds = Rebuilds(cluster, clients, self._run)
        self._queue = []  # the kinds of fault that come next
        self._states = defaultdict(set)  # the daemons that this episode's faults have left in each state

        self._destroyed_at = 0.0  # when data was last wiped or damaged
        self._last_episode_at = 0.0
        self._badly_synced = set()  # the nodes on which a sync failed in the last episode

    def episode(self):
        began = monotonic()
        with self._timed("injecting"):
            self._cut_power_after_failed_syncs()
            self._backups.renew()
            for _ in range(self._rng.randint(2, 4)):
                self._inject_next()
                self._wait(0.05, 0.6)
        if self._in(*_SICK) - self._in("dead") or self._rng.random() < 0.2:
            with self._timed("judging"):
                self._revive({"coordinator"})
                self._judge_status()
        with self._timed("waiting"):
            if self._rng.random() < 0.3:  # long enough for a node to be declared lost, and for repair to begin
                self._wait(1.5, 4)
            self._run(self._let_the_clients_catch_up())
        with self._timed("undoing"):
            self._undo()
        with self._timed("reading every key"):
            self._run(self._clients.read_everything())
        self._loop.call_soon_threadsafe(self._clients.model.expire_doubts, self._last_episode_at, monotonic())
        self._last_episode_at = began

    def finish(self):
        """Do what is left for an operator to do."""
        self._cut_power_after_failed_syncs()
        self._judge_status()
        for node in self._draining():
            self._retry(self._cluster.call, REBALANCE, Rebalance(resume=node))
        self.rebuilds.discard_unknown_shards()

    def _inject_next(self):
        """The queue holds shuffles of all the kinds, so that even a short run sees each. One that is unsafe waits."""
        if len(self._queue) < 3:
            self._queue += self._rng.sample(KINDS, len(KINDS))
        for kind in sorted(self._queue, key=lambda kind: kind not in (*_ONLY_ALONE, *_SELDOM_SAFE)):
            if hit := getattr(self, kind)():
                self._queue.remove(kind)
                self.injected[kind] += 1
                self._log(f"{kind}: {hit}")
                return

    # Processes and power

    def kill(self):
        return self._stop(self._victims(1))

    def kill_broker(self):
        return self._stop({"broker"} - self._in("dead"))

    def kill_coordinator(self):
        return self._stop({"coordinator"} - self._in("dead"), power_cut=self._rng.random() < 0.5)

    def cut_power(self):
        return self._stop(self._victims(self._rng.randint(1, 2)), power_cut=True)

    def tear_writes(self):
        """The syncs hang first, so that the power fails while the daemons have much that is not synced."""
        names = self._victims(2)
        if self._rng.random() < 0.5 and not self._coordinator_is_away():
            names.append("coordinator")
        for name in names:
            self._cluster.disk(name).hang_syncs()
        self._wait(0.3, 0.5)
        self._stop(names, power_cut=True, tear=True)
        for name in names:
            self._cluster.disk(name).recover()
        return sorted(names)

    def blackout(self):
        """The first one drops all unsynced data, so that even a short run notices a missing sync."""
        if self._in(*_SICK):  # or else the blackout would hide whether `status` finds that out
            self._revive({"coordinator"})
            self._judge_status()
        self._stop(["coordinator", *NODES], power_cut=True, drop_all_unsynced=not self.injected["blackout"])
        return "every host"

    def pause(self):
        return self._freeze(self._victims(1))

    def pause_coordinator(self):
        return None if self._coordinator_is_away() else self._freeze(["coordinator"])

    # Sick disks and networks

    def fail_reads(self):
        return self._sicken("unreadable", lambda disk: disk.fail_reads(even_statvfs=self._rng.random() < 0.3))

    def make_read_only(self):
        return self._sicken("read-only", Disk.make_read_only)

    def hang_writes(self):
        return self._sicken("writes hang", Disk.hang_writes)

    def hang_disk(self):
        return self._sicken("hung", Disk.hang)

    def fail_syncs(self):
        return self._sicken("syncs fail", Disk.fail_syncs)

    def fill_disk(self):
        return self._sicken("full", lambda disk: disk.leave_room(self._rng.choice([0, 30_000, 500_000])))

    def exhaust_inodes(self):
        return self._sicken("out of inodes", Disk.exhaust_inodes)

    def refuse_connections(self):
        return self._cut_off("refusing", "refused")

    def drop_packets(self):
        return self._cut_off("silent", "silent")

    def brief_outage(self):
        """It meets whatever the clients and repair are doing, and whatever else is broken."""
        outage = self._draw_outage()
        self._run(outage.run())
        return outage

    def outage_in_put(self):
        return self._transfer_through_outage(put_through_outage)

    def outage_in_get(self):
        return self._transfer_through_outage(get_through_outage)

    # Losses of data

    def wipe(self):
        """Puts go on meanwhile, since each must survive one loss."""
        if self._survivable_losses() < 1:
            return None
        return self._destroy(self._victims(1))

    def wipe_several(self):
        if self._survivable_losses() < 2:
            return None
        with self._drained("put"):
            losses = self._survivable_losses()
            if losses < 2:
                return None
            return self._destroy(self._victims(losses))

    def corrupt_shards(self):
        node = self._node_to_damage()
        if not node:
            return None
        stored = sorted(name.split(".") for name in self._cluster.stored(node) if name.count(".") == 2)
        chosen = self._rng.sample(stored, min(len(stored), 12))
        for segment, index, round_id in chosen:
            self._corrupt(node, ShardName(segment, int(index), round_id))
        self._mark_damaged(node, "rotten")
        return f"{len(chosen)} shards on {node}" if chosen else None

    def break_file(self):
        node = self._node_to_damage()
        files = self._cluster.shard_files(node) if node else []
        if not files:
            return None
        path = self._rng.choice(files)
        try:
            self._cluster.disk(node).break_file(path)
        except FileNotFoundError:
            return None
        self._mark_damaged(node, "broken file")
        return f"{path.name} on {node}"

    def restore_node(self):
        node = self._backups.node
        if not node or self._in(*self._states) & {node} or self._survivable_losses() < 1:
            return None
        self._restore_node()
        return node

    def lose_catalog(self):
        return self._replace_catalog(from_backup=False)

    def restore_catalog(self):
        return self._replace_catalog(from_backup=True)

    def rebalance(self):
        if self._coordinator_is_away():
            return None
        order = self._rng.sample(NODES, len(NODES))
        node = self._rng.choice(NODES)
        if draining := self._draining():
            request = Rebalance(resume=draining[0])
            summary = f"resume {draining[0]}"
        elif self._rng.random() < 0.5:
            request = Rebalance(drain=node)
            summary = f"drain {node}"
        else:
            request = Rebalance(topology=msgspec.json.encode(parse_topology(topology(order).encode(), "topology")))
            summary = "nodes change sites"
        try:
            self._cluster.call(REBALANCE, request)
        except (BadRequest, Unavailable):  # too few nodes are left for a plan
            return None
        return summary

    # Injecting

    def _draw_outage(self):
        untouched = sorted({*NODES, "coordinator", "broker"} - self._in(*self._states))
        return Outage(self._cluster, self._clients, untouched, self._rng)

    def _transfer_through_outage(self, transfer):
        """With nothing else wrong, the transfer must succeed."""
        if self._in(*self._states):
            return None
        until(lambda: self._sound_nodes() == set(NODES), "every node to be sound")
        outage = self._draw_outage()
        return f"{self._run(transfer(self._cluster.home, self._clients, outage, self._rng))}: {outage}"

    def _corrupt(self, node, shard):
        """The shard is in a file or, if it is small, in a row of the index."""

        def truncate(path):
            os.truncate(path, self._rng.randrange(9000))

        data_dir = self._cluster.data_dir(node)
        damage = self._rng.choice([corrupt.forge, corrupt.flip_block, os.unlink, truncate])
        with suppress(FileNotFoundError, NotFound, Damaged):  # it has no file, or is damaged already
            damage(data_dir.shard_file(shard))
        corrupt.change_row(data_dir, shard, "frame", lambda frame: frame and corrupt.flipped(frame, -1))

    def _replace_catalog(self, from_backup):
        """Sometimes a node is away during the rebuild, or is restored from the same backup."""
        if self._in(*self._states):
            return None
        self._judge_status()
        self.rebuilds.require_no_leak()
        with self._drained(*REQUESTS):
            summary = "the catalog"
            with_node = from_backup and self._backups.node and self._rng.random() < 0.5
            if with_node and self._survivable_losses() >= 1:
                summary += f" and {self._backups.node}"
                self._restore_node()
            self._clients.catalog_lost_until = math.inf
            if from_backup:
                self._cluster.restore("coordinator", self._backups.of("coordinator"))
            else:
                self._cluster.kill("coordinator", wipe=True)
            self._backups.predates_a_rebuild = True
            restored = self._states.pop("dead", set())
            away = self._stop(self._victims(1)) if not restored and self._rng.random() < 0.3 else []
            self._cluster.start("coordinator", *restored)
            until(lambda: self._nodes_up() >= set(NODES) - set(away), "the nodes to register")
            self._log(f"rebuilding after the loss of {summary}" + "".join(f", without {name}" for name in away))
            self.rebuilds.rebuild()
            if away:
                self._cluster.pause_repair()
                self._revive(set(away))
                until(lambda: self._nodes_up() == set(NODES), f"{away} to register")
                self._cluster.in_session(partial(admin.wait_for_repair, immediate=False))  # until it is merged
                self._cluster.pause_repair(False)
            outcome = self.rebuilds.resolve_doubts(acknowledged_since=self._last_episode_at)
            self._clients.catalog_lost_until = monotonic()
            self._run(self._clients.read_everything())
        return f"{summary}; {outcome}"

    def _restore_node(self):
        node = self._backups.node
        self._cluster.restore(node, self._backups.of(node))
        self._states["dead"].add(node)
        self._mark_damaged(node, "restored")
        if self._backups.predates_a_rebuild:  # the catalog no longer knows which of its shards were deleted
            self.rebuilds.may_have_unknown_shards = True

    def _node_to_damage(self):
        victims = self._victims(1) if self._survivable_losses() >= 1 else []
        return victims[0] if victims else None

    def _mark_damaged(self, node, state):
        self._states[state].add(node)
        self._destroyed_at = monotonic()

    def _sicken(self, state, make_sick):
        names = self._victims(1)
        for name in names:
            make_sick(self._cluster.disk(name))
        self._states[state].update(names)
        return names

    def _cut_off(self, state, rule):
        names = self._victims(1)
        for name in names:
            self._cluster.set_firewall(name, rule)
        self._states[state].update(names)
        return names

    def _stop(self, names, power_cut=False, drop_all_unsynced=False, tear=False):
        if "coordinator" in names:
            self._clients.coordinator_failed_until = math.inf
        if power_cut:
            chance = 0 if drop_all_unsynced else self._rng.choice([0, 0, 0.5])
            self._cluster.cut_power(
                *names,
                survives_unsynced=lambda: self._rng.random() < chance,
                sector_survives=(lambda: self._rng.random() < 0.7) if tear else None,
            )
        elif names:
            self._cluster.kill(*names)
        self._states["dead"].update(names)
        self._states["frozen"].difference_update(names)
        return sorted(names)

    def _freeze(self, names):
        if "coordinator" in names:
            self._clients.coordinator_failed_until = math.inf
        for name in names:
            os.kill(self._cluster.local.pid(name), signal.SIGSTOP)
        self._states["frozen"].update(names)
        return sorted(names)

    def _destroy(self, names):
        self._cluster.kill(*names, wipe=True)
        self._states["dead"].update(names)
        self._backups.forget(names)
        self._destroyed_at = monotonic()
        return names

    def _cut_power_after_failed_syncs(self):
        """Later syncs have succeeded by now, but did not write what the failed ones lost. No shard may depend on that.

        Sometimes the node is restarted first, which makes it read from the page cache what is not on the disk.
        """
        while self._badly_synced:
            node = self._badly_synced.pop()
            if self._rng.random() < 0.5:
                self._cluster.restart(node)
                self._wait(0.5, 1)
            self._cluster.kill(node)
            shards = self._retry(lambda node: self._run(self._judge.committed_shards_on(node)), node)
            self._log(f"cutting the power of {node}, which had failed syncs and holds {len(shards)} committed shards")
            self._cluster.cut_power(node)
            left = DiskContents(self._cluster.data_dir(node))
            lost = [str(name) for name, frames in shards if not left.holds(name, frames)]
            assert not lost, f"a power cut took {len(lost)} committed shards from {node}, such as {lost[:3]}"
            self._cluster.start(node)

    # What is known of the cluster

    def _in(self, *states):
        return {name for state in states for name in self._states.get(state, ())}

    def _victims(self, count):
        untouched = sorted(set(NODES) - self._in(*self._states))
        return self._rng.sample(untouched, min(count, len(untouched)))

    def _coordinator_is_away(self):
        return "coordinator" in self._in("dead", "frozen")

    def _nodes_up(self):
        return {node.name for node in self._cluster.status().nodes if node.state == "up"}

    def _sound_nodes(self):
        nodes = self._retry(self._cluster.status).nodes
        return {node.name for node in nodes if node.state == "up" and not node.problem and node.free_bytes > 1 << 30}

    def _draining(self):
        return [node.name for node in self._retry(self._cluster.status).nodes if node.draining]

    def _survivable_losses(self):
        """How many more nodes may be destroyed, according to `status`. It is 0 until `status` knows of every loss."""
        if self._in(*_DAMAGED, *_BLOCKING) or self._coordinator_is_away():
            return 0
        self._run(self._clients.wait_for("put", begun_before=self._destroyed_at))
        status = self._retry(self._cluster.status)
        if any(node.state == "up" and node.name in self._in("dead") for node in status.nodes):
            return 0
        return min(bucket.survives.nodes for bucket in status.buckets)

    def _judge_status(self):
        truth = Truth(
            unable_to_serve=self._in(*_UNABLE_TO_SERVE),
            unable_to_write=self._in(*_UNABLE_TO_WRITE),
            unsure=self._in(*_SHORT_OF_ROOM),
            rotten=self._in("rotten", "broken file"),
        )
        began = monotonic()
        status = self._run(self._judge.await_true_status(truth, idle=self._rng.random() < 0.2))
        self._log(f"status is true after {monotonic() - began:.1f} s: {status.objects}")

    # Undoing

    def _revive(self, names):
        for name in names & self._in("frozen"):
            os.kill(self._cluster.local.pid(name), signal.SIGCONT)
        if dead := names & self._in("dead"):
            self._cluster.start(*dead)
        self._states["frozen"] -= names
        self._states["dead"] -= names
        if "coordinator" in names and self._clients.coordinator_failed_until == math.inf:
            self._clients.coordinator_failed_until = monotonic()

    def _undo(self):
        """A node that was stopped starts while its disk is still full, or its file is still broken."""
        self._badly_synced = self._in("syncs fail")
        for name in self._in("unreadable", "hung", *_UNABLE_TO_WRITE, "out of inodes"):
            self._cluster.disk(name).recover()
        for name in self._in("refusing", "silent"):
            self._cluster.set_firewall(name, "open")
        self._revive(self._in("dead", "frozen"))
        for name in self._in("full"):
            self._cluster.disk(name).recover()
        died = [name for name in self._cluster.local.names() if not self._cluster.local.pid(name)]
        assert not died, f"{died} stopped by themselves"
        damaged = self._in(*_DAMAGED)
        needs_scrub = self._in("rotten", "broken file")
        self._states.clear()
        if damaged:
            self._run(self._clients.wait_for("put", begun_before=self._destroyed_at))
            if needs_scrub:
                until(lambda: not self._scrub().unchecked_shards, "a scrub that checks every shard", poll_seconds=0.5)
            self._judge_status()
        for name in damaged:
            self._cluster.disk(name).recover()

    def _scrub(self):
        return self._retry(self._cluster.in_session, admin.scrub)

    # Waiting

    @contextmanager
    def _drained(self, *requests):
        with self._clients.held(*requests):
            self._run(self._clients.wait_for(*requests))
            yield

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

    def _wait(self, least_seconds, most_seconds):
        self._run(asyncio.sleep(self._rng.uniform(least_seconds, most_seconds)))

    def _retry(self, call, *arguments):
        """Repeat the call until a coordinator serves it, and return its result."""
        results = []

        def succeeds():
            with suppress(Unavailable):
                results.append(call(*arguments))
            return bool(results)

        until(succeeds, "the coordinator")
        return results[0]

    def _run(self, coroutine):
        """Run it on the clients' event loop, and wait for it."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()
