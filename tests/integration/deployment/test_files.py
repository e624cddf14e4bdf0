"""Settings files, addresses, and the service and container files."""

import os
import re
import shlex
import subprocess
import sys

import msgspec
import pytest
import yaml
from planaria.cli.main import build
from planaria.client.settings import ClientSettings
from planaria.coordinator.settings import CoordinatorSettings
from planaria.deploy.provision.host import Address
from planaria.node.settings import NodeSettings
from planaria.protocol.errors import BadRequest
from planaria.runtime.settings import load_settings, read_values, update_values
from support.harness import ROOT
from support.system import require
from typer.main import get_command

DEPLOY = ROOT / "deploy"
CLIENT = (
    '# mine\ncoordinators = [\n  "https://a:1", # near\n  "https://[::1]:2",\n]\ntoken = "x.y"  # secret\nat = "é"\n'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_settings_read_alike_however_they_were_saved(tmp_path, monkeypatch, encoding, line_end):
    monkeypatch.delenv("PLANARIA_RETRY_SECONDS")
    (tmp_path / "client.toml").write_bytes(CLIENT.replace("\n", line_end).encode(encoding))
    expected = ClientSettings(coordinators=("https://a:1", "https://[::1]:2"), token="x.y", at="é")
    assert load_settings(ClientSettings, tmp_path / "client.toml") == expected


def test_the_environment_overrides_the_file_and_paths_follow_the_file(tmp_path, monkeypatch):
    (tmp_path / "client.toml").write_text(CLIENT + 'ca_file = "ca.crt"\n')
    monkeypatch.setenv("PLANARIA_COORDINATORS", "https://b:1, https://c:1")
    monkeypatch.setenv("PLANARIA_ALLOW_PLAINTEXT", "true")
    settings = load_settings(ClientSettings, tmp_path / "client.toml")
    assert settings.coordinators == ("https://b:1", "https://c:1") and settings.allow_plaintext
    assert settings.ca_file == str(tmp_path / "ca.crt")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (b'ca-file = "ca.crt"', "Did you mean ca_file"),
        (b'ca_file = ""', "ca_file is empty"),
        (b"```", "backticks"),
        ('ca_file =\u00a0"ca.crt"'.encode(), "no-break space"),
        ("ca_file = \u201cca.crt\u201d".encode(), "curly quotes"),
        ("# café".encode("cp1252"), "not Unicode text, at line 8"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, line, words):
    (tmp_path / "client.toml").write_bytes(CLIENT.encode() + line + b"\n")
    with pytest.raises(BadRequest, match=words):
        load_settings(ClientSettings, tmp_path / "client.toml")


def test_reading_settings_does_not_load_tomlkit(tmp_path):
    path = tmp_path / "settings.toml"
    path.write_text("allow_plaintext = true\n")
    script = (
        "import pathlib, sys; from planaria.runtime.settings import Settings, load_settings; "
        "print(load_settings(Settings, pathlib.Path(sys.argv[1])).allow_plaintext, 'tomlkit' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).split() == ["True", "False"]


def test_a_catalog_whose_path_would_depend_on_the_current_directory_is_refused():
    rest = {"cluster": "0" * 32, "cluster_key": "0" * 32, "brokers": ["mqtt://localhost"]}
    with pytest.raises(BadRequest, match="absolute path"):
        load_settings(CoordinatorSettings, None, catalog="sqlite:///catalog.sqlite", **rest)


@pytest.mark.parametrize("text", [CLIENT, CLIENT.rstrip(), CLIENT.replace("token", '"token"')])
def test_an_update_keeps_what_it_does_not_change(tmp_path, text):
    (path := tmp_path / "client.toml").write_text(text)
    update_values(path, {"coordinators": ("https://c:3",), "token": "x.y", "at": None, "ca_file": 'a "b"\\c'})
    assert read_values(path) == {"coordinators": ["https://c:3"], "token": "x.y", "ca_file": 'a "b"\\c'}
    assert "# mine" in path.read_text() and "# secret" in path.read_text()
    update_values(path, {"token": "z"})
    assert read_values(path)["token"] == "z"


def test_the_manual_lists_every_setting():
    page = (ROOT / "docs" / "settings.md").read_text()
    kinds = (ClientSettings, NodeSettings, CoordinatorSettings)
    fields = {field.name for kind in kinds for field in msgspec.structs.fields(kind)}
    assert {name for name in fields if f"`{name}`" not in page} == set()


@pytest.mark.parametrize(
    ("hosts", "url", "listen"),
    [
        (["localhost"], "https://localhost:1", "127.0.0.1:1"),
        (["127.0.0.2"], "https://127.0.0.2:1", "127.0.0.2:1"),
        (["Bücher.Example."], "https://xn--bcher-kva.example:1", "0.0.0.0:1"),
        (["localhost", "store.example"], "https://localhost:1", "0.0.0.0:1"),
        (["[2001:DB8::1]"], "https://[2001:db8::1]:1", "[::]:1"),
    ],
)
def test_an_address_gives_a_url_and_where_to_listen(hosts, url, listen):
    address = Address.of(hosts, 1)
    assert (address.url(), address.listen) == (url, listen)


@pytest.mark.parametrize("host", ["", "0.0.0.0", "::", "a:1", "https://a", "a b", "a\nuser root", "*.a", "10.1.0.256"])
def test_an_invalid_host_is_refused(host):
    with pytest.raises(BadRequest, match="not a host"):
        Address.of([host], 1)


def test_systemd_accepts_the_units(tmp_path):
    programs = {"/usr/local/bin/planaria": require("true"), "/usr/sbin/mosquitto": require("true")}
    for unit in (DEPLOY / "systemd").iterdir():
        text = re.sub(r"(?<=ExecStart=)\S+", lambda found: programs[found[0]], unit.read_text())
        (tmp_path / unit.name).write_text(text)
    done = subprocess.run([require("systemd-analyze", "systemd"), "verify", *tmp_path.iterdir()], capture_output=True)
    assert done.returncode == 0 and b"planaria" not in done.stderr, done.stderr


def test_compose_accepts_its_file_and_planaria_its_commands():
    command = [require("docker-compose"), "-f", DEPLOY / "compose.yaml", "config"]
    services = yaml.safe_load(subprocess.check_output(command, env={**os.environ, "CATALOG_PASSWORD": "x"}))["services"]
    commands = get_command(build(None)).commands
    for name, service in services.items():
        if name != "postgres":
            words = service["command"]
            _, role, *options = shlex.split(words) if isinstance(words, str) else words
            parsed = commands["init" if role == "first" else "join"].make_context(role, options).params
            assert parsed["host"][0] == name
