"""From a connection that failed to an error that names the way out."""

import errno
import os
import ssl

from backends.node.address import Address
from backends.protocol import Denied, Unreachable

# OpenSSL's X509_V_ERR numbers.
_NOT_YET_VALID, _EXPIRED = 9, 10
_WRONG_NAME = (62, 64)
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "UNKNOWN_PROTOCOL")


def explain(address: Address, error: BaseException) -> Unreachable:
    """Denied where the settings are at fault, so that nobody is told to replace the node."""
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    cause = printable(getattr(error, "strerror", None) or str(error) or type(error).__name__)
    if getattr(error, "errno", 0) in (errno.EMFILE, errno.ENFILE):
        return Denied(
            f"cannot connect to node {address}: {cause}; "
            "raise this process's limit (ulimit -n, LimitNOFILE=)"
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        return Denied(f"node {address} {_certificate_fault(address, error)}")
    if isinstance(error, ssl.SSLError) and error.reason in _NOT_TLS:
        return Denied(
            f"node {address} does not speak TLS; start it with --tls-cert and --tls-key, "
            "or write node:// in place of nodes://"
        )
    if address.ca_file and not _holds_certificates(address.ca_file):
        fault = "holds no certificate" if os.access(address.ca_file, os.R_OK) else "cannot be read"
        return Denied(
            f"node {address}: {address.ca_file} {fault}; "
            "ca= must name a copy of the node's certificate (node.crt), or of its authority's"
        )
    if not address.tls and isinstance(error, ConnectionResetError | BrokenPipeError):
        return Unreachable(
            f"node {address} hung up ({cause}); check that it runs, "
            "and if it was started with --tls-cert, write nodes:// in place of node://"
        )
    return Unreachable(
        f"node {address} does not answer ({cause}); "
        "check that it runs, and its address and TLS settings"
    )


def printable(text: str) -> str:
    """A node's words end up on terminals."""
    return "".join(each if each.isprintable() else " " for each in text[:500])


def _certificate_fault(address: Address, error: ssl.SSLCertVerificationError) -> str:
    renew = f"make a new one there with: strewfs node --make-cert {address.host}"
    if error.verify_code in _WRONG_NAME:
        return (
            f"has a certificate that is not for {address.host}; "
            f"use a name that it was made for, or {renew}"
        )
    if error.verify_code == _EXPIRED:
        return f"has a certificate that has expired; check this host's clock, or {renew}"
    if error.verify_code == _NOT_YET_VALID:
        return "has a certificate that is not valid yet; check the clocks of both hosts"
    if address.ca_file:
        return (
            f"has a certificate that {address.ca_file} does not vouch for "
            f"({error.verify_message}); if you gave the node a new one, copy its node.crt there"
        )
    return (
        f"has a certificate that this host does not trust ({error.verify_message}); "
        "copy the node's node.crt here, and add ?ca=PATH to its URL (&ca=PATH after another option)"
    )


def _holds_certificates(path: str) -> bool:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except OSError:
        return False
    return True
