"""Conversions beside release 0.1.0: its nodes and clients go on working, and whatever would misread refuses."""

import os
import subprocess

import pytest
from faults.test_conversion import put_part
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api as api
from support import released
from support.harness import MIB, PLANARIA, noise, running, until

pytestmark = [pytest.mark.soak, pytest.mark.timeout(600)]


def test_released_nodes_readers_coordinators_and_salvage(tmp_path):
    release = {"PYTHONPATH": str(released.install(tmp_path, required=True))}
    data = noise(24 * MIB)
    with running(tmp_path / "home", 5, segment_bytes=8 * MIB) as cluster:

        def old(*arguments, **options):
            return cluster.cli(*arguments, env=release, forked=False, **options)

        def conversions():
            return cluster.status().conversions

        cluster.client.create_bucket("b", "2+3")
        cluster.client.put("b/large", data)
        cluster.client.put("b/small", b"small")
        cluster.kill(*cluster.nodes)
        old("cluster", "start", *cluster.nodes)
        until(lambda: all(node.state == "up" and not node.build for node in cluster.status().nodes), "the old nodes")

        environment = {**os.environ, **release, "PLANARIA_HOME": str(cluster.home)}
        with subprocess.Popen([*PLANARIA, "get", "b/large", "-"], env=environment, stdout=subprocess.PIPE) as reader:
            first = reader.stdout.read(MIB)  # so it has located every segment, in the old code
            cluster.client.convert_bucket("b", "3+2", wait=False)
            until(lambda: "Upgrade any of node-1" in str(conversions()), "the conversion to say whom it waits for")

            cluster.kill("node-1")
            cluster.start("node-1")
            cluster.client.convert_bucket("b")
            until(lambda: sum(node.used_bytes for node in cluster.status().nodes) < 1.7 * len(data), "the deletes")
            assert first + reader.stdout.read() == data
        assert cluster.codes("b/large") == ["3+2"] * 3
        assert old("get", "b/small", "-").stdout == b"small"

        upload = cluster.call(api.CREATE_UPLOAD, api.Upload("b", "mixed", new_id()))
        parts = [put_part(cluster, upload, 1, data[: 2 * MIB])]
        cluster.limit_repair(1)
        cluster.client.convert_bucket("b", "2+2", wait=False)
        parts.append(put_part(cluster, upload, 2, data[2 * MIB : 4 * MIB]))
        cluster.call(api.COMPLETE_UPLOAD, api.Complete("b", "mixed", upload.id, parts))
        assert old("get", "b/mixed", "-").stdout == data[: 4 * MIB]
        assert cluster.codes("b/mixed") == ["3+2", "2+2"]

        cluster.kill(*cluster.local.names())
        assert "Upgrade Planaria" in old("salvage", cluster.home, "--into", tmp_path / "out", code=1).stderr
        settings = cluster.local.home.settings_file("coordinator")
        settings.write_text("".join(line for line in settings.read_text().splitlines(True) if "segment" not in line))
        assert "Upgrade Planaria" in old("cluster", "start", "coordinator", code=None).stderr
