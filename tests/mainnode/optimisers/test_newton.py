import math

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits, load_iris

from nestgrad.mainnode.optimisers import full
from nestgrad.mainnode.optimisers.verdict import Ending
from tests.mainnode.optimisers.in_process import Table, plain_rows


@pytest.mark.parametrize(
    ("load", "settings", "objective", "most_rounds"),
    [
        (load_breast_cancer, {}, 0.0945423747, 12),
        (load_breast_cancer, {"l1_ratio": 1.0}, 0.0986267598, 12),
        (load_iris, {}, 0.1925754440, 9),
        (load_digits, {}, 0.0094782149, 16),
    ],
)
def test_few_rounds_reach_the_optimum(load, settings, objective, most_rounds):
    table = Table(*load(return_X_y=True))
    solution = table.fit(**settings)
    assert solution.converged
    assert solution.objective == pytest.approx(objective, abs=1e-10)
    assert len(table.kinds) <= most_rounds


@pytest.mark.parametrize("size", [1.0, 1e12])
def test_a_penalty_shares_a_coefficient_between_repeated_columns(size):
    X, y = plain_rows()
    coef = Table(np.column_stack([X[:, :1] * size, X[:, 1:], X[:, :1] * size]), y).fit().coef[0]
    assert coef[0] == pytest.approx(coef[-1], rel=1e-6, abs=0)


def test_a_column_that_differs_from_another_by_rounding_alone_is_not_fitted():
    X, y = plain_rows()
    seconds = 1.7e9 + 1e3 * X[:, 0]
    alone = Table(np.column_stack([seconds, X[:, 1:]]), y).fit(C=math.inf)
    with_days = Table(np.column_stack([seconds, X[:, 1:], seconds / 86400]), y).fit(C=math.inf)
    assert with_days.converged
    assert with_days.objective == pytest.approx(alone.objective, abs=1e-9)


def test_more_columns_than_rows():
    X, y = plain_rows(20, 60)
    for l1_ratio in (0.0, 1.0):
        table = Table(X, y)
        by_newton, by_lbfgs = (table.fit(optimizer=name, l1_ratio=l1_ratio) for name in ("newton", "lbfgs"))
        assert by_newton.converged
        assert by_newton.objective == pytest.approx(by_lbfgs.objective, rel=1e-9)


@pytest.mark.parametrize("trait", ["plain", "outlier", "rare level", "heavy row", "nearly repeated"])
def test_a_sample_of_the_rows_steers_but_misleads_nobody(monkeypatch, trait):
    X, y = plain_rows(60_000, 3)
    weights, unsampled = np.ones(len(y)), [1, 3, 6]
    if trait == "outlier":
        X[1, 0], y[1] = 1e9, 1
    elif trait == "heavy row":
        weights[1] = 1e6
    elif trait != "plain":
        X[:, 2] = X[:, 1] * (trait == "nearly repeated")
        X[unsampled, 2] += 1
        y[unsampled] = 0, 1, 1
    table = Table(X, y, weights)
    # As if the moments gave no hint.
    monkeypatch.setattr(full.Full, "sample_share", lambda _, effort: min(1, 0.1 * effort))
    sampled = table.fit(C=math.inf)
    assert sampled.converged
    assert table.kinds[0] == "sampled_hessian"
    assert trait != "plain" or "hessian" not in table.kinds
    monkeypatch.setattr(full.Full, "sample_share", lambda _, effort: 1.0)
    exact = table.fit(C=math.inf)
    assert sampled.objective == pytest.approx(exact.objective, rel=1e-10)
    np.testing.assert_allclose(sampled.coef, exact.coef, atol=1e-3)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e12])
def test_least_squares_whatever_the_size_of_the_labels(size):
    X, _ = plain_rows()
    labels = size * (X[:, 0] + 5 + np.sin(np.arange(len(X))))
    solution = Table(X, labels, family="gaussian").fit(C=math.inf)
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), labels)[0]
    assert solution.converged
    np.testing.assert_allclose(solution.theta[:, 0], expected, rtol=1e-8)


def test_a_perfect_fit_converges():
    X, _ = plain_rows()
    assert Table(X, X[:, 0] + 1, family="gaussian").fit(C=math.inf).converged


def test_a_step_that_overflows_is_shortened():
    X, labels = np.arange(2000.0)[:, None] == 0, np.where(np.arange(2000), 1.0, 1e9)
    objectives = []
    solution = Table(X * 1.0, labels, family="poisson").fit(
        np.zeros((2, 1)), seen=lambda point: objectives.append(point.objective), C=math.inf
    )
    assert math.inf in objectives
    assert solution.converged
    assert solution.coef[0, 0] == pytest.approx(math.log(1e9))


def test_without_a_hessian_products_take_its_place(as_if_wide):
    X, y = plain_rows()
    table = Table(sparse.csr_array(X), y)
    solution = table.fit(optimizer="newton")
    assert solution.converged
    assert set(table.kinds) == {"gradient", "diagonal", "product"}
    assert solution.objective == pytest.approx(table.fit(optimizer="lbfgs").objective, rel=1e-8)


def test_a_warm_start_from_another_penalty_brings_its_gradient_and_hessian():
    table = Table(*plain_rows())
    cold, cold_rounds = table.fit(C=0.9), len(table.kinds)
    warm = table.fit(table.fit(C=1.0), C=0.9)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-12)
    assert len(table.kinds) <= 2 < cold_rounds


def test_a_warm_start_from_other_rows_proves_nothing():
    X, y = plain_rows()
    table, other = Table(X, y), Table(X, y[::-1])
    other.moments = table.moments
    assert table.fit(other.fit()).objective == pytest.approx(table.fit().objective, rel=1e-12)


def test_a_learning_rate_takes_that_share_of_every_step_for_ever():
    table, objectives = Table(*plain_rows()), []
    solution = table.fit(
        seen=lambda point: objectives.append(point.objective),
        optimizer="newton", learning_rate=0.01, tol=0, max_iter=9,
    )  # fmt: skip
    assert solution.ending is Ending.ITERATIONS
    assert table.kinds == ["hessian", *["gradient", "gradient", "hessian"] * 3, "gradient"]
    assert (np.diff(objectives) < 0).all()
    assert objectives[-1] > 0.9 * objectives[0]
