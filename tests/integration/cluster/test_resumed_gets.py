"""Gets that are interrupted or killed, and the gets that come after them."""

import os
import signal
import stat
import subprocess
import sys
from io import BytesIO

import pytest
from integration.recovery import history
from planaria.client import BadRequest, Conflict
from support.harness import KIB, MIB, noise, running

SIZE = 5 * MIB + 123
STOP_AT = 3 * MIB

_GET_AND_STOP = f"""
import os, signal, sys
from planaria.client import Client

def stop(done_bytes):
    if done_bytes >= {STOP_AT}:
        os.kill(os.getpid(), signal.SIGSTOP)

Client(sys.argv[1]).get_file(sys.argv[2], sys.argv[3], resume=sys.argv[4] == "True", progress=stop)
"""


class Interrupted(Exception):
    pass


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("home"), 3) as cluster:
        cluster.contents = history.Model(cluster)
        cluster.contents.put("default/tree/plain", SIZE)
        cluster.contents.complete(*cluster.contents.begin_upload("default/tree/parts", 2 * MIB + 1, 7, 3 * MIB))
        yield cluster


def interrupt(cluster, address, path, **options):
    def stop(done_bytes):
        if done_bytes >= STOP_AT:
            raise Interrupted

    with pytest.raises(Interrupted):
        cluster.client.get_file(address, path, progress=stop, **options)


def resume(cluster, address, path, **options):
    """Returns the first report of progress, which is what was kept if anything was."""
    reports = []
    cluster.client.get_file(address, path, resume=True, progress=reports.append, **options)
    assert os.listdir(path.parent) == [path.name]
    return reports[0]


def stopped_get(cluster, address, path, *, resume):
    process = subprocess.Popen([sys.executable, "-c", _GET_AND_STOP, cluster.home, address, path, str(resume)])
    assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
    return process


def left(directory, suffix):
    (path,) = directory.glob(f".planaria-*{suffix}")
    return path


@pytest.mark.parametrize("key", ["plain", "parts"])
@pytest.mark.parametrize(("first", "last"), [(None, None), (1000, 5 * MIB), (-5 * MIB + 9, None)])
def test_a_get_goes_on_from_what_was_kept(cluster, tmp_path, key, first, last):
    address = f"default/tree/{key}"
    (tmp_path / "out").write_bytes(b"old")
    interrupt(cluster, address, tmp_path / "out", resume=True, first=first, last=last)
    assert (tmp_path / "out").read_bytes() == b"old"
    assert resume(cluster, address, tmp_path / "out", first=first, last=last) >= STOP_AT
    assert (tmp_path / "out").read_bytes() == cluster.contents[address][first : last and last + 1]


@pytest.mark.parametrize(("first", "last"), [(1, None), (0, 99), (0, 4 * MIB)])
def test_another_range_takes_only_what_belongs_to_it(cluster, tmp_path, first, last):
    interrupt(cluster, "default/tree/plain", tmp_path / "out", resume=True)
    resume(cluster, "default/tree/plain", tmp_path / "out", first=first, last=last)
    assert (tmp_path / "out").read_bytes() == cluster.contents["default/tree/plain"][first : last and last + 1]


SPOILS = {
    "altered": lambda directory: history.overwrite(left(directory, ".part"), 2 * MIB + 5, b"other"),
    "zeroed": lambda directory: history.overwrite(left(directory, ".part"), 2 * MIB, bytes(4 * KIB)),
    "cut short": lambda directory: os.truncate(left(directory, ".part"), 2 * MIB + 5),
    "lengthened": lambda directory: os.truncate(left(directory, ".part"), 2 * SIZE),
    "journal torn": lambda directory: os.truncate(left(directory, ".sums"), 73),
    "journal altered": lambda directory: history.overwrite(left(directory, ".sums"), 64, b"\xff" * 8),
    "journal empty": lambda directory: os.truncate(left(directory, ".sums"), 0),
    "journal missing": lambda directory: left(directory, ".sums").unlink(),
    "file missing": lambda directory: left(directory, ".part").unlink(),
}


@pytest.mark.parametrize("spoil", SPOILS)
def test_only_what_is_intact_is_kept(cluster, tmp_path, spoil):
    interrupt(cluster, "default/tree/parts", tmp_path / "out", resume=True)
    SPOILS[spoil](tmp_path)
    first_report = resume(cluster, "default/tree/parts", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == cluster.contents["default/tree/parts"]
    if spoil in ("altered", "zeroed", "cut short"):
        assert MIB < first_report < STOP_AT


def test_an_object_that_has_changed_is_fetched_from_its_beginning(cluster, tmp_path):
    cluster.client.put("default/changing", noise(SIZE, 1))
    interrupt(cluster, "default/changing", tmp_path / "out", resume=True)
    cluster.client.put("default/changing", noise(SIZE, 2), metadata={"mode": "100400"})
    resume(cluster, "default/changing", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == noise(SIZE, 2)
    assert stat.S_IMODE((tmp_path / "out").stat().st_mode) == 0o400


def test_gets_to_one_destination_share_no_file_and_a_killed_one_is_resumed(cluster, tmp_path):
    path = tmp_path / "out"
    process = stopped_get(cluster, "default/tree/plain", path, resume=True)
    try:
        with pytest.raises(Conflict, match="being written by another get"):
            cluster.client.get_file("default/tree/plain", path, resume=True)
        cluster.client.get_file("default/tree/parts", path)
        assert path.read_bytes() == cluster.contents["default/tree/parts"]
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert resume(cluster, "default/tree/plain", path) >= STOP_AT
    assert path.read_bytes() == cluster.contents["default/tree/plain"]


def test_the_next_get_removes_what_is_not_resumed(cluster, tmp_path):
    interrupt(cluster, "default/tree/plain", tmp_path / "out")
    assert not os.listdir(tmp_path)
    interrupt(cluster, "default/tree/plain", tmp_path / "out", resume=True)
    process = stopped_get(cluster, "default/tree/plain", tmp_path / "out", resume=False)
    process.kill()
    process.wait()
    assert list(tmp_path.iterdir()) == [left(tmp_path, ".part")]
    cluster.cli("get", "default/tree/plain", tmp_path / "out")
    assert os.listdir(tmp_path) == ["out"]


def test_a_link_in_the_place_of_a_partial_file_is_not_followed(cluster, tmp_path):
    interrupt(cluster, "default/tree/plain", tmp_path / "out", resume=True)
    partial = left(tmp_path, ".part")
    kept = partial.read_bytes()
    partial.symlink_to(partial.rename(tmp_path / "precious"))
    cluster.client.get_file("default/tree/plain", tmp_path / "out", resume=True)
    assert (tmp_path / "out").read_bytes() == cluster.contents["default/tree/plain"]
    assert (tmp_path / "precious").read_bytes() == kept


def test_a_stream_cannot_be_resumed(cluster, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for destination in ("-", tmp_path / "pipe", "/dev/stdout"):
        done = cluster.cli("get", "default/tree/plain", destination, "--resume", code=2)
        assert "cannot be resumed" in done.stderr and not done.stdout
    with pytest.raises(BadRequest, match="cannot be resumed"):
        cluster.client.get_file("default/tree/plain", BytesIO(), resume=True)


def test_a_recursive_get_fetches_only_what_is_not_finished(cluster, tmp_path):
    cluster.client.get_folder("default/tree", tmp_path, resume=True)
    (tmp_path / "plain").unlink()
    interrupt(cluster, "default/tree/plain", tmp_path / "plain", resume=True)
    inodes = {"parts": (tmp_path / "parts").stat().st_ino, "plain": left(tmp_path, ".part").stat().st_ino}
    with left(tmp_path, ".part").open("rb"):  # so that its inode is not used again
        result = cluster.json("get", "-r", "default/tree", tmp_path, "--resume")
    assert (result["objects"], result["unchanged"]) == (1, 1)
    assert {path.name: path.stat().st_ino for path in tmp_path.iterdir()} == inodes
    assert (tmp_path / "plain").read_bytes() == cluster.contents["default/tree/plain"]


def test_a_sync_neither_stores_nor_counts_partial_files(cluster, tmp_path):
    cluster.client.get_folder("default/tree", tmp_path)
    for name in ("plain", "gone"):
        interrupt(cluster, "default/tree/plain", tmp_path / name, resume=True)
    stored = cluster.client.put_folder("default/again", tmp_path, sync=True, dry_run=True)
    assert sorted(stored.to_transfer) == ["default/again/parts", "default/again/plain"]
    assert not cluster.client.get_folder("default/tree", tmp_path, sync=True, delete=True, dry_run=True).to_delete
    assert len(os.listdir(tmp_path)) == 6
    result = cluster.client.get_folder("default/tree", tmp_path, sync=True, delete=True)
    assert (result.unchanged, result.deleted, result.failed) == (2, 0, {})
    assert sorted(os.listdir(tmp_path)) == ["parts", "plain"]
