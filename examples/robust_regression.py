"""Robust regression: SciPy minimises the Huber loss, and a cluster with stragglers sums it over the rows."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

import nestgrad

Array = NDArray[np.float64]


def huber(theta: Array, X: Array, y: Array, seed: int) -> tuple[float, Array]:
    """Runs on the workers. Errors beyond 1 count linearly, so that outliers pull little."""
    errors = X @ theta - y
    pull = np.clip(errors, -1.0, 1.0)
    return float(pull @ (errors - pull / 2)), pull @ X


def main() -> None:
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(20_000), rng.standard_normal((20_000, 2))])
    y = X @ [1.0, 2.0, -3.0] + 0.1 * rng.standard_normal(len(X))
    y[:200] += 500  # one row in a hundred is far off

    with (
        nestgrad.Cluster(4, faults=nestgrad.Faults(delay_rate=200)) as cluster,
        cluster.job("robust_regression:huber", X, y, scheme="pool", tolerance=1) as job,
    ):
        result = minimize(job.gradient, np.zeros(3), jac=True, method="L-BFGS-B")
    print("least squares:", np.linalg.lstsq(X, y)[0].round(1))
    print("Huber:        ", result.x.round(1))


if __name__ == "__main__":
    main()
