"""Rounds of `nestgrad train` on tables of many levels, classes or columns, and the time for many classes.

scikit-learn's newton-cg goes on from each model, and must get no lower. From scratch it would take minutes.
On *classes* its solvers do start from scratch, each at its loosest tolerance that gives our objective.
Names of tables may be given as arguments.
"""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

MOST_ROUNDS = {"dense": None, "insurance": None, "clicks": 40, "classes": 60, "wide": 30, "towns": 50}
_PEER = "import sys; from benchmarks.optimum_tables import from_file; from_file(*sys.argv[1:])"


def read(path: object) -> tuple[Any, Any]:
    import pandas as pd

    frame = pd.read_parquet(str(path))
    y = frame.pop("label").to_numpy()
    return frame, y


def classifier(solver: str, tolerance: float) -> Any:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(solver=solver, tol=tolerance, max_iter=2000)


def from_file(solver: str, path: str, tolerance: str) -> None:
    """In double precision, as nestgrad sums."""
    frame, y = read(path)
    classifier(solver, float(tolerance)).fit(frame.to_numpy(float), y)


def design(frame: Any, features: list[str]) -> Any:
    """With a column for each of the model's features, in their order."""
    import pandas as pd
    from scipy import sparse

    if list(frame) == features:
        return frame.to_numpy(float)
    names, rows, matrix = pd.Index(features), np.arange(len(frame)), 0
    for name, column in frame.items():
        is_number = column.dtype.kind == "f"
        places = names.get_indexer([name] * len(frame) if is_number else f"{name}=" + column)
        values = column.to_numpy() if is_number else np.ones(len(frame))
        matrix += sparse.csr_array((values, (rows, places)), (len(frame), len(names)))
    return matrix


def objective(model: Any, X: Any, y: Any) -> float:
    from sklearn.metrics import log_loss, mean_poisson_deviance

    if hasattr(model, "predict_proba"):
        loss = log_loss(y, model.predict_proba(X))
    else:
        loss = mean_poisson_deviance(y, model.predict(X)) / 2
    return float(loss + np.square(model.coef_).sum() / 2 / len(y))


def gone_on(model: Any, X: Any, y: Any, family: str) -> float:
    """The objective after a few of scikit-learn's Newton steps from our model."""
    from sklearn.linear_model import PoissonRegressor

    if family == "poisson":
        peer = PoissonRegressor(alpha=1 / len(y), solver="newton-cholesky", tol=1e-10)
        peer.coef_, peer.intercept_ = model.coef[0], model.intercept[0]
    else:
        peer = classifier("newton-cg", 1e-10)
        peer.coef_, peer.intercept_ = model.coef, model.intercept
    with warnings.catch_warnings(action="ignore"):
        return objective(peer.set_params(warm_start=True, max_iter=2).fit(X, y), X, y)


def main(names: list[str]) -> None:
    # Only now, since a peer's command imports this module and is timed.
    from benchmarks.harness import verdict
    from benchmarks.loading import best_s, time_s
    from benchmarks.loading_peers import OBJECTIVE_GAP, TOLERANCES, loosest
    from benchmarks.tables import TABLES
    from nestdata.model import load_model

    for name in names or MOST_ROUNDS:
        path, family = TABLES[name].file(), TABLES[name].family
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "nestgrad", "train", path, "--family", family, "--overwrite"]
            ours_s = (best_s if name == "classes" else time_s)([*command, "--out", out])
            model, summary = load_model(out), json.loads((Path(out) / "summary.json").read_text())
        assert summary["converged"], summary["reason"]
        frame, y = read(path)
        X, ours = design(frame, list(model.encoding.features)), summary["objective"]
        gap = ours - gone_on(model, X, y, family)
        assert abs(gap) <= OBJECTIVE_GAP, f"{name}: scikit-learn's objective differs by {gap:.1e}"
        what = f"{name}, {ours_s:.1f} s, objective {ours:.10f} ({gap:+.0e} from scikit-learn's)"
        verdict(what, summary["rounds"], at_most=MOST_ROUNDS[name], unit=" rounds")
        if name != "classes":
            continue

        def reach(solver: str, X: Any, y: Any, tolerance: float) -> float:
            return objective(classifier(solver, tolerance).fit(X, y), X, y)

        times_s = []
        for solver in ("newton-cg", "lbfgs"):
            tolerance = loosest(partial(reach, solver, X, y), ours, TOLERANCES[2:])
            times_s.append(time_s([sys.executable, "-c", _PEER, solver, path, tolerance]))
            print(f"  {solver} at tolerance {tolerance:g}: {times_s[-1]:.1f} s")
        verdict("  the fastest solver over nestgrad", min(times_s) / ours_s, at_least=2)


if __name__ == "__main__":
    main(sys.argv[1:])
