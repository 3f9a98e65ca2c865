import numpy as np
import pytest
from scipy import sparse, special

from nestcore.batch import Batch
from nestcore.losses import kernel
from nestcore.losses.kernel import Kernel, theta_shape


def naive(X, labels, weights, theta):
    scores = X @ theta[:-1] + theta[-1]
    if theta.shape[1] == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    residuals = (special.softmax(scores, axis=1) - np.eye(scores.shape[1])[labels]) * weights[:, None]
    gradient = np.column_stack([X, np.ones(len(X))]).T @ residuals[:, -theta.shape[1] :]
    return np.append(gradient, -weights @ special.log_softmax(scores, axis=1)[np.arange(len(X)), labels])


def problem(classes, features=7, density=0.6):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((101, features)) * (rng.random((101, features)) < density)
    labels = rng.integers(0, classes, 101).astype(np.int32)
    return X, labels, rng.random(101), rng.standard_normal(theta_shape(features, classes))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(kernel, "BLOCK_BYTES", 1)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("size", [1.0, 1e4])
@pytest.mark.parametrize("layout", ["dense", "sparse", "wide"])
def test_matches_the_naive_formula(classes, weighted, size, layout):
    X, labels, weights, theta = problem(classes, *((500, 0.01) if layout == "wide" else ()))
    batch = Batch(X if layout == "dense" else sparse.csr_array(X), labels, weights if weighted else None)
    expected = naive(X, labels, weights if weighted else np.ones(len(X)), size * theta)
    vector = Kernel([batch.between(0, 40), batch.between(40, 200)], classes).evaluate(size * theta)
    np.testing.assert_allclose(vector, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_gradient_is_the_slope_of_the_loss(classes):
    X, labels, weights, theta = problem(classes)
    evaluate = Kernel([Batch(X, labels, weights)], classes).evaluate
    nudges = 1e-6 * np.eye(theta.size).reshape(-1, *theta.shape)
    slopes = [(evaluate(theta + nudge)[-1] - evaluate(theta - nudge)[-1]) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(evaluate(theta)[:-1], slopes, atol=1e-6)


def test_a_tiny_loss_keeps_its_digits():
    vector = Kernel([Batch(np.array([[1.0]]), np.array([1], np.int32))], 2).evaluate(
        np.array([[50.0], [0.0]])
    )
    np.testing.assert_allclose(vector, np.exp(-50) * np.array([-1, -1, 1]), rtol=1e-14)
    theta = np.array([[0.0, 50.0, 0.0], [0.0, 0.0, 0.0]])
    vector = Kernel([Batch(np.array([[1.0]]), np.array([1], np.int32))], 3).evaluate(theta)
    np.testing.assert_allclose(vector, np.exp(-50) * np.array([1, -2, 1, 1, -2, 1, 2]), rtol=1e-14)


def test_pauses_between_strides():
    X, labels, _, theta = problem(2)
    *pauses, vector = Kernel([Batch(X, labels)], 2).steps(theta)
    assert pauses == [None]
    assert vector.shape == (theta.size + 1,)


def test_an_empty_shard_adds_nothing():
    assert Kernel([], 2).evaluate(np.ones((3, 1))).tolist() == [0, 0, 0, 0]
