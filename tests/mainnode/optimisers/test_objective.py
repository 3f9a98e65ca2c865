import math

import numpy as np
import pytest

from nestcore.errors import UnsupportedError
from nestcore.messages import GRADIENT, Query
from nestgrad.mainnode.algebra.mixing import Mixing
from nestgrad.mainnode.optimisers.objective import Objective, Rows
from nestgrad.mainnode.optimisers.state import State
from nestgrad.mainnode.settings import Settings
from tests.mainnode.optimisers.in_process import Table, plain_rows
from tests.mainnode.optimisers.precise import Precise


def objective_of(table, ask=None, ask_here=None, **settings):
    rows = Rows(ask or table.ask, table.problem, table.moments, ask_here=ask_here)
    return Objective(rows, Settings(1, 0, **settings))


def with_a_timestamp(classes=2):
    X, y = plain_rows(60, 3, classes)
    return X + np.array([0, 1.7e9, 0]), y


@pytest.mark.parametrize("classes", [2, 3])
def test_the_value_is_the_formula_and_the_gradient_its_slope(classes):
    (X, y), weights = with_a_timestamp(classes), np.linspace(0, 2, 60)
    objective = objective_of(Table(X, y, weights), C=0.3, l1_ratio=0.4)
    x = np.random.default_rng(0).standard_normal(objective.shape)
    point = objective.evaluate(x)[0]
    assert point.objective == pytest.approx(Precise(X, y, weights, 0.3, 0.4).objective(point.theta), 1e-6)
    nudges = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [
        (objective.evaluate(x + n)[0].smooth - objective.evaluate(x - n)[0].smooth) / 2e-6 for n in nudges
    ]
    np.testing.assert_allclose(objective.gradient(point).ravel(), slopes, atol=1e-7)


def test_the_three_forms_of_a_model_convert_both_ways():
    objective = objective_of(Table(*with_a_timestamp()))
    x = np.array([[1.0], [-2.0], [3.0], [0.5]])
    np.testing.assert_allclose(objective.from_standard(objective.to_standard(x)), x)
    np.testing.assert_allclose(objective.theta(objective.theta(x), -1.0), x, atol=1e-6)


def test_mixing_columns_changes_neither_value_nor_gradient():
    objective = objective_of(Table(*plain_rows(60, 3)))
    mixing = Mixing(np.array([1, 2]), np.array([[2.0, -1.0], [1.0, 0.5], [0.0, 1.0], [3.0, 4.0]]))
    x = np.array([[1.0], [-2.0], [3.0], [0.5]])
    plain, mixed = objective.evaluate(x)[0], objective.evaluate(x, GRADIENT, mixing)[0]
    assert mixed.objective == pytest.approx(plain.objective)
    np.testing.assert_allclose(objective.gradient(mixed), objective.gradient(plain))


def test_workers_centre_only_where_a_column_has_a_large_offset():
    for rows, kind in ((plain_rows(), "gradient"), (with_a_timestamp(), "centred")):
        objective = objective_of(table := Table(*rows))
        objective.evaluate(np.zeros(objective.shape))
        assert table.kinds == [kind]


def test_a_fresh_fit_starts_from_the_odds_of_the_classes():
    objective = objective_of(Table(np.zeros((4, 1)), [0, 0, 0, 1]))
    assert objective.start(State()).ravel().tolist() == [0, pytest.approx(-math.log(3))]


def test_an_overflow_is_an_infinite_objective_and_a_runaway_point_costs_no_round():
    objective = objective_of(table := Table(np.array([[1.0], [2.0]]), [1, 2], family="poisson"))
    assert objective.evaluate(np.array([[1e3], [0.0]]))[0].objective == math.inf
    assert objective.evaluate(np.array([[1e200], [0.0]]))[0].objective == math.inf
    assert len(table.kinds) == 1


def test_a_worker_of_the_first_release_is_asked_for_plain_gradients_only():
    table = Table(*with_a_timestamp())
    objective = objective_of(table, table.ask_first_release, table.ask)
    x = np.array([[1.0], [-2.0], [3.0], [0.5]])
    np.testing.assert_allclose(objective.sum(x), objective_of(table).sum(x), rtol=1e-4)
    with pytest.raises(UnsupportedError):
        objective.sum(x, Query("hessian"))
