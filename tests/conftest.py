import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.mounts import Site

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=2000, derandomize=False
)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="more examples and full-size data")


def pytest_configure(config):
    settings.load_profile("long" if config.getoption("--long") else "quick")


def pytest_assertrepr_compare(op, left, right):
    """In CI pytest would print a file's every byte."""
    if op == "==" and type(left) is type(right) is bytes and max(len(left), len(right)) > 1000:
        same = len(os.path.commonprefix([left, right]))  # noqa: RUF071
        return [f"{len(left)} bytes == {len(right)} bytes", f"they differ from offset {same}"]
    return None


@pytest.fixture(scope="session")
def long(request):
    return request.config.getoption("--long")


@pytest.fixture(autouse=True)
def private_home(tmp_path_factory, monkeypatch):
    """No test sees the user's own volumes, state or keys."""
    home = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("STREWFS_STATE_DIR", str(home / "state"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(home / "config"))
    monkeypatch.delenv("STREWFS_KEY_FILE", raising=False)
    monkeypatch.delenv("STREWFS_NODE_TOKEN_FILE", raising=False)


@pytest.fixture
def site(tmp_path):
    """A new 4+2 volume on six directories, not mounted."""
    with Site(tmp_path) as site:
        yield site.create()
        assert "Traceback" not in site.log(), site.log()


@pytest.fixture
def mounted(site):
    site.mount()
    return site
