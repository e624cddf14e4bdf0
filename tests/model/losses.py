"""Faults that destroy or move data. They never destroy more than `status` says that every object survives."""

import math
import os
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic

import msgspec
from faults import corrupt
from model.backups import Backups
from model.clients import REQUESTS
from model.injector import BLOCKING, DAMAGED
from model.layouts import NODES, topology
from model.rebuilds import Rebuilds
from planaria.client import BadRequest, Damaged, NotFound, Unavailable, admin
from planaria.placement import parse_topology
from planaria.protocol.formats.records import ShardName
from planaria.protocol.messages.operator_api import REBALANCE, Rebalance
from support.harness import until


class Losses:
    def __init__(self, injector, site_sizes, conversions):
        self.backups = Backups(injector.cluster, injector.rng)
        self.rebuilds = Rebuilds(injector.cluster, injector.clients, injector.run)
        self.destroyed_at = 0.0  # when data was last wiped or damaged
        self._site_sizes = site_sizes
        self._conversions = conversions
        self._injector = injector
        self._cluster = injector.cluster
        self._clients = injector.clients
        self._rng = injector.rng

    def wipe(self):
        """Puts go on meanwhile, since each must survive one loss."""
        if self._survivable_losses() < 1:
            return None
        return self._destroy(self._injector.victims(1))

    def wipe_several(self):
        if self._survivable_losses() < 2:
            return None
        with self._drained("put"):
            losses = self._survivable_losses()
            if losses < 2:
                return None
            return self._destroy(self._injector.victims(losses))

    def wipe_site(self):
        """The largest that can be spared, so that a site of one node is not all that is ever lost."""
        if self._survivable_losses() < 1 or not self._spare_sites():
            return None
        with self._drained("put"):
            sites = self._spare_sites()
            return sites and self._destroy(max(self._rng.sample(sites, len(sites)), key=len))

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
        node = self.backups.node
        if not node or self._injector.touched() & {node} or self._survivable_losses() < 1:
            return None
        self._restore_node()
        return node

    def lose_catalog(self):
        return self._replace_catalog(from_backup=False)

    def restore_catalog(self):
        return self._replace_catalog(from_backup=True)

    def rebalance(self):
        if self._injector.coordinator_is_away():
            return None
        order = self._rng.sample(NODES, len(NODES))
        node = self._rng.choice(NODES)
        if draining := self._injector.draining():
            request = Rebalance(resume=draining[0])
            summary = f"resume {draining[0]}"
        elif self._rng.random() < 0.5:
            request = Rebalance(drain=node)
            summary = f"drain {node}"
        else:
            changed = parse_topology(topology(order, self._site_sizes).encode(), "topology")
            request = Rebalance(topology=msgspec.json.encode(changed))
            summary = "nodes change sites"
        try:
            self._cluster.call(REBALANCE, request)
        except (BadRequest, Unavailable):  # too few nodes are left for a plan
            return None
        return summary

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
        """Sometimes a conversion is under way, or a node is away during the rebuild or restored from the backup."""
        if self._injector.touched():
            return None
        self._injector.judge_status()
        self.rebuilds.require_no_leak()
        with self._drained(*REQUESTS):
            summary = "the catalog"
            if self._rng.random() < 0.5 and (converting := self._conversions.convert()):
                self._injector.log(f"converting {converting}")
                self._injector.wait(0, 1.5)
            with_node = from_backup and self.backups.node and self._rng.random() < 0.5
            if with_node and self._survivable_losses() >= 1:
                summary += f" and {self.backups.node}"
                self._restore_node()
            self._clients.catalog_lost_until = math.inf
            if from_backup:
                self._cluster.restore("coordinator", self.backups.of("coordinator"))
            else:
                self._cluster.kill("coordinator", wipe=True)
            self.backups.predates_a_rebuild = True
            restored = self._injector.states.pop("dead", set())
            away = self._injector.stop(self._injector.victims(1)) if not restored and self._rng.random() < 0.3 else []
            self._cluster.start("coordinator", *restored)
            until(lambda: self._injector.nodes_up() >= set(NODES) - set(away), "the nodes to register")
            self._injector.log(
                f"rebuilding after the loss of {summary}" + "".join(f", without {name}" for name in away)
            )
            self.rebuilds.rebuild()
            if away:
                self._cluster.pause_repair()
                self._injector.revive(set(away))
                until(lambda: self._injector.nodes_up() == set(NODES), f"{away} to register")
                self._cluster.in_session(partial(admin.wait_for_repair, immediate=False))  # until it is merged
                self._cluster.pause_repair(False)
            outcome = self.rebuilds.resolve_doubts(acknowledged_since=self._injector.last_episode_at)
            self._clients.catalog_lost_until = monotonic()
            self._injector.run(self._clients.read_everything())
        return f"{summary}; {outcome}"

    def _restore_node(self):
        node = self.backups.node
        self._cluster.restore(node, self.backups.of(node))
        self._injector.states["dead"].add(node)
        self._mark_damaged(node, "restored")
        if self.backups.predates_a_rebuild:  # the catalog no longer knows which of its shards were deleted
            self.rebuilds.may_have_unknown_shards = True

    def _node_to_damage(self):
        victims = self._injector.victims(1) if self._survivable_losses() >= 1 else []
        return victims[0] if victims else None

    def _mark_damaged(self, node, state):
        self._injector.states[state].add(node)
        self.destroyed_at = monotonic()

    def _destroy(self, names):
        self._cluster.kill(*names, wipe=True)
        self._injector.states["dead"].update(names)
        self.backups.forget(names)
        self.destroyed_at = monotonic()
        return names

    def _survivable_losses(self):
        """How many more nodes may be destroyed, according to `status`. It is 0 until `status` knows of every loss."""
        if self._injector.having(*DAMAGED, *BLOCKING) or self._injector.coordinator_is_away():
            return 0
        self._injector.run(self._clients.wait_for("put", begun_before=self.destroyed_at))
        status = self._injector.retry(self._cluster.status)
        if any(node.state == "up" and node.name in self._injector.having("dead") for node in status.nodes):
            return 0
        losses = min(bucket.survives.nodes for bucket in status.buckets)
        return min(losses, 1) if status.conversions else losses  # objects may get a weaker code at any moment

    def _spare_sites(self):
        """The nodes of each site whose loss every bucket survives, according to `status`."""
        sites = self._injector.untouched_sites()
        status = self._injector.retry(self._cluster.status)
        if status.conversions:
            return []
        buckets = status.buckets
        return [names for site, names in sites.items() if all(site in bucket.survives.domains for bucket in buckets)]

    @contextmanager
    def _drained(self, *requests):
        with self._clients.held(*requests):
            self._injector.run(self._clients.wait_for(*requests))
            yield
