import numpy as np
import pytest

from nestgrad.mainnode.algebra.lasso import lasso_step


@pytest.mark.parametrize("seed", range(12))
def test_the_step_meets_the_conditions_of_a_minimum(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((40, 40)) + 10.0 ** (seed % 6) * rng.standard_normal((40, 1))
    residual, x = 3 * rng.standard_normal(40), rng.standard_normal(40) * (rng.random(40) < 0.5)
    pulls = np.append(np.full(39, 10.0), 0.0)
    step, reached = lasso_step(root, residual, x, pulls)
    values, gradient = x + step, root.T @ (root @ step + residual)
    assert reached
    assert 0 < np.count_nonzero(values) < 40
    violations = np.where(values, np.abs(gradient + pulls * np.sign(values)), np.abs(gradient) - pulls)
    assert violations.max() < 1e-7 * np.abs(root).max()
