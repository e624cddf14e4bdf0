"""Who is given new secrets, what a stage waits for, and what `status` says of certificates."""

import pytest
from msgspec import structs
from planaria.coordinator.catalog.keyrings import Peer
from planaria.coordinator.model.cluster_view import NodeView
from planaria.coordinator.model.registry import Registry
from planaria.coordinator.rotation import admission
from planaria.coordinator.rotation.parties import ANSWER_SECONDS, node_party, peer_parties, waits_for_daemons
from planaria.coordinator.rotation.wording import certificate_notes
from planaria.protocol.formats.envelope import pack
from planaria.protocol.formats.registry import Entry, NodeRecord
from planaria.protocol.messages.secrets_api import SecretsReport
from planaria.protocol.security.keyring import Keyring, Recipient, advanced, requested

DAY = 86_400
KEY, OTHER_KEY = "a" * 64, "b" * 64
MEMBER, RELEASED, STOLEN, STRANGER = (digit * 32 for digit in "1234")
FIRST = Keyring.first("k" * 64, None)
RECIPIENTS = [
    Recipient("node", MEMBER, "member", KEY),
    Recipient("node", RELEASED, "released", None),
    Recipient("node", STOLEN, "stolen", "c" * 64),
    Recipient("coordinator", "https://released", "https://released", None),
    Recipient("gateway", "id", "10.0.0.9", None),
]


def at_stage(stage, names=("cluster-key",), force=False):
    keyring = requested(FIRST, "request", names, RECIPIENTS, evicted=[STOLEN], force=force)
    while keyring.stage != stage:
        keyring = advanced(keyring, now=1.0)
    return keyring


@pytest.mark.parametrize(
    ("stage", "identity", "name", "key", "has_newest_token", "registers", "is_recorded"),
    [
        ("prepare", STRANGER, "new", OTHER_KEY, True, False, False),
        ("prepare", STRANGER, "new", KEY, True, False, False),
        ("prepare", STRANGER, "member", KEY, True, True, True),  # with a new disk
        ("prepare", STRANGER, "stolen", "c" * 64, True, False, False),  # likewise
        ("accept", STRANGER, "new", OTHER_KEY, False, False, False),
        ("accept", STRANGER, "new", OTHER_KEY, True, True, True),
        ("accept", MEMBER, "member", OTHER_KEY, False, False, False),
        ("accept", MEMBER, "member", KEY, False, False, True),  # it fetches the new token first
        ("accept", RELEASED, "released", OTHER_KEY, False, True, True),  # upgraded meanwhile
    ],
)
def test_an_old_token_lets_no_new_node_in(stage, identity, name, key, has_newest_token, registers, is_recorded):
    keyring = at_stage(stage)
    caller = Recipient("node", identity, name, key)
    assert admission.may_register(keyring, Registry(), caller, has_newest_token=has_newest_token) == registers
    assert admission.may_record_node(keyring, caller, has_newest_token=has_newest_token) == is_recorded


@pytest.mark.parametrize(
    ("earlier_id", "admitted"), [("https://released", True), ("https://new", False), (RELEASED, False), (MEMBER, False)]
)
def test_an_old_token_enrolls_only_a_daemon_that_was_waited_for(earlier_id, admitted):
    assert admission.may_enroll(at_stage("accept"), OTHER_KEY, earlier_id, has_newest_token=False) == admitted


def test_an_older_catalog_does_not_let_an_evicted_node_in_and_a_lost_one_keeps_no_member_out():
    record = NodeRecord(STOLEN, "stolen", "https://stolen", 1, public_key="c" * 64)
    older = Registry().after([Entry("member", STOLEN, 1, pack(record))])
    assert admission.is_key_of_node(FIRST, older, "c" * 64)
    assert not admission.is_key_of_node(at_stage("refuse"), older, "c" * 64)
    assert admission.is_key_of_node(at_stage("refuse"), Registry(), KEY)


def coordinator(url, cluster_key):
    return Peer("coordinator", url, SecretsReport(KEY), admission.proof_of(cluster_key, KEY))


@pytest.mark.parametrize("stage", ["prepare", "accept", "use", "refuse"])
def test_a_leaked_backup_and_the_catalog_do_not_yield_the_new_keyring(stage):
    keyring = at_stage(stage)
    assert not admission.coordinator_keys(keyring, {KEY: coordinator("https://thief", "k" * 64)})
    assert admission.coordinator_keys(keyring, {KEY: coordinator("https://new", keyring.accepted[0].cluster_key)})
    upgraded = admission.coordinator_keys(keyring, {KEY: coordinator("https://released", "k" * 64)})
    assert bool(upgraded) == (stage == "prepare")


def test_a_coordinator_that_is_upgraded_during_a_change_follows_it_to_its_end():
    keyring = at_stage("prepare", names=("cluster-key", "ca"))
    peers = {KEY: coordinator("https://released", keyring.accepted[0].cluster_key)}
    parties = peer_parties(keyring, peers, {"https://released": ("rotation",)}, now=0)
    keyring = admission.with_learnt_keys(keyring, [party.recipient for party in parties])
    while keyring.stage:
        keyring = advanced(keyring, now=1.0)
        assert admission.coordinator_keys(keyring, peers) == {KEY}


def node(keyring, name, *, state="up", features=("rotation",), recorded=KEY, **report):
    view = NodeView(name, name, f"https://{name}", state, 100, False, 0, 0, features=features)
    reported = SecretsReport(**{"public_key": KEY, "version": keyring.daemon_version, **report}) if features else None
    return node_party(keyring, view, recorded, reported)


@pytest.mark.parametrize(
    ("how", "wait", "waits_when_forced"),
    [
        ({}, None, False),
        ({"state": "down", "version": ""}, None, False),
        ({"version": ""}, "odd", True),
        ({"version": "", "problem": "it cannot write x"}, "odd: it cannot write x", False),
        ({"features": ()}, "odd: it is of an older release", False),
        ({"features": (), "state": "down"}, "odd: it is of an older release", False),
        ({"state": "down", "recorded": None}, "odd: it is down, and", False),
        ({"public_key": OTHER_KEY}, "odd: the cluster does not know its key", False),
    ],
)
def test_what_a_stage_waits_for(how, wait, waits_when_forced):
    for force in (False, True):
        keyring = at_stage("accept", force=force)
        parties = [node(keyring, "one"), node(keyring, "two"), node(keyring, "odd", **how)]
        waits = waits_for_daemons(keyring, parties, 0, ())
        if wait and (waits_when_forced or not force):
            assert len(waits) == 1 and waits[0].startswith(wait)
        else:
            assert waits == []


def test_a_leader_that_reaches_few_nodes_waits():
    keyring = at_stage("accept")
    parties = [node(keyring, "one"), node(keyring, "two", state="down"), node(keyring, "three", state="lost")]
    assert "half of the nodes" in waits_for_daemons(keyring, parties, 1000, ())[0]


def test_a_silent_gateway_is_waited_for_once_and_released_daemons_until_they_are_upgraded():
    keyring = at_stage("accept")
    silent = list(peer_parties(keyring, {KEY: Peer("gateway", "https://s3", SecretsReport(KEY))}, {}, now=0))
    assert waits_for_daemons(keyring, silent, 0, ()) == ["the gateway at https://s3"]
    assert waits_for_daemons(keyring, silent, ANSWER_SECONDS, ()) == waits_for_daemons(keyring, silent, 0, [KEY]) == []
    released = list(peer_parties(keyring, {"id": Peer("gateway", "10.0.0.9")}, {"https://released": ()}, now=0))
    (wait,) = waits_for_daemons(keyring, released, 1000, ())
    assert wait.startswith("the coordinator at https://released, the gateway at 10.0.0.9: it is of an older release")
    assert "gateway" not in waits_for_daemons(structs.replace(keyring, changing=("nodes",)), released, 1000, ())[0]


def test_status_warns_of_each_certificate_that_will_not_renew_itself():
    parties = [
        node(FIRST, "fine", certificate_expires=400 * DAY, renews_certificate=True),
        node(FIRST, "acme", certificate_expires=40 * DAY),
        node(FIRST, "foreign", certificate_expires=10 * DAY),
        node(FIRST, "stuck", certificate_expires=200 * DAY, renews_certificate=True, problem="it cannot write x"),
        node(FIRST, "released", features=()),
    ]
    notes = list(certificate_notes(parties, {"released": -DAY}, {"mqtts://b": 5 * DAY}, 100 * DAY, now=0))
    assert [note.partition(". ")[0] for note in notes] == [
        "The certificate of foreign expires in 10 d",
        "The certificate of stuck expires in 200 d",
        "The certificate of released has expired",
        "The certificate of the broker at mqtts://b expires in 5 d",
        "The cluster's CA expires in 100 d",
    ]
    assert "replace its file" in notes[0] and "it cannot write x" in notes[1]
