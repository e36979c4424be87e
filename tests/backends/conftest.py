import secrets

import pytest

from backends.s3 import bucket
from tests.support.proxy import FaultProxy
from tests.support.s3 import s3, s3_server  # noqa: F401
from tests.support.stores import use_server  # noqa: F401


@pytest.fixture(scope="session")
def bucket_name(s3_server):  # noqa: F811
    s3_server.client.create_bucket(Bucket="backends")
    return "backends"


@pytest.fixture
def prefix():
    return f"tests/{secrets.token_hex(4)}"


@pytest.fixture
def proxy(s3, monkeypatch):  # noqa: F811
    monkeypatch.setattr(bucket, "_FIRST_PAUSE_S", 0.0002)
    # Else each lasting refusal takes a minute. test_s3_providers.py tests the wait.
    monkeypatch.setattr(bucket, "PATIENCE_S", 0.0)
    with FaultProxy(s3.port) as proxy:
        yield proxy


@pytest.fixture
def url(s3, proxy, bucket_name, prefix):  # noqa: F811
    """An unused place on the S3 server, reached through the proxy."""
    return s3.url(bucket_name, prefix, endpoint=proxy.endpoint)
