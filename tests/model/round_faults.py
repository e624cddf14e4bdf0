"""Faults that hit a round between sites while it sends. Each begins with a wipe, so that there are such rounds."""

from contextlib import suppress
from time import monotonic
from urllib.parse import urlsplit

import psutil
from model.layouts import NODES
from support.harness import KIB

_BRISK_BYTES_PER_SECOND = 2000 * KIB
_SLOW_BYTES_PER_SECOND = 400 * KIB
_LEAST_BYTES_LEFT = 50 * KIB  # so that the round has not ended when the fault comes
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
        self._limit_bytes_per_second = 0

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
        self._limit_repair(_BRISK_BYTES_PER_SECOND)
        try:
            wiped = self._losses.wipe()
            if not wiped:
                return None
            self._injector.revive(set(wiped))
            if found := self._await_sending_round(parties_of):
                job, parties = found
                return f"{hit(self._injector.rng.choice(parties))} in round {job.id}, after a wipe of {wiped}"
        finally:
            self._limit_repair(0)
        self._injector.log(f"no suitable round ran after a wipe of {wiped}")
        return None

    def _await_sending_round(self, parties_of):
        """Repair is slow only while a round has such parties, so that the jobs before it soon make way."""
        give_up_at = monotonic() + _LOOK_SECONDS
        while monotonic() < give_up_at:
            running = self._injector.retry(self._cluster.status).repair.running
            unfinished = [job for job in running if job.done_bytes < job.total_bytes - _LEAST_BYTES_LEFT]
            suitable = [(job, parties) for job in unfinished if (parties := parties_of(job))]
            self._limit_repair(_SLOW_BYTES_PER_SECOND if suitable else _BRISK_BYTES_PER_SECOND)
            for job, parties in suitable:
                if job.done_bytes:
                    return job, parties
            self._injector.wait(0.05, 0.15)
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

    def _limit_repair(self, bytes_per_second):
        if bytes_per_second != self._limit_bytes_per_second:
            self._injector.retry(self._cluster.limit_repair, bytes_per_second)
            self._limit_bytes_per_second = bytes_per_second
