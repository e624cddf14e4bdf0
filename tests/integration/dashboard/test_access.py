"""Who gets into the dashboard, and who does not."""

import asyncio
import http.client
import json
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest
from planaria.client.settings import find_settings
from planaria.coordinator.catalog.database import Catalog
from planaria.coordinator.dashboard import sessions
from planaria.protocol.formats.registry import Credential
from planaria.protocol.ids import new_id
from planaria.protocol.messages import operator_api
from playwright.sync_api import expect
from support.harness import MIB, noise, running, until

ACTIONS = ["overview", "list", "controls", "stat", "ticket", "start", "stop", "switch"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("home"), 3) as cluster:
        yield cluster


def connect(cluster):
    return closing(http.client.HTTPConnection(urlsplit(find_settings(cluster.home).coordinators[0]).netloc, timeout=60))


def send(cluster, path, body=None, token="", method=None, headers=None):
    data = json.dumps(body).encode() if isinstance(body, dict) else body
    with connect(cluster) as connection:
        method = method or ("GET" if data is None else "POST")
        connection.request(method, f"/dashboard/{path}", data, {"Authorization": f"Bearer {token}", **(headers or {})})
        response = connection.getresponse()
        response.body = response.read()
    return response


@pytest.fixture
def session(cluster, address):
    return json.loads(send(cluster, "api/sign-in", {"code": address().partition("=")[2]}).body)


def issue_token(cluster, name, role):
    return cluster.call(operator_api.ISSUE_CREDENTIAL, Credential(new_id(), name, role)).token


def test_the_commands_address_signs_in_once_and_holds_no_lasting_secret(cluster, visit, tmp_path):
    opener = tmp_path / "browser"
    opener.write_text(f'#!/bin/sh\necho "$1" > {tmp_path}/opened\n')
    opener.chmod(0o700)
    url = cluster.cli("dashboard", "--open", env={"BROWSER": str(opener)}).text.strip()
    assert (tmp_path / "opened").read_text().strip() == url
    secret = find_settings(cluster.home).token.partition(".")[2]
    page = visit(url)
    expect(page.locator(".node.up")).to_have_count(3)
    assert page.url == url.partition("#")[0]
    assert not page.context.cookies()
    session = page.evaluate("() => Object.values(sessionStorage).join()")
    assert secret not in url + session
    expect(visit(url).get_by_role("alert")).to_contain_text("has been used")

    page.reload()
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("One-time code")).to_be_visible()
    assert send(cluster, "api/overview", {}, session).status == 401
    logs = cluster.local.home.log_file("coordinator").read_text()
    assert session not in logs and url.partition("=")[2] not in logs


def test_revoking_the_credentials_ends_the_session(cluster, visit):
    login = cluster.json("dashboard", env={"PLANARIA_TOKEN": issue_token(cluster, "night-shift", "admin")})
    assert login["url"] == f"{login['page']}#code={login['code']}"
    page = visit(login["url"])
    expect(page.locator(".node.up")).to_have_count(3)
    cluster.call(operator_api.REVOKE_CREDENTIAL, operator_api.CredentialRef("night-shift"))
    expect(page.get_by_role("alert")).to_contain_text("revoked")
    assert page.locator(".node").count() == 0


def test_only_operators_get_a_code(cluster):
    result = cluster.cli("dashboard", env={"PLANARIA_TOKEN": issue_token(cluster, "writer", "write")}, code=1)
    assert "role write" in result.stderr and not result.text


def test_every_action_needs_a_session(cluster, address, session):
    cluster.client.put("default/kept", b"kept")
    ticket = json.loads(send(cluster, "api/ticket", {"bucket": "default", "key": "kept"}, session).body)
    for token in ("", "wrong", address().partition("=")[2], ticket):
        assert {send(cluster, f"api/{name}", {}, token).status for name in ACTIONS} == {401}
        assert send(cluster, "api/upload?bucket=default&key=new", b"x", token, "PUT").status == 401
    assert send(cluster, "api/sign-in", {"code": session}).status == 401
    assert send(cluster, f"download/{session}").status == 401
    assert send(cluster, "api/overview", {}, session).status == 200
    for body in (b"", b"[", b"\xff", b'{"node": 1}', b" " * 70_000):
        assert send(cluster, "api/switch", body, session).status == 400
    assert send(cluster, "api/switch", {"node": "coordinator", "on": False}, session).status == 404
    assert send(cluster, "..%2Froutes.py").status == 404


def test_a_download_is_an_attachment_and_its_link_works_once(cluster, session):
    cluster.client.put('default/a/b"\r\n.svg', b"<svg/>", headers={"content-type": "image/svg+xml"})
    ticket = json.loads(send(cluster, "api/ticket", {"bucket": "default", "key": 'a/b"\r\n.svg'}, session).body)
    response = send(cluster, f"download/{ticket}")
    assert response.body == b"<svg/>"
    assert response.headers["Content-Type"] == "application/octet-stream"
    assert response.headers["Content-Disposition"] == "attachment; filename*=UTF-8''b%22_r_n.svg"
    assert "sandbox" in response.headers["Content-Security-Policy"]
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert send(cluster, f"download/{ticket}").status == 401


def test_an_upload_replaces_nothing_unasked_nor_when_it_breaks_off(cluster, session):
    cluster.client.put("default/old", b"old")
    assert send(cluster, "api/upload?bucket=default&key=old", b"new", session, "PUT").status == 412
    token = cluster.json("metrics", "token")["token"]
    with connect(cluster) as connection:
        headers = {"Authorization": f"Bearer {session}", "Content-Length": str(20 * MIB)}
        connection.request("PUT", "/dashboard/api/upload?bucket=default&key=old&replace", noise(12 * MIB), headers)

    def refused():
        with connect(cluster) as connection:
            connection.request("GET", "/metrics", headers={"Authorization": f"Bearer {token}"})
            return b'code="400",method="PUT"' in connection.getresponse().read()

    until(refused, "the end of the upload")
    assert cluster.client.get("default/old") == b"old"


def test_a_download_that_fails_midway_never_looks_whole(cluster, session):
    data = noise(96 * MIB)  # more than the sockets on its way can hold
    cluster.client.put("default/large", data)
    ticket = json.loads(send(cluster, "api/ticket", {"bucket": "default", "key": "large"}, session).body)
    with connect(cluster) as connection:
        connection.request("GET", f"/dashboard/download/{ticket}")
        response = connection.getresponse()
        cluster.kill(*cluster.nodes)
        with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
            response.read()
    cluster.start(*cluster.nodes)


@contextmanager
def other_site():
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


TRY_EVERYTHING = """async ([base, session, code, ticket]) => {
  const body = JSON.stringify({ node: "node-1", on: false });
  const attempts = [
    fetch(base + "api/switch", { method: "POST", body, mode: "no-cors", credentials: "include" }),
    fetch(base + "api/switch", { method: "POST", body, headers: { Authorization: `Bearer ${session}` } }),
    fetch(base + "api/sign-in", { method: "POST", body: JSON.stringify({ code }) }),
    fetch(base + "download/" + ticket),
  ];
  const frame = Object.assign(document.createElement("iframe"), { src: base });
  await new Promise((resolve) => { frame.onload = resolve; document.body.append(frame); });
  return [(await Promise.allSettled(attempts)).map((result) => result.status), sessionStorage.length, document.cookie];
}"""


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"], ids=["another port", "another site"])
def test_another_page_cannot_act_even_with_the_secrets(cluster, visit, address, session, host):
    page = visit(address())
    expect(page.locator(".node.up")).to_have_count(3)
    cluster.client.put("default/kept", b"kept")
    ticket = json.loads(send(cluster, "api/ticket", {"bucket": "default", "key": "kept"}, session).body)
    code = address().partition("=")[2]
    other = page.context.new_page()
    with other_site() as port:
        other.goto(f"http://{host}:{port}/")
        assert other.evaluate(TRY_EVERYTHING, [page.url, session, code, ticket]) == [["rejected"] * 4, 0, ""]
        assert other.frames[1].url.startswith("chrome-error:")
    older_browser = {"Origin": f"http://{host}:{port}"}
    assert send(cluster, "api/switch", {"node": "node-1", "on": False}, session, headers=older_browser).status == 403
    assert cluster.local.pid("node-1")
    assert send(cluster, "api/sign-in", {"code": code}).status == 200  # neither was consumed
    assert send(cluster, f"download/{ticket}").body == b"kept"


def test_secrets_expire_are_consumed_once_and_are_bounded(tmp_path, monkeypatch):
    async def scenario():
        with closing(Catalog(f"sqlite:///{tmp_path}/catalog", new_id())) as catalog:
            store = sessions.SessionStore(catalog)
            raced, late, session = [await store.issue(kind, "admin") for kind in ("code", "code", "session")]
            assert sum(map(bool, await asyncio.gather(*(store.consume("code", raced) for _ in range(8))))) == 1
            tickets = [await store.issue("ticket", "admin") for _ in range(101)]
            assert not await store.find("ticket", tickets[0]) and await store.find("ticket", tickets[1])
            now = time.time()
            assert await store.find("code", late)
            monkeypatch.setattr(time, "time", lambda: now + 301)
            assert not await store.consume("code", late) and await store.find("session", session)
            monkeypatch.setattr(time, "time", lambda: now + 12 * 3600 + 1)
            assert not await store.find("session", session)

    with ThreadPoolExecutor(1) as thread:  # Playwright's event loop may occupy this one
        thread.submit(asyncio.run, scenario()).result()


def test_a_read_only_sign_in_watches_and_downloads_and_changes_nothing(cluster, visit):
    cluster.client.put("default/shown", b"to be read")
    page = visit(cluster.json("dashboard", "--read-only")["url"])
    expect(page.get_by_role("banner")).to_contain_text("Read-only")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download shown").click()
    assert download.value.path().read_bytes() == b"to be read"
    labels = page.locator("button, select").evaluate_all("(all) => all.map((each) => each.ariaLabel ?? each.innerText)")
    assert "Sign out" in labels
    assert not [label for label in labels if re.search("Upload|Repair|repair|Scrub|Kill|Start", label)]

    session = page.evaluate("Object.values(sessionStorage)[0]")
    request = {"bucket": "default", "key": "shown", "paused": True, "name": "scrub", "node": "node-1", "on": False}
    statuses = {action: send(cluster, f"api/{action}", request, session).status for action in ACTIONS}
    statuses["upload"] = send(cluster, "api/upload?bucket=default&key=new", b"x", session, "PUT").status
    assert statuses == dict.fromkeys(statuses, 403) | dict.fromkeys(["overview", "list", "stat", "ticket"], 200)
    assert cluster.local.pid("node-1") and not cluster.status().repair.paused
