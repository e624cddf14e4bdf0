"""The cluster of docs/deployment.md, set up by the commands on that page, with the service files' own commands."""

import asyncio
import os
import re
import shlex
import signal
import socket
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

from integration.deployment.network import Network
from planaria.client import Client
from planaria.client.session import connected
from planaria.protocol.messages import operator_api
from planaria.protocol.messages.route import Empty
from support.harness import PLANARIA, ROOT, install_program
from support.servers import postgresql
from support.system import require

SITES = {
    "paris": ["paris-1", "paris-2", "paris-3", "laptop"],
    "lyon": ["lyon-1", "lyon-2", "lyon-3"],
    "milan": ["milan-1", "milan-2"],
}
COORDINATORS = {"paris-1": "https://10.1.0.1:7400", "lyon-1": "https://10.2.0.1:7400"}

# `on` stands in for ssh. `start` and `stop` only record a service, for `Deployment.shell` to act on once the block has
# run. The trace has a line for each command that Bash runs, which begins with the name of its function.
_FUNCTIONS = """
set -euo pipefail
on() {
    PLANARIA_HOME=$PWD/$1 $INSIDE$1 unshare --uts sh -c 'hostname "$0" && exec "$@"' "$@"
}
start() { for unit in "${@:2}"; do echo "$1 $unit"; done >> to-start; }
stop() { for unit in "${@:2}"; do echo "$1 $unit"; done >> to-stop; }
exec {BASH_XTRACEFD}>> trace
PS4='+${FUNCNAME[0]:-page} '
set -x
"""


def steps(heading="Three sites, step by step", page="deployment.md"):
    section = (ROOT / "docs" / page).read_text().split(f"## {heading}\n")[1].partition("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


class Deployment:
    def __init__(self, directory, network, database):
        self.directory = directory
        self.network = network
        self.database = database
        self.client = None
        self.commands_run = []  # for each script so far, its commands, with loops unrolled and pipes taken apart
        self._running = {}

    def shell(self, script):
        """Run commands on the operator's host, as the page does."""
        environment = {
            **os.environ,
            "PATH": f"{self.directory / 'bin'}:{os.environ['PATH']}",
            "PLANARIA_HOME": str(self.directory / "laptop"),
            "INSIDE": shlex.join(self.network.inside("laptop")).removesuffix("laptop"),
        }
        to_start = self.directory / "to-start"
        to_stop = self.directory / "to-stop"
        trace = self.directory / "trace"
        to_start.write_text("")
        to_stop.write_text("")
        trace.write_text("")
        command = [*self.network.inside("laptop"), "bash", "-c", _FUNCTIONS + script]
        done = subprocess.run(
            command, cwd=self.directory, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert done.returncode == 0 and "Traceback" not in done.stderr, script + done.stdout + done.stderr
        self.commands_run.append(re.findall(r"(?m)^\++page (?!for )(.*)", trace.read_text(errors="replace")))
        for line in to_stop.read_text().splitlines():
            assert self.stop(*line.split(), signal.SIGTERM) == 0
        self.start(*(line.split() for line in to_start.read_text().splitlines()))
        return done.stdout

    def follow(self, heading):
        for step in steps(heading):
            self.shell(step)

    def start(self, *services):
        """Each is (host, unit). Returns when they are ready, and nodes have registered."""
        with ExitStack() as stack:
            awaited = []
            for host, unit in services:
                template, at, instance = unit.partition("@")
                text = (ROOT / "deploy" / "systemd" / f"{template}{at}.service").read_text()
                home = self.directory / host / instance
                line = re.search(r"(?m)^ExecStart=(.*)", text)[1].replace("${PLANARIA_HOME}", shlex.quote(str(home)))
                program, *arguments = shlex.split(line)
                command = PLANARIA if program == "/usr/local/bin/planaria" else [require(os.path.basename(program))]
                with self.network.entered(host):  # an abstract socket belongs to its namespace
                    listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
                listener.bind(f"\0{unit}")
                with (self.directory / f"{host}.{unit}.log").open("ab") as log:
                    self._running[host, unit] = subprocess.Popen(
                        [*self.network.inside(host), *self._own_kernel(host), *command, *arguments],
                        env={**os.environ, "PLANARIA_HOME": str(home), "NOTIFY_SOCKET": f"@{unit}"},
                        stdout=log,
                        stderr=log,
                    )
                if "Type=notify" in text:
                    awaited.append((listener, b"STATUS=registered" if template == "planaria-node" else b"READY=1"))
            for listener, notification in awaited:
                listener.settimeout(90)
                while listener.recv(100) != notification:
                    pass

    def add_mosquitto(self):
        require("mosquitto")
        self.follow("A topology file")
        self.follow("With Mosquitto")

    def _own_kernel(self, host):
        """What goes before a command, so that it sees the host's own boot id, as it would on a real machine."""
        boot_id = self.directory / f"{host}.boot_id"
        if not boot_id.exists():
            boot_id.write_text(f"{uuid.uuid4()}\n")
        script = 'mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"'
        return ["unshare", "--mount", "sh", "-c", script, boot_id]

    def units_on(self, host):
        return [unit for running_host, unit in self._running if running_host == host]

    def pid(self, host, unit):
        return self._running[host, unit].pid

    def stop(self, host, unit, signal_number=signal.SIGKILL):
        process = self._running.pop((host, unit))
        process.send_signal(signal_number)
        return process.wait()

    @contextmanager
    def without(self, host, unit, signal_number=signal.SIGKILL):
        code = self.stop(host, unit, signal_number)
        try:
            yield code
        finally:
            self.start((host, unit))

    def stop_all(self):
        for service in list(self._running):
            self.stop(*service)

    def client_at(self, host, **options):
        """With the operator's credentials."""
        with self.network.entered(host):
            return Client(self.directory / "laptop", **options)

    def in_session(self, work):
        async def within():
            async with connected(self.directory / "laptop") as session:
                return await work(session)

        with self.network.entered("laptop"):
            return asyncio.run(within())

    def status(self):
        return self.in_session(lambda session: session.call(operator_api.STATUS, Empty()))

    def set_controls(self, **controls):
        self.in_session(lambda session: session.call(operator_api.SET_CONTROLS, operator_api.SetControls(**controls)))

    def logs(self):
        return "".join(log.read_text(errors="replace") for log in sorted(self.directory.glob("*.log")))


@contextmanager
def three_sites(directory, hosts=SITES, catalog="sqlite"):
    """The cluster of the guide's first steps, with one coordinator. `hosts` may have spare ones.

    The catalog is in "sqlite", in "postgresql" from the start, or "moved" from one to the other.
    """
    install_program(directory / "bin")
    with ExitStack() as stack:
        network = stack.enter_context(Network(hosts))
        database = None
        if catalog != "sqlite":
            database = stack.enter_context(postgresql("10.1.0.1", 5432, network.inside("paris-1")))
            (directory / "catalog.url").write_text(database.database() + "\n")
        deployment = Deployment(directory, network, database)
        stack.callback(deployment.stop_all)
        init = "planaria init --catalog - < catalog.url" if catalog == "postgresql" else "planaria init"
        for step in steps():
            deployment.shell(step.replace("planaria init", init))
        if catalog == "moved":
            deployment.follow("From SQLite to PostgreSQL")
        yield deployment
    assert "Traceback" not in deployment.logs()


@contextmanager
def deployed(directory, *, mosquitto=False, hosts=SITES, catalog="postgresql"):
    """With a second coordinator and a gateway. The nodes run the brokers, unless `mosquitto` asks for one a site."""
    with three_sites(directory, hosts, catalog) as deployment:
        deployment.follow("A second coordinator")
        deployment.follow("A gateway")
        if mosquitto:
            deployment.add_mosquitto()
        with deployment.client_at("laptop") as deployment.client:
            yield deployment
