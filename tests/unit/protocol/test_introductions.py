"""Only the CA's key can tell a node where a coordinator is."""

import pytest
from planaria.protocol.errors import Denied
from planaria.protocol.security.certificates import Authority, new_key
from planaria.protocol.security.introductions import introduced_url, sign_introduction

URL = "https://[2001:db8::1]:7400"
OURS = Authority.new("ours")
INTRODUCTION = sign_introduction(OURS.key, "ours", URL)


def test_any_trusted_authority_may_sign():
    assert introduced_url(Authority.new("former").certificate + OURS.certificate, "ours", INTRODUCTION) == URL


@pytest.mark.parametrize(
    ("authorities", "introduction"),
    [
        ("", INTRODUCTION),
        (OURS.certificate, sign_introduction(new_key(), "ours", URL)),
        (OURS.certificate, sign_introduction(OURS.key, "theirs", URL)),
        (OURS.certificate, INTRODUCTION.replace(URL.encode().hex(), b"https://other".hex())),
        *((OURS.certificate, text) for text in ("", "..", "coordinator.ff.00", "é.é.é", INTRODUCTION[:-2])),
    ],
    ids=range(9),
)
def test_anything_else_is_refused(authorities, introduction):
    with pytest.raises(Denied):
        introduced_url(authorities, "ours", introduction)
