"""What a user of glum or scikit-learn would run. Each imports only what it needs, since that is timed too."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
OBJECTIVE_GAP = 1e-8
Fitted = tuple[Any, float]
"""Coefficients and the intercept."""


def read(path: str) -> tuple[Any, Any]:
    if path.endswith(".libsvm"):
        from sklearn.datasets import load_svmlight_file

        X, y = load_svmlight_file(path)
        X.indices, X.indptr = X.indices.astype("i4", copy=False), X.indptr.astype("i4", copy=False)
        return X, y
    if path.endswith(".csv"):
        import pyarrow.csv

        frame = pyarrow.csv.read_csv(path).to_pandas()
    else:
        import pandas

        frame = pandas.read_parquet(path)
    return frame, frame.pop("label").to_numpy()


def _with_categories(frame: Any) -> Any:
    """An array if all columns are numbers, with which the peers are fastest."""
    text = [name for name, kind in frame.dtypes.items() if kind.kind not in "fi"]
    return frame.astype(dict.fromkeys(text, "category")) if text else frame.to_numpy()


def as_matrix(X: Any, y: Any) -> tuple[Any, Any]:
    """Text columns become one-hot, in the order of nestgrad's features."""
    if not hasattr(X, "iloc") or not hasattr(X := _with_categories(X), "iloc"):
        return X, y
    import numpy as np
    from scipy import sparse

    def block(column: Any) -> Any:
        if column.dtype != "category":
            return sparse.csr_matrix(column.to_numpy()[:, None])
        return sparse.csr_matrix((np.ones(len(y)), column.cat.codes, np.arange(len(y) + 1)))

    return sparse.hstack([block(column) for _, column in X.items()], "csr"), y


def fit(solver: str, X: Any, y: Any, tolerance: float, family: str = "logistic") -> Fitted:
    """At C = 1."""
    with warnings.catch_warnings(action="ignore"):
        if solver == "glum":
            from glum import GeneralizedLinearRegressor

            name = family.replace("logistic", "binomial")
            model = GeneralizedLinearRegressor(family=name, alpha=1 / len(y), gradient_tol=tolerance)
            return model.fit(_with_categories(X) if hasattr(X, "iloc") else X, y).coef_, model.intercept_
        from sklearn.linear_model import LogisticRegression

        # liblinear penalises the intercept, which a large scaling makes negligible.
        model = LogisticRegression(solver=solver, tol=tolerance, max_iter=5000, intercept_scaling=30)
        return model.fit(*as_matrix(X, y)).coef_[0], model.intercept_[0]


def objective(X: Any, y: Any, fitted: Fitted, family: str = "logistic") -> float:
    """For Poisson, up to a constant."""
    import numpy as np

    coef, intercept = fitted
    scores = X @ coef + intercept
    losses = (np.exp(scores) if family == "poisson" else np.logaddexp(0, scores)) - y * scores
    return float((losses.sum() + coef @ coef / 2) / len(y))


def loosest(reach: Callable[[float], float], ours: float, tolerances: Iterable[float] = TOLERANCES) -> float:
    """The peer's loosest tolerance that gives our objective. It ends the benchmark if ours is the worse."""
    for tolerance in tolerances:
        if (gap := reach(tolerance) - ours) <= OBJECTIVE_GAP:
            if gap < -OBJECTIVE_GAP:
                raise SystemExit(f"nestgrad's objective is {-gap:.1e} above a peer's")
            return tolerance
    raise SystemExit(f"a peer stays {gap:.1e} above nestgrad's objective")


def from_file(solver: str, path: str, family: str, out: str, tolerance: str) -> None:
    import numpy as np

    np.save(out, np.append(*fit(solver, *read(path), float(tolerance), family)))
