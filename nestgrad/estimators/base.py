"""What all estimators share: their parameters, the way to a fit, and the way from new rows to scores."""

import math
import os
import warnings
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.base import Family
from nestcore.losses.families import make_family
from nestcore.notes import python_wording
from nestcore.schemes import DEFAULT_SCHEME
from nestdata.encoding.features import Encoding, TableEncoding
from nestdata.formulas.parsing import parse_formula, without_intercept
from nestdata.limits import DEFAULT_HASH_BITS
from nestdata.model import StandardErrors
from nestdata.options import DataOptions, Quantity
from nestgrad.cluster import Cluster, layout_here
from nestgrad.estimators import frames
from nestgrad.estimators.groups import group_numbers
from nestgrad.estimators.narrator import Narrator
from nestgrad.estimators.parameters import TYPES
from nestgrad.estimators.rows import TrainingRows, check_weights, counted_rows, per_row
from nestgrad.estimators.saving import Origin, save_estimator
from nestgrad.estimators.threads import one_blas_thread
from nestgrad.mainnode.settings import Settings, default_workers, error_settings
from nestgrad.mainnode.statistics.checks import doubts
from nestgrad.mainnode.statistics.modelling import Fitted, fit_model
from nestgrad.mainnode.statistics.table import table_text, tabulate

WANTS_OFFSET = {"offset": True}
_OFFSET_IS_MISSING = (
    "the model was fitted with an offset, and is now asked without one; pass offset=, or offset=0 if that is "
    "meant. In GridSearchCV or cross_validate, call sklearn.set_config(enable_metadata_routing=True) and "
    "leave scoring unset, so that each fold is scored with its offsets"
)


# A dataclass, because scikit-learn wants each parameter in the signature of each class. Its defaults are
# attributes of the class, which also serves estimators that were pickled before a parameter existed.
@dataclass(eq=False, repr=False)
class CodedEstimator(BaseEstimator):  # type: ignore[misc]
    _: KW_ONLY
    formula: str | None = None
    link: str | None = None
    fit_intercept: bool = True
    standard_errors: bool = False
    covariance: str | None = None
    cluster_by: str | None = None
    reference: Any = None
    hash: Any = None
    hash_bits: int = DEFAULT_HASH_BITS
    tol: float = Settings.tol
    max_iter: int = Settings.max_iter
    solver: str = Settings.optimizer
    learning_rate: float | None = None
    random_state: Any = None
    verbose: int = 0
    workers: int | None = None
    tolerance: int | None = None
    scheme: str = DEFAULT_SCHEME
    cluster: Cluster | None = None
    wait_timeout: float = Settings.wait_timeout
    verify: str | None = None

    _labels_are_numbers: ClassVar[bool] = False
    _table: TableEncoding | None = field(default=None, init=False)
    _family: Family = field(default=make_family(), init=False)
    _has_offset: bool = field(default=False, init=False)
    _origin: Origin = field(default=Origin(), init=False)
    _stored: Encoding | None = field(default=None, init=False)
    """That of the model.json which `nestgrad.load` has read."""

    # Under metadata routing, an offset is never meant for only some of these.
    __metadata_request__score = __metadata_request__predict = WANTS_OFFSET
    __metadata_request__fit = WANTS_OFFSET | {"cluster_by": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None, *, cluster_by: Any = None
    ) -> Self:
        """Train on an array, a sparse matrix or a data frame. `offset` is added to each row's score."""
        return self._fit(X, y, sample_weight, offset, cluster_by)

    def summary(self) -> str:
        """The table of estimates, standard errors, z, p and 95% intervals."""
        check_is_fitted(self, "coef_")
        if not hasattr(self, "coef_table_"):
            raise InputError("there is no table to show: fit with standard_errors=True")
        return table_text(self.coef_table_)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model.json, to a path or a URL, for `nestgrad.load` and the command line."""
        check_is_fitted(self, "coef_")
        save_estimator(self, path)

    @python_wording()
    def _given_label(self, y: Any) -> Any:
        """Without one, the name of the formula's."""
        if y is not None or not self.formula:
            return y
        if not (label := parse_formula(self.formula).label):
            raise InputError("the formula names no label before a ~, so y must be given")
        return label

    def _model_settings(self) -> dict[str, Any]:
        """The fields of `Settings` that say what is minimised."""
        raise NotImplementedError

    def _label(self, rows: TrainingRows, settings: Settings) -> None:
        """Check the labels, and turn them into what the workers take."""
        raise NotImplementedError

    def _shaped(self, coef: Floats, intercept: Floats) -> tuple[Floats, Any]:
        return coef, intercept

    @python_wording()
    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        offset: Any,
        cluster_by: Any,
        groups: Any = None,
        exposure: Any = None,
    ) -> Self:
        cluster_by = self.cluster_by if cluster_by is None else cluster_by
        settings = self._settings(is_clustered=cluster_by is not None)
        if exposure is not None:
            settings.make_family().check_exposure()
        # The workers start up while the data is checked.
        with nullcontext(self.cluster) if self.cluster else Cluster(settings.workers) as cluster:
            X, given = (
                frames.opened(X),
                (self._given_label(y), sample_weight, offset, cluster_by, groups, exposure),
            )
            y, sample_weight, offset, cluster_by, groups, exposure = (
                frames.vector(X, each) for each in given
            )
            names = [each if isinstance(each, str) else None for each in given]
            options = self._options(X, settings, names)
            rows = self._rows(X, y, sample_weight, offset, exposure, options)
            rows.exposures = per_row(exposure, len(rows.labels), "exposure")
            if cluster_by is not None:
                rows.clusters = group_numbers(cluster_by, len(rows.labels), "cluster_by")
            self._label(rows, settings)
            self._split(rows, groups, settings.seed)
            with (
                cluster._reserved() as (server, observers),
                one_blas_thread(),
                rows.loaded(server) as dataset,
            ):
                means, is_sparse = None, not rows.table and not isinstance(rows.features, np.ndarray)
                if not (rows.table or is_sparse):
                    means = dataset.moments.mean if rows.weights is None else rows.features.mean(axis=0)
                    rows.table = frames.of_numbers(X, means) if frames.is_pandas(X) else None
                encoding = Encoding(rows.table, Quantity(settings.family), "y") if rows.table else None
                observers = [*observers, Narrator()] if self.verbose else observers
                for note in doubts(dataset, settings, encoding) if exposure is None else ():
                    warnings.warn(note.text, stacklevel=3)
                fitted = fit_model(
                    server,
                    dataset,
                    settings,
                    observers,
                    self._start(rows, settings.fit_intercept),
                    encoding,
                    rows.search,
                )
        self._adopt(fitted, rows)
        self._has_offset, self._stored = offset is not None, None
        self._origin = Origin(options.label, names[2], names[5], means, is_sparse)
        problems = [] if fitted.converged else [f"not converged: {fitted.reason}"]
        for problem in [*problems, *fitted.warnings]:
            warnings.warn(problem, ConvergenceWarning, stacklevel=3)
        return self

    def _settings(self, is_clustered: bool = False) -> Settings:
        for name, value in self.get_params(deep=False).items():
            if not isinstance(value, TYPES.get(name, object)):
                raise InputError(f"{name} cannot be {value!r}, which is of type {type(value).__name__}")
        available = self.cluster.workers if self.cluster else default_workers()
        workers = available if self.workers is None else int(self.workers)
        if self.cluster and self.cluster.is_local and workers > available:
            raise InputError(f"workers is {workers}, and the cluster has only {available}")
        layout = self.cluster._layout if self.cluster else layout_here
        scheme, tolerance = layout(self.scheme, self.tolerance, workers)
        seed = self.random_state
        return Settings(
            workers=workers,
            tolerance=tolerance,
            scheme=scheme,
            optimizer=self.solver,
            link=self.link,
            learning_rate=self.learning_rate,
            fit_intercept=bool(self.fit_intercept) and parse_formula(self.formula or "1").has_intercept,
            **error_settings(self.standard_errors, self.covariance, is_clustered),
            max_iter=int(self.max_iter),
            tol=self.tol,
            seed=int(seed or 0)
            if isinstance(seed, Integral | None)
            else check_random_state(seed).randint(2**31),
            wait_timeout=self.wait_timeout,
            verify=self.verify or (self.cluster.verify if self.cluster else "off"),
            **self._model_settings(),
        )

    def _options(self, X: Any, settings: Settings, names: list[str | None]) -> DataOptions:
        """`names` are the columns of X that have another role than that of a feature, the label first."""
        formula, label = self.formula, names[0]
        if formula:
            formula = formula if settings.fit_intercept else without_intercept(formula)
            own = parse_formula(formula).label
            label = label or (own if frames.has_column(X, own) else None)
        return replace(
            frames.level_options(self.hash, self.hash_bits, self.reference),
            label=label,
            drop=tuple(filter(None, [label, *names])),
            formula=formula,
            is_penalised=math.isfinite(settings.C),
        )

    def _rows(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, exposure: Any, options: DataOptions
    ) -> TrainingRows:
        checks = {"accept_sparse": "csr", "ensure_all_finite": False, "y_numeric": self._labels_are_numbers}
        counted = counted_rows(len(y), sample_weight, exposure) if options.formula else None
        if learnt := frames.learn(X, options, counted):
            table, features = learnt
            if frames.is_pandas(X):
                validate_data(self, X, y, skip_check_array=True)
            else:
                self.feature_names_in_, self.n_features_in_ = np.array(X.names, object), len(X.names)
            # scikit-learn knows no coded matrix, so it checks y against a column of the same length.
            _, y = check_X_y(np.zeros((features.shape[0], 1)), y, estimator=self, **checks)
        else:
            table, (features, y) = None, validate_data(self, X, y, **checks)
        weights = per_row(sample_weight, len(y), "sample_weight")
        if weights is not None:
            check_weights(weights, "sample_weight")
        offsets = frames.formula_offsets(table, X, per_row(offset, len(y), "offset"))
        return TrainingRows(features, y, weights, offsets, table)

    def _split(self, rows: TrainingRows, groups: Any, seed: int) -> None:
        """Only cross-validation has folds."""

    def _start(self, rows: TrainingRows, has_intercept: bool) -> Floats | None:
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return None
        theta = np.vstack([np.atleast_2d(self.coef_).T, self.intercept_ * has_intercept])
        same_classes = np.array_equal(rows.classes, getattr(self, "classes_", ()))
        return theta if same_classes and len(theta) == rows.features.shape[1] + 1 else None

    def _adopt(self, fitted: Fitted, rows: TrainingRows) -> None:
        self._table = rows.table and fitted.table(rows.table)
        self._family = fitted.settings.make_family()
        self.coef_, self.intercept_ = self._shaped(*fitted.coefficients)
        self.n_iter_: Any = max(1, fitted.fit.state.iteration)
        self.n_rounds_, self.objective_ = fitted.position.rounds, fitted.fit.objective
        self.converged_, self.verified_ = fitted.converged, fitted.position.verified
        self.wrong_workers_ = list(fitted.position.wrong_workers)
        for name in ("standard_errors_", "coef_table_"):
            self.__dict__.pop(name, None)
        if (errors := fitted.standard_errors) and fitted.inference:
            self.standard_errors_ = StandardErrors(*self._shaped(errors.coef, errors.intercept))
            classes = np.asarray(rows.classes).tolist()
            order = rows.table.declared_order if rows.table else ()
            self.coef_table_ = tabulate(fitted.inference, self.coef_names_.tolist(), classes, order)

    @property
    def coef_names_(self) -> NDArray[Any]:
        check_is_fitted(self, "coef_")
        names = self._table.feature_names() if self._table else getattr(self, "feature_names_in_", None)
        return np.array([f"x{k}" for k in range(self.n_features_in_)] if names is None else names, object)

    @python_wording()
    def _scores(self, X: Any, offset: Any) -> Floats:
        """Rows × outputs."""
        check_is_fitted(self, "coef_")
        X = frames.opened(X)
        blocks = frames.apply(self._table, getattr(self, "feature_names_in_", None), self.n_features_in_, X)
        blocks = blocks or iter([validate_data(self, X, accept_sparse="csr", reset=False)])
        scores: Floats = np.concatenate([block @ np.atleast_2d(self.coef_).T for block in blocks])
        scores = scores + self.intercept_
        if (offsets := self._offsets(X, offset, len(scores))) is not None:
            scores += offsets[:, None]
        if self._has_offset and self._given_offset(X, offset) is None:
            warnings.warn(_OFFSET_IS_MISSING, stacklevel=3)
        return np.asarray(scores)

    def _given_offset(self, X: Any, offset: Any) -> Any:
        """A stored model names the column of its offset."""
        name = self._stored.offset_column if self._stored else None
        return name if offset is None and frames.has_column(X, name) else offset

    def _offsets(self, X: Any, offset: Any, rows: int) -> Floats | None:
        given = per_row(frames.vector(X, self._given_offset(X, offset)), rows, "offset")
        return frames.formula_offsets(self._table, X, given)


def penalty_name(l1_ratio: float) -> str:
    """`SelectFromModel` knows an L1 model by its attribute `penalty` alone."""
    return "l1" if l1_ratio == 1 else "elasticnet" if l1_ratio else "l2"
