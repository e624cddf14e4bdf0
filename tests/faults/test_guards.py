"""Every route refuses missing, expired and wrongly scoped credentials. The daemons themselves list the routes."""

import json
import time

import msgspec
import pytest
from faults.raw_http import call_errors, send
from hypothesis import given
from hypothesis import strategies as st
from planaria.client import Client, Denied
from planaria.protocol.formats.registry import Credential
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api, node_api, operator_api
from planaria.protocol.messages.join_api import invitation
from planaria.protocol.security import tokens
from planaria.protocol.security.tokens import metrics_token
from support.harness import KIB, noise
from support.strategies import ROUTES, seeded, values_of

PUBLIC = {"/", "/dashboard", "/dashboard/", "/dashboard/{name}"}  # the page's own files
PUBLIC |= {"/dashboard/api/sign-out"}  # ends only the session that it is shown

# What each kind of caller may reach. A route that is not named here must be for the admin alone.
READING = {"locate", "list", "suspect", "get-bucket", "list-buckets", "show-bucket", "list-parts", "list-uploads"}
READING |= {"hold-version", "release-version", "report-failure", "list-landmarks", "sum-usage"}
READING |= {"is-cut-off", "offline-locate", "offline-list", "offline-get-bucket", "offline-list-buckets"}
NAMING_NO_BUCKET = {"is-cut-off", "offline-list-buckets", "list-buckets", "report-failure", "list-landmarks"}
WRITING = {"begin", "renew", "abandon", "commit", "delete", "create-bucket", "delete-bucket"}
WRITING |= {"create-upload", "complete-upload", "abort-upload"}
ALLOWED_ROUTES = {
    "read": READING | {"roster", "list-authorities"},
    "write": READING | WRITING | {"roster", "list-authorities"},
    "node": {"register", "roster", "list-authorities"},
    "gateway": {
        "get-credential",
        "enroll",
        "metrics-token",
        "announce-gateway",
        "is-cut-off",
        "offline-get-credential",
        "roster",
        "list-authorities",
    },
    "invited": {"join"},
}


@pytest.fixture(scope="module")
def cluster(launcher, tmp_path_factory):
    route_lists = tmp_path_factory.mktemp("routes")

    def prepare(cluster):
        for name in ("coordinator", "node-1"):
            cluster.injections[name].append(("record_routes", str(route_lists / name)))

    with launcher.cluster(tmp_path_factory.mktemp("guards"), 3, prepare=prepare) as cluster:
        cluster.client.create_bucket("other")
        cluster.key = cluster.local.home.load().key
        cluster.identity = cluster.data_dir("node-1").identity().identity
        cluster.signer = tokens.Signer(tokens.token_of(cluster.key, tokens.NODE))
        cluster.urls = {"coordinator": cluster.status().coordinator, "node-1": cluster.status().nodes[0].url}
        cluster.routes = {
            name: [*json.loads((route_lists / name).read_text()), ["GET", "/metrics"]] for name in cluster.urls
        }
        yield cluster


def issue(cluster, role, buckets=None):
    return cluster.call(operator_api.ISSUE_CREDENTIAL, Credential(new_id(), new_id(), role, buckets))


def reached(cluster, daemon, token):
    """The routes that do not refuse this token."""
    names = set()
    for method, pattern in cluster.routes[daemon]:
        path = pattern.format(segment="0" * 32, index=0, round="0" * 32, ticket="0" * 32, name="")
        body = b'{"code": "guessed"}' if path.endswith("sign-in") else b"\x90"
        if pattern not in PUBLIC and send(cluster.urls[daemon], method, path, token, body)[0] not in (401, 403):
            names.add(pattern.removeprefix("/v1/"))
    return names


def test_every_route_of_the_protocol_is_among_those_tried(cluster):
    assert ROUTES.keys() <= {path for routes in cluster.routes.values() for _, path in routes}


@pytest.mark.parametrize("daemon", ["coordinator", "node-1"])
def test_no_route_takes_what_is_missing_forged_expired_or_revoked(cluster, daemon):
    revoked = issue(cluster, "admin")
    foreign_key = "another cluster's key"
    now = time.time()
    cluster.call(operator_api.REVOKE_CREDENTIAL, operator_api.CredentialRef(revoked.credential.id))
    genuine = cluster.signer.grant("manage", cluster.identity, 0, now)
    long_ago = now - tokens.GRANT_SECONDS - 60
    expired = [cluster.signer.grant(verb, cluster.identity, 0, long_ago) for verb in ("read", "write", "manage")]
    for token in (
        *(None, ".", "admin", "admin.", "1.manage....", "\xe9" * 50, genuine[:-1], genuine.replace(".0.", ".1.")),
        *(tokens.token_of(foreign_key, name) for name in (tokens.ADMIN, tokens.NODE, tokens.GATEWAY)),
        tokens.Signer(foreign_key).grant("manage", cluster.identity, 0, now),
        tokens.token_of(cluster.key, "never-issued"),
        invitation(cluster.key, "node", now - 1),
        revoked.token,
        *expired,
    ):
        assert not reached(cluster, daemon, token), token


def test_each_role_reaches_its_own_routes_and_no_node(cluster):
    callers = {role: issue(cluster, role).token for role in ("read", "write")}
    callers |= {name: tokens.token_of(cluster.key, name) for name in (tokens.NODE, tokens.GATEWAY)}
    callers |= {"invited": invitation(cluster.key, "node", time.time() + 600)}
    assert {role: reached(cluster, "coordinator", token) for role, token in callers.items()} == ALLOWED_ROUTES
    for token in (*callers.values(), tokens.token_of(cluster.key, tokens.ADMIN)):
        assert not reached(cluster, "node-1", token)
    for daemon in cluster.urls:
        assert reached(cluster, daemon, metrics_token(cluster.signer.node_token)) - {"/metrics/nodes"} == {"/metrics"}


def test_a_grant_opens_one_verb(cluster):
    def reach(verb, subject):
        grant = cluster.signer.grant(verb, subject, 0, time.time())
        assert not reached(cluster, "coordinator", grant)
        return reached(cluster, "node-1", grant)

    assert reach("read", cluster.identity) == {"read-small", "shards/{segment}.{index}.{round}"}
    assert reach("write", cluster.identity) == {"write-small", "shards"}
    assert not reach("manage", new_id())
    assert not any("small" in name or "shards" in name for name in reach("manage", cluster.identity))


def test_a_grant_to_read_opens_one_version(cluster):
    url = cluster.urls["node-1"]
    grants = {}
    shards = {}
    for key, size in (("small", 100), ("large", 200 * KIB)):
        cluster.client.put(f"default/{key}", noise(size))
        grants[key] = cluster.call(client_api.LOCATE, client_api.Locate("default", key)).grant
        shards[key] = dict(cluster.copies(f"default/{key}"))["node-1"]
    path = f"{node_api.SHARDS_PATH}/{shards['large']}"
    assert [send(url, "GET", path, grants[key], None)[0] for key in ("large", "small")] == [200, 403]
    expired = cluster.signer.grant("read", cluster.client.stat("default/small").version, 0, 0)
    reads = [node_api.ReadSmall(grant, shards["small"]) for grant in (grants["small"], grants["large"], expired, "")]
    errors = call_errors(url, node_api.READ_SMALL, grants["small"], reads)
    assert [error and error.kind for error in errors] == [None, "Denied", "Denied", "Denied"]


def test_a_grant_to_write_opens_one_segment_and_only_receipts_commit_it(cluster):
    mine, theirs = (cluster.call(client_api.BEGIN, client_api.Begin("default", key)) for key in ("mine", "theirs"))
    (target,) = (target for target in theirs.targets if target.node == "node-1")
    write = node_api.WriteSmall(mine.grant, theirs.segment, target.index, target.identity, b"")
    assert call_errors(target.url, node_api.WRITE_SMALL, mine.grant, [write])[0].kind == "Denied"
    head = msgspec.msgpack.encode(node_api.UploadHead(theirs.segment, target))
    assert send(target.url, "PUT", node_api.SHARDS_PATH, mine.grant, len(head).to_bytes(4, "little") + head)[0] == 403
    forged = [node_api.Receipt(node.index, node.identity, "0" * 40) for node in mine.targets]
    commit = client_api.Commit("default", mine.segment, forged, "0" * 64)
    admin = tokens.token_of(cluster.key, tokens.ADMIN)
    assert "was not stored" in call_errors(cluster.urls["coordinator"], client_api.COMMIT, admin, [commit])[0].message


@pytest.fixture(scope="module")
def limited(cluster):
    return issue(cluster, "write", ("other",)).token


@pytest.mark.parametrize("name", sorted((READING | WRITING) - NAMING_NO_BUCKET))
@seeded(2)
@given(data=st.data())
def test_credentials_for_one_bucket_open_no_other(cluster, limited, name, data):
    route = ROUTES[f"/v1/{name}"]
    request = data.draw(values_of(route.request, bucket=st.just("default" if name != "commit" else "0" * 32)))
    assert call_errors(cluster.urls["coordinator"], route, limited, [request])[0].kind == "Denied"


def test_another_buckets_name_does_not_open_a_lease_or_a_listing(cluster, limited):
    lease = cluster.call(client_api.BEGIN, client_api.Begin("default", "theirs"))
    url = cluster.urls["coordinator"]
    lease_ref = client_api.LeaseRef("other", lease.segment.id)
    assert call_errors(url, client_api.RENEW, limited, [lease_ref])[0]
    assert call_errors(url, client_api.COMMIT, limited, [client_api.Commit("other", lease.segment, [], "0" * 64)])[0]
    call_errors(url, client_api.ABANDON, limited, [lease_ref])
    cluster.call(client_api.RENEW, client_api.LeaseRef("default", lease.segment.id))
    with Client(cluster.home, token=limited) as client:
        assert [bucket.name for bucket in client.buckets()] == ["other"]
        with pytest.raises(Denied):
            client.get("default/theirs")


def test_no_secret_reaches_a_log(cluster):
    state = cluster.local.home.load()
    secrets = [state.key, state.broker_password, *(tokens.secret_of(state.key, name) for name in ("admin", "node"))]
    assert send(cluster.urls["coordinator"], "POST", "/v1/status", f"admin.{secrets[2]}" + "x" * 10_000)[0] == 400
    logs = "".join(cluster.local.home.log_file(name).read_text() for name in cluster.local.names())
    assert not [secret for secret in secrets if secret in logs]
