import numpy as np
import pytest
from scipy import sparse

from nestcore.errors import UnsupportedError
from nestgrad.mainnode.optimisers import choice, two_level
from nestgrad.mainnode.optimisers.full import Full
from nestgrad.mainnode.optimisers.solving import solve
from nestgrad.mainnode.settings import Settings
from tests.mainnode.optimisers.awkward import awkward_table
from tests.mainnode.optimisers.in_process import Table, many_classes, nested_levels, plain_rows


def kind_of(table, **settings):
    states = []
    assert table.fit(save=states.append, **settings).converged
    return states[0].measurement.kind if states[0].measurement else "diagonal"


@pytest.mark.parametrize(("features", "kind"), [(300, "full"), (2900, "diagonal"), (5000, "diagonal")])
def test_the_width_decides_for_sparse_rows(features, kind):
    X = sparse.random_array((100, features), density=0.01, rng=0, format="csr")
    assert kind_of(Table(X, np.arange(100) % 2)) == kind


@pytest.mark.parametrize(("l1_ratio", "gain"), [(0.0, 2), (0.5, 2), (1.0, 2)])
@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        (lambda: nested_levels(8000, 3000), "two-level"),
        (lambda: nested_levels(classes=3), "two-level"),
        (lambda: many_classes(classes=20), "kronecker"),
    ],
)
def test_structure_saves_most_of_the_rounds_of_lbfgs(monkeypatch, rows, kind, l1_ratio, gain):
    monkeypatch.setattr(two_level, "_FREQUENT_LEVELS", 400)
    table = Table(*rows())
    assert kind_of(table, l1_ratio=l1_ratio) == kind
    rounds = len(table.kinds)
    assert not table.fit(l1_ratio=l1_ratio, optimizer="lbfgs", max_iter=int(gain * rounds)).converged or (
        len(table.kinds) > gain * rounds
    )


def test_a_slow_fit_turns_to_the_hessian_once_that_would_have_been_cheaper(monkeypatch):
    monkeypatch.setattr(choice, "_ALWAYS_FULL", 0)
    monkeypatch.setattr(Full, "cost", 40)
    X, y = plain_rows(400, 100)
    table = Table(X.cumsum(axis=1), y)
    assert table.fit(C=1e4).converged
    assert table.kinds.index("hessian") >= 130


def test_a_worker_that_lacks_the_coarse_query_costs_no_round():
    table = Table(*nested_levels(8000, 3000))

    def ask(theta, query):
        if query.kind == "coarse":
            raise UnsupportedError("too old")
        return table.ask(theta, query)

    solution = solve(ask, table.problem, table.moments, Settings(1, 0), ask_here=table.ask)
    assert solution.converged
    assert "coarse" not in table.kinds
    assert solution.objective == pytest.approx(table.fit().objective, rel=1e-8)


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs", "gd", "nesterov"])
@pytest.mark.parametrize("trait", ["offsets", "outliers", "near_collinear"])
def test_with_a_worker_of_the_first_release_the_main_node_checks_the_optimum(optimizer, trait):
    table = Table(**awkward_table(1, [trait])[0])
    settings = Settings(1, 0, optimizer=optimizer, max_iter=300)
    solution = solve(table.ask_first_release, table.problem, table.moments, settings, ask_here=table.ask)
    if (optimizer, trait) in [("gd", "outliers"), ("gd", "near_collinear"), ("nesterov", "near_collinear")]:
        today = table.fit(optimizer=optimizer, max_iter=300)
        assert (solution.ending, today.converged) == (today.ending, False)
        assert "--optimizer auto" in solution.reason
        assert solution.objective == pytest.approx(today.objective, rel=1e-9)
    else:
        assert solution.converged
        assert solution.objective == pytest.approx(table.fit().objective, rel=1e-7)
