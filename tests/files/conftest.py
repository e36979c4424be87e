import pytest

from dispersal.catalog import signature_trees
from dispersal.files import content, purging


@pytest.fixture
def small_steps(monkeypatch):
    """Files of a few dozen pages then take many steps, and have trees of every level."""
    for module in (content, purging):
        monkeypatch.setattr(module, "STEP_ROWS", 3)
    monkeypatch.setattr(content, "_INLINE_UNMAP_PAGES", 2)
    monkeypatch.setattr(signature_trees, "FAN_OUT", 3)
