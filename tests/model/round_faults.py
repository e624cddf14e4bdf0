"""Faults that hit a round between sites while it sends. Each begins with a wipe, so that there are such rounds."""

from contextlib import contextmanager, suppress
from time import monotonic
from urllib.parse import urlsplit

import psutil
from model.layouts import NODES
from support.harness import KIB

_SLOW_BYTES_PER_SECOND = 400 * KIB
_LEAST_BYTES_LEFT = 100 * KIB  # so that the round has not ended when the fault comes
_LOOK_SECONDS = 10


def mixing_nodes(job):
    """Those that only pass on mixes of what others send them. A newcomer may do that too, but is not counted."""
    senders = {edge.source for edge in job.edges}
    receivers = {edge.target for edge in job.edges}
    return sorted(senders & receivers - set(job.targets))


class RoundFaults:
    def __init__(self, injector, losses):
        self.committed = {}  # by id, whether each round that was seen to be committed had a mixing node
        self._injector = injector
        self._losses = losses
        self._cluster = injector.cluster

    def kill_mixing_node(self):
        return self._hit_round(mixing_nodes, lambda name: self._injector.stop([name]))

    def pause_mixing_node(self):
        return self._hit_round(mixing_nodes, lambda name: self._injector.freeze([name]))

    def kill_site_broker(self):
        def kill(broker):
            host = broker.parent().pid
            broker.kill()
            return next(f"that of {name}" for name in NODES if self._cluster.local.pid(name) == host)

        return self._hit_round(self._embedded_brokers, kill)

    def note_committed_rounds(self):
        events = self._injector.retry(self._cluster.status).events
        rounds = [event.job for event in events if event.job and event.job.kind == "round"]
        self.committed.update({job.id: bool(mixing_nodes(job)) for job in rounds})

    def _hit_round(self, parties_of, hit):
        if self._injector.touched():
            return None
        self._injector.undo_drains()  # a node that is drained has nothing to lose, and takes no new shard
        with self._slow_repair():
            wiped = self._losses.wipe()
            if not wiped:
                return None
            self._injector.revive(set(wiped))
            give_up_at = monotonic() + _LOOK_SECONDS
            while monotonic() < give_up_at:
                for job in self._injector.retry(self._cluster.status).repair.running:
                    is_sending = 0 < job.done_bytes < job.total_bytes - _LEAST_BYTES_LEFT
                    if is_sending and (parties := parties_of(job)):
                        return f"{hit(self._injector.rng.choice(parties))} in round {job.id}, after a wipe of {wiped}"
                self._injector.wait(0.1, 0.2)
        self._injector.log(f"no suitable round ran after a wipe of {wiped}")
        return None

    def _embedded_brokers(self, job):
        """The processes, which are children of the nodes."""
        ports = {urlsplit(edge.broker).port for edge in job.edges}
        brokers = []
        for name in NODES:
            for child in psutil.Process(self._cluster.local.pid(name)).children():
                with suppress(psutil.NoSuchProcess):
                    if any(connection.laddr.port in ports for connection in child.net_connections("tcp")):
                        brokers.append(child)
        return brokers

    @contextmanager
    def _slow_repair(self):
        self._injector.retry(self._cluster.limit_repair, _SLOW_BYTES_PER_SECOND)
        try:
            yield
        finally:
            self._injector.retry(self._cluster.limit_repair, 0)
