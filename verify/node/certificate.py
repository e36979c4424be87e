"""Making a node's TLS key, and a certificate that clients are given a copy of to trust."""

import datetime
import ipaddress
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from backends.protocol import StrewfsError

# Nobody revokes it or reminds of it, and its end would take every node away on the same day.
_LIFETIME = datetime.timedelta(days=30 * 365)
_CLOCK_SLACK = datetime.timedelta(days=2)
_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


@dataclass(frozen=True, slots=True)
class MadeCertificate:
    hosts: tuple[str, ...]
    until: datetime.date


def make_certificate(hosts: Sequence[str], cert_file: str, key_file: str) -> MadeCertificate:
    """It vouches for no other certificate, so a client may trust several nodes' in one file."""
    names = list(dict.fromkeys(map(_general_name, hosts)))
    if os.path.abspath(cert_file) == os.path.abspath(key_file):
        raise StrewfsError("the key needs a file of its own, since clients get the certificate")
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    public, serial = key.public_key(), x509.random_serial_number()
    # OpenSSL finds a trusted certificate by its subject, so no two may have the same.
    subject = x509.Name.from_rfc4514_string(f"CN=strewfs node {serial:x}")
    certificate = (
        x509.CertificateBuilder(
            subject, subject, public, serial, now - _CLOCK_SLACK, now + _LIFETIME
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    _write_new(key_file, key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain), 0o600)
    try:
        _write_new(cert_file, certificate.public_bytes(pem), 0o644)
    except StrewfsError:
        os.unlink(key_file)
        raise
    return MadeCertificate(tuple(str(name.value) for name in names), (now + _LIFETIME).date())


def _general_name(host: str) -> x509.GeneralName:
    try:
        address = ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
    except ValueError:
        name = host.lower().removesuffix(".")
        if len(name) > 253 or not _NAME.fullmatch(name):
            raise StrewfsError(
                f"{host!r} is not a host's name or address; give it as clients write it, "
                "without scheme or port, such as nas.example.org or 192.0.2.7"
            ) from None
        return x509.DNSName(name)
    if address.is_unspecified:
        raise StrewfsError(f"{host} is for listening; give the address that clients connect to")
    return x509.IPAddress(address)


def _write_new(path: str, data: bytes, mode: int) -> None:
    try:
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with open(fd, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(fd)
        except OSError:
            os.unlink(path)
            raise
    except FileExistsError:
        raise StrewfsError(
            f"{path} exists, and clients may rely on it; move the old key and certificate away, "
            "or name other files with --tls-cert and --tls-key"
        ) from None
    except OSError as error:
        raise StrewfsError(f"cannot write {path}: {error.strerror}") from None
