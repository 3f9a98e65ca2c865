"""The scikit-learn estimator."""

import contextlib
import math
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from nestcore.batch import Batch, Floats, Matrix
from nestcore.errors import InputError, NestgradError
from nestcore.limits import MAX_FEATURE_VALUE, MAX_ROW_WEIGHT
from nestcore.losses.kernel import theta_shape
from nestgrad.cluster import Cluster
from nestgrad.mainnode.cluster.round import Outcome
from nestgrad.mainnode.loading.spool import spool
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.run.fitting import Fit, fit
from nestgrad.mainnode.settings import Settings, default_tolerance, default_workers

_BATCH_NUMBERS = 2**21
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("C", "l1_ratio", "tol", "wait_timeout"), Real),
    **dict.fromkeys(("fit_intercept", "warm_start"), bool | np.bool_),
    **dict.fromkeys(("workers", "tolerance"), Integral | None),
    "max_iter": Integral,
    "learning_rate": Real | None,
    "cluster": Cluster | None,
}


class CodedLogisticRegression(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Logistic regression on a cluster whose workers may be slow or dead.

    The objective is that of `sklearn.linear_model.LogisticRegression`, so the same `C`, `l1_ratio` and
    `class_weight` give the same model.

    Parameters
    ----------
    penalty : {"auto", "l2", "l1", "elasticnet", None}
        "auto" and "elasticnet" follow `l1_ratio`; the others take its place.
    C : float
        Inverse strength of the penalty; `numpy.inf` for none.
    l1_ratio : float
        From 0 for L2 to 1 for L1.
    tol : float
        Stop when no entry of the gradient, in standardised units, is above this. 0 runs all iterations.
    fit_intercept, class_weight, max_iter, verbose, warm_start
        As in scikit-learn.
    random_state : int, RandomState or None
        Seeds the codes and injected faults. The optimum does not depend on it.
    solver : {"lbfgs", "gd", "nesterov"}
        All three handle every penalty.
    learning_rate : float, optional
        A fixed step for "gd" and "nesterov", on the features as given. By default the step adapts.
    workers : int, optional
        Slots, and shards. By default those of `cluster`, or one per core from 2 to 8.
    tolerance : int, optional
        How many workers may fail; each then holds `tolerance + 1` shards. By default 1, and 3 from 7 workers.
    scheme : {"nested", "cover", "fixed", "uncoded"}
        When a round ends.
    cluster : nestgrad.Cluster, optional
        The workers to use. Without one, every fit starts and stops its own.
    wait_timeout : float
        Seconds to wait when too few workers are connected, before `fit` raises `nestgrad.RunError`.

    Attributes
    ----------
    classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.
    n_rounds_ : int
        Gradients that the cluster computed.
    objective_ : float
        Mean log loss plus penalty, on the training rows.
    converged_ : bool
    """

    def __init__(
        self,
        penalty: str | None = "auto",
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        tol: float = Settings.tol,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        learning_rate: float | None = None,
        max_iter: int = Settings.max_iter,
        verbose: int = 0,
        warm_start: bool = False,
        workers: int | None = None,
        tolerance: int | None = None,
        scheme: str = "nested",
        cluster: Cluster | None = None,
        wait_timeout: float = Settings.wait_timeout,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.workers = workers
        self.tolerance = tolerance
        self.scheme = scheme
        self.cluster = cluster
        self.wait_timeout = wait_timeout

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on an array, a sparse matrix or a data frame of numbers."""
        with _in_parameter_names():
            settings = self._settings()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"y has only one class, {classes[0]}, and training needs at least two")
        weights = self._row_weights(y, classes, labels, sample_weight)
        with _in_parameter_names():
            result = self._fit(X, labels.astype(np.int32), weights, classes, settings)
        self.classes_, self.coef_, self.intercept_ = classes, result.coef, result.intercept
        self.n_iter_ = np.array([result.position.state.iteration], np.int32)
        self.n_rounds_, self.objective_, self.converged_ = (
            result.position.rounds,
            result.objective,
            result.converged,
        )
        if not result.converged:
            warnings.warn(
                f"not converged: {_parameter_names(result.reason)}", ConvergenceWarning, stacklevel=2
            )
        return self

    def decision_function(self, X: Any) -> Floats:
        """The score of the second class, or with more than two classes a column for each."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores: Floats = np.asarray(X @ self.coef_.T) + self.intercept_
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        best = self._class_scores(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def predict_proba(self, X: Any) -> Floats:
        return np.asarray(special.softmax(self._class_scores(X), axis=1))

    def predict_log_proba(self, X: Any) -> Floats:
        return np.asarray(special.log_softmax(self._class_scores(X), axis=1))

    def _class_scores(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores

    def _settings(self) -> Settings:
        for name, kind in _TYPES.items():
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(f"{name} cannot be {value!r}, which is of type {type(value).__name__}")
        ratios = {"auto": self.l1_ratio, "elasticnet": self.l1_ratio, "l2": 0.0, "l1": 1.0, None: 0.0}
        if self.penalty not in ratios:
            raise InputError(f"penalty must be one of {list(ratios)}, not {self.penalty!r}")
        if self.penalty and self.l1_ratio not in (0.0, ratios[self.penalty]):
            raise InputError(f"penalty={self.penalty!r} contradicts l1_ratio={self.l1_ratio}: leave one out")
        available = self.cluster.workers if self.cluster else default_workers()
        workers = available if self.workers is None else int(self.workers)
        if self.cluster and self.cluster.is_local and workers > available:
            raise InputError(f"workers is {workers}, and the cluster has only {available}")
        tolerance = default_tolerance(workers) if self.tolerance is None else int(self.tolerance)
        seed = self.random_state
        return Settings(
            workers=workers,
            tolerance=0 if self.scheme == "uncoded" else tolerance,
            scheme=self.scheme,
            optimizer=self.solver,
            learning_rate=self.learning_rate,
            C=float(self.C) if self.penalty else math.inf,
            l1_ratio=float(ratios[self.penalty]),
            fit_intercept=bool(self.fit_intercept),
            max_iter=int(self.max_iter),
            tol=self.tol,
            seed=int(seed or 0)
            if isinstance(seed, Integral | None)
            else check_random_state(seed).randint(2**31),
            wait_timeout=self.wait_timeout,
        )

    def _row_weights(self, y: Any, classes: Any, labels: Any, sample_weight: Any) -> Floats | None:
        if sample_weight is None and self.class_weight is None:
            return None
        weights = np.ones(len(y))
        if isinstance(sample_weight, Real):
            weights *= float(sample_weight)
        elif sample_weight is not None:
            weights = check_array(
                sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
            )
            if weights.shape != y.shape:
                raise InputError(f"sample_weight has shape {weights.shape}, and y has {y.shape}")
        if self.class_weight is not None:
            with np.errstate(divide="ignore"):  # "balanced" with a class whose rows all weigh nothing
                by_class = compute_class_weight(
                    self.class_weight, classes=classes, y=y, sample_weight=weights
                )
            weights = weights * np.where(weights, by_class[labels], 0.0)
        if not 0 <= weights.min() <= weights.max() <= MAX_ROW_WEIGHT:
            raise InputError(f"sample_weight times class_weight must be from 0 to {MAX_ROW_WEIGHT:g}")
        return weights

    def _fit(self, X: Matrix, labels: Any, weights: Floats | None, classes: Any, settings: Settings) -> Fit:
        initial = None
        if self.warm_start and hasattr(self, "coef_") and np.array_equal(classes, self.classes_):
            theta = np.vstack([self.coef_.T, self.intercept_ * settings.fit_intercept])
            initial = theta if theta.shape == theta_shape(X.shape[1], len(classes)) else None
        with contextlib.ExitStack() as stack:
            cluster = self.cluster or stack.enter_context(Cluster(settings.workers))
            server, observers = stack.enter_context(cluster._reserved())
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nestgrad-")))
            stack.enter_context(threadpool_limits(1, "blas"))  # idle BLAS threads spin, on the workers' cores
            rows, features = X.shape
            dataset = spool(
                _batches(X, labels, weights), rows, features, len(classes), settings.workers, folder
            )
            observers = [*observers, _Narrator()] if self.verbose else observers
            return fit(server, dataset, settings, observers, initial)


class _Narrator(Observer):
    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        time = f"{1e3 * outcome.latency_s:.1f} ms"
        print(
            f"round {outcome.round}: objective {point.objective:.8g}, {time}, layer {outcome.layer}",
            file=sys.stderr,
        )


def _batches(X: Matrix, labels: NDArray[np.int32], weights: Floats | None) -> Iterator[Batch]:
    """Converts a piece at a time, so that X is never copied whole."""
    rows, is_sparse = X.shape[0], sparse.issparse(X)
    step = max(1, _BATCH_NUMBERS * rows // max(1, X.size))
    for start in range(0, rows, step):
        part = slice(start, start + step)
        if is_sparse:
            features = sparse.csr_array(X[part], dtype=np.float64, copy=True)
            features.sum_duplicates()
        else:
            features = np.ascontiguousarray(X[part], np.float64)
        if np.abs(features.data if is_sparse else features).max(initial=0.0) > MAX_FEATURE_VALUE:
            raise InputError(f"X has a value beyond {MAX_FEATURE_VALUE:g} in size: rescale that feature")
        yield Batch(features, labels[part], None if weights is None else weights[part])


def _parameter_names(message: str) -> str:
    """The main node words its messages for the command line."""
    message = message.replace("--optimizer", "solver").replace("--seed", "random_state")
    return re.sub(r"--(\w[\w-]*)", lambda flag: flag[1].replace("-", "_"), message)


@contextlib.contextmanager
def _in_parameter_names() -> Iterator[None]:
    try:
        yield
    except NestgradError as error:
        raise type(error)(_parameter_names(str(error))) from None
