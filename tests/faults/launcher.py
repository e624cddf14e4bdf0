"""Local clusters whose daemons start quickly, behind firewalls, on disks that can fall sick and lose power."""

import os
import sqlite3
import tempfile
from collections import defaultdict
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil
from faults import firewall
from faults.disk import Disk, build_library
from planaria.deploy.local import processes
from planaria.protocol.formats.records import ShardName
from planaria.protocol.messages import client_api
from support.harness import PLANARIA, Cluster, kept_up, until
from support.zygote import open_zygote, starting_with

SHORT_TIMEOUTS = {"grace_seconds": 1, "wait_seconds": 1, "lease_seconds": 3}


class FaultLauncher:
    """Starts the nodes and the coordinator of each `FaultyCluster`, in place of the product's launcher."""

    def __init__(self, zygote):
        self._clusters = {}  # by the directory in which their daemons run
        self._zygote = zygote
        self._start_normally = processes.subprocess.Popen

    def start(self, command, **options):
        cluster = self._clusters.get(options["cwd"])
        subcommand = command[len(PLANARIA) : len(PLANARIA) + 1]
        if not cluster or subcommand not in (["node"], ["coordinator"]):
            return self._start_normally(command, **options)
        name = Path(options["stdout"].name).stem
        options["env"] = options["env"] | cluster.disk(name).attach(cluster.records_syncs) | cluster.environment[name]
        injections = [("faults.injections", *injection) for injection in cluster.injections[name]]
        injections.append(("faults.firewall", "install", str(cluster.firewall_rule(name))))
        return self._zygote.start(command, **options, injections=injections)

    def cluster(self, home, nodes=None, *, prepare=lambda cluster: None, **options):
        """As `harness.running`. `prepare` is given the cluster before anything starts."""
        cluster = FaultyCluster(home)
        self._clusters[cluster.local.home.root] = cluster
        prepare(cluster)
        return kept_up(cluster, nodes, **options)


@contextmanager
def open_fault_zygote():
    with (
        tempfile.TemporaryDirectory() as directory,
        open_zygote("faults.injections", "faults.firewall", LD_PRELOAD=str(build_library(directory))) as zygote,
    ):
        yield zygote


@contextmanager
def open_fault_launcher(zygote):
    launcher = FaultLauncher(zygote)
    with starting_with(launcher.start):
        yield launcher


class FaultyCluster(Cluster):
    def __init__(self, home):
        super().__init__(home)
        self.records_syncs = False  # whether each sync is kept, for `Disk.as_of`
        self.environment = defaultdict(dict)  # by daemon, for its next start
        self.injections = defaultdict(list)  # likewise; each is a function of injections.py by name, and its arguments

    def disk(self, name):
        home = self.local.home
        root = home.catalog_dir if name == "coordinator" else home.data_dir(name)
        return Disk(root, shadow=self.home / "disks" / name)

    def kill(self, *names, wipe=False):
        super().kill(*names, wipe=wipe)
        if wipe:
            for name in names:
                self.disk(name).forget()

    def cut_power(self, *names, survives_unsynced=lambda: False, sector_survives=None):
        self.kill(*names)
        for name in names:
            self.disk(name).cut_power(survives_unsynced, sector_survives)

    def back_up(self, name, into):
        """Copy a running daemon's directory as it is at one moment, as a snapshot of its machine would."""
        with self.frozen(name):
            process = psutil.Process(self.local.pid(name))

            def has_stopped():
                with suppress(psutil.NoSuchProcess):  # a thread has just ended
                    return {psutil.Process(each.id).status() for each in process.threads()} == {psutil.STATUS_STOPPED}

            until(has_stopped, f"{name} to freeze", poll_seconds=0.005)
            self.disk(name).back_up(into)

    def restore(self, name, backup):
        """Kill the daemon, and put its directory back as it was. It is left stopped."""
        self.kill(name)
        self.disk(name).restore(backup)

    def firewall_rule(self, name):
        return self.home / f"{name}.firewall"

    def set_firewall(self, name, rule):
        """`rule` is "refused", "closed", "silent" or "open". It takes effect in a moment, and outlasts restarts."""
        draft = self.home / "draft.firewall"
        draft.write_text(rule)
        draft.replace(self.firewall_rule(name))
        if pid := self.local.pid(name):
            os.kill(pid, firewall.SIGNAL)

    def restart(self, *names):
        self.kill(*names)
        self.start(*names)

    def segment(self, address):
        """The object's one segment, with every copy that the catalog knows."""
        return self.call(client_api.LOCATE, client_api.Locate(*address.split("/", 1))).segments[0]

    def copies(self, address):
        """(node, shard's name) for each committed copy, by part and then by shard index."""
        return [
            (copy.node, ShardName(segment.id, copy.index, copy.round))
            for segment in self.call(client_api.LOCATE, client_api.Locate(*address.split("/", 1))).segments
            for copy in sorted(segment.copies, key=lambda copy: copy.index)
            if copy.state == "ok"
        ]

    def files(self, address):
        return [(node, self.data_dir(node).shard_file(name)) for node, name in self.copies(address)]

    def stored(self, node):
        """The names of the shards that a node has as rows or files, staged shards included."""
        data_dir = self.data_dir(node)
        with closing(sqlite3.connect(f"file:{data_dir.index_file}?mode=ro", uri=True)) as index:
            rows = {".".join(map(str, row)) for row in index.execute("SELECT segment, idx, round FROM shards")}
        return rows | {path.name for path in (*self.shard_files(node), *data_dir.staging.iterdir())}

    def discrepancies(self):
        """(node, name) for each shard that is stored but not committed, or committed but not stored."""
        committed = set()
        for bucket in self.client.buckets():
            for listed in self.client.objects(bucket.name):
                committed |= {(node, str(name)) for node, name in self.copies(f"{bucket.name}/{listed.key}")}
        return committed ^ {(node, name) for node in self.nodes for name in self.stored(node)}

    def await_health(self, seconds=60):
        """Wait, without asking for repair, until every object is healthy and no shard is left over."""

        def problems():
            status = self.status()
            if status.objects.degraded or status.objects.unreadable or status.repair.moving:
                return status.objects, status.notes
            return [each for each in status.conversions if each.remaining_segments] or self.discrepancies()

        try:
            until(lambda: not problems(), seconds=seconds, poll_seconds=0.2)  # each check is much work for the cluster
        except AssertionError:
            raise AssertionError(f"the cluster did not repair itself: {problems()}") from None
