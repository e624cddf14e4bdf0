"""Three sites with two coordinators, under the faults that real sites have.

benchmarks/sites.py times the same faults.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from integration.deployment.guide import COORDINATORS, SITES, deployed, steps
from integration.deployment.s3 import s3_client
from integration.deployment.scenarios import (
    NODES,
    READ_THROUGH_MILAN,
    all_nodes_are_up,
    await_further_write,
    await_running_job,
    broker_notes,
    contents,
    make_leader,
    repair,
    repair_traffic,
    replace_milans_disks,
    reset,
    writing,
)
from planaria.client import Denied, Unavailable
from planaria.client.admin import scrub
from planaria.node.storage.data_dir import DataDir
from planaria.protocol.formats.registry import Credential
from planaria.protocol.messages.operator_api import (
    ISSUE_CREDENTIAL,
    REBALANCE,
    REVOKE_CREDENTIAL,
    CredentialRef,
    Rebalance,
)
from planaria.runtime.settings import read_values
from support.harness import MIB, ROOT, noise, until

pytestmark = pytest.mark.timeout(600)  # the first test also sets up fifteen daemons


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("sites")) as deployment:
        assert deployment.client.get("default/hello.txt") == b"hello\n"
        yield deployment


@pytest.fixture
def sites(deployment):
    reset(deployment)
    return deployment


def nodes_away(sites):
    return {node.name for node in sites.status().nodes if node.state != "up"}


def brokers_run_by(sites, hosts):
    return [child for host in hosts for child in psutil.Process(sites.pid(host, "planaria-node")).children()]


def test_the_guide_reaches_a_put_over_tls_on_three_sites_within_thirty_commands(deployment):
    commands = []
    for of_step in deployment.commands_run:
        commands += of_step
        if any(command.startswith("planaria put") for command in of_step):
            break
    assert sum("planaria join --domain" in command for command in commands) == len(NODES) == 8
    assert len(commands) <= 30 and f"It takes {len(commands)} commands" in (ROOT / "docs/deployment.md").read_text()
    assert not [command for command in commands if "topology" in command or "broker" in command]
    nodes = deployment.status().nodes
    assert all(node.url.startswith("https://") and node.domain == node.name.partition("-")[0] for node in nodes)


def test_each_byte_of_a_round_crosses_into_the_newcomers_site_once(sites):
    data = noise(48 * MIB)
    sites.client.put("default/large", data)
    replace_milans_disks(sites)
    before = sites.status().repair
    assert 0.5 <= repair_traffic(sites)["milan"] / len(data) <= 0.55
    after = sites.status().repair

    def reported(site, counter):
        return (getattr(after.sites[site], counter) - getattr(before.sites.get(site), counter, 0)) / len(data)

    assert reported("milan", "in_bytes") == pytest.approx(0.5, abs=0.005)
    assert [reported(site, "out_bytes") for site in ("paris", "lyon")] == pytest.approx([0.25] * 2, abs=0.005)
    assert reported("paris", "in_bytes") == reported("lyon", "in_bytes") == reported("milan", "out_bytes") == 0
    assert sites.client.get("default/large", nodes=READ_THROUGH_MILAN) == data


def test_the_leader_is_killed_in_mid_repair_and_under_writes(sites):
    make_leader(sites, "paris-1")  # the one that the client asks first
    data = noise(32 * MIB)
    sites.client.put("default/large", data)
    replace_milans_disks(sites)
    sites.set_controls(paused=False, limit_bytes_per_second=MIB)
    with sites.client_at("laptop") as client, writing(client.put) as written:
        job = await_running_job(sites)
        until(lambda: written, "a write")
        with sites.without("paris-1", "planaria-coordinator"):
            sites.set_controls(limit_bytes_per_second=0)
            assert sites.status().coordinator == COORDINATORS["lyon-1"]
            until(lambda: sites.status().objects.degraded == 0, "repair to complete by itself")
            await_further_write(written)
    assert job.kind == "round" and job.done_bytes < job.total_bytes
    assert contents(sites.client) == {"large": data, **written}
    assert sites.client.get("default/large", nodes=READ_THROUGH_MILAN) == data
    assert not sites.in_session(scrub).damaged


def test_a_site_is_cut_off_with_the_leader_in_it(sites):
    make_leader(sites, "lyon-1")
    sites.set_controls(paused=False)
    expected = {key: noise(2 * MIB, key) for key in ("kept", "overwritten", "deleted")}
    lyon_first = [COORDINATORS["lyon-1"], COORDINATORS["paris-1"]]
    with (
        sites.client_at("milan-2", coordinators=lyon_first) as outside,
        sites.client_at("lyon-2", coordinators=lyon_first[:1]) as inside,
        ThreadPoolExecutor() as pool,
    ):
        for key, data in expected.items():
            outside.put(f"default/{key}", data)
        with sites.network.cut_off("lyon"):
            delete_from_inside = pool.submit(inside.delete, "default/kept")
            first_status = pool.submit(sites.status)
            assert outside.get("default/kept") == expected["kept"]
            for key in ("overwritten", "new"):
                expected[key] = noise(2 * MIB, f"{key} later")
                outside.put(f"default/{key}", expected[key])
            outside.delete("default/deleted")
            del expected["deleted"]
            assert contents(sites.client) == contents(outside) == expected
            assert isinstance(delete_from_inside.exception(), Unavailable)
            assert first_status.result().coordinator == COORDINATORS["paris-1"]
            until(lambda: nodes_away(sites) == set(SITES["lyon"]), "only Lyon's nodes to be down")

        until(lambda: all_nodes_are_up(sites), "Lyon to return")
        assert repair(sites).objects.healthy == len(expected)
        assert contents(inside) == contents(outside) == expected
    for key, data in expected.items():
        assert sites.client.get(f"default/{key}", nodes=[*SITES["lyon"], "milan-1"]) == data

    def shard_count(host):
        return len(list(DataDir(sites.directory / host / "data").shards.glob("*/*")))

    until(lambda: all(shard_count(host) == len(expected) for host in NODES), "the old shards to be deleted")


def test_an_s3_client_uses_a_key_through_the_gateway_over_tls(sites):
    with s3_client(sites) as s3:
        s3.put_object(Bucket="default", Key="by-s3", Body=noise(MIB))
        assert s3.get_object(Bucket="default", Key="by-s3")["Body"].read() == noise(MIB)
    assert sites.client.get("default/by-s3") == noise(MIB)


def test_a_client_finds_its_site_and_reads_the_shards_there_though_they_are_regenerated(sites):
    data = noise(16 * MIB)
    sites.client.put("default/large", data)
    replace_milans_disks(sites)
    repair(sites)
    sites.network.add_behind_nat("home", "milan")
    for host, site, remote_shards in (("home", "milan", 2), ("lyon-2", "lyon", 1), ("laptop", "paris", 1)):
        with sites.client_at(host) as client:
            before = sites.network.bytes_into(site)
            assert client.get("default/large") == data
            assert (sites.network.bytes_into(site) - before) / len(data) == pytest.approx(remote_shards / 4, abs=0.1)
    where = json.loads(sites.shell("${INSIDE}home planaria where --json"))
    assert (where["place"], where["address"]) == ("milan", "10.3.0.200")
    assert where["evidence"] in ("hops", "round trips")
    assert "as the setting `at` says" in sites.shell("PLANARIA_AT=lyon planaria where")

    sites.shell("planaria bucket create copies --placement cost")
    sites.client.put("copies/small", b"copied")
    holder = sites.client.stat("copies/small").shards[-1].node
    with sites.client_at(holder) as client:
        before = sites.network.bytes_into(holder.partition("-")[0])
        client.put("copies/large", data)
        assert sites.network.bytes_into(holder.partition("-")[0]) - before < 0.1 * len(data)  # no copy came back
    sites.client.delete_folder("copies")
    sites.client.delete_bucket("copies")


def test_a_key_is_made_and_revoked_on_every_coordinator(sites):
    issued = sites.in_session(lambda session: session.call(ISSUE_CREDENTIAL, Credential("A" * 20, "brief", "read")))

    def accepted(client):
        with suppress(Denied):
            return bool(client.buckets())
        return False

    with sites.client_at("laptop", coordinators=[COORDINATORS["lyon-1"]], token=issued.token) as client:
        assert accepted(client)
        sites.in_session(lambda session: session.call(REVOKE_CREDENTIAL, CredentialRef("brief")))
        until(lambda: not accepted(client), "the other coordinator to refuse it")


def test_the_catalogs_connections_are_encrypted_and_no_log_holds_a_secret(sites):
    encrypted = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename <> 'admin'"
    assert sites.database.sql(encrypted) == "t"
    settings = read_values(sites.directory / "paris-1" / "coordinator.toml")
    node = read_values(sites.directory / "lyon-2" / "node.toml")
    secrets = [settings["cluster_key"], settings["broker_password"], node["node_token"].partition(".")[2], ":secret@"]
    assert not [secret for secret in secrets if secret in sites.logs()]


def test_a_site_uses_the_mosquitto_that_it_names_and_does_without_it_while_it_is_down(sites):
    domains = {node.name: node.domain for node in sites.status().nodes}
    sites.add_mosquitto()  # with a topology file that lists only three of the nodes
    assert {node.name: node.domain for node in sites.status().nodes} == domains
    data = noise(8 * MIB)
    sites.client.put("default/large", data)
    replace_milans_disks(sites)
    until(lambda: not broker_notes(sites), "every Mosquitto to answer")
    repair(sites)
    assert sites.client.get("default/large", nodes=READ_THROUGH_MILAN) == data
    assert not brokers_run_by(sites, SITES["milan"])

    with sites.without("milan-1", "planaria-broker"):
        replace_milans_disks(sites)
        assert "mqtts://10.3.0.1" in broker_notes(sites)[0]
        assert repair_traffic(sites)["milan"] / len(data) < 1
        assert brokers_run_by(sites, SITES["milan"])
    assert sites.client.get("default/large", nodes=READ_THROUGH_MILAN) == data


def test_rounds_fall_back_to_a_named_broker_if_a_firewall_blocks_the_embedded_ones(sites):
    data = noise(MIB)
    sites.client.put("default/large", data)
    # The leader trusts a broker for an hour once it has been reached, so it is restarted.
    for host in ("paris-1", "lyon-1", "paris-1"):
        make_leader(sites, host)
    with sites.without("milan-1", "planaria-broker"), sites.network.port_blocked_between_sites(8401):
        replace_milans_disks(sites)
        status = repair(sites)
    [note] = [note for note in status.notes if "Open TCP port 8401" in note]
    assert note.startswith("The broker on milan-1, milan-2 could not be reached from lyon-1")
    assert not [event for event in status.events if "avoids" in event.text and "8401" in event.text]
    assert sites.client.get("default/large", nodes=READ_THROUGH_MILAN) == data


def test_more_disks_of_a_machine_stand_on_its_site_and_fail_with_it(sites):
    (block,) = steps("A second disk")
    block = block.replace("/var/lib/planaria", "$PWD/paris-3").replace("/mnt", "$PWD/mnt")
    disks = {"paris-3": "planaria-node", **{f"paris-3-disk{n}": f"planaria-node@disk{n}" for n in (2, 3)}}
    added = list(disks)[1:]
    sites.shell(block + block.replace("disk2", "disk3").replace("7403", "7404"))
    try:
        until(lambda: all(node.state == "up" for node in sites.status().nodes), "the new nodes")
        places = {node.name: (node.domain, node.machine) for node in sites.status().nodes}
        assert places == {
            name: (name.partition("-")[0], "paris-3" if name in disks else name) for name in [*NODES, *disks]
        }
        survives = json.loads(sites.shell("planaria bucket create wide --code 6+3 --json"))["survives"]
        assert (survives["nodes"], survives["machines"]) == (3, 2)  # two of the nine shards share paris-3
        assert (survives["domains"], survives["fatal_domains"]) == (["lyon", "milan"], ["paris"])
        objects = {f"wide/{number}": noise(1000, number) for number in range(40)}
        for address, data in objects.items():
            sites.client.put(address, data)
        for lost in (disks, SITES["lyon"], SITES["milan"]):
            others = list(places.keys() - lost)
            assert all(sites.client.get(address, nodes=others) == data for address, data in objects.items())
        with pytest.raises(Unavailable):
            sites.client.get("wide/0", nodes=[*SITES["lyon"], *SITES["milan"]])
        sites.client.delete_folder("wide")
        sites.client.delete_bucket("wide")

        # The machine reboots, and the one node that has a domain of its own does not start.
        with sites.without("paris-3", disks["paris-3"]):
            for name in added:
                sites.stop("paris-3", disks[name])
            until(lambda: sum(node.state != "up" and node.state_seconds > 5 for node in sites.status().nodes) == 3)
            (sites.directory / "paris-3.boot_id").unlink()
            sites.start(*(("paris-3", disks[name]) for name in added))
            assert {node.name: (node.domain, node.machine) for node in sites.status().nodes} == places

        # One disk moves to another machine, and keeps its address. The others still run, and stay where they are.
        with sites.without("paris-3", disks["paris-3-disk3"]):
            (sites.directory / "paris-3.boot_id").rename(sites.directory / "boot_id")
        (sites.directory / "boot_id").replace(sites.directory / "paris-3.boot_id")
        moved = places | {"paris-3-disk3": ("", "paris-3-disk3")}
        assert {node.name: (node.domain, node.machine) for node in sites.status().nodes} == moved
    finally:
        for name in added:
            sites.stop("paris-3", disks[name])
            sites.in_session(lambda session, name=name: session.call(REBALANCE, Rebalance(forget=name, force=True)))
