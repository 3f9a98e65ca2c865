"""Rounds to the optimum with default settings, beside the iterations of scikit-learn and glum.

A peer is run at ever tighter tolerances, and is credited with the first run that comes within 1e-8 of the
best objective. Each of its iterations is at least one pass over the rows, as each of our rounds is.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special
from sklearn.datasets import load_breast_cancer, load_digits, load_iris
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import verdict
from benchmarks.loading_data import correlated
from nestgrad import Cluster, CodedLogisticRegression
from nestgrad.report.text import table

CLOSE = 1e-8
MOST_ITERATIONS = 10_000


def survey(rows: int = 5000) -> tuple[Any, Any]:
    """Twenty questions with ten answers each, some of them rare, as one-hot columns."""
    random = np.random.default_rng(0)
    X = np.eye(10)[(10 * random.random((rows, 20)) ** 3).astype(int)].reshape(rows, -1)
    return X, (X @ random.standard_normal(200) / 2 > random.logistic(size=rows)).astype(int)


def tables() -> Iterator[tuple[str, Any, Any, float, int]]:
    """A name, the rows, the L1 ratio, and the most rounds allowed."""
    cancer, digits = load_breast_cancer(return_X_y=True), load_digits(return_X_y=True)
    yield "breast-cancer", cancer[0], cancer[1], 0.0, 20
    yield "iris", load_iris().data, load_iris().target, 0.0, 20
    yield "one-hot, 5,000×200", *survey(), 0.0, 20
    yield "correlated, 50,000×100", *correlated(50_000, 100), 0.0, 20
    yield "digits", digits[0], digits[1], 0.0, 30
    yield "breast-cancer, L1", cancer[0], cancer[1], 1.0, 30
    yield "one-hot, L1", *survey(), 1.0, 30
    yield "digits, L1", digits[0], digits[1], 1.0, 30


def objective(model: Any, X: Any, y: Any, l1_ratio: float) -> float:
    coef = np.atleast_2d(model.coef_)
    scores = X @ coef.T + model.intercept_
    scores = np.hstack([0 * scores, scores]) if len(coef) == 1 else scores
    penalty = l1_ratio * np.abs(coef).sum() + (1 - l1_ratio) / 2 * (coef**2).sum()
    return float(penalty - special.log_softmax(scores, axis=1)[np.arange(len(y)), y].sum()) / len(y)


def peers(y: Any, l1_ratio: float) -> list[Callable[[float], Any] | None]:
    """Each makes a model for a tolerance, or is None where it cannot fit this problem."""
    from glum import GeneralizedLinearRegressor  # type: ignore[import-untyped,import-not-found,unused-ignore]

    def scikit_learn(solver: str) -> Callable[[float], Any] | None:
        if l1_ratio:
            return None
        return lambda tol: LogisticRegression(solver=solver, tol=tol, max_iter=MOST_ITERATIONS)

    def glum(tol: float) -> Any:
        return GeneralizedLinearRegressor(
            family="binomial", alpha=1 / len(y), l1_ratio=l1_ratio, gradient_tol=tol
        )

    return [scikit_learn("lbfgs"), scikit_learn("newton-cholesky"), glum if y.max() == 1 else None]


def iterations(make: Callable[[float], Any], X: Any, y: Any, l1_ratio: float, best: float) -> str:
    count = None
    for tol in 10.0 ** -np.arange(4, 11):
        with warnings.catch_warnings(action="ignore"):
            model = make(tol).fit(X, y)
        before, count, gap = count, int(np.max(model.n_iter_)), objective(model, X, y, l1_ratio) - best
        if gap <= CLOSE:
            return f"{count:,}"
        if count >= MOST_ITERATIONS or (count == before and count > 100):
            break
    return f"{count:,}, {gap:.0e} short"


def main() -> None:
    lines, verdicts = [], []
    with Cluster(2) as cluster:
        for name, X, y, l1_ratio, most in tables():
            ours = CodedLogisticRegression(l1_ratio=l1_ratio, cluster=cluster).fit(X, y)
            assert ours.converged_, name
            best = objective(ours, X, y, l1_ratio)
            theirs = [iterations(make, X, y, l1_ratio, best) if make else "-" for make in peers(y, l1_ratio)]
            lines.append([name, f"{best:.10f}", str(ours.n_rounds_), *theirs])
            verdicts.append((name, ours.n_rounds_, most))
    print(table(["table", "objective", "nestgrad", "lbfgs", "newton-cholesky", "glum"], lines))
    for name, rounds, most in verdicts:
        verdict(name, rounds, at_most=most, unit=" rounds")


if __name__ == "__main__":
    main()
