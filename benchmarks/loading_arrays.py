"""`fit` on an 800,000×80 array, against scikit-learn's newton-cholesky and against dask-glm on 8 workers.

nestgrad's times include starting and stopping its workers. Dask is timed twice: from starting its cluster,
and on one that already holds the data. Each peer runs at its loosest tolerance that comes within 1e-8 of
nestgrad's objective.
"""

import logging
import time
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
    """dask-glm's newton takes no penalty, so nobody has one here. Its lbfgs is many times slower."""
    import dask.array
    from dask_glm.algorithms import newton
    from distributed import Client, LocalCluster, wait

    def loss(fitted: peers.Fitted) -> float:
        return peers.objective(X, y, fitted) - float(fitted[0] @ fitted[0]) / 2 / len(y)

    model = CodedLogisticRegression(C=np.inf, workers=WORKERS)
    ours_s = min(seconds(partial(model.fit, X, y)) for _ in range(REPEATS))
    ours = loss((model.coef_[0], model.intercept_[0]))
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    started = time.perf_counter()
    with (
        LocalCluster(n_workers=WORKERS, silence_logs=logging.CRITICAL, **options) as cluster,
        Client(cluster),
    ):
        step = ROWS // WORKERS
        features = dask.array.from_array(np.c_[X, np.ones(ROWS)], (step, FEATURES + 1)).persist()
        labels = dask.array.from_array(y.astype(float), step).persist()
        wait([features, labels])
        start_up_s = time.perf_counter() - started
        fit = partial(newton, features, labels, normalize=False)  # which would only add passes

        def reach(tolerance: float) -> float:
            theta = np.asarray(fit(tol=tolerance))
            return loss((theta[:-1], theta[-1]))

        tolerance = peers.loosest(reach, ours, (1e-1, *peers.TOLERANCES))
        theirs_s = min(seconds(partial(fit, tol=tolerance)) for _ in range(REPEATS))
    print(
        f"{WORKERS} workers: nestgrad {ours_s:.2f} s; dask-glm {start_up_s:.2f} s to start and load, ", end=""
    )
    print(f"and {theirs_s:.2f} s to fit (tolerance {tolerance:g})")
    verdict("  dask-glm over nestgrad, both with start-up", (start_up_s + theirs_s) / ours_s, at_least=5)
    verdict("  Dask's fit alone over nestgrad with start-up", theirs_s / ours_s)


def main() -> None:
    X, y = correlated(ROWS, FEATURES)
    X = np.ascontiguousarray(X)
    against_scikit_learn(X, y)
    against_dask(X, y)


if __name__ == "__main__":
    main()
