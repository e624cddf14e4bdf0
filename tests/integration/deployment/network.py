"""Hosts on several sites, each in a network namespace. Nothing in it has a route to this machine or beyond.

host ── site's switch ── site's link ── router ── ...
"""

import ctypes
import json
import secrets
import subprocess
from contextlib import contextmanager
from itertools import product

from support.system import missing, require

_CLONE_NEWNET = 0x40000000
_ETHERNET_HEADER_BYTES = 14


class Network:
    """`sites` maps each site to its hosts. Host number H of site number S has the address 10.S.0.H."""

    def __init__(self, sites):
        self.sites = sites
        self.addresses = {
            host: f"10.{site_number}.0.{host_number}"
            for site_number, hosts in enumerate(sites.values(), 1)
            for host_number, host in enumerate(hosts, 1)
        }
        self._ip = require("ip", "iproute2")
        self._nft = require("nft", "nftables")
        self._prefix = f"planaria-{secrets.token_hex(4)}-"  # not the pid, which is always 1 in the benchmarks
        self._made = []

    def inside(self, namespace):
        """What goes before a command, to run it there."""
        assert namespace in self._made
        return [self._ip, "netns", "exec", self._prefix + namespace]

    @contextmanager
    def entered(self, host):
        """This thread, and those that it starts meanwhile, are in the host's namespace."""
        setns = ctypes.CDLL(None, use_errno=True).setns
        with open("/proc/thread-self/ns/net") as outside, open(f"/run/netns/{self._prefix}{host}") as there:
            assert setns(there.fileno(), _CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert setns(outside.fileno(), _CLONE_NEWNET) == 0

    def add_behind_nat(self, host, site):
        """A further host on the site, behind a NAT router of its own that has the address 10.S.0.200."""
        number = list(self.sites).index(site) + 1
        nat = f"{host}-nat"
        for namespace in (nat, host):
            subprocess.run([self._ip, "netns", "add", self._prefix + namespace], check=True)
            self._made.append(namespace)
        self._configure(site, f"link add {nat} up master switch type veth peer name eth0 netns {self._prefix}{nat}")
        self._configure(nat, f"link add lan up type veth peer name eth0 netns {self._prefix}{host}")
        self._configure(nat, "address add 192.168.1.1/24 dev lan")
        for namespace, address, router in (
            (nat, f"10.{number}.0.200", f"10.{number}.0.254"),
            (host, "192.168.1.2", "192.168.1.1"),
        ):
            commands = [f"address add {address}/24 dev eth0", "link set lo up", "link set eth0 up"]
            self._configure(namespace, *commands, f"route add default via {router}")
        with self.entered(nat), open("/proc/sys/net/ipv4/ip_forward", "w") as forwarding:
            forwarding.write("1")
        table = 'table ip nat {\nchain out {\ntype nat hook postrouting priority 100\noifname "eth0" masquerade\n}\n}\n'
        subprocess.run([*self.inside(nat), self._nft, "-f", "-"], input=table.encode(), check=True)

    def bytes_between_sites(self):
        """Every frame that has crossed from one site to another, acknowledgements too, counted once."""
        return sum(map(self.bytes_into, self.sites))

    def bytes_into(self, site):
        """By the link's own counter: whole Ethernet frames."""
        return self._counters(site)["tx"]["bytes"]

    def bytes_out_of(self, site):
        return self._counters(site)["rx"]["bytes"]

    def count_port(self, port):
        """From now on, for `bytes_of_port`."""
        rules = "".join(f"tcp {end} {port} counter name counted\n" for end in ("sport", "dport"))
        chain = f"chain counting {{\ntype filter hook forward priority 0\n{rules}}}"
        table = f"table ip port{port} {{\ncounter counted {{\n}}\n{chain}\n}}\n"
        subprocess.run([*self.inside("router"), self._nft, "-f", "-"], input=table.encode(), check=True)

    def bytes_of_port(self, port):
        """What has passed between sites to and from this TCP port, as Ethernet frames."""
        command = [*self.inside("router"), self._nft, "-j", f"list counter ip port{port} counted"]
        counter = json.loads(subprocess.check_output(command))["nftables"][-1]["counter"]
        return counter["bytes"] + _ETHERNET_HEADER_BYTES * counter["packets"]

    def _counters(self, site):
        shown = subprocess.check_output([self._ip, "-n", self._prefix + "router", "-j", "-s", "link", "show", site])
        return json.loads(shown)[0]["stats64"]

    @contextmanager
    def throttled(self, bits_per_second, queue_bytes):
        """Each site's link has this rate in each direction, behind a plain queue that drops what does not fit.

        The hosts use CUBIC from then on. It is Linux's default, and unlike BBR it fills any queue.
        """
        for number, hosts in enumerate(self.sites.values(), 1):
            for host in hosts:
                self._configure(host, f"route change default via 10.{number}.0.254 congctl cubic")
        shaping = ["tbf", "rate", f"{bits_per_second}bit", "burst", "8kb", "limit", str(queue_bytes)]
        for site, direction in product(self.sites, ("in", "out")):
            self._qdisc("add", site, direction, *shaping)
        try:
            yield
        finally:
            for site, direction in product(self.sites, ("in", "out")):
                self._qdisc("delete", site, direction)

    def queue(self, site, direction):
        """What tc says of a throttled link's queue, such as its `backlog` in bytes and its `drops`."""
        return json.loads(self._qdisc("show", site, direction))[0]

    def _qdisc(self, verb, site, direction, *options):
        namespace, device = ("router", site) if direction == "in" else (site, "uplink")
        tc = [require("tc", "iproute2"), "-n", self._prefix + namespace, "-j", "-s"]
        return subprocess.check_output([*tc, "qdisc", verb, "dev", device, "root", *options])

    def cut_off(self, site):
        """Drop all packets to and from the site, with no error for the sender."""
        return self._dropping("router", "forward", f'iifname "{site}"', f'oifname "{site}"')

    @contextmanager
    def link_down(self, site):
        """Take the site's link down, so that senders on both sides are told that there is no route."""
        self._configure("router", f"link set {site} down")
        try:
            yield
        finally:
            self._configure("router", f"link set {site} up")

    @contextmanager
    def unplugged(self, host):
        """The host loses its cable, so its peers do not even hear that its processes end."""
        site = next(site for site, hosts in self.sites.items() if host in hosts)
        self._configure(site, f"link set {host} nomaster")
        try:
            yield
        finally:
            self._configure(site, f"link set {host} master switch")

    def port_blocked(self, host, port):
        return self._dropping(host, "input", f"tcp dport {port}")

    def port_blocked_between_sites(self, port):
        return self._dropping("router", "forward", f"tcp dport {port}")

    def new_connections_blocked(self, host, port):
        """As a stateful firewall or a NAT does, it lets the connections that exist go on."""
        return self._dropping(host, "input", f"tcp dport {port} tcp flags & (syn | ack) == syn")

    @contextmanager
    def _dropping(self, namespace, hook, *matches):
        rules = "".join(f"{match} drop\n" for match in matches)
        table = f"table ip fault {{\nchain fault {{\ntype filter hook {hook} priority 0\n{rules}}}\n}}\n"
        subprocess.run([*self.inside(namespace), self._nft, "-f", "-"], input=table.encode(), check=True)
        try:
            yield
        finally:
            subprocess.run([*self.inside(namespace), self._nft, "delete table ip fault"], check=True)

    def _configure(self, namespace, *commands):
        script = "".join(f"{command}\n" for command in commands).encode()
        subprocess.run([self._ip, "-n", self._prefix + namespace, "-batch", "-"], input=script, check=True)

    def __enter__(self):
        try:
            for namespace in ("router", *self.sites, *self.addresses):
                made = subprocess.run(
                    [self._ip, "netns", "add", self._prefix + namespace], capture_output=True, text=True
                )
                if made.returncode:
                    missing(f"needs the right to make network namespaces, as root has: {made.stderr.strip()}")
                self._made.append(namespace)
            self._wire()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _wire(self):
        with self.entered("router"), open("/proc/sys/net/ipv4/ip_forward", "w") as forwarding:
            forwarding.write("1")
        for number, (site, hosts) in enumerate(self.sites.items(), 1):
            self._configure(
                "router",
                f"link add {site} type veth peer name uplink netns {self._prefix}{site}",
                f"address add 10.{number}.0.254/24 dev {site}",
                f"link set {site} gso_max_segs 1 up",  # frames of 1,500 bytes, so that every header is counted
            )
            ports = [f"link add {host} type veth peer name eth0 netns {self._prefix}{host}" for host in hosts]
            plugged = [f"link set {port} master switch up" for port in ("uplink", *hosts)]
            self._configure(site, "link add switch up type bridge", *ports, *plugged)
            for host in hosts:
                self._configure(
                    host,
                    f"address add {self.addresses[host]}/24 dev eth0",
                    "link set lo up",
                    "link set eth0 up",
                    f"route add default via 10.{number}.0.254",
                )

    def __exit__(self, *_):
        for namespace in self._made:
            subprocess.run([self._ip, "netns", "delete", self._prefix + namespace], check=True)
