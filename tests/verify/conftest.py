import pytest

from dispersal.base import keys


@pytest.fixture(autouse=True)
def quick_passphrase(monkeypatch):
    monkeypatch.setattr(keys, "SCRYPT_LOG_COST", 4)
