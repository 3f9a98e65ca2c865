"""`fit` on an 800,000×80 array, against scikit-learn's newton-cholesky and against dask-glm on 8 workers.

nestgrad's times include starting and stopping its workers. Dask's cluster is up and holds the data before
its clock starts. Each peer runs at its loosest tolerance that comes within 1e-8 of nestgrad's objective.
"""

import logging
import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks import loading_peers as peers
from benchmarks.harness import seconds, verdict
from benchmarks.loading_data import correlated
from nestgrad import CodedLogisticRegression

ROWS, FEATURES, REPEATS, WORKERS = 800_000, 80, 3, 8


def our_fit(X: Any, y: Any, **parameters: Any) -> tuple[float, float]:
    """Seconds, and the objective."""
    model = CodedLogisticRegression(**parameters)
    best_s = min(seconds(partial(model.fit, X, y)) for _ in range(REPEATS))
    return best_s, peers.objective(X, y, (model.coef_[0], model.intercept_[0]))


def against_scikit_learn(X: Any, y: Any) -> None:
    ours_s, ours = our_fit(X, y)
    fit = partial(peers.fit, "newton-cholesky", X, y)
    tolerance = peers.loosest(lambda value: peers.objective(X, y, fit(value)), ours)
    theirs_s = min(seconds(partial(fit, tolerance)) for _ in range(REPEATS))
    what = f"newton-cholesky {theirs_s:.2f} s (tolerance {tolerance:g}) over nestgrad {ours_s:.2f} s"
    verdict(what, theirs_s / ours_s, at_least=2)


def against_dask(X: Any, y: Any) -> None:
    """Of dask-glm's solvers, only newton and lbfgs reach the objective in minutes. Its newton takes no
    penalty, so nobody has one here."""
    import dask.array
    from dask_glm.algorithms import lbfgs, newton
    from distributed import Client, LocalCluster, wait

    def loss(fitted: peers.Fitted) -> float:
        return peers.objective(X, y, fitted) - float(fitted[0] @ fitted[0]) / 2 / len(y)

    model = CodedLogisticRegression(C=np.inf, workers=WORKERS)
    ours_s = min(seconds(partial(model.fit, X, y)) for _ in range(REPEATS))
    ours = loss((model.coef_[0], model.intercept_[0]))
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=WORKERS, silence_logs=logging.CRITICAL, **options) as cluster,
        Client(cluster),
    ):
        step = ROWS // WORKERS
        features = dask.array.from_array(np.c_[X, np.ones(ROWS)], (step, FEATURES + 1)).persist()
        labels = dask.array.from_array(y.astype(float), step).persist()
        wait([features, labels])
        times_s: dict[str, float] = {}

        def reach(solver: Any, tolerance: float) -> float:
            found: list[Any] = []
            fit = partial(solver, features, labels, tol=tolerance, max_iter=500)
            times_s[solver.__name__] = seconds(lambda: found.append(np.asarray(fit())))
            return loss((found[0][:-1], found[0][-1]))

        reach(newton, 1.0)  # so that the workers have done their imports
        peers.loosest(partial(reach, newton), ours, (1e-1, *peers.TOLERANCES))
        peers.loosest(partial(reach, lbfgs), ours, (10, 1, 1e-1, 1e-2))
    theirs = ", ".join(f"{name} {value:.2f} s" for name, value in times_s.items())
    what = f"{WORKERS} workers: the faster of dask-glm's {theirs} over nestgrad {ours_s:.2f} s"
    verdict(what, min(times_s.values()) / ours_s, at_least=5)


def main() -> None:
    X, y = correlated(ROWS, FEATURES)
    X = np.ascontiguousarray(X)
    against_scikit_learn(X, y)
    against_dask(X, y)


if __name__ == "__main__":
    main()
