"""Real clusters for tests, driven as a user drives them: by the commands, and by the Python client."""

import asyncio
import json
import os
import random
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from planaria.client import Client
from planaria.client.admin import wait_for_repair
from planaria.client.session import connected
from planaria.deploy.local.cluster import LocalCluster
from planaria.node.storage.data_dir import DataDir
from planaria.placement import parse_topology
from planaria.protocol.messages import client_api, operator_api
from planaria.protocol.messages.route import Empty
from planaria.runtime.settings import save_values
from support import unit_tier
from support.zygote import PLANARIA, open_zygote, starting_with

ROOT = Path(__file__).parents[2]
PACKAGES = sorted(marker.parent.name for marker in ROOT.glob("*/py.typed"))
KIB = 1 << 10
MIB = 1 << 20


def noise(size, seed=0):
    """Random bytes, which are the same for the same size and seed."""
    return random.Random(f"{size}.{seed}").randbytes(size)


def until(holds, what="the condition", seconds=60, poll_seconds=None):
    """Wait for a true value, and return it. The timeout only guards against a hang.

    A look is often work for a cluster, so unless `poll_seconds` is given, a long wait looks less often.
    """
    began = time.monotonic()
    while not (value := holds()):
        waited_seconds = time.monotonic() - began
        assert waited_seconds < seconds, f"gave up waiting for {what}"
        time.sleep(poll_seconds or min(0.05 + waited_seconds / 10, 0.4))
    return value


def free_port():
    """Below the ports of outgoing connections and above the launcher's, so that nothing takes it meanwhile."""
    while True:
        port = random.SystemRandom().randrange(32_000, 32_768)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


_zygotes = []


def popen(command, **options):
    """As `subprocess.Popen`, but a command or a daemon of the product is forked where that is possible."""
    unit_tier.forbid("start a command or a daemon")
    return (_zygotes[0].popen if _zygotes else subprocess.Popen)(command, **options)


def install_program(directory):
    """Make this directory, with a `planaria` in it for shell scripts. That is forked where possible."""
    directory.mkdir()
    command = _zygotes[0].shell_command() if _zygotes else PLANARIA
    (directory / "planaria").write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    (directory / "planaria").chmod(0o755)
    return directory


@contextmanager
def quick_starts():
    """While this lasts, the commands and daemons that the tests start are forked."""
    if sys.platform != "linux":
        yield
        return
    with open_zygote() as zygote, starting_with(popen):
        _zygotes.append(zygote)
        yield
        _zygotes.clear()


def _run(start, command, input, **options):
    stdin = subprocess.DEVNULL if input is None else subprocess.PIPE
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        process = start(command, stdin=stdin, stdout=stdout, stderr=stderr, **options)
        try:
            if process.stdin:
                with suppress(BrokenPipeError), process.stdin:
                    process.stdin.write(input)
            code = process.wait()
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, code, stdout.read(), stderr.read())


def planaria(home, *arguments, code=0, input=None, cwd=None, env=None, forked=True):
    """Run a command, and require its exit code (any, for None). Standard output stays bytes.

    Unless it is `forked`, it is a new interpreter, and so is each daemon that it starts.
    """
    environment = {**os.environ, "PLANARIA_HOME": str(home), **(env or {})}
    start = popen if forked else subprocess.Popen
    done = _run(start, [*PLANARIA, *map(str, arguments)], input, cwd=cwd, env=environment)
    done.text = done.stdout.decode(errors="replace")
    done.stderr = done.stderr.decode(errors="replace")
    assert "Traceback" not in done.stderr, done.stderr
    assert code is None or done.returncode == code, f"exit {done.returncode}\n{done.text[-2000:]}\n{done.stderr}"
    return done


def run_python(program, **environment):
    """Run a program in a new interpreter, which chooses its own kernel path unless `environment` forces one."""
    inherited = {name: value for name, value in os.environ.items() if name != "PLANARIA_KERNEL"}
    return subprocess.run([sys.executable, "-c", program], env=inherited | environment, capture_output=True, text=True)


async def locate_whole(session, address):
    """The object's info, and each of its segments with its code. One answer has only segments of one code."""
    info = None
    found = []
    offset = 0
    while not info or offset < info.size:
        located = await session.call(client_api.LOCATE, client_api.Locate(*address.split("/", 1), offset))
        if info and located.info.version != info.version:
            return await locate_whole(session, address)
        info = located.info
        found += [(located.code, segment) for segment in located.segments]
        offset = found[-1][1].offset + found[-1][1].size
    return info, found


class Cluster:
    """`local` is the launcher, and `client` a `Client`."""

    def __init__(self, home):
        self.home = Path(home)
        self.local = LocalCluster(home)
        self.client = None

    def cli(self, *arguments, **options):
        return planaria(self.home, *arguments, **options)

    def json(self, *arguments, **options):
        return json.loads(self.cli(*arguments, "--json", **options).stdout)

    def in_session(self, work):
        async def within():
            async with connected(self.home) as session:
                return await work(session)

        return asyncio.run(within())

    def call(self, route, request):
        return self.in_session(lambda session: session.call(route, request))

    def status(self):
        return self.call(operator_api.STATUS, Empty())

    def pause_repair(self, paused=True):
        self.call(operator_api.SET_CONTROLS, operator_api.SetControls(paused=paused))

    def limit_repair(self, bytes_per_second):
        self.call(operator_api.SET_CONTROLS, operator_api.SetControls(limit_bytes_per_second=bytes_per_second))

    def repair(self):
        """As `repair run`, and every object must then be healthy."""
        progress = self.in_session(lambda session: wait_for_repair(session, immediate=True))
        status = self.status()
        assert status.objects.degraded == status.objects.unreadable == 0, (progress.blockers, status.notes)
        return status

    def kill(self, *names, wipe=False):
        self.local.kill(names, wipe=wipe)

    def start(self, *names):
        self.local.start(names)

    def start_all_and_repair(self):
        """Start whatever is down, and repair, so that the next test finds the cluster healthy."""
        self.local.up()
        return self.repair()

    def await_state(self, names, *states):
        def reached():
            return all(node.state in states for node in self.status().nodes if node.name in names)

        until(reached, f"{names} to be {' or '.join(states)}")

    @contextmanager
    def frozen(self, *names):
        pids = [self.local.pid(name) for name in names]
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            for name, pid in zip(names, pids, strict=True):
                if self.local.pid(name) == pid:
                    os.kill(pid, signal.SIGCONT)

    @property
    def nodes(self):
        return self.local.home.load().nodes

    def data_dir(self, name):
        return DataDir(self.local.home.data_dir(name))

    def shard_files(self, name):
        return sorted(self.data_dir(name).shards.glob("*/*"))

    def codes(self, address):
        """Of each of the object's segments, as text."""
        return [str(code) for code, _ in self.in_session(lambda session: locate_whole(session, address))[1]]

    def holders(self, address):
        """The node of each committed copy, by shard index."""
        return [shard.node for shard in self.client.stat(address).shards if shard.state == "ok"]

    def tracebacks(self):
        logs = sorted((self.local.home.root / "logs").glob("*.log"))
        return [line for log in logs for line in log.read_text(errors="replace").splitlines() if "Traceback" in line]


@contextmanager
def kept_up(cluster, nodes=None, *, topology=None, broker=None, catalog=None, paused=False, gateway=False, **settings):
    """`topology` is a file's text, and `settings` are the coordinator's. No daemon may have logged a traceback."""
    if settings:
        save_values(cluster.local.home.settings_file("coordinator"), settings)
    try:
        parsed = parse_topology(topology.encode(), "topology") if topology else None
        cluster.local.up(nodes, parsed, broker, catalog, gateway=gateway)
        if paused:
            cluster.pause_repair()
        with Client(cluster.home) as cluster.client:
            yield cluster
    finally:
        if cluster.local.home.exists():
            cluster.local.kill(cluster.local.names())
    assert not cluster.tracebacks()


def running(home, nodes=None, **options):
    """A cluster that is up, as a context."""
    return kept_up(Cluster(home), nodes, **options)
