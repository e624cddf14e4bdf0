"""A site that is cut off from the catalog, with a real cut between network namespaces."""

import json
import signal
import sqlite3
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest
from botocore.exceptions import ClientError
from integration.deployment.machines import Machines
from integration.deployment.network import Network
from planaria.client import Denied, NotFound, StaleWarning, Unavailable
from planaria.deploy.provision import standby
from planaria.deploy.provision.host import Host
from planaria.node.storage.data_dir import DataDir
from planaria.runtime.settings import read_values
from support.harness import KIB, MIB, noise, until
from support.servers import postgresql

SITES = {"near": ["near-1", "near-2"], "far": ["far-1", "far-2"]}
HOSTS = [*SITES["near"], *SITES["far"]]
OBJECTS = {"empty": b"", "docs/a": noise(KIB), "docs/b": noise(100 * KIB), "large": noise(3 * MIB + 1)}
FAR_DAEMONS = [("far-1", "coordinator"), ("far-1", "gateway"), ("far-2", "node")]
STALE_HEADER = "x-planaria-stale"


@contextmanager
def two_sites(directory, *, shared_catalog):
    """Each site holds two shards of every object. The far one has a gateway, and a coordinator or a standby."""
    with ExitStack() as stack:
        network = stack.enter_context(Network(SITES))
        options = []
        if shared_catalog:
            database = stack.enter_context(postgresql("10.1.0.1", 5432, network.inside("near-1")))
            options = ["--catalog", database.database()]
        machines = stack.enter_context(Machines(directory, network))
        token = machines.run("near-1", "init", "--host", "10.1.0.1", *options).stdout
        with (machines.home("near-1") / "coordinator.toml").open("a") as settings:
            settings.write(f"segment_bytes = {MIB}\n")
        machines.start(("near-1", "coordinator"))
        machines.join_all(token, {host: ["--name", host, "--domain", host[:-2]] for host in HOSTS})
        invitation = machines.run("near-1", "coordinator", "invite", "coordinator").stdout
        machines.run("far-1", "join", *([] if shared_catalog else ["--standby"]), input=invitation)
        machines.start(("far-1", "coordinator"), *((host, "node") for host in HOSTS))
        machines.run("far-1", "join", input=machines.run("near-1", "coordinator", "invite", "gateway").stdout)
        machines.key = machines.json("near-1", "key", "create", "far")
        machines.run("far-2", "join", input=machines.key["token"])
        machines.start(("far-1", "gateway"))
        with machines.client("near-1") as machines.near:
            machines.near.create_bucket("open", "2+2", offline_reads=True)
            for key, data in OBJECTS.items():
                machines.near.put(f"open/{key}", data)
            await_records(machines, len(OBJECTS))
            yield machines


def index_rows(machines, host, table):
    path = DataDir(machines.home(host) / "data").index_file
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as index:
        return index.execute(f"SELECT * FROM {table}").fetchall()


def await_records(machines, count):
    """A put is acknowledged before its commit record has reached the nodes."""
    until(lambda: all(len(index_rows(machines, host, "versions")) == count for host in SITES["far"]), "the records")


def await_nodes(machines):
    until(lambda: {node["state"] for node in machines.json("near-1", "status")["nodes"]} == {"up"}, "all nodes")


def contents(client, bucket="open"):
    return {listed.key: client.get(f"{bucket}/{listed.key}") for listed in client.objects(bucket)}


def is_fresh(client, address):
    with suppress(Unavailable, NotFound):
        return not client.stat(address).stale
    return False


def can_put(client, address):
    with suppress(Unavailable):
        return client.put(address, b"data")
    return False


def check_s3(machines):
    with machines.s3("far-2", "far-1", machines.key) as s3:
        listing = s3.list_objects_v2(Bucket="open", Delimiter="/")
        assert [entry["Key"] for entry in listing["Contents"]] == ["empty", "large"]
        assert listing["CommonPrefixes"] == [{"Prefix": "docs/"}]
        got = s3.get_object(Bucket="open", Key="large", Range=f"bytes={MIB}-")
        assert got["Body"].read() == OBJECTS["large"][MIB:]
        with pytest.raises(ClientError, match="NoSuchKey") as missing:
            s3.get_object(Bucket="open", Key="later")
        responses = [listing, got, missing.value.response, s3.head_bucket(Bucket="open"), s3.list_buckets()]
        assert {response["ResponseMetadata"]["HTTPHeaders"][STALE_HEADER] for response in responses} == {"true"}


def test_a_standby_serves_its_site_through_a_cut_and_a_restart(tmp_path):
    notes = []
    with two_sites(tmp_path, shared_catalog=False) as machines, machines.client("far-2", on_stale=notes.append) as far:
        assert contents(far) == OBJECTS
        assert not notes
        assert not (machines.home("far-1") / "ca.key").exists()
        with machines.network.cut_off("far"):
            machines.stop(*FAR_DAEMONS, signal_number=signal.SIGKILL)
            machines.start(*FAR_DAEMONS, registered=False)
            until(lambda: reads_offline(far), "an offline answer")
            assert contents(far) == OBJECTS
            assert "may be stale" in notes[0]
            check_s3(machines)
        until(lambda: is_fresh(far, "open/large"), "the far site to return to normal")
    assert standby.follow(Host(machines.home("far-1")), ["https://moved:7400", machines.url("far-1")])
    assert read_values(machines.home("far-1") / "coordinator.toml")["standby_of"] == ["https://moved:7400"]


def reads_offline(client):
    with suppress(Unavailable):
        return client.stat("open/large").stale
    return False


@pytest.mark.soak
@pytest.mark.timeout(600)
@pytest.mark.parametrize("shared_catalog", [False, True], ids=["sqlite", "postgresql"])
def test_what_a_site_does_and_refuses_during_a_cut(shared_catalog, tmp_path):
    with two_sites(tmp_path, shared_catalog=shared_catalog) as machines, ExitStack() as stack:
        near = machines.near
        far = stack.enter_context(machines.client("far-2", on_stale=lambda _: None))
        near.create_bucket("closed", "2+2")
        near.create_bucket("reopened", "2+2", offline_reads=True)
        near.create_bucket("wide", "3+1", margin=False)
        machines.run("near-1", "bucket", "set", "wide", "--offline-reads")
        for address in ("closed/a", "reopened/a", "wide/a", "open/deleted"):
            near.put(address, b"data")
        near.create_bucket("converted", "3+1", margin=False, offline_reads=True)
        near.put("converted/a", OBJECTS["large"])
        near.convert_bucket("converted", "2+2")
        keys = [machines.json("near-1", "key", "create", *each) for each in (["revoked"], ["one", "--bucket", "wide"])]
        assert machines.json("near-1", "catalog", "rebuild")["objects"] == len(OBJECTS) + 5
        await_records(machines, len(OBJECTS) + 5)

        # Only far-1's node hears of these changes. far-2 keeps the record and the shard of the deleted object.
        machines.stop(("far-1", "coordinator"), ("far-2", "node"))
        near.delete("open/deleted")
        machines.run("near-1", "key", "revoke", "revoked")
        machines.run("near-1", "bucket", "set", "reopened", "--no-offline-reads")
        with machines.network.cut_off("far"):
            machines.start(("far-1", "coordinator"), ("far-2", "node"), registered=False)
            before = {host: index_rows(machines, host, "state") for host in SITES["far"]}
            assert far.stat("open/large").stale
            assert contents(far) == OBJECTS
            with pytest.raises(NotFound, match="may be stale"):
                far.get("open/deleted")
            assert contents(far, "converted") == {"a": OBJECTS["large"]}
            assert contents(far, "wide") == {}
            with pytest.raises(Unavailable, match="2 of the 3 shards"):
                far.get("wide/a")
            for bucket in ("closed", "reopened"):
                with pytest.raises(Unavailable, match="does not allow offline reads"):
                    far.get(f"{bucket}/a")
            for key in keys:
                token = f"{key['access_key']}.{key['secret_key']}"
                with machines.client("far-2", token=token, on_stale=lambda _: None) as client, pytest.raises(Denied):
                    client.get("open/docs/a")
            with machines.client("far-2") as client, pytest.warns(StaleWarning):
                client.get("open/docs/a")
            check_s3(machines)
            check_commands(machines)
            assert {host: index_rows(machines, host, "state") for host in SITES["far"]} == before
        await_nodes(machines)
        near.put("open/later", b"later")
        until(lambda: is_fresh(far, "open/later"), "the far site to return to normal")
        until(lambda: can_put(far, "open/docs/c"), "the far site to write again")
        with machines.s3("far-2", "far-1", machines.key) as s3:
            assert STALE_HEADER not in s3.get_object(Bucket="open", Key="later")["ResponseMetadata"]["HTTPHeaders"]

        # This time the coordinator runs when the link goes, and senders are told that there is no route.
        near.put("open/docs/a", b"new")
        until(lambda: is_recorded(machines, near.stat("open/docs/a").version), "the new record")
        with machines.network.link_down("far"):
            assert far.get("open/docs/a") == b"new"
        until(lambda: is_fresh(far, "open/later"), "the far site to return to normal")


def is_recorded(machines, version):
    return all(version in {row[0] for row in index_rows(machines, host, "versions")} for host in SITES["far"])


def check_commands(machines):
    folder = machines.directory / "got"
    runs = [
        machines.run("far-2", *arguments, "--json")
        for arguments in (["ls", "open"], ["stat", "open/large"], ["get", "open/large"], ["get", "-r", "open", folder])
    ]
    assert all(json.loads(done.stdout)["stale"] is True and done.stderr.count("may be stale") == 1 for done in runs)
    assert {key: (folder / key).read_bytes() for key in OBJECTS} == OBJECTS
    (folder / "elsewhere").write_text("An object that only other sites hold looks the same.")
    machines.run("far-2", "get", "-r", "--sync", "--delete", "open", folder, code=4)
    assert (folder / "elsewhere").exists()
    assert "Nothing was changed" in machines.run("far-2", "mv", "-r", "open/docs", "open/moved", code=4).stderr
    machines.run("far-2", "put", "-r", "--sync", folder / "docs", "open/docs", code=4)
