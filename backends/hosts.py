"""One name for each host that backends lie on, however an address spells it."""

import ipaddress
import socket


def host_domain(host: str) -> str:
    """A failure domain. It rests on the address and not on the host's word, which may be a lie."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return f"host {host}"
    addresses = [ipaddress.ip_address(entry[4][0]) for entry in found]
    if any(address.is_loopback for address in addresses):
        return "this host"
    return f"host {min(addresses, key=lambda address: (address.version, address.packed))}"
