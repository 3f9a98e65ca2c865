import numpy as np
import pytest
from scipy import sparse

from nestgrad.mainnode.optimisers import newton
from nestgrad.mainnode.optimisers.solving import solve
from nestgrad.mainnode.settings import Settings
from tests.mainnode.optimisers.awkward import awkward_table
from tests.mainnode.optimisers.in_process import Table, plain_rows


@pytest.mark.parametrize(("features", "first"), [(300, "hessian"), (2500, "gradient"), (5000, "gradient")])
def test_the_width_decides(features, first):
    X = sparse.random_array((100, features), density=0.01, rng=0, format="csr")
    table = Table(X, np.arange(100) % 2)
    assert table.fit().converged
    assert table.kinds[0] == first
    assert first == "hessian" or "hessian" not in table.kinds


def test_a_slow_lbfgs_hands_over_once_hessians_would_have_been_cheaper(monkeypatch):
    monkeypatch.setattr(newton, "_ALWAYS_FORMED", 0)
    monkeypatch.setattr(newton, "hessian_cost", lambda objective, share: 14)
    X, y = plain_rows(200, 30)
    table = Table(X @ np.vander(np.linspace(1, 1.5, 30)), y)
    assert table.fit(C=1e4).converged
    assert 70 <= table.kinds.index("hessian") < 100


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs", "gd", "nesterov"])
@pytest.mark.parametrize("trait", ["offsets", "outliers", "near_collinear"])
def test_with_a_worker_of_the_first_release_the_main_node_checks_the_optimum(optimizer, trait):
    table = Table(**awkward_table(1, [trait])[0])
    settings = Settings(1, 0, optimizer=optimizer, max_iter=300)
    solution = solve(table.ask_first_release, table.problem, table.moments, settings, ask_here=table.ask)
    assert solution.converged or (optimizer in ("gd", "nesterov") and trait != "offsets")
    assert not solution.converged or solution.objective == pytest.approx(table.fit().objective, rel=1e-7)
