"""A cluster on sites in network namespaces, set up by the commands of docs/deployment.md, with TLS and SQLite.

The coordinator and the operator's laptop stand on the first site. The topology names no broker and no link.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from integration.deployment.guide import Deployment
from integration.deployment.network import Network
from planaria.client.admin import wait_for_repair
from support.harness import install_program, until


class SiteCluster(Deployment):
    def __init__(self, directory: Path, network: Network, nodes_by_site: Mapping[str, Sequence[str]]) -> None:
        super().__init__(directory, network, database=None)
        self.nodes_by_site = nodes_by_site
        self.nodes = [node for nodes in nodes_by_site.values() for node in nodes]
        self._s3_key: dict[str, str] = {}  # `start_gateway` sets it

    def set_up(self) -> None:
        first = self.nodes[0]
        install_program(self.directory / "bin")
        self.shell(f"on {first} planaria init --host 10.1.0.1 > node.token; start {first} planaria-coordinator")
        script = [f"on {first} planaria key create operator --admin | planaria join"]
        for site, nodes in self.nodes_by_site.items():
            script += [f"on {node} planaria join --domain {site} < node.token &" for node in nodes]
        self.shell("\n".join([*script, "wait", *(f"start {node} planaria-node" for node in self.nodes)]))
        until(self._all_are_up, "the nodes")
        self.set_controls(paused=True)

    def replace_disks(self, nodes: Sequence[str]) -> None:
        for node in nodes:
            self.stop(node, "planaria-node")
            shutil.rmtree(self.directory / node / "data")
        script = [f"on {node} planaria node init & start {node} planaria-node" for node in nodes]
        self.shell("\n".join([*script, "wait"]))
        until(lambda: self._all_are_up() and not self.status().objects.healthy, "the loss to show")

    def repair(self) -> None:
        self.in_session(lambda session: wait_for_repair(session, immediate=True))
        status = self.status()
        if status.objects.degraded or status.objects.unreadable:
            raise RuntimeError(f"The repair did not complete: {' '.join(status.notes)}")

    def start_gateway(self, host: str) -> None:
        invite = f"on {self.nodes[0]} planaria coordinator invite gateway"
        self.shell(f"{invite} | on {host} planaria join; start {host} planaria-gateway")
        self._s3_key = json.loads(self.shell("planaria key create s3 --json"))

    def restart_gateway(self, host: str) -> None:
        self.stop(host, "planaria-gateway")
        self.start((host, "planaria-gateway"))

    @contextmanager
    def s3_client(self, host: str, *, gateway: str) -> Iterator[Any]:
        """This thread is on the host for as long as the context lasts."""
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        with self.network.entered(host):
            s3 = boto3.client(
                "s3",
                "us-east-1",
                endpoint_url=f"https://{self.network.addresses[gateway]}:7402",
                aws_access_key_id=self._s3_key["access_key"],
                aws_secret_access_key=self._s3_key["secret_key"],
                verify=str(self.directory / "laptop" / "ca.crt"),
                config=Config(proxies={}, retries={"total_max_attempts": 1}),
            )
            with closing(s3):
                yield s3

    def _all_are_up(self) -> bool:
        return sum(node.state == "up" for node in self.status().nodes) == len(self.nodes)


@contextmanager
def site_cluster(nodes_by_site: Mapping[str, Sequence[str]]) -> Iterator[SiteCluster]:
    hosts = {site: list(nodes) for site, nodes in nodes_by_site.items()}
    next(iter(hosts.values())).append("laptop")
    with tempfile.TemporaryDirectory(prefix="bench-") as directory, Network(hosts) as network:
        cluster = SiteCluster(Path(directory), network, nodes_by_site)
        try:
            cluster.set_up()
            # It waits for no outage, or its threads would outlive a run that is interrupted.
            with cluster.client_at("laptop", retry_for=0) as cluster.client:
                yield cluster
        finally:
            cluster.stop_all()
