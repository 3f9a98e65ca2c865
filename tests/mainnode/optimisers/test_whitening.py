import numpy as np

from nestgrad.mainnode.optimisers.whitening import Whitening


def test_dependent_and_empty_variables_are_left_out_and_the_rest_whitened():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 130))
    X[:, 70], X[:, 5], X[:, 3] = X[:, 2] - X[:, 69], 0.0, X[:, -1]
    X *= 10.0 ** rng.integers(-8, 12, 130)
    whitening = Whitening.of(X.T @ X, 1, 1e-12, np.zeros(130))
    assert np.flatnonzero(whitening.left_out).tolist() == [3, 5, 70]
    assert whitening.weakness[[3, 5, 70]].tolist() == [np.inf, 0, np.inf]
    whitened = X @ whitening.matrix.T
    np.testing.assert_allclose(whitened.T @ whitened, np.diag(~whitening.left_out), atol=1e-12)
