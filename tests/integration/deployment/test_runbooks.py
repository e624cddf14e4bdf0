"""The commands of docs/runbooks.md, each on the three sites of the deployment guide after the fault that it is for."""

import json
import shutil
from collections import Counter

import pytest
from integration.deployment.guide import COORDINATORS, SITES, deployed, steps, three_sites
from integration.deployment.scenarios import NODES, all_nodes_know, contents
from integration.recovery.history import query
from planaria.client import Client, Denied, Unavailable
from planaria.node.storage.data_dir import DataDir
from support.harness import MIB, noise, until

pytestmark = [pytest.mark.soak, pytest.mark.timeout(900)]

SPARES = {"paris": ["paris-4"], "lyon": ["lyon-4"], "milan": ["milan-3"], "turin": ["turin-1", "turin-2", "turin-3"]}
HOSTS = {site: [*SITES.get(site, ()), *spares] for site, spares in SPARES.items()}
OBJECTS = {"hello.txt": b"hello\n", **{f"object-{size}": noise(size) for size in (0, 1000, MIB, 5 * MIB)}}


@pytest.fixture
def sites(tmp_path):
    with three_sites(tmp_path, HOSTS) as sites:
        fill(sites)
        yield sites


def fill(sites):
    with sites.client_at("laptop") as client:
        for key, data in OBJECTS.items():
            client.put(f"default/{key}", data)
    for host in NODES:
        index = DataDir(sites.directory / host / "data").index_file
        until(lambda index=index: not query(index, "SELECT 1 FROM shards WHERE counted = 0"), "commit records")


def runbook(heading):
    return steps(heading, "runbooks.md")


def follow(sites, blocks):
    for block in blocks:
        sites.shell(block)


def destroy(sites, host):
    for unit in sites.units_on(host):
        sites.stop(host, unit)
    shutil.rmtree(sites.directory / host)


def read_all(sites, home="laptop"):
    with sites.network.entered("laptop"), Client(sites.directory / home) as client:
        return contents(client)


def shards_by_site(sites, key):
    domains = {node.name: node.domain for node in sites.status().nodes}
    with sites.client_at("laptop") as client:
        return Counter(domains[shard.node] for shard in client.stat(f"default/{key}").shards)


def check_whole(sites, expected=OBJECTS):
    assert read_all(sites) == expected
    assert sites.status().objects.healthy == len(expected)


def test_a_dead_disk(sites):
    shutil.rmtree(sites.directory / "lyon-2" / "data")
    until(lambda: any("lyon-2" in note and "disk" in note for note in sites.status().notes), "the disk's problem")
    assert read_all(sites) == OBJECTS
    follow(sites, runbook("A dead disk"))
    check_whole(sites)


def test_a_dead_machine_is_replaced_and_another_gives_its_disk(sites):
    destroy(sites, "milan-2")
    follow(sites, runbook("A dead machine"))
    check_whole(sites)

    sites.stop("lyon-3", "planaria-node")
    sites.shell(
        "on lyon-4 planaria join --data $PWD/lyon-3/data --domain lyon < node.token; start lyon-4 planaria-node"
    )
    until(lambda: sites.status().objects.healthy == len(OBJECTS), "the disk to serve from its new machine")
    assert {node.name: node.url for node in sites.status().nodes}["lyon-3"] == "https://10.2.0.4:7401"


def test_a_dead_machine_is_given_up_and_a_dying_disk_is_drained(sites):
    destroy(sites, "milan-2")
    until(lambda: sites.status().objects.degraded, "the loss to show")
    for host in ("milan-3", "lyon-4"):
        sites.shell(f"on {host} planaria join --domain {host[:-2]} < node.token; start {host} planaria-node")
    sites.shell("planaria node forget milan-2")
    check_whole(sites)

    sites.shell("planaria node drain lyon-2")
    stop, *rest = runbook("A dead disk")
    sites.shell(stop)
    shutil.rmtree(sites.directory / "lyon-2" / "data")
    follow(sites, [*rest, "planaria rebalance"])
    check_whole(sites)
    assert not any(node.draining for node in sites.status().nodes)


def test_a_lost_site(sites):
    expected = OBJECTS | {"meanwhile": noise(MIB, 1)}
    with sites.network.cut_off("lyon"):
        for host in SITES["lyon"]:
            destroy(sites, host)
        until(lambda: sum(node.state == "up" for node in sites.status().nodes) == 5, "Lyon to be down")
        with sites.client_at("laptop") as client:
            client.put("default/meanwhile", expected["meanwhile"])
        assert read_all(sites) == expected
        follow(sites, runbook("A lost site"))
        check_whole(sites, expected)
        assert all(max(shards_by_site(sites, key).values()) == 3 for key in expected)


def test_a_lost_coordinator_at_a_new_address(sites):
    sites.shell("planaria key create later | PLANARIA_HOME=later planaria join")
    with sites.network.unplugged("paris-1"):
        destroy(sites, "paris-1")
        follow(sites, runbook("A lost coordinator"))
        assert read_all(sites) == OBJECTS
        sites.shell("PLANARIA_HOME=later planaria join --refresh --coordinator 10.1.0.5")
        assert read_all(sites, "later") == OBJECTS
        until(lambda: all_nodes_know(sites, "https://10.1.0.5:7400", NODES[1:]), "the nodes to save the address")
        assert {node.name: node.domain for node in sites.status().nodes} == {host: host[:-2] for host in NODES}
        assert sites.status().repair.has_sites
        assert json.loads(sites.shell("${INSIDE}lyon-4 planaria where --json"))["place"] == "lyon"

        # A node with a new disk can be found only if it knows the new address.
        sites.stop("lyon-2", "planaria-node")
        shutil.rmtree(sites.directory / "lyon-2" / "data")
        follow(sites, runbook("A dead disk")[1:2])
        sites.shell(
            "on paris-4 planaria coordinator invite | on paris-4 planaria join --name paris-1 --domain paris --replace"
        )
        sites.shell("start paris-4 planaria-node")
        sites.shell("planaria repair run")
        check_whole(sites)


@pytest.mark.parametrize("catalog", ["sqlite", "postgresql"])
def test_a_lost_coordinator_at_its_address_serves_clients_that_are_left_untouched(tmp_path, catalog):
    with three_sites(tmp_path) if catalog == "sqlite" else deployed(tmp_path, catalog="moved") as sites:
        for name in ("later", "revoked"):  # after the guide's backup
            sites.shell(f"planaria key create {name} | PLANARIA_HOME={name} planaria join")
        sites.shell("planaria key revoke revoked")
        fill(sites)
        restore, *rebuild = (block.replace("paris-4", "paris-1") for block in runbook("A lost coordinator")[:2])
        restore = restore.replace(" --host 10.1.0.5", "")
        with sites.network.unplugged("paris-1"):
            destroy(sites, "paris-1")
        if catalog == "postgresql":  # which stands on paris-1's address, and survives at first
            until(lambda: sites.status().coordinator == COORDINATORS["lyon-1"], "the second coordinator to lead")
            sites.shell(f"planaria coordinator forget {COORDINATORS['paris-1']}")
            assert read_all(sites) == OBJECTS
            destroy(sites, "lyon-1")
            restore = restore.replace("restore -", f"restore - --catalog {sites.database.database()}")
        follow(sites, [restore, *rebuild])
        assert read_all(sites) == read_all(sites, "later") == OBJECTS
        with pytest.raises(Denied, match="revoked"):
            read_all(sites, "revoked")
        assert all(sorted(shards_by_site(sites, key).values())[-1] <= 3 for key in OBJECTS)
        assert not [note for note in sites.status().notes if "backup" in note]


def test_a_full_cluster(sites):
    # The nodes share one file system here, so the topology gives each a small disk.
    nodes = {host: {"disk": "8 MiB"} for host in NODES}
    (sites.directory / "small.yaml").write_text(json.dumps({"nodes": nodes}))
    sites.shell("planaria topology apply small.yaml")
    expected = dict(OBJECTS)
    with sites.client_at("laptop") as client, pytest.raises(Unavailable):
        for number in range(100):
            client.put(f"default/filler-{number}", noise(MIB, number))
            expected[f"filler-{number}"] = noise(MIB, number)
    until(lambda: any(note.startswith("Full: ") for note in sites.status().notes), "status to say so")
    assert read_all(sites) == expected

    follow(sites, runbook("A full cluster"))
    expected["more"] = noise(4 * MIB)
    with sites.client_at("laptop") as client:
        client.put("default/more", expected["more"])
    check_whole(sites, expected)


def test_a_leaked_secret(sites):
    shutil.copytree(sites.directory / "laptop", sites.directory / "thief")
    shutil.copy(sites.directory / "cluster.backup", sites.directory / "leaked.backup")
    sites.shell("planaria token revoke metrics; planaria token revoke --all; planaria node revoke milan-2")
    destroy(sites, "milan-2")
    follow(sites, [*runbook("A dead machine"), *runbook("A leaked secret")])
    check_whole(sites)
    assert not [note for note in sites.status().notes if "backup" in note]
    with pytest.raises(Denied, match="revoked"):
        read_all(sites, "thief")

    destroy(sites, "paris-1")
    assert "have changed" in sites.shell("! on paris-4 planaria coordinator restore leaked.backup --host 10.1.0.5 2>&1")
    follow(sites, runbook("A lost coordinator"))
    assert read_all(sites) == OBJECTS
