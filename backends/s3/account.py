"""Finding one backend's keys, region and endpoint in its URL, the AWS files or the environment."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

from backends.s3.address import REGION, Address, is_endpoint
from backends.s3.failures import Failure, Kind

_HEADER_SAFE = re.compile(r"[!-~]+")
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
# Not one of AWS's settings: what a profile's `services` section gives for S3.
_SERVICE_ENDPOINT = "endpoint of the service"
_NO_KEYS = (
    "it has no credentials; add profile=NAME to its URL, set AWS_ACCESS_KEY_ID and "
    "AWS_SECRET_ACCESS_KEY, or add metadata=true to use this machine's role"
)


@dataclass(frozen=True, slots=True, repr=False)
class Keys:
    key_id: str
    secret: str
    token: str | None

    def __post_init__(self) -> None:
        values = (self.key_id, self.secret, self.token or "-")
        if not all(_HEADER_SAFE.fullmatch(value) for value in values):
            raise Failure(
                Kind.DENIED, "its credentials are empty or hold a stray character; copy them again"
            )


@dataclass(frozen=True, slots=True)
class Account:
    # Empty for AWS itself.
    endpoint: str
    region: str
    # Renews temporary keys when they near their end.
    keys: Callable[[], Keys] = field(repr=False)


def find_account(address: Address) -> Account:
    """The URL wins. A profile that it names shuts out the environment's keys and endpoint."""
    environ = os.environ
    key_id, secret = environ.get("AWS_ACCESS_KEY_ID"), environ.get("AWS_SECRET_ACCESS_KEY")
    keys: Callable[[], Keys]
    if key_id and secret and not address.profile:
        fixed = Keys(key_id, secret, environ.get("AWS_SESSION_TOKEN") or None)
        keys, settings = (lambda: fixed), _settings_without_keys(address)
    else:
        keys, settings = _ask_botocore(address)

    regions = [environ.get("AWS_REGION"), environ.get("AWS_DEFAULT_REGION"), settings.get("region")]
    endpoints = [environ.get(variable) for variable in _ENDPOINT_VARIABLES]
    if address.profile:
        regions.insert(0, settings.get("region"))
        endpoints.clear()
    endpoints += [settings.get(_SERVICE_ENDPOINT), settings.get("endpoint_url")]
    region = address.region or str(next(filter(None, regions), "us-east-1"))
    endpoint = address.endpoint or str(next(filter(None, endpoints), ""))
    if not REGION.fullmatch(region) or (endpoint and not is_endpoint(endpoint)):
        raise Failure(
            Kind.DENIED,
            "the region or endpoint in its profile or environment is malformed; "
            "give region= and endpoint= in its URL",
        )
    return Account(endpoint.rstrip("/"), region, keys)


def _ask_botocore(address: Address) -> tuple[Callable[[], Keys], dict[str, Any]]:
    # Slow to import, and keys in the environment need none of it.
    import botocore.session

    try:
        session = botocore.session.Session(profile=address.profile or None)
        settings = _settings(session)
        if not address.metadata:
            # The mode "auto" asks the metadata service for the region.
            session.set_config_variable("defaults_mode", "legacy")
            # Removing these from the chain would leave them open to a role's credential_source.
            chain = session.get_component("credential_provider")
            for method in ("container-role", "iam-role"):
                chain.get_provider(method).load = _no_keys
        credentials = session.get_credentials() or _no_keys()
    except Exception as error:
        raise _explain(error) from None

    def keys() -> Keys:
        try:
            frozen = credentials.get_frozen_credentials()
        except Exception as error:
            raise _explain(error) from None
        return Keys(frozen.access_key or "", frozen.secret_key or "", frozen.token or None)

    return keys, settings


def _settings_without_keys(address: Address) -> dict[str, Any]:
    """With keys from the environment, a profile counts only if it has an endpoint for S3 itself."""
    config = os.path.expanduser(os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"))
    named = address.endpoint or any(map(os.environ.get, _ENDPOINT_VARIABLES))
    if named or not os.path.isfile(config):
        return {}
    import botocore.exceptions
    import botocore.session

    try:
        settings = _settings(botocore.session.Session())
    except botocore.exceptions.BotoCoreError:
        return {}
    return settings if settings.get(_SERVICE_ENDPOINT) else {}


def _settings(session: Any) -> dict[str, Any]:
    settings = dict(session.get_scoped_config())
    if name := settings.get("services"):
        # Going on without it would send the keys and the data to Amazon.
        if (section := session.full_config.get("services", {}).get(name)) is None:
            raise Failure(Kind.DENIED, "its profile names a services section that is not there")
        for_s3 = section.get("s3") or {}
        # Anything but a nested setting is refused later, as a malformed endpoint.
        settings[_SERVICE_ENDPOINT] = (
            for_s3 if isinstance(for_s3, str) else for_s3.get("endpoint_url")
        )
    return settings


def _no_keys() -> NoReturn:
    raise Failure(Kind.DENIED, _NO_KEYS)


def _explain(error: Exception) -> Failure:
    """By its type alone: botocore's messages can quote a credential program's output."""
    if isinstance(error, Failure):
        return error
    kind = type(error).__name__
    if kind == "ProfileNotFound":
        return Failure(
            Kind.DENIED, "its profile is in neither ~/.aws/credentials nor ~/.aws/config; add it"
        )
    return Failure(Kind.DENIED, f"its credentials did not load ({kind}); check the AWS files")
