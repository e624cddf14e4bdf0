"""`planaria cluster`: processes come and go, and the data stays."""

import shutil
import socket
import stat
import subprocess
from contextlib import suppress

import psutil
import pytest
from support.harness import MIB, Cluster, noise, planaria, until


def processes_of(home):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(str(home) in argument for argument in process.cmdline()):
                found.append(process)
    return found


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path / 'a home? #1 é 100% "$HOME"')
    yield cluster
    if cluster.local.home.exists():
        cluster.local.kill(cluster.local.names())


def test_down_and_up_lose_nothing(cluster):
    cluster.cli("cluster", "up", "--nodes", 3, forked=False)
    data = noise(MIB)
    cluster.cli("put", "-", "default/a", input=data)
    assert cluster.json("cluster", "up")["started"] == []
    assert "3 nodes already" in cluster.cli("cluster", "up", "--nodes", 2, code=2).stderr
    assert "node-2 joined" in cluster.cli("cluster", "logs").text

    state = cluster.local.home.load()
    for process in processes_of(cluster.home):
        assert {connection.laddr.ip for connection in process.net_connections("tcp")} == {"127.0.0.1"}
        assert state.key not in " ".join(process.cmdline()) and state.broker_password not in " ".join(process.cmdline())
    for path in (path for path in cluster.home.rglob("*") if path.is_file()):
        with suppress(FileNotFoundError):
            if any(secret.encode() in path.read_bytes() for secret in (state.key, state.broker_password)):
                assert (stat.S_IMODE(path.stat().st_mode), path.suffix == ".log") == (0o600, False), path

    cluster.cli("cluster", "down")
    assert not processes_of(cluster.home)
    assert "cluster up" in cluster.cli("ls", code=4).stderr
    taken = {name: state.ports[name] for name in ("coordinator", "gateway")}
    with (
        socket.create_server(("127.0.0.1", taken["coordinator"])),
        socket.create_server(("127.0.0.1", taken["gateway"])),
    ):
        warnings = cluster.cli("cluster", "up").stderr
        for name, port in taken.items():
            new_port = cluster.local.home.load().ports[name]
            assert f"Port {port} is taken, so the {name} is at http://127.0.0.1:{new_port} from now on" in warnings
        assert cluster.cli("get", "default/a", "-").stdout == data
    assert cluster.json("status")["objects"] == {"healthy": 1, "degraded": 0, "unreadable": 0}

    cluster.cli("cluster", "kill", *cluster.local.names())
    assert not processes_of(cluster.home)
    cluster.cli("cluster", "up")
    assert cluster.cli("get", "default/a", "-").stdout == data


def test_a_home_that_is_moved_keeps_its_processes_and_a_copy_has_none(tmp_path):
    first, copy, renamed, elsewhere = (Cluster(tmp_path / name) for name in ("first", "copy", "renamed", "elsewhere"))
    try:
        first.local.up(2, gateway=False)
        first.cli("put", "-", "default/a", input=b"a")
        shutil.copytree(first.home, copy.home)
        assert copy.json("cluster", "down")["stopped"] == []

        first.home.rename(renamed.home)
        assert copy.json("cluster", "down")["stopped"] == []
        assert "was moved while it ran" in renamed.cli("cluster", "up").stderr
        assert not processes_of(first.home) and renamed.cli("get", "default/a", "-").stdout == b"a"

        shutil.copytree(renamed.home, elsewhere.home)  # as a move to another file system does
        shutil.rmtree(renamed.home)
        assert sorted(elsewhere.json("cluster", "down")["stopped"]) == sorted(elsewhere.local.names())
        assert not processes_of(tmp_path)
    finally:
        for cluster in (first, renamed, elsewhere):
            if cluster.local.home.exists():
                cluster.local.kill(cluster.local.names())


def test_kill_wipe_and_start(cluster):
    cluster.local.up(4)
    data = noise(MIB)
    cluster.cli("put", "-", "default/a", input=data)
    cluster.cli("cluster", "kill", "broker")
    assert cluster.cli("get", "default/a", "-").stdout == data
    until(lambda: any("needs a broker" in note for note in cluster.status().notes), "a note about the broker")
    cluster.cli("cluster", "kill", "coordinator")
    cluster.cli("cluster", "start", "coordinator", "broker")
    cluster.cli("cluster", "kill", "node-1", "--wipe")
    assert not cluster.data_dir("node-1").path.exists()
    cluster.cli("cluster", "start", "node-1")
    cluster.cli("repair", "run")
    assert cluster.cli("get", "default/a", "-", "--from", "node-1,node-2").stdout == data

    cluster.kill("node-2")
    cluster.data_dir("node-2").path.rename(cluster.home / "unmounted")
    assert "mount it" in cluster.cli("cluster", "start", "node-2", code=1).stderr
    assert not cluster.data_dir("node-2").path.exists()

    with subprocess.Popen(["sleep", "600"]) as bystander:  # stands for a process that got node-2's old id
        cluster.local.home.pid_file("node-2").write_text(str(bystander.pid))
        assert cluster.json("cluster", "kill", "node-2")["killed"] == []
        cluster.cli("cluster", "down")
        assert bystander.poll() is None
        bystander.kill()


def test_a_node_name_is_never_read_as_a_path_or_an_option(cluster, tmp_path):
    names = ["no", "../up", "A b/#+$x", "-rf"]
    (tmp_path / "t.yaml").write_text("nodes:\n" + "".join(f'  "{name}": {{}}\n' for name in names))
    cluster.cli("cluster", "up", "--topology", tmp_path / "t.yaml")
    nodes = cluster.json("status")["nodes"]
    assert sorted(node["name"] for node in nodes) == sorted(names)
    assert len(list((cluster.home / "cluster" / "nodes").iterdir())) == len(names)
    cluster.cli("put", "-", "default/a", input=b"a")
    cluster.cli("cluster", "kill", "--wipe", "--", "../up", "-rf")
    assert cluster.cli("get", "default/a", "-").stdout == b"a"


@pytest.mark.parametrize(
    ("options", "words"),
    [("--nodes 1", "from 2 to 200"), ("--nodes 1000000000", "from 2 to 200"), ("--broker http://x", "mqtt://")],
)
def test_an_impossible_cluster_is_refused_before_it_exists(cluster, options, words):
    assert words in cluster.cli("cluster", "up", *options.split(), code=2).stderr
    assert not cluster.local.home.exists()


def test_a_start_that_fails_leaves_no_process(cluster):
    refusal = cluster.cli("cluster", "up", "--nodes", 2, "--catalog", "mysql://x", code=None)
    assert refusal.returncode and "postgresql://" in refusal.stderr
    assert not processes_of(cluster.home)
    cluster.cli("cluster", "up", "--catalog", f"sqlite:///{cluster.home.parent}/own.sqlite")
    assert cluster.json("ls") == {"objects": []}


def test_the_credentials_of_another_cluster_are_not_overwritten(tmp_path):
    text = 'coordinators = ["http://127.0.0.1:9"]\ntoken = "precious"\n'
    (tmp_path / "client.toml").write_text(text)
    assert "another cluster" in planaria(tmp_path, "cluster", "up", code=2).stderr
    assert (tmp_path / "client.toml").read_text() == text


def test_the_launcher_keeps_the_comments_in_a_settings_file(cluster):
    path = cluster.local.home.settings_file("coordinator")
    path.parent.mkdir(parents=True)
    path.write_text("# Our nodes reboot slowly.\ngrace_seconds = 900  # fifteen minutes\n")
    cluster.cli("cluster", "up", "--nodes", 2)
    assert "# Our nodes reboot slowly.\ngrace_seconds = 900  # fifteen minutes\n" in path.read_text()
    assert "cluster_key" in path.read_text()
