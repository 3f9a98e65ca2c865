import contextlib

import pytest

from nestdata import limits
from tests.mainnode.loading.rig import Rig
from tests.object_store import object_store  # noqa: F401


@pytest.fixture
def rig(tmp_path_factory):
    with contextlib.closing(Rig(tmp_path_factory.mktemp("main-node"))) as rig:
        yield rig


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 6000)
    monkeypatch.setattr(limits, "BLOCK_CHARACTERS", 2500)
    monkeypatch.setattr(limits, "BLOCK_CELLS", 600)
