"""The cluster's certificate authority, and the keys and certificates of its daemons. All are PEM text. No I/O."""

import ipaddress
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..errors import BadRequest

_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)  # where the clock of a host with no clock battery starts
_AUTHORITY_DAYS = 30 * 365
_DAEMON_DAYS = 10 * 365
_DNS_LABEL = r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?"
_USAGES = (
    "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign crl_sign "
    "encipher_only decipher_only"
)


def new_key() -> str:
    key = ec.generate_private_key(ec.SECP256R1())  # the one curve that browsers and every S3 client take
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def signing_request(key: str) -> str:
    """What goes to the authority in place of the key."""
    request = x509.CertificateSigningRequestBuilder().subject_name(_name("planaria"))
    return request.sign(_load_key(key), hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def check_host(host: str) -> str:
    """A host's name or address, in the form in which TLS compares it."""
    try:
        address = ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
    except ValueError:
        if name := _dns_name(host):
            return name
    else:
        if not address.is_unspecified and "%" not in host:
            return str(address)
    raise BadRequest(
        f"{host[:80]!a} is not a host that others can connect to. Give a DNS name or an IP address, with no port."
    )


def _dns_name(host: str) -> str | None:
    try:
        name = host.encode("idna").decode().lower().removesuffix(".")
    except UnicodeError:
        return None
    is_well_formed = len(name) <= 253 and re.fullmatch(rf"{_DNS_LABEL}(\.{_DNS_LABEL})*", name)
    is_numeric = not name.strip("0123456789.")  # a mistyped IPv4 address
    return name if is_well_formed and not is_numeric else None


@dataclass(frozen=True, repr=False)
class Authority:
    certificate: str
    key: str

    @classmethod
    def new(cls, cluster: str) -> "Authority":
        key = new_key()
        name = _name(f"Planaria {cluster[:8]}")
        public = _load_key(key).public_key()
        builder = (
            _builder(name, name, _AUTHORITY_DAYS)
            .public_key(public)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_usage("key_cert_sign"), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        )
        return cls(_signed(builder, key), key)

    def certify(self, request: str, role: str, hosts: Sequence[str]) -> str:
        """A server's certificate for these hosts. Of the request, only the public key is used."""
        try:
            parsed = x509.load_pem_x509_csr(request.encode())
            is_signed = parsed.is_signature_valid
        except ValueError:
            is_signed = False
        if not is_signed:
            raise BadRequest("The certificate request is malformed, or was not signed with its own key.")
        names = [_alternative_name(check_host(host)) for host in hosts]
        if role == "gateway":  # S3 clients put the bucket's name before the host's
            names += [x509.DNSName(f"*.{name.value}") for name in names if isinstance(name, x509.DNSName)]
        issuer = x509.load_pem_x509_certificate(self.certificate.encode()).subject
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(_load_key(self.key).public_key())
        builder = (
            _builder(_name(f"Planaria {role}"), issuer, _DAEMON_DAYS)
            .public_key(parsed.public_key())
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage("digital_signature"), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(signer, critical=False)
        )
        return _signed(builder, self.key)


def hosts_in(certificate: str) -> list[str]:
    """The hosts that a certificate was asked for, in the order in which they were given."""
    try:
        extensions = x509.load_pem_x509_certificate(certificate.encode()).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, x509.ExtensionNotFound):
        raise BadRequest("This machine's certificate is damaged. Give its address again, with --host.") from None
    return [str(name.value) for name in names if not str(name.value).startswith("*")]


def sign(key: str, message: bytes) -> bytes:
    return _load_key(key).sign(message, ec.ECDSA(hashes.SHA256()))


def is_signed(authorities: str, message: bytes, signature: bytes) -> bool:
    """Whether the key of any of these certificates made the signature."""
    try:
        keys = [certificate.public_key() for certificate in x509.load_pem_x509_certificates(authorities.encode())]
    except ValueError:
        return False
    for key in keys:
        if isinstance(key, ec.EllipticCurvePublicKey):
            with suppress(InvalidSignature):
                key.verify(signature, message, ec.ECDSA(hashes.SHA256()))
                return True
    return False


def _load_key(key: str) -> ec.EllipticCurvePrivateKey:
    with suppress(ValueError, TypeError):
        loaded = serialization.load_pem_private_key(key.encode(), None)
        if isinstance(loaded, ec.EllipticCurvePrivateKey):
            return loaded
    raise BadRequest(
        "A key file is damaged, or is not one that Planaria made. "
        "Restore it if it is ca.key; remove any other, and `planaria join` makes a new one."
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _usage(allowed: str) -> x509.KeyUsage:
    return x509.KeyUsage(**{usage: usage == allowed for usage in _USAGES.split()})


def _builder(subject: x509.Name, issuer: x509.Name, days: int) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(datetime.now(UTC) + timedelta(days))
    )


def _signed(builder: x509.CertificateBuilder, key: str) -> str:
    return builder.sign(_load_key(key), hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()
