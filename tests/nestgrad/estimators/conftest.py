import pytest
from sklearn.utils.estimator_checks import check_estimator

from nestgrad import Cluster


@pytest.fixture(scope="module")
def cluster():
    with Cluster(3) as cluster:
        yield cluster


@pytest.fixture
def passes_the_checks():
    def check(estimator):
        estimator.set_params(workers=1)  # hundreds of tiny fits
        results = check_estimator(estimator, on_fail=None, on_skip=None)
        assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
        return sum(r["status"] == "passed" for r in results) > 50

    return check
