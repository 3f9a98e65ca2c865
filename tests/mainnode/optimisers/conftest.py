import pytest

from nestgrad.mainnode.optimisers import kronecker, loop, two_level
from nestgrad.mainnode.optimisers.choice import KINDS


def force(monkeypatch, name):
    """Leaves the cost rule this kind alone, as a table of 100,000 features might."""
    (kind,) = (kind for kind in KINDS if kind.name == name)
    if not kind.exact:
        monkeypatch.setattr(loop, "choose", lambda kinds, *others: kinds[KINDS.index(kind)])
        monkeypatch.setattr(kronecker.Kronecker, "cost", 5.0)
        monkeypatch.setattr(two_level, "_FREQUENT_LEVELS", 0)


@pytest.fixture
def as_if_wide(monkeypatch):
    force(monkeypatch, "diagonal")


@pytest.fixture(params=[kind.name for kind in KINDS])
def curvature(request, monkeypatch):
    force(monkeypatch, request.param)
    return request.param
