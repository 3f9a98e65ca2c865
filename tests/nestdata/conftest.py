import pytest

from nestdata import limits


@pytest.fixture
def small_blocks(monkeypatch):
    """A few rows to a block, so that small files cross many block boundaries."""
    monkeypatch.setattr(limits, "BLOCK_CHARACTERS", 64)
    monkeypatch.setattr(limits, "BLOCK_CELLS", 32)
