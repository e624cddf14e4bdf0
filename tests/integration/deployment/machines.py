"""Machines in network namespaces, each with a home and an installation of its own, set up by `init` and `join`."""

import json
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import boto3
from botocore.config import Config
from planaria.client import Client
from support.harness import PLANARIA
from support.system import require

_START_SECONDS = 90


class Machines:
    """`installed` has, by host, the directory of a release that it runs in place of this checkout."""

    def __init__(self, directory, network):
        self.directory = directory
        self.network = network
        self.installed = {}
        self.variables = {}  # of every command and daemon that starts from now on
        self._running = {}  # by host and role

    def home(self, host):
        return self.directory / host

    def url(self, host, port=7400):
        return f"https://{self.network.addresses[host]}:{port}"

    def environment(self, host):
        release = {"PYTHONPATH": str(self.installed[host])} if host in self.installed else {}
        own = {"PLANARIA_HOME": str(self.home(host)), "PLANARIA_MACHINE": host}
        return {**os.environ, **own, **release, **self.variables}

    @contextmanager
    def only_coordinator(self, host):
        """The commands that run meanwhile know no other."""
        self.variables["PLANARIA_COORDINATORS"] = self.url(host)
        try:
            yield
        finally:
            del self.variables["PLANARIA_COORDINATORS"]

    def run(self, host, *arguments, input="", code=0):
        """A command, which must end with this exit code, or with any for None."""
        command = [*self.network.inside(host), *PLANARIA, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=self.directory, env=self.environment(host), input=input, capture_output=True, text=True
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert code is None or done.returncode == code, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    def json(self, host, *arguments, **options):
        return json.loads(self.run(host, *arguments, "--json", **options).stdout)

    def join_all(self, token, arguments_by_host):
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda item: self.run(item[0], "join", *item[1], input=token), arguments_by_host.items()))

    def start(self, *daemons, registered=True):
        """Each is (host, role). Returns once they listen and, unless that is not wanted, nodes have registered."""
        with ExitStack() as stack:
            awaited = []
            for host, role in daemons:
                with self.network.entered(host):  # an abstract socket belongs to its namespace
                    listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
                listener.bind(f"\0{role}")
                command = [*PLANARIA, role, "run"]
                if role == "broker":
                    command = [require("mosquitto"), "-c", self.home(host) / "mosquitto" / "mosquitto.conf"]
                else:
                    awaited.append((listener, b"STATUS=registered" if role == "node" and registered else b"READY=1"))
                with (self.directory / f"{host}.{role}.log").open("ab") as log:
                    self._running[host, role] = subprocess.Popen(
                        [*self.network.inside(host), *command],
                        cwd=self.directory,
                        env={**self.environment(host), "NOTIFY_SOCKET": f"@{role}"},
                        stdout=log,
                        stderr=log,
                    )
            for listener, notification in awaited:
                listener.settimeout(_START_SECONDS)
                while listener.recv(100) != notification:
                    pass

    def stop(self, *daemons, signal_number=signal.SIGTERM):
        processes = [self._running.pop(daemon) for daemon in daemons]
        for process in processes:
            process.send_signal(signal_number)
        codes = [process.wait() for process in processes]
        assert signal_number != signal.SIGTERM or not any(codes), (daemons, codes)

    def daemons_on(self, host):
        """But a broker, which is no part of Planaria."""
        return [daemon for daemon in self._running if daemon[0] == host and daemon[1] != "broker"]

    def client(self, host, home=None, **options):
        with self.network.entered(host):
            return Client(self.home(home or host), **options)

    @contextmanager
    def s3(self, host, gateway, key):
        """The calling thread is on `host` meanwhile. It repeats no request."""
        with self.network.entered(host):
            client = boto3.client(
                "s3",
                "us-east-1",
                endpoint_url=self.url(gateway, 7402),
                aws_access_key_id=key["access_key"],
                aws_secret_access_key=key["secret_key"],
                verify=str(self.home(gateway) / "ca.crt"),
                config=Config(proxies={}, retries={"total_max_attempts": 1}),
            )
            with closing(client):
                yield client

    def logs(self):
        return "".join(log.read_text(errors="replace") for log in sorted(self.directory.glob("*.log")))

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.stop(*self._running, signal_number=signal.SIGKILL)
        assert failure or "Traceback" not in self.logs()
