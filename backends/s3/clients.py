"""The two S3 clients, set up from one account and from nothing else.

obstore is fast and light, and carries the everyday requests. botocore is loaded only for what
obstore cannot do: see `Retry-After`, tell a slow upload from a dead one, versions and part copies.
"""

import functools
import os
import socket
import ssl
import threading
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from obstore.exceptions import BaseError
from obstore.store import S3Store

from backends.s3.account import Account, Keys
from backends.s3.address import Address
from backends.s3.failures import Failure, Kind

# Bounds a download from a store that dribbles. Silence ends one far sooner.
_WHOLE_REQUEST_TIMEOUTS = 720
# On a crowded line, one upload among dozens may get no turn for a while.
_BOTOCORE_TIMEOUTS = 6
_SOCKET_OPTIONS = [
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # Else the kernel takes megabytes at once, and their slow way out looks like a silent store.
    (socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 32 << 10),
]
_session_lock = threading.Lock()  # A botocore session is for one thread at a time.


@dataclass(frozen=True, slots=True)
class Target:
    address: Address
    account: Account
    keys: Keys
    # With the bucket in its host if `virtual`.
    endpoint: str
    virtual: bool
    connections: int


def service_of(account: Account) -> str:
    domain = "amazonaws.com.cn" if account.region.startswith("cn-") else "amazonaws.com"
    return account.endpoint or f"https://s3.{account.region}.{domain}"


def connect_obstore(target: Target, *, checksum: bool) -> S3Store:
    address = target.address
    timeout = timedelta(seconds=address.timeout_s)
    # obstore fills whatever we leave unsaid from AWS_ variables, which are not per backend.
    config: Any = {
        "endpoint": target.endpoint,
        "aws_endpoint_url_s3": target.endpoint,
        "region": target.account.region,
        "virtual_hosted_style_request": target.virtual,
        "conditional_put": "etag",
        "disable_bulk_delete": True,
        "skip_signature": False,
        "unsigned_payload": False,
    }
    if checksum:
        config["checksum_algorithm"] = "SHA256"
    options: Any = {
        "allow_http": target.endpoint.startswith("http://"),
        "allow_invalid_certificates": False,
        "connect_timeout": timeout / 2,
        "read_timeout": timeout,
        "timeout": timeout * _WHOLE_REQUEST_TIMEOUTS,
        "pool_max_idle_per_host": str(target.connections),
    }
    credential: Any = {
        "access_key_id": target.keys.key_id,
        "secret_access_key": target.keys.secret,
        "token": target.keys.token,
        "expires_at": None,
    }
    if address.ca_path:
        options["root_certificate"] = _read_ca(address)
    try:
        return S3Store(
            address.bucket,
            config=config,
            client_options=options,
            retry_config={"max_retries": 0},
            # With no provider, obstore would ask the instance metadata address by itself.
            credential_provider=lambda: credential,
        )
    except (BaseError, ValueError):
        raise _cannot_start() from None


def connect_botocore(target: Target) -> Any:
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError

    config = Config(
        signature_version="s3v4",
        s3={"addressing_style": "virtual" if target.virtual else "path"},
        retries={"total_max_attempts": 1, "mode": "standard"},
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        # The mode "auto" asks the metadata service for the region.
        defaults_mode="legacy",
        use_dualstack_endpoint=False,
        use_fips_endpoint=False,
    )
    try:
        with _session_lock:
            client = _session().create_client(
                "s3",
                region_name=target.account.region,
                endpoint_url=service_of(target.account),
                aws_access_key_id=target.keys.key_id,
                aws_secret_access_key=target.keys.secret,
                aws_session_token=target.keys.token,
                config=config,
            )
        client.meta.events.register("before-send", functools.partial(_send, _pool(target)))
    except (BotoCoreError, ValueError, ssl.SSLError):
        raise _cannot_start() from None
    return client


@functools.cache
def _session() -> Any:
    """One for all backends, since each would hold its own megabytes of the S3 model."""
    import botocore.session

    no_file = (None, None, os.devnull, None)
    return botocore.session.Session(
        {"profile": (None, None, None, None), "config_file": no_file, "credentials_file": no_file}
    )


def _pool(target: Target) -> Any:
    """botocore's own pool takes no socket options, and trusts other CAs than obstore does."""
    import urllib3
    from botocore.utils import get_environ_proxies

    options: dict[str, Any] = {
        "maxsize": target.connections,
        "retries": False,
        "socket_options": _SOCKET_OPTIONS,
        # This bounds each block of an upload, and not the whole.
        "timeout": target.address.timeout_s * _BOTOCORE_TIMEOUTS,
    }
    scheme = target.endpoint.partition(":")[0]
    if scheme == "https":
        options["ssl_context"] = context = ssl.create_default_context()
        if target.address.ca_path:
            context.load_verify_locations(cadata=_read_ca(target.address).decode("ascii", "ignore"))
    proxies = get_environ_proxies(target.endpoint)
    if not (proxy := proxies.get(scheme) or proxies.get("all")):
        return urllib3.PoolManager(**options)
    place = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
    headers = urllib3.make_headers(proxy_basic_auth=place.auth and unquote(place.auth))
    return urllib3.ProxyManager(place.url, proxy_headers=headers, **options)


def _send(pool: Any, request: Any, **_: Any) -> Any:
    from botocore.awsrequest import AWSResponse

    headers = {name: value for name, value in request.headers.items() if name != "Expect"}
    raw = pool.urlopen(
        request.method,
        request.url,
        body=request.body,
        headers=headers,
        redirect=False,
        preload_content=False,
        decode_content=False,
    )
    return AWSResponse(request.url, raw.status, raw.headers, raw)


def _read_ca(address: Address) -> bytes:
    try:
        return Path(address.ca_path).read_bytes()
    except OSError as error:
        raise Failure(
            Kind.DENIED, f"its CA file cannot be read ({error.strerror}); correct ca= in the URL"
        ) from None


def _cannot_start() -> Failure:
    return Failure(
        Kind.DENIED, "its client cannot start; check the ca= file and the AWS_ variables"
    )
