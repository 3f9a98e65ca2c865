import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from nestgrad.mainnode.run.stored_state import to_arrays
from tests.mainnode.optimisers.in_process import Table, plain_rows


def wide_rows(rows=400, features=4000):
    rng = np.random.default_rng(0)
    columns = (features * rng.random(20 * rows) ** 4).astype(np.int32)
    X = sparse.csr_array(
        (rng.random(20 * rows), (np.repeat(np.arange(rows, dtype=np.int32), 20), columns)), (rows, features)
    )
    return X, (X @ rng.standard_normal(features) > rng.logistic(size=rows)).astype(int)


def test_a_wide_model_is_confirmed_by_two_more_rounds():
    X, y = wide_rows()
    table = Table(X, y)
    solution = table.fit()
    assert solution.converged
    assert table.kinds == ["gradient"] * (len(table.kinds) - 2) + ["diagonal"] * 2
    np.testing.assert_allclose(solution.coef, LogisticRegression(tol=1e-10).fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("l1_ratio", [0.5, 1.0])
def test_zeros_are_exact_and_those_of_newtons_method(curvature, classes, l1_ratio):
    table = Table(*plain_rows(200, 12, classes))
    by_lbfgs = table.fit(optimizer="lbfgs", C=0.05, l1_ratio=l1_ratio)
    assert by_lbfgs.converged
    assert table.kinds.count("gradient") < 80
    by_newton = table.fit(optimizer="newton", C=0.05, l1_ratio=l1_ratio)
    assert 0 < np.count_nonzero(by_lbfgs.coef) < by_lbfgs.coef.size
    np.testing.assert_array_equal(by_lbfgs.coef == 0, by_newton.coef == 0)
    assert by_lbfgs.objective == pytest.approx(by_newton.objective, rel=1e-8)


def test_decoding_error_does_not_stop_the_line_search():
    X, y = plain_rows()
    solution = Table(X, y, shards=4, decoding_error=1e-11).fit(optimizer="lbfgs", tol=1e-9)
    assert solution.converged
    assert solution.objective == pytest.approx(Table(X, y).fit().objective, rel=1e-10)


def test_the_history_of_a_wide_model_is_short():
    states = []
    Table(*wide_rows(features=300_000)).fit(save=states.append, max_iter=12)
    assert sum(array.size for array in to_arrays(states[-1]).values()) < 15 * 300_001
