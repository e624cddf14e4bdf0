"""A coordinator's signed statement of its own URL, by which a node learns of one that is new or has moved. No I/O.

A node sends its secret to the coordinators that it knows. So the statement is signed with the CA's key, which only
coordinators have, and not with the nodes' secret. It is `coordinator.URL.SIGNATURE`, with both parts in hexadecimal.
Replaying one gains nothing: it can only name an address that a coordinator has had, and TLS still guards that address.
"""

from ..errors import Denied

_PREFIX = "coordinator"


def sign_introduction(authority_key: str, cluster: str, url: str) -> str:
    from .certificates import sign  # slow to load, and seldom needed

    return f"{_PREFIX}.{url.encode().hex()}.{sign(authority_key, _statement(cluster, url)).hex()}"


def introduced_url(authorities: str, cluster: str, introduction: str) -> str:
    """The URL, if one of these CAs has signed it for this cluster. Raises Denied otherwise."""
    refusal = Denied("This needs an introduction that the cluster's CA has signed.")
    try:
        prefix, encoded_url, encoded_signature = introduction.split(".")
        url = bytes.fromhex(encoded_url).decode()
        signature = bytes.fromhex(encoded_signature)
    except ValueError:
        raise refusal from None
    from .certificates import is_signed

    if prefix != _PREFIX or not is_signed(authorities, _statement(cluster, url), signature):
        raise refusal
    return url


def _statement(cluster: str, url: str) -> bytes:
    """No certificate begins like this, so the signature cannot pass for a certificate's."""
    return f"planaria introduction\0{cluster}\0{url}".encode()
