"""The backup's format, and the files that a backup may replace."""

import random
import stat

import pytest
from msgspec import structs
from planaria.coordinator.settings import CoordinatorSettings
from planaria.deploy.provision import backup_file
from planaria.deploy.provision.backup import back_up_to_file
from planaria.deploy.provision.backup_file import BackedUpNode, Backup, decode_backup, encode_backup
from planaria.deploy.provision.host import parse_url_of
from planaria.protocol.errors import BadRequest, Conflict, Damaged, NewerFormat, NotFound

BACKUP = Backup(
    time=1.5,
    settings={"cluster": "c" * 32, "brokers": ["mqtts://a"]},
    files={"ca_file": b"\x00\xff"},
    nodes=(BackedUpNode("né", "1" * 32, "https://[::1]:7401"),),
)
TEXT = encode_backup(BACKUP).decode()
FORMAT_1 = """
-----BEGIN PLANARIA BACKUP, FORMAT 1-----
h6R0aW1lyz/4AAAAAAAAqHNldHRpbmdzgqdjbHVzdGVy2SBjY2NjY2NjY2NjY2NjY2NjY2NjY2Nj
Y2NjY2NjY2NjY6dicm9rZXJzkaltcXR0czovL2GlZmlsZXOBp2NhX2ZpbGXEAgD/p2tleXJpbmfA
pW5vZGVzkYOkbmFtZaNuw6moaWRlbnRpdHnZIDExMTExMTExMTExMTExMTExMTExMTExMTExMTEx
MTExo3VybLJodHRwczovL1s6OjFdOjc0MDGyb3RoZXJfY29vcmRpbmF0b3JzkKticm9rZXJfcG9y
dMA=
-----END PLANARIA BACKUP, SHA-256 ce1079704d39828ee542610dc6af7a4720201cb13b4adb7337ad243a9f0dd2e0-----
"""


def test_a_file_of_the_first_format_opens():
    assert decode_backup(FORMAT_1.encode(), "it") == BACKUP


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", " ").encode("utf-8-sig"),
        ("Voilà:\n" + "".join(f"> {line}\n" for line in TEXT.splitlines()) + "Bye").encode("cp1252"),
    ],
)
def test_it_survives_editors_and_mail(data):
    assert decode_backup(data, "it") == BACKUP


def test_every_truncation_is_refused():
    for length in range(len(TEXT.rstrip())):
        with pytest.raises((BadRequest, Damaged), match=r"is empty|not a backup|cut short"):
            decode_backup(TEXT[:length].encode(), "it")


def test_no_flipped_bit_gives_other_contents_or_passes_for_a_later_format():
    draw = random.Random(1)
    refused = 0
    for position in range(len(TEXT)):
        data = bytearray(TEXT.encode())
        data[position] ^= 1 << draw.randrange(8)
        try:
            assert decode_backup(bytes(data), "it") == BACKUP
        except (BadRequest, Damaged):
            refused += 1
    assert refused > 0.95 * len(TEXT)


def test_foreign_files_and_later_formats_are_named(monkeypatch):
    for data, words in ((random.Random(1).randbytes(999), "not a backup"), (2 * TEXT.encode(), "holds 2 backups")):
        with pytest.raises(BadRequest, match=words):
            decode_backup(data, "it")
    with monkeypatch.context() as patch:
        patch.setattr(backup_file, "FORMAT", 2)
        later = encode_backup(BACKUP)
    with pytest.raises(NewerFormat, match="format 2"):
        decode_backup(later, "it")


def test_a_backup_replaces_only_an_earlier_one_of_its_cluster_and_needs_no_catalog(tmp_path):
    (tmp_path / "catalog").write_bytes(b"no database" * 100)
    settings = CoordinatorSettings(
        cluster="c" * 32, cluster_key="k" * 32, catalog=f"sqlite:///{tmp_path}/catalog", brokers=("mqtts://a",)
    )
    path = tmp_path / "backup"
    for other in (b"notes", TEXT[:-20].encode(), encode_backup(structs.replace(BACKUP, settings={"cluster": "d"}))):
        path.write_bytes(other)
        with pytest.raises(Conflict):
            back_up_to_file(settings, None, path)
        assert path.read_bytes() == other
    with pytest.raises(NotFound):
        back_up_to_file(settings, None, tmp_path / "unmounted" / "backup")
    with pytest.raises(BadRequest, match="not a regular file"):
        back_up_to_file(settings, None, tmp_path)

    path.write_text(TEXT)
    path.chmod(0o644)
    assert not back_up_to_file(settings, None, path).recorded
    written = decode_backup(path.read_bytes(), "it")
    assert (written.settings["cluster_key"], written.nodes) == ("k" * 32, BACKUP.nodes)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("Node.Example", "https://node.example:7401"),
        ("::1", "https://[::1]:7401"),
        ("[::1]:9", "https://[::1]:9"),
        (" https://10.0.0.1:9/ ", "https://10.0.0.1:9"),
        *((text, None) for text in ("", "a:0", "a:b", "ftp://a", "https://a/b", "user@a", "a b", "[::1")),
    ],
)
def test_an_address_may_be_a_host_or_a_url(text, url):
    if url:
        assert parse_url_of("node", text) == url
    else:
        with pytest.raises(BadRequest, match="not the address of a node"):
            parse_url_of("node", text)
