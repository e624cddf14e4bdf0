"""Faults of processes, power, disks and links. None of them may destroy data."""

from faults.disk import Disk
from model.injector import SICK
from model.layouts import NODES
from model.outages import Outage, get_through_outage, put_through_outage
from support.harness import until


class HostFaults:
    def __init__(self, injector):
        self._injector = injector
        self._cluster = injector.cluster
        self._clients = injector.clients
        self._rng = injector.rng

    def kill(self):
        return self._injector.stop(self._injector.victims(1))

    def kill_broker(self):
        return self._injector.stop({"broker"} - self._injector.having("dead"))

    def kill_coordinator(self):
        return self._injector.stop({"coordinator"} - self._injector.having("dead"), power_cut=self._rng.random() < 0.5)

    def cut_power(self):
        return self._injector.stop(self._injector.victims(self._rng.randint(1, 2)), power_cut=True)

    def cut_site_power(self):
        sites = {} if self._injector.coordinator_is_away() else self._injector.untouched_sites()
        return sites and self._injector.stop(sites[self._rng.choice(sorted(sites))], power_cut=True)

    def tear_writes(self):
        """The syncs hang first, so that the power fails while the daemons have much that is not synced."""
        names = self._injector.victims(2)
        if self._rng.random() < 0.5 and not self._injector.coordinator_is_away():
            names.append("coordinator")
        for name in names:
            self._cluster.disk(name).hang_syncs()
        self._injector.wait(0.3, 0.5)
        self._injector.stop(names, power_cut=True, tear=True)
        for name in names:
            self._cluster.disk(name).recover()
        return sorted(names)

    def blackout(self):
        """The first one drops all unsynced data, so that even a short run notices a missing sync."""
        if self._injector.having(*SICK):  # or else the blackout would hide whether `status` finds that out
            self._injector.revive({"coordinator"})
            self._injector.judge_status()
        self._injector.stop(
            ["coordinator", *NODES], power_cut=True, drop_all_unsynced=not self._injector.injected["blackout"]
        )
        return "every host"

    def pause(self):
        return self._injector.freeze(self._injector.victims(1))

    def pause_coordinator(self):
        return None if self._injector.coordinator_is_away() else self._injector.freeze(["coordinator"])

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
        self._injector.run(outage.run())
        return outage

    def outage_in_put(self):
        return self._transfer_through_outage(put_through_outage)

    def outage_in_get(self):
        return self._transfer_through_outage(get_through_outage)

    def _draw_outage(self):
        untouched = sorted({*NODES, "coordinator", "broker"} - self._injector.touched())
        return Outage(self._cluster, self._clients, untouched, self._rng)

    def _transfer_through_outage(self, transfer):
        """With nothing else wrong, the transfer must succeed."""
        if self._injector.touched():
            return None
        until(lambda: self._injector.sound_nodes() == set(NODES), "every node to be sound")
        outage = self._draw_outage()
        return f"{self._injector.run(transfer(self._cluster.home, self._clients, outage, self._rng))}: {outage}"

    def _sicken(self, state, make_sick):
        names = self._injector.victims(1)
        for name in names:
            make_sick(self._cluster.disk(name))
        self._injector.states[state].update(names)
        return names

    def _cut_off(self, state, rule):
        names = self._injector.victims(1)
        for name in names:
            self._cluster.set_firewall(name, rule)
        self._injector.states[state].update(names)
        return names
