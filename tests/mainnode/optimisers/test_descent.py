import numpy as np
import pytest
from scipy import special

from nestcore.errors import RunError
from nestgrad.mainnode.optimisers.objective import DivergedError
from nestgrad.mainnode.optimisers.verdict import Ending
from tests.mainnode.optimisers.in_process import Table, plain_rows


def test_a_learning_rate_gives_the_textbook_iterates_in_as_many_rounds():
    (X, y), seen = plain_rows(), []
    solution = Table(X, y).fit(seen=seen.append, optimizer="gd", learning_rate=0.1, tol=0, max_iter=7)
    design, theta = np.column_stack([X, np.ones(len(X))]), np.zeros(6)
    for _ in range(7):
        theta -= 0.1 * (design.T @ (special.expit(design @ theta) - y) + np.append(theta[:-1], 0)) / len(X)
    np.testing.assert_allclose(solution.theta[:, 0], theta)
    assert solution.log_loss == pytest.approx(np.logaddexp(0, (1 - 2 * y) * (design @ theta)).mean())
    assert (len(seen), solution.ending) == (7, Ending.ITERATIONS)


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_both_reach_the_optimum_and_momentum_is_faster(l1_ratio):
    table, rounds = Table(*plain_rows()), {}
    for optimizer in ("auto", "gd", "nesterov"):
        solution = table.fit(optimizer=optimizer, C=0.1, l1_ratio=l1_ratio)
        rounds[optimizer] = len(table.kinds)
        assert solution.converged
        assert solution.objective == pytest.approx(table.fit(C=0.1, l1_ratio=l1_ratio).objective, rel=1e-9)
    assert rounds["auto"] < rounds["nesterov"] < rounds["gd"]


@pytest.mark.parametrize("optimizer", ["gd", "nesterov"])
def test_counts_in_the_millions(optimizer):
    X, _ = plain_rows()
    table = Table(X, np.random.default_rng(0).poisson(1e6 * np.exp(X[:, 0] / 4)), family="poisson")
    solution = table.fit(optimizer=optimizer, max_iter=5000)
    assert solution.converged
    assert solution.objective == pytest.approx(table.fit().objective, rel=1e-7)


def test_too_large_a_rate_is_named():
    table = Table(*plain_rows())
    assert "lower --learning-rate" in table.fit(optimizer="gd", learning_rate=50.0, max_iter=20).reason
    with pytest.raises(DivergedError, match="lower --learning-rate"):
        table.fit(optimizer="gd", learning_rate=1e6)


@pytest.mark.parametrize("optimizer", ["gd", "nesterov", "newton"])
def test_a_fit_has_diverged_if_it_ends_above_its_start_whatever_the_family(optimizer):
    X, y = plain_rows()
    rising = Table(X, X[:, 0] + y, family="gaussian").fit(optimizer=optimizer, learning_rate=3.0, max_iter=5)
    assert rising.ending is Ending.DIVERGED
    table = Table(X, y, offsets=np.where(y, -6.0, 6.0))
    falling = table.fit(optimizer=optimizer, learning_rate=1e-4, max_iter=5)
    assert falling.log_loss > 1
    assert falling.ending is Ending.ITERATIONS


@pytest.mark.parametrize("optimizer", ["gd", "newton"])
def test_an_overflow_is_blamed_on_the_start_only_if_it_happens_there(optimizer):
    X, y = plain_rows()
    with pytest.raises(DivergedError, match="overflowed"):
        Table(X, y, family="poisson").fit(optimizer=optimizer, learning_rate=1e4)
    with pytest.raises(RunError, match="at the starting point"):
        Table(X, y, family="poisson", offsets=1e4 * y).fit(optimizer=optimizer, learning_rate=0.1)
