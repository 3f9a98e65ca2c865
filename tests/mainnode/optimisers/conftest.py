import pytest

from nestgrad.mainnode.optimisers import newton


@pytest.fixture
def as_if_wide(monkeypatch):
    """No Hessian may be formed, as with 100,000 features."""
    monkeypatch.setattr(newton, "_ALWAYS_FORMED", 0)
    monkeypatch.setattr(newton, "MOST_COEFFICIENTS", 0)


@pytest.fixture(params=["narrow", "wide"])
def width(request):
    if request.param == "wide":
        request.getfixturevalue("as_if_wide")
    return request.param
