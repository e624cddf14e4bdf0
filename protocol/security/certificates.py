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
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..errors import BadRequest

_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)  # where the clock of a host with no clock battery starts
_AUTHORITY_DAYS = 30 * 365
_DAEMON_DAYS = 10 * 365
_NAME_PREFIX = "Planaria "
_MOST_LINKS = 32  # each adds about 400 bytes to every handshake
_PEM_PATTERN = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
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
    """Every CA of one cluster has the same name. Each certifies the key of the next, in what is here called a link.

    Daemons present the links with their certificates, so a client that trusts only an earlier CA still connects. That
    is a key rollover: a link is self-issued, and so does not count against a limit on the length of a path.
    """

    certificate: str
    key: str
    links: tuple[str, ...] = ()  # the latest first

    @classmethod
    def new(cls, cluster: str) -> "Authority":
        key = new_key()
        return cls(_signed(_authority_builder(_name(f"{_NAME_PREFIX}{cluster[:8]}"), key), key), key)

    def successor(self) -> "Authority":
        key = new_key()
        builder = _authority_builder(_load(self.certificate).subject, key)
        link = _signed(builder.add_extension(self._identifier(), critical=False), self.key)
        certificate = _signed(_authority_builder(_load(self.certificate).subject, key), key)
        return Authority(certificate, key, (link, *self.links)[:_MOST_LINKS])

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
        return self._issue(_name(f"{_NAME_PREFIX}{role}"), parsed.public_key(), x509.SubjectAlternativeName(names))

    def renew(self, certificate: str) -> str:
        """A new certificate for the same key and hosts. The caller has checked that the old one is the cluster's."""
        old = _load(certificate)
        hosts = old.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return self._issue(old.subject, old.public_key(), hosts)

    def _issue(self, subject: x509.Name, key: CertificatePublicKeyTypes, hosts: x509.SubjectAlternativeName) -> str:
        builder = (
            _builder(subject, _load(self.certificate).subject, _DAEMON_DAYS)
            .public_key(key)
            .add_extension(hosts, critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage("digital_signature"), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(self._identifier(), critical=False)
        )
        return _signed(builder, self.key) + "".join(self.links)

    def _identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(_load_key(self.key).public_key())


def _authority_builder(name: x509.Name, key: str) -> x509.CertificateBuilder:
    public = _load_key(key).public_key()
    return (
        _builder(name, name, _AUTHORITY_DAYS)
        .public_key(public)
        # Go counts links against a limit on the path's length, so there is none.
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(_usage("key_cert_sign"), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
    )


def split(text: str) -> list[str]:
    """Each certificate in the text of a file."""
    return [f"{found}\n" for found in _PEM_PATTERN.findall(text)]


def expiry(certificate: str) -> int:
    """In seconds since 1970."""
    return int(_load(certificate).not_valid_after_utc.timestamp())


def is_from_planaria(certificate: str) -> bool:
    return _load(certificate).issuer.rfc4514_string().startswith(f"CN={_NAME_PREFIX}")


def is_issued_by(certificate: str, authority_certificate: str) -> bool:
    try:
        _load(certificate).verify_directly_issued_by(_load(authority_certificate))
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def certificate_of_key(text: str, key: str) -> str:
    """That one of the certificates in a CA file which belongs to this key."""
    public = _load_key(key).public_key()
    for certificate in split(text):
        if _load(certificate).public_key() == public:
            return certificate
    raise BadRequest("No certificate in ca_file belongs to the key in ca_key_file. Restore both from the backup.")


def with_authorities(text: str, authorities: Sequence[str]) -> str:
    """The text of a CA file, with these in place of the cluster's own CAs."""
    names = {_load(authority).subject for authority in authorities}
    return "".join([*authorities, *(other for other in split(text) if _load(other).subject not in names)])


def are_of_one_cluster(text: str, other_text: str) -> bool:
    """Whether two CA files are the same, or hold CAs that one cluster has had."""
    names, other_names = (
        {_load(certificate).subject for certificate in split(each) if is_from_planaria(certificate)}
        for each in (text, other_text)
    )
    return text.split() == other_text.split() or bool(names & other_names)


def _load(certificate: str) -> x509.Certificate:
    """The first, if there are several."""
    try:
        return x509.load_pem_x509_certificate(certificate.encode())
    except ValueError:
        raise BadRequest("A certificate is damaged. `planaria join` fetches a new one.") from None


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
