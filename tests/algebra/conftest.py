import pytest

from dispersal.algebra import kernel


@pytest.fixture
def force_path(monkeypatch):
    def force(name):
        monkeypatch.setenv("STREWFS_KERNEL", name)
        kernel.engine.cache_clear()

    yield force
    kernel.engine.cache_clear()


@pytest.fixture(params=kernel.paths())
def each_path(request, force_path):
    force_path(request.param)
    assert kernel.path() == request.param
