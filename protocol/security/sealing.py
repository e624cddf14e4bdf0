"""Sealing a message so that only one daemon can open it. No I/O.

A sealed message is the sender's single-use X25519 public key, followed by the ChaCha20-Poly1305 ciphertext. Its key
comes from HKDF-SHA-256 over the shared secret and both public keys. It is used once, so the nonce is zero.
Keys are hexadecimal text.
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..errors import BadRequest, Damaged

_KEY_BYTES = 32
_NONCE = bytes(12)


def new_key_pair() -> tuple[str, str]:
    """The private key, and the public one."""
    key = X25519PrivateKey.generate()
    return key.private_bytes_raw().hex(), key.public_key().public_bytes_raw().hex()


def seal(public_key: str, message: bytes) -> bytes:
    own = X25519PrivateKey.generate()
    sender = own.public_key().public_bytes_raw()
    try:
        receiver = bytes.fromhex(public_key)
        shared = own.exchange(X25519PublicKey.from_public_bytes(receiver))
    except ValueError:
        raise BadRequest("A daemon's public key is malformed.") from None
    return sender + _cipher(shared, sender, receiver).encrypt(_NONCE, message, None)


def unseal(private_key: str, sealed: bytes) -> bytes:
    sender = sealed[:_KEY_BYTES]
    try:
        own = X25519PrivateKey.from_private_bytes(bytes.fromhex(private_key))
        shared = own.exchange(X25519PublicKey.from_public_bytes(sender))
        return _cipher(shared, sender, own.public_key().public_bytes_raw()).decrypt(_NONCE, sealed[_KEY_BYTES:], None)
    except (ValueError, InvalidTag):
        raise Damaged("the cluster has recorded another key for it than the one it has") from None


def _cipher(shared: bytes, sender: bytes, receiver: bytes) -> ChaCha20Poly1305:
    derivation = HKDF(SHA256(), _KEY_BYTES, salt=None, info=b"planaria sealed secrets" + sender + receiver)
    return ChaCha20Poly1305(derivation.derive(shared))
