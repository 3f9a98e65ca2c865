"""What every optimiser promises: "converged" is true, and a resumed fit repeats no round."""

import math

import numpy as np
import pytest
from scipy import sparse

from nestcore.messages import Query
from nestgrad.mainnode.optimisers.verdict import Ending
from nestgrad.mainnode.settings import OPTIMIZERS
from tests.mainnode.optimisers.awkward import TRAITS, awkward_table
from tests.mainnode.optimisers.in_process import Table, plain_rows
from tests.mainnode.optimisers.precise import Precise

PAIRINGS = [(kind, optimizer) for kind in ("full", "diagonal") for optimizer in OPTIMIZERS]
PAIRINGS += [(kind, optimizer) for kind in ("kronecker", "two-level") for optimizer in ("auto", "newton")]
MINIMA = {}
"""The reference is slow, so each table's minimum is found once."""


def checked_fit(rows, settings, optimizer, is_sparse=False):
    """Fails if the fit claims an optimum, or the lack of one, that 120 digits do not confirm."""
    X = sparse.csr_array(rows["X"]) if is_sparse else rows["X"]
    table = Table(X, rows["y"], rows.get("weights"), shards=2, decoding_error=1e-13)
    solution, precise = table.fit(optimizer=optimizer, max_iter=200, **settings), Precise(**rows, **settings)
    if solution.converged:
        if (key := (rows["X"].tobytes(), rows["y"].tobytes(), str(settings))) not in MINIMA:
            MINIMA[key] = precise.minimum(solution.theta)
        assert precise.objective(solution.theta) == pytest.approx(MINIMA[key], 2e-8, 0)
    elif solution.ending is Ending.SEPARATED:
        assert precise.minimum(0 * solution.theta) is None
    return solution


def test_every_curvature_finds_the_optimum_of_awkward_tables(curvature):
    endings = [checked_fit(*awkward_table(seed)[:2], "auto", seed % 4 == 0).ending for seed in range(60)]
    failed = [
        seed for seed, ending in enumerate(endings) if ending not in (Ending.CONVERGED, Ending.SEPARATED)
    ]
    assert len(failed) <= (0 if curvature == "full" else 2), failed


@pytest.mark.parametrize(("curvature", "optimizer"), PAIRINGS, indirect=["curvature"])
@pytest.mark.parametrize(("seed", "trait"), list(enumerate(TRAITS, 100)))
def test_no_optimiser_claims_too_much(curvature, optimizer, seed, trait):
    rows, settings, _ = awkward_table(seed, [trait])
    solution = checked_fit(rows, settings, optimizer)
    assert solution.ending in (Ending.CONVERGED, Ending.SEPARATED) or "--" in solution.reason


def sentinel():
    X, y = plain_rows(100, 2)
    X[0, 0], y[0] = 999_999_999, np.corrcoef(X[:, 0], y)[0, 1] > 0
    return {"X": X, "y": y}, {}


def start_and_end():
    rng = np.random.default_rng(0)
    start, seconds = rng.integers(1.5e9, 1.7e9, 100), rng.integers(1, 60, 100)
    X = np.column_stack([start, start + seconds]).astype(float)
    return {"X": X, "y": (seconds / 8 - 4 > rng.logistic(size=100)).astype(int)}, {}


def own_intercept():
    X, y = plain_rows(100, 1)
    X = np.column_stack([np.ones(100), 1.7e9 + np.round(100 * X[:, 0])])
    return {"X": X, "y": y}, {"C": math.inf, "fit_intercept": False}


def rare_counts():
    X, counts = np.array([[0.0], [0], [1], [1]]), np.array([1e8 - 20, 20, 1e8 - 60, 60])
    return {"X": X, "y": np.array([0, 1, 0, 1]), "weights": counts}, {"C": math.inf}


@pytest.mark.parametrize(("curvature", "optimizer"), PAIRINGS, indirect=["curvature"])
@pytest.mark.parametrize("case", [sentinel, start_and_end, own_intercept, rare_counts])
def test_tables_whose_gradient_is_small_far_from_the_optimum(curvature, optimizer, case):
    solution = checked_fit(*case(), optimizer)
    assert solution.converged or optimizer in ("gd", "nesterov")
    assert solution.converged or "--optimizer auto" in solution.reason


def test_rare_events_give_the_log_odds_ratio():
    rows, settings = rare_counts()
    odds_ratio = 60 / (1e8 - 60) / (20 / (1e8 - 20))
    assert Table(**rows).fit(**settings).coef[0, 0] == pytest.approx(math.log(odds_ratio), abs=1e-6)


def separated(how, **family):
    X, y = plain_rows(80, 3)
    if how == "by one column":
        X[:, 1] = (2 * y - 1) * (5 + np.abs(X[:, 1]))
    elif how == "by a rare level":
        X[:, 1] = (y == 1) & (np.cumsum(y) <= 3)
    else:
        X[:, 1] = X[:, 0] + ((y == 1) & (np.cumsum(y) <= 9))
    return Table(X, y, **family)


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
@pytest.mark.parametrize("how", ["by one column", "by a rare level", "by a difference"])
def test_separation_is_reported_with_its_columns(curvature, optimizer, how):
    solution = separated(how).fit(names=["age", "leak", "size"], optimizer=optimizer, C=math.inf)
    assert solution.ending is Ending.SEPARATED
    assert "no finite optimum" in solution.reason
    (warning,) = solution.warnings
    assert "'leak'" in warning
    assert "'size'" not in warning
    assert ("'age'" in warning) == ("diff" in how)


@pytest.mark.parametrize("optimizer", ["gd", "nesterov"])
@pytest.mark.parametrize("how", ["by one column", "by a rare level"])
def test_descent_does_not_converge_on_separated_classes(optimizer, how):
    solution = separated(how).fit(optimizer=optimizer, C=math.inf)
    assert not solution.converged
    assert "feature 1" in solution.warnings[0]


@pytest.mark.parametrize("how", ["by one column", "by a rare level", "by a difference"])
def test_any_penalty_gives_separated_classes_an_optimum(how):
    solution = separated(how).fit(C=1e9)
    assert (solution.converged, solution.warnings) == (True, ())


@pytest.mark.parametrize("C", [1.0, math.inf])
def test_a_light_row_far_out_on_the_wrong_side_is_not_overlooked(curvature, C):
    X, y = plain_rows(80, 2)
    X[:, 1], y[:2], weights = np.arange(80) < 2, [0, 1], np.where(np.arange(80) < 2, 1e-14, 1.0)
    table = Table(X, y, weights)
    solution = table.fit(np.array([[0.0], [1e10], [0.0]]), C=C)
    assert solution.ending is not Ending.SEPARATED
    assert not solution.converged or solution.objective == pytest.approx(table.fit(C=C).objective, 1e-8)


def test_an_intercept_too_large_to_store_is_no_optimum():
    X, y = plain_rows()
    solution = Table(X + np.array([1e14, 0, 0, 0, 0]), y).fit(names=list("abcde"))
    assert solution.ending is Ending.ROUNDING
    assert "rounding in 'a'" in solution.reason


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_stopping_early_says_what_to_try_and_tol_0_never_stops(optimizer):
    table = Table(*plain_rows())
    assert "raise --max-iter" in table.fit(optimizer=optimizer, max_iter=1).reason
    solution = table.fit(optimizer=optimizer, tol=0, max_iter=60)
    assert (solution.converged, solution.state.iteration) == (False, 60)
    assert len(table.kinds) >= 60


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
def test_a_tolerance_beyond_double_precision_ends_soon(optimizer):
    table = Table(*plain_rows())
    assert "rounding keeps it" in table.fit(optimizer=optimizer, tol=1e-40).reason
    assert len(table.kinds) < 300


@pytest.mark.parametrize("optimizer", ["auto", "newton", "lbfgs", "nesterov"])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_a_resumed_fit_takes_no_extra_round(curvature, optimizer, l1_ratio):
    X, y = plain_rows(100, 20, 3) if optimizer != "nesterov" else plain_rows()
    table, saved = Table(X, y), []
    settings = {"optimizer": optimizer, "l1_ratio": l1_ratio, "C": 0.1}
    whole = table.fit(save=lambda state: saved.append((state, len(table.kinds))), **settings)
    kinds = table.kinds
    for state, rounds in saved[:: len(saved) // 4]:
        resumed = table.fit(state, **settings)
        assert table.kinds == kinds[rounds:]
        np.testing.assert_array_equal(resumed.theta, whole.theta)


@pytest.mark.parametrize(("curvature", "optimizer"), PAIRINGS, indirect=["curvature"])
def test_fresh_sums_alone_give_the_same_verdict_in_three_rounds(curvature, optimizer):
    table = Table(*plain_rows())
    first = table.fit(optimizer=optimizer)
    again = table.fit(first.state.distrusted(), optimizer=optimizer)
    assert again.converged
    assert 1 <= len(table.kinds) <= 3
    np.testing.assert_array_equal(again.theta, first.theta)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("how", ["by one column", "by a rare level"])
def test_at_the_limit_of_a_separated_fit_only_the_guilty_column_has_lost_its_curvature(curvature, link, how):
    table = separated(how, link=link)
    solution = table.fit(C=math.inf)
    assert solution.ending is Ending.SEPARATED
    flat = table.ask(solution.limit, Query("diagonal", 4, {"power": 2})) == 0
    assert flat.tolist() == ([True] * 4 if how == "by one column" else [False, True, False, False])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
def test_a_column_that_only_rows_without_weight_have_separates_nothing(curvature, family):
    X, y = plain_rows()
    X[:, 0], weights = np.arange(len(y)) < 3, 1.0 * (np.arange(len(y)) >= 3)
    solution = Table(X, y, weights, family).fit(C=math.inf)
    assert (solution.converged, solution.warnings) == (True, ())


@pytest.mark.parametrize("power", [2.5, 3])
def test_a_deviance_that_is_not_convex_gives_each_level_its_mean(curvature, power):
    level = np.arange(90) % 3
    cost = np.array([1.0, 3.0, 10.0])[level] * np.random.default_rng(0).gamma(50, 1 / 50, 90)
    X = np.eye(3)[level]
    solution = Table(X, cost, family="tweedie", power=power).fit(C=math.inf)
    assert solution.converged
    means = [cost[level == one].mean() for one in range(3)]
    np.testing.assert_allclose(np.exp(solution.coef[0] + solution.intercept), means, rtol=1e-5)


@pytest.mark.parametrize("C", [1.0, math.inf])
def test_a_level_without_rows_stays_at_zero(curvature, C):
    X, y = plain_rows()
    X[:, -1] = 0.0
    solution = Table(X, y).fit(np.full((6, 1), 0.1), C=C)
    assert solution.converged
    assert solution.coef[0, -1] == 0
