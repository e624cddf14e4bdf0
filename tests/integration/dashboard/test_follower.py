"""The dashboard and the metrics of a coordinator that does not lead, over TLS and with no local cluster of its own."""

import json

import pytest
from planaria.protocol.messages.operator_api import METRICS_TOKEN
from planaria.protocol.messages.route import Empty
from planaria.protocol.security import certificates
from planaria.runtime.settings import read_values, save_values
from playwright.sync_api import expect
from support.harness import MIB, PLANARIA, free_port, noise, popen, running, until
from support.servers import listens, postgresql


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with postgresql() as server, running(tmp_path_factory.mktemp("home"), 2, catalog=server.database()) as cluster:
        yield cluster


@pytest.fixture
def follower(cluster, tmp_path):
    authority = certificates.Authority.new("0" * 32)
    key = certificates.new_key()
    port = free_port()
    certificate = authority.certify(certificates.signing_request(key), "coordinator", ["127.0.0.1"])
    values = read_values(cluster.local.home.settings_file("coordinator"))
    for name, text in {"ca_file": authority.certificate, "cert_file": certificate, "key_file": key}.items():
        (tmp_path / name).write_text(text)
        values[name] = name
    save_values(tmp_path / "settings.toml", {**values, "listen": f"127.0.0.1:{port}", "local_home_dir": None})
    with popen([*PLANARIA, "coordinator", "run", "--settings", tmp_path / "settings.toml"]) as process:
        try:
            until(lambda: process.poll() is not None or listens(port), "the second coordinator")
            yield f"https://127.0.0.1:{port}"
        finally:
            process.kill()


def test_a_follower_serves_the_page_and_reports_the_cluster_once_it_leads(cluster, follower, visit, address):
    page = visit(f"{follower}/dashboard#{address().partition('#')[2]}", ignore_https_errors=True)
    data = noise(2 * MIB)
    expect(page.locator(".node.up")).to_have_count(2)
    assert page.get_by_role("button", name="Kill").count() == 0
    page.locator("#files").set_input_files({"name": "a", "mimeType": "text/plain", "buffer": data})
    with page.expect_download() as download:
        page.get_by_role("button", name="Download a").click()
    assert download.value.path().read_bytes() == data

    headers = json.dumps({"Authorization": f"Bearer {cluster.call(METRICS_TOKEN, Empty())}"})

    def scrape():
        return page.evaluate(f"() => fetch('/metrics', {{ headers: {headers} }}).then((response) => response.text())")

    assert "planaria_coordinator_leading 0" in scrape() and "planaria_objects" not in scrape()
    cluster.kill("coordinator")
    expect(page.get_by_role("region", name="Events")).to_contain_text(f"the coordinator at {follower} leads")
    assert 'planaria_objects{health="healthy"} 1' in scrape()
