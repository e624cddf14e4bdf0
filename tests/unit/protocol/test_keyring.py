"""The stages of a rotation, sealing, and certificates across changes of the CA."""

import asyncio
import ssl
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs
from planaria.protocol.errors import BadRequest, Damaged, Denied, Unreachable
from planaria.protocol.formats.envelope import pack, unpack
from planaria.protocol.messages.join_api import LIST_COORDINATORS
from planaria.protocol.messages.route import Empty
from planaria.protocol.security import certificates, sealing, tls, tokens
from planaria.protocol.security.certificates import Authority
from planaria.protocol.security.keyring import (
    SECRET_NAMES,
    AuthorityFiles,
    Keyring,
    Recipient,
    advanced,
    cancelled,
    requested,
)
from planaria.protocol.transport.http_client import Http
from planaria.runtime.http_server import add_route, new_app, serving
from planaria.runtime.settings import DaemonSettings
from support.strategies import seeded

AUTHORITY = Authority.new("c" * 32)
FIELDS = {
    "cluster-key": "cluster_key",
    "nodes": "node_token",
    "metrics": "metrics_token",
    "broker": "broker_password",
    "ca": "authority",
}


def first():
    keyring = Keyring.first("k" * 64, "password")
    authority = AuthorityFiles(AUTHORITY.certificate, AUTHORITY.key)
    return structs.replace(keyring, settled=structs.replace(keyring.settled, authority=authority))


def to_the_end(keyring):
    history = [keyring]
    while history[-1].stage or history[-1].queued or history[-1].repeated:
        history.append(advanced(history[-1], now=1.0))
    return history


@seeded(60)
@given(st.lists(st.sets(st.sampled_from(SECRET_NAMES), min_size=1) | st.sampled_from(["advance"] * 4 + ["cancel"])))
def test_daemons_one_keyring_apart_accept_each_other(steps):
    history = [first()]
    for number, step in enumerate(steps):
        keyring = history[-1]
        if step == "advance":
            history.append(advanced(keyring, now=1.0))
        elif step == "cancel":
            history.append(cancelled(keyring, str(number)))
        else:
            history.append(requested(keyring, str(number), step, ()))
    history += to_the_end(history[-1])[1:]
    for earlier, later in pairwise(history):
        assert later.serial == earlier.serial + 1
        assert earlier.in_use in later.shared and later.in_use in earlier.shared
        assert later.daemon_version != earlier.daemon_version or later.shared == earlier.shared
        assert later.cluster_key(0) == "k" * 64
        assert unpack(pack(later), Keyring) == later
    assert len(history[-1].accepted) == 1


@pytest.mark.parametrize("name", SECRET_NAMES)
def test_a_rotation_changes_what_was_asked_for_and_what_derives_from_it(name):
    before = first()
    after = to_the_end(requested(before, "request", [name], ()))[-1]
    changed = {
        each for each, field in FIELDS.items() if getattr(before.settled, field) != getattr(after.settled, field)
    }
    assert (
        changed
        == after.changed_at.keys()
        == {name, *{"cluster-key": ["nodes", "metrics"], "nodes": ["metrics"]}.get(name, [])}
    )
    assert (after.invitation_key == before.invitation_key) == (name == "metrics")


def test_no_new_broker_password_exists_while_the_old_secret_of_the_nodes_is_accepted():
    old = first().settled
    for keyring in to_the_end(requested(first(), "request", SECRET_NAMES, ())):
        if any(each.node_token == old.node_token for each in keyring.accepted):
            assert {each.broker_password for each in keyring.accepted} == {old.broker_password}


def test_the_last_tokens_are_made_only_once_the_old_ca_is_refused_and_no_evicted_address_is_called_until_then():
    history = to_the_end(requested(first(), "request", SECRET_NAMES, (), evicted_urls=["https://stolen"]))
    last = history[-1].settled
    for keyring in history:
        if AUTHORITY.certificate in keyring.authorities:
            assert keyring.will_change("nodes") and keyring.evicted_urls
            assert not {last.node_token, last.cluster_key} & {
                secret for each in keyring.accepted for secret in (each.node_token, each.cluster_key)
            }
    assert not history[-1].evicted_urls


def test_asking_again_adds_nothing_unless_a_daemon_is_evicted():
    nodes = [Recipient("node", name, name, None) for name in ("a", "b")]
    under_way = advanced(requested(first(), "1", ["nodes"], nodes), now=1.0)
    again = requested(under_way, "2", ["nodes"], [*nodes, Recipient("node", "latecomer", "c", None)])
    assert (again.queued, again.recipients) == ((), tuple(nodes))
    evicting = requested(under_way, "3", ["nodes"], nodes, evicted=["a"])
    assert (evicting.queued, evicting.recipients, evicting.evicted) == (("nodes", "metrics"), (nodes[1],), ("a",))


def test_a_signer_accepts_the_other_token_and_signs_with_its_own():
    both = tokens.Signer.of("new", ["new", "old"])
    assert both.verify(tokens.Signer("old").grant("read", "version", 0, 0)).subject == "version"
    assert tokens.Signer("new").verify(both.grant("read", "version", 0, 0))
    with pytest.raises(Denied):
        both.verify(tokens.Signer("older").grant("read", "version", 0, 0))


def test_no_secret_shows_in_a_keyrings_text():
    assert "kkkk" not in f"{first()} {first().settled!r}"


def test_only_the_one_key_opens_a_sealed_message_and_only_if_it_is_intact():
    private, public = sealing.new_key_pair()
    sealed = sealing.seal(public, b"the secret")
    assert sealing.unseal(private, sealed) == b"the secret" and b"secret" not in sealed
    flipped = [sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :] for at in range(len(sealed))]
    for key, message in [(sealing.new_key_pair()[0], sealed), (private, b""), *((private, each) for each in flipped)]:
        with pytest.raises(Damaged):
            sealing.unseal(key, message)
    with pytest.raises(BadRequest):
        sealing.seal("00" * 32, b"")


def shake_hands(client_context, server_context):
    to_client, to_server = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(to_client, to_server, server_hostname="localhost")
    server = server_context.wrap_bio(to_server, to_client, server_side=True)
    for side in (client, server):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()


def test_contexts_follow_their_files_through_changes_of_the_ca(tmp_path):
    ca_file, cert_file, key_file = (tmp_path / name for name in ("ca.crt", "node.crt", "node.key"))
    key_file.write_text(certificates.new_key())
    request = certificates.signing_request(key_file.read_text())
    original = AUTHORITY.certify(request, "node", ["localhost"])
    cert_file.write_text(original)
    ca_file.write_text(AUTHORITY.certificate)
    client = tls.client_context(str(ca_file))
    server = tls.server_context(str(cert_file), str(key_file))
    stolen = tmp_path / "stolen.crt"
    stolen.write_text(original)
    thief = tls.server_context(str(stolen), str(key_file))
    pinned = ssl.create_default_context(cadata=AUTHORITY.certificate)
    pinned.verify_flags |= ssl.VERIFY_X509_STRICT

    authority = AUTHORITY
    for _ in range(32):
        authority = authority.successor()
        cert_file.write_text(authority.renew(original))
        ca_file.write_text(certificates.with_authorities(ca_file.read_text(), [authority.certificate]))
        tls.reload_changed_files(client, server)
        shake_hands(client, server)
        shake_hands(pinned, server)
        with pytest.raises(ssl.SSLCertVerificationError):
            shake_hands(client, thief)

    cert_file.write_text("half a file")
    with pytest.raises(BadRequest, match="cannot be used"):
        tls.reload_changed_files(server)
    shake_hands(client, server)


def test_other_authorities_stay_in_the_file():
    foreign = Authority.new("f" * 32).certificate
    new = AUTHORITY.successor().certificate
    assert certificates.with_authorities(foreign + AUTHORITY.certificate, [new]) == new + foreign
    assert certificates.are_of_one_cluster(AUTHORITY.certificate, new)
    assert not certificates.are_of_one_cluster(foreign, new)


def test_a_call_uses_no_connection_from_before_a_change_of_the_ca(tmp_path):
    ca_file, cert_file, key_file = (tmp_path / name for name in ("ca.crt", "thief.crt", "thief.key"))
    ca_file.write_text(AUTHORITY.certificate)
    key_file.write_text(certificates.new_key())
    cert_file.write_text(AUTHORITY.certify(certificates.signing_request(key_file.read_text()), "node", ["127.0.0.1"]))
    seen = []

    async def note(token):
        seen.append(token)

    async def respond(_caller, _request):
        return []

    async def call_twice():
        app = new_app()
        add_route(app, LIST_COORDINATORS, note, respond)
        http = Http(str(ca_file))
        async with serving(app, DaemonSettings(cert_file=str(cert_file), key_file=str(key_file))) as url, http.session:
            await http.call(url, "old", LIST_COORDINATORS, Empty())
            ca_file.write_text(AUTHORITY.successor().certificate)
            tls.reload_changed_files(tls.client_context(str(ca_file)))
            with pytest.raises(Unreachable, match="CERTIFICATE_VERIFY_FAILED"):
                await http.call(url, "new", LIST_COORDINATORS, Empty())

    asyncio.run(call_twice())
    assert seen == ["old"]
