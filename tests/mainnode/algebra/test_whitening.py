import numpy as np

from nestgrad.mainnode.algebra.whitening import whiten


def test_dependent_and_empty_variables_are_left_out_and_the_rest_whitened():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 130))
    X[:, 70], X[:, 5], X[:, 3] = X[:, 2] - X[:, 69], 0.0, X[:, -1]
    X *= 10.0 ** rng.integers(-8, 12, 130)
    whitening = whiten(X.T @ X, 1e12, first=1)
    assert np.flatnonzero(whitening.left_out).tolist() == [3, 5, 70]
    assert whitening.weakness[[3, 5, 70]].tolist() == [np.inf, 0, np.inf]
    whitened = X @ whitening.matrix.T
    np.testing.assert_allclose(whitened.T @ whitened, np.diag(~whitening.left_out), atol=1e-12)
    assert whitening.weak.tolist() == [3, 70]
    assert (
        np.linalg.norm(X @ whitening.remainders.T, axis=0) < 1e-12 * np.linalg.norm(X[:, [3, 70]], axis=0)
    ).all()
