"""Ten values of C and five folds on 200,000 × 100, against scikit-learn's LogisticRegressionCV.

Each of its solvers gets the loosest tolerance at which all 50 fits reach our objectives within 1e-8.
The faster one and nestgrad are then timed in turns, since a virtual machine's speed drifts.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
from scipy import signal, special
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold

from benchmarks.harness import seconds, verdict
from nestcore.batch import Floats
from nestgrad import CodedLogisticRegressionCV

FEATURES, FOLDS, VALUES = 100, 5, 10
CORRELATION = 0.9
SAME_OBJECTIVE = 1e-8


def table(rows: int) -> tuple[Floats, Any]:
    """Normal columns, each correlated with its neighbour."""
    random = np.random.default_rng(0)
    noise = random.standard_normal((rows, FEATURES))
    noise[:, 1:] *= np.sqrt(1 - CORRELATION**2)
    X = signal.lfilter([1], [1, -CORRELATION], noise)
    return X, (random.random(rows) < special.expit(X @ random.normal(0, 0.2, FEATURES))).astype(int)


def objectives(model: Any, X: Floats, y: Any) -> Floats:
    """Of each fold at each C, on that fold's training rows."""
    found = []
    for (rows, _), path in zip(
        StratifiedKFold(FOLDS).split(X, y), model.coefs_paths_[:, 0, :, 0], strict=True
    ):
        margins = (X @ path[:, :-1].T + path[:, -1])[rows] * (2 * y[rows, None] - 1)
        penalties = np.square(path[:, :-1]).sum(axis=1) / (2 * model.Cs_)
        found.append((np.logaddexp(0, -margins).sum(axis=0) + penalties) / len(rows))
    return np.array(found)


def main(rows: int = 200_000) -> None:
    X, y = table(rows)
    ours = CodedLogisticRegressionCV(Cs=VALUES, cv=FOLDS)
    ours_s = seconds(partial(ours.fit, X, y))
    print(
        f"nestgrad, start-up included: {ours_s:.2f} s, {ours.n_rounds_} rounds, C = {ours.C_:.3g}", flush=True
    )
    optimum, peers = objectives(ours, X, y), []
    for solver in ("lbfgs", "newton-cholesky"):
        for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
            theirs = LogisticRegressionCV(
                Cs=VALUES,
                cv=FOLDS,
                solver=solver,
                tol=tol,
                max_iter=10_000,
                l1_ratios=(0,),
                scoring="neg_log_loss",
                n_jobs=-1,
                use_legacy_attributes=False,
            )
            time_s = seconds(partial(theirs.fit, X, y))
            excess = objectives(theirs, X, y) - optimum
            print(
                f"scikit-learn's {solver} at tol {tol:g}: {time_s:.2f} s ({time_s / ours_s:.2f}x), "
                f"C = {theirs.C_:.3g}, objectives {excess.min():+.1e} to {excess.max():+.1e} from ours",
                flush=True,
            )
            assert excess.min() > -SAME_OBJECTIVE, "nestgrad missed an optimum"
            if excess.max() <= SAME_OBJECTIVE:
                peers.append((time_s, theirs))
                break
    fastest = min(peers, key=lambda peer: peer[0])[1]
    turns = [[seconds(partial(model.fit, X, y)) for model in (ours, fastest)] for _ in range(3)]
    ours_s, theirs_s = np.median(turns, axis=0)
    verdict(
        f"{fastest.solver}, {theirs_s:.2f} s, over nestgrad, {ours_s:.2f} s", theirs_s / ours_s, at_least=3
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
