"""A small neural network in JAX, trained while its workers are killed, to the weights that one process gets.

JAX is not a dependency of nestgrad: `pip install jax`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import nestgrad

Array = NDArray[np.float64]
HIDDEN = 8

jax.config.update("jax_enable_x64", True)


def log_loss(theta: Any, X: Any, y: Any) -> Any:
    """Each row of theta is a hidden unit: two input weights, a bias, and its output weight."""
    scores = jax.numpy.tanh(X @ theta[:, :2].T + theta[:, 2]) @ theta[:, 3]
    return (jax.nn.softplus(scores) - y * scores).sum()


_compiled = jax.jit(jax.value_and_grad(log_loss))


def loss_and_gradient(theta: Array, X: Array, y: Array, seed: int = 0) -> Any:
    return _compiled(theta, X, y)


def train(gradient: Callable[[Array], Any], rows: int) -> Array:
    theta, velocity = np.random.default_rng(1).standard_normal((HIDDEN, 4)), np.zeros((HIDDEN, 4))
    for _ in range(40):
        velocity = 0.9 * velocity - 0.5 * np.asarray(gradient(theta)[1]) / rows
        theta = theta + velocity
    return theta


def main() -> None:
    X = np.random.default_rng(0).standard_normal((4096, 2))
    y = (X[:, 0] * X[:, 1] > 0).astype(float)  # no straight line separates these classes

    # In each round, each worker's process dies with this probability, and a new one takes its place.
    with (
        nestgrad.Cluster(2, faults=nestgrad.Faults(crash_prob=0.03)) as cluster,
        cluster.job("neural_network:loss_and_gradient", X, y, tolerance=1) as job,
    ):
        distributed = train(job.gradient, len(X))
    alone = train(lambda theta: loss_and_gradient(theta, X, y), len(X))
    print(f"workers lost: {job.workers_lost}")
    print(f"mean loss: {log_loss(distributed, X, y) / len(X):.3f}")
    print(f"largest difference from one process: {np.abs(distributed - alone).max():.0e}")


if __name__ == "__main__":
    main()
